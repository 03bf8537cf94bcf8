"""A cluster's runs, and their means over replicas."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_kb.aggregation.aggregates.series import AggregateSeries, replica_mean
from openmm_kb.aggregation.bias.result import DISCARD, caveats, paired_means
from openmm_kb.aggregation.clusters.evaporation import Evaporation
from openmm_kb.aggregation.structure.result import Structure
from openmm_kb.core.errors import InputError
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.tables import aligned_text
from openmm_kb.core.text import FilePath

_OF_STRUCTURE = ("contacts", "G", "radius", "molecules")
_OF_AGGREGATES = ("hydrogen_bonds", "cyclic_dimers", "e_uu", "e_uu_lj", "e_uu_coulomb")
_OF_SOLVENT = ("e_uv", "e_vv")


@dataclass(frozen=True, eq=False)
class ClusterRun:
    """One run. Its means, curves and rates come from its second half; its series cover all of it."""

    structure: Structure
    aggregates: AggregateSeries
    evaporation: Evaporation | None  # where molecules were tethered or removed
    _temperatures: Mapping[str, Estimate]

    def _means(self) -> Mapping[str, Estimate]:
        means = {name: self.structure.mean(name) for name in _OF_STRUCTURE}
        solvated = any(self.aggregates[name].any() for name in _OF_SOLVENT)
        means |= {name: self.aggregates.mean(name, DISCARD) for name in _OF_AGGREGATES + _OF_SOLVENT * solvated}
        means["diffusion"] = self.structure._diffusion
        means |= {f"rotation time {axis}": time for axis, time in self.structure.rotation_times.items()}
        if self.evaporation is not None:
            means |= {"evaporation_rate": self.evaporation.rate, "evaporation_flux": self.evaporation.flux}
        return means | dict(self._temperatures)


@dataclass(frozen=True, eq=False)
class ClusterRuns:
    """Each replica's run without and with the bias, which start from one state. A kind that was not run is empty."""

    unbiased: tuple[ClusterRun, ...]
    biased: tuple[ClusterRun, ...]

    def _arms(self) -> dict[str, Sequence[ClusterRun]]:
        return {arm: runs for arm, runs in (("unbiased", self.unbiased), ("biased", self.biased)) if runs}

    def _columns(self) -> list[str]:
        return [*self._arms(), *["difference"] * (len(self._arms()) == 2)]

    def _rows(self) -> Iterator[tuple[str, tuple[Estimate, ...]]]:
        tables = [[run._means() for run in runs] for runs in self._arms().values()]
        units = {name: mean.unit for replicas in tables for means in replicas for name, mean in means.items()}
        for name, unit in units.items():
            arms = [[means.get(name, Estimate(math.nan, math.nan, unit)) for means in replicas] for replicas in tables]
            yield name, paired_means(*arms) if len(arms) == 2 else (replica_mean(arms[0]),)

    def _labelled_rows(self) -> list[tuple[str, tuple[Estimate, ...]]]:
        rows = [(name, row) for name, row in self._rows() if not all(math.isnan(mean.value) for mean in row)]
        return [(f"{name} ({row[0].unit})".removesuffix(" ()"), row) for name, row in rows]

    def means(self, name: str) -> dict[str, Estimate]:
        """A row of the summary, such as "contacts" or "G", by "unbiased", "biased" and "difference"."""
        rows = dict(self._rows())
        if name not in rows:
            raise InputError(f"there is no quantity {name!r}; choose one of {', '.join(rows)}")
        return dict(zip(self._columns(), rows[name], strict=True))

    def __str__(self) -> str:
        rows = [[label, *(Estimate(e.value, e.error) for e in row)] for label, row in self._labelled_rows()]
        table = aligned_text([["", *self._columns()], *rows])
        runs = self.unbiased or self.biased
        length = float(np.max(runs[0].aggregates["time_ps"]))
        note = caveats(table, length, len(runs), compared=len(self._arms()) == 2)
        every = self.unbiased + self.biased
        if runs[0].evaporation is not None and runs[0].aggregates["e_uv"].any():
            note += "\nEvaporation counts the solvent too; contacts, G, radius and molecules are the solute's."
        if doubtful := sum(bool(run.structure._doubts) for run in every):
            note += f"\nThe diffusion coefficient is doubtful in {doubtful} of {len(every)} runs."
        if any(run.structure.notes for run in every):
            note += "\nThe notes in each run's structure summary say what is missing or doubtful, and why."
        return f"{table}\n\n{note}"

    def plot(self, file: FilePath | None = None) -> Any:
        """Contacts, G, radius, energy, hydrogen bonds and dimers against time, for every run."""
        from openmm_kb.aggregation.clusters.plots import plot_cluster_runs

        return plot_cluster_runs(self._arms(), file)
