"""The tuned pair force: arrays in, energies and forces out, with the list and the threads that it needs."""

from typing import NamedTuple

import numpy as np

from openmm_kb.core.pair_model import PairModel
from openmm_kb.core.units import COULOMB, Floats
from openmm_kb.kernels.cluster_forces import Potential, cluster_forces, excluded_forces, place
from openmm_kb.kernels.cluster_list import ClusterList
from openmm_kb.kernels.driving import check_configuration, summed, useful_threads
from openmm_kb.kernels.simd import WIDTH, aligned_zeros

SKIN = 0.3  # nm; a wide skin is cheap, because each step drops the atoms that it brought in


class Plane(NamedTuple):
    """A cut through the box face normal to `axis`, and where each atom belongs along it, in box lengths."""

    axis: int
    heights: Floats

    def moves(self, positions: Floats, box: Floats) -> Floats:
        """Each atom's displacement from its height, in box lengths, less the drift of the whole."""
        moves = positions @ np.linalg.inv(box)[:, self.axis] - self.heights
        angles = (2 * np.pi * (moves - np.rint(moves))).astype(np.float32)
        return moves - float(np.arctan2(np.sin(angles).sum(), np.cos(angles).sum())) / (2 * np.pi)


class PairResult(NamedTuple):
    """Energies in kJ/mol, those across the plane unscaled, and the forces with the scale applied."""

    direct: float
    cross_lj: float
    cross_coulomb: float
    forces: Floats


class PairForce:
    """Soft-core Lennard-Jones plus Wolf electrostatics. One call at a time: an instance keeps its list and buffers."""

    def __init__(self, model: PairModel, lj_cores: Floats, potential: Potential, plane: Plane | None) -> None:
        self._model, self._plane, self._exact = model, plane, potential
        polarized = None if model.c4 is None else True
        series = tuple(map(np.float32, potential.series))
        self._single = Potential._make([*map(np.float32, potential[:4]), series, polarized])
        self.cutoff = max(potential.cutoff2, potential.lj_cutoff2) ** 0.5
        self.list = ClusterList(len(model.charges), model.exclusions, self.cutoff, SKIN)
        size = self.list.clusters * WIDTH
        tables = [model.c12, model.c6, lj_cores**2] + ([] if model.c4 is None else [model.c4])
        self._by_type = np.stack(tables, axis=1).astype(np.float32)
        self._atoms, self._tables = aligned_zeros(4 * size), aligned_zeros(len(tables) * size * len(model.c12))
        self._bounds = np.empty((self.list.clusters, 6))
        self._buffers: list[tuple[np.ndarray, np.ndarray]] = []
        special = model.exceptions
        self._pairs = model.exclusions
        self._terms = np.zeros((len(self._pairs), 4))
        self._terms[:, 0] = COULOMB * model.charges[self._pairs].prod(axis=1)
        rows = np.searchsorted(self._pairs @ [size, 1], special.pairs @ [size, 1])
        self._terms[rows, 1:] = np.column_stack([COULOMB * special.charge_products, special.c12, special.c6])

    def _rebuild(self, positions: Floats, box: Floats | None) -> None:
        cells = np.zeros_like(positions) if box is None else np.floor(positions @ np.linalg.inv(box))
        if self._plane is not None and box is not None:
            cells[:, self._plane.axis] = np.rint(self._plane.moves(positions, box))
        self.list.build(positions, box, cells)
        images = self.list.images
        self._crossing = np.zeros(len(images), dtype=bool) if self._plane is None else images[:, self._plane.axis] != 0

        order = np.resize(self.list.order, (self.list.clusters, WIDTH))  # the filling never comes within a cutoff
        types = self._model.types[order]
        self._atoms.reshape(-1, 4, WIDTH)[:, 3] = COULOMB**0.5 * self._model.charges[order]
        tables = self._tables.reshape(len(types), -1, self._by_type.shape[1], WIDTH)
        tables[:] = self._by_type.take(types, axis=2).transpose(2, 0, 1, 3)
        self._rows = self._by_type.shape[1] * WIDTH * types.ravel()
        self._cores2 = np.maximum(self._by_type[:, 2].max(axis=1), self._single.core2)[types.ravel()]
        self._with_lj = np.take(self._model.powers().any(axis=(0, 2)), types) @ (1 << np.arange(WIDTH))

    def compute(self, positions: Floats, box: Floats | None, scale: float = 1.0, threads: int = 1) -> PairResult:
        """The result for these positions, with the forces across the plane multiplied by `scale`."""
        check_configuration(positions, box, len(self._model.types), self.cutoff, "cleave() or with_wolf()")
        pairs = self.list
        if not pairs.covers(positions, box):
            self._rebuild(positions, box)
        vectors = np.zeros((3, 3)) if box is None else box
        shifts = pairs.images @ vectors
        place(positions, pairs.order, pairs.cells, vectors, self._atoms, self._bounds)
        threads = useful_threads(threads, len(positions))
        while len(self._buffers) < threads:
            self._buffers.append((aligned_zeros(3 * WIDTH * pairs.clusters), aligned_zeros(3 * WIDTH * WIDTH)))

        def share(thread: int) -> PairResult:
            clustered, scratch = self._buffers[thread]
            direct, lj, coulomb = cluster_forces(
                *(thread, threads, self._atoms, self._bounds, self._tables, self._rows, self._cores2, self._with_lj),
                *(pairs.starts, pairs.pairs, pairs.masks, shifts, self._crossing, float(scale), self._single),
                *(clustered, scratch),
            )
            part = slice(len(self._pairs) * thread // threads, len(self._pairs) * (thread + 1) // threads)
            forces = np.empty_like(positions)
            direct += excluded_forces(
                positions, vectors, self._pairs[part], self._terms[part], self._exact, pairs.order, clustered, forces
            )
            return PairResult(direct, lj, coulomb, forces)

        return PairResult._make(summed(share, threads))
