"""A cluster in a sphere or a box of solvent."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from openmm_kb.aggregation.clusters.cluster import Cluster, check_atoms, grouped
from openmm_kb.builders.assemble import assemble
from openmm_kb.builders.liquid import EndlessLiquid, LiquidLike
from openmm_kb.builders.packing import atom_radii
from openmm_kb.builders.templates import Molecule, named_apart
from openmm_kb.core import units
from openmm_kb.core.errors import InputError
from openmm_kb.core.units import NM, Floats, Ints, Scalar, positive

CLOSEST = 0.75  # of the sum of two atoms' van der Waals radii
_ATOM_DENSITY = 100.0  # per nm³, as in water
_LEAST_GAP = 1.0  # nm between the cluster and its periodic images


class _Candidates:
    """Solvent molecules around the origin, nearest first, without those that overlap the cluster."""

    def __init__(self, cluster: Cluster, source: EndlessLiquid, radius: float, half_side: float = np.inf) -> None:
        numbers, centres = source.around(source.box.sum(axis=0) / 2, radius)
        inside = np.abs(centres).max(axis=1) < half_side
        self._radii = [atom_radii(molecule) for molecule in source.molecules]
        self.kinds, self.positions = source.kinds[numbers[inside]], source.placed(numbers[inside], centres[inside])
        own = [np.tile(atom_radii(kind), n) for kind, n in zip(cluster.molecules, cluster.counts, strict=True)]
        self._cluster = cluster.positions, np.concatenate(own)
        self._drop_overlaps(np.zeros(3), *self._cluster)

    def __len__(self) -> int:
        return len(self.kinds)

    def _atoms(self) -> tuple[Floats, Floats, Ints]:
        """Each atom's position, radius and molecule."""
        radii = [self._radii[kind] for kind in self.kinds]
        owners = np.repeat(np.arange(len(self)), [len(r) for r in radii])
        return np.concatenate(self.positions), np.concatenate(radii), owners

    def _drop(self, molecules: Ints) -> None:
        kept = np.setdiff1d(np.arange(len(self)), molecules)
        self.kinds, self.positions = self.kinds[kept], [self.positions[m] for m in kept]

    def _drop_overlaps(self, shift: Floats, positions: Floats, radii: Floats) -> None:
        if len(self):
            own, own_radii, owners = self._atoms()
            self._drop(owners[_overlaps(own, own_radii, positions + shift, radii)[0]])

    def mend_seams(self, side: float) -> None:
        """Drop what overlaps an image of the cluster, and one of each two that overlap across the cube's faces."""
        shifts = side * (np.indices((3, 3, 3)).reshape(3, -1).T - 1)[:13]  # the other 13 are their opposites
        for shift in (*shifts, *-shifts):
            if (np.abs(self._cluster[0] + shift).max(axis=1) < side / 2 + _LEAST_GAP).any():
                self._drop_overlaps(shift, *self._cluster)
        if not len(self):
            return
        positions, radii, owners = self._atoms()
        pairs = [np.column_stack(_overlaps(positions, radii, positions + shift, radii)) for shift in shifts]
        dropped: set[int] = set()
        for first, second in np.unique(np.sort(owners[np.concatenate(pairs)]), axis=0).tolist():
            if first not in dropped:
                dropped.add(second)
        self._drop(np.array(sorted(dropped), dtype=np.int64))


def _overlaps(first: Floats, first_radii: Floats, second: Floats, second_radii: Floats) -> tuple[Ints, Ints]:
    reach = CLOSEST * (first_radii.max() + second_radii.max())
    near = KDTree(first).sparse_distance_matrix(KDTree(second), reach, output_type="ndarray")
    near = near[near["v"] < CLOSEST * (first_radii[near["i"]] + second_radii[near["j"]])]
    return near["i"], near["j"]


def _sphere(cluster: Cluster, source: EndlessLiquid, count: int) -> _Candidates:
    radius = 1.1 * source.radius_of(count + sum(cluster.counts))
    while len(found := _Candidates(cluster, source, radius)) < count:
        radius *= 1.2
    found._drop(np.arange(count, len(found)))
    return found


def checked_extent(solvent: Molecule, count: Any, radius: Any, side: Any) -> tuple[Any, Any, Any]:
    """The one that is given, as a plain number, and None for the other two."""
    if (count is not None) + (radius is not None) + (side is not None) != 1:
        raise InputError("give one of count and radius for a sphere of solvent, or side for a periodic cube")
    if count is not None:
        count = units.count(count, "the solvent's count")
        check_atoms(count * solvent.system.getNumParticles())
    elif radius is not None:
        radius = positive(radius, NM, "the solvent's radius")
        check_atoms(_ATOM_DENSITY * 4 / 3 * np.pi * radius * radius * radius)
    else:
        side = positive(side, NM, "the solvent's side")
        check_atoms(_ATOM_DENSITY * side * side * side)
    return count, radius, side


def embed_cluster(
    cluster: Cluster,
    solvent: LiquidLike,
    *,
    count: int | None = None,
    radius: Scalar | None = None,
    side: Scalar | None = None,
    cutoff: Scalar = 1.0,
) -> Cluster:
    """Puts a cluster into a sphere or a periodic cube of solvent. Give one of `count`, `radius` and `side`.

    A solvent molecule is left out if any of its atoms comes closer to the cluster, or to solvent across a face of the
    cube, than 0.75 times the sum of the van der Waals radii.

    Args:
        cluster: An isolated one, from `cut_droplet` or `cut_crystallite`.
        solvent: A liquid as in `cut_droplet`. It is repeated as far as needed.
        count: The solvent molecules in a sphere. Default: none.
        radius: That of a sphere, in nm. Default: none.
        side: That of a cube, in nm. Default: none.
        cutoff: That of PME in the cube, in nm. Default: 1.

    Returns:
        The cluster with its solvent, which is renamed SLV if it shares the cluster's residue name.

    Raises:
        InputError: If no solvent fits, or the cluster would come within 1 nm of its periodic images.

    References:
        Lo Presti, Rizzato and Gavezzotti, "A Kinetic-Bias Model for the Dynamic Simulation of Molecular Aggregation".

    Example:
        >>> solvated = kb.embed_cluster(droplet, kb.build_liquid("methanol", 400), count=1420)  # doctest: +SKIP
    """
    if not isinstance(cluster, Cluster) or cluster.box is not None:
        raise InputError("cluster must be an isolated one, from cut_droplet or cut_crystallite")
    source, box, shift = EndlessLiquid(solvent), None, np.zeros(3)
    count, radius, side = checked_extent(source.molecules[-1], count, radius, side)
    if count is not None:
        found = _sphere(cluster, source, count)
    elif radius is not None:
        found = _Candidates(cluster, source, radius)
    else:
        if side < (least := np.ptp(cluster.positions, axis=0).max() + _LEAST_GAP):
            raise InputError(f"the cluster would touch its periodic images; the side must be at least {least:.2f} nm")
        box, shift = side * np.eye(3), np.full(3, side / 2)
        found = _Candidates(cluster, source, side * 3**0.5 / 2, side / 2)
        found.mend_seams(side)
    if not len(found):
        extent = np.linalg.norm(cluster.positions, axis=1).max()
        raise InputError(f"no solvent fits: the cluster itself reaches {extent:.2f} nm from its centre")
    added, positions = grouped(named_apart(source.molecules, cluster.species), found.kinds, found.positions)
    contents = [*zip(cluster.molecules, cluster.counts, strict=True), *added]
    topology, system = assemble(contents, box, cutoff=positive(cutoff, NM, "cutoff"))
    molecules, counts = zip(*contents, strict=True)
    return Cluster(
        topology, system, np.vstack([cluster.positions, positions]) + shift, box, molecules, counts, cluster.species
    )
