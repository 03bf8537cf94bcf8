"""The symmetry index of many pairs of molecules.

A molecule is an (atoms, 3) array about its centre of mass; `orders`, `groups` and `shuffles` are those of `Numberings`.
Bit x of a pattern says that axis x changes sign, and `least[pattern]` is the lowest sum yet found for that pattern.
"""

import numpy as np

from openmm_kb.core.units import Floats, Ints
from openmm_kb.kernels.compile import kernel

DEGENERATE = 1e-3  # second moments that differ by less than this fraction of their sum count as equal
TIE = 1e-5  # nm; relations that fit within this of the best are equally good
_ZERO = 1e-9  # nm
_HUGE = 1e300
_PREFERRED = (0, 7, 3, 5, 6, 1, 2, 4)  # translation, inversion, the twofold axes, the mirrors


@kernel
def _diagonalize(tensor: Floats, axes: Floats) -> None:
    """Jacobi's method: the tensor becomes diagonal, and the rows of `axes` its eigenvectors."""
    for p in range(3):
        for q in range(3):
            axes[p, q] = 1.0 if p == q else 0.0
    small = 1e-16 * (tensor[0, 0] + tensor[1, 1] + tensor[2, 2])
    for step in range(60):
        if abs(tensor[0, 1]) + abs(tensor[0, 2]) + abs(tensor[1, 2]) <= 3 * small:
            return
        p, q, r = step % 3, (step + 1) % 3, (step + 2) % 3
        off, gap = tensor[p, q], tensor[q, q] - tensor[p, p]
        if abs(off) > small:
            t = 2 * off / (gap + np.copysign(np.sqrt(gap * gap + 4 * off * off), gap))
            c = 1 / np.sqrt(1 + t * t)
            s, rp, rq = t * c, tensor[r, p], tensor[r, q]
            tensor[p, p] -= t * off
            tensor[q, q] += t * off
            tensor[p, q] = tensor[q, p] = 0.0
            tensor[r, p] = tensor[p, r] = c * rp - s * rq
            tensor[r, q] = tensor[q, r] = s * rp + c * rq
            for x in range(3):
                axes[p, x], axes[q, x] = c * axes[p, x] - s * axes[q, x], s * axes[p, x] + c * axes[q, x]


@kernel
def _turn(pair: Floats, axes: Floats, turned: Floats) -> None:
    for m in range(2):
        for k in range(pair.shape[1]):
            for x in range(3):
                turned[m, k, x] = pair[m, k, 0] * axes[x, 0] + pair[m, k, 1] * axes[x, 1] + pair[m, k, 2] * axes[x, 2]


@kernel
def _score(pair: Floats, orders: Ints, first: int, end: int, groups: Ints, shuffles: Ints, work: Floats) -> None:
    """Lowers `least`, which is work[0], by the numberings from `first` to `end`, on the axes as they are."""
    for n in range(first, end):
        for pattern in range(8):
            work[1, pattern] = 0.0
        for group in range(len(groups)):
            start, size, ways = groups[group, 0], groups[group, 1], groups[group, 2]
            for way in range(ways):
                dx = dy = dz = sx = sy = sz = 0.0
                for k in range(size):
                    i, j = start + k, orders[n, start + (shuffles[way, k] if way else k)]
                    x, y, z = pair[0, i, 0], pair[0, i, 1], pair[0, i, 2]
                    u, v, w = pair[1, j, 0], pair[1, j, 1], pair[1, j, 2]
                    dx, dy, dz = dx + abs(x - u), dy + abs(y - v), dz + abs(z - w)
                    sx, sy, sz = sx + abs(x + u), sy + abs(y + v), sz + abs(z + w)
                for pattern in range(8):
                    total = (sx if pattern & 1 else dx) + (sy if pattern & 2 else dy) + (sz if pattern & 4 else dz)
                    work[2, pattern] = min(work[2, pattern], total) if way else total
            for pattern in range(8):
                work[1, pattern] += work[2, pattern]
        for pattern in range(8):
            work[0, pattern] = min(work[0, pattern], work[1, pattern])


@kernel
def _kinks(pair: Floats, orders: Ints, n: int, groups: Ints, kinks: Floats) -> int:
    """Fills in a − b and a + b for the atoms that may correspond in numbering n, and returns their count."""
    found = 0
    for group in range(len(groups)):
        start, end = groups[group, 0], groups[group, 0] + groups[group, 1]
        for i in range(start, end):
            for j in range(start, end):
                if i == j or groups[group, 2] > 1:
                    for x in range(3):
                        kinks[found, x] = pair[0, i, x] - pair[1, orders[n, j], x]
                        kinks[found + 1, x] = pair[0, i, x] + pair[1, orders[n, j], x]
                    found += 2
    return found


@kernel
def _frame(pole: Floats, p: int, others: Floats, o: int, axes: Floats) -> bool:
    """Axes with the first along pole[p] and the second towards others[o]; false if those leave them open."""
    x, y, z = pole[p, 0], pole[p, 1], pole[p, 2]
    length = np.sqrt(x * x + y * y + z * z)
    if length < _ZERO:
        return False
    x, y, z = x / length, y / length, z / length
    u, v, w = others[o, 0], others[o, 1], others[o, 2]
    for _ in range(2):  # twice, as once leaves rounding errors where the two are nearly parallel
        along = u * x + v * y + w * z
        u, v, w = u - along * x, v - along * y, w - along * z
    length = np.sqrt(u * u + v * v + w * w)
    if length < _ZERO:
        return False
    u, v, w = u / length, v / length, w / length
    axes[0, 0], axes[0, 1], axes[0, 2], axes[1, 0], axes[1, 1], axes[1, 2] = x, y, z, u, v, w
    axes[2, 0], axes[2, 1], axes[2, 2] = y * w - z * v, z * u - x * w, x * v - y * u
    return True


@kernel
def pair_indices(
    molecules: Floats, masses: Floats, orders: Ints, groups: Ints, shuffles: Ints, g: Floats, flips: Ints
) -> None:
    """For each pair i < j in turn: g, and the number of axes that change sign.

    As degenerate axes turn about the third, each sum is concave between the angles at which one of its terms is zero.
    So its minimum has an axis along one of the `_kinks`, and trying those finds it exactly. With three degenerate
    axes, the third is tried along each of them too: the axis of an exact mirror or twofold rotation is among them.
    """
    atoms = molecules.shape[1]
    pair, turned, work = np.empty((2, atoms, 3)), np.empty((2, atoms, 3)), np.empty((3, 8))
    tensor, axes, trial = np.empty((3, 3)), np.empty((3, 3)), np.empty((3, 3))
    kinks = np.empty((2 * atoms * shuffles.shape[1], 3))
    least, done = work[0], 0
    for i in range(len(molecules)):
        for j in range(i + 1, len(molecules)):
            for x in range(3):
                for y in range(x + 1):
                    total = 0.0
                    for k in range(atoms):
                        a, b = molecules[i, k, x], molecules[j, k, x]
                        total += masses[k] * (a * molecules[i, k, y] + b * molecules[j, k, y])
                        pair[0, k, x], pair[1, k, x] = a, b
                    tensor[x, y] = tensor[y, x] = total
            _diagonalize(tensor, axes)
            equal, pole = 0, 0
            for x in range(3):
                gap = abs(tensor[(x + 1) % 3, (x + 1) % 3] - tensor[(x + 2) % 3, (x + 2) % 3])
                if gap <= DEGENERATE * (tensor[0, 0] + tensor[1, 1] + tensor[2, 2]):
                    equal, pole = equal + 1, x
            for pattern in range(8):
                least[pattern] = _HUGE
            _turn(pair, axes, turned)
            _score(turned, orders, np.int64(0), len(orders), groups, shuffles, work)
            if equal and min(least[0], least[7]) > _ZERO * atoms:  # those two are exact on any axes
                poles = axes if equal == 1 else kinks
                for pattern in range(8 if equal > 1 else 0):  # arbitrary axes could win by luck
                    least[pattern] = _HUGE
                for n in range(len(orders)):
                    found = _kinks(pair, orders, n, groups, kinks)
                    for p in range(pole if equal == 1 else 0, pole + 1 if equal == 1 else found):
                        for o in range(found):
                            if _frame(poles, p, kinks, o, trial):
                                _turn(pair, trial, turned)
                                _score(turned, orders, n, n + 1, groups, shuffles, work)
            lowest = _HUGE
            for pattern in range(8):
                lowest = min(lowest, least[pattern])
            for pattern in _PREFERRED:
                if least[pattern] <= lowest + TIE * atoms:
                    flips[done] = (pattern & 1) + (pattern >> 1 & 1) + (pattern >> 2)
                    break
            g[done] = lowest / atoms
            done += 1
