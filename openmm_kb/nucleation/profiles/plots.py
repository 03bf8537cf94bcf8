"""A free-energy profile above the histograms of its windows."""

from matplotlib.figure import Figure

from openmm_kb.core.figures import finish, literal, new_figure
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import BOLTZMANN
from openmm_kb.nucleation.profiles.result import FreeEnergyProfile


def plot_profile(profile: FreeEnergyProfile, file: FilePath | None = None, *, label: str = "Coordinate") -> Figure:
    """The profile with one standard error and each sweep's own, and below it the histograms, where gaps show."""
    figure, (top, bottom) = new_figure(2, sharex=True, height_ratios=(3, 1))
    figure.set_size_inches(5.4, 4.6)
    q, free, kt = profile.coordinate, profile.free_energy, BOLTZMANN * profile.temperature
    top.fill_between(q, free - profile.errors, free + profile.errors, alpha=0.3, linewidth=0)
    top.plot(q, free, ".-", label="MBAR")
    for name, sign, style in (("Forward", 1, "--"), ("Backward", -1, ":")):
        top.plot(q, free + sign * profile.hysteresis / 2, style, color="0.4", linewidth=0.8, label=f"{name} sweep")
    top.set_ylabel("Free energy (kJ/mol)")
    top.secondary_yaxis("right", functions=(lambda f: f / kt, lambda f: f * kt)).set_ylabel("kT")
    top.legend(frameon=False, fontsize="small")
    for counts in profile.counts:
        bottom.stairs(counts, profile.edges, fill=True, alpha=0.4)
    bottom.set(xlabel=literal(label), ylabel="Samples")
    return finish(figure, file)
