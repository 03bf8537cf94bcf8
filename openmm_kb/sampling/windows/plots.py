"""The integrands of a free-energy calculation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from openmm_kb.core.errors import InputError
from openmm_kb.core.figures import finish, literal, new_figure
from openmm_kb.core.text import FilePath
from openmm_kb.sampling.windows.integration import Integral, Integrand


def _sweeps(axes: Any, windows: Any, part: Integrand, inside: Any, labelled: bool) -> None:
    for label, means, marker in (("Forward", part.forward, "<"), ("Backward", part.backward, ">")):
        label = f"{label} sweep" if labelled else "_"
        axes.plot(windows[inside], means[inside], marker, color="0.5", fillstyle="none", markersize=5, label=label)


def _draw(axes: Any, found: Integral, name: str) -> None:
    axes.axhline(0, color="0.8", linewidth=0.8)
    staged = len(set(found.spans.values())) > 1
    for index, (label, part) in enumerate(found.components.items()):
        low, high = found.spans[label]
        inside = (low <= found.windows) & (found.windows <= high)
        if part.means.any() and (staged or (part.means != found.total.means).any()):
            curve = found.windows[inside], part.means[inside], part.errors[inside]
            axes.errorbar(*curve, fmt=".-", linewidth=1, label=literal(label))
        if staged:
            _sweeps(axes, found.windows, part, inside, index == 0)
    if not staged:
        axes.errorbar(found.windows, found.total.means, found.total.errors, fmt="k.-", label="Total")
        _sweeps(axes, found.windows, found.total, slice(None), True)
    _tame(axes, found.total.means)
    title = f"{name}: {found.total.integral}" if name else str(found.total.integral)
    axes.set(xlabel=literal(found.parameter), ylabel=f"Integrand ({found.total.integral.unit})", title=literal(title))
    axes.legend(frameon=False, fontsize="small")


def _tame(axes: Any, values: Any) -> None:
    """Let an end that diverges leave the panel, so that the rest can be read."""
    usual = np.abs(values) <= 20 * np.percentile(np.abs(values), 70)
    low, high = min(0, values[usual].min()), max(0, values[usual].max())
    if not usual.all() and low < high:
        axes.set_ylim(low - 0.2 * (high - low), high + 0.4 * (high - low))


def _draw_running(axes: Any, found: Mapping[Any, Integral]) -> None:
    for name, each in found.items():
        values, errors = each.total.running, each.total.running_errors
        (line,) = axes.plot(each.windows, values, ".-", linewidth=1, label=literal(name))
        axes.fill_between(each.windows, values - errors, values + errors, color=line.get_color(), alpha=0.2, lw=0)
    _tame(axes, np.concatenate([each.total.running for each in found.values()]))
    label = f"Integral from {each.parameter} to 1 ({each.total.integral.unit})"
    axes.set(xlabel=literal(each.parameter), ylabel=literal(label), title="Running integral ± sampling error")
    if len(found) > 1:
        axes.legend(frameon=False, fontsize="small")


def plot_integrands(results: Any, file: FilePath | None = None) -> Figure:
    """Compare free energies, given by name: a panel for each one's integrands, then all their running integrals.

    Args:
        results: A surface or solvation free energy, or a mapping from name to such a result.
        file: Where to save the plot. Default: nowhere.

    Returns:
        The matplotlib Figure.

    Raises:
        InputError: If none of the results has an integral.

    Example:
        >>> kb.plot_integrands({"(001)": first, "(110)": second}, "integrands.png")  # doctest: +SKIP
    """
    named = results if isinstance(results, Mapping) else {"": results}
    found = {
        name: each for name, result in named.items() if isinstance(each := getattr(result, "integral", 0), Integral)
    }
    if not found:
        raise InputError("there is no integrand to plot; give finished free energies, in a mapping by name")
    columns = min(3, len(found) + 1)
    figure, grid = new_figure(len(found) // columns + 1, columns, squeeze=False)
    for axes, (name, integral) in zip(grid.flat, found.items(), strict=False):
        _draw(axes, integral, str(name))
    for axes in grid.flat[len(found) :]:
        axes.remove()
    _draw_running(figure.add_subplot(grid[0, 0].get_gridspec()[-1, len(found) % columns :]), found)
    return finish(figure, file)
