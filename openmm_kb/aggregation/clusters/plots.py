"""A cluster's runs against time, after figures 8 and 10 of Lo Presti, Rizzato and Gavezzotti."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from openmm_kb.aggregation.clusters.result import ClusterRun
from openmm_kb.core.figures import finish, new_figure
from openmm_kb.core.text import FilePath

_COLOURS = {"unbiased": "0.2", "biased": "tab:red"}
_PANELS = {
    "Contacts": ("structure", "contacts"),
    "Symmetry index G (nm)": ("structure", "G"),
    "Radius (nm)": ("structure", "radius"),
    "E(uu) (kJ/mol)": ("aggregates", "e_uu"),
    "Hydrogen bonds": ("aggregates", "hydrogen_bonds"),
    "Cyclic dimers": ("aggregates", "cyclic_dimers"),
}


def plot_cluster_runs(arms: Mapping[str, Sequence[ClusterRun]], file: FilePath | None = None) -> Figure:
    """Replicas faint, their mean bold."""
    figure, axes = new_figure(2, 3)
    for axis, (title, (source, name)) in zip(axes.flat, _PANELS.items(), strict=True):
        for arm, runs in arms.items():
            values = np.array([getattr(run, source)[name] for run in runs])
            time = getattr(runs[0], source)["time_ps"]
            axis.plot(time, values.T, color=_COLOURS[arm], alpha=0.2, linewidth=0.7)
            axis.plot(time, values.mean(axis=0), ".-" if len(time) < 30 else "-", color=_COLOURS[arm], label=arm)
        axis.set(xlabel="Time (ps)", ylabel=title)
    axes.flat[0].legend()
    return finish(figure, file)
