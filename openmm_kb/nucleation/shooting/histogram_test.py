"""Measured committors, and the histogram test of a reaction coordinate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from openmm_kb.core.errors import InputError
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.text import FilePath
from openmm_kb.core.timeseries import mean_estimate
from openmm_kb.core.units import Floats, Ints, freeze
from openmm_kb.order.basins import Outcome


def committor_estimate(reached_b: int, shots: int) -> Estimate:
    """A fraction with its binomial error. The error uses (k + 1)/(n + 2), so unanimous shots do not claim certainty."""
    if not shots:
        return Estimate(math.nan, math.nan)
    smoothed = (reached_b + 1) / (shots + 2)
    return Estimate(reached_b / shots, math.sqrt(smoothed * (1 - smoothed) / shots))


@dataclass(frozen=True, eq=False)
class HistogramTest:
    """The distribution of committors on a surface. A perfect coordinate has a `mean` of ½ and a `width` of zero.

    `width` is the intrinsic standard deviation; `observed_width` is that of `values`, with their binomial noise.
    """

    mean: Estimate
    width: Estimate
    observed_width: Estimate
    values: Floats
    shots: Ints

    def __post_init__(self) -> None:
        freeze(self)

    def plot(self, file: FilePath | None = None) -> Any:
        """The histogram of the committors."""
        from openmm_kb.nucleation.shooting.plots import plot_committors

        return plot_committors(self, file)

    def __str__(self) -> str:
        return (
            f"{len(self.values)} points: mean committor {self.mean}, "
            f"intrinsic width {self.width} (observed {self.observed_width})"
        )


def _root(variance: Estimate) -> Estimate:
    """A variance's root, with the larger of its two one-sided errors, which stay finite at zero."""
    value = max(variance.value, 0.0)
    root = math.sqrt(value)
    above, below = math.sqrt(value + variance.error) - root, root - math.sqrt(max(value - variance.error, 0.0))
    return Estimate(root, max(above, below))


def histogram_test(reached_b: ArrayLike, shots: ArrayLike) -> HistogramTest:
    """The histogram test, from the number of each point's decided `shots` that reached B.

    `shots` is one number, or one for each point. Points with fewer than two are left out. Give the points in the
    order they were sampled: the errors allow for correlation between neighbours.
    """
    try:
        to_b, total = np.broadcast_arrays(np.asarray(reached_b, dtype=float), np.asarray(shots, dtype=float))
    except (TypeError, ValueError):
        raise InputError("reached_b must hold one count for each point, and shots one count or as many") from None
    whole = (to_b == np.round(to_b)) & (total == np.round(total)) & np.isfinite(total)
    if to_b.ndim != 1 or not (whole & (to_b >= 0) & (to_b <= total)).all():
        raise InputError("reached_b must be a list of whole numbers from 0 to shots: counts, not fractions")
    to_b, total = to_b[total >= 2], total[total >= 2]
    if len(total) < 2:
        raise InputError("the histogram test needs at least two points with at least two decided shots each")
    values = to_b / total
    squares = (values - values.mean()) ** 2 * len(values) / (len(values) - 1)
    noise = values * (1 - values) / (total - 1)  # unbiased for p(1 − p)/n
    widths = _root(mean_estimate(squares - noise)), _root(mean_estimate(squares))
    return HistogramTest(mean_estimate(values), *widths, values, total.astype(np.int64))


@dataclass(frozen=True, eq=False)
class Committors:
    """The `Outcome` of every committor shot, as a (points, shots) array. `committors[i]` is a point's Estimate."""

    outcomes: NDArray[np.int8]

    def __post_init__(self) -> None:
        freeze(self)

    def __len__(self) -> int:
        return len(self.outcomes)

    def __getitem__(self, point: int) -> Estimate:
        row = self.outcomes[point]
        return committor_estimate(int((row == Outcome.B).sum()), int((row <= Outcome.B).sum()))

    @property
    def reached_b(self) -> Ints:
        """For each point, the number of shots that reached B."""
        return (self.outcomes == Outcome.B).sum(axis=1)

    @property
    def decided(self) -> Ints:
        """For each point, the number of shots that reached either basin."""
        return (self.outcomes <= Outcome.B).sum(axis=1)

    @property
    def values(self) -> Floats:
        """For each point, the fraction of its decided shots that reached B; NaN if it has none."""
        return np.divide(self.reached_b, self.decided, out=np.full(len(self), np.nan), where=self.decided > 0)

    def plot(self, file: FilePath | None = None) -> Any:
        """The histogram of the committors."""
        from openmm_kb.nucleation.shooting.plots import plot_committors

        return plot_committors(self, file)

    def histogram_test(self) -> HistogramTest:
        """The mean and the intrinsic width of these committors."""
        return histogram_test(self.reached_b, self.decided)
