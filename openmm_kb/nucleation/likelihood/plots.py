"""A fitted coordinate against the shots that it came from."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from openmm_kb.core.figures import finish, literal, new_figure
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Floats
from openmm_kb.nucleation.likelihood.result import ReactionCoordinate

_BINS = 12
_BARS = 10


def _probability(fit: ReactionCoordinate, r: Floats) -> Floats:
    if fit.p0 is not None:
        return fit.p0.value * (1 - np.tanh(r) ** 2)
    return special.erfc(-r) / 2 if fit.model == "inertial" else special.expit(2 * r)


def _draw_fit(axis: Axes, fit: ReactionCoordinate) -> None:
    edges = np.histogram_bin_edges(fit.shot_r, _BINS)
    counts = np.histogram(fit.shot_r, edges)[0]
    r, seen, expected = (
        np.histogram(fit.shot_r, edges, weights=values)[0][counts > 0] / counts[counts > 0]
        for values in (fit.shot_r, fit.shot_outcomes, _probability(fit, fit.shot_r))
    )
    grid = np.linspace(edges[0], edges[-1], 300)
    axis.plot(grid, _probability(fit, grid), color="C0")
    spread = np.sqrt(expected * (1 - expected) / counts[counts > 0])
    axis.errorbar(r, expected, spread, fmt="none", color="C0", capsize=3, label="model ± binomial error")
    axis.plot(r, seen, "ko", markersize=4, label="shots")
    axis.set(
        xlabel="$r$" if fit.velocity_coefficient is None else r"$r + \tau\,\mathrm{d}r/\mathrm{d}t$",
        ylabel="$p_B$" if fit.p0 is None else r"$p(\mathrm{TP}|r)$",
        ylim=(-0.05, 1.05),
    )
    axis.set_title(literal(", ".join(fit.names) or "no term chosen"), fontsize="medium", wrap=True)
    axis.legend(frameon=False, fontsize="small")


def _draw_ranking(axis: Axes, fit: ReactionCoordinate) -> None:
    null = next(entry.log_likelihood for entry in fit.ranking if not entry.names)
    singles = [entry for entry in fit.ranking if len(entry.names) == 1][:_BARS][::-1]
    labels = [literal(entry.names[0]) for entry in singles]
    axis.barh(range(len(singles)), [entry.log_likelihood - null for entry in singles], tick_label=labels)
    axis.axvline(np.log(fit.shots) / 2, color="k", linestyle=":", label="½ ln N")
    if len(fit.names) > 1:
        axis.axvline(fit.log_likelihood - null, color="C1", label="chosen model")
    axis.set_xlabel("gain in ln L, alone")
    axis.legend(fontsize="small", loc="lower right")


def plot_likelihood(fit: ReactionCoordinate, file: FilePath | None = None) -> Figure:
    """The outcomes in twelve bins of r against the model, and beside it the best single candidates.

    The error bars are on the model: they show how far the shots would stray from it if r were perfect.
    """
    figure, (left, right) = new_figure(1, 2)
    _draw_fit(left, fit)
    _draw_ranking(right, fit)
    return finish(figure, file)
