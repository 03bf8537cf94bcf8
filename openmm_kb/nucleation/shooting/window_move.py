"""Short trajectories that sample the equilibrium distribution inside a window of an order parameter."""

from collections.abc import Callable
from typing import Any

import numpy as np

from openmm_kb.core.frames import Frame
from openmm_kb.core.units import Floats
from openmm_kb.order.basins import one_value
from openmm_kb.sampling.dynamics import Engine


def window_move(
    engine: Engine, frame: Frame, function: Callable[..., Any], low: float, high: float, frames: int, interval: int
) -> tuple[Frame, Floats]:
    """The next point, and the order parameter on each of the `frames` frames of one trajectory through `frame`.

    The old point takes a random place in the trajectory, and the new one is any of the frames inside the window with
    equal chance. The move from x to y is then as likely, by Boltzmann weight, as that from y to x. While no frame is
    inside, the nearest is taken, which walks a start towards the window.
    """
    before = int(engine.rng.integers(frames))
    path = engine.trajectory(frame, before, frames - 1 - before, interval)
    values = np.array([one_value(function, each) for each in path])
    inside = np.flatnonzero((values >= low) & (values <= high))
    if len(inside):
        return path[engine.rng.choice(inside)], values
    distances = np.abs(values - np.clip(values, low, high))
    return (frame if np.isnan(distances).all() else path[np.nanargmin(distances)]), values
