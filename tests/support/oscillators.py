"""A displaced harmonic oscillator under Langevin dynamics, whose shifts are known in closed form."""

import numpy as np
import openmm
from support.small_systems import simulation_of

PER_CM = 83.593472  # in one kJ/mol
MASS, STIFFNESS, SHIFT, FRICTION = 20.0, 2000.0, 0.06, 5.0  # so ω = 10/ps
REORGANISATION = 0.5 * STIFFNESS * SHIFT**2 * PER_CM


def well(centre=0.0, stiffness=STIFFNESS):
    system, force = openmm.System(), openmm.CustomExternalForce(f"0.5*{stiffness}*((x-{centre})^2 + y^2 + z^2)")
    force.addParticle(system.addParticle(MASS))
    system.addForce(force)
    return system


def oscillator(temperature=300.0, timestep=0.01, platform="Reference"):
    integrator = openmm.LangevinMiddleIntegrator(temperature, FRICTION, timestep)
    return simulation_of(well(), np.zeros((1, 3)), integrator, platform)


def relaxation(times, stiffness=STIFFNESS):
    """The mean displacement of a damped oscillator released from rest, over its first value."""
    frequency = np.sqrt(stiffness / MASS - FRICTION**2 / 4)
    swing = np.cos(frequency * times) + FRICTION / (2 * frequency) * np.sin(frequency * times)
    return np.exp(-FRICTION * times / 2) * swing
