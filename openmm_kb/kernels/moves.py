"""How far atoms have moved since a list of pairs was made, which decides whether it still holds every pair."""

import numpy as np

from openmm_kb.core.units import Floats
from openmm_kb.kernels.compile import kernel

_NO_STRAIN = np.eye(3)


@kernel
def _moves(positions: Floats, before: Floats, strain: Floats, moves: Floats, drift: Floats) -> float:
    x = y = z = largest = 0.0
    for final in range(2):
        sum_x = sum_y = sum_z = 0.0
        for i in range(len(positions)):
            a, b, c = before[i, 0], before[i, 1], before[i, 2]
            dx = positions[i, 0] - a * strain[0, 0] - b * strain[1, 0] - c * strain[2, 0] - x
            dy = positions[i, 1] - a * strain[0, 1] - b * strain[1, 1] - c * strain[2, 1] - y
            dz = positions[i, 2] - a * strain[0, 2] - b * strain[1, 2] - c * strain[2, 2] - z
            sum_x, sum_y, sum_z = sum_x + dx, sum_y + dy, sum_z + dz
            if final:
                moves[i] = move = (dx * dx + dy * dy + dz * dz) ** 0.5
                largest = move if move > largest else largest
        if not final:
            drift[0], drift[1], drift[2] = x, y, z = sum_x / len(moves), sum_y / len(moves), sum_z / len(moves)
    return largest


class Moves:
    """Each atom's distance from where the box's strain and the common drift would have taken it, since a frame.

    Two atoms that were d apart then are at least `shrink`·d − `each`[i] − `each`[j] apart now, where `shrink` is the
    strain's smallest singular value. That holds for any change of the box.
    """

    def __init__(self, positions: Floats, box: Floats | None) -> None:
        self._before, self._box_before = positions.copy(), None if box is None else box.copy()
        self._box = b"" if box is None else box.tobytes()
        self._strain, self.shrink, self.largest = _NO_STRAIN, 1.0, 0.0
        self.each, self.drift = np.zeros(len(positions)), np.zeros(3)

    def covered(self, positions: Floats, box: Floats | None, cutoff: float, skin: float) -> bool:
        """Measure the moves, and say whether the pairs that were within cutoff + skin include all within the cutoff."""
        if box is not None and self._box_before is not None and box.tobytes() != self._box:
            self._box, self._strain = box.tobytes(), np.asarray(np.linalg.solve(self._box_before, box), np.float64)
            self.shrink = float(np.linalg.svd(self._strain, compute_uv=False)[-1])
        self.largest = _moves(positions, self._before, self._strain, self.each, self.drift)
        return 2 * self.largest < self.shrink * (cutoff + skin) - cutoff
