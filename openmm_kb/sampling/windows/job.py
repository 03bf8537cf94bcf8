"""What the window sampler needs to know about a calculation, and the task that a worker runs for it."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from openmm_kb.core.errors import SimulationError
from openmm_kb.core.frames import Frame
from openmm_kb.core.units import Floats
from openmm_kb.runs.seeds import derive_seed
from openmm_kb.sampling.windows.samples import Needs, WindowSamples
from openmm_kb.sampling.windows.settings import BLOCK

Result = TypeVar("Result")

_TASK_SECONDS = 20.0


class Walker(Protocol):
    """Dynamics at any value of a parameter. It is sent to workers, and raises SimulationError on blowing up."""

    def enter(self, frame: Frame, origin: float, value: float, seed: int) -> Frame:
        """Bring a frame from the window at `origin` into that at `value`, and equilibrate it."""

    def sample(self, frame: Frame, value: float, samples: int, seed: int) -> tuple[Frame, Floats]:
        """The last frame, and a row of observations for each sample."""


@dataclass(frozen=True, eq=False)
class WindowJob(Generic[Result]):
    """One row of windows.

    `starts` are frames with the parameter's value at each; the forward sweep begins at the end of `values` that is
    nearer to the first. `analyse` may raise SimulationError if the windows that blew up leave no result.
    Equilibration is judged on the sum of the `watched` columns: a slice of the rows, or a function of a window's value
    and its rows. A resumed run must have the same `inputs`.
    """

    parameter: str
    values: Floats
    walker: Walker
    starts: Sequence[tuple[float, Frame]]
    analyse: Callable[[WindowSamples], tuple[Result, Needs]]
    inputs: Mapping[str, Any]
    watched: slice | Callable[[float, Floats], Floats] = field(default_factory=lambda: slice(None))

    def series(self, value: float, rows: Floats) -> Floats:
        return (rows[:, self.watched] if isinstance(self.watched, slice) else self.watched(value, rows)).sum(axis=1)


def enter_window(walker: Walker, frame: Frame, origin: float, value: float, seed: int) -> Frame | str:
    """The equilibrated frame, or why there is none."""
    try:
        return walker.enter(frame, origin, value, derive_seed(seed, "enter"))
    except SimulationError as error:
        return str(error)


def sample_blocks(walker: Walker, frame: Frame, value: float, blocks: range, seed: int) -> tuple[Frame, Floats] | str:
    """The last frame and the rows of as many blocks as fit into a short while, or why there are none."""
    deadline, rows = time.monotonic() + _TASK_SECONDS, []
    for block in blocks:
        try:
            frame, new = walker.sample(frame, value, BLOCK, derive_seed(seed, block))
        except SimulationError as error:
            return str(error)
        if not np.isfinite(new).all():
            return "a sampled value was NaN or infinite"
        rows.append(new)
        if time.monotonic() > deadline:
            break
    return frame, np.concatenate(rows)


Piece = tuple[Callable[..., Any], tuple[Any, ...]]  # `enter_window` or `sample_blocks`, and what follows the walker


def run_pieces(walker: Walker, pieces: Sequence[Piece]) -> tuple[list[Any], float]:
    """A worker's task. Returns each piece's answer, and the seconds that they took in all."""
    start = time.monotonic()
    answers = [function(walker, *args) for function, args in pieces]
    return answers, time.monotonic() - start
