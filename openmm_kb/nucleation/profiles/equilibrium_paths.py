"""Equilibrium path sampling: windows with hard walls, along a coordinate that needs no gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_kb.core.errors import InputError, SimulationError
from openmm_kb.core.frames import Frame
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Floats, Scalar, count
from openmm_kb.nucleation.profiles.result import FreeEnergyProfile, wrap
from openmm_kb.nucleation.profiles.run import Axis, positive_number, run_profile, start_frames
from openmm_kb.nucleation.shooting.window_move import window_move
from openmm_kb.order.basins import one_value
from openmm_kb.runs.workers import WorkersLike
from openmm_kb.sampling.dynamics import Dynamics, Engine
from openmm_kb.sampling.windows.mbar import FORBIDDEN
from openmm_kb.sampling.windows.settings import Budget

_PATIENCE = 200  # moves that come no nearer to a window


@dataclass(frozen=True, eq=False)
class _PathWalker:
    dynamics: Dynamics
    coordinate: Callable[..., Any]
    period: float | None
    reach: float
    frames: int
    interval: int
    equilibration: int

    def _offset(self, frame: Frame, centre: float) -> float:
        return wrap(one_value(self.coordinate, frame) - centre, 0, self.period)

    def _move(self, engine: Engine, frame: Frame, centre: float) -> Frame:
        def offset(positions: Floats, box: Floats | None) -> float:
            return self._offset(Frame(positions, box), centre)

        return window_move(engine, frame, offset, -self.reach, self.reach, self.frames, self.interval)[0]

    def enter(self, frame: Frame, origin: float, value: float, seed: int) -> Frame:
        engine = self.dynamics.engine(seed)
        frame, nearest, stuck = engine.constrained(frame), np.inf, 0
        while not (distance := abs(self._offset(frame, value))) <= self.reach:
            nearest, stuck = (distance, 0) if distance < nearest - 0.01 * self.reach else (nearest, stuck + 1)
            if stuck == _PATIENCE:
                raise SimulationError(
                    f"the coordinate came no nearer than {nearest:.4g} to the centre; "
                    "give a path that passes through this window as start, or lengthen the trajectories"
                )
            frame = self._move(engine, frame, value)
        for _ in range(self.equilibration):
            frame = self._move(engine, frame, value)
        return frame

    def sample(self, frame: Frame, value: float, samples: int, seed: int) -> tuple[Frame, Floats]:
        engine, rows = self.dynamics.engine(seed), []
        for _ in range(samples):
            frame = self._move(engine, frame, value)
            rows.append([one_value(self.coordinate, frame)])
        return frame, np.array(rows)


def equilibrium_path_sampling(
    simulation: Any,
    coordinate: Callable[..., Any],
    centres: Any,
    *,
    out: FilePath | None = None,
    start: Any = None,
    width: Scalar | None = None,
    period: Scalar | None = None,
    bins: Any = None,
    moves: int = 1000,
    equilibration_moves: int = 50,
    frames: int = 5,
    interval: int = 10,
    temperature: Scalar | None = None,
    target_error: Scalar | None = None,
    max_moves: int | None = None,
    seed: int | None = None,
    workers: WorkersLike = None,
    platform: str | None = None,
    progress: bool = True,
) -> FreeEnergyProfile:
    """The free energy along a coordinate q that needs no gradient, from short unbiased trajectories.

    A window holds q within `width` / 2 of its centre. A move runs the Simulation's own dynamics through the present
    point, and picks the next point among the frames that lie inside the window.

    Args:
        simulation: An `openmm.app.Simulation`. It is copied, never stepped, and its reporters are not called.
        coordinate: Any function `f(positions, box)` that returns a number.
        centres: From 2 to 500 values of the coordinate, one for each window. Angles are in radians.
        out: A new or empty folder, or that of the run to resume; `bins`, the lengths and the target may then change.
            By default nothing is kept.
        start: A frame, or a path from which each window takes the nearest frame. By default the Simulation's state.
            Nothing pulls on q, so give a path across the barrier.
        width: That of a window, across which the free energy should change by only a few kT. By default twice the
            centres' widest spacing.
        period: That of a periodic coordinate. By default the order parameter's own, if it has one.
        bins: Their number, or their edges. By default two for each window; a coordinate that counts gets bins of
            whole numbers.
        moves: The moves in each window, half in each sweep. Default 1000.
        equilibration_moves: The moves before each half. Default 50.
        frames: The frames of one trajectory. Default 5.
        interval: Steps between frames. Aim for a trajectory to cross about half a window. Default 10.
        temperature: In K; needed only if the Simulation has no thermostat. By default the thermostat's.
        target_error: For the worst bin, in kJ/mol. Gaps get new windows, and noisy windows run on. By default each
            window is sampled once in each sweep.
        max_moves: A window's most moves under `target_error`. By default 20 times `moves`.
        seed: Starts all random numbers. By default it is drawn at random, and a resumed run keeps its own.
        workers: A number of processes, an Executor, a Dask Client or a scheduler's address. By default one process
            for each core, or for each GPU.
        platform: The name of an OpenMM platform. By default the Simulation's, with its precision.
        progress: Whether to show a progress bar. Default True.

    Returns:
        The profile in kJ/mol, with its errors. Each of its `problems` is also a warning.

    Raises:
        InputError: If an argument is unfit, the integrator cannot be reversed in time, or `out` holds another run.
        SimulationError: If no window can be reached.

    References:
        G. T. Beckham, A computational investigation of nucleation processes in organic crystals (thesis),
        section 2.3.6.

    Example:
        >>> sizes = range(0, 200, 10)
        >>> profile = kb.equilibrium_path_sampling(simulation, nucleus_size, sizes, start=path)  # doctest: +SKIP
    """
    if not callable(coordinate):
        raise InputError("coordinate must be a function f(positions, box); for an OpenMM Force use umbrella_sampling")
    dynamics = Dynamics.of(simulation, temperature=temperature, platform=platform)
    axis = Axis.of(coordinate, centres, period, bins)
    width = 2 * axis.spacing if width is None else positive_number(width, "width")
    if width <= axis.spacing:
        raise InputError(f"width is {width:g}, so windows {axis.spacing:g} apart would not overlap; raise it")
    budget = Budget.of(
        count(moves, "moves"),
        None if max_moves is None else count(max_moves, "max_moves", moves),
        None if target_error is None else positive_number(target_error, "target_error"),
    )
    settings = {
        "frames": count(frames, "frames", 2),
        "interval": count(interval, "interval"),
        "equilibration": count(equilibration_moves, "equilibration_moves", 0),
    }
    walker = _PathWalker(dynamics, coordinate, axis.period, width / 2, **settings)
    starts = [(one_value(coordinate, frame), frame) for frame in start_frames(dynamics, simulation, start)]

    def bias(centre: float, values: Floats) -> Floats:
        return np.where(np.abs(wrap(values - centre, 0, axis.period)) <= walker.reach, 0.0, FORBIDDEN)

    return run_profile(
        "equilibrium path sampling",
        dynamics,
        walker,
        bias,
        axis,
        starts,
        {**dynamics.inputs(simulation), "width": width, **settings},
        budget,
        out=out,
        seed=seed,
        workers=workers,
        progress=progress,
        function=coordinate,
    )
