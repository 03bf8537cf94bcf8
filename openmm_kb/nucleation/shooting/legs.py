"""One leg of a trajectory: from a point until it commits to a basin, or for a fixed time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from openmm_kb.core.frames import Frame, Thinned
from openmm_kb.core.units import Floats, Scalar
from openmm_kb.order.basins import BasinPair, Outcome
from openmm_kb.sampling.dynamics import BlownUp, Dynamics, Engine

LONGEST_LEG = 50_000  # steps, where the user sets no limit


@dataclass
class Leg:
    """How a leg ended, after how many intervals, its frame at the marked interval, and the frames that were kept."""

    outcome: Outcome = Outcome.UNDECIDED
    intervals: int = 0
    marked: Frame | None = None
    frames: list[Frame] = field(default_factory=list)


def run_leg(
    engine: Engine,
    basins: BasinPair,
    point: Frame,
    velocities: Floats,
    *,
    interval: int,
    limit: int,
    flexible: bool = True,
    mark: int = 0,
    keep: int = 0,
) -> Leg:
    """Run for `limit` intervals, and judge the last frame; if `flexible`, stop at the first frame in a basin.

    At most `keep` evenly spaced frames are kept.
    """
    leg, kept = Leg(), Thinned(keep)
    try:
        engine.launch(point, velocities)
        while leg.intervals < limit:
            stride = 1 if flexible or keep else (mark if leg.intervals < mark < limit else limit) - leg.intervals
            frame = engine.advance(stride * interval)
            leg.intervals += stride
            if keep:
                kept.append(frame)
            if leg.intervals == mark:
                leg.marked = frame
            if flexible or leg.intervals == limit:
                leg.outcome = basins.locate(frame)
                if leg.outcome is not Outcome.UNDECIDED:
                    break
        engine.check_speeds()
        leg.frames = kept.frames
    except BlownUp:
        leg.outcome = Outcome.BLOWN_UP
    return leg


def leg_limit(dynamics: Dynamics, length: Scalar | None, interval: int) -> int:
    """The longest time of a committor shot, in intervals."""
    return math.ceil(LONGEST_LEG / interval) if length is None else dynamics.intervals(length, "length", interval)


@dataclass(frozen=True)
class Committer:
    """Runs committor shots: single legs with fresh velocities."""

    dynamics: Dynamics
    basins: BasinPair
    interval: int
    limit: int
    keep: int = 0

    def shoot(self, point: Frame, seeds: Sequence[int]) -> list[Leg]:
        if (place := self.basins.locate(point)) is not Outcome.UNDECIDED:
            return [Leg(place) for _ in seeds]
        legs, engine = [], self.dynamics.engine(seeds[0])
        for seed in seeds:
            engine.restart(seed)
            start = engine.constrained(point)
            velocities = engine.draw_velocities(start)
            legs.append(
                run_leg(
                    engine, self.basins, start, velocities, interval=self.interval, limit=self.limit, keep=self.keep
                )
            )
        return legs
