"""Committors by brute force: many shots from each point."""

import warnings
from typing import Any

import numpy as np

from openmm_kb.core.errors import InputError, KBWarning, SimulationError
from openmm_kb.core.frames import save_frames
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Scalar, count
from openmm_kb.nucleation.shooting.histogram_test import Committors
from openmm_kb.nucleation.shooting.legs import Committer, leg_limit
from openmm_kb.nucleation.shooting.store import pack_frames
from openmm_kb.order.basins import Basin, BasinPair, Outcome
from openmm_kb.runs.directory import RunDirectory
from openmm_kb.runs.progress import Progress
from openmm_kb.runs.seeds import derive_seed
from openmm_kb.runs.workers import Workers, WorkersLike
from openmm_kb.sampling.dynamics import Dynamics

_BLOCK = 10  # shots in one task and one file
_WAITING = -1
_PATIENCE = 30  # shots before giving up on any of them reaching a basin
_MANY_LOST = 0.05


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

    `length` limits a shot's time (by default to 50,000 steps). With `out` the work can be resumed, or extended to
    more shots; the points are kept there as points.npz, for `load_frames`.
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
        for point, first in blocks:
            block = outcomes[point, first : first + _BLOCK]
            if run.exists(name := _file(point, first)):
                stored = run.read_arrays(name)["outcomes"][: len(block)]
                block[: len(stored)] = stored
            if seeds := [derive_seed(run.seed, point, first + i) for i in np.flatnonzero(block == _WAITING).tolist()]:
                pool.submit((point, first), committer.shoot, points[point], seeds)
        totals = np.bincount(outcomes[outcomes != _WAITING], minlength=len(Outcome))
        with Progress("Committors", outcomes.size, show=progress, done=int(totals.sum())) as bar:
            for (point, first), legs in pool.completed():
                block = outcomes[point, first : first + _BLOCK]
                block[-len(legs) :] = [leg.outcome for leg in legs]
                run.write_arrays(_file(point, first), outcomes=block)
                totals += np.bincount(block[-len(legs) :], minlength=len(Outcome))
                bar.advance(len(legs), note=f"undecided {totals[Outcome.UNDECIDED] / totals.sum():.0%}")
                if totals.sum() >= _PATIENCE and not totals[: Outcome.UNDECIDED].any():
                    raise SimulationError(f"no shot has reached a basin: {_losses(totals)}")
    if totals[Outcome.BLOWN_UP] or totals[Outcome.UNDECIDED] > _MANY_LOST * outcomes.size:
        warnings.warn(f"the committors favour the quicker basin: {_losses(totals)}", KBWarning, stacklevel=2)
    return Committors(outcomes)


def _file(point: int, first: int) -> str:
    return f"point-{point}/shots-{first}.npz"


def _losses(totals: Any) -> str:
    undecided, blown = totals[Outcome.UNDECIDED], totals[Outcome.BLOWN_UP]
    remedy = "shorten the time step" if blown else "raise `length`, or widen the basins"
    return f"of {totals.sum()} shots {undecided} were undecided and {blown} blew up; {remedy}"
