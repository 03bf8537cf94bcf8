"""A Verlet list of pairs of atom clusters, for boxes of any shape or none.

A k-d tree splits the atoms into compact clusters of sixteen, and the same tree finds each cluster's neighbours. Every
pair of clusters names its periodic image, so the force loop needs no minimum-image arithmetic, and knows which pairs
meet through which face of the box.
"""

import itertools
from typing import Any

import numpy as np

from openmm_kb.core.units import Floats, Ints
from openmm_kb.kernels.compile import kernel
from openmm_kb.kernels.simd import WIDTH

ALL_LANES = (1 << WIDTH) - 1
_NO_STRAIN = np.eye(3)


def _tree(clusters: int) -> Ints:
    """Nodes in depth-first order: first cluster, last cluster + 1, and the first node that is no descendant."""
    nodes: list[tuple[int, int, int]] = []
    pending = [(0, clusters)]
    while pending:
        low, high = pending.pop()
        nodes.append((low, high, len(nodes) + 2 * (high - low) - 1))
        if high - low > 1:
            pending += [((low + high) // 2, high), (low, (low + high) // 2)]
    return np.array(nodes, dtype=np.int64)


@kernel
def _split(points: Floats, order: Ints, nodes: Ints, bounds: Floats) -> None:
    """Reorder `order` so that every node holds a compact set of atoms, and record each node's bounding box."""
    for node in range(len(nodes)):
        left, right = nodes[node, 0] * WIDTH, min(nodes[node, 1] * WIDTH, len(order)) - 1
        axis, longest = 0, -1.0
        for k in range(3):
            low = high = points[order[left], k]
            for slot in range(left + 1, right + 1):
                value = points[order[slot], k]
                low, high = value if value < low else low, value if value > high else high
            bounds[node, k], bounds[node, 3 + k] = (low + high) / 2, (high - low) / 2
            if high - low > longest:
                axis, longest = k, high - low
        middle = (nodes[node, 0] + nodes[node, 1]) // 2 * WIDTH
        while left < middle <= right:  # quickselect
            pivot = points[order[middle], axis]
            i, j = left, right
            while i <= j:
                while points[order[i], axis] < pivot:
                    i += 1
                while points[order[j], axis] > pivot:
                    j -= 1
                if i <= j:
                    order[i], order[j] = order[j], order[i]
                    i, j = i + 1, j - 1
            if j < middle:
                left = i
            if middle < i:
                right = j


@kernel
def _search(nodes: Ints, bounds: Floats, shifts: Floats, reach: float, starts: Ints, pairs: Any) -> int:
    """Fill `pairs` with (other cluster, image) as far as it has room, and return the number of pairs."""
    found = 0
    for leaf in range(len(nodes)):
        cluster = nodes[leaf, 0]
        if nodes[leaf, 1] - cluster > 1:
            continue
        starts[cluster] = found
        for image in range(len(shifts)):
            node = 0
            while node < len(nodes):
                gap2 = 0.0
                for k in range(3):
                    gap = abs(bounds[node, k] + shifts[image, k] - bounds[leaf, k])
                    gap -= bounds[node, 3 + k] + bounds[leaf, 3 + k]
                    gap2 += gap * gap if gap > 0 else 0.0
                if gap2 > reach * reach or nodes[node, 1] <= cluster:
                    node = nodes[node, 2]
                    continue
                if nodes[node, 1] - nodes[node, 0] == 1:
                    if found < len(pairs):
                        pairs[found, 0], pairs[found, 1] = nodes[node, 0], image
                    found += 1
                node += 1
    starts[len(starts) - 1] = found
    return found


@kernel
def _exclude(
    order: Ints, slots: Ints, partner_starts: Ints, partners: Ints, starts: Ints, pairs: Any, masks: Any, rows: Ints
) -> None:
    """Give each pair of clusters its row of `masks`: for each atom of the first, the lanes of the second that count."""
    used = 1  # row 0 excludes nothing
    for cluster in range(len(starts) - 1):
        own = rows[cluster] = used
        used += 1
        for lane in range(WIDTH):
            masks[own, lane] = ALL_LANES & ~((2 << lane) - 1)
        for slot in range(cluster * WIDTH, min((cluster + 1) * WIDTH, len(order))):
            for k in range(partner_starts[order[slot]], partner_starts[order[slot] + 1]):
                other = slots[partners[k]] // WIDTH
                if other < cluster:
                    continue
                if rows[other] < own:
                    rows[other] = used
                    used += 1
                    for lane in range(WIDTH):
                        masks[rows[other], lane] = ALL_LANES
                masks[rows[other], slot - cluster * WIDTH] &= ~(1 << (slots[partners[k]] - other * WIDTH))
        for k in range(starts[cluster], starts[cluster + 1]):
            pairs[k, 2] = rows[pairs[k, 0]] if rows[pairs[k, 0]] >= own else 0


@kernel
def _largest_move(positions: Floats, before: Floats, strain: Floats) -> float:
    """How far any atom is from where the strain and the common drift would have taken it."""
    x = y = z = largest = 0.0
    for final in range(2):
        sum_x = sum_y = sum_z = 0.0
        for i in range(len(positions)):
            a, b, c = before[i, 0], before[i, 1], before[i, 2]
            dx = positions[i, 0] - a * strain[0, 0] - b * strain[1, 0] - c * strain[2, 0] - x
            dy = positions[i, 1] - a * strain[0, 1] - b * strain[1, 1] - c * strain[2, 1] - y
            dz = positions[i, 2] - a * strain[0, 2] - b * strain[1, 2] - c * strain[2, 2] - z
            sum_x, sum_y, sum_z = sum_x + dx, sum_y + dy, sum_z + dz
            move = final * (dx * dx + dy * dy + dz * dz)
            largest = move if move > largest else largest
        x, y, z = sum_x / len(positions), sum_y / len(positions), sum_z / len(positions)
    return largest**0.5


def still_covers(
    points: Floats, box: Floats | None, before: Floats, box_before: Floats | None, skin: float, cutoff: float
) -> bool:
    """Whether a list of the pairs that were within cutoff + skin `before` still holds every pair within the cutoff.

    The box's strain shortens an unlisted pair's distance by no more than its smallest singular value, and each point's
    own movement takes off the rest.
    """
    strain, shrink = _NO_STRAIN, 1.0
    if box is not None and box_before is not None and box.tobytes() != box_before.tobytes():
        strain = np.asarray(np.linalg.solve(box_before, box), dtype=np.float64)
        shrink = float(np.linalg.svd(strain, compute_uv=False)[-1])
    return bool(2 * _largest_move(points, before, strain) < shrink * (cutoff + skin) - cutoff)


class ClusterList:
    """Every pair of atoms within `cutoff`, among others up to `skin` further apart."""

    def __init__(self, atoms: int, exclusions: Ints, cutoff: float, skin: float) -> None:
        self.cutoff, self.skin = cutoff, skin
        self.clusters = -(-atoms // WIDTH)
        self.builds = 0
        self.starts = np.zeros(self.clusters + 1, dtype=np.int64)
        self.pairs = np.zeros((0, 3), dtype=np.int32)  # other cluster, image, row of masks
        self.masks = np.empty((1 + self.clusters + len(exclusions), WIDTH), dtype=np.uint16)
        self.masks[0] = ALL_LANES
        both = np.concatenate([exclusions, exclusions[:, ::-1]])
        self._partners = np.ascontiguousarray(both[np.argsort(both[:, 0], kind="stable"), 1])
        self._partner_starts = np.concatenate([[0], np.cumsum(np.bincount(both[:, 0], minlength=atoms))])
        self._nodes = _tree(self.clusters)
        self._positions: Floats | None = None
        self._box: Floats | None = None

    def covers(self, positions: Floats, box: Floats | None) -> bool:
        """Whether the list still holds every pair within the cutoff."""
        before = self._positions
        return before is not None and still_covers(positions, box, before, self._box, self.skin, self.cutoff)

    def build(self, positions: Floats, box: Floats | None, cells: Floats) -> None:
        """List the pairs of `positions - cells @ box`, where the whole numbers `cells` bring the atoms together."""
        self._positions = None
        reach = self.cutoff + self.skin
        if box is None:
            points, self.images = positions, np.zeros((1, 3))
        else:
            points, inverse = positions - cells @ box, np.linalg.inv(box)
            extent = np.ptp(np.ascontiguousarray((points @ inverse).T), axis=1)
            spans = (extent + reach * np.linalg.norm(inverse, axis=0)).astype(int)
            self.images = np.array(list(itertools.product(*(range(-n, n + 1) for n in spans))), dtype=np.float64)
        self.order = np.arange(len(points))
        bounds = np.empty((len(self._nodes), 6))
        _split(points, self.order, self._nodes, bounds)
        shifts = self.images if box is None else self.images @ box
        while (found := _search(self._nodes, bounds, shifts, reach, self.starts, self.pairs)) > len(self.pairs):
            self.pairs = np.empty((found + found // 8, 3), dtype=np.int32)
        self.slots = np.empty_like(self.order)
        self.slots[self.order] = np.arange(len(points))
        rows = np.zeros(self.clusters, dtype=np.int64)
        _exclude(
            self.order, self.slots, self._partner_starts, self._partners, self.starts, self.pairs, self.masks, rows
        )
        self.cells = cells
        self._positions, self._box = positions.copy(), None if box is None else box.copy()
        self.builds += 1
