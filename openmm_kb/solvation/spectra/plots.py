"""Distributions of spectral shifts, their relaxation, and spectra."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from openmm_kb.core.curves import Curve
from openmm_kb.core.figures import finish, new_figure
from openmm_kb.core.text import FilePath
from openmm_kb.solvation.spectra.lines import as_lines
from openmm_kb.solvation.spectra.result import SpectralShifts

_COLOURS = {"absorption": "C0", "emission": "C3"}
_NAMES = {"lj": "Lennard-Jones"}


def _band(axes: Any, curve: Curve, label: str, colour: str, style: str = "-") -> None:
    low, high = curve.y - curve.error, curve.y + curve.error
    axes.fill_between(curve.x, low, high, color=colour, alpha=0.25, linewidth=0)
    axes.plot(curve.x, curve.y, style, color=colour, linewidth=1.1, label=label)


def _spectra(axes: Any, shifts: SpectralShifts, lines: Mapping[str, Any]) -> None:
    for kind, given in lines.items():
        sticks = as_lines(given)
        curve = shifts.spectrum(sticks, kind)
        _band(axes, curve, kind.capitalize(), _COLOURS[kind])
        heights = sticks.intensities * curve.y.max() / sticks.intensities.max()
        axes.vlines(sticks.wavenumbers, 0, heights, _COLOURS[kind], ":", linewidth=1, label="Its lines in vacuum")
    axes.set(xlabel="Wavenumber (cm⁻¹)", ylabel="Intensity (per cm⁻¹)")
    axes.locator_params("x", nbins=5)


def plot_shifts(shifts: SpectralShifts, file: FilePath | None, lines: Mapping[str, Any]) -> Figure:
    """Bands are one standard error. Where the solvent part is all zero, the whole gap is shown."""
    if shifts._part == "solvent" and abs(shifts.gaps[..., :2]).max() < 1e-6:
        shifts = shifts.part("total")
    lines = {kind: given for kind, given in lines.items() if given is not None}
    figure, panels = new_figure(1, 2 + bool(lines))
    label = f"{_NAMES.get(shifts._part, shifts._part.capitalize())} shift (cm⁻¹)"
    for kind, colour in _COLOURS.items():
        _band(panels[0], shifts.distribution(kind), kind.capitalize(), colour)
        panels[1].axhline(getattr(shifts, kind).value, color=colour, linewidth=0.6)
    panels[0].set(xlabel=label, ylabel="Probability (per cm⁻¹)", title=f"Stokes shift {shifts.stokes}")
    _band(panels[1], shifts.time_dependent(), "After excitation", "k")
    for state, colour in zip(("ground", "excited"), _COLOURS.values(), strict=True):
        _band(panels[1], shifts.linear_response(state), f"Linear response, {state} state", colour, "--")
    panels[1].set_xscale("symlog", linthresh=10 * shifts.spacing)
    panels[1].xaxis.set_major_formatter("{x:g}")
    panels[1].set(xlabel="Time (ps)", ylabel=label, xlim=(0, shifts.time_dependent().x[-1]))
    if lines:
        _spectra(panels[2], shifts, lines)
    for axes in panels:
        axes.legend(edgecolor="none", framealpha=0.9, fontsize="small")
    return finish(figure, file)
