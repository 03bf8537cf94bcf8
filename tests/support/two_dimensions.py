"""One particle on a double well whose transition state is a slanted line; z is free and plays no part."""

import numpy as np
import openmm
from openmm import app

from openmm_kb.order.basins import Basin

TEMPERATURE = 300.0
KT = 0.00831446261815324 * TEMPERATURE
MASS = 12.0
SADDLE = np.zeros((1, 3))
IN_A, IN_B = np.array([[-0.2, -0.1, 0.0]]), np.array([[0.2, 0.1, 0.0]])


def energy(x, y, barrier=3.0):
    """kJ/mol; the barrier is in kT, and the free energy along x is the first term."""
    return KT * (barrier * ((x / 0.2) ** 2 - 1) ** 2 + 0.5 * ((y - 0.5 * x) / 0.05) ** 2)


def x_of(positions, box):
    return positions[0, 0]


def y_of(positions, box):
    return positions[0, 1]


A, B = Basin(x_of, high=-0.15), Basin(x_of, low=0.15)


def simulation(integrator=None, platform="Reference", barrier=3.0):
    system = openmm.System()
    system.addParticle(MASS)
    force = openmm.CustomExternalForce(f"{KT}*({barrier}*((x/0.2)^2-1)^2 + 0.5*((y-0.5*x)/0.05)^2)")
    force.addParticle(0)
    system.addForce(force)
    integrator = integrator or openmm.LangevinMiddleIntegrator(TEMPERATURE, 10.0, 0.02)
    result = app.Simulation(app.Topology(), system, integrator, openmm.Platform.getPlatformByName(platform))
    result.context.setPositions(SADDLE)
    return result
