"""The drivers' thermostat as an integrator, against the reporter and against the canonical distribution."""

import io

import numpy as np
import openmm
import pytest
from openmm import app
from support.counting import counting
from support.layouts import REFERENCE, beads, mixture

import openmm_kb as kb
from openmm_kb.aggregation.bias import replicas
from openmm_kb.aggregation.bias.protocol import Protocol
from openmm_kb.aggregation.bias.thermostat import Bookkeeper, rescaling_integrator
from openmm_kb.core.molecules import find_molecules
from openmm_kb.core.removed import CountedMotion


def simulate(parts, platform, *reporters, on_device, stochastic=False, timestep=0.002):
    topology, system, positions = parts
    protocol = Protocol(200.0, None, timestep, stochastic, False, 0, 10, 10, 1, None, None, None)
    integrator = rescaling_integrator(protocol) if on_device else openmm.VerletIntegrator(timestep)
    integrator.setConstraintTolerance(1e-7)
    if on_device:
        integrator.setRandomNumberSeed(1)
    simulation = app.Simulation(topology, system, integrator, platform)
    simulation.context.setPositions(positions)
    simulation.context.applyConstraints(1e-7)
    simulation.context.setVelocities(np.random.default_rng(1).normal(0, 0.8, positions.shape))
    simulation.context.setStepCount(3)
    if on_device:
        simulation.reporters += [*reporters, Bookkeeper(CountedMotion(system), find_molecules(system))]
    else:
        simulation.reporters += [kb.ThermostatReporter(5, 200), *reporters]
    return simulation


def velocities(simulation):
    return simulation.context.getState(velocities=True).getVelocities(asNumpy=True)._value


def test_weak_coupling_gives_the_reporters_trajectory_while_a_molecule_is_removed(platform):
    topology, system, positions = mixture(0, 6, spacing=0.55)
    positions[-6:] += [2.2, 0, 0]
    ends = []
    for on_device, where in ((False, REFERENCE), (True, platform)):
        evaporation = kb.EvaporationReporter(io.StringIO(), 10, mode="remove", radius=1.5)
        simulation = simulate(
            (topology, system, positions), where, evaporation, kb.NetMotionReporter(10), on_device=on_device
        )
        simulation.step(44)
        assert evaporation.removed.tolist() == [5]
        ends.append(velocities(simulation)[:-6])
    np.testing.assert_allclose(*ends, atol=1e-5 if platform is REFERENCE else 3e-3)
    assert np.sum(ends[1] ** 2) == pytest.approx(np.sum(ends[0] ** 2), rel=2e-4)  # the thermostat took a tenth


@pytest.mark.slow
def test_stochastic_rescaling_is_canonical(platform):
    """Free particles: 2K/kT has the mean f and the variance 2f. Samples half a ps apart are correlated by 0.43."""
    if platform.getName() == "CPU":
        pytest.skip("it integrates with Reference's code")
    topology, system = beads(3)
    system.removeForce(0)
    system.addParticle(0.0)  # frozen, so that it has no degree of freedom
    simulation = simulate((topology, system, np.eye(4, 3)), platform, on_device=True, stochastic=True, timestep=0.1)
    masses, samples = np.array([system.getParticleMass(atom)._value for atom in range(4)]), []
    for _ in range(1220):
        simulation.step(5)
        samples.append(masses @ (velocities(simulation) ** 2).sum(axis=1) / (0.00831446 * 200))
    assert np.mean(samples[20:]) == pytest.approx(9, abs=3.5 * (18 * 2.5 / 1200) ** 0.5)
    assert np.var(samples[20:]) == pytest.approx(18, rel=3.5 * (3.3 * 2 / 1200) ** 0.5)


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
@pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")
def test_on_a_gpu_a_driver_fetches_the_atoms_only_for_frames_and_its_segments_grow(platform, tmp_path, monkeypatch):
    if platform.getName() in ("Reference", "CPU"):
        pytest.skip("nothing is transferred")
    monkeypatch.setattr(replicas, "_GPU_SECONDS", np.inf)
    box = 3.0 * np.eye(3)
    with counting(platform.getName()) as counts:
        kb.run_cluster(
            *beads(8, box=box), 0.34 * np.array(list(np.ndindex(2, 2, 2))), box, temperature=50, pressure=None,
            equilibration=3, duration=4, frame_time=0.02, out=tmp_path, seed=1, workers=1, platform=platform,
            progress=False,
        )  # fmt: skip
    assert (counts.contexts, counts.steps) == (1, 7000)
    assert counts.velocities <= 200 + 20 and counts.uploads <= 2 * 20  # for 200 frames and 18 segments
    assert [int(path.stem) for path in sorted((tmp_path / "parts" / "start-1").iterdir())][:3] == [200, 600, 1000]
