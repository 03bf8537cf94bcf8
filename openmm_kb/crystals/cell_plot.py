"""A crystal's cell during its equilibration."""

from matplotlib.figure import Figure

from openmm_kb.core.figures import finish, literal, new_figure
from openmm_kb.core.text import FilePath
from openmm_kb.crystals.mean_cell import EquilibratedCrystal


def plot_cell(result: EquilibratedCrystal, file: FilePath | None = None) -> Figure:
    """Lengths and angles against time, as differences from experiment. The grey part is left out of the means."""
    figure, (lengths, angles) = new_figure(1, 2)
    start = result.experiment.cell
    lengths.plot(result.times, 100 * (result.history[:, :3] / start[:3] - 1), lw=0.8, label=["a", "b", "c"])
    angles.plot(result.times, result.history[:, 3:] - start[3:], lw=0.8, label=["α", "β", "γ"])
    for axes, label in ((lengths, "length / experiment − 1 (%)"), (angles, "angle − experiment (°)")):
        axes.axvspan(0, result.times[result.first], color="0.92", zorder=0)
        axes.axhline(0, color="0.4", lw=0.6)
        axes.set(xlabel="time (ps)", ylabel=label, xlim=(0, result.times[-1]))
        axes.legend(ncols=3)
    figure.suptitle(f"{literal(result.crystal.name)} at {result.temperature:g} K and {result.pressure:g} bar")
    return finish(figure, file)
