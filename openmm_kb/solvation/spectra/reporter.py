"""The energy gap to a ghost state, for single configurations and while a simulation runs."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TextIO

import openmm
from openmm import app

from openmm_kb.core.computations import is_accelerated
from openmm_kb.core.errors import InputError
from openmm_kb.core.molecules import find_molecules
from openmm_kb.core.platforms import as_device, is_gpu
from openmm_kb.core.tables import CsvLog
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import NM, PS
from openmm_kb.runs.contexts import Device, copy_parameters, probe_context
from openmm_kb.runs.integrators import acting_groups, require_one_copy
from openmm_kb.sampling.reporter import IntervalReporter, finite
from openmm_kb.solvation.spectra.lines import WAVENUMBERS
from openmm_kb.solvation.spectra.two_states import PARTS, TwoStates

VERSION = 1
_UNITS = {"kj_mol": 1.0, "per_cm": WAVENUMBERS}
_COLUMNS = [(part, suffix) for suffix in _UNITS for part in (*PARTS, "solvent", "total")]


@dataclass(frozen=True)
class Gap:
    """The ghost's energy less the ground state's, in kJ/mol.

    Attributes:
        coulomb: The Coulomb part with the surroundings.
        lj: The Lennard-Jones part with the surroundings.
        intramolecular: The gap of the chromophore alone in vacuum, in the same geometry.
        solvent: `coulomb` plus `lj`: the solvent shift.
        total: The sum of all parts.
    """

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

    def __init__(
        self, system: openmm.System, ghost: openmm.System, chromophore: Any, device: Device, groups: int = -1
    ) -> None:
        states = TwoStates(system, ghost, chromophore, groups=groups, gpu=is_gpu(device.platform))
        joint = states.system
        if device.platform == "CPU" and is_accelerated(system):
            from openmm_kb.forces.accelerated.system import accelerated  # numba takes a while to load

            joint = accelerated(joint)[0]
        self._gap, self.context = states.gap, probe_context(joint, device, precise=True)

    def __call__(self, positions: Any, box: Any) -> Gap:
        if box is not None:
            self.context.setPeriodicBoxVectors(*box)
        self.context.setPositions(positions)
        self.context.computeVirtualSites()
        return Gap(*self._gap(self.context).tolist())


class EnergyGap:
    """The energy of a ghost state less that of the ground state, split into parts, for any configuration.

    Args:
        system: The ground state.
        ghost: The same atoms with other parameters, as from `ghost_system`.
        chromophore: The atoms whose terms among themselves count as intramolecular. Default: those of every molecule
            with a changed atom.
        platform: OpenMM's platform, or its name. Default: the fastest.

    Raises:
        InputError: If the two Systems have the same forces, or differ in atoms, exclusions or cutoffs.

    References:
        Cazade, Bordat, Baraille, Brown, Smith and Todorov, Mol. Simul. 37, 43 (2011).

    Example:
        >>> system, force = openmm.System(), openmm.NonbondedForce()
        >>> for _ in range(2):  # argon atoms
        ...     _ = system.addParticle(39.95), force.addParticle(0.0, 0.34, 1.0)
        >>> _ = system.addForce(force)
        >>> positions = [[0, 0, 0], [0.34 * 2 ** (1 / 6), 0, 0]]  # at the bottom of their well
        >>> ghost = kb.ghost_system(system, [0], pair_epsilon_scale=1.07)
        >>> round(kb.EnergyGap(system, ghost).compute(positions, None).solvent, 4)
        -0.07
    """

    def __init__(
        self,
        system: openmm.System,
        ghost: openmm.System,
        *,
        chromophore: Iterable[int] | None = None,
        platform: str | openmm.Platform | None = None,
    ) -> None:
        self._probe = _Probe(system, ghost, chromophore, as_device(platform))
        self._molecules, self._periodic = find_molecules(system), system.usesPeriodicBoundaryConditions()

    def compute(self, positions: Any, box: Any) -> Gap:
        """The gap in one configuration.

        Args:
            positions: One row for each atom, in nm, with whole molecules.
            box: The box vectors as rows, in nm; None for an isolated System.

        Returns:
            Its parts, in kJ/mol.

        Raises:
            InputError: If the positions are in a wrong unit, or the box is missing or too small.
        """
        if self._periodic and box is None:
            raise InputError("the System is periodic, so give its box vectors")
        positions, box = self._molecules.checked(positions, box if self._periodic else None)
        try:
            return self._probe(positions, box)
        except openmm.OpenMMException as error:
            raise InputError(f"OpenMM cannot compute this configuration: {error}") from None


class GhostReporter(IntervalReporter):
    """Writes the gap to a ghost state to a CSV file, in kJ/mol and cm⁻¹.

    It only reads from the Simulation, so the ghost exerts no force. Forces that the integrator leaves out do not count.

    Args:
        file: A path, or an open text file.
        interval: The steps between reports.
        ghost: The same atoms with other parameters, as from `ghost_system`.
        chromophore: The atoms whose terms among themselves count as intramolecular. Default: those of every molecule
            with a changed atom.
        append: Whether to continue an existing file. Default: False.

    Raises:
        InputError: At the first step, for an RPMDIntegrator or a ghost that does not fit the Simulation's System.

    References:
        Cazade, Bordat, Baraille, Brown, Smith and Todorov, Mol. Simul. 37, 43 (2011).

    Example:
        >>> excited = kb.ghost_system(simulation.system, range(6), pair_epsilon_scale=1.07)  # doctest: +SKIP
        >>> simulation.reporters.append(kb.GhostReporter("gap.csv", 50, excited))  # doctest: +SKIP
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
        require_one_copy(simulation.integrator, "GhostReporter")
        device, groups = Device.of(simulation.context), acting_groups(simulation.integrator)
        self._probe = _Probe(simulation.system, self._ghost, self._chromophore, device, groups)
        columns = ["step", "time_ps", *map("_".join, _COLUMNS)]
        self._table = self._table or CsvLog(self._file, columns, VERSION, self._append)

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        self._ready(simulation)
        state = simulation.context.getState(positions=True)
        copy_parameters(simulation.context, self._probe.context)
        positions = finite(state.getPositions(asNumpy=True), NM, "positions", simulation)
        self._gap = self._probe(positions, self._box(state))
        row = {f"{part}_{suffix}": getattr(self._gap, part) * _UNITS[suffix] for part, suffix in _COLUMNS}
        assert self._table is not None
        self._table.write({"step": state.getStepCount(), "time_ps": state.getTime().value_in_unit(PS), **row})
