import importlib
import pickle
from pathlib import Path

import numpy as np
import openmm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.broughton_gilmer import broughton_gilmer
from support.cleaving import (
    EPSILONS,
    RECTANGULAR,
    SHORT,
    SIGMAS,
    TRICLINIC,
    brute_force,
    chains,
    context_for,
    gas,
    measure,
    nonbonded,
    relative_rms,
    soft_dsf,
    soft_lj,
)

import openmm_kb as kb
from openmm_kb.forces.wolf_system import BACKENDS

# These cells are random, and no crystals: their halves may repel each other, or be charged.
NO_CRYSTAL = "ignore:γ (with the cutoffs )?is negative|the System has a net charge|the slab is polar"
pytestmark = pytest.mark.filterwarnings("error::openmm_kb.KBWarning", NO_CRYSTAL)
each_backend = pytest.mark.parametrize("backend", BACKENDS)


def box_for(platform):
    """Reference misses pairs in a triclinic box."""
    return RECTANGULAR if platform.getName() == "Reference" else TRICLINIC


def assert_matches(cleaved, context, expected, n=4):
    for value in (0, 0.6, 1):
        energy, _ = measure(context, **{cleaved.parameter: value})
        assert energy == pytest.approx(expected.slab + value**n * (expected.lj + expected.coulomb), rel=5e-6)
        assert cleaved.cross_energies(context) == pytest.approx((expected.lj, expected.coulomb), abs=0.01)
        assert measure(context)[0] == pytest.approx(energy, rel=1e-6), "reading leaves the Context as it was"


def test_both_backends_against_brute_force_on_every_platform(platform):
    system, positions = chains(box := box_for(platform))
    expected, forces = brute_force(system, positions, box, **SHORT), []
    assert min(abs(expected.lj), abs(expected.coulomb)) > 1
    for backend in BACKENDS:
        cleaved = kb.cleave(system, positions, backend=backend, **SHORT)
        assert_matches(cleaved, context := context_for(cleaved.system, positions, platform), expected)
        forces.append(measure(context, lambda_cleave=0.8)[1])
    assert relative_rms(*forces) < 2e-5


@each_backend
@pytest.mark.parametrize(("axis", "n"), [(0, 1), (1, 2), (2, 3)])
def test_each_axis_and_power(backend, axis, n):
    system, positions = chains()
    cleaved = kb.cleave(system, positions, axis, backend, n=n, **SHORT)
    expected = brute_force(system, positions, TRICLINIC, axis, **SHORT)
    assert_matches(cleaved, context_for(cleaved.system, positions, "CPU"), expected, n)
    assert cleaved.area == pytest.approx(2 * np.linalg.norm(np.cross(*np.delete(TRICLINIC, axis, 0))))
    assert cleaved.mixing.derivative(0.6) == pytest.approx(n * 0.6 ** (n - 1))


@each_backend
def test_forces_are_the_gradient_of_the_brute_force_energy(backend):
    system, positions = chains()
    direction = np.random.default_rng(1).normal(size=positions.shape)
    ends = [brute_force(system, positions + h * direction, TRICLINIC, **SHORT) for h in (-1e-8, 1e-8)]
    low, high = (end.slab + 0.8**4 * (end.lj + end.coulomb) for end in ends)
    context = context_for(kb.cleave(system, positions, backend=backend, **SHORT).system, positions, "CPU")
    assert np.vdot(measure(context, lambda_cleave=0.8)[1], direction) == pytest.approx((low - high) / 2e-8, abs=0.2)


def test_against_lammps_in_a_triclinic_box(monkeypatch):
    if importlib.util.find_spec("lammps") is None:
        pytest.skip("LAMMPS comes with the benchmarks extra")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    lammps = importlib.import_module("wolf_lammps")
    system, positions = chains()
    bonds = [(k, k + 1) for k in range(len(positions)) if k % 4 < 3]
    bulk, slab = (
        lammps.run(lammps.data_file(system, bonds, positions, TRICLINIC + np.diag([0, 0, gap])), **SHORT)
        for gap in (0, 3)
    )
    for backend in BACKENDS:
        cleaved = kb.cleave(system, positions, backend=backend, **SHORT)
        context = context_for(cleaved.system, positions, "CPU")
        expected = bulk.lj - slab.lj, bulk.coulomb - slab.coulomb
        assert cleaved.cross_energies(context) == pytest.approx(expected, abs=0.002)
        across = measure(context, lambda_cleave=1)[1] - measure(context, lambda_cleave=0)[1]
        assert relative_rms(across, bulk.forces - slab.forces) < 1e-4


@each_backend
@settings(max_examples=4)
@given(seed=st.integers(0, 1000))
def test_the_cut_stays_between_the_same_molecules_through_wrapping_and_drift(backend, seed):
    system, positions = chains()
    random = np.random.default_rng(seed)
    wrapped, later = (positions + random.integers(-2, 3, positions.shape) @ TRICLINIC for _ in range(2))
    cleaved = kb.cleave(system, wrapped, backend=backend, **SHORT)
    expected = brute_force(system, positions, TRICLINIC, **SHORT)
    for frame in (cleaved.positions, later + random.uniform(-3, 3, 3)):
        found = cleaved.cross_energies(context_for(cleaved.system, frame, "CPU"))
        assert found == pytest.approx((expected.lj, expected.coulomb), abs=0.01)


@each_backend
def test_the_centre_of_mass_decides_the_side(backend):
    """The first two atoms are a molecule that straddles the cut; the third lies below it."""
    positions = [[1, 1, -0.06], [1, 1, 0.04], [1, 1, -0.5]]
    for heavy, expected in ((0, 0), (1, soft_lj(np.array([0.44, 0.54]), 0.3, 1).sum())):
        system = gas([0] * 3, [0.3] * 3, [1] * 3, 3 * np.eye(3), [(0, 1)])
        system.setParticleMass(heavy, 100)
        cleaved = kb.cleave(system, positions, backend=backend)
        assert cleaved.cross_energies(context_for(cleaved.system, positions)).total == pytest.approx(expected, abs=1e-5)


@each_backend
@pytest.mark.parametrize("r", [1e-4, 0.03, 0.12, 0.2])
def test_atoms_may_overlap_across_the_cut(backend, r):
    """An oxygen meets a hydrogen without Lennard-Jones, and further along another oxygen."""
    system = gas([-0.8, 0.4, -0.8, -0.8], [0.3, 1, 0.3, 0.3], [0.6, 0, 0.6, 0.6], np.diag([6.0, 3, 4]))
    start = np.array([[1, 1, 0.2], [1, 1, 3.8], [4, 1, 0.2], [4, 1, 3.8]])
    cleaved = kb.cleave(system, start, backend=backend)
    context = context_for(cleaved.system, start + [[0, 0, 0], [0, 0, 0.4 - r]] * 2)
    expected = float(soft_lj(r, 0.3, 0.6)), (0.64 - 0.32) * soft_dsf(r, 0.75, 1.4)
    assert cleaved.cross_energies(context) == pytest.approx(expected, rel=1e-5)
    assert np.isfinite(measure(context, lambda_cleave=0.1)[1]).all()


def in_custom_force(system, force, rows):
    """Move the Lennard-Jones terms to `force`, as force fields with other mixing rules do."""
    standard = nonbonded(system)
    for atom in range(system.getNumParticles()):
        standard.setParticleParameters(atom, standard.getParticleParameters(atom)[0], 1, 0)
        force.addParticle(rows[atom % 4])
    for k in range(standard.getNumExceptions()):
        force.addExclusion(*standard.getExceptionParameters(k)[:2])
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(0.8)
    system.addForce(force)


def by_atom(sigma, epsilon):
    return [np.tile(table, (64, 64)) for table in (sigma, epsilon)]


def test_pair_specific_parameters(platform):
    system, positions = chains(box := box_for(platform))
    sigma, epsilon = np.add.outer(SIGMAS, SIGMAS) / 2, np.sqrt(np.outer(EPSILONS, EPSILONS))
    epsilon[1, 2] = epsilon[2, 1] = 1.3
    force = openmm.CustomNonbondedForce("(a/r^6)^2-b/r^6; a=acoef(type1, type2); b=bcoef(type1, type2)")
    for name, table in (("acoef", 2 * epsilon**0.5 * sigma**6), ("bcoef", 4 * epsilon * sigma**6)):
        force.addTabulatedFunction(name, openmm.Discrete2DFunction(4, 4, table.ravel()))
    force.addPerParticleParameter("type")
    in_custom_force(system, force, [[0], [1], [2], [3]])
    expected = brute_force(system, positions, box, tables=by_atom(sigma, epsilon), **SHORT)
    for backend in BACKENDS if platform.getName() == "CPU" else ["openmm"]:
        cleaved = kb.cleave(system, positions, backend=backend, **SHORT)
        assert_matches(cleaved, context_for(cleaved.system, positions, platform), expected)


def assert_geometric_mixing_matches(platform, backend, own):
    """A global parameter makes the force the user's own, and then it keeps its cutoff of 0.8 nm."""
    system, positions = chains(box := box_for(platform))
    sigma, epsilon = np.sqrt(np.outer(SIGMAS, SIGMAS)), np.sqrt(np.outer(EPSILONS, EPSILONS))
    force = openmm.CustomNonbondedForce(f"{'strength*' * own}(A1*A2/r^12-C1*C2/r^6)")
    if own:
        force.addGlobalParameter("strength", 1)
    for name in "AC":
        force.addPerParticleParameter(name)
    in_custom_force(
        system, force, [[2 * e**0.5 * s**6, 2 * e**0.5 * s**3] for s, e in zip(SIGMAS, EPSILONS, strict=True)]
    )
    options = SHORT | {"lj_cutoff": 0.8} if own else SHORT
    expected = brute_force(system, positions, box, tables=by_atom(sigma, epsilon), **options)
    cleaved = kb.cleave(system, positions, backend=backend, **SHORT)
    assert_matches(cleaved, context_for(cleaved.system, positions, platform), expected)


@pytest.mark.parametrize(("backend", "own"), [("openmm", False), ("numba", False), ("numba", True)])
def test_geometric_mixing(backend, own):
    assert_geometric_mixing_matches(openmm.Platform.getPlatformByName("CPU"), backend, own)


def test_the_users_own_force_beside_charges_with_another_cutoff(platform):
    assert_geometric_mixing_matches(platform, "openmm", own=True)


def test_the_unrelaxed_broughton_gilmer_surface(platform):
    system, positions = broughton_gilmer()
    cleaved = kb.cleave(system, positions, backend="numba" if platform.getName() == "CPU" else "openmm")
    found = cleaved.cross_energies(context_for(cleaved.system, positions, platform))
    assert (-found.lj / cleaved.area, found.coulomb) == pytest.approx((2.15605, 0), abs=1e-5)


def test_the_tail_is_what_a_longer_cutoff_adds_in_a_uniform_medium():
    """The atoms are scattered at random; the sampling error is about 2 %."""
    box = np.diag([4.0, 4.0, 4.2])
    positions = np.random.default_rng(0).uniform(0.002, 0.998, (8000, 3)) @ box
    system = gas([0] * 8000, [0.03, 0.02] * 4000, [1e4, 3e4] * 4000, box)
    found = []
    for cutoff in (1.0, 2.0):
        cleaved = kb.cleave(system, positions, backend="numba", lj_cutoff=cutoff, soft_core=None)
        found.append(
            (-cleaved.cross_energies(context_for(cleaved.system, positions)).lj / cleaved.area, cleaved.lj_tail)
        )
    (short, short_tail), (long, long_tail) = found
    assert long - short == pytest.approx(short_tail - long_tail, rel=0.08)
    assert short_tail == pytest.approx(4 * long_tail, rel=1e-6)


def test_a_pme_system_gets_a_report_of_how_the_forces_agree():
    system, positions = chains(method=openmm.NonbondedForce.PME)
    force = nonbonded(system)
    force.setEwaldErrorTolerance(1e-5)
    for atom in range(len(positions)):
        force.setParticleParameters(atom, force.getParticleParameters(atom)[0], 1, 0)
    with pytest.warns(kb.KBWarning, match="longer coulomb_cutoff"):
        cleaved = kb.cleave(system, positions, **SHORT)
    wolf, pme = (measure(context_for(each, positions, "CPU"))[1] for each in (cleaved.system, system))
    report = cleaved.force_agreement
    assert report.rms_difference == pytest.approx(np.linalg.norm(wolf - pme) / 16, rel=0.01)
    assert report.largest_difference == pytest.approx(np.linalg.norm(wolf - pme, axis=1).max(), rel=0.02)
    assert f"{report.relative:.1%}" in str(report)
    assert kb.cleave(system, positions, compare_forces=False, **SHORT).force_agreement is None


@each_backend
def test_a_pickled_copy_works_in_another_box_than_the_default(backend):
    system, _ = chains(RECTANGULAR)
    _, positions = chains(TRICLINIC)
    before = openmm.XmlSerializer.serialize(system)
    cleaved = pickle.loads(pickle.dumps(kb.cleave(system, positions, backend=backend, box=TRICLINIC, **SHORT)))
    expected = brute_force(system, positions, TRICLINIC, **SHORT)
    assert_matches(cleaved, context_for(cleaved.system, positions, "CPU"), expected)
    assert openmm.XmlSerializer.serialize(system) == before


@pytest.mark.parametrize(("backend", "steps"), [("numba", 1000), ("openmm", 200)])
@pytest.mark.parametrize("value", [0, 0.3, 1])
def test_energy_is_conserved(backend, steps, value):
    system, positions = chains()
    integrator = openmm.VerletIntegrator(0.0005)
    context = context_for(kb.cleave(system, positions, backend=backend, **SHORT).system, positions, "CPU", integrator)
    context.setParameter("lambda_cleave", value)
    context.setVelocitiesToTemperature(200, 1)
    rows = []
    for _ in range(steps // 10):
        integrator.step(10)
        state = context.getState(energy=True)
        rows.append((state.getPotentialEnergy()._value, state.getKineticEnergy()._value))
    assert np.ptp(np.sum(rows, axis=1)) < 0.005 * np.ptp(np.array(rows)[:, 0])
