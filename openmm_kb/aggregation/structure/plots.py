"""Pictures of structure and motion, after figures 1 to 3, 5 and 6 of the nanocluster paper."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from openmm_kb.aggregation.structure.correlations import DECAYED
from openmm_kb.aggregation.structure.result import ANGLE_BIN, Structure
from openmm_kb.core.curves import Curve, divided
from openmm_kb.core.figures import finish, literal, new_figure
from openmm_kb.core.text import FilePath

_DISTANCE = "Distance between centres of mass (nm)"
_SERIES = {
    "G": "G (nm)",
    "contacts": "Contacts",
    "cohesive_energy": "Cohesive energy (kJ/mol)",
    "radius": "Radius (nm)",
    "density": "Density (g/cm³)",
}


def _curves(curves: dict[str, Curve], labels: tuple[str, str], level: float | None, axis: Any) -> None:
    for label, curve in curves.items():
        [line] = axis.plot(curve.x, curve.y, ".-" if np.isfinite(curve.y).sum() < 30 else "-", label=literal(label))
        axis.fill_between(
            curve.x, curve.y - curve.error, curve.y + curve.error, color=line.get_color(), alpha=0.25, lw=0
        )
    if level is not None:
        axis.axhline(level, color="0.6", linewidth=0.7)
    axis.set(xlabel=labels[0], ylabel=labels[1])
    axis.set_xlim(left=0)
    if any(curves):
        axis.legend()


def _displacement(result: Structure, axis: Any) -> None:
    curve = result.curves["msd"]
    _curves({"": curve}, ("Lag (ps)", "Mean squared displacement (nm²)"), None, axis)
    if (fitted := (curve.x >= result.fit[0]) & (curve.x <= result.fit[1])).any():
        x = curve.x[fitted]
        line = curve.y[fitted].mean() + 6 * result._diffusion.value * (x - x.mean())
        axis.plot(x, line, "k--", label="Not diffusion" if result._doubts else f"D = {result._diffusion}")
        axis.legend()


def _angles(result: Structure, label: str, axis: Any) -> None:
    counts, mean = result.angles[label], result.curves[f"angle {label}"]
    edges = ANGLE_BIN * np.arange(counts.shape[1] + 1)
    random = -np.diff(np.cos(np.radians(edges)))
    excess = divided(counts.astype(float), counts.sum(axis=1, keepdims=True) * random / random.sum())
    shells = 2 * mean.x[0] * np.arange(len(mean.x) + 1)
    image = axis.pcolormesh(shells, edges, excess.T, cmap="RdBu_r", vmin=0, vmax=2)
    axis.figure.colorbar(image, ax=axis, label="Pairs, relative to random angles", extend="max")
    axis.plot(mean.x, mean.y, "k.-", markersize=3, label="Mean")
    axis.set(xlabel=_DISTANCE, ylabel=f"Angle, {literal(label)} (°)")
    axis.legend(loc="lower left")


def _series(result: Structure, name: str, axis: Any) -> None:
    known, values = np.isfinite(result["time_ps"]).all(), result[name]
    time = result["time_ps"] if known else np.arange(len(values))
    axis.plot(time, values, ".-" if len(values) < 30 else "-", color="0.2", linewidth=1)
    if result._first:
        axis.axvspan(time[0], time[result._first], color="0.9", label="Discarded")
        axis.legend()
    axis.set(xlabel="Time (ps)" if known else "Analysed frame", ylabel=_SERIES[name])


def plot_structure(result: Structure, file: FilePath | None = None) -> Figure:
    """One panel for each thing that is known; bands are one standard error."""
    curves = result.curves

    def family(prefix: str) -> dict[str, Curve]:
        return {name.removeprefix(prefix): curve for name, curve in curves.items() if name.startswith(prefix)}

    centres = {"": curves["rdf"]}
    if "rdf_sphere" in curves:
        centres = {"Plain": curves["rdf"], "Surface-corrected": curves["rdf_sphere"]}
    panels: list[Callable[[Any], None]] = [partial(_curves, centres, (_DISTANCE, "Radial distribution"), 1)]
    if atoms := family("rdf "):
        panels.append(partial(_curves, atoms, ("Distance between atoms (nm)", "Radial distribution"), 1))
    panels += [partial(_angles, result, label) for label in result.angles]
    if "msd" in curves:
        panels.append(partial(_displacement, result))
    if rotations := family("rotation "):
        panels.append(partial(_curves, rotations, ("Lag (ps)", "Rotational correlation"), DECAYED))
    if "g_distance" in curves:
        for name, labels, level in (
            ("g_distribution", ("Symmetry index g (nm)", "Probability density (1/nm)"), 0),
            ("g_distance", (_DISTANCE, "Mean symmetry index (nm)"), 0),
        ):
            panels.append(partial(_curves, {"": curves[name]}, labels, level))
    panels += [partial(_series, result, name) for name in _SERIES if np.isfinite(result[name]).sum() > 1]
    figure, axes = new_figure(-(-len(panels) // 3), min(3, len(panels)), squeeze=False)
    for panel, axis in zip(panels, axes.flat, strict=False):
        panel(axis)
    for axis in axes.flat[len(panels) :]:
        axis.remove()
    return finish(figure, file)
