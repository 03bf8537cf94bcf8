"""How much of the start of each sweep is dropped as not yet in equilibrium."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from openmm_kb.core.timeseries import equilibration, normal_scores, statistical_inefficiency
from openmm_kb.core.units import Floats
from openmm_kb.sampling.windows.samples import WindowSamples

_CLEAR_ALONE = 3.5  # standard deviations, by which the start of one series must stand out
_LIKELY_TOGETHER = 2.2  # ... or the starts of all windows together, for them to be dropped
_CLEAR_TOGETHER = 2.8  # ... and for a drift that lasts to be reported
_SETTLING = 12  # a sweep should have settled after one part in so many
_STARTS = np.array([1 / 32, 1 / 16, 1 / 8, 1 / 4])  # the shares of a series that are compared with its rest
_CLEAR_CHANGE = 3.0  # times the variance of a mean
_LASTING = 2.0  # times every variance, under a drift that may outlast what is dropped


def _late_change(series: Floats, first: int) -> float:
    """The factor by which a late change, which is dropped with the samples before `first`, would raise the variance.

    A change that comes late may be the end of a drift, but as well a rare hop, which belongs in the mean. The one
    series cannot tell, so what is dropped must not be forgotten.
    """
    kept, longer = series[first:], series[min(first, len(series) // _SETTLING) :]
    if len(kept) == len(longer) or not np.ptp(kept):
        return 1.0
    without, with_change = (each.var() * statistical_inefficiency(each) / len(each) for each in (kept, longer))
    return float(with_change / without) if with_change > _CLEAR_CHANGE * without else 1.0


def _start_excess(series: Floats) -> Floats:
    """By how many standard deviations the ranks in each of `_STARTS` exceed those in the last three quarters."""
    scores = normal_scores(series)
    rest = scores[len(scores) // 4 :]
    lengths = np.maximum(1, (_STARTS * len(scores)).astype(int))
    inefficiency = statistical_inefficiency(rest)
    # The variance of a short mean, for a correlation that falls exponentially.
    spans = 2 * lengths / inefficiency
    of_start = inefficiency / lengths * np.maximum(1 + np.expm1(-spans) / spans, 1 / inefficiency)
    variances = max(rest.var(), 0.25) * (of_start + inefficiency / len(rest))
    return (np.cumsum(scores)[lengths - 1] / lengths - rest.mean()) / np.sqrt(variances)


def _cuts(series: list[list[Floats]]) -> tuple[list[list[int]], bool]:
    """The samples to drop from each series, and whether a drift may outlast them.

    A drift that is too small to show in one window adds up over all of them, and so is sought in their sum too. The
    start that stands out most is about one decay time long.
    """
    excess = np.array([[_start_excess(sweep) for sweep in pair] for pair in series])
    forward, backward = excess.sum(axis=0) / math.sqrt(len(series))
    shared = (np.abs(forward) + np.abs(backward)) / math.sqrt(2)
    least = min(0.5, 4 * _STARTS[np.argmax(shared)]) if shared.max() > _LIKELY_TOGETHER else 0
    cuts = np.zeros((len(series), 2), dtype=int)
    for window, sweep in np.ndindex(cuts.shape):
        length, first = len(series[window][sweep]), equilibration(series[window][sweep])
        if np.abs(excess[window, sweep]).max() < _CLEAR_ALONE:
            first = min(first, length // _SETTLING)
        cuts[window, sweep] = max(first, int(least * length))
    return cuts.tolist(), bool(shared[-1] > max(_CLEAR_TOGETHER, 0.9 * shared.max()))


def settle(samples: WindowSamples, watched: Callable[[float, Floats], Floats], always: bool = False) -> WindowSamples:
    """Without the start of each sweep in which `watched(value, rows)` shows a drift.

    With `always`, each series is cut where `equilibration` says, whether or not a drift stands out from its noise.
    """
    if not samples.sweeps:
        return samples
    series = [list(pair) for pair in samples.map(watched).sweeps]
    cuts, lasting = _cuts(series)
    if always:
        cuts = [[equilibration(sweep) for sweep in pair] for pair in series]
    sweeps, unsettled = [], []
    for (forward, backward), pair, firsts in zip(samples.sweeps, series, cuts, strict=True):
        sweeps.append((forward[firsts[0] :], backward[firsts[1] :]))
        unsettled.append([_late_change(sweep, first) for sweep, first in zip(pair, firsts, strict=True)])
    return replace(samples, sweeps=sweeps, unsettled=np.maximum(unsettled, _LASTING if lasting else 1))
