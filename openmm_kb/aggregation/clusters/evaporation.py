"""A cluster's evaporation in time: the table's format, the rates and the lifetime."""

import csv
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_kb.core.errors import InputError
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.tables import aligned_text, logged_rows
from openmm_kb.core.text import FilePath, read_text
from openmm_kb.core.units import Floats, Ints, freeze

VERSION = 1
LIMIT_MB = 1000
_NUMBERS = ("step", "time_ps", "molecules", "evaporated", "cluster_radius_nm", "limit_nm", "temperature_k")
COLUMNS = (*_NUMBERS, "tethered", "removed")
Row = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Evaporation:
    """The arrays have an entry for the start and for each report."""

    rate: Estimate  # molecules/ps
    flux: Estimate  # molecules/ps/nm²
    lifetime: Estimate  # ps: the molecules at the start over the rate
    time: Floats
    molecules: Ints  # those not removed
    evaporated: Ints  # so far; a molecule counts the first time that it passes the limit
    radius: Floats
    temperature: Floats
    tethered: Ints  # molecule numbers
    removed: Ints

    def __post_init__(self) -> None:
        freeze(self)

    def __str__(self) -> str:
        rows = {"Evaporated": f"{self.evaporated[-1]} of {self.molecules[0]}", "Rate": self.rate, "Flux": self.flux}
        return aligned_text([*rows.items(), ("Lifetime", self.lifetime)])

    def plot(self, file: FilePath | None = None) -> Any:
        """The molecules evaporated, the radius and the temperature against time."""
        from openmm_kb.aggregation.clusters.evaporation_plot import plot_evaporation

        return plot_evaporation(self, file)


def listed(numbers: Iterable[int]) -> str:
    """Molecule numbers as "m3 m17", which no spreadsheet takes for a number."""
    return " ".join(f"m{number}" for number in numbers)


def numbers_in(rows: Iterable[Row], column: str) -> Ints:
    return np.unique(np.array([int(n) for row in rows for n in re.findall(r"\d+", row[column])], dtype=np.int64))


def from_rows(rows: Sequence[Row], discard: float = 0.0) -> Evaporation:
    if not 0 <= discard < 1:
        raise InputError(f"discard is a fraction of the run, from 0 to below 1; got {discard}")
    _, time, molecules, evaporated, radius, _, temperature = np.array([[r[c] for c in _NUMBERS] for r in rows], float).T
    first = int(discard * (len(rows) - 1))
    events = float(evaporated[-1] - evaporated[first])
    noise = math.sqrt(max(events, 1))

    def per(amount: float, unit: str) -> Estimate:
        return Estimate(events / amount, noise / amount, unit) if amount > 0 else Estimate(math.nan, math.nan, unit)

    rate = per(float(time[-1] - time[first]), "molecules/ps")
    flux = per(float(np.trapezoid(4 * math.pi * radius[first:] ** 2, time[first:])), "molecules/ps/nm²")
    life = float(molecules[first]) / rate.value if events else math.inf
    lifetime = Estimate(life, life / noise if events else math.nan, "ps")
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
    """The table that `EvaporationReporter` wrote. The rates leave out the first fraction `discard` of the run."""
    return from_rows(read_rows(file), discard)
