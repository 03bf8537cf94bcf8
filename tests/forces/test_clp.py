"""The Coulomb-London-Pauli form. Every coefficient here is artificial, or converted from Lennard-Jones."""

import itertools

import numpy as np
import openmm
import pytest
from openmm import app, unit
from scipy.optimize import brentq
from support import layouts
from support.cleaving import (
    RECTANGULAR,
    SHORT,
    chains,
    context_for,
    gas,
    measure,
    nonbonded,
    relative_rms,
    with_core,
)
from support.whole_molecules import ARTIFICIAL, LABELS, artificial_tables, between_molecules

import openmm_kb as kb
from openmm_kb.core.molecules import find_molecules
from openmm_kb.core.read_pair_model import read_pair_model
from openmm_kb.forces.hamiltonian import read_hamiltonian

NB = openmm.NonbondedForce


def clp_chains(**options):
    system, positions = chains(RECTANGULAR, **options)
    return system, kb.with_clp(system, ARTIFICIAL, list(LABELS) * (len(positions) // 4)), positions


def apart(system, positions):
    return positions + 1e3 * find_molecules(system).of_atom[:, None]


def test_the_force_and_its_four_terms_are_equation_1(platform):
    system, clp, positions = clp_chains(cells=(3, 3, 3), method=NB.NoCutoff)
    positions = positions - 0.25 * find_molecules(system).centres(positions).repeat(4, axis=0)
    terms, between = between_molecules(system, positions, None, 99, artificial_tables(len(positions)))
    inside = measure(context_for(system, apart(system, positions)))
    energy, forces = measure(context_for(clp, positions, platform))
    assert energy == pytest.approx(terms.sum() + inside[0], abs=5e-3)
    assert relative_rms(forces - inside[1], between) < 1e-4
    found = kb.CLPEnergies(clp, platform=platform).compute(positions, None)
    assert [found.coulomb, found.polarization, found.dispersion, found.repulsion] == pytest.approx(terms, abs=3e-3)
    assert np.abs(terms).min() > 1


@pytest.mark.parametrize("method", [NB.NoCutoff, NB.CutoffPeriodic])
def test_with_the_cutoff_on_whole_molecules(method):
    system, clp, positions = clp_chains(method=method)
    box = None if method == NB.NoCutoff else RECTANGULAR
    tuned = kb.with_molecular_cutoff(clp, 0.9, dispersion_correction=False)
    terms, between = between_molecules(system, positions, box, 0.9, artificial_tables(len(positions)))
    inside = measure(context_for(chains(RECTANGULAR, method=NB.NoCutoff)[0], apart(system, positions)))
    energy, forces = measure(context_for(tuned, positions))
    assert energy == pytest.approx(terms.sum() + inside[0], abs=5e-3)
    assert relative_rms(forces - inside[1], between) < 1e-4
    assert kb.CLPEnergies(tuned).compute(positions, box) == pytest.approx(terms, abs=5e-3)
    for each in (clp, tuned):
        pairs = kb.PairEnergies(each, 0.9).compute(positions, box)
        assert [pairs.coulomb.sum(), pairs.lj.sum()] == pytest.approx([terms[0], terms[1:].sum()])


def test_periodic_terms_sum_to_the_energy_and_have_their_tails():
    system, clp, positions = clp_chains(method=NB.PME)
    inside = measure(context_for(chains(RECTANGULAR, method=NB.NoCutoff)[0], apart(system, positions)))[0]
    split = positions + np.random.default_rng(1).integers(-1, 2, positions.shape) @ RECTANGULAR
    for each in (clp, kb.with_molecular_cutoff(clp, 0.8)):
        terms = kb.CLPEnergies(each, platform="Reference").compute(split, RECTANGULAR)
        assert terms.total + inside == pytest.approx(measure(context_for(each, positions))[0], abs=5e-3)
    plain = kb.with_molecular_cutoff(clp, 0.8, dispersion_correction=False)
    tail = -2 * np.pi * artificial_tables(len(positions))[0].sum() / 0.8 / np.linalg.det(RECTANGULAR)
    without = kb.CLPEnergies(plain).compute(split, RECTANGULAR)
    assert terms.polarization - without.polarization == pytest.approx(tail)


@pytest.mark.parametrize("case", ["pairs beyond 1-4", "tables and a switch"])
def test_coefficients_converted_from_lennard_jones_give_the_original_back(case, tmp_path):
    _, system, positions = layouts.mixture(box=2.4 * np.eye(3))
    nonbonded(system).setCutoffDistance(0.9)  # beyond every pair inside a molecule
    if case == "tables and a switch":
        (tmp_path / "a.top").write_text(layouts.gromacs_top(1, nbfix=True))
        top = app.GromacsTopFile(str(tmp_path / "a.top"), periodicBoxVectors=2.4 * np.eye(3) * unit.nanometer)
        system = top.createSystem(app.PME, 0.8, switchDistance=0.6, useDispersionCorrection=True)
        positions = layouts.scattered([layouts.TRI] * 6, spacing=0.55)
    model = read_pair_model(system)
    table = {(a, b): (0, model.c6[a, b], model.c12[a, b]) for a, b in np.ndindex(model.c6.shape) if a <= b}
    expected = measure(context_for(system, positions))
    energy, forces = measure(context_for(kb.with_clp(system, table, model.types), positions))
    assert energy == pytest.approx(expected[0], abs=1e-3)
    assert relative_rms(forces, expected[1]) < 1e-9


def test_the_bias_finds_pairs_that_only_polarization_binds(tmp_path):
    topology, system = layouts.beads(4)
    clp = kb.with_clp(system, {("Ar", "Ar"): (8.0, 0, 1e-4)}, topology)
    simulation = app.Simulation(topology, clp, openmm.VerletIntegrator(1e-7), layouts.REFERENCE)
    simulation.context.setPositions([[0, 0, 0], [0.9, 0, 0], [0, 5, 0], [0, 0, 5]])
    simulation.context.setVelocities(np.ones((4, 3)))
    simulation.reporters += [kb.KineticBiasReporter(1, (-20, -10)), kb.CLPReporter(tmp_path / "terms.csv", 1)]
    simulation.step(1)
    speeds = simulation.context.getState(velocities=True).getVelocities(asNumpy=True)._value
    assert speeds[:2] ** 2 == pytest.approx(10 / (8 / 0.9**4 - 1e-4 / 0.9**12), rel=1e-5)
    row = np.genfromtxt(tmp_path / "terms.csv", delimiter=",", names=True)
    assert row["polarization_kj_mol"] == pytest.approx(-8 / 0.9**4, rel=0.01)
    assert row["repulsion_kj_mol"] == pytest.approx(1e-4 / 0.9**12, rel=1e-4)
    assert row["coulomb_kj_mol"] == row["dispersion_kj_mol"] == 0


@pytest.mark.parametrize("backend", ["openmm", "numba"])
@pytest.mark.parametrize("core", [kb.SoftCore(), None])
def test_the_soft_core_covers_all_three_terms(backend, core):
    a, b, c = 0.05, 1e-4, 3e-6

    def plain(r):
        return -a / r**4 - b / r**6 + c / r**12

    def expected(r):
        return plain(r) if core is None else with_core(plain, r, brentq(plain, 0.1, 1) / 2)

    clp = kb.with_clp(gas([0, 0], [0.3, 0.3], [1, 1], None), {("X", "X"): (a, b, c)}, ["X", "X"])
    context = context_for(kb.with_wolf(clp, backend=backend, soft_core=core), np.eye(2, 3))
    for r in (0.02, 0.1, 0.14, 0.15, 0.25, 0.4, 1.1)[core is None :]:
        context.setPositions([[0, 0, 0], [r, 0, 0]])
        energy, forces = measure(context)
        assert energy == pytest.approx(expected(r), rel=5e-5)
        assert forces[0, 0] == pytest.approx((expected(r + 1e-6) - expected(r - 1e-6)) / 2e-6, rel=5e-5)


def test_cleaving(platform):
    _, clp, positions = clp_chains()
    a, b, c = artificial_tables(len(positions))
    across = 0.0
    for image in itertools.product((-1, 0, 1), (-1, 0, 1), [1]):
        r = np.linalg.norm(positions[:, None] - positions - image @ RECTANGULAR, axis=2)
        across += ((-a / r**4 - b / r**6 + c / r**12) * (r < SHORT["lj_cutoff"])).sum()
    found = []
    for backend in ("openmm", "numba"):
        with pytest.warns(kb.KBWarning, match="lj_tail leaves it out"):
            cleaved = kb.cleave(clp, positions, backend=backend, **SHORT)
        context = context_for(cleaved.system, positions, platform)
        assert cleaved.cross_energies(context).lj == pytest.approx(across, abs=5e-3)
        overlapping = positions.copy()
        overlapping[:4] = positions[12:16] - RECTANGULAR[2] + 0.04
        context.setPositions(overlapping)
        found.append(measure(context, lambda_cleave=0.5))
    assert found[0][0] == pytest.approx(found[1][0], rel=1e-4)
    assert relative_rms(found[0][1], found[1][1]) < 1e-4
    moment = c.sum() / (8 * 0.75**8) - b.sum() / (2 * 0.75**2)
    assert cleaved.lj_tail == pytest.approx(-np.pi / 2 * moment / np.linalg.det(RECTANGULAR) ** 2)


def test_code_that_does_not_ask_for_the_term_refuses_it():
    _, clp, _ = clp_chains()
    with pytest.raises(kb.UnsupportedForceError, match=r"r\^-4"):
        read_pair_model(clp)
    with pytest.raises(kb.UnsupportedForceError, match=r"r\^-4"):
        read_pair_model(kb.with_molecular_cutoff(clp, 0.9), tuned=True)
    with pytest.raises(kb.UnsupportedForceError, match=r"r\^-4"):
        read_hamiltonian(clp, 0.75, 0.9, 0.9, None)


def test_a_residues_own_type_comes_before_the_atoms_name():
    topology, system = layouts.beads(2)
    table = {("Ar", "Ar"): (0, 0, 1e-6), ("B:Ar", "Ar"): (0, 0, 2e-6), ("B:Ar", "B:Ar"): (0, 0, 3e-6)}
    terms = kb.CLPEnergies(kb.with_clp(system, table, topology), platform="Reference").compute(np.eye(2, 3), None)
    assert terms.repulsion == pytest.approx(2e-6 / 2**6)


def test_what_is_refused():
    system, clp, positions = clp_chains()
    types = list(LABELS) * 64
    for table, labels, message in [
        (ARTIFICIAL, types[1:], "255 entries"),
        (ARTIFICIAL, "HOCN" * 64, "list with each atom's type"),
        (ARTIFICIAL, ["h", *types[1:]], "no type h"),
        ({k: v for k, v in ARTIFICIAL.items() if k != ("H", "C")}, types, "no row for C, H"),
    ]:
        with pytest.raises(kb.InputError, match=message):
            kb.with_clp(system, table, labels)
    with pytest.warns(kb.KBWarning, match="check the table's units"):
        kb.with_clp(system, {("X", "X"): (20.0, 400.0, 2e5)}, ["X"] * 256)
    for other in (system, kb.with_wolf(clp, **SHORT)):
        with pytest.raises(kb.InputError, match="must come from with_clp"):
            kb.CLPEnergies(other)
    with pytest.raises(kb.InputError, match="needs a box"):
        kb.CLPEnergies(clp, platform="Reference").compute(positions, None)
    nonbonded(system).addGlobalParameter("scale", 1)
    with pytest.raises(kb.UnsupportedForceError, match="scale"):
        kb.with_clp(system, ARTIFICIAL, types)
