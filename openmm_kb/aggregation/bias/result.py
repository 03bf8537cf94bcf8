"""Biased runs beside their unbiased twins."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_kb.aggregation.aggregates.frame import AggregateFrame
from openmm_kb.aggregation.aggregates.series import AggregateSeries, Quantity, replica_mean, summary_rows
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.tables import aligned_text
from openmm_kb.core.text import FilePath

DISCARD = 0.5


def paired_means(without: Sequence[Estimate], with_bias: Sequence[Estimate]) -> tuple[Estimate, Estimate, Estimate]:
    """Over replicas: the unbiased mean, the biased mean, and the second less the first."""
    changes = [
        Estimate(b.value - a.value, math.hypot(a.error, b.error), a.unit)
        for a, b in zip(without, with_bias, strict=True)
    ]
    return replica_mean(without), replica_mean(with_bias), replica_mean(changes)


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


@dataclass(frozen=True, eq=False)
class BiasComparison:
    """Replicas of a run without and with the bias; the two runs of a replica start from the same state."""

    unbiased: tuple[AggregateSeries, ...]
    biased: tuple[AggregateSeries, ...]
    last_frames: Mapping[str, AggregateFrame]  # of the first replica

    def compare(self, name: Quantity, discard: float = DISCARD) -> tuple[Estimate, Estimate, Estimate]:
        """The unbiased mean, the biased mean, and the second less the first; arguments as in `AggregateSeries.mean`."""
        without, with_bias = ([run.mean(name, discard) for run in runs] for runs in (self.unbiased, self.biased))
        return paired_means(without, with_bias)

    def _rows(self) -> Iterator[tuple[str, tuple[Estimate, Estimate, Estimate]]]:
        return ((label, self.compare(name)) for label, name in summary_rows(self.unbiased[0]))

    def __str__(self) -> str:
        rows = [[label, *(Estimate(e.value, e.error) for e in estimates)] for label, estimates in self._rows()]
        table = aligned_text([["", "unbiased", "biased", "difference"], *rows])
        length, replicas = np.max(self.biased[0]["time_ps"]), len(self.biased)
        return f"{table}\n\n{caveats(table, length, replicas)}"

    def plot(self, file: FilePath | None = None) -> Any:
        """Density, clusters, cycles, contacts and energies against time, for every run."""
        from openmm_kb.aggregation.aggregates.plots import plot_series

        return plot_series({"unbiased": self.unbiased, "biased": self.biased}, file)
