"""A crystallite's sites and regions, and what is measured site by site: polymorph labels and chain twist."""

import itertools
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import ndimage

from openmm_kb.core.box import minimum_image
from openmm_kb.core.errors import InputError
from openmm_kb.core.molecules import Molecules
from openmm_kb.core.units import Floats, Ints
from openmm_kb.order.geometry import known_masses, whole_positions
from openmm_kb.order.parameters import FamilyMember

AXES = ("a", "b", "c")
Region: TypeAlias = tuple[slice, ...]


def axis_index(name: str) -> int:
    if name not in AXES:
        raise InputError(f"a lattice axis is 'a', 'b' or 'c', not {name!r}")
    return AXES.index(name)


def _regions(shape: tuple[int, ...]) -> dict[str, tuple[Region, tuple[int, ...]]]:
    """Each region's slices and the axes measured in it, by the suffix of its members' names."""

    def region(cuts: Mapping[int, slice]) -> Region:
        return tuple(cuts.get(axis, slice(None)) for axis in range(3))

    regions: dict[str, tuple[Region, tuple[int, ...]]] = {"": (region({}), (0, 1, 2))}
    for axis in range(3):
        others = tuple(other for other in range(3) if other != axis)
        for layer in range(shape[axis]):
            regions[f"@{AXES[axis]}={layer}"] = region({axis: slice(layer, layer + 1)}), others
    for axes in ((1, 2), (0, 2), (0, 1), (0, 1, 2)):
        depths = range(2, min(shape[axis] for axis in axes))
        for signs, depth in itertools.product(itertools.product("-+", repeat=len(axes)), depths):
            ends = dict(zip(axes, signs, strict=True))
            cuts = {axis: slice(depth) if sign == "-" else slice(-depth, None) for axis, sign in ends.items()}
            regions[f"@{''.join(AXES[axis] + sign for axis, sign in ends.items())}{depth}"] = region(cuts), axes
    return regions


class LatticeSites:
    """The block of lattice sites that a `LatticeParameters` measures.

    Attributes:
        grid: Molecule numbers, shaped (a, b, c, molecules in a site).
        weights: Each atom's share of its site's mass; zero for an atom on no site.
        regions: Each region's slices of the grid and the axes measured in it, by the suffix of its members' names.
    """

    def __init__(self, molecules: Molecules, grid: Any) -> None:
        try:
            given = np.asarray(grid)
        except ValueError:
            given = np.zeros(0)
        if given.ndim not in (3, 4) or given.dtype.kind not in "iu" or min(given.shape[:3]) < 2 or not given.size:
            raise InputError("grid must be a 3-dimensional array of molecule numbers, at least 2 long on each axis")
        if given.min() < 0 or given.max() >= len(molecules) or len(np.unique(given)) < given.size:
            raise InputError(f"grid must hold molecule numbers, not atoms, from 0 to {len(molecules) - 1}, each once")
        self.molecules = molecules
        self.grid: Ints = given.astype(np.int64).reshape(*given.shape[:3], -1)
        self.regions = _regions(self.grid.shape)
        atom_masses = known_masses(molecules)
        masses = molecules.sum(atom_masses)[self.grid]
        if not masses.all():
            raise InputError(
                "grid holds a molecule without mass, which has no centre of mass; if its atoms are frozen, give a copy "
                "of the System with their real masses"
            )
        site_masses = np.full(len(molecules), np.inf)
        site_masses[self.grid] = masses.sum(axis=3, keepdims=True)
        self.weights = atom_masses / site_masses[molecules.of_atom]
        self._shares = (masses / site_masses[self.grid])[..., None]

    def __repr__(self) -> str:
        return f"{'×'.join(map(str, self.grid.shape[:3]))} sites, grid {zlib.crc32(self.grid.tobytes()):08x}"

    def check(self, atoms: int) -> None:
        """Refuse a System of another size.

        Args:
            atoms: Its number of atoms.

        Raises:
            InputError: If the sites were made for another number.
        """
        if atoms != len(self.weights):
            raise InputError(f"the lattice was made for a System of {len(self.weights)} atoms, not {atoms}")

    def atoms(self, molecules: Ints) -> list[int]:
        """The atoms of some molecules.

        Args:
            molecules: An array of molecule numbers, such as a part of `grid`.

        Returns:
            Their atoms' indices, molecule after molecule.
        """
        atoms, starts = self.molecules.atoms, self.molecules.starts
        return np.concatenate([atoms[starts[m] : starts[m + 1]] for m in molecules.ravel()]).tolist()

    def centres(self, positions: Floats, box: Floats | None) -> Floats:
        """The sites' centres of mass, with the block in one piece however it was wrapped.

        Args:
            positions: Of all the System's atoms, in nm.
            box: Its edges as rows, in nm. None for an isolated system.

        Returns:
            An array of shape (a, b, c, 3), in nm.
        """
        positions, box = whole_positions(self.molecules, positions, box)
        centres = self.molecules.centres(positions)[self.grid]
        if box is not None:
            for axis in range(4):
                steps = np.diff(centres, axis=axis, prepend=centres.take([0], axis=axis))
                centres = centres + np.cumsum(minimum_image(steps, box) - steps, axis=axis)
        return (centres * self._shares).sum(axis=3)


Sites = LatticeSites  # the name in pickles of release 0.1.0


def _at_sites(links: Floats, axis: int) -> Floats:
    """For each site, the mean over its one or two links along an axis."""
    padded = np.pad(links, [(1, 1) if other == axis else (0, 0) for other in range(3)], mode="edge")
    return (np.delete(padded, 0, axis) + np.delete(padded, -1, axis)) / 2


class Polymorphs:
    """A family of order parameters, from `LatticeParameters.polymorphs`; ``forms[name]`` is one of them.

    "FORM_count" is the number of sites in a form, and "FORM_size" that in its largest cluster of sites that share
    faces. "interface_count" is the number in no form.

    Attributes:
        ranges: Each form's lower and upper limit.
        by: The length or ratio to which the limits apply.
    """

    def __init__(self, sites: LatticeSites, ranges: Mapping[str, tuple[float, float]], by: str) -> None:
        self._sites, self.by = sites, by
        self._axes = [axis_index(name) for name in by.split("/", maxsplit=1)]
        try:
            self.ranges = {str(form): (float(low), float(high)) for form, (low, high) in ranges.items()}
        except (AttributeError, TypeError, ValueError):
            raise InputError("ranges must map each form's name to its (low, high) limits, as plain numbers") from None
        limits = sorted(self.ranges.values())
        if not limits or "interface" in self.ranges or not all(low < high for low, high in limits):
            raise InputError("ranges needs at least one form, not named 'interface', each with low < high")
        if any(lower[1] > upper[0] for lower, upper in itertools.pairwise(limits)):
            raise InputError(f"the forms' ranges overlap: {self.ranges}")

    def __repr__(self) -> str:
        return f"Polymorphs({self._sites!r}, {self.ranges}, by={self.by!r})"

    def __getitem__(self, name: str) -> FamilyMember:
        return FamilyMember(self, name)

    def local(self, positions: Floats, box: Floats | None = None) -> Floats:
        """The length or ratio `by` at each site, from the distances to its neighbours.

        Args:
            positions: Of all the System's atoms, in nm.
            box: Its edges as rows, in nm. Default: None, for an isolated system.

        Returns:
            An array of shape (a, b, c); a length is in nm.
        """
        centres = self._sites.centres(positions, box)
        lengths = [_at_sites(np.linalg.norm(np.diff(centres, axis=axis), axis=3), axis) for axis in self._axes]
        return lengths[0] if len(lengths) == 1 else lengths[0] / lengths[1]

    def labels(self, positions: Floats, box: Floats | None = None) -> np.ndarray:
        """Each site's form.

        Args:
            positions: Of all the System's atoms, in nm.
            box: Its edges as rows, in nm. Default: None, for an isolated system.

        Returns:
            An array of shape (a, b, c) that holds the forms' names, or "interface".
        """
        local = self.local(positions, box)
        inside = [(low < local) & (local < high) for low, high in self.ranges.values()]
        return np.select(inside, list(self.ranges), "interface")

    def __call__(self, positions: Floats, box: Floats | None = None) -> dict[str, float]:
        labels = self.labels(positions, box)
        values: dict[str, float] = {}
        for form in self.ranges:
            sizes = np.bincount(ndimage.label(labels == form)[0].ravel())[1:]
            values |= {f"{form}_size": float(sizes.max(initial=0)), f"{form}_count": float(sizes.sum())}
        return values | {"interface_count": float((labels == "interface").sum())}


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


@dataclass(frozen=True)
class ChainTwist:
    """A family of order parameters in radians, from `LatticeParameters.twist`; ``twists[name]`` is one of them.

    Each region has a "twist" between successive molecules of a chain, a "relative_twist" between molecules of
    neighbouring chains, and a "splay" of a chain from the mean direction of all.

    Attributes:
        sites: The block, with one flat molecule on each site.
        axis: That along which the chains run; a is 0.
    """

    sites: LatticeSites
    axis: int

    def __post_init__(self) -> None:
        if self.sites.grid.shape[3] > 1 or np.diff(self.sites.molecules.starts)[self.sites.grid].min() < 3:
            raise InputError("chain twist needs one molecule of at least three atoms on each site")

    def __getitem__(self, name: str) -> FamilyMember:
        return FamilyMember(self, name)

    def _normals(self, positions: Floats, box: Floats | None) -> Floats:
        molecules = self.sites.molecules
        positions, _ = whole_positions(molecules, positions, box)
        offsets = positions - molecules.centres(positions)[molecules.of_atom]
        spread = molecules.centres((offsets[:, :, None] * offsets[:, None]).reshape(-1, 9)).reshape(-1, 3, 3)
        sizes, directions = np.linalg.eigh(spread[self.sites.grid[..., 0]])
        if np.median(sizes[..., 1] - 1.5 * sizes[..., 0] - 1e-3 * sizes[..., 2]) < 0:
            raise InputError("chain twist needs flat molecules, but these have no clear plane")
        return directions[..., 0]

    def __call__(self, positions: Floats, box: Floats | None = None) -> dict[str, float]:
        centres = self.sites.centres(positions, box)
        chains = _unit(centres.take([-1], self.axis) - centres.take([0], self.axis))
        across = _unit(np.cross(self._normals(positions, box), chains))

        def turn(axis: int) -> Floats:
            first, second = np.delete(across, -1, axis), np.delete(across, 0, axis)
            sine, cosine = np.linalg.norm(np.cross(first, second), axis=3), np.abs((first * second).sum(axis=3))
            return _at_sites(np.arctan2(sine, cosine), axis)

        splay = 2 * np.arcsin(np.linalg.norm(chains - _unit(chains.sum(axis=(0, 1, 2))), axis=3) / 2)
        fields = {
            "twist": turn(self.axis),
            "relative_twist": (turn((self.axis + 1) % 3) + turn((self.axis + 2) % 3)) / 2,
            "splay": np.broadcast_to(splay, centres.shape[:3]),
        }
        return {
            name + suffix: float(field[region].mean())
            for name, field in fields.items()
            for suffix, (region, _) in self.sites.regions.items()
            if name != "splay" or region[self.axis] == slice(None)
        }
