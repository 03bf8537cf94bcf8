"""What a worker process runs. It imports nothing but OpenMM."""

import sys

import openmm


def run_in_worker(system, state, platform, steps):
    integrator = openmm.CustomIntegrator(0.001)
    integrator.addUpdateContextState()
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName(platform), {"Precision": "mixed"})
    context.setState(state)
    integrator.step(steps)
    return context.getState(velocities=True).getVelocities(asNumpy=True)._value, list(sys.modules)
