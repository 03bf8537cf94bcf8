"""The two-point move of aimless shooting, as a worker runs it.

Paths from A to B and from B to A are both accepted, and velocities are as likely as their negatives, so the direction
of time along a path is only a label. We call "forward" the leg that holds the second point.
"""

import dataclasses
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_kb.core.errors import InputError
from openmm_kb.core.frames import Frame
from openmm_kb.core.units import Floats
from openmm_kb.nucleation.shooting.legs import Leg, run_leg
from openmm_kb.nucleation.shooting.store import SHOT, Batch, Chain, path_type, point_type, stored_box
from openmm_kb.order.basins import BasinPair, Outcome
from openmm_kb.order.parameters import OrderParameters, evaluate, evaluate_rates
from openmm_kb.runs.pace import TASK_SECONDS
from openmm_kb.runs.seeds import derive_seed
from openmm_kb.sampling.dynamics import Dynamics, Engine

_BATCH_SHOTS = 500
_SEPARATION = 0.1  # of a chain's first flexible path


@dataclass(frozen=True)
class Shooter:
    """The settings of a run. `half` is the backward leg's length in intervals, or with `flexible` each leg's limit."""

    dynamics: Dynamics
    basins: BasinPair
    order_parameters: OrderParameters | None
    names: list[str]
    flexible: bool
    interval: int
    half: int
    save_paths: int
    seed: int

    def advance(self, index: int, chain: Chain, until: int) -> Batch:
        """Take a chain's next few shots. Each has its own seed, so it does not matter where a batch ends."""
        chain = dataclasses.replace(chain)
        atoms, deadline = len(self.dynamics.masses), time.monotonic() + TASK_SECONDS
        each = self.interval * self.dynamics.timestep
        shots: list[tuple[Any, ...]] = []
        points, order, paths = [], [], []
        engine = self.dynamics.engine(derive_seed(self.seed, "batch", index, chain.shots))
        while chain.shots < until and len(shots) < _BATCH_SHOTS and (not shots or time.monotonic() < deadline):
            engine.restart(derive_seed(self.seed, "shot", index, chain.shots))
            point, velocities, forward, backward = self._shoot(engine, chain)
            accepted = {forward.outcome, backward.outcome} == {Outcome.A, Outcome.B}
            path = []
            if accepted:
                if forward.frames:
                    path = [*reversed(backward.frames), point, *forward.frames]
                    path = path if forward.outcome is Outcome.B else path[::-1]
                self._accept(chain, point, forward, backward)
            times = (forward.intervals * each, backward.intervals * each)
            shots.append((forward.outcome, backward.outcome, accepted, *times, chain.path_frames, len(path)))
            points.append((point.positions, velocities, stored_box(point)))
            order.append(self._measure(point, velocities))
            paths += [(frame.positions, stored_box(frame)) for frame in path]
            chain.shots += 1
            chain.path_frames += len(path)
            chain.legs = tuple(n + (forward.outcome == k) + (backward.outcome == k) for k, n in enumerate(chain.legs))
        tables = np.array(shots, SHOT), np.array(points, point_type(atoms))
        return Batch(chain, *tables, np.array(order, dtype=float), np.array(paths, path_type(atoms)))

    def _shoot(self, engine: Engine, chain: Chain) -> tuple[Frame, Floats, Leg, Leg]:
        if chain.shots == 0:
            chain.points = [engine.constrained(chain.points[0])]
        point = chain.points[engine.rng.integers(len(chain.points))]
        velocities = engine.draw_velocities(point)
        limit = self.half if self.flexible else self.half + chain.separation
        keep = limit if self.save_paths and chain.accepted % self.save_paths == 0 else 0
        shared: dict[str, Any] = {"interval": self.interval, "flexible": self.flexible, "keep": keep}
        forward = run_leg(engine, self.basins, point, velocities, limit=limit, mark=chain.separation, **shared)
        backward = run_leg(engine, self.basins, point, -velocities, limit=self.half, **shared)
        return point, velocities, forward, backward

    def _accept(self, chain: Chain, point: Frame, forward: Leg, backward: Leg) -> None:
        """Make the new path the chain's. Its second point counts only if a shot from there could make this path."""
        second = forward.marked
        if self.flexible and (
            forward.intervals <= chain.separation or backward.intervals + chain.separation > self.half
        ):
            second = None
        chain.points = [point] if second is None else [point, second]
        chain.accepted += 1
        chain.unpaired += second is None
        chain.separation = chain.separation or max(1, round(_SEPARATION * (forward.intervals + backward.intervals)))

    def _measure(self, point: Frame, velocities: Floats) -> list[list[float]]:
        if self.order_parameters is None:
            return [[], []]
        values = evaluate(self.order_parameters, point.positions, point.box)
        if changed := set(values) ^ set(self.names):
            raise InputError(f"the order parameter {min(changed)!r} comes and goes; return NaN where it has no value")
        rates = evaluate_rates(self.order_parameters, point.positions, velocities, point.box)
        return [[values[name] for name in self.names], [rates[name] for name in self.names]]
