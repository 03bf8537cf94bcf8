"""Faults of a cell's packing that spoil its energies: atoms that clash, and voids where molecules are missing."""

import gemmi
import numpy as np
from scipy.spatial import KDTree

from openmm_kb.core.units import Floats
from openmm_kb.crystals.cif.pairs import periodic_pairs
from openmm_kb.crystals.crystal import Crystal

_HYDROGEN_BONDING = ("N", "O", "F", "S", "Cl", "Br", "I")
# How far, in nm, van der Waals spheres of two molecules may overlap.
_OVERLAP = 0.070
_OVERLAP_OF_DONORS = 0.095  # between atoms that form hydrogen, halogen or chalcogen bonds
_SHORTEST_HYDROGEN_BOND = 0.115  # from H to its acceptor
VOID_RADIUS = 0.17  # of an empty sphere outside all van der Waals spheres: room for a molecule of water
_GRID = 0.04
_MOST_POINTS = 300_000


def _radii(elements: np.ndarray) -> Floats:
    return np.array([0.1 * gemmi.Element(symbol).vdw_r for symbol in elements])


def _clashes(crystal: Crystal) -> list[str]:
    """The pairs of atoms of two molecules that are nearer than any bond between molecules brings them; worst first."""
    elements = np.array(crystal.elements)
    radii = _radii(elements)
    owner = np.repeat(np.arange(len(crystal.molecules)), [len(molecule) for molecule in crystal.molecules])
    labels = [label for molecule in crystal.molecules for label in molecule.labels]
    donor = np.isin(elements, _HYDROGEN_BONDING)
    acidic = np.zeros(len(elements), dtype=bool)
    for a, b in (crystal.bonds.T, crystal.bonds.T[::-1]):
        acidic[a[(elements[a] == "H") & donor[b]]] = True
    metal = np.array([gemmi.Element(symbol).is_metal for symbol in elements])
    radii[metal] = 0.1
    i, j, shifts, distances = periodic_pairs(crystal.positions @ np.linalg.inv(crystal.box), crystal.box, 0.35)
    least = radii[i] + radii[j] - np.where(donor[i] & donor[j], _OVERLAP_OF_DONORS, _OVERLAP)
    least[(acidic[i] & donor[j]) | (acidic[j] & donor[i])] = _SHORTEST_HYDROGEN_BOND
    clashing = np.flatnonzero(((owner[i] != owner[j]) | shifts.any(axis=1)) & (i <= j) & (distances < least))
    clashing = clashing[np.argsort((distances - least)[clashing], kind="stable")]
    pairs = [f"{'···'.join(sorted((labels[i[k]], labels[j[k]])))} {10 * distances[k]:.2f} Å" for k in clashing]
    return list(dict.fromkeys(pairs))


def largest_void(crystal: Crystal) -> float:
    """The radius in nm of the largest sphere that overlaps no atom, from a grid; it is counted up to 0.4 nm."""
    elements = np.array(crystal.elements)
    step = max(_GRID, (crystal.volume / _MOST_POINTS) ** (1 / 3))
    counts = np.ceil(crystal.cell[:3] / step).astype(int)
    points = (np.indices(counts.tolist()).reshape(3, -1).T / counts) @ crystal.box
    inverse = np.linalg.inv(crystal.box)
    margin = 0.7 * np.linalg.norm(inverse, axis=0)
    span = np.ceil(margin).astype(int)
    shifts = np.indices(2 * span + 1).reshape(3, -1).T - span
    room = np.full(len(points), 0.4)
    for symbol in np.unique(elements):
        images = ((crystal.positions[elements == symbol] @ inverse % 1)[None] + shifts[:, None]).reshape(-1, 3)
        images = images[((images > -margin) & (images < 1 + margin)).all(axis=1)]
        distances, _ = KDTree(images @ crystal.box).query(points, distance_upper_bound=0.7)
        room = np.minimum(room, distances - 0.1 * gemmi.Element(symbol).vdw_r)
        points, room = points[room > 0], room[room > 0]
    return float(room.max(initial=0))


def packing_problems(crystal: Crystal) -> list[str]:
    """What makes the energies of the rigid structure meaningless, with the likely cause."""
    problems = []
    if clashes := _clashes(crystal):
        cause = "A hydrogen may be misplaced, or the coordinates poor"
        if crystal._record.disordered:
            cause = "The ordered copy of the disordered structure may fill sites that the crystal never fills together"
        problems.append(
            f"atoms of neighbouring molecules clash ({', '.join(clashes[:3])}). {cause}. Energies of the rigid "
            "structure are not to be trusted; relax it, or take another determination"
        )
    if (radius := largest_void(crystal)) > VOID_RADIUS:
        problems.append(
            f"the cell has voids at least {20 * radius:.1f} Å wide, which would hold a molecule. Solvent may have been "
            "left out, or symmetry operations may be missing; energies are those of the empty structure"
        )
    return problems
