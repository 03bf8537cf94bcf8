"""Pulling evaporated molecules back towards a cluster, without pushing them into anything."""

import numpy as np
from scipy.spatial import KDTree

from openmm_kb.core.isolated import centre_of, extent, lengths
from openmm_kb.core.molecules import Molecules, components
from openmm_kb.core.units import Bools, Floats


def _free_fraction(separations: Floats, move: Floats, clearance: float) -> float:
    """How much of a move can be made before any of these separations, moving atom less still atom, is `clearance`."""
    spare = np.einsum("px,px->p", separations, separations) - clearance**2
    if (spare <= 0).any():
        return 0.0
    along, length2 = -separations @ move, float(move @ move)
    root2 = along**2 - length2 * spare
    hits = (along > 0) & (root2 > 0)
    return float(((along[hits] - np.sqrt(root2[hits])) / length2).min(initial=1.0))


def pull_back(
    molecules: Molecules, positions: Floats, outside: Bools, centre: Floats, factor: float, clearance: float
) -> Floats:
    """New positions, with the `outside` molecules' distances from `centre` scaled by `factor`.

    Molecules touch when two of their atoms are within `clearance`. Those outside that touch each other move as one.
    A move ends where it would touch any other molecule, and what touches one already stays where it is.
    """
    positions, of_atom = positions.copy(), molecules.of_atom
    centres = molecules.centres(positions)
    reach = clearance + 2 * extent(molecules, positions, centres)
    atoms = np.flatnonzero(outside[of_atom])
    touching = KDTree(positions[atoms]).query_pairs(clearance, output_type="ndarray")
    labels = components(of_atom[atoms[touching]], len(molecules))
    for label in np.unique(labels[outside]):
        group = labels == label
        start = centre_of(molecules, centres, group)
        move = (factor - 1) * (start - centre)
        span = reach + lengths(centres[group] - start).max() + np.linalg.norm(move) / 2
        near = ~group & (lengths(centres - (start + move / 2)) < span)
        own, fraction = atoms[group[of_atom[atoms]]], 1.0
        if near.any() and move.any():
            others = positions[near[of_atom]]
            fraction = min(_free_fraction(atom - others, move, clearance) for atom in positions[own])
        positions[own] += fraction * move
        centres[group] += fraction * move
    return positions
