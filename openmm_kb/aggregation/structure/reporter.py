"""Structure, diffusion and rotation while the simulation runs."""

from typing import Any, TextIO

import openmm
from openmm import app

from openmm_kb.aggregation.structure.analysis import StructureAnalysis
from openmm_kb.aggregation.structure.result import COLUMNS, VERSION, Structure
from openmm_kb.core.errors import InputError
from openmm_kb.core.removed import cluster_status, present_molecules
from openmm_kb.core.tables import CsvLog
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import NM, PS
from openmm_kb.sampling.reporter import IntervalReporter, finite


class StructureReporter(IntervalReporter):
    """Takes in a frame every `interval` steps, and writes its G, contacts, energy and radius to a CSV file, if any.

    `options` are those of `trajectory_structure`. `system` gives the pair energies, if not the Simulation's own.
    It learns from an `EvaporationReporter` in the same Simulation which molecules to leave out.
    """

    def __init__(
        self,
        file: FilePath | TextIO | None,
        interval: int,
        *,
        append: bool = False,
        system: openmm.System | None = None,
        **options: Any,
    ) -> None:
        super().__init__(interval)
        self._file, self._append, self._system, self._options = file, append, system, options
        self._table: CsvLog | None = None
        self._analysis: StructureAnalysis | None = None

    def result(self) -> Structure:
        """The analysis of the frames that this reporter has seen, which do not include an appended file's."""
        if self._analysis is None:
            raise InputError("the reporter has seen no step yet; add it to simulation.reporters, and run")
        return self._analysis.result(self._status.tethered)

    def _attach(self, simulation: app.Simulation) -> None:
        if self._analysis is not None:
            raise InputError("a StructureReporter follows one System; make a new reporter for this Simulation")
        system = self._system or simulation.system
        analysis = StructureAnalysis(simulation.topology, system, self._periodic, **self._options)
        if self._file is not None:
            self._table = CsvLog(self._file, COLUMNS, VERSION, self._append)
        self._analysis, self._status = analysis, cluster_status(simulation)

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        self._ready(simulation)
        assert self._analysis is not None
        self._status = cluster_status(simulation)
        state = simulation.context.getState(positions=True)
        positions = finite(state.getPositions(asNumpy=True), NM, "positions", simulation)
        time, present = state.getTime().value_in_unit(PS), present_molecules(simulation)
        row = self._analysis.add(positions, self._box(state), time, state.getStepCount(), present)
        if row is not None and self._table is not None:
            self._table.write(row)
