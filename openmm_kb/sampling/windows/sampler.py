"""The window sampler: rows of windows swept forward and back, on shared workers, resumable at any moment.

Each window starts from its neighbour's equilibrated frame, and then samples on its own. The backward sweep starts
from the end of the last window's sampling. A plan changes only when all its work is done, and every block has its
own seed, so neither the workers nor an interruption can change what is sampled.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from openmm_kb.core.errors import KBWarning, SimulationError
from openmm_kb.core.frames import Frame
from openmm_kb.runs.directory import RunDirectory
from openmm_kb.runs.progress import Progress
from openmm_kb.runs.seeds import derive_seed
from openmm_kb.runs.workers import Workers, WorkersLike
from openmm_kb.sampling.windows.job import Result, WindowJob, enter_window, sample_blocks
from openmm_kb.sampling.windows.refinement import refine
from openmm_kb.sampling.windows.samples import WindowSamples, settled
from openmm_kb.sampling.windows.settings import BLOCK, Budget
from openmm_kb.sampling.windows.store import SWEEPS, WindowChain, WindowStore, job_folder


@dataclass(frozen=True)
class JobOutcome(Generic[Result]):
    """A job's result, if the windows that blew up left one; the problems met; each window's last frames."""

    result: Result | None
    problems: tuple[str, ...]
    frames: dict[float, tuple[Frame, ...]]


class _Row(Generic[Result]):
    """The progress of one job."""

    def __init__(self, name: str, job: WindowJob[Result], run: RunDirectory, budget: Budget) -> None:
        self.name, self.job, self.budget, self.seed = name, job, budget, run.seed
        descending = bool(job.starts[0][0] > (job.values[0] + job.values[-1]) / 2)
        self.store = WindowStore(job_folder(run, name), {**job.inputs, "windows": job.values}, descending)
        self.running: set[tuple[float, str]] = set()
        self.outcome: JobOutcome[Result] | None = None

    def begin(self) -> None:
        self.store.extend(dict.fromkeys([*self.job.values.tolist(), *self.store.plan], self.budget.blocks))

    def chains(self) -> list[WindowChain]:
        """Every chain, in the order of the sweeps."""
        values = sorted(self.store.plan, reverse=self.store.descending)
        forward = [self.store.chain(value, "forward") for value in values]
        return forward + [self.store.chain(value, "backward") for value in reversed(values)]

    def remaining(self, chain: WindowChain) -> range:
        return range(chain.blocks, 0 if chain.failure else self.store.plan[chain.value])

    def tasks(self) -> Iterator[tuple[WindowChain, Callable[..., Any], tuple[Any, ...]]]:
        """What can start now."""
        before: WindowChain | None = None
        for chain in self.chains():
            if (chain.value, chain.sweep) not in self.running and self.remaining(chain):
                seed = derive_seed(self.seed, self.name, chain.sweep, repr(chain.value))
                if chain.frame is not None:
                    yield chain, sample_blocks, (chain.frame, chain.value, self.remaining(chain), seed)
                elif source := self._source(chain, before):
                    yield chain, enter_window, (source[1], source[0], chain.value, seed)
            if chain.entry is not None or not chain.failure:
                before = chain

    def _source(self, chain: WindowChain, before: WindowChain | None) -> tuple[float, Frame] | None:
        """The value and the frame that a chain starts from, once they are known."""
        start = min(self.job.starts, key=lambda each: abs(each[0] - chain.value))
        if before is None:
            return start
        if chain.sweep == "forward" and abs(start[0] - chain.value) < abs(before.value - chain.value) / 2:
            return start
        if before.sweep == chain.sweep or before.failure:
            return None if before.entry is None else (before.value, before.entry)
        return None if self.remaining(before) or before.frame is None else (before.value, before.frame)

    def record(self, chain: WindowChain, answer: Any) -> None:
        if isinstance(answer, str):
            chain.failure = answer
        elif isinstance(answer, Frame):
            chain.entry = chain.frame = answer
        else:
            chain.frame, rows = answer
            chain.rows = np.concatenate([chain.rows, rows]) if len(chain.rows) else rows
        self.store.save(chain)
        self.running.remove((chain.value, chain.sweep))

    def samples(self) -> WindowSamples:
        values = sorted(value for value in self.store.plan if not self.store.failure(value))
        sweeps, unsettled = [], np.ones((len(values), len(SWEEPS)))
        for index, value in enumerate(values):
            kept = []
            for column, sweep in enumerate(SWEEPS):
                rows = self.store.chain(value, sweep).rows
                first, unsettled[index, column] = settled(self.job.series(value, rows))
                kept.append(rows[first:])
            sweeps.append((kept[0], kept[1]))
        failed = tuple(sorted(self.store.plan.keys() - values))
        return WindowSamples(self.job.parameter, np.array(values), sweeps, failed, unsettled)

    def review(self) -> str:
        """If all planned work is done, plan more or set the outcome. Returns any news."""
        if self.outcome or any(self.remaining(chain) for chain in self.chains()):
            return ""
        samples = self.samples()
        problems = [
            f"the window {self.job.parameter} = {value:.6g} failed and is left out: {self.store.failure(value)}"
            for value in samples.failed
        ]
        frames = {
            value: tuple(frame for sweep in SWEEPS if (frame := self.store.chain(value, sweep).frame))
            for value in samples.values.tolist()
        }
        try:
            if not samples.sweeps:
                raise SimulationError("no window is left")
            result, needs = self.job.analyse(samples)
        except SimulationError as error:
            self.outcome = JobOutcome(None, (*problems, f"there is no result: {error}"), frames)
            return ""
        if more := refine(samples, needs, self.store.plan, self.job.values, self.budget):
            added = len(more.keys() - self.store.plan.keys())
            self.store.extend(more)
            return f"error {needs.error:.3g}; {'adding' if added else 'lengthening'} {len(more)} of the windows"
        if (target := self.budget.target_error) and needs.error > target:
            problems.append(
                f"the error is {needs.error:.3g}, and cannot reach the target of {target:g} within the limits on "
                "each window's length and on their number; raise the first limit and run again to continue"
            )
        self.outcome = JobOutcome(result, tuple(problems), frames)
        return ""

    def counts(self) -> tuple[int, int]:
        """Samples taken, and samples to come."""
        chains = self.chains()
        return sum(len(chain.rows) for chain in chains), BLOCK * sum(len(self.remaining(chain)) for chain in chains)


def sample_windows(
    jobs: Mapping[str, WindowJob[Result]],
    run: RunDirectory,
    budget: Budget,
    *,
    workers: WorkersLike = None,
    platform: str | None = None,
    progress: bool = True,
) -> dict[str, JobOutcome[Result]]:
    """Sample and analyse every job, carrying on from what `run` holds. At least one of them has a result."""
    run.preliminary("windows/*/plan.json")
    rows = [_Row(name, job, run, budget) for name, job in jobs.items()]
    for row in rows:
        row.begin()
    label = {row.name: f"{row.name}: " * (len(rows) > 1) for row in rows}
    done, left = np.sum([row.counts() for row in rows], axis=0).tolist()
    with (
        Workers(workers, platform=platform, tasks=sum(len(row.chains()) for row in rows)) as pool,
        Progress("Window samples", done + left, show=progress, done=done) as bar,
    ):

        def proceed() -> None:
            for row in rows:
                if news := row.review():
                    bar.say(label[row.name] + news)
            # Earlier jobs go first, so that a worker seldom changes its Context; then what others wait for.
            for row in rows:
                ready = sorted(row.tasks(), key=lambda task: task[1] is not enter_window)
                for chain, function, args in ready[: max(0, pool.size - sum(len(each.running) for each in rows))]:
                    row.running.add((chain.value, chain.sweep))
                    pool.submit((row, chain), function, row.job.walker, *args)
            done, left = np.sum([row.counts() for row in rows], axis=0).tolist()
            bar.update(total=done + left)
            bar.advance(done - bar.done)

        proceed()
        for (row, chain), answer in pool.completed():
            row.record(chain, answer)
            where = f"{label[row.name]}{row.job.parameter} = {chain.value:.6g}, {chain.sweep}"
            bar.update(note=where)
            if chain.failure:
                bar.say(f"{where}: {chain.failure}")
            proceed()
    outcomes = {row.name: row.outcome for row in rows if row.outcome}
    if all(outcome.result is None for outcome in outcomes.values()):
        raise SimulationError(
            "\n".join(label[name] + text for name, each in outcomes.items() for text in each.problems)
        )
    return outcomes


def warn_of(problems: tuple[str, ...], name: str = "", stacklevel: int = 3) -> None:
    for problem in problems:
        warnings.warn(f"{name}: {problem}" if name else problem, KBWarning, stacklevel=stacklevel)
