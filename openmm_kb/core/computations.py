"""The objects behind this package's own PythonForces."""

import copy
import pickle
import pickletools
import re
from typing import Any

import openmm

MOLECULAR_FORCE_NAME = "MolecularCutoffForce"
ACCELERATED_FORCE_NAME = "AcceleratedForce"
MESH_SUFFIX = " (mesh)"  # ends the name of a NonbondedForce whose direct space is in an accelerated force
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


def is_accelerated(system: Any) -> bool:
    """Whether this is a System from `accelerate`."""
    return isinstance(system, openmm.System) and any(f.getName() == ACCELERATED_FORCE_NAME for f in system.getForces())


def _regroup(force: openmm.Force, group: int, mesh_group: int) -> None:
    force.setForceGroup(group)
    if mesh_group >= 0 and (mesh_group != group or force.getReciprocalSpaceForceGroup() >= 0):
        force.setReciprocalSpaceForceGroup(mesh_group)


def original_system(system: Any) -> Any:
    """The System that `accelerate` was given, with OpenMM's own forces back in their places.

    Use it to change the atoms' parameters, to move to a GPU, or for a program that reads the forces.

    Args:
        system: A System. What was changed after `accelerate` stays so: masses, the box, force groups, further forces.

    Returns:
        A new System if `system` was accelerated, and otherwise `system` itself.

    Example:
        >>> _, system, _ = kb.build_crystal("benzene", "benzene", repeats=(3, 3, 3))
        >>> kb.original_system(kb.accelerate(system)).getNumForces() == system.getNumForces()
        True
    """
    if not is_accelerated(system):
        return system
    result, restored, others, mesh_groups = copy.deepcopy(system), {}, [], {}
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce) and force.getName().endswith(MESH_SUFFIX):
            group = force.getReciprocalSpaceForceGroup()
            mesh_groups[force.getName().removesuffix(MESH_SUFFIX)] = force.getForceGroup() if group < 0 else group
        elif force.getName() != ACCELERATED_FORCE_NAME:
            others.append(copy.deepcopy(force))
    for force in system.getForces():
        if force.getName() == ACCELERATED_FORCE_NAME:
            for index, original in own_computation(force).originals().items():
                standard = isinstance(original, openmm.NonbondedForce)
                _regroup(original, force.getForceGroup(), mesh_groups.get(original.getName(), -1) if standard else -1)
                restored[index] = original
    for index in sorted(restored):
        others.insert(index, restored[index])
    while result.getNumForces():
        result.removeForce(0)
    for force in others:
        result.addForce(force)
    return result
