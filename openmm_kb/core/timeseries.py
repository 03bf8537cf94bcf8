"""Means of correlated series, whether their errors can be trusted, and where their initial drift ends.

docs/errors.md has the method.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import dct
from scipy.special import chdtrc, ndtr, ndtri, stdtrit

from openmm_kb.core.errors import InputError
from openmm_kb.core.estimate import Estimate, first_doubt
from openmm_kb.core.units import Floats

TOO_FEW = "it rests on under ten samples; take more"
TOO_SLOW = "the series drifts, or has a motion too slow for its length; run for longer, or discard more of its start"
TOO_RARE = "a few rare events carry much of the mean; run for longer"
DISAGREEING = "the replicas are few, and differ by more than their own errors; run more of them, and for longer"

_FEWEST = 4  # samples that give an error
_FEWEST_TRUSTED = 10
_FEWEST_SLOW = 20.0  # independent samples of the slowest motion that matters, in all chains together
_FEWEST_SLOW_EACH = 5.0  # ... and in each
_SLOW_PRIOR = 0.4  # the chance, before the data are seen, that there is a second, slower motion
_SLOW_ODDS = 0.4  # the chance of too slow a motion from which there is a doubt
_SLOW_ODDS_OF_MANY = 0.2  # ... in several chains, whose summed spectrum gives fewer false alarms
_DECAY = np.array([1, 0.6, 0.3])  # the slowest cosine modes of a relaxation
_MOST_DRIFT = 2.6  # standard deviations of such a pattern
_MOST_SKEW = 0.25  # of a mean's own distribution
_MOST_SKEW_OF_LONG_TAIL = 0.08
_BANDS = np.unique(np.round(1.35 ** np.arange(22)).astype(int))  # the first cosine mode of each; the last is the end
_BAND_WEIGHT = 100  # degrees of freedom; no real spectrum follows the model more closely than such a band measures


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


def normal_scores(values: Floats) -> Floats:
    """The Gaussian series with the same ranks."""
    _, which, ties = np.unique(values, return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(ties) - ties / 2) / len(values))[which]


def equilibration(series: ArrayLike) -> int:
    """The index of the first sample to keep; at most half the series is dropped.

    The marginal standard error rule finds the cut that minimises the variance of the rest over its length. A drift
    that has just sunk below the noise still shifts the mean, so twice as much is dropped. The rule sees only the
    ranks: on the values it would cut out the rare spikes of a skewed series, which belong in its mean.
    """
    values = normal_scores(_series(series))
    if len(values) < _FEWEST:
        return 0
    half = len(values) // 2
    tail = (values - values[half:].mean())[::-1]
    lengths = np.arange(1, len(tail) + 1)
    variances = np.cumsum(tail**2) / lengths - (np.cumsum(tail) / lengths) ** 2
    return min(half, 2 * int(np.argmin((variances / lengths)[::-1][: half + 1])))


@dataclass(frozen=True, eq=False)
class _Spectra:
    """A grid of possible spectra, one row each: a Lorentzian, alone or with a narrower one from a slower motion."""

    power: Floats  # in each band
    inverse: Floats
    log: Floats
    of_mean: Floats  # the variance of the mean, on the same scale
    independent: Floats  # the series' length over twice the longest correlation time that matters
    log_prior: Floats


@functools.cache
def _spectra() -> _Spectra:
    corners = 2 ** np.arange(0, 12.5, 0.5)  # the mode at which the power has halved: length / (π × correlation time)
    heights = 2.0 ** np.arange(-1, 11)
    modes = np.arange(1, _BANDS[-1])
    power = np.add.reduceat(1 / (1 + (modes / corners[:, None]) ** 2), _BANDS[:-1] - 1, axis=1) / np.diff(_BANDS)
    of_mean = 1 + np.expm1(-np.pi * corners) / (np.pi * corners)
    rows = []
    for fast, corner in enumerate(corners):
        rows.append((fast, fast, 0.0, 1 - _SLOW_PRIOR))
        slower = np.flatnonzero(corners <= min(corner / 2, 256)).tolist()
        rows += [(fast, slow, h, _SLOW_PRIOR / (len(slower) * len(heights))) for slow in slower for h in heights]
    first, second, height, prior = map(np.array, zip(*rows, strict=True))
    total = power[first] + height[:, None] * power[second]
    independent = np.pi / 2 * corners[np.where(height >= 1, second, first)]
    variances = of_mean[first] + height * of_mean[second]
    return _Spectra(total, 1 / total, np.log(total), variances, independent, np.log(prior))


def _fit_spectrum(power: Floats, chains: float, fewest: float) -> tuple[float, float, Floats]:
    """The mean's variance, the chance that its slowest motion has under `fewest` independent samples, and the spectrum.

    `power` is that of the cosine modes from 1 on, each with `chains` degrees of freedom. Every spectrum of the grid
    counts by its prior and by Whittle's likelihood, in which its scale has been integrated out.
    """
    edges = _BANDS[: np.searchsorted(_BANDS, len(power) + 1, side="right")]
    bands, widths, grid = len(edges) - 1, np.diff(edges), _spectra()
    measured = np.add.reduceat(power[: edges[-1] - 1], edges[:-1] - 1) / widths
    if not measured.any():
        return 0.0, 0.0, np.zeros(0)
    freedom = np.minimum(chains * widths, _BAND_WEIGHT)
    scales = grid.inverse[:, :bands] @ (freedom * measured)
    log_weights = grid.log_prior - (grid.log[:, :bands] @ freedom + freedom.sum() * np.log(scales)) / 2
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    heights = weights * scales / (freedom.sum() - 2)
    spectrum = np.repeat(heights @ grid.power[:, :bands], widths)
    return float(heights @ grid.of_mean), float(weights @ (grid.independent < fewest)), spectrum


def fitted_spectrum(series: Floats) -> tuple[Floats, str]:
    """The variance of each orthonormal cosine mode of a series, from mode 0 on, and any doubt about the slowest."""
    power = dct(series, norm="ortho")[1 : _BANDS[-1]] ** 2
    of_mean, chance, slow = _fit_spectrum(power, 1, min(_FEWEST_SLOW, len(series) / 3))
    spectrum = np.full(len(series), slow[-1] if len(slow) else 0.0)
    spectrum[: 1 + len(slow)] = of_mean, *slow
    return spectrum, TOO_SLOW if chance > _SLOW_ODDS else ""


def _cosine_modes(deviations: Floats, modes: int) -> Floats:
    """Scaled so that in a flat spectrum each varies as the mean does. A series with fewer modes stays flat."""
    found = dct(deviations, norm="ortho")[1 : modes + 1] / math.sqrt(len(deviations))
    return np.append(found, np.full(modes - len(found), np.sqrt(np.mean(found[len(found) // 2 :] ** 2))))


def _skew(chains: Sequence[Floats], independent: Floats) -> float:
    """The skewness of the sum of the means, as far as it lies beyond noise.

    It comes from the means of blocks, at several lengths, since the rare events may be single samples or long visits.
    """
    found, blocks = 0.0, independent
    while True:
        parts = []
        for chain, count in zip(chains, blocks, strict=True):
            starts = np.linspace(0, len(chain), max(2, int(count)), endpoint=False).astype(int)
            parts.append(np.add.reduceat(chain, starts) / len(chain))
        squares = np.array([part @ part for part in parts])
        if squares.sum() > 0:
            shares = squares / squares.sum()
            noise = math.sqrt(6 * sum(share**3 / len(part) ** 2 for share, part in zip(shares, parts, strict=True)))
            found = max(found, abs(sum((part**3).sum() for part in parts)) / squares.sum() ** 1.5 - 2 * noise)
        if blocks.max() < 48:
            return found
        blocks = np.where(blocks < 48, blocks, blocks / 3)


def _projected_skew(chains: Sequence[Floats], shares: Floats, independent: Floats) -> float:
    """The same, if each chain's longer tail goes on as the log-normal one through three of its quantiles.

    The runs that mislead are those that have met no rare event yet. Their skew looks mild, but their quantiles do not.
    """
    total = 0.0
    for chain, share, count in zip(chains, shares, independent, strict=True):
        near, far = np.diff(np.quantile(chain * np.sign((chain**3).sum()), ndtr([0, 1, 2])))
        if far > near > 0:
            spread = math.exp(min(math.log(far / near), 5) ** 2)
            total += share**1.5 * (spread + 2) * math.sqrt((spread - 1) / count)
    return total


def _drifts(amplitudes: Floats, plain: float) -> bool:
    """Whether the chains together relax from their start. That would raise the `plain` variance, so it counts less."""
    usual = max(plain / 1.5, (amplitudes[:, len(_DECAY) : 24] ** 2).sum(axis=0).mean())
    decay = amplitudes[:, : len(_DECAY)].sum(axis=0) @ _DECAY / np.linalg.norm(_DECAY)
    return bool(abs(decay) > _MOST_DRIFT * math.sqrt(usual))


@dataclass(frozen=True, eq=False)
class Spread:
    """Each chain's share of the squared error of a sum of means, its independent samples, and any doubt."""

    variances: Floats
    independent: Floats
    doubt: str = ""


def spread_of_sum(series: Sequence[Floats]) -> Spread:
    """The error of the sum of the means of independent chains, each of at least four samples.

    The chains' spectra are added before they are fitted, so that a slow motion which is too weak to show in any one
    of them still shows. The error is never less than their statistical inefficiencies give.
    """
    lengths = np.array([len(chain) for chain in series])
    variances, independent = np.zeros(len(series)), lengths.astype(float)
    moving = [k for k, chain in enumerate(series) if np.ptp(chain) > 0]
    if not moving:
        return Spread(variances, independent)
    scale = max(np.ptp(series[k]) for k in moving)
    chains, lengths = [(series[k] - series[k].mean()) / scale for k in moving], lengths[moving]
    counts = lengths / [statistical_inefficiency(chain) for chain in chains]
    plain = np.array([chain.var(ddof=1) for chain in chains]) / counts
    # Higher modes than these show vibrations, which the model lacks and which do not bear on the mean.
    modes = int(min(lengths.max() - 1, np.clip(plain @ counts / plain.sum() / 2, 66, _BANDS[-1] - 1)))
    amplitudes = np.array([_cosine_modes(chain, modes) for chain in chains])
    power = amplitudes**2
    shares = np.maximum(plain, power[:, :8].mean(axis=1))
    shares /= shares.sum()
    effective = 1 / (shares @ shares)
    fewest = min(max(_FEWEST_SLOW / effective, _FEWEST_SLOW_EACH), shares @ lengths / 3)
    fitted, chance, _ = _fit_spectrum(power.sum(axis=0), effective, fewest)
    skew = _skew(chains, counts)
    # Hall (1992): skew moves a mean's two-error limit outward by 1.5 × skew errors on one side.
    total = max(fitted, plain.sum()) * (1 + 0.75 * skew) ** 2
    # What the fit adds goes to the chains whose slowest modes show it.
    excess = np.maximum(0, shares * total - plain) + 1e-12 * plain
    variances[moving] = scale**2 * (plain + (total - plain.sum()) * excess / excess.sum())
    independent[moving] = counts
    doubt, odds = "", _SLOW_ODDS if effective < 3 else _SLOW_ODDS_OF_MANY
    if lengths.sum() < _FEWEST_TRUSTED:
        doubt = TOO_FEW
    elif chance > odds or (modes > 2 * len(_DECAY) and _drifts(amplitudes, plain.sum())):
        doubt = TOO_SLOW
    elif skew > _MOST_SKEW or (skew > _MOST_SKEW_OF_LONG_TAIL and _projected_skew(chains, shares, counts) > 1):
        doubt = TOO_RARE
    return Spread(variances, independent, doubt)


def mean_estimate(series: ArrayLike, unit: str = "") -> Estimate:
    """The mean of an equilibrated series, with an error that allows for its correlation and skew, and any doubt."""
    values = _series(series)
    if len(values) < _FEWEST:
        return Estimate(float(values.mean()), math.nan, unit)
    spread = spread_of_sum([values])
    return Estimate(float(values.mean()), math.sqrt(spread.variances[0]), unit, spread.doubt)


def mean_of_chains(chains: Sequence[ArrayLike], unit: str = "") -> Estimate:
    """The mean of all samples of independent, equilibrated series, which may differ in length.

    They are laid end to end, where a difference between them counts as a motion as slow as one of them is long.
    """
    return mean_estimate(np.concatenate([_series(chain) for chain in chains]), unit)


def replica_mean(means: Sequence[Estimate]) -> Estimate:
    """The mean over independent runs, with the larger of two errors: from their scatter, and from within each.

    Where the runs' own errors cannot account for the scatter, only the scatter is known, and only roughly. It is then
    widened by Student's factor, so that two errors still cover 95 %.
    """
    if len(means) == 1:
        return means[0]
    values, freedom = np.array([mean.value for mean in means]), len(means) - 1
    within = math.hypot(*(mean.error for mean in means)) / len(means)
    between = float(values.std(ddof=1)) / math.sqrt(len(means))
    doubt = first_doubt(*means) if 2 * sum(bool(mean.doubt) for mean in means) >= len(means) else ""
    chance = chdtrc(freedom, freedom * (between / within) ** 2) if within > 0 else 0.0
    if between > 0 and chance < 0.2:
        between *= stdtrit(max(freedom, 2), ndtr(2)) / 2
        if chance < 0.05 and len(means) < 5:
            doubt = doubt or (TOO_FEW if math.isnan(within) else DISAGREEING)
    return Estimate(float(values.mean()), float(np.fmax(within, between)), means[0].unit, doubt)
