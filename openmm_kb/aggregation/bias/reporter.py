"""The kinetic bias of Lo Presti, Rizzato and Gavezzotti, as a reporter."""

import warnings
from collections.abc import Iterable
from typing import Any, TextIO

import numpy as np
import openmm
from openmm import app, unit

from openmm_kb.aggregation.bias.equations import Transfer, as_window, transfer
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.molecules import (
    Molecules,
    atom_degrees_of_freedom,
    check_atom_count,
    select_indices,
    select_species,
)
from openmm_kb.core.pair_model import BIAS_FORCE_NAME
from openmm_kb.core.removed import present_molecules
from openmm_kb.core.tables import CsvLog
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import BOLTZMANN, NM, PS, Bools, Floats, Scalar, count, positive
from openmm_kb.forces.pair_energies import PairEnergies
from openmm_kb.sampling.reporter import SPEED, IntervalReporter, finite

LOG_VERSION = 1
LOG_COLUMNS = (
    "step",
    "time_ps",
    "pairs",
    "molecules_biased",
    "receivers",
    "energy_moved_kj_mol",
    "easing",
    "temperature_biased_k",
    "temperature_unbiased_k",
)


def _as_schedule(schedule: Any) -> tuple[int, int]:
    try:
        on, off = (1, 0) if schedule is None else schedule
    except (TypeError, ValueError):
        raise InputError(f"schedule must be a pair (steps on, steps off), not {schedule!r}") from None
    return count(on, "the schedule's steps on"), count(off, "the schedule's steps off", 0)


class KineticBiasReporter(IntervalReporter):
    """Every `interval` steps, cools the molecules of pairs whose energy lies in `window` and warms all the others.

    A pair with lower < E < upper scales both molecules' kinetic energies by upper/E. Total kinetic energy is
    conserved. A biased run samples no equilibrium ensemble.

    Args:
        interval: steps between applications.
        window: (lower, upper) in kJ/mol, with upper negative; lower may be None.
        species: residue names. Only pairs of two such molecules count; every other molecule can still receive.
        molecules: in place of `species`, molecule numbers as in `PairEnergies`.
        cutoff: between centres of mass, as in `PairEnergies`.
        schedule: (steps on, steps off), repeated from step zero.
        max_share: the most that a receiver gets, in units of the receivers' mean kinetic energy; None for no limit.
        log: a CSV file, which gets a row for each application.
        append: continue an existing log.
        system: the System to take pair energies from, if not the Simulation's own.
    """

    def __init__(
        self,
        interval: int,
        window: Any,
        *,
        species: str | Iterable[str] | None = None,
        molecules: Iterable[int] | None = None,
        cutoff: Scalar | None = None,
        schedule: tuple[int, int] | None = None,
        max_share: float | None = 1.0,
        log: FilePath | TextIO | None = None,
        append: bool = False,
        system: openmm.System | None = None,
    ) -> None:
        super().__init__(interval)
        self._lower, self._upper = as_window(window)
        if species is not None and molecules is not None:
            raise InputError("give species or molecules, not both")
        self._species = species if species is None or isinstance(species, str) else list(species)
        self._indices = None if molecules is None else list(molecules)
        self._cutoff = None if cutoff is None else positive(cutoff, NM, "cutoff")
        self._on, self._off = _as_schedule(schedule)
        if self._off and self._on < self._interval:
            raise InputError(f"the schedule is on for {self._on} steps, fewer than the interval of {interval}")
        self._max_share = None if max_share is None else positive(max_share, unit.dimensionless, "max_share")
        self._log_to, self._append, self._log = log, append, None
        self._system = system
        self._applied = self._eased = self._skipped = 0

    @property
    def applied(self) -> int:
        """How many times the bias has been applied, with or without a pair in the window."""
        return self._applied

    @property
    def eased(self) -> int:
        """How many of those times `max_share` reduced the damping."""
        return self._eased

    @property
    def skipped(self) -> int:
        """How many times it did nothing because no molecule could receive energy."""
        return self._skipped

    def _select(self, molecules: Molecules, topology: app.Topology) -> Bools:
        check_atom_count(topology, len(molecules.atoms))
        if self._indices is None:
            selected = select_species(molecules, topology, self._species)
        else:
            selected = select_indices(molecules, self._indices)
        if selected.sum() < 2:
            warnings.warn("the bias selects one molecule, so no pair: it will do nothing", KBWarning, stacklevel=3)
        return selected

    def _attach(self, simulation: app.Simulation) -> None:
        if any(force.getName() == BIAS_FORCE_NAME for force in simulation.system.getForces()):
            raise InputError("the System holds the plugin's bias already; with the reporter it would be biased twice")
        state = simulation.context.getState(parameters=True)
        self._read_system(simulation, state)
        self._energies._cutoff_in(self._box(state))
        molecules = self._energies._molecules
        self._selected = self._select(molecules, simulation.topology)
        self._freedom = molecules.sum(atom_degrees_of_freedom(simulation.system))
        if self._log_to is not None and self._log is None:
            self._log = CsvLog(self._log_to, LOG_COLUMNS, LOG_VERSION, self._append)  # type: ignore[assignment]

    def _read_system(self, simulation: app.Simulation, state: openmm.State) -> None:
        system = self._system or simulation.system
        self._energies = PairEnergies(system, self._cutoff, parameters=dict(state.getParameters()))

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        self._ready(simulation)
        if (simulation.currentStep - 1) % (self._on + self._off) >= self._on:
            return
        state = simulation.context.getState(positions=True, velocities=True, parameters=True)
        if used := self._energies._model.parameters:
            now = dict(state.getParameters())
            if any(now.get(name, value) != value for name, value in used.items()):
                self._read_system(simulation, state)
        positions = finite(state.getPositions(asNumpy=True), NM, "positions", simulation)
        velocities = finite(state.getVelocities(asNumpy=True), SPEED, "velocities", simulation)

        molecules = self._energies._molecules
        present = present_molecules(simulation)
        present = np.ones(len(molecules), dtype=bool) if present is None else present
        if not (selected := self._selected & present).any():
            return
        pairs = self._energies._below(positions, self._box(state), self._upper, selected)
        inside = pairs.total > self._lower
        kinetic = molecules.kinetic_energies(velocities) * present
        result = transfer(pairs.i[inside], pairs.j[inside], self._upper / pairs.total[inside], kinetic, self._max_share)
        if result.energy:
            simulation.context.setVelocities(velocities * np.sqrt(result.factors)[molecules.of_atom, None])

        self._count(result)
        if self._log is not None:
            after = kinetic * result.factors
            values = (
                state.getStepCount(),
                state.getTime().value_in_unit(PS),
                int(inside.sum()),
                int(result.biased.sum()),
                result.receivers,
                result.energy,
                result.easing,
                self._temperature(after, result.biased),
                self._temperature(after, ~result.biased & present),
            )
            self._log.write(dict(zip(LOG_COLUMNS, values, strict=True)))

    def _temperature(self, kinetic: Floats, group: Bools) -> float | str:
        freedom = self._freedom[group].sum()
        return 2 * kinetic[group].sum() / (BOLTZMANN * freedom) if freedom else ""

    def _count(self, result: Transfer) -> None:
        skipped = result.easing == 0
        self._skipped += skipped
        self._applied += not skipped
        self._eased += 0 < result.easing < 1
        if skipped and self._skipped == 1:
            what = "leaving none that can take their energy, so the bias did nothing"
        elif 0 < result.easing < 1 and self._eased == 1:
            what = f"leaving {result.receivers} to take their energy, so the damping was eased to {result.easing:.0%}"
        else:
            return
        warnings.warn(
            f"{result.biased.sum()} of {len(result.biased)} molecules are biased, {what}; narrow the window or limit "
            "the species. This is said once; the log's easing column shows each time",
            KBWarning,
            stacklevel=3,
        )
