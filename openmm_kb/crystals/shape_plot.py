"""A crystal's shape, with each form's share of the area."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from openmm_kb.core.figures import finish, new_figure
from openmm_kb.core.text import FilePath
from openmm_kb.crystals.faces import face_name
from openmm_kb.crystals.shape import Shape

_ELEVATION, _AZIMUTH = 25, 35  # degrees


def plot_shape(shape: Shape, file: FilePath | None = None) -> Figure:
    """The body, with a along x and b in the xy plane, beside a bar for each form."""
    figure, (unused, bars) = new_figure(1, 2)
    unused.remove()
    body = figure.add_subplot(1, 2, 1, projection="3d", proj_type="ortho", elev=_ELEVATION, azim=_AZIMUTH)
    colours = colormaps["Set3"](np.arange(len(shape.faces)) % 12)
    up, around = np.radians([_ELEVATION, _AZIMUTH])
    facing = shape.normals @ [np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)]
    # Only the near side: matplotlib sorts whole polygons by depth, and would draw some far ones over it.
    shown = [k for k, polygon in enumerate(shape.polygons) if len(polygon) and facing[k] > 0]
    polygons = [shape.polygons[k] for k in shown]
    closed = [np.vstack([polygon, polygon[:1]]) for polygon in polygons]  # or those with fewer corners lose an edge
    body.add_collection3d(Poly3DCollection(closed, facecolors=colours[shape.form_of_plane[shown]], edgecolors="0.2"))
    for k, polygon in zip(shown, polygons, strict=True):
        if facing[k] > 0.2 and np.ptp(polygon, axis=0).sum() > 0.6:
            name = f"({face_name(tuple(shape.planes[k]))})"
            body.text(*polygon.mean(axis=0), name, ha="center", va="center", fontsize=7, zorder=10)
    reach = np.abs(np.concatenate(polygons)).max()
    body.set(xlim=(-reach, reach), ylim=(-reach, reach), zlim=(-reach, reach))
    body.set_box_aspect((1, 1, 1), zoom=1.4)
    body.set_axis_off()
    values, errors = 100 * np.array([(share.value, share.error) for share in shape.area_fractions.values()]).T
    names = [f"{{{face_name(face)}}}" for face in shape.faces]
    bars.barh(names, values, xerr=np.nan_to_num(errors) if errors.any() else None, color=colours, edgecolor="0.2")
    bars.set(xlabel="share of the area (%)", xlim=(0, None))
    bars.invert_yaxis()
    return finish(figure, file)
