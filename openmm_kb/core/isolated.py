"""An isolated cluster's centre and size, and its motion as a rigid body."""

import numpy as np
import openmm
from scipy.spatial import KDTree

from openmm_kb.core.errors import InputError
from openmm_kb.core.molecules import Molecules, components
from openmm_kb.core.units import Bools, Floats

_LINK = 1.5  # nm between atoms; molecules that are nearer belong together
_MARGIN = 0.5  # nm


def check_isolated(system: openmm.System, molecules: Molecules, what: str) -> None:
    if system.usesPeriodicBoundaryConditions():
        raise InputError(f"{what} is for an isolated cluster, but the System is periodic; leave it out")
    for atom in np.flatnonzero(molecules.atom_masses == 0):
        if not system.isVirtualSite(int(atom)):
            raise InputError(f"{what} needs a cluster that is free to move, but atom {atom} is fixed by a mass of zero")


def lengths(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("ax,ax->a", vectors, vectors))


def extent(molecules: Molecules, positions: Floats, centres: Floats) -> float:
    """The farthest that any atom lies from its molecule's centre of mass."""
    return float(lengths(positions - centres.take(molecules.of_atom, axis=0)).max())


def main_cluster(molecules: Molecules, positions: Floats) -> Bools:
    """A mask of the largest group of molecules that lie near each other."""
    centres = molecules.centres(positions)
    links = KDTree(centres).query_pairs(_LINK + 2 * extent(molecules, positions, centres), output_type="ndarray")
    labels = components(links, len(centres))
    return labels == np.bincount(labels).argmax()


def centre_of(molecules: Molecules, centres: Floats, members: Bools) -> Floats:
    weights = molecules.masses * members
    return weights @ centres / weights.sum()


def cluster_radius(distances: Floats) -> float:
    """The radius of a uniform sphere with the same median distance from its centre, which vapour hardly changes."""
    return 2 ** (1 / 3) * float(np.median(distances))


def outer_limit(distances: Floats, radii: float) -> float:
    """That many cluster radii, but clear of the corners of a small or long cluster."""
    return max(radii * cluster_radius(distances), float(distances.max()) + _MARGIN)


def rigid_velocities(masses: Floats, positions: Floats, velocities: Floats) -> tuple[Floats, int]:
    """The part of the velocities that is net translation and rotation, and how many degrees of freedom it has."""
    offsets = positions - masses @ positions / masses.sum()
    drift = masses @ velocities / masses.sum()
    weighted = masses[:, None] * offsets
    second, products = weighted.T @ offsets, weighted.T @ (velocities - drift)
    momentum = (products - products.T)[[1, 2, 0], [2, 0, 1]]
    moments, axes = np.linalg.eigh(np.trace(second) * np.eye(3) - second)
    turning = moments > 1e-12 * max(moments[-1], masses.sum() * 1e-4)  # not the axis of a line of atoms
    spin = axes[:, turning] @ (momentum @ axes[:, turning] / moments[turning])
    return drift + offsets @ np.cross(spin, np.eye(3)), 3 + int(turning.sum())


def best_rotation(weights: Floats, offsets: Floats, target: Floats) -> Floats:
    """The rotation R for which `offsets @ R` is nearest to `target`; the smallest one, where several are."""
    overlap = (weights[:, None] * offsets).T @ target
    left, _, right = np.linalg.svd(overlap + 1e-10 * max(np.abs(overlap).max(), 1e-20) * np.eye(3))
    left[:, 2] *= np.sign(np.linalg.det(left @ right))
    return left @ right
