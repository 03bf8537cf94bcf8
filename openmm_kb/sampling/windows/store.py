"""A job's windows on disk: its plan, and one file for each sweep of each window."""

import hashlib
import re
from collections import deque
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from openmm_kb.core.errors import InputError
from openmm_kb.core.frames import Frame
from openmm_kb.core.units import Floats
from openmm_kb.runs.files import Folder
from openmm_kb.runs.fingerprint import differences, fingerprint
from openmm_kb.sampling.windows.settings import BLOCK

SWEEPS = ("forward", "backward")
_PLAN = "plan.json"
_FORMAT = 2
_MOST_UNWRITTEN = 16


def job_folder(run: Folder, name: str) -> Folder:
    """A job's own folder. A name that is unsafe in a path, or on a disk that ignores case, gains a hash."""
    safe = re.sub(r"[^a-z0-9_,()-]", "_", name.lower())[:60]
    if safe != name:
        safe += "-" + hashlib.sha256(name.encode()).hexdigest()[:8]
    return Folder(run.path / "windows" / safe)


@dataclass
class WindowChain:
    """One sweep of one window. `entry` is its frame when sampling began, from which the next window starts."""

    value: float
    sweep: str
    entry: Frame | None = None
    frame: Frame | None = None
    rows: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    failure: str = ""

    @property
    def blocks(self) -> int:
        return len(self.rows) // BLOCK

    @property
    def file(self) -> str:
        return f"{self.sweep}/{self.value!r}.npz"


class WindowStore:
    """`plan` maps each window's value to the blocks that each of its sweeps should have.

    `descending` is the direction of the forward sweep, which a resumed run keeps. So it does its `format`: in format 1
    all windows are equally long, and every series loses its start, so that a stored run gives the values that it gave.

    Chains are written by the one thread of `writer`, so that the dynamics do not wait for the disk.
    """

    def __init__(self, folder: Folder, inputs: dict[str, Any], descending: bool, writer: Executor) -> None:
        self.folder, self._inputs, self.descending = folder, fingerprint(inputs), descending
        self.plan: dict[float, int] = {}
        self.format = _FORMAT
        self._writer, self._writes = writer, deque[Future[None]]()
        self._chains: dict[tuple[float, str], WindowChain] = {}
        if folder.exists(_PLAN):
            stored = folder.read_json(_PLAN)
            self.format = stored.get("format", 1)
            if self.format > _FORMAT:
                raise InputError(f"{folder.path} has format {self.format}, newer than {_FORMAT}; upgrade openmm-kb")
            if changed := list(differences(stored["inputs"], self._inputs)):
                raise InputError(
                    f"{folder.path} holds windows with other inputs. These differ: {'; '.join(changed)}. "
                    "Give the same inputs to resume them, or use another folder"
                )
            self.plan, self.descending = dict(stored["blocks"]), stored["descending"]

    def extend(self, blocks: dict[float, int]) -> None:
        """Raise the plan to at least these numbers of blocks."""
        plan = {**self.plan, **{value: max(number, self.plan.get(value, 0)) for value, number in blocks.items()}}
        if plan != self.plan:
            self.flush()  # a plan on disk must never be ahead of the samples from which it was made
            stored = {"format": self.format, "inputs": self._inputs, "descending": self.descending}
            self.folder.write_json(_PLAN, {**stored, "blocks": sorted(plan.items())})
            self.plan = plan

    def chain(self, value: float, sweep: str) -> WindowChain:
        if (value, sweep) not in self._chains:
            chain = self._chains[value, sweep] = WindowChain(value, sweep)
            if self.folder.exists(chain.file):
                arrays = self.folder.read_arrays(chain.file)
                chain.rows, chain.failure = arrays["samples"], str(arrays["failure"])
                if "positions" in arrays:
                    chain.entry = Frame(arrays["entry_positions"], arrays.get("entry_box"))
                    chain.frame = Frame(arrays["positions"], arrays.get("box"))
        return self._chains[value, sweep]

    def save(self, chain: WindowChain) -> None:
        arrays: dict[str, Any] = {"samples": chain.rows, "failure": chain.failure}
        for prefix, frame in (("entry_", chain.entry), ("", chain.frame)):
            if frame is not None:
                arrays[f"{prefix}positions"] = frame.positions
                if frame.box is not None:
                    arrays[f"{prefix}box"] = frame.box
        self._writes.append(self._writer.submit(self.folder.write_arrays, chain.file, **arrays))
        while self._writes and (self._writes[0].done() or len(self._writes) > _MOST_UNWRITTEN):
            self._writes.popleft().result()

    def flush(self) -> None:
        """Wait until every saved chain is on disk, and raise any error in writing one."""
        while self._writes:
            self._writes.popleft().result()

    def failure(self, value: float) -> str:
        """Why a window is left out, or nothing."""
        chains = (self.chain(value, sweep) for sweep in SWEEPS)
        return next((f"in the {chain.sweep} sweep, {chain.failure}" for chain in chains if chain.failure), "")
