"""What the cluster reporters tell the other reporters of one Simulation: which molecules and motions still count."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from openmm import app

from openmm_kb.core.errors import KBWarning
from openmm_kb.core.isolated import centre_of, lengths
from openmm_kb.core.molecules import Molecules, select_indices
from openmm_kb.core.units import Bools, Floats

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
