"""Soft-core Lennard-Jones and Wolf forces between clusters of sixteen atoms.

Per cluster, `atoms` holds sixteen each of x, y, z (from the cluster's centre, so float32 loses nothing in a large box)
and charge. Per cluster and atom type, `tables` holds sixteen each of C12, C6 and the squared core radius against that
type, and then of C4 if there is a term in r⁻⁴. One atom meets a whole cluster at a time; a test against the cluster's
present bounding box first drops the atoms that only the list's skin brought in.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from openmm_kb.core.units import Floats, Ints
from openmm_kb.kernels.compile import kernel
from openmm_kb.kernels.simd import WIDTH, below, first_lane, larger, load, spread, sqrt, store, total, where

_FAR = 1e12  # nm; where the unused lanes of the last cluster lie
_CHUNK = 2  # clusters that a thread takes in a row
_inlined = register_jitable(forceinline=True, error_model="numpy")


class Potential(NamedTuple):
    """Coulomb's 1/r + slope·r + Σ series[k]·tᵏ with t = 2r²/cutoff² − 1, and the cutoffs, all squared."""

    cutoff2: Any
    lj_cutoff2: Any
    core2: Any
    slope: Any
    series: Any
    polarized: Any = None  # True with a term in r⁻⁴; None leaves that out of the compiled code


@kernel
def place(positions: Floats, order: Ints, cells: Floats, box: Floats, atoms: Any, bounds: Floats) -> None:
    """Write the positions into `atoms`, and each cluster's centre and half widths into `bounds`."""
    for cluster in range(len(bounds)):
        size = min(WIDTH, len(order) - cluster * WIDTH)
        for k in range(3):
            origin = low = high = 0.0
            row = (4 * cluster + k) * WIDTH
            a, b, c = box[0, k], box[1, k], box[2, k]
            for lane in range(size):
                i = np.uint64(order[np.uint64(cluster * WIDTH + lane)])
                value = positions[i, k] - cells[i, 0] * a - cells[i, 1] * b - cells[i, 2] * c
                origin = value if lane == 0 else origin
                value -= origin
                atoms[np.uint64(row + lane)] = value
                low, high = value if value < low else low, value if value > high else high
            bounds[cluster, k], bounds[cluster, 3 + k] = origin + (low + high) / 2, (high - low) / 2
            store(atoms, row, where((1 << size) - 1, load(atoms, row) - (low + high) / 2, _FAR))


@_inlined
def _series(t: Any, series: Any) -> Any:
    """A polynomial and its derivative."""
    value, slope = t * series[-1] + series[-2], t * 0 + series[-1]
    for k in range(len(series) - 3, -1, -1):
        value, slope = value * t + series[k], slope * t + value
    return value, slope


@_inlined
def _cored(r2: Any, c12: Any, c6: Any, lj_core2: Any, potential: Potential) -> Any:
    """1/r + slope·r and Lennard-Jones, each with −(du/dr)/r, continued inside their cores as Taylor series in r²."""
    edge2 = larger(r2, potential.core2)
    inverse, depth = 1 / sqrt(edge2), r2 / edge2 - 1
    line = potential.slope * edge2 * inverse
    first, second = line - inverse, 3 * inverse - line
    coulomb = inverse + line + depth * (0.5 * first + 0.125 * second * depth)
    coulomb_force = (first + 0.5 * second * depth) / (0 - edge2)
    edge2 = larger(r2, lj_core2)
    inverse, depth = 1 / edge2, r2 / edge2 - 1
    sixth = inverse * inverse * inverse
    repulsion, attraction = c12 * sixth * sixth, c6 * sixth
    first, second = 3 * attraction - 6 * repulsion, 21 * repulsion - 6 * attraction
    lj = repulsion - attraction + depth * (first + second * depth)
    return coulomb, coulomb_force, lj, -2 * inverse * (first + 2 * second * depth)


@_inlined
def _plain(r2: Any, c12: Any, c6: Any, potential: Potential) -> Any:
    """`_cored` outside the cores."""
    inverse = 1 / sqrt(r2)
    inverse2 = inverse * inverse
    sixth = inverse2 * inverse2 * inverse2
    repulsion = c12 * sixth * sixth
    lj = repulsion - c6 * sixth
    return (
        inverse * (potential.slope * r2 + 1),
        inverse * (inverse2 - potential.slope),
        lj,
        6 * inverse2 * (repulsion + lj),
    )


@_inlined
def _with_r4(polarized: Any, use_cores: bool, terms: Any, r2: Any, tables: Any, row: int) -> Any:
    """`terms` with −C4/r⁴ added to Lennard-Jones, inside the same core."""
    if polarized is None:
        return terms
    inverse = 1 / (larger(r2, load(tables, row + 2 * WIDTH)) if use_cores else r2)
    depth, attraction = r2 * inverse - 1 if use_cores else spread(0), load(tables, row + 3 * WIDTH) * inverse * inverse
    lj = terms[2] - attraction * (1 + depth * (3 * depth - 2))
    return terms[0], terms[1], lj, terms[3] + attraction * inverse * (12 * depth - 4)


@_inlined
def _meet(todo: int, use_coulomb: bool, use_lj: bool, use_cores: bool, sums: Any, pair: Any, data: Any) -> Any:
    """Add to `sums` what the atoms in the mask `todo` do to another cluster, and to `scratch` what it does to them.

    The three flags are constants wherever this is inlined, so each use becomes a loop without the unused terms. Without
    `use_cores`, the atoms that reach into a core are skipped and added to the mask that comes first in `sums`.
    """
    cored, fx, fy, fz, lj_energy, coulomb_energy = sums
    cluster, x, y, z, charges, table, mask_row, weight = pair
    atoms, tables, rows, cores2, masks, potential, scratch = data
    own, to_t = 4 * WIDTH * cluster, np.float32(2) / potential.cutoff2
    while todo:
        lane = first_lane(todo)
        todo &= todo - 1
        slot = np.uint64(WIDTH * cluster + lane)
        dx = atoms[np.uint64(own + lane)] - x
        dy = atoms[np.uint64(own + WIDTH + lane)] - y
        dz = atoms[np.uint64(own + 2 * WIDTH + lane)] - z
        r2 = dx * dx + dy * dy + dz * dz
        allowed, row = masks[mask_row, np.uint64(lane)], table + rows[slot]
        if use_cores:
            terms = _cored(r2, load(tables, row), load(tables, row + WIDTH), load(tables, row + 2 * WIDTH), potential)
        elif below(r2, cores2[slot]) & allowed:
            cored |= 1 << lane
            continue
        else:
            terms = _plain(r2, load(tables, row), load(tables, row + WIDTH), potential)
        # Lanes that do not count may hold infinity or NaN, so they are dropped by selection, never by a factor of zero.
        coulomb, coulomb_force, lj, lj_force = _with_r4(potential.polarized, use_cores, terms, r2, tables, row)
        force = spread(0)
        if use_coulomb:
            inside = below(r2, potential.cutoff2) & allowed
            qq = atoms[np.uint64(own + 3 * WIDTH + lane)] * charges
            smooth, smooth_slope = _series(r2 * to_t - 1, potential.series)
            coulomb_energy = where(inside, coulomb_energy + qq * (coulomb + smooth), coulomb_energy)
            force = where(inside, qq * (coulomb_force - (to_t + to_t) * smooth_slope), 0)
        if use_lj:
            inside = below(r2, potential.lj_cutoff2) & allowed
            lj_energy = where(inside, lj_energy + lj, lj_energy)
            force = where(inside, force + lj_force, force)
        force *= weight
        fx, fy, fz = fx + force * dx, fy + force * dy, fz + force * dz
        row = 3 * WIDTH * lane
        store(scratch, row, load(scratch, row) + force * dx)
        store(scratch, row + WIDTH, load(scratch, row + WIDTH) + force * dy)
        store(scratch, row + 2 * WIDTH, load(scratch, row + 2 * WIDTH) + force * dz)
    return cored, fx, fy, fz, lj_energy, coulomb_energy


@kernel
def cluster_forces(
    thread: int,
    threads: int,
    atoms: Any,
    bounds: Floats,
    tables: Any,
    rows: Ints,
    cores2: Any,
    with_lj: Ints,
    starts: Ints,
    pairs: Any,
    masks: Any,
    shifts: Floats,
    crossing: Any,
    scale: float,
    potential: Potential,
    forces: Any,
    scratch: Any,
) -> tuple[float, float, float]:
    """One thread's share: the direct energy, and the unscaled Lennard-Jones and Coulomb energies of crossing images.

    Forces through a crossing image are multiplied by `scale`. For each atom, `rows` is its type's offset in a cluster's
    tables and `cores2` its largest squared core radius; `with_lj` is each cluster's mask of atoms with Lennard-Jones.
    """
    direct = cross_lj = cross_coulomb = 0.0
    stride, zero = len(tables) // len(bounds), spread(0)
    data = atoms, tables, rows, cores2, masks, potential, scratch
    for k in range(len(forces) // WIDTH):
        store(forces, k * WIDTH, 0)
    for cluster in range(len(bounds)):
        if cluster // _CHUNK % threads != thread:
            continue
        own = 4 * WIDTH * cluster
        for k in range(3 * WIDTH):
            store(scratch, k * WIDTH, 0)
        real, charges = below(load(atoms, own), _FAR / 2), load(atoms, own + 3 * WIDTH)
        charged, dispersive = (below(charges, 0) | below(0, charges)) & real, with_lj[cluster] & real
        sum_direct = sum_lj = sum_coulomb = zero
        for k in range(starts[cluster], starts[cluster + 1]):
            other, image, mask_row = np.uint64(pairs[k, 0]), np.uint64(pairs[k, 1]), np.uint64(pairs[k, 2])
            ox = spread(bounds[other, 0] + shifts[image, 0] - bounds[cluster, 0])
            oy = spread(bounds[other, 1] + shifts[image, 1] - bounds[cluster, 1])
            oz = spread(bounds[other, 2] + shifts[image, 2] - bounds[cluster, 2])
            dx, dy, dz = load(atoms, own) - ox, load(atoms, own + WIDTH) - oy, load(atoms, own + 2 * WIDTH) - oz
            dx = larger(larger(dx, 0 - dx) - bounds[other, 3], 0)
            dy = larger(larger(dy, 0 - dy) - bounds[other, 4], 0)
            dz = larger(larger(dz, 0 - dz) - bounds[other, 5], 0)
            r2 = dx * dx + dy * dy + dz * dz
            near, near_lj = below(r2, potential.cutoff2) & charged, below(r2, potential.lj_cutoff2) & dispersive
            if near | near_lj == 0:
                continue
            base, table = 4 * WIDTH * np.int64(other), stride * np.int64(other)
            x, y, z = load(atoms, base) + ox, load(atoms, base + WIDTH) + oy, load(atoms, base + 2 * WIDTH) + oz
            weight = spread(scale if crossing[image] else 1.0)
            pair = cluster, x, y, z, load(atoms, base + 3 * WIDTH), table, mask_row, weight
            sums = _meet(near & ~near_lj, True, False, False, (0, zero, zero, zero, zero, zero), pair, data)
            sums = _meet(near & near_lj, True, True, False, sums, pair, data)
            sums = _meet(~near & near_lj, False, True, False, sums, pair, data)
            _, fx, fy, fz, lj_energy, coulomb_energy = _meet(sums[0], True, True, True, sums, pair, data)
            base = 3 * WIDTH * np.int64(other)
            store(forces, base, load(forces, base) - fx)
            store(forces, base + WIDTH, load(forces, base + WIDTH) - fy)
            store(forces, base + 2 * WIDTH, load(forces, base + 2 * WIDTH) - fz)
            if crossing[image]:
                sum_lj, sum_coulomb = sum_lj + lj_energy, sum_coulomb + coulomb_energy
            else:
                sum_direct += lj_energy + coulomb_energy
        direct, cross_lj = direct + total(sum_direct), cross_lj + total(sum_lj)
        cross_coulomb += total(sum_coulomb)
        for lane in range(WIDTH):
            for k in range(3):
                forces[np.uint64((3 * cluster + k) * WIDTH + lane)] += total(load(scratch, (3 * lane + k) * WIDTH))
    return direct, cross_lj, cross_coulomb


@kernel
def excluded_forces(
    positions: Floats,
    box: Floats,
    pairs: Ints,
    terms: Floats,
    potential: Potential,
    order: Ints,
    clustered: Any,
    out: Floats,
) -> float:
    """Put the clusters' forces into `out` in the atoms' order, add those of excluded pairs, and return their energy.

    An excluded pair keeps Wolf's term less 1/r, and has its own unscreened terms. A row of `terms` is the product of
    the atoms' charges, then the pair's own charge product, C12 and C6. `box` is reduced, or zero when there is none.
    """
    for slot in range(len(order)):
        for k in range(3):
            out[np.uint64(order[slot]), k] = clustered[np.uint64((3 * (slot // WIDTH) + k) * WIDTH + slot % WIDTH)]
    energy = 0.0
    for pair in range(len(pairs)):
        i, j = np.uint64(pairs[pair, 0]), np.uint64(pairs[pair, 1])
        dx, dy, dz = (
            positions[i, 0] - positions[j, 0],
            positions[i, 1] - positions[j, 1],
            positions[i, 2] - positions[j, 2],
        )
        r2 = dx * dx + dy * dy + dz * dz
        if r2 >= potential.cutoff2 and box[0, 0] > 0:
            n = np.rint(dz / box[2, 2])
            dx, dy, dz = dx - n * box[2, 0], dy - n * box[2, 1], dz - n * box[2, 2]
            n = np.rint(dy / box[1, 1])
            dx, dy = dx - n * box[1, 0], dy - n * box[1, 1]
            dx -= np.rint(dx / box[0, 0]) * box[0, 0]
            r2 = dx * dx + dy * dy + dz * dz
        inverse = 1 / r2**0.5 if r2 > 0 else 0.0
        qq, own_qq, force = terms[pair, 0], terms[pair, 1], 0.0
        if r2 < potential.cutoff2:
            smooth, smooth_slope = _series(2 * r2 / potential.cutoff2 - 1, potential.series)
            energy += qq * (smooth + potential.slope * r2 * inverse)
            force = -qq * (4 * smooth_slope / potential.cutoff2 + potential.slope * inverse)
        else:
            own_qq -= qq
        inverse2 = inverse * inverse
        sixth = inverse2 * inverse2 * inverse2
        repulsion, attraction = terms[pair, 2] * sixth * sixth, terms[pair, 3] * sixth
        energy += own_qq * inverse + repulsion - attraction
        force += (own_qq * inverse + 12 * repulsion - 6 * attraction) * inverse2
        out[i, 0], out[i, 1], out[i, 2] = out[i, 0] + force * dx, out[i, 1] + force * dy, out[i, 2] + force * dz
        out[j, 0], out[j, 1], out[j, 2] = out[j, 0] - force * dx, out[j, 1] - force * dy, out[j, 2] - force * dz
    return energy
