"""Time correlations by FFT, and the diffusion coefficient and rotation time that they give.

A series is a (frames, molecules, 3) array. Its correlation is (lags, molecules), over every time origin, for lags up
to half its length. Errors come from the scatter between molecules.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from openmm_kb.core.curves import Curve
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.units import Floats

DECAYED = 0.2
_BLOCK = 2**19  # vectors transformed at once


def autocorrelation(series: NDArray[Any]) -> Floats:
    """⟨u(t₀)·u(t₀ + t)⟩."""
    frames, molecules, _ = series.shape
    lags, block = frames // 2 + 1, max(1, _BLOCK // frames)
    size, sums = fft.next_fast_len(frames + lags, real=True), np.empty((lags, molecules))
    for start in range(0, molecules, block):
        spectrum = fft.rfft(series[:, start : start + block].astype(float), size, axis=0)
        sums[:, start : start + block] = fft.irfft((np.abs(spectrum) ** 2).sum(axis=2), size, axis=0)[:lags]
    return sums / (frames - np.arange(lags))[:, None]


def squared_displacement(series: Floats) -> Floats:
    """⟨|r(t₀ + t) − r(t₀)|²⟩, as ⟨r²(t₀)⟩ + ⟨r²(t₀ + t)⟩ − 2⟨r(t₀)·r(t₀ + t)⟩."""
    series = series - series.mean(axis=0)
    products = autocorrelation(series)
    running = np.cumsum(np.pad(np.einsum("tmx,tmx->tm", series, series), ((1, 0), (0, 0))), axis=0)
    lags = np.arange(len(products))
    origins = len(series) - lags
    squares = np.maximum((running[origins] + running[-1] - running[lags]) / origins[:, None] - 2 * products, 0)
    squares[0] = 0
    return squares


def _error(per_molecule: Floats) -> Floats:
    molecules = per_molecule.shape[-1]
    return per_molecule.std(axis=-1) / (math.sqrt(molecules - 1) or math.nan)


def mean_curve(correlation: Floats, frame_time: float, unit: str) -> Curve:
    lags = frame_time * np.arange(len(correlation), dtype=np.float64)
    return Curve(lags, correlation.mean(axis=1), _error(correlation), "ps", unit)


def diffusion(times: Floats, squares: Floats) -> tuple[Estimate, float]:
    """A sixth of the slope of the least-squares line through these lags, and the power of time that they follow."""
    offsets = times - times.mean()
    slopes, mean = offsets @ squares / (6 * offsets @ offsets), squares.mean(axis=1)
    power = np.polyfit(np.log(times), np.log(mean), 1)[0] if mean.min() > 1e-14 else 0.0
    return Estimate(float(slopes.mean()), float(_error(slopes)), "nm²/ps"), float(power)


def decay_time(curve: Curve) -> Estimate:
    """When the correlation first falls to `DECAYED`; NaN if it does not, or does within one frame."""
    k = int(np.argmax(curve.y <= DECAYED))
    if k < 2:
        return Estimate(math.nan, math.nan, "ps")
    around = np.array([curve.y[k - 1], DECAYED, curve.y[k]])
    before, level, after = np.log(around) if around[2] > 0 else around
    time = float(curve.x[k - 1] + curve.x[1] * (before - level) / (before - after))
    span = np.minimum([0.8 * time, 1.2 * time], curve.x[-1])
    fall = float(-np.diff(np.interp(span, curve.x, curve.y))[0] / np.diff(span)[0])
    return Estimate(time, float(np.interp(time, curve.x, curve.error)) / fall if fall > 0 else math.nan, "ps")
