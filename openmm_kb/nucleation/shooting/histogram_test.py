"""Measured committors, and the histogram test of a reaction coordinate."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from openmm_kb.core.errors import InputError
from openmm_kb.core.estimate import Estimate, warn_of_doubts
from openmm_kb.core.text import FilePath
from openmm_kb.core.timeseries import TOO_SLOW, mean_estimate
from openmm_kb.core.units import Floats, Ints, freeze
from openmm_kb.order.basins import Outcome


def committor_estimate(reached_b: int, shots: int) -> Estimate:
    """A fraction with its binomial error.

    Two errors reach the farther end of Wilson's interval, so that few or unanimous shots do not claim certainty.
    """
    if not shots:
        return Estimate(math.nan, math.nan)
    fraction, middle = reached_b / shots, (reached_b + 2) / (shots + 4)
    half_width = 2 * math.sqrt(shots * fraction * (1 - fraction) + 1) / (shots + 4)
    return Estimate(fraction, (abs(middle - fraction) + half_width) / 2)


@dataclass(frozen=True, eq=False, repr=False)
class HistogramTest:
    """The distribution of committors on a surface. A perfect coordinate has a `mean` of ½ and a `width` of zero.

    Attributes:
        mean: The mean committor.
        width: The intrinsic standard deviation of the committors, without the noise of a finite number of shots.
        observed_width: The standard deviation of `values`, with their binomial noise.
        values: Each point's measured committor.
        shots: Each point's number of decided shots.
    """

    mean: Estimate
    width: Estimate
    observed_width: Estimate
    values: Floats
    shots: Ints

    def __post_init__(self) -> None:
        freeze(self)

    def plot(self, file: FilePath | None = None) -> Any:
        """The histogram of the committors.

        Args:
            file: Where to save it. Default: nowhere.

        Returns:
            The matplotlib Figure.
        """
        from openmm_kb.nucleation.shooting.plots import plot_committors

        return plot_committors(self, file)

    def __repr__(self) -> str:
        return (
            f"{len(self.values)} points: mean committor {self.mean}, "
            f"intrinsic width {self.width} (observed {self.observed_width})"
        )


def _variance(squares: Floats, mean: Estimate) -> Estimate:
    """Squares are skewed by nature, which their error allows for, so only the mean can tell of rare events."""
    found = mean_estimate(squares)
    return replace(found, doubt=mean.doubt or (found.doubt if found.doubt == TOO_SLOW else ""))


def _root(variance: Estimate) -> Estimate:
    """A variance's root, with the larger of its two one-sided errors, which stay finite at zero."""
    value = max(variance.value, 0.0)
    root = math.sqrt(value)
    above, below = math.sqrt(value + variance.error) - root, root - math.sqrt(max(value - variance.error, 0.0))
    return Estimate(root, max(above, below), "", variance.doubt)


def histogram_test(reached_b: ArrayLike, shots: ArrayLike) -> HistogramTest:
    """The histogram test, from the number of each point's decided `shots` that reached B.

    The binomial noise is taken out of the width as in Peters (2006). The errors allow for correlation between
    neighbouring points, and a KBWarning says if the points are too few or too alike for that.

    Args:
        reached_b: For each point, in the order sampled, the number of its shots that reached B.
        shots: The number of decided shots: one for all points, or one for each. Points with under two are left out.

    Returns:
        The mean committor, and the width of the committors' distribution.

    Raises:
        InputError: If the counts are not whole numbers from 0 to `shots`, or under two points are left.

    Example:
        >>> counts = np.random.default_rng(0).binomial(20, 0.5, size=200)
        >>> round(kb.histogram_test(counts, 20).mean.value, 1)
        0.5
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
    mean = mean_estimate(values)
    width, observed = (_root(_variance(each, mean)) for each in (squares - noise, squares))
    warn_of_doubts({"the mean committor": mean, "the committors' width": width})
    return HistogramTest(mean, width, observed, values, total.astype(np.int64))


@dataclass(frozen=True, eq=False, repr=False)
class Committors:
    """The outcomes of shots from each of some points. `committors[i]` is a point's committor, as an Estimate.

    Attributes:
        outcomes: The `Outcome` of every shot, as a (points, shots) array.
    """

    outcomes: NDArray[np.int8]

    def __post_init__(self) -> None:
        freeze(self)

    def __repr__(self) -> str:
        return f"Committors of {len(self)} points, from {self.decided.sum()} decided shots of {self.outcomes.size}"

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
        """The histogram of the committors.

        Args:
            file: Where to save it. Default: nowhere.

        Returns:
            The matplotlib Figure.
        """
        from openmm_kb.nucleation.shooting.plots import plot_committors

        return plot_committors(self, file)

    def histogram_test(self) -> HistogramTest:
        """The mean and the intrinsic width of these committors.

        Returns:
            What `openmm_kb.histogram_test` gives for their counts.
        """
        return histogram_test(self.reached_b, self.decided)
