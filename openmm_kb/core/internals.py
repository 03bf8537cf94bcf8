"""The private members of OpenMM that we use, each with a public way should a later OpenMM drop it.

The public getters convert units in Python, which for a small system costs as much as a step.
"""

from typing import Any

import numpy as np
import openmm
from numpy.typing import NDArray
from openmm import app, unit

from openmm_kb.core.errors import UnsupportedForceError

_GETTERS = {
    openmm.State.Positions: "getPositions",
    openmm.State.Velocities: "getVelocities",
    openmm.State.Forces: "getForces",
}


def bare(value: Any) -> Any:
    """What OpenMM returned, less its unit, which is always one of OpenMM's own. Anything else comes back as it is."""
    if not isinstance(value, unit.Quantity):
        return value
    try:
        return value._value
    except AttributeError:
        return value.value_in_unit(value.unit)


def state_vectors(state: openmm.State, kind: int) -> NDArray[np.float64]:
    """A State's positions, velocities or forces."""
    try:
        values = np.empty((state._getNumParticles(), 3))
        state._getVectorAsNumpy(kind, values)
    except AttributeError:
        return np.array(bare(getattr(state, _GETTERS[kind])(asNumpy=True)))
    return values


def residue_template(forcefield: app.ForceField, name: str) -> Any:
    """A ForceField's template by its name. The public way needs a Topology of the residue, which we make from this."""
    try:
        return forcefield._templates[name]
    except AttributeError:
        raise UnsupportedForceError(
            f"this OpenMM does not give out the residue {name} of its force fields; load the molecule from a file"
        ) from None
