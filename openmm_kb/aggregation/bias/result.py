"""Biased runs beside their unbiased twins."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_kb.aggregation.aggregates.frame import AggregateFrame
from openmm_kb.aggregation.aggregates.series import AggregateSeries, Quantity, summary_rows
from openmm_kb.core.estimate import Estimate, doubts_of, first_doubt
from openmm_kb.core.tables import aligned_text
from openmm_kb.core.text import FilePath
from openmm_kb.core.timeseries import replica_mean

DISCARD = 0.5


def paired_means(without: Sequence[Estimate], with_bias: Sequence[Estimate]) -> tuple[Estimate, Estimate, Estimate]:
    """Over replicas: the unbiased mean, the biased mean, and the second less the first."""
    changes = [
        Estimate(b.value - a.value, math.hypot(a.error, b.error), a.unit, first_doubt(a, b))
        for a, b in zip(without, with_bias, strict=True)
    ]
    return replica_mean(without), replica_mean(with_bias), replica_mean(changes)


def _cell(mean: Estimate) -> str:
    return f"{Estimate(mean.value, mean.error)} {'*' if mean.doubt else ' '}"


def table_of(columns: Sequence[str], rows: Sequence[tuple[str, Sequence[Estimate]]]) -> str:
    """Such means as text, with a star on each whose error is doubtful, and the reasons below."""
    table = aligned_text(
        [["", *(f"{column}  " for column in columns)], *([label, *map(_cell, row)] for label, row in rows)]
    )
    doubted = {label: next((mean for mean in row if mean.doubt), row[0]) for label, row in rows}
    return "\n".join([table, *(f"* {doubt[0].upper()}{doubt[1:]}." for doubt in doubts_of(doubted))])


def closing_lines(force_field: str | None, problems: Sequence[str]) -> str:
    lines = [] if force_field is None else [f"Force field: {force_field}."]
    return "".join(f"\n{line}" for line in [*lines, *(f"Problem: {problem}." for problem in problems)])


def caveats(table: str, length: float, replicas: int, compared: bool = True) -> str:
    """How to read a table of such means."""
    note = f"Means over the second half of {length:g} ps, ± one standard error. Replicas: {replicas}."
    if "± ?" in table:
        note += "\nA ? marks an error that too few frames cannot give."
    if replicas < 3 and compared:
        note += (
            "\nThese errors miss whatever changes more slowly than the run, as clusters do: "
            "no difference here shows an effect of the bias.\nThat takes three or more long replicas."
        )
    return note


@dataclass(frozen=True, eq=False, repr=False)
class BiasComparison:
    """Replicas of a run without and with the bias; the two runs of a replica start from the same state.

    Attributes:
        unbiased, biased: The aggregates of each replica's run, frame by frame.
        last_frames: The first replica's last frames in full, by "unbiased" and "biased".
        problems: A sentence if the bias never acted, was eased, or froze the molecules.
        force_field: Its name, if the driver was given one; otherwise None.
    """

    unbiased: tuple[AggregateSeries, ...]
    biased: tuple[AggregateSeries, ...]
    last_frames: Mapping[str, AggregateFrame]
    problems: tuple[str, ...] = ()
    force_field: str | None = None

    def __repr__(self) -> str:
        problems = f", {len(self.problems)} problems" if self.problems else ""
        return f"<BiasComparison: {len(self.biased)} replicas{problems}; print() gives its table>"

    def compare(self, name: Quantity, discard: float = DISCARD) -> tuple[Estimate, Estimate, Estimate]:
        """One quantity's means over the replicas.

        Args:
            name: A column, or a range of cluster sizes, as in `AggregateSeries.mean`.
            discard: The fraction of each run to leave out at its start. Default: 0.5.

        Returns:
            The unbiased mean, the biased mean, and the second less the first.
        """
        without, with_bias = ([run.mean(name, discard) for run in runs] for runs in (self.unbiased, self.biased))
        return paired_means(without, with_bias)

    def _rows(self) -> Iterator[tuple[str, tuple[Estimate, Estimate, Estimate]]]:
        return ((label, self.compare(name)) for label, name in summary_rows(self.unbiased[0]))

    def __str__(self) -> str:
        table = table_of(["unbiased", "biased", "difference"], list(self._rows()))
        length, replicas = np.max(self.biased[0]["time_ps"]), len(self.biased)
        return f"{table}\n\n{caveats(table, length, replicas)}{closing_lines(self.force_field, self.problems)}"

    def plot(self, file: FilePath | None = None) -> Any:
        """Density, clusters, cycles, contacts and energies against time, for every run.

        Args:
            file: Where to save the picture. Default: nowhere.

        Returns:
            The matplotlib Figure.
        """
        from openmm_kb.aggregation.aggregates.plots import plot_series

        return plot_series({"unbiased": self.unbiased, "biased": self.biased}, file)
