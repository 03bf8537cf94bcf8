"""Lennard-Jones and Coulomb sums over whole molecules, for a list of molecule pairs.

The vector dimension is the list of pairs. For a block of pairs of the same two kinds of molecule, each pair of atoms
has the same coefficients throughout, so the inner loop has unit stride, no branch, no lookup and no reduction.
"""

from typing import Any

import numpy as np

from openmm_kb.core.molecules import Molecules
from openmm_kb.core.pair_model import PairModel
from openmm_kb.core.units import Floats, Ints
from openmm_kb.kernels.compile import kernel

BLOCK = 128


def molecule_kinds(model: PairModel, molecules: Molecules) -> Ints:
    """A number for each molecule, the same for those whose atoms have the same charges and types in the same order."""
    kinds: dict[bytes, int] = {}
    signatures = np.split(np.column_stack([model.charges, model.types])[molecules.atoms], molecules.starts[1:-1])
    return np.array([kinds.setdefault(rows.tobytes(), len(kinds)) for rows in signatures])


@kernel
def pair_sums(
    pairs: Ints, deltas: Floats, kinds: Ints, starts: Ints, offsets: Any, charges: Any, types: Ints, c12: Any, c6: Any,
    c4: Any, first: Any, second: Any, partial: Any, sums: Floats,
) -> None:  # fmt: skip
    """Adds Lennard-Jones to `sums[0]` and Σqq/r to `sums[1]`, in the precision of `offsets`.

    Atoms are in molecule order, `offsets` from their molecule's centre. Pairs of the same kinds should be adjacent.
    `c4` is None, which leaves its term out of the compiled code, or a table; that term counts as Lennard-Jones.
    `first` and `second` are scratch (most atoms, 3, block), and `partial` is scratch (2, block).
    """
    one = offsets.dtype.type(1)
    lj, coulomb = partial[0], partial[1]
    begin = 0
    while begin < len(pairs):
        i, j = pairs[begin, 0], pairs[begin, 1]
        size_i, size_j = starts[i + 1] - starts[i], starts[j + 1] - starts[j]
        n = 0
        while n < len(lj) and begin + n < len(pairs):
            p, q = pairs[begin + n, 0], pairs[begin + n, 1]
            if kinds[p] != kinds[i] or kinds[q] != kinds[j]:
                break
            source = offsets[starts[p] : starts[p + 1]]
            for a in range(size_i):
                first[a, 0, n], first[a, 1, n], first[a, 2, n] = source[a, 0], source[a, 1], source[a, 2]
            source = offsets[starts[q] : starts[q + 1]]
            x, y, z = deltas[begin + n, 0], deltas[begin + n, 1], deltas[begin + n, 2]
            for b in range(size_j):
                second[b, 0, n], second[b, 1, n], second[b, 2, n] = source[b, 0] + x, source[b, 1] + y, source[b, 2] + z
            n += 1
        total_lj, total_coulomb = sums[0, begin : begin + n], sums[1, begin : begin + n]
        for a in range(size_i):
            atom = starts[i] + a
            for k in range(n):
                lj[k] = coulomb[k] = 0
            for b in range(size_j):
                other = starts[j] + b
                qq = charges[atom] * charges[other]
                repulsion, dispersion = c12[types[atom], types[other]], c6[types[atom], types[other]]
                if c4 is not None:
                    polarization = c4[types[atom], types[other]]
                for k in range(n):
                    dx = second[b, 0, k] - first[a, 0, k]
                    dy = second[b, 1, k] - first[a, 1, k]
                    dz = second[b, 2, k] - first[a, 2, k]
                    over_r = one / np.sqrt(dx * dx + dy * dy + dz * dz)
                    over_r3 = over_r * over_r * over_r
                    over_r6 = over_r3 * over_r3
                    lj[k] += (repulsion * over_r6 - dispersion) * over_r6
                    coulomb[k] += qq * over_r
                    if c4 is not None:
                        lj[k] -= polarization * over_r3 * over_r
            for k in range(n):
                total_lj[k] += lj[k]
                total_coulomb[k] += coulomb[k]
        begin += n
