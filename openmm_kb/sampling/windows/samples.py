"""What a row of windows has sampled, and the errors of sums over those samples."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.special import fdtrc, stdtr

from openmm_kb.core.estimate import Estimate
from openmm_kb.core.timeseries import statistical_inefficiency
from openmm_kb.core.units import Floats, Ints

_FEWEST_INDEPENDENT = 20


@dataclass(frozen=True, eq=False)
class WindowSamples:
    """Equilibrated samples, a row each, of the forward and backward sweep at each of the ascending `values`.

    `failed` holds the values of the windows that blew up, which have no samples here.
    """

    parameter: str
    values: Floats
    sweeps: list[tuple[Floats, Floats]]
    failed: tuple[float, ...] = ()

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
        return WindowSamples(self.parameter, self.values, sweeps, self.failed)

    def name(self, *indices: int) -> str:
        return f"{self.parameter} = " + " and ".join(f"{self.values[index]:.6g}" for index in indices)


@dataclass(frozen=True, eq=False)
class Needs:
    """Where more work would lower a result's error.

    `variances` is each window's share of the squared error, which more samples shrink. `bias` is each interval's
    integration error, which only a window in its middle shrinks. `gaps` are the intervals with poor overlap, and
    `short` the windows with too few independent samples for the error to be trusted.
    """

    variances: Floats
    bias: Floats = field(default_factory=lambda: np.zeros(0))
    gaps: tuple[int, ...] = ()
    short: tuple[int, ...] = ()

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
    short: tuple[int, ...]  # windows that matter and have few independent samples, if together they matter much


def sweep_errors(series: Iterable[tuple[Floats, Floats]]) -> SweepErrors:
    """Errors from the correlation within each sweep, or from the sweeps' disagreement where that is clearly larger."""
    pairs = list(series)
    counts = np.array([[len(sweep) for sweep in pair] for pair in pairs])
    independent = counts / [[statistical_inefficiency(sweep) for sweep in pair] for pair in pairs]
    squares = np.array([[sweep.var(ddof=1) for sweep in pair] for pair in pairs]) / independent
    differences = np.array([forward.mean() - backward.mean() for forward, backward in pairs])
    variances = (squares * (counts / counts.sum(axis=1, keepdims=True)) ** 2).sum(axis=1)
    hysteresis = Estimate(float(differences.sum()), math.sqrt(squares.sum()))
    drift = scatter = float(not differences.any())
    if squares.sum() > 0:
        # Satterthwaite's degrees of freedom; a variance from a correlated series has about a third of its samples'.
        shares = squares / squares.sum()
        within, between = 1 / (3 * shares**2 / independent).sum(), 1 / (shares.sum(axis=1) ** 2).sum()
        drift = float(2 * stdtr(within, -abs(hysteresis.value) / hysteresis.error))
        scatter = float(fdtrc(between, within, (differences**2).sum() / squares.sum()))
    few = independent.sum(axis=1) < _FEWEST_INDEPENDENT
    short = few & (variances > variances.mean() / 3) & (variances[few].sum() > variances.sum() / 3)
    if min(drift, scatter) < 0.01:
        variances = np.maximum(variances, differences**2 / 4)
        variances *= max(1.0, hysteresis.value**2 / 4 / variances.sum())
    return SweepErrors(variances, hysteresis, drift, scatter, tuple(np.flatnonzero(short).tolist()))


TOO_SHORT = (
    f"the windows that matter most have fewer than {_FEWEST_INDEPENDENT} independent samples, "
    "so the errors are themselves uncertain; sample for longer"
)
