"""Committors by brute force: many shots from each point."""

import warnings
from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from openmm_kb.core.errors import InputError, KBWarning, SimulationError
from openmm_kb.core.frames import Frame, save_frames
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Scalar, count
from openmm_kb.nucleation.shooting.histogram_test import Committors
from openmm_kb.nucleation.shooting.legs import Committer, leg_limit
from openmm_kb.nucleation.shooting.store import pack_frames
from openmm_kb.order.basins import Basin, BasinPair, Outcome
from openmm_kb.runs.directory import RunDirectory
from openmm_kb.runs.pace import Pace, for_a_while
from openmm_kb.runs.progress import Progress
from openmm_kb.runs.seeds import derive_seed
from openmm_kb.runs.workers import Workers, WorkersLike
from openmm_kb.sampling.dynamics import Dynamics

_BLOCK = 10  # shots in one file
_WAITING = -1
_PATIENCE = 30  # shots before giving up on any of them reaching a basin
_MANY_LOST = 0.05


class _Block(NamedTuple):
    """The shots that one file still lacks."""

    point: int
    first: int
    frame: Frame
    seeds: list[int]


def shoot_committors(
    simulation: Any,
    points: Any,
    a: Basin,
    b: Basin,
    *,
    out: FilePath | None = None,
    shots: int = 20,
    length: Scalar | None = None,
    interval: int = 10,
    temperature: Scalar | None = None,
    seed: int | None = None,
    workers: WorkersLike = None,
    platform: str | None = None,
    progress: bool = True,
) -> Committors:
    """Run `shots` trajectories from each point, with fresh velocities, each until it enters a basin.

    The fraction that reaches B estimates the point's committor. Shots that reach no basin are left out of it; a warning
    comes at 5 % of those, or at one that blew up.

    Args:
        simulation: An `openmm.app.Simulation`. It is copied, never stepped, and its reporters are not called.
        points: Configurations: a list of Frames, States or positions in nm, or an mdtraj Trajectory. They are kept in
            `out` as points.npz, for `load_frames`.
        a: Basin A.
        b: Basin B.
        out: A new or empty folder, or that of the run to resume or extend. By default nothing is kept.
        shots: Trajectories from each point. Default 20.
        length: The longest time of a shot, in ps. By default 50,000 steps.
        interval: Steps between checks of the basins. Default 10.
        temperature: In K; needed only if the Simulation has no thermostat. By default the thermostat's.
        seed: Starts all random numbers. By default it is drawn at random, and a resumed run keeps its own.
        workers: A number of processes, an Executor, a Dask Client or a scheduler's address. By default one process
            for each core, or for each GPU.
        platform: The name of an OpenMM platform. By default the Simulation's, with its precision.
        progress: Whether to show a progress bar. Default True.

    Returns:
        Every shot's outcome, with each point's committor and the histogram test.

    Raises:
        InputError: If an argument is unfit, the integrator cannot be reversed in time, or `out` holds another run.
        SimulationError: If none of the first 30 shots reaches a basin.

    References:
        G. T. Beckham, A computational investigation of nucleation processes in organic crystals (thesis),
        sections 2.3.6 and 3.4.

    Example:
        >>> committors = kb.shoot_committors(simulation, points, a, b, shots=20)  # doctest: +SKIP
        >>> print(committors.histogram_test())  # doctest: +SKIP
    """
    basins, interval, shots = BasinPair(a, b), count(interval, "interval"), count(shots, "shots")
    dynamics = Dynamics.of(simulation, temperature=temperature, platform=platform)
    committer = Committer(dynamics, basins, interval, leg_limit(dynamics, length, interval))
    points = dynamics.frames(points, "points")
    probe = basins.values(points[0])
    inputs = {
        **dynamics.inputs(simulation),
        **basins.inputs(),
        "points (kept in points.npz)": {key: np.array(value) for key, value in pack_frames(points).items()},
        "interval": interval,
        "length in frames": committer.limit,
    }
    outcomes = np.full((len(points), shots), _WAITING, dtype=np.int8)
    blocks = [(point, first) for point in range(len(points)) for first in range(0, shots, _BLOCK)]
    with (
        Workers(workers, platform=dynamics.platform, tasks=len(blocks)) as pool,
        RunDirectory(out, "committors", inputs, seed) as run,
    ):
        if not run.exists("basins.npz"):
            with run.writing("points.npz") as file:
                save_frames(file, points)
            run.write_arrays("basins.npz", values=probe)
        elif not np.allclose(run.read_arrays("basins.npz")["values"], probe, rtol=1e-5, atol=1e-6, equal_nan=True):
            raise InputError(f"{run.path} holds a run whose basins have other order parameters; use another folder")
        waiting = deque(_missing_blocks(run, points, blocks, outcomes))
        totals = np.bincount(outcomes[outcomes != _WAITING], minlength=len(Outcome))
        with Progress("Committors", outcomes.size, show=progress, done=int(totals.sum())) as bar:
            for block, found in _shot_blocks(pool, committer, waiting):
                row = outcomes[block.point, block.first : block.first + _BLOCK]
                row[-len(found) :] = found
                if out is not None:
                    run.write_arrays(_file(block.point, block.first), outcomes=row)
                totals += np.bincount(found, minlength=len(Outcome))
                bar.advance(len(found), note=f"undecided {totals[Outcome.UNDECIDED] / totals.sum():.0%}")
                if totals.sum() >= _PATIENCE and not totals[: Outcome.UNDECIDED].any():
                    raise SimulationError(f"no shot has reached a basin: {_losses(totals)}")
    if totals[Outcome.BLOWN_UP] or totals[Outcome.UNDECIDED] > _MANY_LOST * outcomes.size:
        warnings.warn(f"the committors favour the quicker basin: {_losses(totals)}", KBWarning, stacklevel=2)
    return Committors(outcomes)


def _missing_blocks(
    run: RunDirectory, points: list[Frame], blocks: list[tuple[int, int]], outcomes: Any
) -> Iterator[_Block]:
    """Fill in the stored outcomes, and give what is left to do."""
    for point, first in blocks:
        row = outcomes[point, first : first + _BLOCK]
        if run.exists(name := _file(point, first)):
            stored = run.read_arrays(name)["outcomes"][: len(row)]
            row[: len(stored)] = stored
        seeds = [derive_seed(run.seed, point, first + shot) for shot in np.flatnonzero(row == _WAITING).tolist()]
        if seeds:
            yield _Block(point, first, points[point], seeds)


def _outcomes(committer: Committer, block: _Block) -> list[Outcome]:
    return [leg.outcome for leg in committer.shoot(block.frame, block.seeds)]


def _shot_blocks(pool: Workers, committer: Committer, waiting: deque[_Block]) -> Iterator[tuple[_Block, list[Outcome]]]:
    """Each block with its outcomes. A task shoots as many blocks as fit into its time."""
    pace = Pace(pool.size)

    def submit() -> None:
        if waiting:
            offered = [waiting.popleft() for _ in range(pace.size(len(waiting)))]
            pool.submit(offered, for_a_while, partial(_outcomes, committer), offered)

    for _ in range(pool.size + 1):  # one more waits for the first free worker
        submit()
    for offered, results in pool.completed():
        pace.record(len(offered), len(results))
        waiting.extendleft(reversed(offered[len(results) :]))
        submit()
        yield from zip(offered, results, strict=False)


def _file(point: int, first: int) -> str:
    return f"point-{point}/shots-{first}.npz"


def _losses(totals: Any) -> str:
    undecided, blown = totals[Outcome.UNDECIDED], totals[Outcome.BLOWN_UP]
    remedy = "shorten the time step" if blown else "raise `length`, or widen the basins"
    return f"of {totals.sum()} shots {undecided} were undecided and {blown} blew up; {remedy}"
