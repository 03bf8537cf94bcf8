"""The window sampler on a job that is neither cleaving nor an umbrella: a coupling at constant pressure."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openmm
import pytest
from openmm import app
from support.counting import counting

from openmm_kb import SimulationError
from openmm_kb.core.frames import Frame
from openmm_kb.core.units import AVOGADRO, BOLTZMANN
from openmm_kb.runs.contexts import release_context
from openmm_kb.runs.directory import RunDirectory
from openmm_kb.sampling.langevin import thermostatted
from openmm_kb.sampling.windows.integration import integrate
from openmm_kb.sampling.windows.job import WindowJob
from openmm_kb.sampling.windows.sampler import sample_windows
from openmm_kb.sampling.windows.settings import Budget, end_weighted
from openmm_kb.sampling.windows.walker import ParameterWalker

PLATFORMS = [openmm.Platform.getPlatform(k).getName() for k in range(openmm.Platform.getNumPlatforms())]
ATOMS, BARS, KT = 50, 10.0, BOLTZMANN * 300
PRESSURE = BARS * 1e-25 * AVOGADRO  # kJ/mol/nm³


def volume(context):
    return [context.getState().getPeriodicBoxVolume()._value]


def analyse(samples):
    return integrate(samples, lambda lam, v: lam * PRESSURE * v[:, 0], lambda _, v: PRESSURE * v, ["pV"], KT)


def test_doubling_the_pressure_on_an_ideal_gas():
    """U = λ p V, so ΔG = (N + 1) kT ln 2; the box must be carried from block to block and from window to window."""
    system, squeeze = openmm.System(), openmm.CustomVolumeForce(f"lam*{PRESSURE}*v")
    squeeze.addGlobalParameter("lam", 0)
    for _ in range(ATOMS):
        system.addParticle(12)
    system.addForce(squeeze)
    system.addForce(openmm.MonteCarloBarostat(BARS, 300, 1))
    integrator = openmm.VerletIntegrator(0.01)
    simulation = app.Simulation(app.Topology(), system, integrator, openmm.Platform.getPlatformByName("Reference"))
    walker = ParameterWalker(thermostatted(simulation, 300), "lam", volume, interval=30, equilibration=600)
    start = Frame(np.zeros((ATOMS, 3)), 6 * np.eye(3))
    job = WindowJob("λ", end_weighted(6), walker, [(0.0, start)], analyse, {})
    with RunDirectory(None, "test", {}, 1) as run:
        result = sample_windows({"gas": job}, run, Budget(8, 8), workers=1, progress=False)["gas"].result
    for found in (result.total.integral, result.mbar):
        assert found.value == pytest.approx((ATOMS + 1) * KT * np.log(2), abs=4 * found.error)
        assert found.error < 2.2


def spring_job(platform):
    system, force = openmm.System(), openmm.CustomExternalForce("1000*(1+lam)*(x^2+y^2+z^2)")
    force.addGlobalParameter("lam", 0)
    for _ in range(ATOMS):
        force.addParticle(system.addParticle(12))
    system.addForce(force)
    reference = openmm.Platform.getPlatformByName("Reference")
    simulation = app.Simulation(app.Topology(), system, openmm.VerletIntegrator(0.001), reference)
    dynamics = thermostatted(simulation, 300, platform=platform)
    walker = ParameterWalker(dynamics, "lam", energy, interval=25, equilibration=40)
    return WindowJob("λ", end_weighted(3), walker, [(0.0, Frame(np.zeros((ATOMS, 3))))], analyse, {})


def energy(context):
    return [context.getState(energy=True).getPotentialEnergy()._value]


def test_a_worker_makes_one_context_for_each_job():
    jobs = {name: spring_job("CPU") for name in "abc"}
    with counting("CPU") as counts, ThreadPoolExecutor(2) as threads, RunDirectory(None, "test", {}, 1) as run:
        sample_windows(jobs, run, Budget(1, 1), workers=threads, progress=False)
    assert 3 <= counts.contexts <= 6


@pytest.mark.skipif("OpenCL" not in PLATFORMS, reason="needs OpenCL")
def test_a_gpu_is_asked_for_few_arrays_and_an_explosion_still_shows():
    job = spring_job("OpenCL")
    with counting("OpenCL") as counts:
        frame, rows = job.walker.sample(job.starts[0][1], 0.0, 20, 1)
    assert (counts.steps, counts.positions, counts.velocities) == (500, 5, 6) and len(rows) == 20
    assert rows[-1, 0] == pytest.approx(1000 * (frame.positions**2).sum(), rel=1e-4)
    with pytest.raises(SimulationError, match="blew up"):
        job.walker.sample(Frame(np.ones((ATOMS, 3))), 0.0, 20, 1)
    release_context()
