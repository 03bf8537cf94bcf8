"""Temperatures by species, and their translational, rotational and internal parts.

In equilibrium the mass-weighted velocities are an isotropic Gaussian in the space that the constraints leave. So the
degrees of freedom of any set of orthonormal motions are their number, less the squares of their projections on the
forbidden directions.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
import openmm
from scipy import sparse

from openmm_kb.core.box import minimum_image
from openmm_kb.core.molecules import Molecules, components, index_pairs
from openmm_kb.core.removed import CountedMotion
from openmm_kb.core.species import Species
from openmm_kb.core.units import BOLTZMANN, Bools, Floats, Ints

PARTS = ("total", "translational", "rotational", "internal")
_NONE = 1e-4  # degrees of freedom


@dataclass(frozen=True, eq=False)
class Temperature:
    """The kinetic temperatures of one species, in K. A part with no degrees of freedom is NaN.

    Attributes:
        total: Of all its motions.
        translational: Of its molecules' centres of mass.
        rotational: Of their rotation about those centres.
        internal: Of the rest.
        degrees_of_freedom: The count for each of these four, by its name.
    """

    total: float
    translational: float
    rotational: float
    internal: float
    degrees_of_freedom: Mapping[str, float]


def _rigid_motions(masses: Floats, positions: Floats, bodies: Ints) -> sparse.csr_array:
    """Three translations and three rotations of each body, as orthonormal columns; zero where a body has fewer."""
    atoms = np.arange(len(masses))
    members = sparse.csr_array((masses, (bodies, atoms)))
    totals = np.maximum(members.sum(axis=1), 1e-300)
    arms = positions - (members @ positions / totals[:, None])[bodies]
    second = (members @ (arms[:, :, None] * arms[:, None, :]).reshape(-1, 9)).reshape(-1, 3, 3)
    spreads, axes = np.linalg.eigh(second)
    moments = spreads.sum(axis=1, keepdims=True) - spreads
    moments[moments < 1e-14 + 1e-10 * moments.max(axis=1, keepdims=True)] = math.inf
    rotations = np.cross((axes / np.sqrt(moments)[:, None, :])[bodies], arms[:, :, None], axis=1)
    translations = np.eye(3) / np.sqrt(totals)[bodies, None, None]
    values = np.sqrt(masses)[:, None, None] * np.concatenate([translations, rotations], axis=2)
    columns = np.broadcast_to(6 * bodies[:, None, None] + np.arange(6), values.shape)
    return sparse.csr_array((values.ravel(), columns.ravel(), 6 * np.arange(3 * len(masses) + 1)))


def _forbidden(masses: Floats, pairs: Ints, directions: Floats, clusters: Ints) -> sparse.csr_array:
    """Orthonormal columns that span the constraints' gradients. Each cluster of constraints is done apart."""
    ends = np.stack([directions, -directions], axis=1) / np.sqrt(masses[pairs])[:, :, None]
    columns = 3 * pairs[:, :, None] + np.arange(3)
    shape = (len(pairs), 3 * len(masses))
    gradients = sparse.csr_array((ends.ravel(), columns.ravel(), 6 * np.arange(len(pairs) + 1)), shape=shape)
    overlaps = gradients @ gradients.T
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    whitening = sparse.csr_array((len(pairs), len(pairs)))
    for size in np.unique(sizes[clusters]):
        blocks = order[sizes[clusters[order]] == size].reshape(-1, size)
        i, j = (index.ravel() for index in np.broadcast_arrays(blocks[:, :, None], blocks[:, None, :]))
        values, vectors = np.linalg.eigh(overlaps[i, j].reshape(-1, size, size))
        values[values < 1e-9 * values[:, -1:]] = math.inf  # redundant constraints
        whitening += sparse.csr_array(((vectors / np.sqrt(values)[:, None, :]).ravel(), (i, j)), shape=whitening.shape)
    return sparse.csr_array(gradients.T @ whitening)


class SpeciesTemperatures:
    """A body is the part of one molecule that lies in one species."""

    def __init__(self, system: openmm.System, molecules: Molecules, species: Species) -> None:
        self._molecules, self._species = molecules, species
        self._counted = CountedMotion(system)
        keys, self._bodies = np.unique(molecules.of_atom * len(species) + species.labels, return_inverse=True)
        self._body_species = keys % len(species)
        size = len(species.labels)
        pairs = index_pairs(system.getConstraintParameters(k)[:2] for k in range(system.getNumConstraints()))
        pairs = pairs[(molecules.atom_masses[pairs] > 0).all(axis=1)]
        cluster_of = components(pairs, size)
        clusters = cluster_of[pairs[:, 0]]
        shared = np.isin(clusters, clusters[np.diff(species.labels[pairs]).ravel() != 0])
        self._shared, self._shared_clusters = pairs[shared], clusters[shared]
        # A cluster inside one body takes only internal motions, and at most all of those of its own atoms.
        atoms = np.bincount(cluster_of)
        taken = np.minimum(np.bincount(clusters[~shared], minlength=len(atoms)), np.maximum(1, 3 * atoms - 6))
        self._taken = (taken / atoms)[cluster_of]

    def _parts(self, per_coordinate: Floats, per_motion: Floats) -> Floats:
        """Sums for each of PARTS and each species."""
        size = len(self._species)
        total = np.bincount(self._species.labels, per_coordinate.reshape(-1, 3).sum(axis=1), size)
        rigid = [np.bincount(self._body_species, part, size) for part in per_motion.reshape(-1, 2, 3).sum(axis=2).T]
        return np.array([total, *rigid, total - sum(rigid)])

    def compute(
        self, positions: Floats, velocities: Floats, box: Floats | None, present: Bools | None = None, held: int = 0
    ) -> Mapping[str, Temperature]:
        """`present` marks the molecules that count. `held` above 3 says that the net rotation is kept at zero too."""
        molecules = self._molecules
        masses = self._counted.masses(present)
        positions = molecules.whole(positions, box)
        motions = _rigid_motions(masses, positions, self._bodies)

        def squares(columns: sparse.csr_array) -> Floats:
            return self._parts(columns.power(2).sum(axis=1), (motions.T @ columns).power(2).sum(axis=1))

        freedom = self._parts(np.repeat((masses > 0) * (1 - self._taken / 3), 3), motions.power(2).sum(axis=0))
        if (counted := masses[self._shared[:, 0]] > 0).any():
            pairs = self._shared[counted]
            directions = minimum_image(positions[pairs[:, 0]] - positions[pairs[:, 1]], box)
            freedom -= squares(_forbidden(masses, pairs, directions, self._shared_clusters[counted]))
        if held := self._counted.held(held):
            freedom -= squares(_rigid_motions(masses, positions, 0 * self._bodies)[:, : 3 if held == 3 else 6])
        freedom[freedom < _NONE] = 0.0
        weighted = (np.sqrt(masses)[:, None] * velocities).ravel()
        twice_kinetic = self._parts(weighted**2, (weighted @ motions) ** 2)
        kelvins = twice_kinetic / (BOLTZMANN * np.where(freedom > 0, freedom, math.nan))
        counts = [MappingProxyType(dict(zip(PARTS, row, strict=True))) for row in freedom.T.tolist()]
        results = map(Temperature, *kelvins.tolist(), counts)
        return MappingProxyType(dict(zip(self._species.names, results, strict=True)))
