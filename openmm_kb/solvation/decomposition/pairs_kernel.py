"""The pairs of atoms within a cutoff that are not excluded, handed out in pieces that fit the processor's cache."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from openmm_kb.core.units import Floats, Ints
from openmm_kb.kernels.compile import kernel

_PIECE = 80_000  # pairs; with fewer, threads wait for the interpreter
_REACH = 2  # cells to a cutoff


@kernel
def _fill(
    first: int, last: int, points: Floats, order: Ints, cell_of: Ints, starts: Ints, neighbours: Ints, images: Ints,
    shifts: Floats, cutoff2: float, excluded_starts: Ints, excluded: Ints, marks: Ints, i: Ints, j: Ints, r: Floats,
) -> tuple[int, int]:  # fmt: skip
    """Lists the pairs of the points from `first` on, until the piece is full. Returns the next point and the count."""
    found, p = 0, first
    while p < last and found < _PIECE:
        atom, cell = order[p], cell_of[p]
        for k in range(excluded_starts[atom], excluded_starts[atom + 1]):
            marks[excluded[k]] = atom
        for k in range(neighbours.shape[1]):
            other, image = neighbours[cell, k], images[cell, k]
            x, y, z = points[p, 0] - shifts[image, 0], points[p, 1] - shifts[image, 1], points[p, 2] - shifts[image, 2]
            for q in range(p + 1 if k == 0 else starts[other], starts[other + 1]):
                square = (points[q, 0] - x) ** 2 + (points[q, 1] - y) ** 2 + (points[q, 2] - z) ** 2
                i[found], j[found], r[found] = atom, order[q], square
                found += (square < cutoff2) & (marks[order[q]] != atom)
        p += 1
    return p, found


@kernel(fastmath=False)
def add_by_label(sums: Floats, labels: Ints, i: Ints, j: Ints, values: Floats) -> None:
    """Adds each pair's value to `sums[labels[i], labels[j]]`."""
    a, b, running = 0, 0, 0.0
    for k in range(len(values)):
        if labels[i[k]] != a or labels[j[k]] != b:
            sums[a, b] += running
            a, b, running = labels[i[k]], labels[j[k]], 0.0
        running += values[k]
    sums[a, b] += running


def partners(exclusions: Ints, size: int) -> sparse.csr_array:
    """Each atom's excluded partners, for `AtomPairs`."""
    both = np.vstack([exclusions, exclusions[:, ::-1]])
    return sparse.csr_array((np.ones(len(both), dtype=bool), tuple(both.T)), shape=(size, size))


class AtomPairs:
    """A cell list for one configuration. The box is reduced and at least two cutoffs wide, or None."""

    def __init__(self, positions: Floats, box: Floats | None, cutoff: float, excluded: sparse.csr_array) -> None:
        most = 2 * _REACH + 1 + int(len(positions) ** (1 / 3) / 2)
        if box is not None:
            inverse = np.linalg.inv(box)
            widths = 1 / np.linalg.norm(inverse, axis=0)
            shape = np.clip(_REACH * widths / cutoff, 1, most).astype(np.int64)
            reach = np.ceil(cutoff * shape / widths - 1e-12).astype(np.int64)
            wraps, cells = np.divmod(np.floor(positions @ inverse * shape).astype(np.int64), shape)
            positions = positions - wraps @ box
        else:  # Space is folded onto the grid, so that a far molecule does not make the cells large.
            reach = np.full(3, _REACH if math.isfinite(cutoff) else 0)
            shape = np.full(3, most if math.isfinite(cutoff) else 1)
            cells = np.floor(positions * (_REACH / cutoff)).astype(np.int64) % shape
        steps = np.array([step for step in itertools.product(*(range(-n, n + 1) for n in reach)) if step >= (0, 0, 0)])
        wraps, beside = np.divmod(np.indices(tuple(shape)).reshape(3, -1).T[:, None] + steps, shape)
        span = 2 * reach + 1
        images = np.ravel_multi_index(tuple(np.moveaxis(wraps + reach, -1, 0)), tuple(span))
        shifts = (np.indices(tuple(span)).reshape(3, -1).T - reach) @ (np.zeros((3, 3)) if box is None else box)
        neighbours = np.ravel_multi_index(tuple(np.moveaxis(beside, -1, 0)), tuple(shape))
        flat = np.ravel_multi_index(tuple(cells.T), tuple(shape))
        order = np.argsort(flat, kind="stable")
        starts = np.searchsorted(flat[order], np.arange(shape.prod() + 1))
        self._size = len(positions)
        self._grid = (
            positions[order], order, flat[order], starts, np.ascontiguousarray(neighbours),
            np.ascontiguousarray(images), np.ascontiguousarray(shifts), min(cutoff**2, 1e300),
            excluded.indptr.astype(np.int64), excluded.indices.astype(np.int64),
        )  # fmt: skip

    def pieces(self, share: int = 0, shares: int = 1) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Atoms, partners and distances, in buffers that the next piece overwrites; one share of all the pairs."""
        point, last = self._size * share // shares, self._size * (share + 1) // shares
        room = _PIECE + 2 * self._size  # At exactly half a box, rounding can show an atom twice.
        i, j, r = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)
        marks = np.full(self._size, -1)
        while point < last:
            point, found = _fill(point, last, *self._grid, marks, i, j, r)
            yield i[:found], j[:found], np.sqrt(r[:found])
