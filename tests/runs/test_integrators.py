import numpy as np
import openmm
import pytest
from support.integrators import INTEGRATORS, integrator_for

from openmm_kb import InputError
from openmm_kb.runs import integrators
from openmm_kb.runs.contexts import scratch_context
from openmm_kb.runs.integrators import Velocities

UNHEATED = {"Verlet", "VariableVerlet", "MTS", "CustomVerlet", "DrudeSCF"}


def pushed_particles():
    """Particle k is pushed along x by a force in group k; the last is in group 31."""
    system = openmm.System()
    for group in (0, 1, 2, 31):
        force = openmm.CustomExternalForce("-1e6*x")
        force.addParticle(system.addParticle(10))
        force.setForceGroup(group)
        system.addForce(force)
    return system


def started(system, integrator):
    if isinstance(integrator, openmm.NoseHooverIntegrator):
        integrator.setCollisionFrequency(1e-4)  # or the push would overwhelm the thermostat
    context = scratch_context(system, integrator)
    context.setPositions(3.0 * np.outer(np.arange(4), (0, 1, 0)))
    return context


def assert_groups_are_those_that_move(system, integrator):
    context = started(system, integrator)
    integrator.step(5)
    moved = context.getState(positions=True).getPositions(asNumpy=True)._value[:, 0]
    mask = integrators.acting_groups(integrator)
    assert [bool(mask >> group & 1) for group in (0, 1, 2, 31)] == (moved > 0.3 * moved.max()).tolist()
    openmm.VerletIntegrator(0.001).setIntegrationForceGroups(mask)


@pytest.mark.parametrize("name", sorted(set(INTEGRATORS) - {"RPMD"}))
@pytest.mark.parametrize("mask", [-1, 0b101])
def test_the_acting_groups_are_those_that_move_atoms(name, mask):
    system = pushed_particles()
    integrator = integrator_for(name, system, kelvin=1.0)
    integrator.setIntegrationForceGroups(mask)
    assert_groups_are_those_that_move(system, integrator)


def test_a_group_that_a_custom_integrator_only_monitors_does_not_act():
    integrator = openmm.CustomIntegrator(0.001)
    integrator.addGlobalVariable("watched", 0)
    integrator.addPerDofVariable("slow", 0)
    integrator.addPerDofVariable("f2x", 0)
    integrator.addComputeGlobal("watched", "energy1")
    integrator.addComputePerDof("f2x", "f2")
    integrator.addComputePerDof("slow", "f31")
    integrator.addComputePerDof("v", "v + dt*(f0 + slow)/m")
    integrator.addComputePerDof("x", "x + dt*v")
    assert_groups_are_those_that_move(pushed_particles(), integrator)


@pytest.mark.parametrize("name", INTEGRATORS)
def test_temperature_step_and_velocities(name):
    system = pushed_particles()
    integrator = integrator_for(name, system, 250.0, 0.002)
    context = started(system, integrator)
    assert integrators.bath_temperature(context) == (None if name in UNHEATED else 250)
    assert integrators.substeps(integrator) == (2 if name.startswith("MTS") else 1)
    if name.startswith("Variable"):
        with pytest.raises(InputError, match=f"the test needs a fixed time step, but a {name}Integrator"):
            integrators.fixed_step(integrator, "the test")
    else:
        assert integrators.fixed_step(integrator, "the test") == 0.002
    meaningless = integrators.velocity_timing(integrator) is Velocities.MEANINGLESS
    assert meaningless == (name in ("Brownian", "CustomOverdamped", "RPMD"))


@pytest.mark.parametrize("name", ["Verlet", "LangevinMiddle", "NoseHoover", "DPD", "MTS", "MTSLangevin", "Compound"])
def test_the_velocities_lag_as_stated(name):
    """From rest under a constant force, x = a t²/2 if they are on the step, and a Δt² after a leapfrog step."""
    system = pushed_particles()
    integrator = integrator_for(name, system, kelvin=1.0)
    context = started(system, integrator)
    context.setVelocities(np.full((4, 3), 0.02))
    integrator.step(1)
    moved = context.getState(positions=True).getPositions(asNumpy=True)._value[0, 0] / (1e5 * 0.002**2)
    expected = {Velocities.ON_STEP: 0.5, Velocities.HALF_STEP: 1.0}[integrators.velocity_timing(integrator)]
    assert moved == pytest.approx(expected, rel=0.02)
