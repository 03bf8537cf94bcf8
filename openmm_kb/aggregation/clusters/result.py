"""A cluster's runs, and their means over replicas."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from openmm_kb.aggregation.aggregates.series import AggregateSeries
from openmm_kb.aggregation.bias.result import DISCARD, caveats, closing_lines, paired_means, table_of
from openmm_kb.aggregation.clusters.evaporation import Evaporation
from openmm_kb.aggregation.structure.result import Structure
from openmm_kb.core.errors import InputError
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.text import FilePath
from openmm_kb.core.timeseries import replica_mean

_OF_STRUCTURE = ("contacts", "G", "radius", "molecules")
_OF_AGGREGATES = ("hydrogen_bonds", "cyclic_dimers", "e_uu", "e_uu_lj", "e_uu_coulomb")
_OF_SOLVENT = ("e_uv", "e_vv")


@dataclass(frozen=True, eq=False)
class ClusterRun:
    """One run of a cluster. Its means, curves and rates come from its second half; its series cover all of it.

    Attributes:
        structure: The structure and motion of the first species.
        aggregates: The hydrogen bonds, clusters and energies of all the species, frame by frame.
        evaporation: The rates, if molecules were tethered or removed; otherwise None.
    """

    structure: Structure
    aggregates: AggregateSeries
    evaporation: Evaporation | None
    _temperatures: Mapping[str, Estimate] = field(repr=False)

    def _means(self) -> Mapping[str, Estimate]:
        means = {name: self.structure.mean(name) for name in _OF_STRUCTURE}
        solvated = any(self.aggregates[name].any() for name in _OF_SOLVENT)
        means |= {name: self.aggregates.mean(name, DISCARD) for name in _OF_AGGREGATES + _OF_SOLVENT * solvated}
        means["diffusion"] = self.structure._diffusion
        means |= {f"rotation time {axis}": time for axis, time in self.structure.rotation_times.items()}
        if self.evaporation is not None:
            means |= {"evaporation_rate": self.evaporation.rate, "evaporation_flux": self.evaporation.flux}
        return means | dict(self._temperatures)


@dataclass(frozen=True, eq=False, repr=False)
class ClusterRuns:
    """Each replica's run of a cluster without and with the bias, which start from one state.

    Attributes:
        unbiased, biased: One run for each replica. A kind that was not run is empty.
        problems: A sentence if the bias never acted, was eased, or froze the molecules; in the command, also
            for each doubt about the crystal.
        force_field: Its name, if the driver was given one; otherwise None.
    """

    unbiased: tuple[ClusterRun, ...]
    biased: tuple[ClusterRun, ...]
    problems: tuple[str, ...] = ()
    force_field: str | None = None

    def __repr__(self) -> str:
        runs = " and ".join(f"{len(runs)} {arm}" for arm, runs in self._arms().items())
        problems = f", {len(self.problems)} problems" if self.problems else ""
        return f"<ClusterRuns: {runs}{problems}; print() gives its table>"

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
        """One quantity's means over the second halves of the replicas.

        Args:
            name: A row of the summary, such as "contacts" or "G".

        Returns:
            The mean by "unbiased" and "biased", and their "difference", as far as those were run.
        """
        rows = dict(self._rows())
        if name not in rows:
            raise InputError(f"there is no quantity {name!r}; choose one of {', '.join(rows)}")
        return dict(zip(self._columns(), rows[name], strict=True))

    def __str__(self) -> str:
        table = table_of(self._columns(), self._labelled_rows())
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
        return f"{table}\n\n{note}{closing_lines(self.force_field, self.problems)}"

    def plot(self, file: FilePath | None = None) -> Any:
        """Contacts, G, radius, energy, hydrogen bonds and dimers against time, for every run.

        Args:
            file: Where to save the picture. Default: nowhere.

        Returns:
            The matplotlib Figure.
        """
        from openmm_kb.aggregation.clusters.plots import plot_cluster_runs

        return plot_cluster_runs(self._arms(), file)
