"""Means of correlated series, and where their initial drift ends."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from openmm_kb.core.errors import InputError
from openmm_kb.core.estimate import Estimate, first_doubt
from openmm_kb.core.units import Floats

_FEWEST = 4


def _series(values: ArrayLike) -> Floats:
    series = np.asarray(values, dtype=np.float64)
    if series.ndim != 1 or series.size == 0:
        raise InputError(f"a time series must be a non-empty list of numbers, not of shape {series.shape}")
    if not np.isfinite(series).all():
        raise InputError("a time series holds NaN or infinity; its simulation has probably blown up")
    return series


def statistical_inefficiency(series: ArrayLike) -> float:
    """The number of successive samples that are worth one independent sample; from 1 to the series' length.

    It is 1 + 2 Σ ρ(t), summed while successive pairs of terms stay positive, and with the pairs made non-increasing
    (Geyer's initial monotone sequence). Subtracting the sample mean lowers every term, which is corrected for.
    """
    values = _series(series)
    n = len(values)
    if n < _FEWEST or np.ptp(values) == 0:
        return 1.0
    deviations = (values - values.mean()) / np.ptp(values)
    size = 1 << (2 * n - 1).bit_length()
    covariance = np.fft.irfft(np.abs(np.fft.rfft(deviations, size)) ** 2, size)[: n - n % 2]
    pairs = (covariance[::2] + covariance[1::2]) / covariance[0]
    kept = max(1, int(np.argmax(np.append(pairs, 0) <= 0)))
    lags = 2 * kept - 1
    total = 2 * np.minimum.accumulate(pairs[:kept]).sum() - 1
    return float(np.clip(total * (n - 1) * n / max(1, (n - lags) * (n - lags - 1)), 1, n))


def _normal_scores(values: Floats) -> Floats:
    """The Gaussian series with the same ranks."""
    _, which, ties = np.unique(values, return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(ties) - ties / 2) / len(values))[which]


def equilibration(series: ArrayLike) -> int:
    """The index of the first sample to keep; at most half the series is dropped.

    The marginal standard error rule finds the cut that minimises the variance of the rest over its length. A drift
    that has just sunk below the noise still shifts the mean, so twice as much is dropped. The rule sees only the
    ranks: on the values it would cut out the rare spikes of a skewed series, which belong in its mean.
    """
    values = _normal_scores(_series(series))
    if len(values) < _FEWEST:
        return 0
    half = len(values) // 2
    tail = (values - values[half:].mean())[::-1]
    lengths = np.arange(1, len(tail) + 1)
    variances = np.cumsum(tail**2) / lengths - (np.cumsum(tail) / lengths) ** 2
    return min(half, 2 * int(np.argmin((variances / lengths)[::-1][: half + 1])))


def mean_estimate(series: ArrayLike, unit: str = "") -> Estimate:
    """The mean of an equilibrated series, with a standard error that allows for its correlation."""
    values = _series(series)
    n = len(values)
    variance = values.var(ddof=1) * statistical_inefficiency(values) / n if n >= _FEWEST else math.nan
    return Estimate(float(values.mean()), math.sqrt(variance), unit)


def replica_mean(means: Sequence[Estimate]) -> Estimate:
    """The mean over independent runs, with the larger of two errors: from their scatter, and from within each."""
    values = np.array([mean.value for mean in means])
    within = math.hypot(*(mean.error for mean in means)) / len(means)
    between = values.std(ddof=1) / math.sqrt(len(means)) if len(means) > 1 else math.nan
    return Estimate(float(values.mean()), float(np.fmax(within, between)), means[0].unit, first_doubt(*means))


def mean_of_chains(chains: Sequence[ArrayLike], unit: str = "") -> Estimate:
    """The mean of all samples of independent, equilibrated series, which may differ in length."""
    return mean_estimate(np.concatenate([_series(chain) for chain in chains]), unit)
