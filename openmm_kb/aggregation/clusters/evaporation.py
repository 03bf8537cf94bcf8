"""A cluster's evaporation in time: the table's format, the rates and the lifetime."""

import csv
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_kb.core.errors import InputError
from openmm_kb.core.estimate import Estimate, doubts_of
from openmm_kb.core.tables import aligned_text, logged_rows
from openmm_kb.core.text import FilePath, read_text
from openmm_kb.core.units import Floats, Ints, freeze

VERSION = 1
LIMIT_MB = 1000
_STRETCHES, _FEWEST_EVENTS = 20, 10
_NUMBERS = ("step", "time_ps", "molecules", "evaporated", "cluster_radius_nm", "limit_nm", "temperature_k")
COLUMNS = (*_NUMBERS, "tethered", "removed")
Row = Mapping[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Evaporation:
    """A cluster's evaporation. The arrays against time have an entry for the start and one for each report.

    Attributes:
        rate: In molecules/ps. Its error is that of counting, or larger if molecules leave in bursts.
        flux: The rate for the cluster's surface, in molecules/ps/nm².
        lifetime: The molecules at the start over the rate, in ps.
        time: In ps.
        molecules: The number that have not been removed.
        evaporated: The number so far. A molecule counts the first time that it passes the limit.
        radius: Of the cluster, in nm.
        temperature: Of the molecules that have not been removed, in K.
        tethered, removed: The numbers of the molecules that were ever pulled back, and of those that were removed.
    """

    rate: Estimate
    flux: Estimate
    lifetime: Estimate
    time: Floats
    molecules: Ints
    evaporated: Ints
    radius: Floats
    temperature: Floats
    tethered: Ints
    removed: Ints

    def __post_init__(self) -> None:
        freeze(self)

    def __repr__(self) -> str:
        return f"<Evaporation: {self.evaporated[-1]} of {self.molecules[0]} molecules, at {self.rate}>"

    def __str__(self) -> str:
        rows = {"Evaporated": f"{self.evaporated[-1]} of {self.molecules[0]}", "Rate": self.rate, "Flux": self.flux}
        table = aligned_text([*rows.items(), ("Lifetime", self.lifetime)])
        return "\n".join([table, *(f"Note: {doubt}." for doubt in doubts_of({"the rate": self.rate}))])

    def plot(self, file: FilePath | None = None) -> Any:
        """The molecules evaporated, the radius and the temperature against time.

        Args:
            file: Where to save the picture. Default: nowhere.

        Returns:
            The matplotlib Figure.
        """
        from openmm_kb.aggregation.clusters.evaporation_plot import plot_evaporation

        return plot_evaporation(self, file)


def listed(numbers: Iterable[int]) -> str:
    """Molecule numbers as "m3 m17", which no spreadsheet takes for a number."""
    return " ".join(f"m{number}" for number in numbers)


def numbers_in(rows: Iterable[Row], column: str) -> Ints:
    return np.unique(np.array([int(n) for row in rows for n in re.findall(r"\d+", row[column])], dtype=np.int64))


def _counting_error(evaporated: Floats) -> tuple[float, str]:
    """The error of a count, and any doubt: Poisson's, or that from the scatter between stretches of the run if larger.

    Molecules leave together, as dimers or in bursts, so Poisson's error alone can be much too small.
    """
    events = float(evaporated[-1] - evaporated[0])
    variance, stretches = max(events, 1.0), min(_STRETCHES, len(evaporated) - 1)
    if stretches > 1:
        ends = np.linspace(0, len(evaporated) - 1, stretches + 1).round().astype(int)
        excess = np.diff(evaporated[ends]) - events * np.diff(ends) / ends[-1]
        variance = max(variance, float(excess @ excess) * stretches / (stretches - 1))
    few = 0 < events**2 / variance < _FEWEST_EVENTS
    return math.sqrt(variance), "it rests on only a few separate events; lengthen the run" if few else ""


def from_rows(rows: Sequence[Row], discard: float = 0.0) -> Evaporation:
    if not 0 <= discard < 1:
        raise InputError(f"discard is a fraction of the run, from 0 to below 1; got {discard}")
    _, time, molecules, evaporated, radius, _, temperature = np.array([[r[c] for c in _NUMBERS] for r in rows], float).T
    first = int(discard * (len(rows) - 1))
    events = float(evaporated[-1] - evaporated[first])
    noise, doubt = _counting_error(evaporated[first:])

    def per(amount: float, unit: str) -> Estimate:
        if amount > 0:
            return Estimate(events / amount, noise / amount, unit, doubt)
        return Estimate(math.nan, math.nan, unit)

    rate = per(float(time[-1] - time[first]), "molecules/ps")
    flux = per(float(np.trapezoid(4 * math.pi * radius[first:] ** 2, time[first:])), "molecules/ps/nm²")
    life = float(molecules[first]) / rate.value if events else math.inf
    lifetime = Estimate(life, life * noise / events if events else math.nan, "ps", doubt)
    counts = molecules.astype(np.int64), evaporated.astype(np.int64)
    lists = numbers_in(rows, "tethered"), numbers_in(rows, "removed")
    return Evaporation(rate, flux, lifetime, time, *counts, radius, temperature, *lists)


def read_rows(file: FilePath) -> list[Row]:
    """The rows that stand: a run restarted from an earlier step replaces what came after that step."""
    rows: list[Row] = []
    text = read_text(file, LIMIT_MB)
    try:
        for cells in logged_rows(text, COLUMNS, VERSION, whole=("step", "molecules", "evaporated")):
            row: Row = {**cells, **{name: float(cells[name]) for name in _NUMBERS}}
            if not all(math.isfinite(row[name]) for name in _NUMBERS if name != "temperature_k"):
                raise ValueError(f"the row of step {cells['step']} holds NaN or infinity")
            while rows and rows[-1]["step"] >= row["step"]:
                rows.pop()
            rows.append(row)
    except (ValueError, csv.Error) as error:
        raise InputError(f"cannot read {file} as a table of evaporation: {error}") from None
    return rows


def read_evaporation(file: FilePath, *, discard: float = 0.0) -> Evaporation:
    """Reads the table that `EvaporationReporter` wrote.

    Args:
        file: The CSV file, of at most 1,000 MB.
        discard: The fraction of the run, at the start, that the rates leave out. Default: 0.

    Returns:
        The rates, the lifetime and the table's columns.

    Raises:
        InputError: If it is no such table.

    Example:
        >>> print(kb.read_evaporation("evaporation.csv", discard=0.2).rate)  # doctest: +SKIP
    """
    return from_rows(read_rows(file), discard)
