"""A measured function, and its making from the histograms of successive frames."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from openmm_kb.core.timeseries import mean_estimate
from openmm_kb.core.units import Floats, freeze


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """A measured function: y against x, with the standard error of each y.

    Attributes:
        x: The points, in `x_unit`.
        y: The value at each, in `unit`. NaN stands where the data give no value.
        error: The standard error of each y, in `unit`.
        x_unit: The name of x's unit.
        unit: The name of y's unit.
        doubt: Why the errors may be too small, with the remedy. It is empty if they passed their checks.
    """

    x: Floats
    y: Floats
    error: Floats
    x_unit: str
    unit: str
    doubt: str = ""

    def __post_init__(self) -> None:
        freeze(self)

    def __repr__(self) -> str:
        text = f"Curve of {len(self.x)} points"
        if len(self.x):
            text += f" from {self.x[0]:.4g} to {self.x[-1]:.4g} {self.x_unit}".rstrip()
        if self.unit:
            text += f", in {self.unit}"
        return f"{text} (doubtful)" if self.doubt else text


def divided(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.full(np.broadcast(top, bottom).shape, np.nan), where=bottom > 0)


def pooled(frames: Sequence[tuple[Floats, Floats | float]]) -> tuple[Floats, Floats]:
    return pooled_ratios(frames)[:2]


def pooled_ratios(frames: Sequence[tuple[Floats, Floats | float]]) -> tuple[Floats, Floats, str]:
    """Σ top / Σ bottom over the frames in each bin, its error, which allows for their correlation, and any doubt.

    Each frame gives its tops, where missing last bins are zero, and its bottoms or one for all bins. Some bins of
    any histogram are nearly empty, so there is a doubt only if the doubtful bins hold a third of its counts.
    """
    tops, bottoms = np.zeros((2, len(frames), max(len(top) for top, _ in frames)))
    for k, (top, bottom) in enumerate(frames):
        tops[k, : len(top)], bottoms[k] = top, bottom
    ratio = divided(tops.sum(axis=0), bottoms.sum(axis=0))
    error, weights = np.full(len(ratio), np.nan), np.abs(tops).sum(axis=0)
    doubted: dict[str, float] = {}
    for k in np.flatnonzero(np.count_nonzero(bottoms, axis=0) > 3).tolist():
        residual = mean_estimate(tops[:, k] - ratio[k] * bottoms[:, k])
        error[k] = residual.error / bottoms[:, k].mean()
        if residual.doubt:
            doubted[residual.doubt] = doubted.get(residual.doubt, 0.0) + weights[k]
    if sum(doubted.values()) > weights.sum() / 3:
        return ratio, error, max(doubted, key=doubted.__getitem__)
    return ratio, error, ""
