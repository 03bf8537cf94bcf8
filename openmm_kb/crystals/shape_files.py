"""A crystal's shape as a mesh (Wavefront OBJ or STL), and as the faces of a CIF."""

import math
from pathlib import Path

import gemmi
import numpy as np
from scipy.spatial import KDTree

from openmm_kb.core.errors import InputError
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Floats
from openmm_kb.crystals.faces import face_name
from openmm_kb.crystals.shape import Shape
from openmm_kb.runs.files import atomic

_CELL_TAGS = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")


def _numbers(point: Floats) -> str:
    return " ".join(f"{x:.8g}" for x in point)


def _mesh(shape: Shape) -> tuple[Floats, dict[int, list[int]]]:
    """The distinct corners, and those of each plane that has any, anticlockwise as seen from outside."""
    corners = np.concatenate(shape.polygons)
    first_alike = [min(alike) for alike in KDTree(corners).query_ball_point(corners, 1e-7)]
    kept, numbers = np.unique(first_alike, return_inverse=True)
    loops = np.split(numbers, np.cumsum([len(polygon) for polygon in shape.polygons]))
    return corners[kept], {k: list(dict.fromkeys(loop.tolist())) for k, loop in enumerate(loops) if len(loop)}


def _obj(shape: Shape, size: float) -> str:
    corners, loops = _mesh(shape)
    lines = [f"v {_numbers(size * corner)}" for corner in corners]
    for plane, loop in loops.items():
        lines.append(f"g form_{face_name(shape.faces[shape.form_of_plane[plane]])}")
        lines.append("f " + " ".join(str(corner + 1) for corner in loop))
    return "\n".join([*lines, ""])


def _stl(shape: Shape, size: float) -> str:
    corners, loops = _mesh(shape)
    lines = ["solid crystal"]
    for plane, loop in loops.items():
        for k in range(1, len(loop) - 1):
            vertices = [f"vertex {_numbers(size * corners[corner])}" for corner in (loop[0], loop[k], loop[k + 1])]
            lines += [f"facet normal {_numbers(shape.normals[plane])}", "outer loop", *vertices, "endloop", "endfacet"]
    return "\n".join([*lines, "endsolid crystal", ""])


def _cif(shape: Shape, size: float) -> str:
    document = gemmi.cif.Document()
    block = document.add_new_block("shape")
    if shape._cell is not None:
        for tag, value in zip(_CELL_TAGS, shape._cell * [10, 10, 10, 1, 1, 1], strict=True):
            block.set_pair(f"_cell_{tag}", f"{value:.5f}")
    loop = block.init_loop("_exptl_crystal_face_", ["index_h", "index_k", "index_l", "perp_dist"])
    for plane, distance, polygon in zip(shape.planes, shape.distances, shape.polygons, strict=True):
        if len(polygon):
            loop.add_row([*map(str, plane), f"{size * distance:.6g}"])
    return str(document.as_string())


def save_shape(shape: Shape, file: FilePath, size: float) -> None:
    writers = {".obj": _obj, ".stl": _stl, ".cif": _cif}
    file = Path(file).expanduser()
    if file.suffix.lower() not in writers:
        raise InputError(f"{file.name} must end in .obj or .stl for a mesh, or in .cif for a list of faces")
    if not (isinstance(size, int | float) and 0 < size < math.inf):
        raise InputError(f"size must be a positive number of mm, not {size!r}")
    if file.suffix.lower() == ".cif" and file.is_file() and b"_atom_site" in file.read_bytes().lower():
        raise InputError(f"{file} holds a structure, which the shape would replace; choose another name")
    with atomic(file) as path:
        path.write_text(writers[file.suffix.lower()](shape, size), encoding="ascii")
