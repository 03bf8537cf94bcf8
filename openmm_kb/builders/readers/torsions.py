"""Torsions of periodicity zero, which files hold and OpenMM's PeriodicTorsionForce refuses."""

import openmm

from openmm_kb.core.internals import bare


def mend_periodicities(system: openmm.System) -> None:
    """Moves such terms, in place, to a force that takes them. They exert no force, but they count in the energy."""
    constants = openmm.CustomTorsionForce("k*(1+cos(n*theta-theta0))")
    for name in ("n", "theta0", "k"):
        constants.addPerTorsionParameter(name)
    for force in system.getForces():
        for index in range(force.getNumTorsions() if isinstance(force, openmm.PeriodicTorsionForce) else 0):
            *atoms, periodicity, phase, k = map(bare, force.getTorsionParameters(index))
            if periodicity < 1:
                constants.addTorsion(*atoms, [periodicity, phase, k])
                force.setTorsionParameters(index, *atoms, 1, 0, 0)
    if constants.getNumTorsions():
        system.addForce(constants)
