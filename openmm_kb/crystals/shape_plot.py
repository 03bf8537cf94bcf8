"""Pictures of a crystal's shapes, with their faces labelled."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Polygon

from openmm_kb.core.figures import finish, literal, new_figure
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Floats
from openmm_kb.crystals.crystal import box_of_cell
from openmm_kb.crystals.faces import Face, face_name
from openmm_kb.crystals.shape import Shape, polygon_area

_PALETTE = [*colormaps["Set3"](np.arange(12)), *colormaps["tab20"](np.arange(20)), *colormaps["Pastel2"](np.arange(8))]
# In a picture whose half-width is 1:
_NARROWEST = 0.05  # the least width of a face that is labelled
_LABEL = (0.25, 0.08)  # a label's width and height
_IN_LEGEND = 18  # forms


def _view(shapes: list[Shape]) -> Floats:
    """Right, up and toward the eye, for the view from above that shows most of every form."""
    best, views = [], []
    areas = [np.array([polygon_area(polygon) for polygon in shape.polygons]) for shape in shapes]
    for up in np.radians([25, 15, 35]):
        for around in np.radians(np.arange(35, 395, 20)):
            eye = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
            right = np.array([-np.sin(around), np.cos(around), 0])
            views.append(np.array([right, np.cross(eye, right), eye]))
            seen = (area * np.maximum(shape.normals @ eye, 0) for shape, area in zip(shapes, areas, strict=True))
            best.append(round(sum(np.sqrt(each).sum() for each in seen), 6))
    return views[int(np.argmax(best))]


def _draw_body(axes: Any, shape: Shape, colours: Mapping[Face, Any], view: Floats) -> None:
    """The near side of a convex body, where no face hides another."""
    reach = np.abs(np.concatenate(shape.polygons) @ view[:2].T).max()
    seen = np.array([polygon_area(polygon) for polygon in shape.polygons]) * (shape.normals @ view[2]) / reach**2
    labelled: list[Floats] = []
    for k in np.argsort(-seen)[: np.count_nonzero(seen > 0)]:
        corners = shape.polygons[k] @ view[:2].T / reach
        axes.add_patch(Polygon(corners, facecolor=colours[shape.faces[shape.form_of_plane[k]]], edgecolor="0.2"))
        middle, length = corners.mean(axis=0), np.linalg.norm(np.ptp(corners, axis=0))
        if seen[k] / length > _NARROWEST and all((np.abs(middle - other) > _LABEL).any() for other in labelled):
            name = f"({face_name(tuple(shape.planes[k]))})".replace("-", "−")
            axes.text(*middle, name, ha="center", va="center", fontsize=6.5)
            labelled.append(middle)
    if shape._cell is not None:
        origin, edges = np.array([-1.15, -0.85]), box_of_cell(shape._cell) / shape._cell[:3, None] @ view[:2].T
        for name, edge in zip("abc", edges, strict=True):
            axes.plot(*np.array([origin, origin + 0.18 * edge]).T, color="0.4", linewidth=0.8)
            axes.text(*(origin + 0.25 * edge), name, ha="center", va="center", fontsize=7, style="italic")
    axes.set(xlim=(-1.42, 1.05), ylim=(-1.12, 1.05), aspect="equal")
    axes.set_axis_off()


def _colours(faces: list[Face]) -> dict[Face, Any]:
    return {face: _PALETTE[k % len(_PALETTE)] for k, face in enumerate(dict.fromkeys(faces))}


def plot_shape(shape: Shape, file: FilePath | None = None) -> Figure:
    """The body beside a bar for each form."""
    figure, bars = new_figure()
    figure.set_figwidth(2 * figure.get_figwidth())
    figure.set_layout_engine("constrained", rect=(0.5, 0, 0.5, 1))
    body = bars.inset_axes((0, 0, 0.5, 1), transform=figure.transFigure, in_layout=False)
    colours = _colours(list(shape.faces))
    _draw_body(body, shape, colours, _view([shape]))
    values, errors = 100 * np.array([(share.value, share.error) for share in shape.area_fractions.values()]).T
    names, errors = [f"{{{face_name(face)}}}" for face in shape.faces], np.nan_to_num(errors)
    bars.barh(names, values, xerr=errors if errors.any() else None, color=list(colours.values()), edgecolor="0.2")
    bars.set(xlabel="share of the area (%)", xlim=(0, None))
    bars.invert_yaxis()
    return finish(figure, file)


def _largest_first(shape: Shape) -> list[Face]:
    return sorted(
        (face for face in shape.faces if shape.area_fractions[face].value),
        key=lambda face: -shape.area_fractions[face].value,
    )


def plot_shapes(shapes: Mapping[str, Shape | None], title: str, file: FilePath | None = None) -> Figure:
    """Shapes of one crystal side by side, seen from one direction, with one colour for each form."""
    # An automatic layout would cut off the legends of axes that have a fixed aspect.
    figure = Figure(figsize=(4.6 * len(shapes), 5.6), dpi=120)
    [panels] = figure.subplots(1, len(shapes), squeeze=False)
    figure.subplots_adjust(left=0.01, right=0.99, bottom=0.2, top=0.88, wspace=0.02)
    present = [shape for shape in shapes.values() if shape is not None]
    colours, view = _colours([face for shape in present for face in _largest_first(shape)]), _view(present)
    for axes, (name, shape) in zip(panels, shapes.items(), strict=True):
        axes.set_title(name)
        if shape is None:
            axes.text(0.5, 0.5, "These faces enclose no shape", ha="center")
            axes.set_axis_off()
            continue
        _draw_body(axes, shape, colours, view)
        entries = []
        for face in _largest_first(shape)[:_IN_LEGEND]:
            label = f"{{{face_name(face)}}} {100 * shape.area_fractions[face].value:.1f} %".replace("-", "−")
            entries.append(Patch(facecolor=colours[face], edgecolor="0.2", label=label))
        axes.legend(handles=entries, loc="upper center", bbox_to_anchor=(0.55, 0), ncols=3, fontsize=8, frameon=False)
    figure.suptitle(literal(title))
    return finish(figure, file)
