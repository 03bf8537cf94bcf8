"""The tuned pair force: arrays in, energies and forces out, with the list and the threads that it needs."""

import math
from typing import Any, NamedTuple

import numpy as np

from openmm_kb.core.pair_model import PairModel
from openmm_kb.core.units import COULOMB, Floats, Ints
from openmm_kb.kernels.cluster_forces import Atoms, Potential, cluster_forces
from openmm_kb.kernels.cluster_list import RECORD, ClusterList, Plane
from openmm_kb.kernels.cluster_tree import SIZE
from openmm_kb.kernels.compile import kernel
from openmm_kb.kernels.driving import check_configuration, part_of, summed, useful_threads
from openmm_kb.kernels.excluded_forces import plain_forces, screened_forces
from openmm_kb.kernels.geometry import NO_BOX
from openmm_kb.kernels.simd import aligned_zeros


class PairResult(NamedTuple):
    """Energies in kJ/mol, those across the plane unscaled, and the forces with the scale applied."""

    direct: float
    cross_lj: float
    cross_coulomb: float
    forces: Floats


class Excluded(NamedTuple):
    """How excluded pairs are treated.

    They keep the screened Coulomb term less 1/r, which is −erf(`alpha`·r)/r beyond the cutoff; with None, nothing.
    """

    alpha: float | None = math.inf
    periodic: bool = True


@kernel(_nrt=False)
def _unsort(clustered: Any, order: Ints, out: Floats) -> None:
    for slot in range(len(order)):
        for k in range(3):
            out[np.uint64(order[slot]), k] = clustered[np.uint64(slot // SIZE * RECORD + k * SIZE + slot % SIZE)]


def _single(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(np.float32, value))
    return None if value is None else np.float32(value)


class PairForce:
    """Lennard-Jones plus screened Coulomb terms. One call at a time: an instance keeps its list and buffers.

    `lj_cores` are the radii of the soft cores for each pair of types, if the potential has cores.
    """

    def __init__(
        self,
        model: PairModel,
        lj_cores: Floats | None,
        potential: Potential,
        plane: Plane | None = None,
        *,
        excluded: Excluded = Excluded(),  # noqa: B008
        pairs: ClusterList | None = None,
    ) -> None:
        self._model, self._excluded = model, excluded
        self._exact = Potential(potential.cutoff2, potential.lj_cutoff2, None, potential.slope or 0.0, potential.series)
        self._single = Potential._make(map(_single, potential))._replace(
            polarized=model.c4 is not None or None, weighted=plane is not None or None
        )
        self.cutoff = max(potential.cutoff2, potential.lj_cutoff2) ** 0.5
        self.list = pairs or ClusterList(len(model.charges), model.exclusions, self.cutoff, plane)
        cores = np.zeros_like(model.c12) if lj_cores is None else lj_cores
        tables = [model.c12, model.c6, cores**2, model.c4][: 4 if model.c4 is not None else 2 + (lj_cores is not None)]
        self._by_type = np.stack(tables, axis=1).astype(np.float32)
        self._with_lj = np.flatnonzero(model.powers().any(axis=(0, 2)))
        self._stride = len(tables) * SIZE
        self._offsets = np.full(len(model.c12), -1)
        self._offsets[self._with_lj] = np.arange(len(self._with_lj)) * self._stride * self.list.clusters
        self._cores = np.maximum(cores.max(axis=1) * (self._offsets >= 0), (potential.core2 or 0.0) ** 0.5)
        self._tables = aligned_zeros(len(self._with_lj) * self._stride * self.list.clusters)
        self._charges, self._slot_charges = model.charges, aligned_zeros(SIZE * self.list.clusters)
        self._buffers: list[Any] = []
        special = model.exceptions
        self._special = np.column_stack([COULOMB * special.charge_products, special.c12, special.c6])
        self._arranged = 0  # the list, by its number, in whose order the parameters stand

    def set_charges(self, charges: Floats) -> None:
        """Other charges for the atoms. The exceptions keep theirs."""
        self._charges = charges
        if self._arranged:
            self._slot_charges[: len(charges)] = COULOMB**0.5 * charges[self.list.rows.order]

    def _arrange(self) -> None:
        self._arranged = self.list.builds
        self.set_charges(self._charges)
        types = self._model.types[np.resize(self.list.rows.order, (self.list.clusters, SIZE))]  # the filling is far off
        tables = self._tables.reshape(len(self._with_lj), len(types), self._by_type.shape[1], SIZE)
        tables[:] = self._by_type[self._with_lj].take(types, axis=2).transpose(0, 2, 1, 3)
        self._atoms = Atoms(self._slot_charges, self._tables, self._offsets[types.ravel()], self._cores[types.ravel()])

    def compute(self, positions: Floats, box: Floats | None, scale: float = 1.0, threads: int = 1) -> PairResult:
        """The result for these positions, with the forces across the plane multiplied by `scale`."""
        check_configuration(
            positions, box, len(self._model.types), self.cutoff, "cleave(), with_wolf() or accelerate()"
        )
        pairs, threads = self.list, useful_threads(threads, len(positions))
        pairs.update(positions, box, threads)
        if self._arranged != pairs.builds:
            self._arrange()
        while len(self._buffers) < threads:
            self._buffers.append(aligned_zeros(RECORD * pairs.clusters))
        cell, alpha = NO_BOX if box is None or not self._excluded.periodic else box, self._excluded.alpha
        moves = pairs.moves.each, pairs.moves.largest, pairs.per_nm / pairs.moves.shrink
        arguments = pairs.rows, self._atoms, self._stride, *moves, float(scale), self._single

        def share(thread: int) -> tuple[Any, ...]:
            direct, lj, coulomb, work = cluster_forces(thread, threads, *arguments, self._buffers[thread])
            forces = np.empty_like(positions)
            _unsort(self._buffers[thread], pairs.rows.order, forces)
            if alpha is not None:
                excluded = part_of(self._model.exclusions, thread, threads)
                direct += screened_forces(positions, cell, excluded, self._charges, self._exact, alpha, forces)
            if len(self._special):
                special = (part_of(rows, thread, threads) for rows in (self._model.exceptions.pairs, self._special))
                direct += plain_forces(positions, cell, *special, forces)
            return direct, lj, coulomb, forces, work

        *result, self.work = summed(share, threads)
        pairs.note_work(self.work)
        return PairResult._make(result)
