"""A crystal's mean cell at constant pressure, beside the experimental one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_kb.core.estimate import Estimate, doubts_of
from openmm_kb.core.tables import aligned_text
from openmm_kb.core.text import FilePath
from openmm_kb.core.timeseries import mean_estimate
from openmm_kb.core.units import Floats, freeze
from openmm_kb.crystals.crystal import Crystal, box_of_cell, cell_parameters

CELL_NAMES = ("a", "b", "c", "alpha", "beta", "gamma")
_UNITS = ("nm",) * 3 + ("deg",) * 3
_DRIFT = np.array([0.005] * 3 + [0.5] * 3)  # relative, and degrees: less than this does not matter


def cell_change(cell: Floats, reference: Floats) -> Floats:
    """The relative change of each length, and the change of each angle in degrees."""
    return np.concatenate([cell[:3] / reference[:3] - 1, cell[3:] - reference[3:]])


def describe_change(index: int, change: float) -> str:
    return f"{100 * change:+.1f} %" if index < 3 else f"{change:+.1f}°"


@dataclass(frozen=True, eq=False, repr=False)
class EquilibratedCrystal:
    """A crystal's mean cell at constant pressure. It prints beside the experimental one.

    Attributes:
        crystal: `experiment`, strained into the mean cell, which has the space group's symmetry.
        experiment: The crystal as it was given.
        temperature: In K.
        pressure: In bar.
        cell: The means of a, b, c in nm and of alpha, beta, gamma in degrees, by those names.
        density: That of `crystal`, in g/cm³.
        times: Of the frames, in ps.
        history: The six cell parameters at each of `times`.
        first: The index at which the means start.
        problems: Why the cell cannot be trusted: defects, a drift, or too short a run.
        force_field: The force field's name.
    """

    crystal: Crystal
    experiment: Crystal
    temperature: float
    pressure: float
    cell: dict[str, Estimate]
    density: Estimate
    times: Floats
    history: Floats
    first: int
    problems: tuple[str, ...]
    force_field: str = ""

    def __post_init__(self) -> None:
        freeze(self)

    def __repr__(self) -> str:
        measured = self.experiment
        known = [
            f"{value:g} {unit}" for value, unit in ((measured.temperature, "K"), (measured.pressure, "bar")) if value
        ]
        rows = [("", f"{self.temperature:g} K, {self.pressure:g} bar", ", ".join(["experiment", *known]), "difference")]
        changes = cell_change(self.crystal.cell, measured.cell)
        for k, (name, mean) in enumerate(self.cell.items()):
            rows.append((name, str(mean), f"{measured.cell[k]:.5g} {mean.unit}", describe_change(k, changes[k])))
        change = describe_change(0, self.density.value / measured.density - 1)
        rows.append(("density", str(self.density), f"{measured.density:.4g} g/cm³", change))
        heading = f"The mean cell in {self.force_field}\n" if self.force_field else ""
        return heading + aligned_text(rows)

    def plot(self, file: FilePath | None = None) -> Any:
        """The cell's lengths and angles against time.

        Args:
            file: Where to save the picture. Default: nowhere.

        Returns:
            A matplotlib Figure.
        """
        from openmm_kb.crystals.cell_plot import plot_cell

        return plot_cell(self, file)


def _drifts(cells: Floats) -> list[str]:
    """The noise is measured about a straight line: a drift would otherwise pass for correlation, and hide itself."""
    early, late = (half.mean(axis=0) for half in np.array_split(cells, 2))
    steps = np.arange(len(cells))
    residuals = cells - np.outer(steps, np.polyfit(steps, cells, 1)[0])
    noise = np.array([2 * mean_estimate(series).error for series in residuals.T])
    change = cell_change(late, early)
    return [
        f"the cell's {CELL_NAMES[k]} was still drifting ({describe_change(k, change[k])}); equilibrate it for longer"
        for k in np.flatnonzero((abs(change) > _DRIFT) & (abs(late - early) > 4 * noise)).tolist()
    ]


def mean_cell(
    experiment: Crystal, times: Floats, boxes: Floats, temperature: float, pressure: float, problems: list[str]
) -> EquilibratedCrystal:
    """From the unit cell's box at each time. The first third is left out."""
    first = len(times) // 3
    cells = cell_parameters(np.array([experiment.symmetrized(box) for box in boxes[first:]])).round(10)
    means = [mean_estimate(series, unit) for series, unit in zip(cells.T, _UNITS, strict=True)]
    crystal = experiment.with_box(experiment.symmetrized(box_of_cell([mean.value for mean in means])))
    volume = mean_estimate(np.linalg.det(boxes[first:]))
    density = Estimate(crystal.density, crystal.density * volume.error / volume.value, "g/cm³", volume.doubt)
    cell = dict(zip(CELL_NAMES, means, strict=True))
    problems = [*problems, *(_drifts(cells) or doubts_of({**cell, "the density": density}))]
    history = cell_parameters(boxes)
    return EquilibratedCrystal(
        crystal, experiment, temperature, pressure, cell, density, times, history, first, tuple(problems)
    )
