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
from openmm_kb.runs.integrators import Velocities, acting_groups, velocity_timing
from openmm_kb.sampling.reporter import IntervalReporter, finite


class AggregateReporter(IntervalReporter):
    """Writes a row of aggregate statistics to a CSV file every `interval` steps; `read_aggregates` reads it back.

    Args:
        file: The table's path, or an open text file.
        interval: The steps between rows.
        append: Whether to continue an existing table. Default: False.
        system: The System to take pair energies from. Default: the Simulation's own.
        **options: Those of `Aggregates`, such as `species`.

    Raises:
        InputError: Before the first step, for a bad option or an RPMDIntegrator.

    Example:
        >>> grain = kb.cut_crystallite("benzene", "benzene", 6)
        >>> simulation = openmm.app.Simulation(grain.topology, grain.system, openmm.VerletIntegrator(0.001))
        >>> simulation.context.setPositions(grain.positions)
        >>> simulation.reporters.append(kb.AggregateReporter("aggregates.csv", 10))
        >>> simulation.step(30)
        >>> kb.read_aggregates("aggregates.csv")["step"].tolist()
        [10.0, 20.0, 30.0]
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
        """The latest report in full. It has no speeds or relative velocities under a Brownian integrator."""
        return self._frame

    def _attach(self, simulation: app.Simulation) -> None:
        self._aggregates = Aggregates(simulation.topology, self._system or simulation.system, **self._options)
        self._table = self._table or open_table(self._file, self._append)

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        self._ready(simulation)
        groups = acting_groups(simulation.integrator)
        state = simulation.context.getState(positions=True, velocities=True, forces=True, groups=groups)
        overdamped = velocity_timing(simulation.integrator) is Velocities.MEANINGLESS
        self._frame = self._aggregates.compute(
            finite(state.getPositions(asNumpy=True), NM, "positions", simulation),
            self._box(state),
            None if overdamped else state.getVelocities(asNumpy=True),
            state.getForces(asNumpy=True),
            present=present_molecules(simulation),
        )
        assert self._table is not None
        self._table.write(table_row(self._frame, state.getStepCount(), state.getTime().value_in_unit(PS)))
