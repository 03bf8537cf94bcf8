"""Dynamics at constant temperature with a Simulation's time step, whatever its own integrator."""

from typing import Any

import openmm

from openmm_kb.core.units import KELVIN, PS
from openmm_kb.runs.integrators import acting_groups, current, fixed_step, require_classical, substep_schedule
from openmm_kb.sampling.dynamics import Dynamics
from openmm_kb.sampling.temperatures import context_of

FRICTION = 5.0  # 1/ps


def time_step_of(simulation: Any, user: str) -> float:
    """The Simulation's step in ps. Dynamics for which Langevin's are no substitute are refused."""
    own = context_of(simulation).getIntegrator()
    require_classical(own, user)
    return fixed_step(own, user)


def thermostatted(
    simulation: Any,
    kelvin: float,
    system: openmm.System | None = None,
    *,
    friction: float = FRICTION,
    platform: str | None = None,
) -> Dynamics:
    """Langevin dynamics under the forces that act in the Simulation's own.

    Brownian dynamics stay as they are, since their time step suits only their own friction. Multiple time steps
    stay too, since the outer step is too long for the fast forces.
    """
    step = time_step_of(simulation, "this method")
    own = current(simulation.context.getIntegrator())
    if isinstance(own, openmm.BrownianIntegrator):
        integrator = openmm.BrownianIntegrator(kelvin, own.getFriction(), step)
    elif schedule := substep_schedule(own):
        integrator = openmm.MTSLangevinIntegrator(kelvin * KELVIN, friction / PS, step * PS, schedule)
    else:
        integrator = openmm.LangevinMiddleIntegrator(kelvin, friction, step)
    integrator.setConstraintTolerance(own.getConstraintTolerance())
    integrator.setIntegrationForceGroups(acting_groups(own))
    return Dynamics.of(simulation, temperature=kelvin, system=system, integrator=integrator, platform=platform)
