"""Named sets of forces, as the force groups of a System or as energies from as many Contexts as they need."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import openmm

from openmm_kb.core.internals import bare
from openmm_kb.core.units import KJ_MOL, Floats
from openmm_kb.forces.pieces import has_energy
from openmm_kb.runs.contexts import Device, probe_context
from openmm_kb.solvation.pair_lists import apart, has_own_list

MAX_GROUPS = 32
_UNLISTED = (openmm.CustomHbondForce, openmm.CustomManyParticleForce, openmm.GayBerneForce)


def without_energy(system: openmm.System) -> openmm.System:
    """The particles, constraints, virtual sites and box, with the barostats and the like in group 0."""
    result = copy.deepcopy(system)
    for index in reversed(range(result.getNumForces())):
        if has_energy(result.getForce(index)):
            result.removeForce(index)
        else:
            result.getForce(index).setForceGroup(0)
    return result


def _listed_cutoff(force: openmm.Force) -> float | None:
    """The cutoff with which a force uses the main neighbour list; None if it does not."""
    if hasattr(force, "getCutoffDistance") and not isinstance(force, _UNLISTED) and force.getNonbondedMethod():
        return float(bare(force.getCutoffDistance()))
    return None


def add_group(system: openmm.System, group: int, forces: Sequence[openmm.Force]) -> None:
    """So that a GPU can evaluate the group alone: it allows one cutoff in a group, and lets own pair lists go stale."""
    cutoffs = [_listed_cutoff(force) for force in system.getForces() if force.getForceGroup() == group]
    cutoffs += [_listed_cutoff(force) for force in forces if not has_own_list(force)]
    first = next((cutoff for cutoff in cutoffs if cutoff is not None), None)
    for force in forces:
        force.setForceGroup(group)
        if has_own_list(force) or _listed_cutoff(force) not in (None, first):
            system.addForce(apart(force))
        else:
            system.addForce(force)


class GroupEnergies:
    """Its Contexts have no thermostat and no barostat, either of which would reseed the Reference platform."""

    def __init__(self, system: openmm.System, groups: Mapping[Any, Sequence[openmm.Force]], device: Device) -> None:
        self._batches: list[tuple[openmm.Context, list[Hashable]]] = []
        self.defaults: dict[str, float] = {}
        names, masses = list(groups), [bare(system.getParticleMass(k)) for k in range(system.getNumParticles())]
        for start in range(0, len(names), MAX_GROUPS):
            alone, batch = openmm.System(), names[start : start + MAX_GROUPS]
            alone.setDefaultPeriodicBoxVectors(*system.getDefaultPeriodicBoxVectors())
            for mass in masses:
                alone.addParticle(mass)
            for group, name in enumerate(batch):
                add_group(alone, group, groups[name])
            context = probe_context(alone, device, precise=True)
            self.defaults |= dict(context.getParameters())
            self._batches.append((context, batch))

    def compute(self, positions: Floats, box: Floats | None, parameters: Mapping[str, float]) -> dict[Any, float]:
        energies = {}
        for context, batch in self._batches:
            if box is not None:
                context.setPeriodicBoxVectors(*box)
            context.setPositions(positions)
            for name, value in dict(context.getParameters()).items():
                if parameters[name] != value:
                    context.setParameter(name, parameters[name])
            for group, key in enumerate(batch):
                energies[key] = context.getState(energy=True, groups={group}).getPotentialEnergy().value_in_unit(KJ_MOL)
        return energies
