"""Radial distributions of centres and of atoms, in a box or in a cluster."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from openmm import app

from openmm_kb.core.box import half_width
from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Bools, Floats, Ints
from openmm_kb.kernels.point_pairs import point_pairs

AtomPairs: TypeAlias = Mapping[str, Sequence[str]]
_MOST_BINS = 5000


class Shells:
    """Bins of distance. In a frame, only those count that lie wholly within half the box's width."""

    def __init__(self, width: float, reach: float) -> None:
        if not 1 <= (bins := int(reach / width + 1e-9)) <= _MOST_BINS:
            raise InputError(f"bin_width, {width:g} nm, must give from 1 to {_MOST_BINS:,} bins within {reach:g} nm")
        self.width, self.edges = width, width * np.arange(bins + 1)
        self.middles = self.edges[1:] - width / 2

    def pairs(self, points: Floats, box: Floats | None) -> tuple[Ints, Ints]:
        """The pairs of points in the bins that count, and the bin of each."""
        usable = int(self._usable(box).sum())
        if len(points) < 2 or not usable:
            return np.zeros((0, 2), np.int64), np.zeros(0, np.int64)
        pairs, deltas = point_pairs(points, box, self.edges[usable])
        bins = (np.sqrt(np.einsum("px,px->p", deltas, deltas)) / self.width).astype(np.int64)
        return pairs, np.minimum(bins, usable - 1)

    def _usable(self, box: Floats | None) -> Bools:
        return self.edges[1:] <= half_width(box) * (1 + 1e-9)

    def sum(self, bins: Ints, weights: Any = None) -> Floats:
        return np.bincount(bins, weights, len(self.middles)).astype(float)

    def ideal(self, pairs: float, volume: float, box: Floats | None) -> Floats:
        """How many of that many pairs each bin would hold, if they were spread evenly over the volume."""
        return 4 / 3 * np.pi * np.diff(self.edges**3) * self._usable(box) * (pairs / volume if pairs else 0.0)

    def inside_sphere(self, volume: float) -> Floats:
        """The share of each shell that lies inside a sphere, on average over centres in that sphere."""
        x = np.minimum(self.edges / (0.75 * volume / np.pi) ** (1 / 3), 2)
        return np.diff(x**3 - 9 * x**4 / 16 + x**6 / 32) / np.diff(self.edges**3) * (0.75 * volume / np.pi)

    def atom_pairs(self, positions: Floats, box: Floats | None, owners: Ints, a: Bools, b: Bools) -> tuple[Floats, int]:
        """The histogram of a-b pairs of atoms in different molecules, and the number of such pairs at any distance."""
        atoms = np.flatnonzero(a | b)
        pairs, bins = self.pairs(positions[atoms], box)
        i, j = pairs.T
        owners, a, b = owners[atoms], a[atoms], b[atoms]
        ways = ((a[i] & b[j]).view(np.int8) + (b[i] & a[j]).view(np.int8)) * (owners[i] != owners[j])
        each_a, each_b = np.bincount(owners, a), np.bincount(owners, b)
        return self.sum(bins, ways), round(each_a.sum() * each_b.sum() - each_a @ each_b)


def _default_pairs(topology: app.Topology, chosen: Bools) -> dict[str, tuple[Bools, Bools]]:
    """Each heavy element with itself, and N and O with the hydrogens on N or O."""
    elements = np.array([atom.element.symbol if atom.element else "" for atom in topology.atoms()])
    hydrogen, polar = np.isin(elements, ("H", "D")), np.isin(elements, ("N", "O"))
    bonds = np.array([(a.index, b.index) for a, b in topology.bonds()], np.int64).reshape(-1, 2)
    donated = np.isin(np.arange(len(elements)), bonds[polar[bonds].any(axis=1)]) & hydrogen & chosen
    pairs = {}
    for symbol in sorted(set(elements[chosen & ~hydrogen].tolist()) - {""}):
        atoms = chosen & (elements == symbol)
        pairs[f"{symbol}-{symbol}"] = atoms, atoms
        if symbol in ("N", "O") and donated.any():
            pairs[f"{symbol}-H"] = atoms, donated
    return pairs


def choose_atom_pairs(pairs: AtomPairs | None, topology: app.Topology, chosen: Bools) -> dict[str, tuple[Bools, Bools]]:
    """Two masks of atoms for each label: from mdtraj's selections, or by default among the chosen atoms."""
    if pairs is None:
        return _default_pairs(topology, chosen)
    if not isinstance(pairs, Mapping) or any(np.shape(pair) != (2,) for pair in pairs.values()):
        raise InputError('atom_pairs must map a label to two selections, as in {"O-H": ("name OG", "name HG1")}')
    if not pairs:
        return {}
    import mdtraj

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        selector = mdtraj.Topology.from_openmm(topology)

    def mask(selection: str) -> Bools:
        try:
            atoms = selector.select(selection)
        except (ValueError, TypeError, AttributeError, SyntaxError):
            raise InputError(f'{selection!r} is no mdtraj selection, such as "name O1" or "element C"') from None
        if not len(atoms):
            raise InputError(f"the selection {selection!r} of atom_pairs matches no atom")
        return np.isin(np.arange(len(chosen)), atoms)

    return {str(label): (mask(a), mask(b)) for label, (a, b) in pairs.items()}
