"""The options of a kinetic bias, checked once for the reporter, the drivers and the plugin."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from openmm import app, unit

from openmm_kb.core.chemistry.selection import Selectors, select_species, species_list
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.molecules import Molecules, check_atom_count, select_indices
from openmm_kb.core.units import KJ_MOL, NM, Bools, Scalar, count, number, positive


class Window(NamedTuple):
    """The pair energies on which the bias acts, in kJ/mol. Without a lower limit, `lower` is −∞."""

    lower: float
    upper: float

    def __str__(self) -> str:
        lower = "None" if math.isinf(self.lower) else f"{self.lower:g}"
        return f"({lower}, {self.upper:g})"


def as_window(window: Any) -> Window:
    """A user's (lower, upper), checked."""
    try:
        lower, upper = window
    except (TypeError, ValueError):
        raise InputError(f"window must be a pair (lower, upper) such as (-20, -15), not {window!r}") from None
    upper = number(upper, KJ_MOL, "the window's upper limit")
    if lower is None or (isinstance(lower, float) and lower == -math.inf):
        lower = -math.inf
    else:
        lower = number(lower, KJ_MOL, "the window's lower limit")
    if not lower < upper < 0:
        raise InputError(f"window needs lower < upper < 0, such as (-20, -15) kJ/mol; got ({lower:g}, {upper:g})")
    return Window(lower, upper)


def _as_schedule(schedule: Any, interval: int) -> tuple[int, int]:
    try:
        on, off = schedule
    except (TypeError, ValueError):
        raise InputError(f"schedule must be a pair (steps on, steps off), not {schedule!r}") from None
    on, off = count(on, "the schedule's steps on"), count(off, "the schedule's steps off", 0)
    if off and on < interval:
        raise InputError(f"the schedule is on for {on} steps, fewer than the interval of {interval}")
    return on, off


@dataclass(frozen=True)
class BiasSettings:
    """The arguments of `KineticBiasReporter` that decide what it does, as plain numbers in OpenMM's units."""

    interval: int
    window: Window
    species: list[str] | None
    molecules: list[int] | None
    cutoff: float | None
    schedule: tuple[int, int] | None
    max_share: float | None

    @classmethod
    def checked(
        cls,
        interval: int,
        window: Any,
        *,
        species: Selectors = None,
        molecules: Iterable[int] | None = None,
        cutoff: Scalar | None = None,
        schedule: tuple[int, int] | None = None,
        max_share: float | None = 1.0,
    ) -> "BiasSettings":
        interval = count(interval, "interval")
        if species is not None and molecules is not None:
            raise InputError("give species or molecules, not both")
        return cls(
            interval=interval,
            window=as_window(window),
            species=species_list(species),
            molecules=None if molecules is None else list(molecules),
            cutoff=None if cutoff is None else positive(cutoff, NM, "cutoff"),
            schedule=None if schedule is None else _as_schedule(schedule, interval),
            max_share=None if max_share is None else positive(max_share, unit.dimensionless, "max_share"),
        )

    @property
    def on_and_off(self) -> tuple[int, int]:
        return self.schedule or (1, 0)

    def is_on(self, step: int) -> bool:
        on, off = self.on_and_off
        return (step - 1) % (on + off) < on

    def select(self, molecules: Molecules, topology: app.Topology) -> Bools:
        """A mask of the molecules whose pairs count."""
        check_atom_count(topology, len(molecules.atoms))
        if self.molecules is None:
            selected = select_species(molecules, topology, self.species)
        else:
            selected = select_indices(molecules, self.molecules)
        if selected.sum() < 2:
            warnings.warn("the bias selects one molecule, so no pair: it will do nothing", KBWarning, stacklevel=4)
        return selected

    def run_inputs(self) -> dict[str, Any]:
        """Its record in a run directory's manifest."""
        lower, upper = self.window
        record = {
            "interval": self.interval,
            "window": (None if math.isinf(lower) else lower, upper),
            "species": self.species,
            "schedule": self.schedule,
            "max_share": self.max_share,
        }
        if self.cutoff is not None:
            record["cutoff"] = self.cutoff
        return record
