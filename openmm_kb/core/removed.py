"""What the cluster reporters tell the other reporters of one Simulation: which molecules and motions still count."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import openmm
from openmm import app

from openmm_kb.core.errors import KBWarning
from openmm_kb.core.isolated import centre_of, lengths
from openmm_kb.core.molecules import (
    Molecules,
    atom_degrees_of_freedom,
    degrees_of_freedom,
    find_molecules,
    particle_masses,
    select_indices,
)
from openmm_kb.core.units import Bools, Floats, Ints

PARKED = 50.0  # nm; a removed molecule is put at least this far beyond the cluster


@dataclass
class ClusterStatus:
    present: Bools | None = None
    tethered: Bools | None = None
    held: int = 0  # the degrees of freedom that go with net translation and rotation


_STATUS: WeakKeyDictionary[app.Simulation, ClusterStatus] = WeakKeyDictionary()


def cluster_status(simulation: app.Simulation) -> ClusterStatus:
    return _STATUS.setdefault(simulation, ClusterStatus())


def present_molecules(simulation: app.Simulation) -> Bools | None:
    """A mask of the molecules that have not been removed; None if none has."""
    present = cluster_status(simulation).present
    return None if present is None or present.all() else present


def tethered_molecules(simulation: app.Simulation) -> Bools | None:
    """A mask of the molecules that have ever been pulled back; None if none has."""
    tethered = cluster_status(simulation).tethered
    return None if tethered is None or not tethered.any() else tethered


class CountedMotion:
    """What counts towards any temperature: not the removed molecules, nor the net motions that are held at zero."""

    def __init__(self, system: openmm.System) -> None:
        self._system, self._masses, self._freedom = system, particle_masses(system), atom_degrees_of_freedom(system)
        self._held = round(self._freedom.sum()) - degrees_of_freedom(system)

    @cached_property
    def _molecule_of_atom(self) -> Ints:
        return find_molecules(self._system).of_atom

    def _only(self, per_atom: Floats, present: Bools | None) -> Floats:
        return per_atom if present is None else per_atom * present[self._molecule_of_atom]

    def masses(self, present: Bools | None) -> Floats:
        """Each atom's mass, or zero if its molecule is not `present`."""
        return self._only(self._masses, present)

    def held(self, by_reporter: int) -> int:
        """The degrees of freedom that a reporter or a CMMotionRemover takes."""
        return max(self._held, by_reporter)

    def read(self, simulation: app.Simulation, velocities: Floats) -> tuple[float, int]:
        """The kinetic energy and the degrees of freedom of all that still counts in the Simulation."""
        present = present_molecules(simulation)
        kinetic = 0.5 * float(self.masses(present) @ np.einsum("ax,ax->a", velocities, velocities))
        return kinetic, round(self._only(self._freedom, present).sum()) - self.held(cluster_status(simulation).held)


def as_removed(molecules: Molecules, removed: Iterable[int]) -> Bools:
    """A mask from a user's list of removed molecules, which may be empty."""
    numbers = list(removed)
    return select_indices(molecules, numbers) if numbers else np.zeros(len(molecules), dtype=bool)


def present_in(molecules: Molecules, positions: Floats, box: Floats | None, ever_removed: Bools) -> Bools:
    """A mask of the molecules that still count in a stored frame, given those that the whole run removed."""
    present = np.ones(len(molecules), dtype=bool)
    if ever_removed.any():
        centres = molecules.centres(positions)
        present = ~ever_removed | (lengths(centres - centre_of(molecules, centres, ~ever_removed)) < 0.9 * PARKED)
    if box is None and np.ptp(positions[present[molecules.of_atom], 0]) > 0.9 * PARKED:
        warnings.warn(
            "some molecules lie as far away as removed ones do, yet count in every average; if the run removed them, "
            "give its table with --evaporation, or pass removed=read_evaporation(file).removed",
            KBWarning,
            stacklevel=2,
        )
    return present
