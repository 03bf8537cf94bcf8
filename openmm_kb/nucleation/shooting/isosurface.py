"""Equilibrium configurations on a surface of constant order parameter."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, takewhile
from typing import Any

import numpy as np

from openmm_kb.core.errors import InputError, KBWarning, SimulationError
from openmm_kb.core.frames import Frame
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Floats, Scalar, count
from openmm_kb.nucleation.shooting.result import ShootingRun
from openmm_kb.nucleation.shooting.store import pack_frames, unpack_frames
from openmm_kb.nucleation.shooting.window_move import window_move
from openmm_kb.order.basins import one_value, plain_number
from openmm_kb.runs.directory import RunDirectory
from openmm_kb.runs.pace import for_a_while
from openmm_kb.runs.progress import Progress
from openmm_kb.runs.seeds import derive_seed
from openmm_kb.runs.workers import Workers, WorkersLike
from openmm_kb.sampling.dynamics import Dynamics, Engine

_FRAMES = 11  # of one short trajectory
_CANDIDATES = 1000
_DISCARDED = 3  # points of each chain
_WIDER = 8
_LONGEST = 40  # trajectories in one excursion
_APPROACH = 300  # moves in which a start must reach the window


@dataclass(frozen=True)
class _Walker:
    dynamics: Dynamics
    function: Callable[..., Any]
    value: float
    interval: int
    moves: int

    def offset(self, positions: Floats, box: Floats | None) -> float:
        offset = one_value(self.function, Frame(positions, box)) - self.value
        period = getattr(self.function, "period", None)
        return (offset + period / 2) % period - period / 2 if period else offset

    def points(self, frame: Frame, tolerance: float, numbers: range, seed: int, chain: int) -> list[Frame]:
        """A chain's next points, as many as fit into a task's time. Each has its own seed."""

        def next_point(number: int) -> Frame:
            nonlocal frame
            frame = self.walk(frame, tolerance, number == 0, derive_seed(seed, chain, number))
            return frame

        return for_a_while(next_point, numbers)

    def walk(self, frame: Frame, tolerance: float, first: bool, seed: int) -> Frame:
        """The next point. A start outside the window is first walked into it."""
        engine = self.dynamics.engine(seed)
        frame = engine.constrained(frame) if first else frame
        for _ in range(_APPROACH):
            if abs(offset := self.offset(frame.positions, frame.box)) <= tolerance:
                break
            frame = self._move(engine, frame, tolerance)
        else:
            raise SimulationError(
                f"short trajectories came no nearer than {offset + self.value:.4g} to the surface at {self.value:g}; "
                "raise `tolerance`, or start nearer to it"
            )
        for _ in range(self.moves):
            frame = self._excursion(engine, frame, tolerance)
        return frame

    def _move(self, engine: Engine, frame: Frame, reach: float) -> Frame:
        return window_move(engine, frame, self.offset, -reach, reach, _FRAMES, self.interval)[0]

    def _excursion(self, engine: Engine, origin: Frame, tolerance: float) -> Frame:
        """Walk in a wider window until back in the narrow one, which few trajectories would hit by themselves.

        An excursion and its reverse are equally likely and equally long, so abandoning long ones biases nothing.
        """
        frame = origin
        for _ in range(_LONGEST):
            frame = self._move(engine, frame, _WIDER * tolerance)
            if abs(self.offset(frame.positions, frame.box)) <= tolerance:
                return frame
        return origin


def sample_surface(
    simulation: Any,
    order_parameter: Callable[..., Any],
    start: Any,
    *,
    out: FilePath | None = None,
    points: int = 250,
    value: Scalar = 0.0,
    tolerance: Scalar | None = None,
    chains: int = 10,
    moves: int = 5,
    interval: int = 5,
    temperature: Scalar | None = None,
    seed: int | None = None,
    workers: WorkersLike = None,
    platform: str | None = None,
    progress: bool = True,
) -> list[Frame]:
    """Boltzmann-distributed configurations whose order parameter is within `tolerance` of `value`.

    Chains of short trajectories walk along the surface, so no gradient is needed.

    Args:
        simulation: An `openmm.app.Simulation`. It is copied, never stepped, and its reporters are not called.
        order_parameter: A function `f(positions, box)`, such as `fit.coordinate(cvs)`.
        start: A ShootingRun, or frames. The chains begin among the tenth that lie nearest to the surface.
        out: A new or empty folder, or that of the run to resume or extend. By default nothing is kept.
        points: The number of configurations in all. Default 250.
        value: The order parameter's value on the surface. Default 0.
        tolerance: The window's half-width. By default 1 % of the order parameter's range over `start`.
        chains: The number of independent chains. Each first discards three points. Default 10.
        moves: Excursions between points, of about ten trajectories each. Default 5.
        interval: Steps between the 11 frames of a trajectory. Default 5.
        temperature: In K; needed only if the Simulation has no thermostat. By default the thermostat's.
        seed: Starts all random numbers. By default it is drawn at random, and a resumed run keeps its own.
        workers: A number of processes, an Executor, a Dask Client or a scheduler's address. By default one process
            for each core, or for each GPU.
        platform: The name of an OpenMM platform. By default the Simulation's, with its precision.
        progress: Whether to show a progress bar. Default True.

    Returns:
        The configurations, chain by chain.

    Raises:
        InputError: If an argument is unfit, the integrator cannot be reversed in time, or `out` holds another run.
        SimulationError: If a chain cannot reach the surface, or the dynamics blow up.

    References:
        G. T. Beckham, A computational investigation of nucleation processes in organic crystals (thesis),
        section 2.3.6.

    Example:
        >>> points = kb.sample_surface(simulation, fit.coordinate(cvs), run, points=100)  # doctest: +SKIP
    """
    if not callable(order_parameter):
        raise InputError("order_parameter must be a function f(positions, box), such as fit.coordinate(...)")
    dynamics = Dynamics.of(simulation, temperature=temperature, platform=platform)
    value, points = plain_number(value, "value"), count(points, "points")
    walker = _Walker(dynamics, order_parameter, value, count(interval, "interval"), count(moves, "moves"))
    chains = min(count(chains, "chains"), points)
    if isinstance(start, ShootingRun):
        start = [start.frame(shot) for shot in range(0, len(start), max(1, math.ceil(len(start) / _CANDIDATES)))]
    starts, tolerance = _nearest(walker, dynamics.frames(start, "start"), chains, tolerance)
    wanted = [_DISCARDED + points // chains + (chain < points % chains) for chain in range(chains)]
    inputs = {
        **dynamics.inputs(simulation),
        "starts": {key: np.array(arrays) for key, arrays in pack_frames(starts).items()},
        "order parameter at the starts": [f"{walker.offset(f.positions, f.box) + value:.5g}" for f in starts],
        "value": value,
        "tolerance": f"{tolerance:.5g}",
        "interval": interval,
        "moves": moves,
    }
    with (
        Workers(workers, platform=dynamics.platform, tasks=chains) as pool,
        RunDirectory(out, "surface points", inputs, seed) as run,
    ):
        found = [_stored(run, chain, number) for chain, number in enumerate(wanted)]

        def submit(chain: int) -> None:
            if (done := len(found[chain])) < wanted[chain]:
                frame = found[chain][-1] if done else starts[chain]
                pool.submit(chain, walker.points, frame, tolerance, range(done, wanted[chain]), run.seed, chain)

        with Progress("Sampling the surface", sum(wanted), show=progress, done=sum(map(len, found))) as bar:
            for chain in range(chains):
                submit(chain)
            for chain, frames in pool.completed():
                for frame in frames:
                    if out is not None:
                        run.write_arrays(_file(chain, len(found[chain])), **pack_frames([frame]))
                    found[chain].append(frame)
                submit(chain)
                bar.advance(len(frames))
    steps = (pair for chain in found for pair in pairwise(chain[_DISCARDED - 1 :]))
    if (repeats := sum(np.array_equal(p.positions, q.positions) for p, q in steps)) > 0.2 * points:
        message = f"{repeats} of {points} points repeat the one before; raise `tolerance` or `moves`"
        warnings.warn(message, KBWarning, stacklevel=2)
    return [frame for chain in found for frame in chain[_DISCARDED:]]


def _file(chain: int, point: int) -> str:
    return f"chain-{chain}/point-{point}.npz"


def _stored(run: RunDirectory, chain: int, most: int) -> list[Frame]:
    files = takewhile(run.exists, (_file(chain, point) for point in range(most)))
    return [unpack_frames(run.read_arrays(file))[0] for file in files]


def _nearest(walker: _Walker, frames: list[Frame], chains: int, tolerance: Scalar | None) -> tuple[list[Frame], float]:
    """The chains' starts, spread over the tenth of the frames nearest to the surface, and the tolerance."""
    offsets = np.array([walker.offset(frame.positions, frame.box) for frame in frames])
    usable = np.flatnonzero(np.isfinite(offsets))
    if not len(usable):
        raise InputError("the order parameter, less `value`, is not finite at any start")
    if tolerance is None and (len(usable) < 10 or not np.ptp(offsets[usable])):
        raise InputError("there are too few different starts to tell the order parameter's scale; give `tolerance`")
    tolerance = 0.01 * float(np.ptp(offsets[usable])) if tolerance is None else plain_number(tolerance, "tolerance")
    if not 0 < tolerance < math.inf:
        raise InputError(f"tolerance must be positive and finite, not {tolerance:g}")
    near = np.sort(usable[np.argsort(np.abs(offsets[usable]), kind="stable")][: max(chains, len(usable) // 10)])
    return [frames[near[chain * len(near) // chains]] for chain in range(chains)], tolerance
