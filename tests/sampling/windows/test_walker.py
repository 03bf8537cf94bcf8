"""The window sampler on a job that is neither cleaving nor an umbrella: a coupling at constant pressure."""

import numpy as np
import openmm
import pytest
from openmm import app

from openmm_kb.core.frames import Frame
from openmm_kb.core.units import AVOGADRO, BOLTZMANN
from openmm_kb.runs.directory import RunDirectory
from openmm_kb.sampling.langevin import thermostatted
from openmm_kb.sampling.windows.integration import integrate
from openmm_kb.sampling.windows.job import WindowJob
from openmm_kb.sampling.windows.sampler import sample_windows
from openmm_kb.sampling.windows.settings import Budget, end_weighted
from openmm_kb.sampling.windows.walker import ParameterWalker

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
        result = sample_windows({"gas": job}, run, Budget(5, 5), workers=1, progress=False)["gas"].result
    for found in (result.total.integral, result.mbar):
        assert found.value == pytest.approx((ATOMS + 1) * KT * np.log(2), abs=4 * found.error)
        assert found.error < 2.2
