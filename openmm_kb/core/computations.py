"""The objects behind this package's own PythonForces."""

import pickle
import pickletools
import re
from typing import Any

import openmm

MOLECULAR_FORCE_NAME = "MolecularCutoffForce"
PICKLED = re.compile(r'(?<= function=")[0-9a-fA-F]*(?=")')  # in a PythonForce's XML


def _is_ours(pickled: bytes) -> bool:
    """Whether a pickle's outermost object is of this package: the first text in a pickle is that object's module."""
    texts = (argument for _, argument, _ in pickletools.genops(pickled) if isinstance(argument, str))
    return next(texts, "").startswith("openmm_kb.")


def own_computation(force: openmm.Force) -> Any:
    """A copy of the function of a PythonForce that this package made; None for any other force.

    OpenMM gives it out only as a pickle, which it has made from the live object and itself loads to copy the force.
    """
    if not isinstance(force, openmm.PythonForce):
        return None
    xml = openmm.XmlSerializer.serialize(force)
    pickled = bytes.fromhex(PICKLED.findall(xml)[0])
    return pickle.loads(pickled) if _is_ours(pickled) else None


def molecular_computation(force: openmm.Force) -> Any:
    """The `MolecularComputation` of the force that `with_molecular_cutoff` adds; None for any other force."""
    return own_computation(force) if force.getName() == MOLECULAR_FORCE_NAME else None
