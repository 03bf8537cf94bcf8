"""Aggregates in time: the CSV table's format, and averages with errors."""

import csv
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, TextIO

import numpy as np
from scipy import sparse

from openmm_kb.aggregation.aggregates.frame import COLUMNS, AggregateFrame
from openmm_kb.core.errors import InputError
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.tables import CsvLog, logged_rows, warn_of_repeats
from openmm_kb.core.text import FilePath, read_text
from openmm_kb.core.timeseries import mean_estimate
from openmm_kb.core.units import Floats

VERSION = 1
SUMMARY_VERSION = 1
LIMIT_MB = 1000
_NUMBERS = ("step", "time_ps", *COLUMNS)
_COUNTS = [name for name in _NUMBERS if not name.startswith(("time", "density", "e_"))]
Row = Mapping[str, Any]
Quantity = str | tuple[int, int | None]  # a column, or a range of cluster sizes


def open_table(file: FilePath | TextIO, append: bool = False) -> CsvLog:
    return CsvLog(file, (*_NUMBERS, "cluster_sizes"), VERSION, append)


def table_row(frame: AggregateFrame, step: int | str, time: float) -> Row:
    """A frame's row. In `cluster_sizes`, "68x1 58x2" means 68 monomers and 58 dimers."""
    sizes, counts = np.unique(frame.cluster_sizes, return_counts=True)
    text = " ".join(f"{n}x{size}" for size, n in zip(sizes, counts, strict=True))
    return {"step": step, "time_ps": time, **frame.values, "cluster_sizes": text}


def unit_of(name: str) -> str:
    return "g/cm³" if name == "density" else "kJ/mol" if name.startswith("e_") else ""


@dataclass(frozen=True, eq=False, repr=False)
class AggregateSeries:
    """Aggregates frame by frame. `series["density"]` is a column of the table, and `len()` counts the frames.

    Attributes:
        columns: Each column by name. Times are in ps, the density in g/cm³, and energies in kJ/mol.
        size_counts: A sparse array, in which [frame, n] is the number of clusters of n molecules.
        last_frame: The last frame in full, if the series comes from a trajectory; otherwise None.
    """

    columns: Mapping[str, Floats]
    size_counts: sparse.csr_array
    last_frame: AggregateFrame | None = None

    def __getitem__(self, name: str) -> Floats:
        if name not in self.columns:
            raise InputError(f"there is no column {name!r}; choose one of {', '.join(self.columns)}")
        return self.columns[name]

    def __len__(self) -> int:
        return self.size_counts.shape[0]

    def __repr__(self) -> str:
        return f"<AggregateSeries: {len(self):,} frames of {len(self.columns)} columns>"

    def clusters(self, smallest: int, largest: int | None = None) -> Floats:
        """The number of clusters whose size lies in a range, with both ends included.

        Args:
            smallest: The fewest molecules.
            largest: The most. Default: no limit.

        Returns:
            One number for each frame.
        """
        return np.asarray(self.size_counts[:, smallest : None if largest is None else largest + 1].sum(axis=1), float)

    def mean(self, name: Quantity, discard: float = 0.0) -> Estimate:
        """A mean over the frames.

        Args:
            name: A column, or (smallest, largest) as in `clusters`.
            discard: The fraction of the frames to leave out at the start. Default: 0.

        Returns:
            The mean, with an error that allows for the frames' correlation.
        """
        if not 0 <= discard < 1:
            raise InputError(f"discard is a fraction of the frames, from 0 to below 1; got {discard}")
        values, unit = (self[name], unit_of(name)) if isinstance(name, str) else (self.clusters(*name), "")
        values = values[int(discard * len(self)) :]
        if len(values) < 2 or np.isnan(values).any():
            return Estimate(float(values.mean()), math.nan, unit)
        return mean_estimate(values, unit)

    def plot(self, file: FilePath | None = None) -> Any:
        """Density, clusters, cycles, contacts and energies against time.

        Args:
            file: Where to save the picture. Default: nowhere.

        Returns:
            The matplotlib Figure.
        """
        from openmm_kb.aggregation.aggregates.plots import plot_series

        return plot_series({"": [self]}, file)


def from_rows(rows: Iterable[Row]) -> AggregateSeries:
    numbers, entries = [], []
    for frame, row in enumerate(rows):
        numbers.append([math.nan if row[name] == "" else float(row[name]) for name in _NUMBERS])
        for entry in row["cluster_sizes"].lower().split():
            n, size = map(int, entry.split("x"))
            entries.append((n, frame, size))
    counts, frames, sizes = np.array(entries).reshape(-1, 3).T
    table = np.array(numbers).T
    table.flags.writeable = False
    return AggregateSeries(
        MappingProxyType(dict(zip(_NUMBERS, table, strict=True))), sparse.csr_array((counts, (frames, sizes)))
    )


def read_aggregates(file: FilePath) -> AggregateSeries:
    """Reads the table that `AggregateReporter` or `trajectory_aggregates` wrote.

    Args:
        file: The CSV file, of at most 1,000 MB.

    Returns:
        Every quantity frame by frame.

    Raises:
        InputError: If it is no such table.

    Example:
        >>> print(kb.read_aggregates("aggregates.csv").mean("hydrogen_bonds"))  # doctest: +SKIP
    """
    text = read_text(file, LIMIT_MB)
    try:
        series = from_rows(logged_rows(text, ("cluster_sizes", *_NUMBERS), VERSION, whole=_COUNTS))
    except (ValueError, csv.Error) as error:
        raise InputError(f"cannot read {file} as a table of aggregates: {error}") from None
    warn_of_repeats(file, series["step"])
    return series


def summary_rows(series: AggregateSeries) -> list[tuple[str, Quantity]]:
    """A label, with its unit, for each quantity of a summary that this series has. Sizes are Lo Presti's ranges."""
    names = [name for name in COLUMNS if not np.isnan(series[name]).all()]
    if not series["e_vv"].any() and not series["e_uv"].any():
        names = [name for name in names if not name.startswith(("e_uv", "e_vv"))]
    rows: list[tuple[str, Quantity]] = [(f"{name} ({unit_of(name)})".removesuffix(" ()"), name) for name in names]
    ranges = {"1": (1, 1), "2": (2, 2), "3": (3, 3), "4": (4, 4), "5 to 10": (5, 10), "11 or more": (11, None)}
    return rows + [(f"clusters of {label}", sizes) for label, sizes in ranges.items()]
