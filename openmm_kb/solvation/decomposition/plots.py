"""Energies and temperatures by species against time."""

import itertools
import math

import numpy as np
from matplotlib.figure import Figure

from openmm_kb.core.figures import finish, literal, new_figure
from openmm_kb.core.text import FilePath
from openmm_kb.solvation.decomposition.energies import Row
from openmm_kb.solvation.decomposition.series import DecompositionSeries

_MOST_PANELS = 11


def plot_decomposition(series: DecompositionSeries, file: FilePath | None = None) -> Figure:
    """A panel for each pair of species and for each species; of many, those whose energy varies most."""
    names = series.species
    pairs = [*itertools.combinations(names, 2), *zip(names, names, strict=True)]
    shown = sorted(pairs, key=lambda pair: (pair[0] == pair[1], -series.between(*pair).total.std()))[:_MOST_PANELS]
    warm = {name: series[c] for name in names if (c := Row("temperature", (name,)).name) in series.columns}
    panels = len(shown) + bool(warm)
    columns = 2 if panels == 4 else min(3, panels)
    figure, grid = new_figure(math.ceil(panels / columns), columns, squeeze=False)
    axes = list(grid.flat)
    timed = np.isfinite(series["time_ps"]).all()
    x, style = series["time_ps"] if timed else np.arange(len(series)), {"lw": 0.9, "marker": "." * (len(series) < 20)}
    for panel, (a, b) in zip(axes, sorted(shown, key=pairs.index), strict=False):
        energy = series.between(a, b)
        rest = energy.total - energy.lj - energy.coulomb
        lj = "Lennard-Jones" if "repulsion" not in energy.terms else "repulsion, dispersion, polarization"
        panel.plot(x, energy.lj, label=lj, **style)
        panel.plot(x, energy.coulomb, label="Coulomb", **style)
        if np.abs(rest).max() > 1e-6:
            panel.plot(x, rest, label="bonded and other", **style)
        panel.plot(x, energy.total, label="total", color="black", **style)
        panel.set(title=literal(f"within {a}" if a == b else f"{a} with {b}"), ylabel="energy (kJ/mol)")
    if warm:
        for name, kelvins in warm.items():
            axes[len(shown)].plot(x, kelvins, label=literal(name), **style)
        axes[len(shown)].set(title="temperature", ylabel="T (K)")
    for panel in axes[:panels]:
        panel.set_xlabel("time (ps)" if timed else "frame")
        panel.legend(fontsize="x-small")
    for panel in axes[panels:]:
        panel.remove()
    if len(shown) < len(pairs):
        figure.suptitle(f"{len(shown)} of {len(pairs)} pairs of species; the table has all")
    return finish(figure, file)
