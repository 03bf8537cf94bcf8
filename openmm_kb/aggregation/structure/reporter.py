"""Structure, diffusion and rotation while the simulation runs."""

from typing import Any, TextIO

import openmm
from openmm import app

from openmm_kb.aggregation.structure.analysis import StructureAnalysis
from openmm_kb.aggregation.structure.result import COLUMNS, VERSION, Structure
from openmm_kb.core.errors import InputError
from openmm_kb.core.internals import bare
from openmm_kb.core.removed import cluster_status, present_molecules
from openmm_kb.core.tables import CsvLog
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import NM, PS
from openmm_kb.runs.integrators import current
from openmm_kb.sampling.reporter import IntervalReporter, finite


class StructureReporter(IntervalReporter):
    """Gathers one species' radial distributions, symmetry indices, diffusion and rotation while a Simulation runs.

    It learns from an `EvaporationReporter` in the same Simulation which molecules to leave out.

    Args:
        file: A CSV file that gets each frame's G, contacts, energy and radius; or None.
        interval: The steps between frames.
        append: Whether to continue an existing table. Default: False.
        system: The System to take pair energies from. Default: the Simulation's own.
        **options: Those of `trajectory_structure`, such as `species`.

    Raises:
        InputError: Before the first step, for a bad option, a mixture without `species`, or an RPMDIntegrator.

    Example:
        >>> grain = kb.cut_crystallite("benzene", "benzene", 6)
        >>> simulation = openmm.app.Simulation(grain.topology, grain.system, openmm.VerletIntegrator(0.001))
        >>> simulation.context.setPositions(grain.positions)
        >>> reporter = kb.StructureReporter(None, 10)
        >>> simulation.reporters.append(reporter)
        >>> simulation.step(30)
        >>> reporter.result()["molecules"].tolist()
        [6.0, 6.0, 6.0]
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
        """The analysis of the frames that this reporter has seen, which do not include an appended file's.

        Returns:
            The curves, means and rates. A variable time step gives no diffusion or rotation, and a note says so.
        """
        if self._analysis is None:
            raise InputError("the reporter has seen no step yet; add it to simulation.reporters, and run")
        return self._analysis.result(self._status.tethered, self._friction)

    def _attach(self, simulation: app.Simulation) -> None:
        if self._analysis is not None:
            raise InputError("a StructureReporter follows one System; make a new reporter for this Simulation")
        integrator = current(simulation.integrator)
        self._friction = bare(integrator.getFriction()) if hasattr(integrator, "getFriction") else 0.0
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
