import numpy as np
import openmm
import pytest
from openmm import app
from support.integrators import BAROSTATS, INTEGRATORS, integrator_for
from support.layouts import REFERENCE, beads, mixture

from openmm_kb import InputError, KBWarning, ThermostatReporter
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


REFUSALS = {
    "Brownian": "moves the atoms without them",
    "CustomOverdamped": "moves the atoms without them",
    "QTB": "quantum energy",
    "RPMD": "ring polymer",
    **dict.fromkeys(("DrudeLangevin", "DrudeNoseHoover", "DrudeSCF"), "Drude particles"),
}


def springs(name, count=200):
    """Atoms on springs of many frequencies, at rest but for a little motion."""
    system, wells = openmm.System(), openmm.CustomExternalForce("k*(x^2 + 1.3*y^2 + 0.7*z^2)")
    wells.addPerParticleParameter("k")
    for k in np.linspace(500, 5000, count):
        wells.addParticle(system.addParticle(12), [k])
    system.addForce(wells)
    integrator = integrator_for(name, system, step=0.004)
    for each in [integrator.getIntegrator(1)] if name == "Compound" else [integrator]:
        if hasattr(each, "setRandomNumberSeed"):
            each.setRandomNumberSeed(1)
    return system, integrator


def at_rest(system, integrator):
    simulation = app.Simulation(app.Topology(), system, integrator, REFERENCE)
    simulation.context.setPositions(np.random.default_rng(1).normal(0, 1e-3, (system.getNumParticles(), 3)))
    return simulation


@pytest.mark.parametrize("name", INTEGRATORS)
def test_each_integrator_reaches_the_temperature_or_is_refused(name):
    """It is read from the potential energy, which the reporter does not touch."""
    simulation = at_rest(*springs(name, 40))
    simulation.reporters.append(ThermostatReporter(5, 300, tau=0.05))
    if name in REFUSALS:
        with pytest.raises(InputError, match=REFUSALS[name]):
            simulation.step(1)
        assert simulation.currentStep == 0
        return
    simulation.step(300)
    energies = []
    for _ in range(50):
        simulation.step(7)
        energies.append(simulation.context.getState(energy=True).getPotentialEnergy()._value)
    assert np.mean(energies) / (1.5 * 40 * R) == pytest.approx(300, rel=0.2)


def test_variable_steps_relax_by_the_clock():
    integrator = openmm.VariableVerletIntegrator(1e-4)
    simulation = app.Simulation(*beads(10, epsilon=0), integrator, REFERENCE)
    simulation.context.setPositions(np.arange(30.0).reshape(10, 3))
    simulation.context.setVelocitiesToTemperature(100, 1)
    simulation.reporters.append(ThermostatReporter(10, 300))
    start, target = kinetic(simulation), 15 * R * 300
    for longest in (0.002, 0.02) * 4:
        integrator.setMaximumStepSize(longest)
        simulation.step(5)
    time = simulation.context.getTime()._value
    assert kinetic(simulation) == pytest.approx(target + (start - target) * np.exp(-time / 0.6), rel=1e-9)


@pytest.mark.parametrize("barostat", BAROSTATS)
def test_a_barostat_at_another_temperature_is_warned_of(barostat):
    topology, system = beads(2, box=3 * np.eye(3))
    system.addForce(BAROSTATS[barostat](1, 350, 25))
    simulation = app.Simulation(topology, system, openmm.VerletIntegrator(0.002), REFERENCE)
    ThermostatReporter(5, 350).describeNextReport(simulation)
    with pytest.warns(KBWarning, match="Barostat works at 350 K but the dynamics at 300 K"):
        ThermostatReporter(5, 300).describeNextReport(simulation)


def test_a_second_thermostat_is_warned_of_in_a_second_simulation_of_the_system():
    system, verlet = springs("Verlet", 2)
    reporter = ThermostatReporter(5, 350)
    reporter.describeNextReport(at_rest(system, verlet))
    with pytest.warns(KBWarning, match="thermostat of its own at 300 K"):
        reporter.describeNextReport(at_rest(system, integrator_for("LangevinMiddle", system)))


def test_frozen_atoms_have_no_temperature():
    topology, system = beads(10, epsilon=0)
    for atom in range(4):
        system.setParticleMass(atom, 0)
    simulation = app.Simulation(topology, system, openmm.VerletIntegrator(0.002), REFERENCE)
    simulation.context.setPositions(np.arange(30.0).reshape(10, 3))
    simulation.context.setVelocities(np.ones((10, 3)))
    ThermostatReporter(1, 300, tau=1e-9).report(simulation, None)
    assert kinetic(simulation) == pytest.approx(1.5 * 6 * R * 300)
