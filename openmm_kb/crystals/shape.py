"""Crystal shapes: the Wulff construction, and the rule of Bravais, Friedel, Donnay and Harker (BFDH)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import HalfspaceIntersection

from openmm_kb.core.errors import InputError
from openmm_kb.core.estimate import Estimate, first_doubt
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Floats, Ints, freeze
from openmm_kb.crystals.crystal import Crystal
from openmm_kb.crystals.faces import Face, as_face, equivalent_faces, face_name, layer_spacing, reciprocal

_RESAMPLES = 200


@dataclass(frozen=True, eq=False)
class Shape:
    """A crystal's shape: the convex body where `normals @ x <= distances`, in the crystal's frame, of volume 1.

    Attributes:
        faces: The Miller indices of one face of each form.
        area_fractions: Each form's share of the area, from 0 to 1.
        planes: The Miller indices of every face of every form.
        form_of_plane: For each plane, the index of its form in `faces`.
        normals: Each plane's outward unit normal, with a along x and b in the xy plane.
        distances: Each plane's distance from the centre.
        polygons: Each plane's corners, in order round it; none if it does not touch the body.
    """

    faces: tuple[Face, ...]
    area_fractions: Mapping[Face, Estimate]
    planes: Ints
    form_of_plane: Ints
    normals: Floats
    distances: Floats
    polygons: tuple[Floats, ...]
    _cell: Floats | None = None

    def __post_init__(self) -> None:
        freeze(self)

    def __repr__(self) -> str:
        shares = ", ".join(
            f"{{{face_name(face)}}} {100 * share.value:.1f} %" for face, share in self.area_fractions.items()
        )
        return f"<Shape: {shares}>"

    def scale_to_reach(self, points: Floats) -> Floats:
        """For each point, the factor by which the shape must grow about the origin to hold it.

        Args:
            points: An array (..., 3), in any unit of length.

        Returns:
            The factors, in that unit.
        """
        return np.max(np.asarray(points) @ self.normals.T / self.distances, axis=-1)

    def plot(self, file: FilePath | None = None) -> Any:
        """The shape, with each form's share of the area.

        Args:
            file: Where to save the picture. Default: nowhere.

        Returns:
            A matplotlib Figure.
        """
        from openmm_kb.crystals.shape_plot import plot_shape

        return plot_shape(self, file)

    def save(self, file: FilePath, *, size: float = 1.0) -> None:
        """Write the shape as a mesh, or as a CIF's `_exptl_crystal_face` loop.

        Args:
            file: Its suffix gives the format: .obj for polygons in a group for each form, .stl for triangles, or .cif.
            size: The cube root of the volume, in mm. Default: 1.

        Raises:
            InputError: If the suffix is none of those.
        """
        from openmm_kb.crystals.shape_files import save_shape

        save_shape(self, file, size)


def _polygons(normals: Floats, distances: Floats) -> list[Floats]:
    corners = HalfspaceIntersection(np.column_stack([normals, -distances]), np.zeros(3)).intersections
    touching = np.abs(normals @ corners.T - distances[:, None]) < 1e-9 * distances.min()
    polygons = []
    for normal, on_plane in zip(normals, touching, strict=True):
        points = corners[on_plane]
        if len(points) >= 3:
            arms = points - points.mean(axis=0)
            points = points[np.argsort(np.arctan2(arms @ np.cross(normal, arms[0]), arms @ arms[0]))]
        polygons.append(points if polygon_area(points) > 1e-9 * distances.min() ** 2 else np.empty((0, 3)))
    return polygons


def polygon_area(polygon: Floats) -> float:
    if len(polygon) < 3:
        return 0.0
    return float(np.linalg.norm(np.cross(polygon, np.roll(polygon, 1, axis=0)).sum(axis=0)) / 2)


def _fractions(polygons: list[Floats], form_of_plane: Ints) -> Floats:
    areas = np.bincount(form_of_plane, [polygon_area(polygon) for polygon in polygons])
    return areas / areas.sum()


def encloses(crystal: Crystal, faces: list[Face]) -> bool:
    """Whether the forms of those faces bound a finite body."""
    return len(faces) > 0 and np.linalg.matrix_rank([f for face in faces for f in equivalent_faces(crystal, face)]) == 3


def wulff_shape(crystal: Crystal, energies: Mapping[Any, Estimate | float], *, seed: int = 0) -> Shape:
    """The shape of least surface free energy, from γ of one face of each form, in any one unit.

    The errors of the area fractions come from drawing each γ again within its error. A face that is not given
    cannot appear, however low its γ. Each plane's distance from the centre is proportional to its γ (Wulff, 1901).

    Args:
        crystal: The `Crystal`, for its cell and its symmetry.
        energies: For each face, as "001" or (0, 0, 1), a number or an `Estimate`, such as a `total`.
        seed: For those draws. Default: 0.

    Returns:
        The `Shape`.

    Raises:
        InputError: If a γ is not positive, two faces are of one form, or the faces do not enclose a shape.

    Example:
        >>> kb.wulff_shape(kb.read_crystal("benzene"), {"111": 60.0})
        <Shape: {111} 100.0 %>
    """
    faces = [as_face(face) for face in energies]
    given = [e if isinstance(e, Estimate) else Estimate(float(e), 0.0) for e in energies.values()]
    forms = [equivalent_faces(crystal, face) for face in faces]
    for k, (face, gamma) in enumerate(zip(faces, given, strict=True)):
        if not 0 < gamma.value < math.inf:
            raise InputError(f"γ({face_name(face)}) is {gamma.value:g}; a shape needs positive surface energies")
        if (first := forms.index(forms[k])) != k:
            raise InputError(
                f"({face_name(faces[first])}) and ({face_name(face)}) are one form; give γ for one of them"
            )
    if not encloses(crystal, faces):
        raise InputError(
            f"the faces {', '.join(map(face_name, faces))} and their equivalents do not enclose a shape; "
            f"those of the BFDH rule do: {', '.join(map(face_name, bfdh_faces(crystal)))}"
        )
    planes = np.concatenate(forms)
    form_of_plane = np.repeat(np.arange(len(forms)), [len(form) for form in forms])
    normals = np.array([reciprocal(crystal, plane) for plane in planes])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    values, errors = np.array([(gamma.value, gamma.error) for gamma in given]).T
    distances = values[form_of_plane] / values.min()
    polygons = _polygons(normals, distances)
    spread = np.full(len(faces), math.nan if np.isnan(errors).any() else 0.0)
    if errors.any() and np.isfinite(errors).all():
        noise = np.random.default_rng(seed).standard_normal((_RESAMPLES, len(faces)))
        draws = values * np.exp(noise * errors / values) / values.min()  # log-normal, so that γ stays positive
        spread = np.std(
            [_fractions(_polygons(normals, d[form_of_plane]), form_of_plane) for d in draws], axis=0, ddof=1
        )
    shares = {
        f: Estimate(float(v), float(e), doubt=first_doubt(*given))
        for f, v, e in zip(faces, _fractions(polygons, form_of_plane), spread, strict=True)
    }
    size = (distances @ [polygon_area(polygon) for polygon in polygons] / 3) ** (1 / 3)
    corners = tuple(polygon / size for polygon in polygons)
    return Shape(tuple(faces), shares, planes, form_of_plane, normals, distances / size, corners, crystal.cell)


def _forms_within(crystal: Crystal, reach: float) -> dict[Face, float]:
    """Each form whose like layers are at least 1/reach apart, with the inverse of that distance."""
    limits = np.minimum(np.floor(reach * crystal.cell[:3]), 30).astype(int)
    indices = np.indices(2 * limits + 1).reshape(3, -1).T - limits
    short = np.linalg.norm(indices @ np.linalg.inv(crystal.box).T, axis=1) <= reach
    faces = {equivalent_faces(crystal, hkl)[0] for hkl in indices[short & (np.gcd.reduce(indices, axis=1) == 1)]}
    inverse = {face: 1 / layer_spacing(crystal, face) for face in faces}
    ranked = sorted(inverse, key=lambda face: (round(inverse[face], 9), face))
    return {face: inverse[face] for face in ranked if inverse[face] <= reach}


def bfdh_shape(crystal: Crystal) -> Shape:
    """The shape in which each face grows at a rate inverse to the distance between its like layers.

    This is the rule of Bravais, Friedel, and Donnay and Harker (1937). It needs no force field.

    Args:
        crystal: The `Crystal`. Its centring, screw axes and glide planes shorten the distances.

    Returns:
        The `Shape`, with only those forms that appear on it.

    Example:
        >>> kb.bfdh_shape(kb.read_crystal("benzene")).faces[0]
        (0, 1, 0)
    """
    reach = 1.01 / crystal.cell[:3].max()
    while not encloses(crystal, list(rates := _forms_within(crystal, reach))):
        reach *= 1.5
    # No plane beyond the farthest corner of a first, larger shape can cut that shape.
    first = wulff_shape(crystal, rates)
    farthest = np.linalg.norm(np.concatenate(first.polygons), axis=1).max() / first.distances.min()
    rates = _forms_within(crystal, 1.001 * farthest * min(rates.values()))
    shares = wulff_shape(crystal, rates).area_fractions
    return wulff_shape(crystal, {face: rate for face, rate in rates.items() if shares[face].value > 0})


def widest_faces(crystal: Crystal, number: int) -> list[Face]:
    """One face of so many forms whose like layers are farthest apart, and of any that tie with the last."""
    reach = 1.01 / crystal.cell[:3].max()
    while len(rates := _forms_within(crystal, reach)) < number and reach * crystal.cell[:3].min() < 30:
        reach *= 1.2
    last = list(rates.values())[:number][-1]
    return [face for face, rate in rates.items() if rate < last * (1 + 1e-9)]


def bfdh_faces(crystal: Crystal) -> tuple[Face, ...]:
    """One face of each form on the BFDH shape, the most widely spaced first."""
    return bfdh_shape(crystal).faces
