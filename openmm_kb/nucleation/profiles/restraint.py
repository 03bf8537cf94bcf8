"""A harmonic restraint on any coordinate that is the energy of a force."""

import openmm

STIFFNESS = "kb_restraint_k"
CENTRE = "kb_restraint_centre"


def harmonic_restraint(coordinate: openmm.Force, period: float | None, groups: int) -> openmm.CustomCVForce:
    """½ k (q − centre)², with both as global parameters that start at zero. It takes ownership of `coordinate`.

    It joins one of the force `groups`, a bit mask of those that the integrator uses.
    """
    wrapped = f"d - {float(period)!r}*floor(d/{float(period)!r} + 0.5)" if period else "d"
    restraint = openmm.CustomCVForce(f"0.5*{STIFFNESS}*({wrapped})^2; d = q - {CENTRE}")
    restraint.addCollectiveVariable("q", coordinate)
    restraint.addGlobalParameter(STIFFNESS, 0.0)
    restraint.addGlobalParameter(CENTRE, 0.0)
    restraint.setForceGroup(next(group for group in range(32) if groups >> group & 1))
    return restraint
