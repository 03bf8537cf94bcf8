"""Lattice lengths, ratios and angles of a crystallite: as a whole, layer by layer, and at its corners."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.core.chemistry.frozen import weighed_molecules
from openmm_kb.core.chemistry.selection import Selectors
from openmm_kb.core.computations import original_system
from openmm_kb.core.errors import InputError
from openmm_kb.core.units import NM, Floats, vectors
from openmm_kb.order.geometry import centroid_force, chosen_molecules
from openmm_kb.order.lattice_sites import AXES, ChainTwist, LatticeSites, Polymorphs, Region, axis_index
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
    """One length, ratio or angle of one region, as `LatticeParameters` gives it by name.

    Call it with positions in nm and the box.

    Attributes:
        lattice: Its family.
        name: Such as "b/c@b-c+4".
        region: The slices of the grid that it covers.
        axes: The one or two axes that it measures; a is 0.
        unit: "nm" for a length per lattice step, "rad" for an angle, and "" for a ratio.
    """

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
        """A new force whose energy is the value.

        Args:
            system: The System in which the force will act, which must be isolated.

        Returns:
            A force that belongs to no System yet. Put it inside a CustomCVForce.

        Raises:
            InputError: If the System is periodic, or has another number of atoms.
        """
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

    A length is the mean distance between the centres of mass at the two ends of each row, in nm per step. An angle lies
    between two such mean row vectors, in radians. Called with positions in nm and the box, the family returns all its
    values by name. ``lattice[name]`` is one `LatticeParameter`, which has a force.

    Names are like "b", "b/c" and "alpha" for the whole block; "b@c=2" in layer 2 along c; "b/c@b-c+4" in the four
    lowest layers along b and the four highest along c; and "b/c@a-b-c+4" in a corner cube.

    Args:
        system: Gives the molecules and their masses.
        grid: `grid[i, j, k]` is the number of the molecule that lies i steps along a, j along b and k along c. A fourth
            axis lists the molecules of a cell that holds several.

    Attributes:
        sites: The block's `LatticeSites`.

    Raises:
        InputError: If the grid is under 2 long on an axis, or repeats a molecule. A call raises it if the bonds show
            that the positions are not in nm.

    References:
        Beckham 2007, A computational investigation of nucleation processes in organic crystals, chapters 2 and 4.

    Example:
        >>> _, system, positions = kb.build_crystal("benzene", "benzene", repeats=(3, 3, 4))
        >>> lattice = kb.LatticeParameters(system, np.arange(144).reshape(3, 3, 4, 4))
        >>> round(lattice["b"](positions), 4)
        0.9515
    """

    def __init__(self, system: openmm.System, grid: Any) -> None:
        self.sites = LatticeSites(weighed_molecules(original_system(system)), grid)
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
    def find(
        cls,
        system: openmm.System,
        positions: Any,
        cell: Any,
        *,
        species: Selectors = None,
        topology: app.Topology | None = None,
    ) -> "LatticeParameters":
        """The family for a block of molecules in any order, one to a cell.

        Args:
            system: Gives the molecules and their masses.
            positions: Of all its atoms, in nm, with the block in one piece.
            cell: The steps a, b and c between neighbouring molecules in `positions`, as rows, in nm.
            species: In place of all molecules: residue names, or substances as "formula:C2H6O", "smiles:CCO" or
                "like:0". Default: all.
            topology: The System's, which `species` needs. Default: none.

        Returns:
            The family, with the grid that the positions show.

        Raises:
            InputError: If the molecules do not fill a block, one to each site.
        """
        molecules = weighed_molecules(original_system(system), topology)
        chosen = np.flatnonzero(chosen_molecules(molecules, topology, species))
        centres = molecules.centres(molecules.checked(positions, None)[0])[chosen]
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
        grid[tuple(places.T)] = chosen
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
        """The twists and splays of chains of flat molecules.

        Args:
            chain_axis: "a", "b" or "c", along which the chains run. Default: "a".

        Returns:
            A family of order parameters, in radians.
        """
        return ChainTwist(self.sites, axis_index(chain_axis))

    def polymorphs(self, ranges: Mapping[str, tuple[float, float]], *, by: str = "b/c") -> Polymorphs:
        """The number of sites in each solid form, and the size of each form's largest cluster.

        Args:
            ranges: For each form's name, the lower and upper limit of `by` at a site. They must not overlap.
            by: A length such as "b", in nm, or a ratio. Default: "b/c".

        Returns:
            A family of order parameters.
        """
        return Polymorphs(self.sites, ranges, by)
