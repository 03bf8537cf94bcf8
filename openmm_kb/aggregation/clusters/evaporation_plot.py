"""A cluster's evaporation against time."""

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from openmm_kb.aggregation.clusters.evaporation import Evaporation
from openmm_kb.core.figures import finish, new_figure
from openmm_kb.core.text import FilePath


def plot_evaporation(result: Evaporation, file: FilePath | None = None) -> Figure:
    figure, (lost, size, heat) = new_figure(1, 3)
    lost.step(result.time, result.evaporated, where="post")
    lost.set(ylabel="Molecules evaporated", title=str(result.rate))
    lost.yaxis.set_major_locator(MaxNLocator(integer=True))
    size.plot(result.time, result.radius)
    size.set_ylabel("Cluster radius (nm)")
    heat.plot(result.time, result.temperature)
    heat.set_ylabel("Temperature (K)")
    for axes in (lost, size, heat):
        axes.set_xlabel("Time (ps)")
    return finish(figure, file)
