"""Two parameter sets for the same atoms as one System, whose force groups give either state and the gap between."""

import copy
import warnings
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import openmm

from openmm_kb.core.box import state_box
from openmm_kb.core.computations import original_system
from openmm_kb.core.errors import InputError, KBWarning, UnsupportedForceError
from openmm_kb.core.internals import bare, state_vectors
from openmm_kb.core.molecules import excluded_pairs
from openmm_kb.core.pair_model import PairModel
from openmm_kb.core.read_pair_model import force_label, is_nonbonded, read_pair_model
from openmm_kb.core.units import KJ_MOL, Floats
from openmm_kb.solvation.pair_lists import apart, has_own_list, on_main_list
from openmm_kb.solvation.spectra.ghost_checks import check_same_atoms, check_same_settings, common_forces
from openmm_kb.solvation.spectra.ghost_lj import PAIR_SCALING_NAME
from openmm_kb.solvation.spectra.vacuum_gap import VacuumGap

PARTS = ("coulomb", "lj", "intramolecular")
_COULOMB, _LJ, _INTRAMOLECULAR = np.eye(3)
_GROUND, _GHOST, _BOTH, _NEITHER = (0,), (1,), (0, 1), ()  # the states in which a force acts


def _pair_model(system: openmm.System, own: list[int]) -> PairModel | None:
    """The model of the nonbonded forces among `own`, without the one that acts only between molecules."""
    forces = system.getForces()
    read = {k for k in own if is_nonbonded(forces[k]) and forces[k].getName() != PAIR_SCALING_NAME}
    if not read:
        return None
    model = read_pair_model(system, skip=set(range(len(forces))) - read, polarization=True)
    if model.parameters:
        raise UnsupportedForceError(
            f"the nonbonded forces that differ between the states depend on the global parameters "
            f"{', '.join(model.parameters)}; put their values into the particles' parameters"
        )
    return model


def _rows(force: openmm.NonbondedForce) -> tuple[Floats, Floats]:
    """Charge, σ and ε of each particle and then of each exception, with the exceptions in order of their atoms."""
    particles = [[bare(x) for x in force.getParticleParameters(k)] for k in range(force.getNumParticles())]
    special = sorted(
        (min(a, b), max(a, b), *(bare(x) for x in rest))
        for a, b, *rest in map(force.getExceptionParameters, range(force.getNumExceptions()))
    )
    rows = np.array(particles + [row[2:] for row in special])
    return rows[:, 0], np.where(rows[:, 2:] == 0, 0.0, rows[:, 1:])


def _with_charges_of(force: openmm.NonbondedForce, other: openmm.NonbondedForce) -> openmm.NonbondedForce:
    result = copy.deepcopy(force)
    for k in range(force.getNumParticles()):
        result.setParticleParameters(k, other.getParticleParameters(k)[0], *force.getParticleParameters(k)[1:])
    products = {
        frozenset(row[:2]): row[2] for row in map(other.getExceptionParameters, range(other.getNumExceptions()))
    }
    for k in range(force.getNumExceptions()):
        a, b, _, sigma, epsilon = force.getExceptionParameters(k)
        result.setExceptionParameters(k, a, b, products[frozenset((a, b))], sigma, epsilon)
    return result


class GapReader:
    """Reads the ghost's energy less the ground state's, as PARTS, from a Context of the joint System."""

    def __init__(self, weights: dict[int, Floats], vacuum: VacuumGap, atoms: int, periodic: bool) -> None:
        self._weights, self._vacuum, self._atoms, self._periodic = weights, vacuum, atoms, periodic

    def __call__(self, context: openmm.Context) -> Floats:
        parts = np.zeros(3)
        for group, weight in self._weights.items():
            parts += weight * context.getState(energy=True, groups=1 << group).getPotentialEnergy().value_in_unit(
                KJ_MOL
            )
        state = context.getState(positions=True)
        positions = state_vectors(state, state.Positions)
        coulomb, lj = self._vacuum(positions, state_box(state) if self._periodic else None)
        return parts + (-coulomb, -lj, coulomb + lj)  # noqa: RUF005


class TwoStates:
    """`system` holds the forces of both states; `masks[0]` and `masks[1]` are the groups of the ground and the ghost.

    Each state keeps its own forces whole, so PME and the dispersion correction are OpenMM's own for that state. Only
    the forces in `groups` count. Without `dynamics`, those that are the same in both states are left out. With
    `gpu`, no force keeps a pair list of its own, since the groups are evaluated apart.
    """

    def __init__(
        self, ground: openmm.System, ghost: openmm.System, chromophore: Iterable[int] | None = None, *,
        groups: int = -1, dynamics: bool = False, gpu: bool = False,
    ) -> None:  # fmt: skip
        ground, ghost = original_system(ground), original_system(ghost)
        check_same_atoms(ground, ghost)
        common, *own = common_forces(ground, ghost, groups)
        if not any(own):
            raise InputError("the ghost System has the same forces as the ground state's, so there is no gap")
        first, second = ([system.getForce(k) for k in each] for system, each in zip((ground, ghost), own, strict=True))
        models = _pair_model(ground, own[0]), _pair_model(ghost, own[1])
        check_same_settings(first, second, [ground.getForce(k) for k in common])
        self._check_exclusions([*first, *second])
        self._warn(first, second, models, ground.usesPeriodicBoundaryConditions())

        self.system = copy.deepcopy(ground)
        for k in reversed(range(ground.getNumForces())):
            self.system.removeForce(k)
        self.masks, self._gpu = [0, 0], gpu
        self._groups: dict[Any, int] = {}
        self._weights: dict[int, Floats] = {}
        for k in common if dynamics else ():
            self._add(ground.getForce(k), _BOTH, np.zeros(3))
        for forces, state, sign in ((first, _GROUND, -1), (second, _GHOST, 1)):
            for force in forces:
                if not isinstance(force, openmm.NonbondedForce):
                    self._add(force, state, sign * (_LJ if is_nonbonded(force) else _INTRAMOLECULAR))
        if standard := [force for force in (*first, *second) if isinstance(force, openmm.NonbondedForce)]:
            self._add_standard(*standard)
        vacuum = VacuumGap(ground, *models, chromophore)
        self.gap = GapReader(self._weights, vacuum, ground.getNumParticles(), ground.usesPeriodicBoundaryConditions())

    def _group(self, force: openmm.Force, states: tuple[int, ...], weight: Floats) -> int:
        """Forces that the user kept in different groups stay apart, since a GPU allows one cutoff in a group."""
        key = (states, tuple(weight), force.getForceGroup() if is_nonbonded(force) else None)
        group = self._groups.setdefault(key, len(self._groups))
        if group > 31:
            raise InputError("the two states need more than OpenMM's 32 force groups; use fewer for nonbonded forces")
        for state in states:
            self.masks[state] |= 1 << group
        if weight.any():
            self._weights[group] = weight
        return group

    def _add(self, force: openmm.Force, states: tuple[int, ...], weight: Floats, mesh: Floats | None = None) -> None:
        """Add a copy whose energy counts towards the gap with `weight`, and its reciprocal part with `mesh`."""
        if not (self._gpu and has_own_list(force)):
            added = copy.deepcopy(force)
        elif force.getName() == PAIR_SCALING_NAME:
            added = on_main_list(force)
        else:
            added = apart(force)
        added.setForceGroup(self._group(force, states, weight))
        if isinstance(force, openmm.NonbondedForce):
            added.setReciprocalSpaceForceGroup(-1 if mesh is None else self._group(force, states, mesh))
        self.system.addForce(added)

    def _add_standard(self, ground: openmm.NonbondedForce, ghost: openmm.NonbondedForce) -> None:
        """First the charges change, then σ and ε: one force between the two states separates the parts."""
        charges, lj = (not np.array_equal(*pair) for pair in zip(_rows(ground), _rows(ghost), strict=True))
        plain_mesh = ground.getNonbondedMethod() in (ground.PME, ground.Ewald)
        mesh = (charges * _COULOMB) if plain_mesh else None
        start, end = (_COULOMB if charges else _LJ), (_LJ if lj else _COULOMB)
        self._add(ground, _GROUND, -start, None if mesh is None else -mesh)
        self._add(ghost, _GHOST, end, mesh)
        if charges and lj:
            self._add(_with_charges_of(ground, ghost), _NEITHER, _COULOMB - _LJ, np.zeros(3) if plain_mesh else None)

    @staticmethod
    def _check_exclusions(forces: list[openmm.Force]) -> None:
        lists = [excluded_pairs(force) for force in forces if is_nonbonded(force)]
        if not all(np.array_equal(lists[0], pairs) for pairs in lists[1:]):
            raise InputError("the two states exclude different pairs of atoms; they must have the same chemical bonds")

    @staticmethod
    def _warn(first: list[Any], second: list[Any], models: tuple[PairModel | None, ...], periodic: bool) -> None:
        kinds = [Counter(type(force) for force in forces if not is_nonbonded(force)) for forces in (first, second)]
        if missing := [force_label(force) for force in first if type(force) in kinds[0] - kinds[1]]:
            message = f"the ghost has no counterpart of {', '.join(missing)}, whose whole energy so enters the gap"
            warnings.warn(f"{message}; if it should act in both states, add it to the ghost", KBWarning, stacklevel=4)
        before, after = (0.0 if model is None else model.charges.sum() for model in models)
        if periodic and abs(after - before) > 0.005:
            warnings.warn(
                f"the ghost changes the net charge by {after - before:+.3g} e, so the gap depends on the box's size "
                "and is not corrected for it; an excitation keeps the charge",
                KBWarning,
                stacklevel=4,
            )
