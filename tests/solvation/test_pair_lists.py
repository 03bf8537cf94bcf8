"""On OpenCL every energy is the CPU's, also after a jump and after the pair lists have been rebuilt."""

import io

import numpy as np
import openmm
import pytest
from openmm import app

import openmm_kb as kb
from openmm_kb.core.units import KJ_MOL
from openmm_kb.runs.contexts import probe_context, scratch_context
from openmm_kb.solvation.pair_lists import apart, on_main_list

MIXED = {"Precision": "mixed"}


def ions(side):
    """Weakly charged argon on a lattice."""
    sites = np.array(list(np.ndindex(side, side, side)))
    system, force = openmm.System(), openmm.NonbondedForce()
    system.setDefaultPeriodicBoxVectors(*(box := 0.37 * side * np.eye(3)))
    for site in sites:
        system.addParticle(39.95)
        force.addParticle(0.05 * (-1) ** site.sum(), 0.3405, 0.996)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(0.7)
    system.addForce(force)
    return system, 0.37 * sites, box


def jumps(positions):
    """The atoms change places, so that no old list holds the new pairs."""
    rng = np.random.default_rng(0)
    return [rng.permutation(positions) + rng.normal(0, 0.01, positions.shape) for _ in range(3)]


def energy(context, groups=-1):
    return context.getState(energy=True, groups=groups).getPotentialEnergy().value_in_unit(KJ_MOL)


def two_cutoffs(system):
    """Adds a well of a longer range, and one between a few atoms and the rest that has its own list."""
    size = system.getNumParticles()
    for group, cutoff in ((1, 0.9), (2, 0.8)):
        force = openmm.CustomNonbondedForce(f"-{0.001 * group**4}/r^6")
        for _ in range(size):
            force.addParticle([])
        force.setNonbondedMethod(force.CutoffPeriodic)
        force.setCutoffDistance(cutoff)
        force.setForceGroup(group)
        system.addForce(force)
    force.addInteractionGroup([0, 1, 2], range(3, size))
    return system


@pytest.mark.parametrize("rewrite", [on_main_list, apart])
def test_a_rewritten_force_has_the_same_energy_and_dispersion_correction(rewrite):
    system, positions, _ = ions(4)
    ghost = kb.ghost_system(system, [0, 21], pair_epsilon_scale=1.5, pair_sigma_scale=1.05)
    system.addForce(rewrite(ghost.getForce(1)))
    contexts = [scratch_context(each) for each in (ghost, system)]
    for context in contexts:
        context.setPositions(jumps(positions)[0])
    assert ghost.getForce(1).getUseLongRangeCorrection()
    assert energy(contexts[1]) == pytest.approx(energy(contexts[0]), abs=1e-8)


@pytest.mark.slow
def test_a_mixed_system_after_a_jump():
    system, positions, _ = ions(10)
    mixed = kb.mix_solutes(system, positions, a=[0], b=[222])
    contexts = probe_context(mixed.system, "CPU"), probe_context(mixed.system, "OpenCL", MIXED)
    first_calls = (energy, lambda context: mixed.derivatives(context, 0.9), lambda context: energy(context, {0}))
    for frame, first_call in zip(jumps(positions), first_calls, strict=True):
        for context in contexts:
            mixed.set_lambda(context, 0.9)
            context.setPositions(frame)
            first_call(context)
        assert energy(contexts[1]) == pytest.approx(energy(contexts[0]), abs=0.05)


@pytest.mark.slow
def test_rows_with_two_cutoffs_and_an_own_list_after_a_jump():
    _, positions, box = ions(10)
    species = {"few": [0, 1, 2]}
    exact, here = (kb.EnergyDecomposition(two_cutoffs(ions(10)[0]), species, platform=p) for p in ("CPU", "OpenCL"))
    tilted = box + [[0, 0, 0], [0.37, 0, 0], [0, 0, 0]]  # noqa: RUF005
    for frame in jumps(positions)[:2]:
        assert dict(here.compute(frame, tilted).rows) == pytest.approx(
            dict(exact.compute(frame, tilted).rows), abs=0.02
        )


@pytest.mark.slow
def test_the_gap_of_charges_and_pair_scales_under_a_flexible_barostat():
    system, positions, _ = ions(10)
    system.addForce(openmm.MonteCarloFlexibleBarostat(1, 80, 2))
    ghost = kb.ghost_system(system, [0, 1], charges=[0.1, -0.1], pair_epsilon_scale=1.5)
    integrator = openmm.LangevinMiddleIntegrator(80, 1, 0.004)
    simulation = app.Simulation(app.Topology(), system, integrator, openmm.Platform.getPlatform("OpenCL"), MIXED)
    simulation.reporters.append(reporter := kb.GhostReporter(io.StringIO(), 40, ghost))
    exact = kb.EnergyGap(system, ghost, platform="CPU")
    for frame in jumps(positions):
        simulation.context.setPositions(frame)
        simulation.step(40)
        state = simulation.context.getState(positions=True)
        gap = exact.compute(state.getPositions(asNumpy=True), box := state.getPeriodicBoxVectors(asNumpy=True))
        assert vars(reporter.gap) == pytest.approx(vars(gap), abs=0.01)
    assert np.tril(box / box.unit, -1).any()


@pytest.mark.slow
def test_cycles_with_two_cutoffs_an_own_list_and_two_seeds(tmp_path):
    system, positions, box = ions(10)
    ghost = two_cutoffs(kb.ghost_system(system, range(0, 1000, 50), pair_epsilon_scale=1.07, pair_sigma_scale=1.05))
    two_cutoffs(system).addForce(openmm.AndersenThermostat(300, 1))
    simulation = app.Simulation(
        app.Topology(), system, openmm.VerletIntegrator(0.01), openmm.Platform.getPlatform("CPU")
    )
    simulation.context.setPositions(positions)
    options = {"cycles": 1, "replicas": 2, "dwell": 2, "equilibration": 0.1, "interval": 100, "workers": 1, "seed": 1}
    with pytest.warns(kb.KBWarning, match="too few"):
        shifts = kb.spectral_shifts(simulation, ghost, out=tmp_path, platform="OpenCL", progress=False, **options)
    exact = kb.EnergyGap(system, ghost, platform="CPU")
    for replica, gaps in enumerate(shifts.gaps, 1):
        last = np.load(tmp_path / f"replica-{replica}/state.npz")["positions"]
        assert gaps[0, 1, -1, 1] == pytest.approx(exact.compute(last, box).lj, abs=0.01)
