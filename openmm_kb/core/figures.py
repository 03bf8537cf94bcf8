"""What all plots share. Figures are made without pyplot, so they need no display and leave no global state."""

from typing import Any

from matplotlib.figure import Figure

from openmm_kb.core.text import FilePath


def new_figure(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    """A figure and its axes; `options` go to `Figure.subplots`."""
    figure = Figure(figsize=(4.6 * columns, 3.5 * rows), dpi=120, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def finish(figure: Figure, file: FilePath | None) -> Figure:
    """The figure, saved first if a file is named."""
    if file is not None:
        figure.savefig(file)
    return figure


def literal(text: object) -> str:
    """A user's text, shown as typed: not read as mathematics, nor hidden from a legend by a leading underscore."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped
