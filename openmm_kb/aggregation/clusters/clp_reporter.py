"""The four terms of the Coulomb-London-Pauli energy while the simulation runs."""

from typing import TextIO

import openmm
from openmm import app

from openmm_kb.core.computations import original_system
from openmm_kb.core.tables import CsvLog
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import NM, PS
from openmm_kb.forces.clp_energies import CLPEnergies, CLPTerms
from openmm_kb.runs.contexts import Device
from openmm_kb.sampling.reporter import IntervalReporter, finite

LOG_VERSION = 1
LOG_COLUMNS = ("step", "time_ps", *(f"{name}_kj_mol" for name in (*CLPTerms._fields, "total")))


class CLPReporter(IntervalReporter):
    """Writes the Coulomb, polarization, dispersion and repulsion terms of `CLPEnergies` to a CSV file, in kJ/mol.

    Args:
        file: The table's path, or an open text file.
        interval: The steps between rows.
        append: Whether to continue an existing table. Default: False.
        system: The System from `with_clp` to take the terms from. Default: the Simulation's own.

    Raises:
        InputError: Before the first step, if the System is not from `with_clp`, or for an RPMDIntegrator.

    Example:
        >>> simulation.reporters.append(kb.CLPReporter("terms.csv", 1000))  # doctest: +SKIP
    """

    def __init__(
        self, file: FilePath | TextIO, interval: int, *, append: bool = False, system: openmm.System | None = None
    ) -> None:
        super().__init__(interval)
        self._file, self._append, self._system = file, append, system
        self._log: CsvLog | None = None

    def _attach(self, simulation: app.Simulation) -> None:
        device = Device.of(simulation.context)
        properties = {**device.place, **device.properties}
        system = original_system(self._system or simulation.system)
        self._energies = CLPEnergies(system, platform=device.platform, properties=properties)
        self._log = self._log or CsvLog(self._file, LOG_COLUMNS, LOG_VERSION, self._append)

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        self._ready(simulation)
        state = simulation.context.getState(positions=True)
        positions = finite(state.getPositions(asNumpy=True), NM, "positions", simulation)
        terms = self._energies.compute(positions, self._box(state))
        values = state.getStepCount(), state.getTime().value_in_unit(PS), *terms, terms.total
        assert self._log is not None
        self._log.write(dict(zip(LOG_COLUMNS, values, strict=True)))
