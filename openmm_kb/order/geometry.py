"""Distances, angles and torsions between atoms or the centroids of groups."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, TypeAlias

import numpy as np
import openmm
from openmm import app, unit

from openmm_kb.core.box import as_box, minimum_image
from openmm_kb.core.chemistry.selection import Selectors, select_species
from openmm_kb.core.errors import InputError
from openmm_kb.core.molecules import Molecules
from openmm_kb.core.units import NM, Bools, Floats, count, number, vectors

Point: TypeAlias = int | Iterable[int]


def whole_positions(molecules: Molecules, positions: Any, box: Any) -> tuple[Floats, Floats | None]:
    """Checked positions with each molecule in one piece, and the checked box."""
    positions, box = molecules.checked(positions, box)
    return molecules.whole(positions, box), box


def known_masses(molecules: Molecules) -> Floats:
    """Each atom's real mass; in a molecule with a frozen atom of unknown mass, the System's."""
    unknown = np.isnan(molecules.sum(molecules.real_masses))[molecules.of_atom]
    return np.where(unknown, molecules.atom_masses, molecules.real_masses)


def chosen_molecules(molecules: Molecules, topology: app.Topology | None, species: Selectors) -> Bools:
    """A mask of the molecules of those species; of all for None."""
    if species is None:
        return np.ones(len(molecules), dtype=bool)
    if topology is None:
        raise InputError("species needs topology=, which has the elements and the residue names")
    return select_species(molecules, topology, species)


def centroid_force(
    expression: str, bonds: Iterable[Sequence[Sequence[int]]], weights: Floats | None = None
) -> openmm.CustomCentroidBondForce:
    """A sum of `expression` over bonds, each a sequence of groups of atoms. Without `weights`, atoms count alike."""
    bonds = list(bonds)
    force = openmm.CustomCentroidBondForce(len(bonds[0]), expression)
    for bond in bonds:
        groups = [[int(atom) for atom in group] for group in bond]
        shares = [[1.0] * len(group) if weights is None else weights[group].tolist() for group in groups]
        force.addBond([force.addGroup(group, share) for group, share in zip(groups, shares, strict=True)])
    return force


class _Geometry:
    unit: ClassVar[str] = "rad"

    def __init__(self, *points: Point) -> None:
        groups = [list(point) if isinstance(point, Iterable) else [point] for point in points]
        self.groups = tuple(tuple(count(atom, "an atom's index", minimum=0) for atom in group) for group in groups)
        if not all(groups) or len({frozenset(group) for group in self.groups}) < len(groups):
            raise InputError(f"the points of {self!r} must all differ, and each must hold at least one atom")
        self._first = np.array([group[0] for group in self.groups])
        self._highest = max(map(max, self.groups))
        self._grouped = [(row, np.array(group)) for row, group in enumerate(self.groups) if len(group) > 1]

    def _arguments(self) -> list[str]:
        return [str(group[0] if len(group) == 1 else list(group)) for group in self.groups]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._arguments())})"

    def _check(self, atoms: int) -> None:
        if self._highest >= atoms:
            raise InputError(f"{self!r} names atom {self._highest}, but there are {atoms} atoms, counted from 0")

    def _steps(self, positions: Floats, box: Floats | None) -> list[list[float]]:
        """The vector from each point to the next."""
        if type(positions) is not np.ndarray:  # a plain array passes unchecked, since this runs every few steps
            positions = vectors(positions, NM, "positions")
        if type(box) is not np.ndarray:
            box = as_box(box)
        self._check(len(positions))
        points = positions[self._first].astype(float, copy=False)
        for row, group in self._grouped:
            offsets = positions[group] - points[row]
            points[row] += (offsets if box is None else minimum_image(offsets, box)).mean(axis=0)
        steps = points[1:] - points[:-1]
        return (steps if box is None else minimum_image(steps, box)).tolist()

    def _expression(self) -> str:
        raise NotImplementedError

    def force(self, system: openmm.System) -> openmm.Force:
        """A new force whose energy is the value.

        Args:
            system: The System in which the force will act; it is not changed.

        Returns:
            A force that belongs to no System yet. Put it inside a CustomCVForce.

        Raises:
            InputError: If the System has too few atoms.
        """
        self._check(system.getNumParticles())
        force = centroid_force(self._expression(), [self.groups])
        force.setUsesPeriodicBoundaryConditions(system.usesPeriodicBoundaryConditions())
        return force


def _cross(u: list[float], v: list[float]) -> list[float]:
    return [u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]]


def _dot(u: list[float], v: list[float]) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


class Distance(_Geometry):
    """The distance a–b in nm, to the nearest image, as an order parameter with a force.

    Call it with positions in nm and the box, or None. Each point is an atom's index, or a list of atoms for their
    unweighted centroid.

    Args:
        a: The first point.
        b: The second point.

    Raises:
        InputError: If a point is empty, or both are the same.

    Example:
        >>> kb.Distance(0, [1, 2])(np.array([[0, 0, 0], [0.5, 0.1, 0], [0.5, -0.1, 0]]))
        0.5
    """

    unit = "nm"

    def __init__(self, a: Point, b: Point) -> None:
        super().__init__(a, b)

    def __call__(self, positions: Floats, box: Floats | None = None) -> float:
        return math.hypot(*self._steps(positions, box)[0])

    def _expression(self) -> str:
        return "distance(g1, g2)"


class Angle(_Geometry):
    """The angle a–b–c in radians, as an order parameter with a force.

    Call it with positions in nm and the box, or None. Each point is an atom's index, or a list of atoms for their
    unweighted centroid.

    Args:
        a: The end of one arm.
        b: The vertex.
        c: The end of the other arm.

    Raises:
        InputError: If a point is empty, or two are the same.

    Example:
        >>> round(kb.Angle(0, 1, 2)(np.eye(3)), 4)
        1.0472
    """

    def __init__(self, a: Point, b: Point, c: Point) -> None:
        super().__init__(a, b, c)

    def __call__(self, positions: Floats, box: Floats | None = None) -> float:
        u, v = self._steps(positions, box)
        return math.atan2(math.hypot(*_cross(u, v)), -_dot(u, v))

    def _expression(self) -> str:
        return "angle(g1, g2, g3)"


class Torsion(_Geometry):
    """The torsion a–b–c–d in radians, as an order parameter with a force.

    Call it with positions in nm and the box, or None. Each point is an atom's index, or a list of atoms for their
    unweighted centroid.

    Args:
        a: The first point.
        b: The start of the axis.
        c: The end of the axis.
        d: The last point.
        centre: The value lies within π of this angle, in radians, and jumps by 2π opposite it. For a linear fit, put
            that jump where the system does not go. Default: 0.

    Raises:
        InputError: If a point is empty, two are the same, or `centre` is beyond ±2π.

    Example:
        >>> round(kb.Torsion(0, 1, 2, 3)(np.array([[1.0, 0, 0], [0, 0, 0], [0, 0, 1], [0, 1, 1]])), 4)
        1.5708
    """

    period = 2 * math.pi

    def __init__(self, a: Point, b: Point, c: Point, d: Point, *, centre: Any = 0.0) -> None:
        self.centre = number(centre, unit.radian, "centre")
        if abs(self.centre) > self.period:
            raise InputError(f"centre is {self.centre:g}; give it in radians, between −2π and 2π, or as a Quantity")
        super().__init__(a, b, c, d)

    def _arguments(self) -> list[str]:
        return super()._arguments() + ([f"centre={self.centre!r}"] if self.centre else [])

    def __call__(self, positions: Floats, box: Floats | None = None) -> float:
        u, v, w = self._steps(positions, box)
        normal = _cross(v, w)
        angle = math.atan2(math.hypot(*v) * _dot(u, normal), _dot(_cross(u, v), normal))
        return self.centre + math.remainder(angle - self.centre, self.period)

    def _expression(self) -> str:
        return f"t - {self.period!r}*floor((t - ({self.centre!r}))/{self.period!r} + 0.5); t = dihedral(g1, g2, g3, g4)"
