"""The objects behind this package's own PythonForces."""

import copy
import pickle
import pickletools
import re
from typing import Any

import openmm

from openmm_kb.core.errors import InputError

MOLECULAR_FORCE_NAME = "MolecularCutoffForce"
ACCELERATED_FORCE_NAME = "AcceleratedForce"
MESH_SUFFIX = " (mesh)"  # ends the name of a NonbondedForce whose direct space is in an accelerated force
CHANGED_MESH = (
    "the NonbondedForce was changed after accelerate(), when it held only PME's mesh; "
    "change the original System, and accelerate it again"
)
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


def has_mesh(force: openmm.Force) -> bool:
    """Whether a force has a reciprocal space that `accelerate` leaves to OpenMM."""
    return isinstance(force, openmm.NonbondedForce) and force.getNonbondedMethod() in (force.PME, force.Ewald)


def keep_only_mesh(force: openmm.NonbondedForce, pme_parameters: Any) -> None:
    """Leave the force its reciprocal space. PME's α and grid must be given, since its cutoff becomes zero.

    With that cutoff the CPU platform keeps no neighbour list, which would cost a quarter of what is left.
    """
    if force.getNonbondedMethod() == force.PME:
        force.setPMEParameters(*pme_parameters)
        force.setCutoffDistance(0.0)
    force.setIncludeDirectSpace(False)
    force.setUseSwitchingFunction(False)
    force.setUseDispersionCorrection(False)
    force.setName(force.getName() + MESH_SUFFIX)


def mesh_text(force: openmm.NonbondedForce) -> str:
    """All that must stay as it is in a mesh. Its force groups and its name may change."""
    return re.sub(r' (forceGroup|recipForceGroup|name)="[^"]*"', "", openmm.XmlSerializer.serialize(force), count=3)


def _follow_mesh(force: openmm.NonbondedForce, mesh: openmm.NonbondedForce) -> None:
    """Give the force's reciprocal space the group that its mesh has now."""
    expected = copy.deepcopy(force)
    keep_only_mesh(expected, mesh.getPMEParameters())
    if mesh_text(mesh) != mesh_text(expected):
        raise InputError(CHANGED_MESH)
    group = mesh.getReciprocalSpaceForceGroup()
    if group < 0 and mesh.getForceGroup() != force.getForceGroup():
        group = mesh.getForceGroup()
    force.setReciprocalSpaceForceGroup(group)


def original_system(system: Any) -> Any:
    """The System that `accelerate` was given, with OpenMM's own forces back in their places.

    Use it to change the atoms' parameters, to move to a GPU, or for a program that reads the forces.

    Args:
        system: A System. What was changed after `accelerate` stays so: masses, the box, force groups, further forces.

    Returns:
        A new System if `system` was accelerated, and otherwise `system` itself.

    Raises:
        InputError: If the NonbondedForce that holds the mesh was changed or removed.

    Example:
        >>> _, system, _ = kb.build_crystal("benzene", "benzene", repeats=(3, 3, 3))
        >>> kb.original_system(kb.accelerate(system)).getNumForces() == system.getNumForces()
        True
    """
    if not is_accelerated(system):
        return system
    restored, meshes, others = {}, [], []
    for force in system.getForces():
        if force.getName() == ACCELERATED_FORCE_NAME:
            for index, original in own_computation(force).originals().items():
                original.setForceGroup(force.getForceGroup())
                restored[index] = original
        elif force.getName().endswith(MESH_SUFFIX):
            meshes.append(force)
        else:
            others.append(copy.deepcopy(force))
    split = [restored[index] for index in sorted(restored) if has_mesh(restored[index])]
    if len(split) != len(meshes):
        raise InputError("the NonbondedForce that held the mesh was removed or renamed after accelerate(); keep it")
    for force, mesh in zip(split, meshes, strict=True):
        _follow_mesh(force, mesh)
    for index in sorted(restored):
        others.insert(index, restored[index])
    result = copy.deepcopy(system)
    while result.getNumForces():
        result.removeForce(0)
    for force in others:
        result.addForce(force)
    return result
