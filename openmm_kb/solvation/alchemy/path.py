"""The way from solute A at λ = 0 to solute B at λ = 1, and each frame's energy anywhere along it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import openmm
from scipy.special import expit, logit

from openmm_kb.core.box import state_box
from openmm_kb.core.internals import state_vectors
from openmm_kb.core.units import KJ_MOL, Floats
from openmm_kb.forces.mixing import Mixing
from openmm_kb.solvation.alchemy.cores import PlainCore
from openmm_kb.solvation.alchemy.pairs import SoluteSolvent
from openmm_kb.solvation.pair_lists import groups_with_own_lists

CHARGES, WEIGHTS = ("mix_charge_a", "mix_charge_b"), ("mix_weight_a", "mix_weight_b")
LJ, COULOMB, INTERNAL = "Lennard-Jones", "Coulomb", "Internal"

_FAINT = 1e-7  # a weight at which even overlapping atoms have under 0.1 ε

Scales = tuple[float, float]  # of A's charges and of B's


class Stage(NamedTuple):
    """A range of λ in which f runs from 0 to 1. `name` is that of its λ in alchemlyb's tables."""

    name: str
    low: float
    high: float
    start: Scales
    end: Scales
    swaps: bool  # whether Lennard-Jones and internal terms go from A's to B's

    def progress(self, lam: float) -> float:
        return min(1.0, max(0.0, (lam - self.low) / (self.high - self.low)))


def stages(charged_a: bool, charged_b: bool, soft_core: bool) -> tuple[Stage, ...]:
    """A soft core cannot shield a charge, so with one A's charges go before it, and B's come after."""
    start, none, end = (float(charged_a), 0.0), (0.0, 0.0), (0.0, float(charged_b))
    if not soft_core:
        return (Stage("fep", 0.0, 1.0, start, end, True),)
    whole = 3 + charged_a + charged_b
    low, high = charged_a / whole, (charged_a + 3) / whole
    found = (
        Stage("coul-a", 0.0, low, start, none, False),
        Stage("vdw", low, high, none, none, True),
        Stage("coul", high, 1.0, none, end, False),
    )
    return tuple(stage for stage in found if stage.high > stage.low)


@dataclass(frozen=True, eq=False)
class SolutePath:
    """`observe` reduces a frame to a row of terms, in which U and ∂U/∂λ at every λ are linear."""

    stages: tuple[Stage, ...]
    mixing: Mixing
    solutes: tuple[SoluteSolvent | None, SoluteSolvent | None]
    coulomb_groups: frozenset[int]
    internal_group: int | None  # of the force that mixes internal terms, if they change

    @property
    def _swap(self) -> Stage:
        return next(stage for stage in self.stages if stage.swaps)

    @property
    def _charging(self) -> list[Stage]:
        return [stage for stage in self.stages if stage.start != stage.end]

    @property
    def components(self) -> dict[str, Stage]:
        """The parts of ∂U/∂λ, each with the stage to which it belongs."""
        names = [f"{COULOMB} of A", f"{COULOMB} of B"] if len(self._charging) == 2 else [COULOMB]
        internal = {} if self.internal_group is None else {INTERNAL: self._swap}
        return {LJ: self._swap, **dict(zip(names, self._charging, strict=False)), **internal}

    def schedule(self, windows: int | Floats) -> Floats:
        """About so many even steps, or the given values. Either way each stage has its ends and a window between."""
        values = [] if isinstance(windows, int) else windows.tolist()
        for stage in self.stages:
            steps = round((windows - 1) * (stage.high - stage.low)) if isinstance(windows, int) else 1
            lacking = not any(stage.low + 1e-9 < value < stage.high - 1e-9 for value in values)
            values += np.linspace(stage.low, stage.high, max(steps, 1 + lacking) + 1).tolist()
        return np.unique(np.round(values, 9))

    def ramp(self, origin: float, value: float, count: int) -> Floats:
        """A way between two windows. A bare repulsion must grow by even factors, or overlapping atoms explode."""
        if not any(each and len(each.atoms) and isinstance(each.core, PlainCore) for each in self.solutes):
            return np.linspace(origin, value, count)
        ends = logit(np.clip(self.mixing.value(np.array([origin, value])), _FAINT, 1 - _FAINT))
        grid = expit(np.linspace(-25, 25, 2001))
        between = np.interp(expit(np.linspace(ends[0], ends[1], count)), self.mixing.value(grid), grid)
        return np.array([origin, *np.clip(between[1:-1], min(origin, value), max(origin, value)), value])

    def _f(self, stage: Stage, lam: float) -> float:
        return float(self.mixing.value(stage.progress(lam)))

    def parameters(self, lam: float) -> dict[str, float]:
        scales = np.array(self.stages[0].start)
        for stage in self.stages:
            scales += self._f(stage, lam) * np.subtract(stage.end, stage.start)
        f = self._f(self._swap, lam)
        return dict(zip((*CHARGES, *WEIGHTS), (*scales.tolist(), 1 - f, f), strict=True))

    def apply(self, context: openmm.Context, lam: float) -> None:
        known = context.getParameters()
        for name, value in self.parameters(lam).items():
            if name in known:
                context.setParameter(name, value)

    def observe(self, context: openmm.Context) -> Floats:
        """The Context is left as it was."""
        state = context.getState(positions=True)
        positions = state_vectors(state, state.Positions)
        row = [solute.terms(positions, state_box(state)) for solute in self.solutes if solute]
        # Electrostatic energy, with PME or without, is exactly quadratic along a line through the charges.
        lines = [(stage.start, tuple(np.add(stage.start, stage.end) / 2), stage.end) for stage in self._charging]
        groups = self.coulomb_groups | groups_with_own_lists(context.getSystem())  # which the charges leave alone
        found = _energies(context, CHARGES, {point for line in lines for point in line}, groups)
        for line in lines:
            middle, end = (found[point] - found[line[0]] for point in line[1:])
            row.append(np.array([4 * middle - end, 2 * end - 4 * middle]))
        if self.internal_group is not None:
            found = _energies(context, WEIGHTS, {(1.0, 0.0), (0.0, 1.0)}, frozenset([self.internal_group]))
            row.append(np.array([found[0.0, 1.0] - found[1.0, 0.0]]))
        return np.concatenate(row)

    def _factors(self, lam: float) -> list[tuple[Floats, Floats]]:
        """For each component, what multiplies its terms in U, and in the derivative by its stage's f."""
        f = self._f(self._swap, lam)
        energies, slopes = [np.zeros(0)], [np.zeros(0)]
        for solute, weight, sign in zip(self.solutes, (1 - f, f), (-1, 1), strict=True):
            if solute:
                energy, slope = solute.factors(weight)
                energies.append(energy)
                slopes.append(sign * slope)
        result = [(np.concatenate(energies), np.concatenate(slopes))]
        for g in (self._f(stage, lam) for stage in self._charging):
            result.append((np.array([g, g**2]), np.array([1, 2 * g])))
        return result + [(np.array([f]), np.ones(1))] * (self.internal_group is not None)

    def energies(self, lam: float, rows: Floats) -> Floats:
        """U of each row, up to a constant for the row."""
        return rows @ np.concatenate([energy for energy, _ in self._factors(lam)])

    def derivatives(self, lam: float, rows: Floats) -> Floats:
        """∂U/∂λ of each row and component: zero outside the component's stage, and one-sided at its ends."""
        columns, first = [], 0
        for stage, (_, slope) in zip(self.components.values(), self._factors(lam), strict=True):
            rate = self.mixing.derivative(stage.progress(lam)) / (stage.high - stage.low)
            columns.append(rows[:, first : first + len(slope)] @ slope * rate * (stage.low <= lam <= stage.high))
            first += len(slope)
        return np.column_stack(columns)


def _energies(
    context: openmm.Context, names: Sequence[str], points: set[Scales], groups: frozenset[int]
) -> dict[Scales, float]:
    """The energy of some force groups at each pair of values of two parameters, which are then put back."""
    known = context.getParameters()
    before = {name: known[name] for name in names if name in known}
    found = {}
    try:
        for point in sorted(points):
            for name, value in zip(names, point, strict=True):
                if name in before:
                    context.setParameter(name, value)
            found[point] = context.getState(energy=True, groups=set(groups)).getPotentialEnergy().value_in_unit(KJ_MOL)
    finally:
        for name, value in before.items():
            context.setParameter(name, value)
    return found
