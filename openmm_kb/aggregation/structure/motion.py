"""Molecules' paths and orientations, gathered frame by frame, and their diffusion and rotation."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from openmm_kb.aggregation.structure import correlations
from openmm_kb.core.box import half_width, minimum_image
from openmm_kb.core.curves import Curve
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.isolated import cluster_radius, lengths, outer_limit
from openmm_kb.core.molecules import Molecules
from openmm_kb.core.units import Bools, Floats, Ints

_FEWEST_FRAMES = 8
_FAR = 1.0  # nm; a molecule that has gone this far has left its first neighbours
_DIFFUSIVE = 0.8, 1.2  # powers of time


@dataclass
class MotionResult:
    rotation_times: dict[str, Estimate]
    diffusion: Estimate = field(default_factory=lambda: Estimate(math.nan, math.nan, "nm²/ps"))
    fit: tuple[float, float] = (math.nan, math.nan)
    curves: dict[str, Curve] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)  # of a diffusion coefficient that is given
    notes: list[str] = field(default_factory=list)


class Motion:
    """Follows the `chosen` molecules, from the centres of all.

    In a box, each step is the shortest one between the centres wrapped into their own frames' cells. Counting box
    crossings instead would turn each change of volume into a jump that grows with the distance travelled.
    """

    def __init__(self, molecules: Molecules, chosen: Ints, labels: list[str], cluster: bool) -> None:
        self._chosen, self._cluster = chosen, cluster
        self._anchored = not molecules.free.all()  # frozen atoms fix the frame, so that nothing drifts
        self._weights = np.zeros(len(molecules)) if self._anchored else molecules.masses / molecules.masses.sum()
        self._times: list[float] = []
        self._paths: list[Floats] = []
        self._axes: dict[str, list[NDArray[Any]]] = {label: [] for label in labels}
        self._strides: list[float] = []  # each frame's longest step, in half widths of the box
        self._periodic = False

    def add(self, time: float, centres: Floats, box: Floats | None, axes: dict[str, Floats]) -> None:
        if box is not None:
            centres = centres - np.floor(centres @ np.linalg.inv(box)) @ box
        if self._times:
            steps = minimum_image(centres - self._last, box)
            self._strides.append(float(np.abs(steps).max()) / half_width(box))
            drift = 0 if self._cluster or len(steps) == 1 else self._weights @ steps
            self._paths.append(self._paths[-1] + steps[self._chosen] - drift)
        else:
            self._paths.append(centres[self._chosen])
        self._last: Floats = centres
        self._periodic = box is not None
        self._times.append(time)
        for label, vectors in axes.items():
            self._axes[label].append(vectors.astype(np.float32))

    def result(self, first: int, kept: Bools, fit: tuple[float, float] | None) -> MotionResult:
        """From frame `first` on, for a mask of the chosen molecules."""
        result = MotionResult(dict.fromkeys(self._axes, Estimate(math.nan, math.nan, "ps")))
        times = np.array(self._times[first:])
        if obstacle := _obstacle(times, kept):
            result.notes.append(f"no diffusion or rotation: {obstacle}")
            return result
        frame_time = float(times[-1] - times[0]) / (len(times) - 1)
        for label, frames in self._axes.items():
            products = correlations.autocorrelation(np.array([frame[kept] for frame in frames[first:]]))
            curve = result.curves[f"rotation {label}"] = correlations.mean_curve(products, frame_time, "")
            result.rotation_times[label] = correlations.decay_time(curve)
            if math.isnan(result.rotation_times[label].value):
                why = "within one frame" if curve.y[1] <= correlations.DECAYED else "later than half the run, if at all"
                result.notes.append(f"no rotation time for {label}: its correlation falls to 0.2 {why}")
        if max(self._strides[first:]) > 0.9:
            result.notes.append("no diffusion: molecules cross nearly half the box between frames; store more frames")
        else:
            self._diffuse(result, np.array([frame[kept] for frame in self._paths[first:]]), frame_time, fit)
        return result

    def _diffuse(self, result: MotionResult, paths: Floats, frame_time: float, fit: tuple[float, float] | None) -> None:
        far, strays = _FAR, 0
        if self._cluster and paths.shape[1] > 1 and not self._anchored:
            paths -= paths.mean(axis=1, keepdims=True)
            if not self._periodic:
                distances = lengths(paths[0] - np.median(paths[0], axis=0))
                far = min(far, cluster_radius(distances) / 2)
                limit = outer_limit(distances[distances <= 2 * cluster_radius(distances)], 2)
                strays = int((np.einsum("tmx,tmx->tm", paths, paths).max(axis=0) > limit**2).sum())
        squares = correlations.squared_displacement(paths)
        curve = result.curves["msd"] = correlations.mean_curve(squares, frame_time, "nm²")
        if fit is None:
            last = max(3, min(len(paths) // 4, int(np.argmax(np.append(curve.y, np.inf) >= far**2))))
            lags = np.arange(math.ceil(last / 5), last + 1)
        else:
            slack = 1e-3 * frame_time
            lags = np.flatnonzero((curve.x >= max(fit[0] - slack, slack)) & (curve.x <= fit[1] + slack))
            if len(lags) < 2:
                result.notes.append(
                    f"no diffusion: fit holds fewer than two lags; they run from {frame_time:g} to {curve.x[-1]:g} ps"
                )
                return
        result.fit = float(curve.x[lags[0]]), float(curve.x[lags[-1]])
        result.diffusion, power = correlations.diffusion(curve.x[lags], squares[lags])
        if not _DIFFUSIVE[0] <= power <= _DIFFUSIVE[1]:
            result.doubts.append(
                f"the motion is not diffusive: the mean squared displacement grows as time to the power {power:.2f}"
            )
        if strays:
            result.doubts.append(
                f"diffusion includes molecules that strayed from the cluster, {strays} in all; tether or remove them"
            )


def _obstacle(times: Floats, kept: Bools) -> str:
    if len(times) < _FEWEST_FRAMES:
        return f"they need at least {_FEWEST_FRAMES} frames"
    if np.isnan(times).any():
        return "the frames have no times; give frame_time"
    gaps = np.diff(times)
    if gaps.min() <= 0 or np.ptp(gaps) > 1e-3 * gaps.mean() + 3e-7 * np.abs(times).max():  # files hold single precision
        return f"the frames are from {gaps.min():g} to {gaps.max():g} ps apart, and must be evenly spaced"
    return "" if kept.any() else "every molecule was tethered or removed, or is frozen"
