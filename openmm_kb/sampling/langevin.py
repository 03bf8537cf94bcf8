"""Dynamics at constant temperature with a Simulation's time step, whatever its own integrator."""

from typing import Any

import openmm

from openmm_kb.sampling.dynamics import Dynamics, context_of

FRICTION = 5.0  # 1/ps


def thermostatted(
    simulation: Any,
    kelvin: float,
    system: openmm.System | None = None,
    *,
    friction: float = FRICTION,
    platform: str | None = None,
) -> Dynamics:
    """Langevin dynamics. Brownian dynamics stay as they are, since their time step suits only their own friction."""
    own = context_of(simulation).getIntegrator()
    if isinstance(own, openmm.BrownianIntegrator):
        integrator = openmm.BrownianIntegrator(kelvin, own.getFriction(), own.getStepSize())
    else:
        integrator = openmm.LangevinMiddleIntegrator(kelvin, friction, own.getStepSize())
    integrator.setConstraintTolerance(own.getConstraintTolerance())
    integrator.setIntegrationForceGroups(own.getIntegrationForceGroups())
    return Dynamics.of(simulation, system=system, integrator=integrator, platform=platform)
