"""Aggregate analysis while the simulation runs."""

from typing import Any, TextIO

import openmm
from openmm import app

from openmm_kb.aggregation.aggregates.frame import AggregateFrame, Aggregates
from openmm_kb.aggregation.aggregates.series import open_table, table_row
from openmm_kb.core.removed import present_molecules
from openmm_kb.core.tables import CsvLog
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import NM, PS
from openmm_kb.sampling.reporter import IntervalReporter, finite


class AggregateReporter(IntervalReporter):
    """Writes a row of aggregate statistics to a CSV file every `interval` steps; `read_aggregates` reads it back.

    `options` are those of `Aggregates`. `system` gives the pair energies, if not the Simulation's own.
    """

    def __init__(
        self,
        file: FilePath | TextIO,
        interval: int,
        *,
        append: bool = False,
        system: openmm.System | None = None,
        **options: Any,
    ) -> None:
        super().__init__(interval)
        self._file, self._append, self._system, self._options = file, append, system, options
        self._table: CsvLog | None = None
        self._frame: AggregateFrame | None = None

    @property
    def frame(self) -> AggregateFrame | None:
        """The latest report in full, with the pairs' relative velocities and forces."""
        return self._frame

    def _attach(self, simulation: app.Simulation) -> None:
        self._aggregates = Aggregates(simulation.topology, self._system or simulation.system, **self._options)
        self._table = self._table or open_table(self._file, self._append)

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        self._ready(simulation)
        groups = simulation.integrator.getIntegrationForceGroups()
        state = simulation.context.getState(positions=True, velocities=True, forces=True, groups=groups)
        self._frame = self._aggregates._compute(
            finite(state.getPositions(asNumpy=True), NM, "positions", simulation),
            self._box(state),
            state.getVelocities(asNumpy=True),
            state.getForces(asNumpy=True),
            present_molecules(simulation),
        )
        assert self._table is not None
        self._table.write(table_row(self._frame, state.getStepCount(), state.getTime().value_in_unit(PS)))
