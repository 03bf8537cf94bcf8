"""Lattice lengths, ratios and angles of a crystallite: as a whole, layer by layer, and at its corners."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm

from openmm_kb.core.errors import InputError
from openmm_kb.core.molecules import find_molecules
from openmm_kb.core.units import NM, Floats, vectors
from openmm_kb.order.geometry import centroid_force
from openmm_kb.order.lattice_sites import AXES, ChainTwist, Polymorphs, Region, Sites, axis_index
from openmm_kb.order.parameters import unknown_name

_ANGLES = {(1, 2): "alpha", (0, 2): "beta", (0, 1): "gamma"}


def _faces(block: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last site of every row along an axis."""
    first, last = (block.take(end, axis=axis) for end in (0, -1))
    return first.reshape(-1, *block.shape[3:]), last.reshape(-1, *block.shape[3:])


def _edge(block: Floats, axis: int) -> tuple[float, list[float]]:
    """The mean spacing along an axis, and the axis's mean direction."""
    first, last = _faces(block, axis)
    spans = last - first
    total = spans.sum(axis=0).tolist()
    spacing = float(np.sqrt((spans * spans).sum(axis=1)).sum()) / len(spans) / (block.shape[axis] - 1)
    return spacing, [part / math.hypot(*total) for part in total]


@dataclass(frozen=True, repr=False)
class LatticeParameter:
    """One length (per lattice step, nm), ratio or angle (radians) of one region."""

    lattice: "LatticeParameters"
    name: str
    region: Region
    axes: tuple[int, ...]
    unit: str

    def __repr__(self) -> str:
        return f"{self.lattice!r}[{self.name!r}]"

    def _from_edges(self, edges: Mapping[int, tuple[float, list[float]]]) -> float:
        (length, direction), (other_length, other_direction) = edges[self.axes[0]], edges[self.axes[-1]]
        if self.unit == "rad":
            return 2 * math.asin(min(1.0, math.dist(direction, other_direction) / 2))
        return length if self.unit == "nm" else length / other_length

    def __call__(self, positions: Floats, box: Floats | None = None) -> float:
        block = self.lattice.sites.centres(positions, box)[self.region]
        return self._from_edges({axis: _edge(block, axis) for axis in self.axes})

    def _length_force(self, axis: int) -> openmm.Force:
        sites = self.lattice.sites
        block = sites.grid[self.region]
        rows = [[sites.atoms(site) for site in ends] for ends in zip(*_faces(block, axis), strict=True)]
        expression = f"distance(g1, g2)/{len(rows) * (block.shape[axis] - 1)}"
        return centroid_force(expression, rows, sites.weights)

    def force(self, system: openmm.System) -> openmm.Force:
        """A new force whose energy is the value, for a CustomCVForce in `system`, which must be isolated."""
        sites = self.lattice.sites
        sites.check(system.getNumParticles())
        if system.usesPeriodicBoundaryConditions():
            raise InputError(
                f"{self.name!r} can be restrained only in an isolated System, since a periodic box may cut the "
                "crystallite; use equilibrium path sampling, or a Distance between its faces"
            )
        if self.unit == "nm":
            return self._length_force(self.axes[0])
        if self.unit == "rad":
            faces = [sites.atoms(face) for axis in self.axes for face in _faces(sites.grid[self.region], axis)]
            expression = "pointangle(x2 - x1, y2 - y1, z2 - z1, 0, 0, 0, x4 - x3, y4 - y3, z4 - z3)"
            return centroid_force(expression, [faces], sites.weights)
        force = openmm.CustomCVForce("upper/lower")
        force.addCollectiveVariable("upper", self._length_force(self.axes[0]))
        force.addCollectiveVariable("lower", self._length_force(self.axes[1]))
        return force


class LatticeParameters:
    """A family of order parameters: the lattice lengths, their ratios and the angles of a block of molecules.

    `grid[i, j, k]` is the number of the molecule that lies i steps along a, j along b and k along c; a fourth axis
    lists the molecules of a cell that holds several. A length is the mean distance between the centres of mass at the
    two ends of each row, per step. An angle lies between two such mean row vectors.

    Names are like "b", "b/c" and "alpha" for the whole block; "b@c=2" in layer 2 along c; "b/c@b-c+4" in the four
    lowest layers along b and the four highest along c; and "b/c@a-b-c+4" in a corner cube. ``lattice[name]`` is one
    order parameter, with a force.
    """

    def __init__(self, system: openmm.System, grid: Any) -> None:
        self.sites = Sites(find_molecules(system), grid)
        self._members: dict[str, LatticeParameter] = {}
        self._by_region: list[tuple[Region, tuple[int, ...], list[LatticeParameter]]] = []
        for suffix, (region, axes) in self.sites.regions.items():
            kinds: list[tuple[str, tuple[int, ...], str]] = [(AXES[axis], (axis,), "nm") for axis in axes]
            kinds += [(f"{AXES[i]}/{AXES[j]}", (i, j), "") for i, j in itertools.combinations(axes, 2)]
            kinds += [(name, pair, "rad") for pair, name in _ANGLES.items() if set(pair) <= set(axes)]
            members = [LatticeParameter(self, name + suffix, region, pair, unit) for name, pair, unit in kinds]
            self._members |= {member.name: member for member in members}
            self._by_region.append((region, axes, members))

    @classmethod
    def find(cls, system: openmm.System, positions: Any, cell: Any) -> "LatticeParameters":
        """The family for a block of all the System's molecules, in any order, one to a cell.

        `cell` holds the steps a, b and c between neighbouring molecules in `positions`, as rows.
        """
        molecules = find_molecules(system)
        centres = molecules.centres(vectors(positions, NM, "positions", system.getNumParticles()))
        cell = vectors(cell, NM, "cell", 3)
        if abs(np.linalg.det(cell)) < 1e-9:
            raise InputError("the three vectors of cell lie in one plane")
        places = np.rint((centres - centres[0]) @ np.linalg.inv(cell)).astype(int)
        places -= places.min(axis=0)
        shape = (places.max(axis=0) + 1).tolist()
        if math.prod(shape) != len(places) or len(np.unique(places, axis=0)) != len(places):
            raise InputError(
                f"with this cell, the {len(places)} molecules do not fill a block of {'×'.join(map(str, shape))} "
                "sites, one to each; check the cell, or give the grid of molecule numbers yourself"
            )
        grid = np.empty(shape, dtype=int)
        grid[tuple(places.T)] = np.arange(len(places))
        return cls(system, grid)

    def __repr__(self) -> str:
        return f"LatticeParameters({self.sites!r})"

    @property
    def names(self) -> tuple[str, ...]:
        """The names of all members."""
        return tuple(self._members)

    def __getitem__(self, name: str) -> LatticeParameter:
        if name not in self._members:
            raise unknown_name(name, self._members)
        return self._members[name]

    def __call__(self, positions: Floats, box: Floats | None = None) -> dict[str, float]:
        centres = self.sites.centres(positions, box)
        values: dict[str, float] = {}
        for region, axes, members in self._by_region:
            edges = {axis: _edge(centres[region], axis) for axis in axes}
            values |= {member.name: member._from_edges(edges) for member in members}
        return values

    def twist(self, chain_axis: str = "a") -> ChainTwist:
        """The family of twists and splays of the chains of flat molecules that run along an axis."""
        return ChainTwist(self.sites, axis_index(chain_axis))

    def polymorphs(self, ranges: Mapping[str, tuple[float, float]], *, by: str = "b/c") -> Polymorphs:
        """The family of counts and nucleus sizes of each form. `ranges` gives each form's limits on the local `by`."""
        return Polymorphs(self.sites, ranges, by)
