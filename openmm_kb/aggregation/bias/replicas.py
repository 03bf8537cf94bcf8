"""Replicas that each equilibrate and then branch into runs, in segments that are stored as they finish."""

import itertools
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from mdtraj.formats import XTCTrajectoryFile

from openmm_kb.aggregation.aggregates.series import SUMMARY_VERSION
from openmm_kb.aggregation.bias.oversight import Oversight
from openmm_kb.aggregation.bias.protocol import Protocol
from openmm_kb.aggregation.bias.segments import Arrays
from openmm_kb.core.errors import InputError
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.tables import csv_text
from openmm_kb.runs.directory import RunDirectory, RunFiles
from openmm_kb.runs.progress import Progress
from openmm_kb.runs.seeds import derive_seed
from openmm_kb.runs.workers import Workers

ARMS = ("unbiased", "biased")
_STATE = ("step", "positions", "velocities", "box")
_GPU_SECONDS = 10.0  # for a segment, so that its messages, files and new reporters hardly count
Segment = Callable[[str, Arrays, int, int], Arrays]  # the run's name, its state, the last step and a seed


def segment_steps(protocol: Protocol) -> int:
    """Fixed on the host, where a run repeats exactly. On a GPU it is that of the first segments."""
    return int(np.clip(protocol.steps // 10, 250, 10 * protocol.frame_steps))


def longest_segment(protocol: Protocol, on_gpu: bool) -> int:
    return max(segment_steps(protocol), protocol.steps // 10) if on_gpu else segment_steps(protocol)


def _timed(segment: Segment, *arguments: Any) -> tuple[Arrays, float]:
    start = time.perf_counter()
    return segment(*arguments), time.perf_counter() - start


def steps_left(files: RunFiles | None, protocol: Protocol, kinds: Sequence[str]) -> int:
    """The steps that the runs of these kinds still lack, in all replicas together."""
    left = 0
    for kind, replica in itertools.product(kinds, range(1, protocol.replicas + 1)):
        end, done = protocol.equilibration_steps if kind == "start" else protocol.steps, 0
        if files is not None and (parts := files.names(f"parts/{kind}-{replica}/*.npz")):
            done = int(files.read_arrays(parts[-1], ["step"])["step"])
            if done > end:
                raise InputError(f"{files.path} already holds {done * protocol.timestep:g} ps; ask for no less")
        left += end - done
    return left


class Replicas:
    """Replica k has the run "start-k", and from its end "unbiased-k" and "biased-k", or those of them in `arms`.

    `carried` names what a segment hands to the next one of its own run, beside the state of the atoms.
    """

    def __init__(
        self, run: RunDirectory, protocol: Protocol, arms: Sequence[str], carried: Sequence[str], on_gpu: bool
    ) -> None:
        self.run, self.protocol, self.steps, self.arms = run, protocol, protocol.steps, arms
        self.names = {kind: [f"{kind}-{k + 1}" for k in range(protocol.replicas)] for kind in ("start", *arms)}
        self._state = (*_STATE, *carried)
        self._segment, self._longest = segment_steps(protocol), longest_segment(protocol, on_gpu)

    def parts(self, name: str) -> list[str]:
        return self.run.names(f"parts/{name}/*.npz")

    def latest(self, name: str, only: Iterable[str]) -> Arrays | None:
        parts = self.parts(name)
        return self.run.read_arrays(parts[-1], only) if parts else None

    def _end(self, name: str) -> int:
        return self.protocol.equilibration_steps if name.startswith("start") else self.steps

    def finish(
        self, segment: Segment, first: Arrays, pool: Workers, progress: bool, oversight: Oversight | None
    ) -> None:
        """Run what is still missing. `oversight` sees every segment of the biased runs, the stored ones first."""
        names = [name for group in self.names.values() for name in group]
        reached = {name: int((self.latest(name, ["step"]) or first)["step"]) for name in names}
        steps_left(self.run, self.protocol, self.arms)  # refuses a shorter run than is stored
        if oversight is not None:
            for name in self.names["biased"]:
                for part in self.parts(name):
                    oversight.take(name, self.run.read_arrays(part))

        def advance(name: str, state: Arrays) -> None:
            if (step := int(state["step"])) < self._end(name):
                end, seed = min(step + self._segment, self._end(name)), derive_seed(self.run.seed, name, step)
                start = {key: state[key] for key in self._state if key in state}
                pool.submit(name, _timed, segment, name, start, end, seed)
            elif name.startswith("start"):
                fresh = {key: state[key] for key in _STATE if key in state} | {"step": 0}
                for arm in (name.replace("start", kind) for kind in self.arms):
                    advance(arm, self.latest(arm, self._state) or fresh)

        for name in self.names["start"]:
            advance(name, self.latest(name, self._state) or first)
        label = "Steps without and with the bias" if len(self.arms) == 2 else "Steps"
        with Progress(label, sum(map(self._end, names)), show=progress, done=sum(reached.values())) as bar:
            for name, (result, seconds) in pool.completed():
                if seconds < _GPU_SECONDS and result["step"] - reached[name] == self._segment:
                    self._segment = min(2 * self._segment, self._longest)
                self.run.write_arrays(f"parts/{name}/{result['step']:012d}.npz", **result)
                bar.advance(result["step"] - reached[name])
                reached[name] = result["step"]
                advance(name, result)
                if oversight is not None and name.startswith("biased"):
                    oversight.take(name, result)

    def write_frames(self, name: str, file: Any, periodic: bool) -> None:
        """Into one of mdtraj's open xtc or trr files."""
        for part in self.parts(name):
            steps, frames, boxes = self.run.read_arrays(part, ["frame_steps", "frames", "frame_boxes"]).values()
            if len(steps):
                times, boxes = (steps * self.protocol.timestep).astype(np.float32), boxes.astype(np.float32)
                file.write(frames, times, steps.astype(np.int32), boxes if periodic else None)

    def join_trajectory(self, name: str, periodic: bool) -> None:
        """Write NAME.xtc."""
        with self.run.writing(f"{name}.xtc") as path, XTCTrajectoryFile(str(path), "w") as file:
            self.write_frames(name, file, periodic)

    def join_table(self, name: str, table: str) -> None:
        """Write NAME-TABLE.csv."""
        lines: list[str] = []
        for part in self.parts(name):
            lines += str(self.run.read_arrays(part, [table])[table]).splitlines(keepends=True)[bool(lines) :]
        self.run.write_text(f"{name}-{table}.csv", "".join(lines))

    def write_summary(self, columns: Iterable[str], rows: Iterable[tuple[str, Iterable[Estimate]]]) -> None:
        header = ["quantity", *(f"{column}{end}" for column in columns for end in ("", "_error")), "format_version"]
        cells = [[label, *(x for e in row for x in (e.value, e.error)), SUMMARY_VERSION] for label, row in rows]
        self.run.write_text("summary.csv", csv_text([header, *cells]))

    def join_bias_logs(self) -> None:
        for name in self.names.get("biased", []):
            self.join_table(name, "bias")
