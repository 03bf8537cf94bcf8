"""Named sets of forces, as the force groups of a System or as energies from as many Contexts as they need."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import openmm

from openmm_kb.core.internals import bare
from openmm_kb.core.platforms import warn_of_missed_pairs
from openmm_kb.core.units import KJ_MOL, Floats
from openmm_kb.forces.pieces import has_energy

MAX_GROUPS = 32


def without_energy(system: openmm.System) -> openmm.System:
    """The particles, constraints, virtual sites and box, with the barostats and the like in group 0."""
    result = copy.deepcopy(system)
    for index in reversed(range(result.getNumForces())):
        if has_energy(result.getForce(index)):
            result.removeForce(index)
        else:
            result.getForce(index).setForceGroup(0)
    return result


def add_group(system: openmm.System, group: int, forces: Sequence[openmm.Force]) -> None:
    for force in forces:
        force.setForceGroup(group)
        system.addForce(force)


class GroupEnergies:
    """Its Contexts have no thermostat and no barostat, either of which would reseed the Reference platform."""

    def __init__(
        self, system: openmm.System, groups: Mapping[Any, Sequence[openmm.Force]], platform: openmm.Platform
    ) -> None:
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
            warn_of_missed_pairs(alone, platform.getName())
            context = openmm.Context(alone, openmm.VerletIntegrator(0.001), platform)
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
