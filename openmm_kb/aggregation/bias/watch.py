"""What a user must be told about a running bias: that it does nothing, is eased, or freezes the molecules.

The reporter and the drivers share these rules. The plugin repeats them in its Watch.cpp, and its tests compare the two.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import openmm

from openmm_kb.aggregation.bias.settings import BiasSettings
from openmm_kb.core.internals import bare
from openmm_kb.core.molecules import Molecules
from openmm_kb.core.units import BOLTZMANN, Bools, Floats
from openmm_kb.runs.integrators import current

EMPTY_APPLICATIONS, EMPTY_STEPS = 20, 1000  # a window is called empty after whichever comes first
READING_TIME = 0.1  # ps between two readings of the temperatures
_MEDIAN_CHI2 = 2.365974  # with three degrees of freedom
_COLD_READINGS, _COLD_MOLECULES = 3, 100  # the readings in a row, and the molecules in all of them, that settle it
_ERASING = 3.0  # relaxation times between two applications


class Application(NamedTuple):
    """One application's counts, as in the log."""

    pairs: int
    biased: int
    receivers: int
    energy: float
    easing: float


class Reading(NamedTuple):
    """Temperatures in K just before an application: of the selected molecules' translation, and of all motion."""

    time: float
    translation: float
    overall: float
    molecules: float


def translation_temperature(molecules: Molecules, velocities: Floats, members: Bools) -> float:
    """From the median molecule, since a few very hot ones in the vapour would hide a frozen cluster from the mean."""
    centres = molecules.centres(velocities)[members]
    twice_kinetic = molecules.masses[members] * np.einsum("mx,mx->m", centres, centres)
    return float(np.median(twice_kinetic)) / (_MEDIAN_CHI2 * BOLTZMANN)


def erasing_friction(integrator: openmm.Integrator, interval: int) -> str | None:
    """The warning for an integrator whose friction undoes each application long before the next."""
    integrator = current(integrator)
    if not hasattr(integrator, "getFriction"):
        return None
    friction, pause = bare(integrator.getFriction()), interval * bare(integrator.getStepSize())
    if friction * pause <= _ERASING:
        return None
    return (
        f"the integrator's friction of {friction:g}/ps erases each application of the bias long before the next, "
        f"{pause:g} ps later; lower the friction, or shorten the interval"
    )


def window_advice(energies: Floats, selected: int) -> str:
    """Suggests the window of the most strongly bound pairs, which bias about a quarter of the molecules."""
    bound = np.sort(energies[energies < -1e-6])
    if not len(bound):
        return "No two selected molecules attract each other within the cutoff; check the species and the cutoff"
    edge = float(bound[min(len(bound), max(1, selected // 8)) - 1])
    digit = 10.0 ** (math.floor(math.log10(-edge)) - 1)
    upper = -digit * math.floor(-0.99 * edge / digit)  # two digits, and clear of that pair
    return (
        f"The lowest pair energy is {bound[0]:.3g} kJ/mol, and the window (None, {upper:g}) would hold "
        f"{(bound < upper).sum()} of the {len(energies)} pairs within the cutoff"
    )


class Watch:
    """Follows one run. Each method returns the warning that is due, if any; each kind is given once.

    Attributes:
        applied, eased, skipped: The reporter's counts.
        read_at: The time of the latest reading, in ps.
    """

    def __init__(self, settings: BiasSettings, molecules: int, selected: int) -> None:
        self._settings, self._molecules, self._selected = settings, molecules, selected
        self.applied = self.eased = self.skipped = 0
        self._window_settled = selected < 2  # a pair has been in it, or the user has been told
        self.read_at, self._cold_readings, self._acted, self._froze = -math.inf, 0, False, False

    def count(self, application: Application, pair_energies: Callable[[], Floats]) -> str | None:
        """`pair_energies` gives those of the selected molecules, and is called only for a window that stays empty."""
        skipped, eased = application.easing == 0, 0 < application.easing < 1
        self.skipped += skipped
        self.applied += not skipped
        self.eased += eased
        self._acted |= application.energy > 0
        self._window_settled |= application.pairs > 0
        if self.applied >= EMPTY_APPLICATIONS or self.applied * self._settings.interval >= EMPTY_STEPS:
            return self.empty_window(pair_energies) or self._crowded(application, skipped, eased)
        return self._crowded(application, skipped, eased)

    def empty_window(self, pair_energies: Callable[[], Floats]) -> str | None:
        if self._window_settled:
            return None
        self._window_settled = True
        return (
            f"the bias has never acted so far: no pair's energy was in the window {self._settings.window} kJ/mol at "
            f"any of its first {self.applied} applications. {window_advice(pair_energies(), self._selected)}"
        )

    def _crowded(self, application: Application, skipped: bool, eased: bool) -> str | None:
        if skipped and self.skipped == 1:
            what = "none that can take their energy, so the bias did nothing"
        elif eased and self.eased == 1:
            what = f"{application.receivers} to take their energy, so the damping was eased to {application.easing:.0%}"
        else:
            return None
        return (
            f"{application.biased} of {self._molecules} molecules are biased, leaving {what}; narrow the window or "
            "limit the species. This is said once; the log's easing column shows each time"
        )

    def wants_reading(self, time: float) -> bool:
        return not self._froze and abs(time - self.read_at) > 0.999 * READING_TIME

    def read(self, reading: Reading) -> str | None:
        """Cold is below half the overall temperature, and for few molecules below four of the median's errors."""
        self.read_at = reading.time
        limit = min(0.5, math.exp(-4.5 / math.sqrt(reading.molecules)))
        if reading.translation < limit * reading.overall:
            self._cold_readings += 1
        else:
            self._cold_readings, self._acted = 0, False
        settled = self._cold_readings >= max(_COLD_READINGS, _COLD_MOLECULES / reading.molecules)
        if self._froze or not (settled and self._acted):
            return None
        self._froze = True
        return (
            f"the bias is freezing the molecules: at {reading.time:.4g} ps their translation has a temperature of "
            f"{reading.translation:.3g} K, while that of all motion is {reading.overall:.0f} K. Order that forms so "
            "says nothing about the set temperature; lengthen the interval, or narrow the window"
        )
