"""Energies and temperatures by species in time: the CSV table's format, and averages with errors."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, TextIO

import numpy as np

from openmm_kb.core.errors import InputError
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.tables import CsvLog, logged_rows, warn_of_repeats
from openmm_kb.core.text import FilePath, read_text
from openmm_kb.core.timeseries import mean_estimate
from openmm_kb.core.units import Floats
from openmm_kb.solvation.decomposition.energies import Interaction, Row, SpeciesEnergies, rows_between
from openmm_kb.solvation.decomposition.temperatures import PARTS, Temperature

VERSION = 1
SUMMARY_VERSION = 1
LIMIT_MB = 1000
_FIRST = ("step", "time_ps", "total")
TEMPERATURES = {part: f"temperature_{part}".removesuffix("_total") for part in PARTS}


def _temperature_columns(species: Iterable[str]) -> dict[str, tuple[str, str]]:
    return {Row(term, (name,)).name: (name, part) for name in species for part, term in TEMPERATURES.items()}


def open_table(file: FilePath | TextIO, rows: Sequence[str], species: Sequence[str], append: bool = False) -> CsvLog:
    """`species` are those that get columns of temperatures."""
    return CsvLog(file, (*_FIRST, *rows, *_temperature_columns(species)), VERSION, append)


def table_row(
    step: int | str, time: float, energies: SpeciesEnergies, temperatures: Mapping[str, Temperature]
) -> dict[str, Any]:
    kelvins = {
        column: getattr(temperatures[a], part) for column, (a, part) in _temperature_columns(temperatures).items()
    }
    return {"step": step, "time_ps": time, "total": energies.total, **energies.rows, **kelvins}


@dataclass(frozen=True, eq=False, repr=False)
class DecompositionSeries:
    """Energies frame by frame. `series["lj[host|guest]"]` is a column of the table.

    Attributes:
        columns: Each column by its name: energies in kJ/mol, temperatures in K, `step` and `time_ps`.
        species: The names of the species.
    """

    columns: Mapping[str, Floats]

    def __getitem__(self, name: str) -> Floats:
        if name not in self.columns:
            raise InputError(f"there is no column {name!r}; choose one of {', '.join(self.columns)}")
        return self.columns[name]

    def __repr__(self) -> str:
        return (
            f"DecompositionSeries of {len(self)} frames and {len(self.columns)} columns, for {', '.join(self.species)}"
        )

    def __len__(self) -> int:
        return len(self["total"])

    @property
    def species(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for row in self._energy_rows() if row.term == "lj" for name in row.species))

    def _energy_rows(self) -> list[Row]:
        return [row for row in map(Row.named, self.columns) if row.term not in TEMPERATURES.values()]

    def between(self, a: str, b: str) -> Interaction:
        """The energy between two species in every frame.

        Args:
            a: The name of a species.
            b: That of another, in either order; or the same, for the energy within it.

        Returns:
            Its terms, as arrays in kJ/mol.
        """
        rows = rows_between(self._energy_rows(), self.species, a, b)
        return Interaction(MappingProxyType({row.term: self[row.name] for row in rows}))

    def mean(self, name: str | tuple[str, str], discard: float = 0.0) -> Estimate:
        """The mean over the frames, with an error that allows for their correlation.

        Args:
            name: That of a column; or those of two species, for the whole energy between them.
            discard: The first fraction of the frames, which is left out. Default: 0.

        Returns:
            The mean, in the column's unit.
        """
        if not 0 <= discard < 1:
            raise InputError(f"discard is a fraction of the frames, from 0 to below 1; got {discard}")
        values = (self[name] if isinstance(name, str) else self.between(*name).total)[int(discard * len(self)) :]
        term = Row.named(name).term if isinstance(name, str) else "total"
        unit = "K" if term in TEMPERATURES.values() else {"step": "", "time_ps": "ps"}.get(term, "kJ/mol")
        if not np.isfinite(values).all():
            return Estimate(math.nan, math.nan, unit)
        return mean_estimate(values, unit)

    def plot(self, file: FilePath | None = None) -> Any:
        """Draw the energies between and within species against time, and the temperatures if there are any.

        Args:
            file: Where to save it. Default: nowhere.

        Returns:
            A matplotlib Figure.
        """
        from openmm_kb.solvation.decomposition.plots import plot_decomposition

        return plot_decomposition(self, file)


def from_rows(names: Sequence[str], rows: Iterable[Iterable[Any]]) -> DecompositionSeries:
    table = np.array([[math.nan if cell == "" else float(cell) for cell in row] for row in rows]).T
    table.flags.writeable = False
    return DecompositionSeries(MappingProxyType(dict(zip(names, table, strict=True))))


def _header(lines: list[str]) -> tuple[int, str, list[str]]:
    for number, line in enumerate(lines):
        for separator in ",;\t" if "format_version" in line.lower() else "":
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
            if {*_FIRST, "format_version"} <= {cell.lower() for cell in cells}:
                return number, separator, cells
    raise ValueError(f"it has no row of names with {', '.join(_FIRST)} and format_version")


def _column_name(cell: str) -> str:
    """Our own words in their own case; the names of species and forces as they stand."""
    row = Row.named(cell)
    known = row.term.lower() in (*_FIRST, "format_version", *TEMPERATURES.values()) or row.has_known_term
    return row._replace(term=row.term.lower()).name if known else cell


def _number(cell: str, column: str, row: int) -> float:
    """Text in a column that is not one of ours, such as a user's notes, is NaN."""
    try:
        return float(cell or "nan")
    except ValueError:
        if column in _FIRST or Row.named(column).species:
            raise ValueError(f"{column} in row {row} is {cell!r}; save it as a plain number") from None
        return math.nan


def read_decomposition(file: FilePath) -> DecompositionSeries:
    """Read the table that `DecompositionReporter` or `trajectory_decomposition` wrote.

    Args:
        file: The CSV file, of at most 1,000 MB. A spreadsheet may have saved it again.

    Returns:
        Its columns.

    Raises:
        InputError: If it is no such table.

    Example:
        >>> print(kb.read_decomposition("energies.csv").mean(("host", "guest")))  # doctest: +SKIP
    """
    lines = read_text(file, LIMIT_MB).split("\n")
    try:
        start, separator, cells = _header(lines)
        names = list(map(_column_name, cells))
        keys = [name if name in ("step", "format_version") else f"column {k}" for k, name in enumerate(names, 1)]
        text = "\n".join([separator.join(keys), *lines[start + 1 :]])
        kept = {name: key for name, key in zip(names, keys, strict=True) if name not in ("", "format_version")}
        rows = logged_rows(text, ["step"], VERSION, whole=["step"])
        numbers = ([_number(row.get(key, ""), name, k) for name, key in kept.items()] for k, row in enumerate(rows, 1))
        series = from_rows(list(kept), numbers)
    except (ValueError, csv.Error) as error:
        raise InputError(f"cannot read {file} as a table of energies by species: {error}") from None
    warn_of_repeats(file, series["step"])
    return series
