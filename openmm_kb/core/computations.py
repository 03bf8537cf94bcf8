"""The objects behind this package's own PythonForces."""

import copy
import pickle
import pickletools
import re
from typing import Any

import openmm

from openmm_kb.core.errors import InputError
from openmm_kb.core.internals import bare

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


def has_mesh(force: openmm.Force) -> bool:
    """Whether a force has a reciprocal space that `accelerate` leaves to OpenMM."""
    return isinstance(force, openmm.NonbondedForce) and force.getNonbondedMethod() in (force.PME, force.Ewald)


def _charges(force: openmm.NonbondedForce) -> list[float]:
    return [bare(force.getParticleParameters(k)[0]) for k in range(force.getNumParticles())]


def _follow_mesh(force: openmm.NonbondedForce, mesh: openmm.NonbondedForce) -> None:
    """Give the force's reciprocal space the group that its mesh has now."""
    if _charges(mesh) != _charges(force):
        raise InputError(
            "the charges were changed after accelerate(), and only in the mesh; change the original System, "
            "and accelerate it again"
        )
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
        InputError: If the charges in the mesh were changed, so that the two halves of PME no longer agree.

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
