"""Lennard-Jones and screened Coulomb forces between each atom and the clusters in its row of the list.

An atom meets two clusters of eight at a time, in single precision. Per atom type and cluster, `tables` holds eight each
of C12 and C6, then of the squared core radius if there are soft cores, and of C4 if there is a term in r⁻⁴.
"""

from typing import Any, NamedTuple

import numpy as np

from openmm_kb.core.units import Floats
from openmm_kb.kernels.cluster_list import CHUNK, FAR, MASK_SHIFT, PLACE, RECORD, Rows, reached, row_start
from openmm_kb.kernels.cluster_tree import SIZE
from openmm_kb.kernels.compile import inlined, kernel
from openmm_kb.kernels.simd import (
    WIDTH,
    halves,
    if_below,
    joined,
    larger,
    load_half,
    reciprocal,
    smaller,
    spread,
    sqrt,
    store,
    total,
)

_HIDDEN = (FAR**2 * (np.arange(256)[:, None] >> np.arange(SIZE) & 1)).astype(np.float32).ravel()  # added to r², by mask
_LARGEST_INVERSE2 = 1e5  # nm⁻²; r⁻¹⁴ must stay finite when an atom without a term passes through another


class Potential(NamedTuple):
    """Coulomb's 1/r + slope·r + Σ series[k]·tᵏ with t = 2r²/cutoff² − 1, and the cutoffs, all squared.

    What is None is left out of the compiled code.
    """

    cutoff2: Any
    lj_cutoff2: Any
    core2: Any  # Coulomb's; None for no soft cores at all
    slope: Any
    series: Any
    polarized: Any = None  # True with a term in r⁻⁴
    switch: Any = None  # where Lennard-Jones starts to fade, and one over the length of the fading
    ratio: Any = None  # (c, P, Q), for c + P(r²)/Q(r²) in the place of the series; Q's last coefficient, 1, is left out
    weighted: Any = None  # True if the forces across a plane are scaled


class Atoms(NamedTuple):
    """The parameters, by slot."""

    tables: Any
    offsets: Any  # of the atom's type in `tables`; −1 if it has no Lennard-Jones term
    cores: Any  # the largest radius of a core that the atom has


@inlined
def series_and_slope(t: Any, series: Any) -> Any:
    """A polynomial and its derivative."""
    value, slope = t * series[-1] + series[-2], t * 0 + series[-1]
    for k in range(len(series) - 3, -1, -1):
        value, slope = value * t + series[k], slope * t + value
    return value, slope


@inlined
def _smooth(ratio: Any, series: Any, cutoff2: Any, r2: Any) -> Any:
    """What is added to the singular part of Coulomb's term, and its −(du/dr)/r."""
    if ratio is None:
        to_t = np.float32(2) / cutoff2
        value, slope = series_and_slope(r2 * to_t - 1, series)
        return value, slope * -(to_t + to_t)
    constant, above, below = ratio
    numerator, numerator_slope = series_and_slope(r2, above)
    denominator, denominator_slope = r2 + below[-1], r2 * 0 + 1
    for k in range(len(below) - 2, -1, -1):
        denominator, denominator_slope = denominator * r2 + below[k], denominator_slope * r2 + denominator
    inverse = reciprocal(denominator)
    value = numerator * inverse
    return value + constant, (value * denominator_slope - numerator_slope) * (inverse + inverse)


@inlined
def _two(array: Any, first: Any, second: Any, column: int) -> Any:
    return joined(load_half(array, first + column * SIZE), load_half(array, second + column * SIZE))


@inlined
def _singular(slope: Any, r2: Any, inverse: Any) -> Any:
    """1/r + slope·r, and −(du/dr)/r."""
    if slope is None:
        return inverse, inverse * inverse * inverse
    return inverse * (slope * r2 + 1), inverse * (inverse * inverse - slope)


@inlined
def _singular_in_core(core2: Any, slope: Any, r2: Any, inverse: Any) -> Any:
    """`_singular`, continued inside its core as a Taylor series in r²."""
    if core2 is None:
        return _singular(slope, r2, inverse)
    edge2 = larger(r2, core2)
    inverse, depth = 1 / sqrt(edge2), smaller(r2 / edge2 - 1, 0)
    line = slope * edge2 * inverse
    first, second = line - inverse, 3 * inverse - line
    return inverse + line + depth * (0.5 * first + 0.125 * second * depth), (first + 0.5 * second * depth) / (0 - edge2)


@inlined
def _with_r4(polarized: Any, energy: Any, force: Any, inverse2: Any, depth: Any, table: Any) -> Any:
    if polarized is None:
        return energy, force
    attraction = _two(*table, 3) * inverse2 * inverse2
    return energy - attraction * (1 + depth * (3 * depth - 2)), force + attraction * inverse2 * (12 * depth - 4)


@inlined
def _lj(potential: Potential, r2: Any, inverse: Any, table: Any) -> Any:
    """Lennard-Jones and −(du/dr)/r, both zero beyond the cutoff."""
    inverse2 = if_below(r2, potential.lj_cutoff2, smaller(inverse * inverse, _LARGEST_INVERSE2))
    sixth = inverse2 * inverse2 * inverse2
    repulsion = _two(*table, 0) * sixth * sixth
    energy = repulsion - _two(*table, 1) * sixth
    return _with_r4(potential.polarized, energy, 6 * inverse2 * (repulsion + energy), inverse2, spread(0), table)


@inlined
def _lj_in_core(core2: Any, potential: Potential, r2: Any, inverse: Any, table: Any) -> Any:
    """`_lj`, continued inside its core as a Taylor series in r²."""
    if core2 is None:
        return _lj(potential, r2, inverse, table)
    edge2 = larger(r2, _two(*table, 2))
    inverse2, depth = if_below(r2, potential.lj_cutoff2, 1 / edge2), smaller(r2 / edge2 - 1, 0)
    sixth = inverse2 * inverse2 * inverse2
    repulsion, attraction = _two(*table, 0) * sixth * sixth, _two(*table, 1) * sixth
    first, second = 3 * attraction - 6 * repulsion, 21 * repulsion - 6 * attraction
    energy = repulsion - attraction + depth * (first + second * depth)
    return _with_r4(potential.polarized, energy, -2 * inverse2 * (first + 2 * second * depth), inverse2, depth, table)


@inlined
def _switched(switch: Any, energy: Any, force: Any, r2: Any, inverse: Any) -> Any:
    """OpenMM's switching function."""
    if switch is None:
        return energy, force
    t = smaller(larger((r2 * inverse - switch[0]) * switch[1], 0), 1)
    fade, bump = 1 + t * t * t * (t * (15 - 6 * t) - 10), t - t * t
    return energy * fade, force * fade + energy * inverse * (30 * switch[1]) * bump * bump


@inlined
def _exchange(gradients: Any, first: Any, second: Any, column: int, own: Any, pushes: Any) -> Any:
    """A push on the atom raises the gradient of its partner in one of the two clusters, and adds to its `own`."""
    low, high = halves(pushes)
    store(gradients, first + column * SIZE, load_half(gradients, first + column * SIZE) + low)
    store(gradients, second + column * SIZE, load_half(gradients, second + column * SIZE) + high)
    return own + pushes


@inlined
def _weighted(weighted: Any, weight: Any, force: Any) -> Any:
    if weighted is None:
        return force
    return force * weight


@inlined
def _meet(start: int, stop: int, close: bool, use_coulomb: bool, use_lj: bool, sums: Any, atom: Any, data: Any) -> Any:
    """Add to `sums` the forces and energies of an atom with a range of entries.

    The flags are constants wherever this is inlined, so each use becomes a loop without the unused terms. Only the
    `close` entries can have excluded atoms, or atoms inside a core.
    """
    fx, fy, fz, lj_energy, coulomb_energy = sums
    x, y, z, charge, offset, weight = atom
    points, homes, entries, tables, stride, potential, gradients = data
    for k in range(start, stop, 2):
        entry_a, entry_b = np.int64(entries[np.uint64(k)]), np.int64(entries[np.uint64(k + 1)])
        a, b = (entry_a & PLACE, entry_b & PLACE) if close else (entry_a, entry_b)
        dx, dy, dz = x - _two(points, a, b, 0), y - _two(points, a, b, 1), z - _two(points, a, b, 2)
        r2 = dx * dx + 1e-18 + dy * dy + dz * dz
        if close:
            r2 += _two(_HIDDEN, SIZE * (entry_a >> MASK_SHIFT), SIZE * (entry_b >> MASK_SHIFT), 0)
        inverse, force = 1 / sqrt(r2), spread(0)
        if use_coulomb:
            if close:
                energy, force = _singular_in_core(potential.core2, potential.slope, r2, inverse)
            else:
                energy, force = _singular(potential.slope, r2, inverse)
            smooth, push = _smooth(potential.ratio, potential.series, potential.cutoff2, smaller(r2, potential.cutoff2))
            qq = if_below(r2, potential.cutoff2, charge * _two(points, a, b, 3))
            coulomb_energy += qq * (energy + smooth)
            force = qq * (force + push)
        if use_lj:
            home_a, home_b = homes[np.uint64(a) // np.uint64(RECORD)], homes[np.uint64(b) // np.uint64(RECORD)]
            table = tables, offset + stride * np.int64(home_a), offset + stride * np.int64(home_b)
            if close:
                energy, push = _lj_in_core(potential.core2, potential, r2, inverse, table)
            else:
                energy, push = _lj(potential, r2, inverse, table)
            energy, push = _switched(potential.switch, energy, push, r2, inverse)
            lj_energy, force = lj_energy + energy, force + push
        force = _weighted(potential.weighted, weight, force)
        fx = _exchange(gradients, a, b, 0, fx, force * dx)
        fy = _exchange(gradients, a, b, 1, fy, force * dy)
        fz = _exchange(gradients, a, b, 2, fz, force * dz)
    return fx, fy, fz, lj_energy, coulomb_energy


@kernel(_nrt=False)
def cluster_forces(
    thread: int,
    threads: int,
    rows: Rows,
    atoms: Atoms,
    stride: int,
    moves: Floats,
    largest_move: float,
    per_nm: float,
    scale: float,
    potential: Potential,
    gradients: Any,
) -> tuple[float, float, float, int]:
    """One thread's share: the direct energy, the unscaled Lennard-Jones and Coulomb energies across the plane, and the
    number of entries read.

    `gradients` gets the energy's gradient for each copy. Forces across the plane are multiplied by `scale`.
    `per_nm` is the number of shells in what is now one nanometre.
    """
    direct = cross_lj = cross_coulomb = 0.0
    work, zero, blocks, points = 0, spread(0), rows.blocks, rows.points
    cutoff, lj_cutoff = potential.cutoff2**0.5, potential.lj_cutoff2**0.5
    data = points, rows.homes, rows.entries, atoms.tables, stride, potential, gradients
    for k in range(len(points) // WIDTH):
        store(gradients, k * WIDTH, zero)
    for block in range(len(blocks)):
        if block // CHUNK % threads != thread:
            continue
        cluster, crossing = blocks[block, 0], blocks[block, 1]
        lj = coulomb = zero
        for lane in range(min(SIZE, len(rows.order) - SIZE * cluster)):
            slot, at = np.uint64(SIZE * cluster + lane), RECORD * cluster + lane
            charge, offset = points[np.uint64(at + 3 * SIZE)], atoms.offsets[slot]
            slack = moves[np.uint64(rows.order[slot])] + largest_move
            near = reached(rows, block, lane, (cutoff + slack) * per_nm) if charge != 0 else 0
            near_lj = reached(rows, block, lane, (lj_cutoff + slack) * per_nm) if offset >= 0 else 0
            if near + near_lj == 0:
                continue
            core = atoms.cores[slot]
            close = reached(rows, block, lane, (core + slack) * per_nm if core else -1.0)
            both, first = max(close, min(near, near_lj)), row_start(blocks, block, lane)
            x, y, z = points[np.uint64(at)], points[np.uint64(at + SIZE)], points[np.uint64(at + 2 * SIZE)]
            atom = x, y, z, charge, offset, np.float32(scale if crossing else 1.0)
            sums = zero, zero, zero, lj, coulomb
            if offset >= 0:
                sums = _meet(first, first + close, True, True, True, sums, atom, data)
                sums = _meet(first + close, first + both, False, True, True, sums, atom, data)
                sums = _meet(first + both, first + near_lj, False, False, True, sums, atom, data)
            else:
                sums = _meet(first, first + close, True, True, False, sums, atom, data)
            fx, fy, fz, lj, coulomb = _meet(first + both, first + near, False, True, False, sums, atom, data)
            gradients[np.uint64(at)] -= total(fx)
            gradients[np.uint64(at + SIZE)] -= total(fy)
            gradients[np.uint64(at + 2 * SIZE)] -= total(fz)
            work += max(near, near_lj)
        if crossing:
            cross_lj, cross_coulomb = cross_lj + total(lj), cross_coulomb + total(coulomb)
        else:
            direct += np.float64(total(lj)) + np.float64(total(coulomb))
    return direct, cross_lj, cross_coulomb, work
