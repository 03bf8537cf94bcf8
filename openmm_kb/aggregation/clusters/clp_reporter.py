"""The four terms of the Coulomb-London-Pauli energy while the simulation runs."""

from typing import TextIO

import openmm
from openmm import app

from openmm_kb.core.tables import CsvLog
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import NM, PS
from openmm_kb.forces.clp_energies import CLPEnergies, CLPTerms
from openmm_kb.sampling.reporter import IntervalReporter, finite

LOG_VERSION = 1
LOG_COLUMNS = ("step", "time_ps", *(f"{name}_kj_mol" for name in (*CLPTerms._fields, "total")))
_SHARED = {"Threads", "Precision", "DeviceIndex", "OpenCLPlatformIndex"}


class CLPReporter(IntervalReporter):
    """Writes the terms that `CLPEnergies` gives to a CSV file every `interval` steps.

    `system` is the System to take them from, if not the Simulation's own.
    """

    def __init__(
        self, file: FilePath | TextIO, interval: int, *, append: bool = False, system: openmm.System | None = None
    ) -> None:
        super().__init__(interval)
        self._file, self._append, self._system = file, append, system
        self._log: CsvLog | None = None

    def _attach(self, simulation: app.Simulation) -> None:
        platform = simulation.context.getPlatform()
        names = _SHARED.intersection(platform.getPropertyNames())
        properties = {name: platform.getPropertyValue(simulation.context, name) for name in names}
        self._energies = CLPEnergies(self._system or simulation.system, platform=platform, properties=properties)
        self._log = self._log or CsvLog(self._file, LOG_COLUMNS, LOG_VERSION, self._append)

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        self._ready(simulation)
        state = simulation.context.getState(positions=True)
        positions = finite(state.getPositions(asNumpy=True), NM, "positions", simulation)
        terms = self._energies.compute(positions, self._box(state))
        values = state.getStepCount(), state.getTime().value_in_unit(PS), *terms, terms.total
        assert self._log is not None
        self._log.write(dict(zip(LOG_COLUMNS, values, strict=True)))
