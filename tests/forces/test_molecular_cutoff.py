import copy

import numpy as np
import openmm
import pytest
from openmm import app
from support import layouts
from support.cleaving import TRICLINIC, chains, context_for, gas, measure, nonbonded, relative_rms
from support.whole_molecules import between_molecules

import openmm_kb
from openmm_kb import InputError, KBWarning, PairEnergies, UnsupportedForceError, with_molecular_cutoff
from openmm_kb.core.molecules import find_molecules
from openmm_kb.core.read_pair_model import read_pair_model
from openmm_kb.kernels.molecular_force import MolecularForce

ISOLATED = openmm.NonbondedForce.NoCutoff


def inside_molecules(system, positions):
    """OpenMM's own energy and forces of group 0, with the molecules far apart."""
    system = copy.deepcopy(system)
    nonbonded(system).setNonbondedMethod(ISOLATED)
    return measure(context_for(system, positions + 1e3 * find_molecules(system).of_atom[:, None]))


@pytest.mark.parametrize("box", [None, TRICLINIC], ids=["isolated", "triclinic"])
def test_energy_and_forces_are_the_direct_sums(platform, box):
    system, positions = chains(method=ISOLATED) if box is None else chains(box)
    between, inside = between_molecules(system, positions, box, 0.9), inside_molecules(system, positions)
    tuned = with_molecular_cutoff(system, 0.9, dispersion_correction=False)
    if box is not None:  # the bonds are in another force group, so molecules may be split
        positions = positions + np.random.default_rng(1).integers(-2, 3, positions.shape) @ box
    energy, forces = measure(context_for(tuned, positions, platform))
    assert tuned.usesPeriodicBoundaryConditions() == (box is not None)
    assert energy == pytest.approx(between[0].sum() + inside[0], abs=2e-2)
    assert relative_rms(forces, between[1] + inside[1]) < 1e-4


def test_a_long_cutoff_gives_openmms_own_forces():
    """With virtual sites, molecules of over sixteen atoms, and more neighbours than one gathering."""
    big = openmm_kb.load_molecule("benzoic-acid")
    _, joined, place = layouts.mixture(acids=60, methanols=5)
    for first in range(0, 90, 30):
        joined.addConstraint(first, first + big.system.getNumParticles(), 0.8)
    cases = [(joined, place), layouts.waters_and_ions(["tip4pew.xml"], "tip4pew")[1:]]
    for system, positions in cases:
        expected = measure(context_for(system, positions))
        energy, forces = measure(context_for(with_molecular_cutoff(system, 50, threads=3), positions))
        assert energy == pytest.approx(expected[0], rel=2e-6, abs=1e-2)
        assert relative_rms(forces, expected[1]) < 1e-5


def test_interleaved_kinds_and_atoms():
    _, system, positions = layouts.mixture(acids=6, methanols=9)
    model, order = read_pair_model(system), np.random.default_rng(2).permutation(len(positions))
    new = np.argsort(order)
    sigma, epsilon = (table.diagonal()[model.types[order]] for table in model.sigma_epsilon())
    shuffled = gas(model.charges[order], sigma, epsilon, None, new[model.exclusions])
    between = between_molecules(shuffled, positions[order], None, 1.2)
    inside = inside_molecules(shuffled, positions[order])
    energy, forces = measure(context_for(with_molecular_cutoff(shuffled, 1.2), positions[order]))
    assert energy == pytest.approx(between[0].sum() + inside[0], abs=1e-2)
    assert relative_rms(forces, between[1] + inside[1]) < 1e-5


@pytest.mark.parametrize("cutoff", [0.75, 1.0])
def test_the_list_is_kept_but_never_stale(cutoff):
    """The longer cutoff leaves the box little room for a skin."""
    system, positions = chains()
    model, molecules, random = read_pair_model(system), find_molecules(system), np.random.default_rng(3)
    kept, box = MolecularForce(model, molecules, cutoff), TRICLINIC
    velocities = random.normal(0, 0.002, (len(molecules), 3))[molecules.of_atom]
    for _ in range(30):
        positions, box = 0.9985 * (positions + velocities), 0.9985 * box
        energy, forces = kept.compute(positions, box)
        fresh = MolecularForce(model, molecules, cutoff).compute(positions, box)
        assert energy == fresh[0]
        assert np.array_equal(forces, fresh[1])
    assert 1 < kept.builds < (10 if cutoff < 1 else 31)


def test_molecules_may_jump_far_from_a_cluster_and_back():
    """As those do that evaporate."""
    system, positions = chains(method=ISOLATED)
    context, inside = context_for(with_molecular_cutoff(system, 0.9), positions), inside_molecules(system, positions)
    for jump in (0, 0.6, 110, 0):
        moved = positions - jump * np.outer(np.arange(len(positions)) < 8, [1, 0, 0])
        context.setPositions(moved)
        (energy, forces), between = measure(context), between_molecules(system, moved, None, 0.9)
        assert energy == pytest.approx(between[0].sum() + inside[0], abs=2e-2)
        assert relative_rms(forces, between[1] + inside[1]) < 1e-4


def test_the_dispersion_correction_follows_the_system():
    system, positions = chains()
    nonbonded(system).setCutoffDistance(0.9)
    plain = copy.deepcopy(system)
    nonbonded(plain).setUseDispersionCorrection(False)
    native, tuned = (
        np.subtract(*(measure(context_for(change(s), positions))[0] for s in (system, plain)))
        for change in (lambda s: s, lambda s: with_molecular_cutoff(s, 0.9))
    )
    assert tuned == pytest.approx(native, rel=0.01)


def test_the_bias_and_the_aggregate_reporter_read_such_a_system(tmp_path):
    topology, system, positions = layouts.mixture(acids=8, methanols=0, spacing=0.7)
    tuned = with_molecular_cutoff(system)
    pairs = PairEnergies(tuned).compute(positions, None)
    assert np.array_equal(pairs.total, PairEnergies(system).compute(positions, None).total)
    assert pairs.total.sum() == pytest.approx(between_molecules(system, positions, None, 1.5)[0].sum())

    simulation = app.Simulation(topology, tuned, openmm.VerletIntegrator(1e-6), layouts.REFERENCE)
    simulation.context.setPositions(positions)
    simulation.context.setVelocitiesToTemperature(300, 1)
    window = (None, np.sort(pairs.total)[:2].mean())
    bias = openmm_kb.KineticBiasReporter(1, window, log=tmp_path / "bias.csv")
    simulation.reporters += [bias, openmm_kb.AggregateReporter(tmp_path / "aggregates.csv", 1)]
    simulation.step(2)
    assert np.genfromtxt(tmp_path / "bias.csv", delimiter=",", names=True)["pairs"].tolist() == [1, 1]
    assert len((tmp_path / "aggregates.csv").read_text().splitlines()) == 3


def test_a_restraint_added_later_joins_no_molecules():
    tuned, restraint = with_molecular_cutoff(chains()[0], 0.9), openmm.HarmonicBondForce()
    restraint.addBond(0, 4, 0.5, 10)
    tuned.addForce(restraint)
    assert len(find_molecules(tuned)) == 64


def test_what_is_refused():
    system, positions = chains()
    tuned = with_molecular_cutoff(system, 0.9)
    with pytest.raises(InputError, match="half the width"):
        with_molecular_cutoff(system, 1.5)
    for again in (with_molecular_cutoff, openmm_kb.with_wolf, read_pair_model):
        with pytest.raises(InputError, match="original System"):
            again(tuned)
    with pytest.raises(InputError, match="isolated"):
        with_molecular_cutoff(chains(method=ISOLATED)[0], dispersion_correction=True)
    with pytest.raises(openmm.OpenMMException, match="less than twice the cutoff"):
        measure(context_for(tuned, positions, box=0.8 * TRICLINIC))
    with pytest.raises(InputError, match="1,001 atoms"):
        with_molecular_cutoff(gas(*np.zeros((3, 1001)), None, [(k, k + 1) for k in range(1000)]))
    nonbonded(system).addException(0, 4, 0, 1, 0)
    with pytest.raises(UnsupportedForceError, match="two molecules"):
        with_molecular_cutoff(system, 0.9)


def test_ions_and_a_cutoff_within_reach_of_contact_are_warned_of():
    with pytest.warns(KBWarning, match="net charge"):
        with_molecular_cutoff(gas([1, -1], [0.3, 0.3], [1, 1], None))
    _, system, positions = layouts.mixture(acids=2, methanols=0)
    with pytest.warns(KBWarning, match="can touch"):
        measure(context_for(with_molecular_cutoff(system, 0.8), positions))
