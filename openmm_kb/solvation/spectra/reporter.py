"""The energy gap to a ghost state, for single configurations and while a simulation runs."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TextIO

import openmm
from openmm import app

from openmm_kb.core.box import as_box
from openmm_kb.core.errors import InputError
from openmm_kb.core.platforms import choose_platform, warn_of_missed_pairs
from openmm_kb.core.tables import CsvLog
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import NM, PS, vectors
from openmm_kb.sampling.reporter import IntervalReporter, finite
from openmm_kb.solvation.spectra.lines import WAVENUMBERS
from openmm_kb.solvation.spectra.two_states import PARTS, TwoStates

VERSION = 1
_UNITS = {"kj_mol": 1.0, "per_cm": WAVENUMBERS}
_COLUMNS = [(part, suffix) for suffix in _UNITS for part in (*PARTS, "solvent", "total")]


@dataclass(frozen=True)
class Gap:
    """The ghost's energy less the ground state's, in kJ/mol."""

    coulomb: float
    lj: float
    intramolecular: float

    @property
    def solvent(self) -> float:
        return self.coulomb + self.lj

    @property
    def total(self) -> float:
        return self.solvent + self.intramolecular


class _Probe:
    """A Context of its own that holds only the forces in which the states differ, and is never stepped."""

    def __init__(self, states: TwoStates, platform: openmm.Platform, properties: Mapping[str, str]) -> None:
        warn_of_missed_pairs(states.system, platform.getName())
        self._gap, context = states.gap, None
        if "Precision" in platform.getPropertyNames() and properties.get("Precision", "single") == "single":
            with suppress(openmm.OpenMMException):  # not every device can sum in double precision
                mixed = {**properties, "Precision": "mixed"}
                context = openmm.Context(states.system, openmm.VerletIntegrator(0.001), platform, mixed)
        self.context = context or openmm.Context(states.system, openmm.VerletIntegrator(0.001), platform, properties)

    def __call__(self, positions: Any, box: Any) -> Gap:
        if box is not None:
            self.context.setPeriodicBoxVectors(*box)
        self.context.setPositions(positions)
        self.context.computeVirtualSites()
        return Gap(*self._gap(self.context).tolist())


class EnergyGap:
    """The energy of the `ghost` System less that of `system`, split into parts, for any configuration.

    `chromophore` lists the atoms whose terms among themselves count as intramolecular; by default those of every
    molecule with a changed atom.
    """

    def __init__(
        self,
        system: openmm.System,
        ghost: openmm.System,
        *,
        chromophore: Iterable[int] | None = None,
        platform: str | openmm.Platform | None = None,
    ) -> None:
        self._probe = _Probe(TwoStates(system, ghost, chromophore), choose_platform(platform), {})
        self._atoms, self._periodic = system.getNumParticles(), system.usesPeriodicBoundaryConditions()

    def compute(self, positions: Any, box: Any) -> Gap:
        """The gap in kJ/mol, as `coulomb`, `lj`, their sum `solvent`, `intramolecular` and `total`."""
        if self._periodic and box is None:
            raise InputError("the System is periodic, so give its box vectors")
        try:
            return self._probe(
                vectors(positions, NM, "positions", self._atoms), as_box(box) if self._periodic else None
            )
        except openmm.OpenMMException as error:
            raise InputError(f"OpenMM cannot compute this configuration: {error}") from None


class GhostReporter(IntervalReporter):
    """Writes the gap to the `ghost` System to a CSV file every `interval` steps, in kJ/mol and cm⁻¹.

    It only reads from the Simulation, so the ghost exerts no force. `chromophore` is as in `EnergyGap`.
    """

    def __init__(
        self,
        file: FilePath | TextIO,
        interval: int,
        ghost: openmm.System,
        *,
        chromophore: Iterable[int] | None = None,
        append: bool = False,
    ) -> None:
        super().__init__(interval)
        self._file, self._append, self._ghost = file, append, ghost
        self._chromophore = list(chromophore) if isinstance(chromophore, Iterable) else chromophore
        self._table: CsvLog | None = None
        self._gap: Gap | None = None

    @property
    def gap(self) -> Gap | None:
        """The latest report, in kJ/mol."""
        return self._gap

    def _attach(self, simulation: app.Simulation) -> None:
        context, groups = simulation.context, simulation.integrator.getIntegrationForceGroups()
        platform = context.getPlatform()
        kept = [name for name in platform.getPropertyNames() if name.endswith(("Index", "Threads", "Precision"))]
        properties = {name: platform.getPropertyValue(context, name) for name in kept}
        self._probe = _Probe(
            TwoStates(simulation.system, self._ghost, self._chromophore, groups=groups), platform, properties
        )
        self._shared = set(self._probe.context.getParameters()) & set(context.getParameters())
        columns = ["step", "time_ps", *map("_".join, _COLUMNS)]
        self._table = self._table or CsvLog(self._file, columns, VERSION, self._append)

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        self._ready(simulation)
        state = simulation.context.getState(positions=True)
        for name in self._shared:
            self._probe.context.setParameter(name, simulation.context.getParameter(name))
        positions = finite(state.getPositions(asNumpy=True), NM, "positions", simulation)
        self._gap = self._probe(positions, self._box(state))
        row = {f"{part}_{suffix}": getattr(self._gap, part) * _UNITS[suffix] for part, suffix in _COLUMNS}
        assert self._table is not None
        self._table.write({"step": state.getStepCount(), "time_ps": state.getTime().value_in_unit(PS), **row})
