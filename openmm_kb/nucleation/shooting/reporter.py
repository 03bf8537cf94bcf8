"""A reporter that watches a simulation pass between two basins."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import openmm

from openmm_kb.core.errors import InputError
from openmm_kb.core.frames import Frame, Thinned, save_frames
from openmm_kb.core.tables import CsvLog
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import NM, PS, count
from openmm_kb.order.basins import Basin, BasinPair, Outcome
from openmm_kb.order.parameters import OrderParameters, evaluate
from openmm_kb.sampling.reporter import IntervalReporter, finite

_VERSION = 1
_COLUMNS = ("step", "time_ps", "basin", "committed", "transitions")


@dataclass(frozen=True, eq=False)
class Transition:
    """A passage from the basin `origin`, last seen there at `first_step`, into the other at `last_step`.

    `path` holds evenly spaced frames of it, with both of those ends, as `find_start` takes them.
    """

    origin: str
    first_step: int
    last_step: int
    path: tuple[Frame, ...]


class TransitionReporter(IntervalReporter):
    """Logs order parameters and basins, and keeps the transitions that it sees. The dynamics are not touched.

    Args:
        file: A path or an open text file for the CSV log, or None for no log.
        interval: Steps between reports.
        a: Basin A.
        b: Basin B.
        order_parameters: A mapping of names to functions `f(positions, box)`, to be logged. By default none.
        harvest: A folder in which each transition's path is saved, for `load_frames`. By default none is saved.
        frames: The most frames to keep of a transition; at least 5. Default 50.
        append: Whether to continue an existing log. Default False.

    Attributes:
        basin: "A", "B" or None, for the latest frame.
        committed: The basin last visited, or None.
        transitions: The passages seen. Each has an `origin`, a `first_step`, a `last_step` and a `path` of frames.

    Raises:
        InputError: If the basins overlap or a folder cannot be written; at the first step, under an RPMDIntegrator.

    Example:
        >>> distance = kb.Distance(0, 1)
        >>> watcher = kb.TransitionReporter(None, 100, kb.Basin(distance, high=0.3), kb.Basin(distance, low=0.6))
        >>> simulation.reporters.append(watcher)  # doctest: +SKIP
        >>> watcher.transitions
        []
    """

    def __init__(
        self,
        file: FilePath | TextIO | None,
        interval: int,
        a: Basin,
        b: Basin,
        *,
        order_parameters: OrderParameters | None = None,
        harvest: FilePath | None = None,
        frames: int = 50,
        append: bool = False,
    ) -> None:
        super().__init__(interval)
        self._basins = BasinPair(a, b)
        self._file, self._append, self._order_parameters = file, append, order_parameters
        self._most = count(frames, "frames", 5)
        self._harvest = None if harvest is None else Path(harvest).absolute()
        if isinstance(file, str | Path) and not Path(file).absolute().parent.is_dir():
            raise InputError(f"cannot write {file}: its folder does not exist")
        if self._harvest is not None:
            try:
                self._harvest.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"cannot make the folder {harvest}: {error.strerror}") from None
        self._log: CsvLog | None = None
        self._excursion, self._left, self._step = Thinned(self._most - 1), 0, -1
        self.basin: str | None = None
        self.committed: str | None = None
        self.transitions: list[Transition] = []

    @property
    def candidates(self) -> list[Frame]:
        """Starts for `shoot`: the middle frame of each transition that has a frame between the basins."""
        return [each.path[len(each.path) // 2] for each in self.transitions if len(each.path) > 2]

    def report(self, simulation: Any, state: openmm.State) -> None:
        self._ready(simulation)
        state = simulation.context.getState(positions=True)  # the shared State may be wrapped, or out of date
        frame = Frame(finite(state.getPositions(asNumpy=True), NM, "positions", simulation), self._box(state))
        self._watch(frame, simulation.currentStep)
        if self._file is not None:
            self._write(self._file, frame, state.getTime().value_in_unit(PS))

    def _watch(self, frame: Frame, step: int) -> None:
        if step <= self._step:  # the script went back to a checkpoint, which is no transition
            self.committed = None
        self._step = step
        place = self._basins.locate(frame)
        self.basin = None if place is Outcome.UNDECIDED else place.name
        if self.basin is not None:
            if self.committed is not None and self.committed != self.basin:
                self._keep(Transition(self.committed, self._left, step, (*self._excursion.frames, frame)))
            self.committed, self._left, self._excursion = self.basin, step, Thinned(self._most - 1)
        self._excursion.append(frame)

    def _keep(self, transition: Transition) -> None:
        self.transitions.append(transition)
        if self._harvest is not None:
            files = (self._harvest / f"transition-{n}.npz" for n in itertools.count(len(self.transitions)))
            save_frames(next(file for file in files if not file.exists()), transition.path)

    def _write(self, file: FilePath | TextIO, frame: Frame, time: float) -> None:
        functions = self._order_parameters
        values = {} if functions is None else evaluate(functions, frame.positions, frame.box)
        if self._log is None:
            if taken := set(values) & {*_COLUMNS, "format_version"}:
                raise InputError(f"the log has its own column {min(taken)!r}; rename that order parameter")
            self._log = CsvLog(file, [*_COLUMNS, *values], _VERSION, self._append)
        own = (self._step, time, self.basin or "", self.committed or "", len(self.transitions))
        self._log.write({**dict(zip(_COLUMNS, own, strict=True)), **values})
