import numpy as np
import openmm
import pytest
from openmm import app
from support.layouts import REFERENCE, beads, mixture

from openmm_kb import ThermostatReporter
from openmm_kb.core.timeseries import mean_estimate

R = 0.00831446261815324


def ideal_gas(n, reporter, timestep):
    simulation = app.Simulation(*beads(n, epsilon=0), openmm.VerletIntegrator(timestep), REFERENCE)
    simulation.context.setPositions(np.arange(3.0 * n).reshape(n, 3))
    simulation.context.setVelocitiesToTemperature(100, 1)
    simulation.reporters.append(reporter)
    return simulation


def kinetic(simulation):
    return simulation.context.getState(energy=True).getKineticEnergy()._value


@pytest.mark.parametrize("interval", [1, 50])
def test_weak_coupling_relaxes_exponentially(interval):
    simulation = ideal_gas(10, ThermostatReporter(interval, 300), 0.002)
    start, target = kinetic(simulation), 15 * R * 300
    simulation.step(300)  # the default τ of 0.6 ps
    assert kinetic(simulation) == pytest.approx(target + (start - target) / np.e, rel=1e-9)


def test_stochastic_rescaling_is_canonical():
    simulation = ideal_gas(2, ThermostatReporter(1, 300, tau=0.002, stochastic=True, seed=4), 0.002)
    samples = []
    for _ in range(4000):
        simulation.step(1)
        samples.append(kinetic(simulation) / (R * 300))
    for series in (np.array(samples), (np.array(samples) - 3) ** 2):  # a gamma distribution of shape 3
        estimate = mean_estimate(series)
        assert abs(estimate.value - 3) < 3.5 * estimate.error < 0.7


def test_constraints_count():
    topology, system, positions = mixture(0, 3)
    simulation = app.Simulation(topology, system, openmm.VerletIntegrator(0.001), REFERENCE)
    simulation.context.setPositions(positions)
    simulation.context.setVelocitiesToTemperature(100, 1)
    ThermostatReporter(1, 300, tau=1e-9).report(simulation, None)
    v = simulation.context.getState(velocities=True).getVelocities(asNumpy=True)._value
    twice = sum(system.getParticleMass(k)._value * v[k] @ v[k] for k in range(18))
    assert twice == pytest.approx((54 - 12 - 3) * R * 300)
