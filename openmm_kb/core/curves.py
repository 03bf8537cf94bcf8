"""A measured function, and its making from the histograms of successive frames."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from openmm_kb.core.timeseries import mean_estimate
from openmm_kb.core.units import Floats, freeze


@dataclass(frozen=True, eq=False)
class Curve:
    """y against x, with the standard error of each y. NaN stands where the data give no value."""

    x: Floats
    y: Floats
    error: Floats
    x_unit: str
    unit: str

    def __post_init__(self) -> None:
        freeze(self)


def divided(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.full(np.broadcast(top, bottom).shape, np.nan), where=bottom > 0)


def pooled(frames: Sequence[tuple[Floats, Floats | float]]) -> tuple[Floats, Floats]:
    """Σ top / Σ bottom over the frames in each bin, and its error, which allows for the frames' correlation.

    Each frame gives its tops, where missing last bins are zero, and its bottoms or one for all bins.
    """
    tops, bottoms = np.zeros((2, len(frames), max(len(top) for top, _ in frames)))
    for k, (top, bottom) in enumerate(frames):
        tops[k, : len(top)], bottoms[k] = top, bottom
    ratio = divided(tops.sum(axis=0), bottoms.sum(axis=0))
    error = np.full(len(ratio), np.nan)
    for k in np.flatnonzero(np.count_nonzero(bottoms, axis=0) > 3).tolist():
        error[k] = mean_estimate(tops[:, k] - ratio[k] * bottoms[:, k]).error / bottoms[:, k].mean()
    return ratio, error
