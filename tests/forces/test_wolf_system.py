import copy
import pickle

import numpy as np
import openmm
import pytest
from openmm import app
from support.cleaving import (
    RECTANGULAR,
    SHORT,
    TRICLINIC,
    K,
    brute_force,
    chains,
    context_for,
    gas,
    measure,
    nonbonded,
    relative_rms,
)

import openmm_kb as kb
from openmm_kb.core.interrupts import raise_if_interrupted
from openmm_kb.forces import tuned
from openmm_kb.forces.wolf_system import BACKENDS, backend_for

each_backend = pytest.mark.parametrize("backend", BACKENDS)


@each_backend
def test_an_isolated_system_against_brute_force(backend, platform):
    system, positions = chains(method=openmm.NonbondedForce.NoCutoff)
    result = kb.with_wolf(system, backend=backend, **SHORT)
    assert not result.usesPeriodicBoundaryConditions()
    expected = brute_force(system, positions, None, **SHORT).bulk
    assert measure(context_for(result, positions, platform))[0] == pytest.approx(expected, rel=1e-5)


@each_backend
def test_no_damping_and_a_long_cutoff_give_coulombs_law(backend):
    system, positions = chains(method=openmm.NonbondedForce.NoCutoff)
    result = kb.with_wolf(system, backend=backend, alpha=0, coulomb_cutoff=1000, lj_cutoff=1000)
    (energy, forces), (expected, expected_forces) = (measure(context_for(s, positions)) for s in (result, system))
    assert energy == pytest.approx(expected, rel=1e-5)
    assert relative_rms(forces, expected_forces) < 1e-5


@each_backend
def test_the_madelung_constant_of_rock_salt(backend):
    """Strong damping, which also takes a longer polynomial."""
    sites = np.array(list(np.ndindex(8, 8, 8)))
    system = gas((-1.0) ** sites.sum(axis=1), [1] * 512, [0] * 512, 8 * 0.28 * np.eye(3))
    result = kb.with_wolf(system, backend=backend, alpha=2.8, coulomb_cutoff=1.1)
    assert -measure(context_for(result, 0.28 * sites))[0] / 256 * 0.28 / K == pytest.approx(1.747565, abs=1e-4)


@each_backend
def test_the_dispersion_correction_follows_the_system_and_the_volume(backend):
    positions = (np.array(list(np.ndindex(7, 7, 7))) + np.random.default_rng(0).normal(0, 0.03, (343, 3))) * 0.36
    system = gas([0] * 343, [0.34] * 343, [1.0] * 343, 2.52 * np.eye(3))
    for corrected in (True, False):
        nonbonded(system).setUseDispersionCorrection(corrected)
        result = kb.with_wolf(system, backend=backend, lj_cutoff=0.8)
        found, expected = (measure(context_for(s, 1.1 * positions, box=2.772 * np.eye(3)))[0] for s in (result, system))
        assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("model", ["tip4pew", "charmm36/water"])
def test_the_backends_agree_on_water_with_virtual_sites_or_tables(model):
    forcefield = app.ForceField(f"{model}.xml")
    modeller = app.Modeller(app.Topology(), [])
    modeller.addSolvent(forcefield, "tip4pew" if model == "tip4pew" else "tip3p", boxSize=openmm.Vec3(1.9, 1.9, 1.9))
    system = forcefield.createSystem(modeller.topology, nonbondedMethod=app.PME, nonbondedCutoff=0.75)
    found = []
    for backend in BACKENDS:
        context = context_for(kb.with_wolf(system, backend=backend, **SHORT), modeller.positions)
        context.computeVirtualSites()
        found.append(measure(context))
    assert found[1][0] == pytest.approx(found[0][0], rel=1e-5)
    assert relative_rms(found[1][1], found[0][1]) < 1e-5


@pytest.mark.parametrize(("cutoff", "corrected"), [(0.7, False), (0.7, True), (0.95, False)])
def test_the_users_own_force_keeps_its_cutoff_switch_and_correction(cutoff, corrected):
    system, positions = chains(RECTANGULAR)
    expected = measure(context_for(kb.with_wolf(system, **SHORT), positions))
    own = openmm.CustomNonbondedForce("-3*exp(-x); x=r/0.2")
    for _ in positions:
        own.addParticle([])
    own.setNonbondedMethod(own.CutoffPeriodic)
    own.setCutoffDistance(cutoff)
    own.setUseSwitchingFunction(True)
    own.setSwitchingDistance(0.5)
    own.setUseLongRangeCorrection(corrected)
    own.setForceGroup(2)
    system.addForce(own)
    added = measure(context_for(system, positions), {2})
    own.setForceGroup(0)
    energy, forces = measure(context_for(kb.with_wolf(system, **SHORT), positions))
    quadrature = 1e-5 * abs(added[0]) * corrected  # as far as OpenMM converges its integral
    assert energy == pytest.approx(expected[0] + added[0], rel=1e-9, abs=quadrature)
    assert relative_rms(forces, expected[1] + added[1]) < 1e-9


def test_the_list_stays_complete_under_a_barostat():
    system, positions = chains(1.1 * TRICLINIC)
    barostat = openmm.MonteCarloFlexibleBarostat(2000, 300, 2)
    barostat.setRandomNumberSeed(1)
    system.addForce(barostat)
    integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.001)
    integrator.setRandomNumberSeed(1)
    context = context_for(kb.with_wolf(system, backend="numba", **SHORT), positions, integrator=integrator)
    portable = context_for(kb.with_wolf(system, **SHORT), positions, "CPU")
    for _ in range(60):
        integrator.step(5)
        portable.setState(state := context.getState(positions=True))
        assert relative_rms(measure(context)[1], measure(portable)[1]) < 2e-5
        if state.getPeriodicBoxVolume()._value < 0.7 * np.linalg.det(1.1 * TRICLINIC):
            break
    assert state.getPeriodicBoxVolume()._value < 0.85 * np.linalg.det(1.1 * TRICLINIC)


@each_backend
def test_the_system_can_be_stored_and_the_original_is_untouched(backend):
    system, positions = chains(RECTANGULAR)
    nonbonded(system).setForceGroup(5)
    before = openmm.XmlSerializer.serialize(system)
    result = kb.with_wolf(system, backend=backend, dispersion_correction=False, **SHORT)
    expected = brute_force(system, positions, RECTANGULAR, **SHORT).bulk
    for each in (result, pickle.loads(pickle.dumps(result))):
        assert measure(context_for(each, positions), {5})[0] == pytest.approx(expected, rel=1e-6)
    assert openmm.XmlSerializer.serialize(system) == before


def test_contexts_that_share_a_system_do_not_disturb_each_other():
    system, _ = chains()
    result = kb.with_wolf(system, backend="numba", dispersion_correction=False, **SHORT)
    frames = [chains(seed=seed)[1] for seed in (1, 2)]
    contexts = [context_for(result, frame) for frame in frames]
    expected = [brute_force(system, frame, TRICLINIC, **SHORT).bulk for frame in frames]
    assert [measure(context)[0] for context in 2 * contexts] == pytest.approx(2 * expected, rel=1e-6)


def test_the_kernel_says_why_it_stops():
    system, positions = chains()
    result = kb.with_wolf(system, backend="numba", **SHORT)
    with pytest.raises(openmm.OpenMMException, match="NaN or huge"):
        measure(context_for(result, np.vstack([positions[1:], [0, np.nan, 0]])))
    with pytest.raises(openmm.OpenMMException, match=r"1\.680 nm, is less than twice the cutoff"):
        measure(context_for(result, positions, box=0.8 * TRICLINIC))
    result.addParticle(1.0)
    with pytest.raises(openmm.OpenMMException, match="made for 256 particles"):
        measure(context_for(result, np.vstack([positions, [0, 0, 0]])))


def test_ctrl_c_inside_the_kernel_can_be_told_from_a_failure(monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    system, positions = chains()
    context = context_for(kb.with_wolf(system, backend="numba", **SHORT), positions)
    monkeypatch.setattr(tuned, "default_threads", interrupt)
    with pytest.raises(openmm.OpenMMException) as caught:
        measure(context)
    with pytest.raises(KeyboardInterrupt):
        raise_if_interrupted(caught.value)
    assert raise_if_interrupted(openmm.OpenMMException("Particle coordinate is NaN")) is None


def test_drivers_pick_the_kernel_unless_there_is_a_device(platform):
    assert backend_for(platform) == ("openmm" if platform.getName() in ("OpenCL", "CUDA") else "numba")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "cuda"}, "backend must be"),
        ({"threads": 0}, "threads must be"),
        ({"soft_core": 0.5}, "must be a SoftCore"),
        ({"soft_core": kb.SoftCore(coulomb_radius=2)}, "less than the Coulomb cutoff"),
        ({"dispersion_correction": True}, "isolated"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(kb.InputError, match=message):
        kb.with_wolf(gas([1, -1], [0.3, 0.3], [1, 1], None), **options)


@pytest.mark.parametrize(("options", "message"), [({"alpha": 0.075}, "pass 0.75"), ({"lj_cutoff": 0.5}, "largest σ")])
def test_likely_mistakes_are_pointed_out(options, message):
    with pytest.warns(kb.KBWarning, match=message):
        kb.with_wolf(gas([1, -1], [0.3, 0.3], [1, 1], None), **options)


def test_implicit_solvent_is_refused():
    system = gas([1, -1], [0.3, 0.3], [1, 1], None)
    system.addForce(openmm.GBSAOBCForce())
    with pytest.raises(kb.UnsupportedForceError, match="GBSAOBCForce"):
        kb.with_wolf(system)


def test_too_large_a_table_is_refused(monkeypatch):
    monkeypatch.setattr(tuned, "MAX_TABLE", 99)
    sigmas = np.linspace(0.3, 0.4, 10)
    with pytest.raises(kb.InputError, match='use backend="openmm"'):
        kb.with_wolf(gas(0 * sigmas, sigmas, sigmas, None), backend="numba")


@pytest.mark.parametrize("switched", [False, True])
def test_a_corrected_force_of_the_users_with_a_shorter_cutoff_runs_everywhere(switched, platform):
    """GPUs allow one cutoff in a force group. The correction follows the global parameter."""
    positions = 0.37 * np.array(list(np.ndindex(8, 8, 8)))
    system = gas([0.1, -0.1] * 256, [0.3] * 512, [0.0] * 512, 8 * 0.37 * np.eye(3), [])
    alone, own = kb.with_wolf(system), openmm.CustomNonbondedForce("1e5*exp(-30*r)-c/x; x=r^6;")
    own.addGlobalParameter("c", 1e-3)
    for _ in positions:
        own.addParticle([])
    own.setNonbondedMethod(own.CutoffPeriodic)
    own.setCutoffDistance(1.0)
    own.setUseSwitchingFunction(switched)
    own.setSwitchingDistance(0.7)
    own.setUseLongRangeCorrection(True)
    system.addForce(copy.deepcopy(own))
    alone.addForce(own)
    expected = measure(context_for(alone, positions), c=5e-3)[0]
    found = measure(context_for(kb.with_wolf(system), positions, platform), c=5e-3)[0]
    assert found == pytest.approx(expected, abs=0.05)  # the correction is over 90 kJ/mol
