"""Forces with interaction groups, in forms whose pair lists cannot go stale on OpenCL, CUDA and HIP.

There such a force refilters its pairs only if it is part of the evaluation that rebuilds the Context's main neighbour
list. An evaluation of other force groups uses that rebuild up, and the force then misses pairs without a word.
"""

import copy

import openmm

from openmm_kb.core.formulas import with_main


def has_own_list(force: openmm.Force) -> bool:
    return isinstance(force, openmm.CustomNonbondedForce) and force.getNumInteractionGroups() > 0


def groups_with_own_lists(system: openmm.System) -> set[int]:
    """The force groups that must be part of the first evaluation at new positions."""
    return {force.getForceGroup() for force in system.getForces() if has_own_list(force)}


def apart(force: openmm.Force) -> openmm.CustomCVForce:
    """The same energy from an inner Context, which shares neither a pair list nor a cutoff with other forces."""
    wrapper, inner = openmm.CustomCVForce("inner"), copy.deepcopy(force)
    inner.setForceGroup(0)
    if isinstance(inner, openmm.NonbondedForce):
        inner.setReciprocalSpaceForceGroup(-1)
    wrapper.addCollectiveVariable("inner", inner)
    wrapper.setForceGroup(force.getForceGroup())
    wrapper.setName(force.getName())
    return wrapper


def on_main_list(force: openmm.CustomNonbondedForce) -> openmm.CustomNonbondedForce:
    """The same energy without the force's one interaction group, which must join two sets with no atom in common."""
    first, second = force.getInteractionGroupParameters(0)
    sides = dict.fromkeys(first, 1.0) | dict.fromkeys(second, -1.0)
    assert force.getNumInteractionGroups() == 1 and len(sides) == len(first) + len(second)
    # OpenMM has no call that removes a group.
    head, _, rest = openmm.XmlSerializer.serialize(force).partition("<InteractionGroups>")
    result = openmm.XmlSerializer.deserialize(f"{head}<InteractionGroups/>{rest.partition('</InteractionGroups>')[2]}")
    expression = force.getEnergyFunction()
    result.setEnergyFunction(with_main(expression, f"select(kb_side1*kb_side2+1, 0, {expression.partition(';')[0]})"))
    result.addPerParticleParameter("kb_side")
    for atom in range(force.getNumParticles()):
        result.setParticleParameters(atom, [*force.getParticleParameters(atom), sides.get(atom, 0.0)])
    return result
