"""What a row of windows has sampled, and the errors of sums over those samples."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import fdtrc, stdtr

from openmm_kb.core.estimate import Estimate
from openmm_kb.core.timeseries import TOO_RARE, spread_of_sum
from openmm_kb.core.units import Floats, Ints

_FEWEST_INDEPENDENT = 20

TOO_SHORT = (
    f"the windows that matter most have fewer than {_FEWEST_INDEPENDENT} independent samples, "
    "so the errors are themselves uncertain; sample for longer"
)


@dataclass(frozen=True, eq=False)
class WindowSamples:
    """Equilibrated samples, a row each, of the forward and backward sweep at each of the ascending `values`.

    `failed` holds the values of the windows that blew up, which have no samples here. `unsettled` has a factor for
    each sweep of each window, by which a late change that was dropped would raise its mean's variance.
    """

    parameter: str
    values: Floats
    sweeps: list[tuple[Floats, Floats]]
    failed: tuple[float, ...] = ()
    unsettled: Floats | None = None

    @property
    def counts(self) -> Ints:
        return np.array([len(forward) + len(backward) for forward, backward in self.sweeps])

    def pooled(self) -> Floats:
        """All rows: window by window, and the forward sweep before the backward."""
        return np.concatenate([rows for pair in self.sweeps for rows in pair])

    def split(self, pooled: Floats) -> Iterator[tuple[Floats, Floats]]:
        """The inverse of `pooled`, for any quantity with an entry for each row."""
        parts = np.split(pooled, np.cumsum([len(rows) for pair in self.sweeps for rows in pair])[:-1])
        return zip(parts[::2], parts[1::2], strict=True)

    def map(self, function: Callable[[float, Floats], Floats]) -> "WindowSamples":
        """With `function(value, rows)` in the place of each sweep's rows."""
        sweeps = [(function(v, f), function(v, b)) for v, (f, b) in zip(self.values, self.sweeps, strict=True)]
        return replace(self, sweeps=sweeps)

    def part(self, windows: slice) -> "WindowSamples":
        unsettled = None if self.unsettled is None else self.unsettled[windows]
        return WindowSamples(self.parameter, self.values[windows], self.sweeps[windows], self.failed, unsettled)

    def name(self, *indices: int) -> str:
        return f"{self.parameter} = " + " and ".join(f"{self.values[index]:.6g}" for index in indices)


@dataclass(frozen=True, eq=False)
class Needs:
    """Where more work would lower a result's error.

    `variances` is each window's share of the squared error, which more samples shrink. `bias` is each interval's
    integration error, which only a window in its middle shrinks. `gaps` are the intervals with poor overlap, and
    `short` the windows with too few independent samples for the error to be trusted. `even` says that the result has
    many numbers, and needs all windows alike.
    """

    variances: Floats
    bias: Floats = field(default_factory=lambda: np.zeros(0))
    gaps: tuple[int, ...] = ()
    short: tuple[int, ...] = ()
    even: bool = False

    @property
    def error(self) -> float:
        return math.sqrt(self.variances.sum() + (self.bias**2).sum())


@dataclass(frozen=True, eq=False)
class SweepErrors:
    """The errors of Σ over windows of the mean of some series, each window's being given as its two sweeps."""

    variances: Floats
    hysteresis: Estimate  # forward minus backward
    drift_chance: float  # that sweeps in equilibrium would differ so much in total
    scatter_chance: float  # ... or window by window
    short: tuple[int, ...]  # the windows that must be longer before the error can be trusted
    doubt: str  # why; {} stands for the worst of them

    def problem(self, samples: WindowSamples) -> str:
        return self.doubt.format(samples.name(max(self.short, key=self.variances.__getitem__)))


def _chances(differences: Floats, squares: Floats, independent: Floats) -> tuple[float, float]:
    """That sweeps in equilibrium would differ as much: in total, and window by window."""
    if not squares.any():
        return (float(not differences.any()),) * 2
    # Satterthwaite's degrees of freedom; a variance from a correlated series has about a third of its samples'.
    # The errors of chains with few samples have been widened already, and must not excuse any disagreement at all.
    shares = squares / squares.sum()
    within, between = max(15, 1 / (3 * shares**2 / independent).sum()), 1 / (shares.sum(axis=1) ** 2).sum()
    drift = 2 * stdtr(within, -abs(differences.sum()) / math.sqrt(squares.sum()))
    return float(drift), float(fdtrc(between, within, (differences**2).sum() / squares.sum()))


def _too_short(variances: Floats, independent: Floats) -> Ints:
    """The windows that matter and have few independent samples, if together they matter much.

    A sweep that has seen a hop has few, however many the other sweep seems to have without one.
    """
    each = variances.sum(axis=1)
    few = _FEWEST_INDEPENDENT * (variances / independent).sum(axis=1) > 2 * each
    return np.flatnonzero(few & (each > each.mean() / 3) & (each[few].sum() > each.sum() / 3))


def sweep_errors(series: Iterable[tuple[Floats, Floats]], unsettled: Floats | None = None) -> SweepErrors:
    """Errors from the correlation within the sweeps, or from their disagreement where that is clearly larger."""
    pairs = list(series)
    counts = np.array([[len(sweep) for sweep in pair] for pair in pairs])
    weights = counts / counts.sum(axis=1, keepdims=True)
    sweeps = [sweep for pair in pairs for sweep in pair]
    spread = spread_of_sum([weight * sweep for weight, sweep in zip(weights.flat, sweeps, strict=True)])
    within, independent = spread.variances.reshape(-1, 2), spread.independent.reshape(-1, 2)
    squares, variances = within / weights**2, within.sum(axis=1)
    differences = np.array([forward.mean() - backward.mean() for forward, backward in pairs])
    hysteresis = Estimate(float(differences.sum()), math.sqrt(squares.sum()))
    drift, scatter = _chances(differences, squares, independent)

    short, doubt = _too_short(within, independent), TOO_SHORT
    if spread.doubt and not len(short):
        short = np.flatnonzero(variances >= variances.mean() / 2)
        cause = "a few rare events" if spread.doubt == TOO_RARE else "a drift, or a motion too slow for the windows,"
        doubt = f"the errors may be too small, because of {cause} mostly at {{}}; sample for longer"
    late = np.zeros(len(pairs)) if unsettled is None else (within * (unsettled - 1)).sum(axis=1)
    if late.sum() > variances.sum() / 2:
        if not len(short):
            doubt = (
                "the samples changed late, mostly at {}, by a slow drift or a rare hop. What came before is left "
                "out, and the error has been widened to match; equilibrate and sample for longer"
            )
        short = np.union1d(short, np.flatnonzero(late > late.max() / 4))
    variances = variances + late
    # The sweeps' differences measure the same variance, and they alone see motions slower than a sweep.
    excess = max(0.0, differences @ differences / 4 / (variances.sum() or math.inf) - 1)
    variances *= 1 + excess * (1.0 if scatter < 0.1 else 0.6)
    if min(drift, scatter) < 0.01:
        variances = np.maximum(variances, differences**2 / 4)
        variances *= max(1.0, hysteresis.value**2 / 4 / variances.sum())
    return SweepErrors(variances, hysteresis, drift, scatter, tuple(short.tolist()), doubt if len(short) else "")
