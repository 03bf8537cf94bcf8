"""OpenMM's long-range corrections, as the energy times the volume."""

import copy
import math
from collections.abc import Mapping

import numpy as np
import openmm

from openmm_kb.core.internals import bare
from openmm_kb.core.pair_model import PairModel
from openmm_kb.core.platforms import copy_parameters, scratch_context
from openmm_kb.forces.hamiltonian import force_range
from openmm_kb.forces.pair_terms import PairTerm, switch_start, tail_matrix


def standard_correction(force: openmm.NonbondedForce, model: PairModel) -> float:
    """`model` is that of the force alone."""
    if not (force.usesPeriodicBoundaryConditions() and force.getUseDispersionCorrection()):
        return 0.0
    tables = {"a": lambda i, j: model.c12[i, j], "b": lambda i, j: model.c6[i, j]}
    expression = "a(type1, type2)/r^12 - b(type1, type2)/r^6"
    term = PairTerm(expression, {"type": model.types}, force_range(force), switch_start(force), tables=tables)  # type: ignore[dict-item]
    return float(tail_matrix(term, np.zeros_like(model.types), 1).sum())


class CustomCorrection:
    """That of a CustomNonbondedForce, which OpenMM itself gives as the energy of atoms that are all out of range."""

    def __init__(self, force: openmm.CustomNonbondedForce) -> None:
        self._context = None
        if not (force.usesPeriodicBoundaryConditions() and force.getUseLongRangeCorrection()):
            return
        atoms, spacing = force.getNumParticles(), 2.5 * force_range(force)
        side = math.ceil(atoms ** (1 / 3))
        system = openmm.System()
        for _ in range(atoms):
            system.addParticle(1.0)
        system.setDefaultPeriodicBoxVectors(*np.eye(3) * side * spacing)
        system.addForce(copy.deepcopy(force))
        self._context, self._volume = scratch_context(system), (side * spacing) ** 3
        self._context.setPositions(np.indices((side,) * 3).reshape(3, -1).T[:atoms] * spacing)

    def at(self, parameters: Mapping[str, float]) -> float:
        if self._context is None:
            return 0.0
        copy_parameters(parameters, self._context)
        return float(bare(self._context.getState(energy=True).getPotentialEnergy()) * self._volume)
