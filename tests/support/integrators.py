"""Each of OpenMM's integrators and barostats, for tests that go through them one by one."""

import openmm


def _velocity_verlet(kelvin, step):
    integrator = openmm.CustomIntegrator(step)
    integrator.addPerDofVariable("before", 0)
    integrator.addUpdateContextState()
    integrator.addComputePerDof("v", "v + 0.5*dt*f/m")
    integrator.addComputePerDof("x", "x + dt*v")
    integrator.addComputePerDof("before", "x")
    integrator.addConstrainPositions()
    integrator.addComputePerDof("v", "v + 0.5*dt*f/m + (x - before)/dt")
    integrator.addConstrainVelocities()
    return integrator


def _overdamped(kelvin, step):
    integrator = openmm.CustomIntegrator(step)
    integrator.addGlobalVariable("kT", 0.00831446261815324 * kelvin)
    integrator.addUpdateContextState()
    integrator.addComputePerDof("x", "x + dt*f/(500*m) + sqrt(2*kT*dt/(500*m))*gaussian")
    integrator.addConstrainPositions()
    return integrator


def _compound(kelvin, step):
    """The second of its two is current."""
    integrator = openmm.CompoundIntegrator()
    integrator.addIntegrator(openmm.VerletIntegrator(step / 2))
    integrator.addIntegrator(openmm.LangevinMiddleIntegrator(kelvin, 5, step))
    integrator.setCurrentIntegrator(1)
    return integrator


def _qtb(kelvin, step):
    integrator = openmm.QTBIntegrator(kelvin, 20, step)
    integrator.setSegmentLength(250 * step)
    return integrator


# Each takes a temperature in K and a step in ps. The multiple-time-step ones move force groups 0 and 1 only.
INTEGRATORS = {
    "Verlet": lambda kelvin, step: openmm.VerletIntegrator(step),
    "Langevin": lambda kelvin, step: openmm.LangevinIntegrator(kelvin, 5, step),
    "LangevinMiddle": lambda kelvin, step: openmm.LangevinMiddleIntegrator(kelvin, 5, step),
    "Brownian": lambda kelvin, step: openmm.BrownianIntegrator(kelvin, 500, step),
    "NoseHoover": lambda kelvin, step: openmm.NoseHooverIntegrator(kelvin, 10, step),
    "VariableVerlet": lambda kelvin, step: openmm.VariableVerletIntegrator(1e-4),
    "VariableLangevin": lambda kelvin, step: openmm.VariableLangevinIntegrator(kelvin, 5, 1e-4),
    "MTS": lambda kelvin, step: openmm.MTSIntegrator(step, [(0, 1), (1, 2)]),
    "MTSLangevin": lambda kelvin, step: openmm.MTSLangevinIntegrator(kelvin, 5, step, [(0, 1), (1, 2)]),
    "CustomVerlet": _velocity_verlet,
    "CustomOverdamped": _overdamped,
    "Compound": _compound,
    "DPD": lambda kelvin, step: openmm.DPDIntegrator(kelvin, 5, 0.5, step),
    "QTB": _qtb,
    "DrudeLangevin": lambda kelvin, step: openmm.DrudeLangevinIntegrator(kelvin, 5, 1, 20, step),
    "DrudeNoseHoover": lambda kelvin, step: openmm.DrudeNoseHooverIntegrator(kelvin, 10, 1, 20, step),
    "DrudeSCF": lambda kelvin, step: openmm.DrudeSCFIntegrator(step),
    "RPMD": lambda kelvin, step: openmm.RPMDIntegrator(2, kelvin, 5, step),
}

# Each takes a pressure in bar, a temperature in K and the steps between its moves.
BAROSTATS = {
    "isotropic": lambda bar, kelvin, every: openmm.MonteCarloBarostat(bar, kelvin, every),
    "anisotropic": lambda bar, kelvin, every: openmm.MonteCarloAnisotropicBarostat(
        openmm.Vec3(bar, bar, bar), kelvin, True, True, True, every
    ),
    "membrane": lambda bar, kelvin, every: openmm.MonteCarloMembraneBarostat(
        bar, 0, kelvin, openmm.MonteCarloMembraneBarostat.XYIsotropic, openmm.MonteCarloMembraneBarostat.ZFree, every
    ),
    "flexible": lambda bar, kelvin, every: openmm.MonteCarloFlexibleBarostat(bar, kelvin, every),
}


def integrator_for(name, system, kelvin=300.0, step=0.002):
    """One of INTEGRATORS. The Drude ones insist on a DrudeForce, so `system` gets one without particles."""
    if name.startswith("Drude"):
        system.addForce(openmm.DrudeForce())
    return INTEGRATORS[name](kelvin, step)
