"""What rows of windows will cost, for the plan that a long command prints."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from openmm_kb.core.errors import SimulationError
from openmm_kb.runs.contexts import release_context
from openmm_kb.runs.plan import Stage, time_per_step
from openmm_kb.sampling.windows.job import WindowJob
from openmm_kb.sampling.windows.settings import BLOCK, Budget
from openmm_kb.sampling.windows.store import SWEEPS

_TRIAL_STEPS = 50
_FILE_BYTES = 2000


@dataclass(frozen=True)
class WindowCost:
    """A job's part of a `Plan`: its stage, the bytes that it stores, and notes, which are alike for all jobs."""

    stage: Stage
    disk: float
    notes: Sequence[str]


def window_cost(name: str, job: WindowJob[Any], budget: Budget, workers: int = 1) -> WindowCost:
    """By a trial from the job's first start, as one of `workers`. Its walker must be a `ParameterWalker`."""
    walker: Any = job.walker
    value, start = job.starts[0]
    samples = min(BLOCK, math.ceil(_TRIAL_STEPS / walker.interval))
    columns = 0

    def prepare() -> Callable[[], int]:
        def stretch() -> int:
            nonlocal columns
            columns = walker.sample(start, value, samples, 1)[1].shape[1]
            return samples * walker.interval

        return stretch

    try:
        step_time = time_per_step(prepare, workers)
    except SimulationError as error:
        raise SimulationError(f"in a short trial from the start, {error}") from None
    finally:
        release_context()  # the run's own Context must start from the run's seed
    chains, rows, atoms = len(SWEEPS) * len(job.values), BLOCK * budget.blocks, len(start.positions)
    steps = chains * (walker.equilibration + rows * walker.interval)
    label = f"{len(job.values)} windows, forward and back"
    stage = Stage(f"{name}, {label}" if name else label, atoms, steps, step_time, _busy(walker, budget, chains))
    notes = []
    if budget.target_error is not None:
        notes.append(
            f"That is the first pass. To reach an error of {budget.target_error:g}, windows may then be added, "
            f"and each may run up to {budget.max_blocks / budget.blocks:.3g} times as long"
        )
    return WindowCost(stage, chains * (8 * (rows * columns + 2 * 3 * atoms) + _FILE_BYTES), notes)


def _busy(walker: Any, budget: Budget, chains: int) -> int:
    """Windows are entered one after another, each sweep ends with one window's pilot, and then the longest runs on."""
    block = BLOCK * walker.interval
    longest_path = chains * walker.equilibration + (budget.pilot + budget.longest) * block
    return max(1, round(chains * (walker.equilibration + budget.blocks * block) / longest_path))
