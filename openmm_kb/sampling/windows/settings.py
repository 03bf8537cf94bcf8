"""How many windows there are, and how each is sampled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_kb.core.errors import InputError
from openmm_kb.core.units import PS, Floats, Scalar, count, number, positive

BLOCK = 20  # samples; the unit of work, of seeding and of storage
_MOST_WINDOWS = 500
_FEWEST_PILOT = 4  # blocks
_PILOT_SHARE = 3  # one part in so many
_LONGEST = 3  # times the mean, so that one window does not keep all other workers waiting


@dataclass(frozen=True)
class Budget:
    """Blocks in each sweep of a window: on average before any pursuit of `target_error`, and at most."""

    blocks: int
    max_blocks: int
    target_error: float | None = None

    @property
    def pilot(self) -> int:
        """The blocks that every window gets, before the rest go where the variance is."""
        if self.max_blocks == self.blocks:
            return self.blocks
        return min(self.blocks, max(_FEWEST_PILOT, math.ceil(self.blocks / _PILOT_SHARE)))

    @property
    def longest(self) -> int:
        """The most blocks that its variance alone can win for a window."""
        return min(_LONGEST * self.blocks, self.max_blocks) if self.pilot < self.blocks else self.blocks

    @classmethod
    def of(cls, samples: float, max_samples: float | None, target_error: Any) -> "Budget":
        """From the samples in a window, both sweeps together."""
        blocks = max(1, math.ceil(samples / (2 * BLOCK) - 1e-9))
        most = 20 * blocks if max_samples is None else max(blocks, int(max_samples / (2 * BLOCK) + 1e-9))
        if target_error is not None and not (isinstance(target_error, int | float) and 0 < target_error < math.inf):
            raise InputError(f"target_error must be a positive number in the result's unit, not {target_error!r}")
        return cls(blocks, most, target_error)


def checked_values(values: Any, name: str, fewest: int) -> Floats:
    """Distinct finite numbers, in ascending order."""
    try:
        result = np.sort(np.array(values, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a list of numbers, not {values!r}") from None
    if result.ndim != 1 or not fewest <= len(result) <= _MOST_WINDOWS:
        raise InputError(f"{name} must list from {fewest} to {_MOST_WINDOWS} values")
    if not np.isfinite(result).all() or (np.diff(result) <= 1e-9 * np.abs(result).max()).any():
        raise InputError(f"{name} must be finite and must not repeat")
    return result


def end_weighted(windows: int | Sequence[float]) -> Floats:
    """The λ of each window: as listed, or so many at (1 − cos θ)/2 for even steps in θ, which crowds both ends."""
    if not isinstance(windows, Sequence | np.ndarray):
        if count(windows, "windows", 3) > _MOST_WINDOWS:
            raise InputError(f"windows must be at most {_MOST_WINDOWS}, not {windows}")
        return np.round((1 - np.cos(np.linspace(0, np.pi, windows))) / 2, 6)
    values = checked_values(windows, "windows", 3)
    if (values[0], values[-1]) != (0, 1):
        raise InputError(f"windows must run from 0 to 1, not from {values[0]:g} to {values[-1]:g}")
    return values


@dataclass(frozen=True, kw_only=True)
class WindowSettings:
    """Langevin dynamics in each window, checked and put into ps.

    `duration` is sampled in a window on average, half in each sweep, after `equilibration` in each. No window runs
    beyond `max_duration`, by default 20 times `duration`.
    """

    windows: int | Sequence[float] = 17
    duration: Scalar = 20.0
    equilibration: Scalar = 2.0
    timestep: Scalar = 0.001
    interval: int = 25
    friction: Scalar = 5.0
    target_error: float | None = None
    max_duration: Scalar | None = None

    def __post_init__(self) -> None:
        checked = {
            "duration": positive(self.duration, PS, "duration"),
            "equilibration": number(self.equilibration, PS, "equilibration"),
            "timestep": positive(self.timestep, PS, "timestep"),
            "interval": count(self.interval, "interval"),
            "friction": positive(self.friction, PS**-1, "friction"),
            "max_duration": None if self.max_duration is None else positive(self.max_duration, PS, "max_duration"),
        }
        vars(self).update(checked)
        if self.equilibration < 0:
            raise InputError(f"equilibration must not be negative, but is {self.equilibration:g} ps")
        if self.max_duration is not None and self.max_duration < self.duration:
            raise InputError(f"max_duration, {self.max_duration:g} ps, is less than duration, {self.duration:g} ps")
        self.schedule()
        self.budget()

    def schedule(self) -> Floats:
        return end_weighted(self.windows)

    def budget(self) -> Budget:
        each = self.interval * self.timestep
        return Budget.of(self.duration / each, self.max_duration and self.max_duration / each, self.target_error)

    def inputs(self) -> dict[str, Any]:
        """Those settings of the dynamics that a resumed run must keep."""
        return {name: getattr(self, name) for name in ("equilibration", "timestep", "interval", "friction")}
