"""The kinetic bias of Lo Presti, Rizzato and Gavezzotti, as a reporter."""

import warnings
import weakref
from collections.abc import Iterable
from typing import Any, TextIO

import numpy as np
import openmm
from openmm import app

from openmm_kb.aggregation.bias import unapplied
from openmm_kb.aggregation.bias.equations import transfer
from openmm_kb.aggregation.bias.settings import BiasSettings
from openmm_kb.aggregation.bias.watch import (
    Application,
    Reading,
    Watch,
    erasing_friction,
    translation_temperature,
)
from openmm_kb.core.chemistry.selection import Selectors
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.molecules import atom_degrees_of_freedom, find_molecules
from openmm_kb.core.pair_model import BIAS_FORCE_NAME
from openmm_kb.core.removed import present_molecules
from openmm_kb.core.tables import CsvLog
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import BOLTZMANN, NM, PS, Bools, Floats, Scalar
from openmm_kb.forces.pair_energies import PairSums
from openmm_kb.runs.integrators import require_classical, require_velocities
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


def selected_energies(sums: PairSums, positions: Floats, box: Floats | None, selected: Bools) -> Floats:
    """The energies of all pairs of selected molecules within the cutoff."""
    pairs = sums.compute(positions, box)
    return pairs.total[selected[pairs.i] & selected[pairs.j]]


class KineticBiasReporter(IntervalReporter):
    """Every `interval` steps, cools the molecules of pairs whose energy lies in `window`, and warms all the others.

    A pair with lower < E < upper scales both molecules' kinetic energies by upper/E. The molecules in no such pair
    share what is removed, so the total kinetic energy is conserved. A biased run samples no equilibrium ensemble.

    It gives a `KBWarning` if no pair enters the window, and suggests another; if the damping has to be eased; if the
    selected molecules' translation falls below half the temperature of all motion; if friction erases the bias; and
    if steps are taken without it, since only `Simulation.step` calls reporters.

    Args:
        interval: The steps between applications.
        window: (lower, upper) in kJ/mol. Upper is negative, and lower may be None.
        species: Only pairs of two such molecules count; every other molecule can still receive. Residue names, or
            substances as "formula:C2H6O", "smiles:CCO" or "like:0". Default: all molecules.
        molecules: In place of `species`, molecule numbers as in `MoleculePairs`. Default: all.
        cutoff: Between centres of mass, in nm. Default: 1.5, or half the box's width if that is less.
        schedule: (steps on, steps off), repeated from step zero. Default: always on.
        max_share: The most that a receiver gets, in units of the receivers' mean kinetic energy, or None for no
            limit. Default: 1.
        log: A CSV file, which gets a row for each application. Default: none.
        append: Whether to continue an existing log. Default: False.
        system: The System to take pair energies from; give the original if the Simulation runs one from `with_wolf`.
            Default: the Simulation's own.

    Raises:
        InputError: For a bad argument; and before the first step, for an integrator that moves the atoms without
            velocities (Brownian) or is not classical (RPMD, QTB, Drude).

    References:
        Lo Presti, Rizzato and Gavezzotti, "A Kinetic-Bias Model for the Dynamic Simulation of Molecular Aggregation",
        equations 4 to 15.

    Example:
        >>> grain = kb.cut_crystallite("benzene", "benzene", 13)
        >>> simulation = openmm.app.Simulation(grain.topology, grain.system, openmm.VerletIntegrator(0.001))
        >>> simulation.context.setPositions(grain.positions)
        >>> simulation.context.setVelocitiesToTemperature(200, 1)
        >>> bias = kb.KineticBiasReporter(10, window=(None, -9), log="bias.csv")
        >>> simulation.reporters += [kb.ThermostatReporter(5, 200), bias]
        >>> simulation.step(50)
        >>> bias.applied + bias.skipped
        5
    """

    def __init__(
        self,
        interval: int,
        window: Any,
        *,
        species: Selectors = None,
        molecules: Iterable[int] | None = None,
        cutoff: Scalar | None = None,
        schedule: tuple[int, int] | None = None,
        max_share: float | None = 1.0,
        log: FilePath | TextIO | None = None,
        append: bool = False,
        system: openmm.System | None = None,
    ) -> None:
        settings = BiasSettings.checked(
            interval, window, species=species, molecules=molecules, cutoff=cutoff, schedule=schedule,
            max_share=max_share,
        )  # fmt: skip
        self._set_up(settings, log, append, system)
        unapplied.watch_replica_exchange(KineticBiasReporter)

    def _set_up(
        self, settings: BiasSettings, log: FilePath | TextIO | None, append: bool, system: openmm.System | None
    ) -> None:
        super().__init__(settings.interval)
        self._settings = settings
        self._log_to, self._append, self._system = log, append, system
        self._log: CsvLog | None = None
        self._watch = Watch(self._settings, 0, 0)
        self._due: int | None = None  # the step of the next call, by the last one
        self._told_of_bypass = False
        self._unused = weakref.finalize(self, unapplied.warn_never_applied)

    def __getstate__(self) -> dict[str, Any]:
        self._unused.detach()  # the copy may be the one that runs
        return vars(self)

    def __call__(self, sampler: Any) -> None:
        """A ReplicaExchangeSampler calls its own reporters so."""
        self._unused.detach()
        raise InputError(f"the kinetic bias cannot be a sampler's reporter: {unapplied.REMEDY}")

    @property
    def applied(self) -> int:
        """How many times the bias has been applied, with or without a pair in the window."""
        if self._unused.alive and unapplied.has_been_bypassed(self, self._interval):
            self._bypassed("the bias was never applied, though its Simulation has taken steps")
        return self._watch.applied

    @property
    def eased(self) -> int:
        """How many of those times `max_share` reduced the damping."""
        return self._watch.eased

    @property
    def skipped(self) -> int:
        """How many times it did nothing because no molecule could receive energy."""
        return self._watch.skipped

    def _tell(self, message: str | None) -> None:
        if message is not None:
            warnings.warn(message, KBWarning, stacklevel=3)

    def _bypassed(self, what: str) -> None:
        self._unused.detach()
        if not self._told_of_bypass:
            self._told_of_bypass = True
            self._tell(f"{what}: {unapplied.REMEDY}")

    def _attach(self, simulation: app.Simulation) -> None:
        if any(force.getName() == BIAS_FORCE_NAME for force in simulation.system.getForces()):
            raise InputError("the System holds the plugin's bias already; with the reporter it would be biased twice")
        self._check_integrator(simulation.integrator)
        state = simulation.context.getState(parameters=True)
        self._read_system(simulation, state)
        self._sums.cutoff_in(self._box(state))
        molecules = self._sums.molecules
        self._selected = self._settings.select(molecules, simulation.topology)
        self._free = molecules.free
        self._freedom = molecules.sum(atom_degrees_of_freedom(simulation.system))
        earlier, self._watch = self._watch, Watch(self._settings, len(molecules), int(self._selected.sum()))
        self._watch.applied, self._watch.eased, self._watch.skipped = earlier.applied, earlier.eased, earlier.skipped
        self._due = None
        if self._log_to is not None and self._log is None:
            self._log = CsvLog(self._log_to, LOG_COLUMNS, LOG_VERSION, self._append)

    def _check_integrator(self, integrator: openmm.Integrator) -> None:
        require_velocities(integrator, "the kinetic bias")
        require_classical(integrator, "the kinetic bias")
        self._tell(erasing_friction(integrator, self._interval))
        self._checked_part = _current_part(integrator)

    def _read_system(self, simulation: app.Simulation, state: openmm.State) -> None:
        system = self._system or simulation.system
        self._sums = PairSums(system, find_molecules(system), self._settings.cutoff, dict(state.getParameters()))

    def _ready(self, simulation: app.Simulation) -> None:
        self._unused.detach()
        super()._ready(simulation)
        if _current_part(simulation.integrator) != self._checked_part:
            self._check_integrator(simulation.integrator)

    def describeNextReport(self, simulation: app.Simulation) -> dict[str, Any]:
        request = super().describeNextReport(simulation)
        step = simulation.currentStep
        if self._due is not None and step >= self._due + self._interval:
            self._bypassed(f"the bias was not applied from step {self._due} to {step}")
        self._due = step + request["steps"]
        return request

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        self._ready(simulation)
        self._due = simulation.currentStep + self._interval
        if not self._settings.is_on(simulation.currentStep):
            return
        state = simulation.context.getState(positions=True, velocities=True, parameters=True)
        used = self._sums.model.parameters
        if used:
            now = dict(state.getParameters())
            if any(now.get(name, value) != value for name, value in used.items()):
                self._read_system(simulation, state)
        present = present_molecules(simulation)
        if present is None:
            present = np.ones(len(self._selected), dtype=bool)
        if (self._selected & present).any():
            self._apply(simulation, state, present)

    def _apply(self, simulation: app.Simulation, state: openmm.State, present: Bools) -> None:
        positions = finite(state.getPositions(asNumpy=True), NM, "positions", simulation)
        velocities = finite(state.getVelocities(asNumpy=True), SPEED, "velocities", simulation)
        molecules, box, selected = self._sums.molecules, self._box(state), self._selected & present
        lower, upper = self._settings.window
        pairs = self._sums.below(positions, box, upper, selected)
        inside = pairs.total > lower
        kinetic = molecules.kinetic_energies(velocities) * present
        damping = upper / pairs.total[inside]
        result = transfer(pairs.i[inside], pairs.j[inside], damping, kinetic, self._settings.max_share)
        if result.energy:
            simulation.context.setVelocities(velocities * np.sqrt(result.factors)[molecules.of_atom, None])

        time = state.getTime().value_in_unit(PS)
        counts = Application(len(damping), int(result.biased.sum()), result.receivers, result.energy, result.easing)
        if self._log is not None:
            after = kinetic * result.factors
            temperatures = self._temperature(after, result.biased), self._temperature(after, ~result.biased & present)
            self._log.write(dict(zip(LOG_COLUMNS, (state.getStepCount(), time, *counts, *temperatures), strict=True)))
        self._tell(self._watch.count(counts, lambda: selected_energies(self._sums, positions, box, selected)))
        moving = selected & self._free
        if self._watch.wants_reading(time) and moving.any():
            translation = translation_temperature(molecules, velocities, moving)
            overall = float(self._temperature(kinetic, present))
            self._take(state.getStepCount(), Reading(time, translation, overall, int(moving.sum())))

    def _take(self, step: int, reading: Reading) -> None:
        self._tell(self._watch.read(reading))

    def _temperature(self, kinetic: Floats, group: Bools) -> float | str:
        freedom = self._freedom[group].sum()
        return 2 * kinetic[group].sum() / (BOLTZMANN * freedom) if freedom else ""


class RecordingBias(KineticBiasReporter):
    """The bias in a driver's worker. It serves many runs, so it leaves the judging of its readings to the driver."""

    def __init__(self, settings: BiasSettings, log: TextIO, system: openmm.System) -> None:
        self._set_up(settings, log, False, system)
        self._unused.detach()
        self._readings: list[tuple[float, ...]] = []

    def _take(self, step: int, reading: Reading) -> None:
        self._watch.read_at = reading.time
        self._readings.append((step, *reading))

    def take_readings(self) -> Floats:
        """Those since the last call, as rows of the step and a `Reading`."""
        readings, self._readings, self._watch.read_at = self._readings, [], -np.inf
        return np.array(readings).reshape(-1, 1 + len(Reading._fields))


def _current_part(integrator: openmm.Integrator) -> int:
    """Which integrator of a CompoundIntegrator takes the next step."""
    return int(integrator.getCurrentIntegrator()) if isinstance(integrator, openmm.CompoundIntegrator) else 0
