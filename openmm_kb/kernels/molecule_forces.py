"""Plain Coulomb and inverse-power forces between whole molecules whose centres lie within a cutoff.

Molecules are sorted by kind. Each has whole blocks of `offsets`: sixteen each of x, y and z, from its centre. The atoms
of a molecule's neighbours of one kind are gathered without gaps, so no lane is idle and no pair of atoms needs a test.
Their coefficients then repeat with the molecule's size, and `tables` holds each kind's, continued for sixteen more.
"""

from typing import Any

import numpy as np

from openmm_kb.core.units import Floats, Ints
from openmm_kb.kernels.compile import kernel
from openmm_kb.kernels.simd import WIDTH, load, spread, sqrt, store, total, where

BLOCK = 3 * WIDTH
GATHERED = 512  # atoms at a time, and one more molecule; they stay in the first-level cache
_CHUNK = 4  # molecules that a thread takes in a row


@kernel
def place(
    positions: Floats, atoms: Ints, starts: Ints, blocks: Ints, weights: Floats, centres: Floats, offsets: Any
) -> None:
    """Write the centres of whole molecules, and their atoms' offsets."""
    for m in range(len(centres)):
        for k in range(3):
            centre = 0.0
            for slot in range(starts[m], starts[m + 1]):
                centre += weights[np.uint64(slot)] * positions[np.uint64(atoms[np.uint64(slot)]), k]
            centres[m, k] = centre
            for a in range(starts[m + 1] - starts[m]):
                value = positions[np.uint64(atoms[np.uint64(starts[m] + a)]), k] - centre
                offsets[np.uint64(blocks[m] + a // WIDTH * BLOCK + k * WIDTH + a % WIDTH)] = value


@kernel
def molecule_forces(
    thread: int, threads: int, centres: Floats, box: Floats, cutoff: float, first: Ints, neighbours: Ints, starts: Ints,
    blocks: Ints, columns: Ints, offsets: Any, rows: Ints, tables: Any, width: int, gathered: Any, chosen: Ints,
    scratch: Any, forces: Any,
) -> float:  # fmt: skip
    """One thread's share of the energy; its forces go into `forces`, which is laid out like `offsets`.

    Molecule i's candidates are `neighbours[first[i]:first[i + 1]]`, sorted. `tables` has rows of `width`: the charges,
    and from `rows[atom]` on C12, C6 and C4 against that atom. A molecule's entries begin at `columns[molecule]`.
    `box` is reduced, or zero when there is none.
    """
    energy, stride, zero = 0.0, len(gathered) // 3, spread(0)
    for k in range(len(forces) // WIDTH):
        store(forces, k * WIDTH, 0)
    for i in range(len(centres)):
        if i // _CHUNK % threads != thread:
            continue
        own_size, own_block, own_column, own_start = starts[i + 1] - starts[i], blocks[i], columns[i], starts[i]
        for k in range(3 * own_size):
            store(scratch, k * WIDTH, 0)
        entry, end = first[i], first[i + 1]
        while entry < end:
            j = neighbours[entry]
            column, size, count = columns[j], starts[j + 1] - starts[j], 0
            while entry < end and count * size < GATHERED:
                other = np.uint64(neighbours[np.uint64(entry)])
                if columns[other] != column:
                    break
                entry += 1
                sx, sy = centres[other, 0] - centres[i, 0], centres[other, 1] - centres[i, 1]
                sz = centres[other, 2] - centres[i, 2]
                if box[0, 0] > 0:
                    n = np.rint(sz / box[2, 2])
                    sx, sy, sz = sx - n * box[2, 0], sy - n * box[2, 1], sz - n * box[2, 2]
                    n = np.rint(sy / box[1, 1])
                    sx, sy = sx - n * box[1, 0], sy - n * box[1, 1]
                    sx -= np.rint(sx / box[0, 0]) * box[0, 0]
                block = chosen[np.uint64(count)] = blocks[other]
                for b in range(0, size, WIDTH):
                    store(gathered, count * size + b, load(offsets, block + 3 * b) + sx)
                    store(gathered, stride + count * size + b, load(offsets, block + 3 * b + WIDTH) + sy)
                    store(gathered, 2 * stride + count * size + b, load(offsets, block + 3 * b + 2 * WIDTH) + sz)
                count += sx * sx + sy * sy + sz * sz < cutoff * cutoff  # or else the next one overwrites it
            sums = zero
            for b in range(0, count * size, WIDTH):
                left = count * size - b
                real, table = (1 << (left if left < WIDTH else WIDTH)) - 1, column + b % size
                x, y = where(real, load(gathered, b), 0), where(real, load(gathered, stride + b), 0)
                z, charges = where(real, load(gathered, 2 * stride + b), 0), load(tables, table)
                fx = fy = fz = zero
                for a in range(own_size):
                    slot, row = own_block + (a >> 4) * BLOCK + (a & 15), table + rows[np.uint64(own_start + a)]
                    dx, dy = x - offsets[np.uint64(slot)], y - offsets[np.uint64(slot + WIDTH)]
                    dz = z - offsets[np.uint64(slot + 2 * WIDTH)]
                    inverse = where(real, 1 / sqrt(dx * dx + dy * dy + dz * dz), 0)
                    inverse2 = inverse * inverse
                    inverse4 = inverse2 * inverse2
                    inverse6 = inverse4 * inverse2
                    coulomb = tables[np.uint64(own_column + a)] * charges * inverse
                    repulsion, polarization = load(tables, row) * inverse6, load(tables, row + 2 * width) * inverse4
                    lj = repulsion - load(tables, row + width)
                    sums += coulomb - polarization + lj * inverse6
                    force = (coulomb - 4 * polarization + 6 * inverse6 * (repulsion + lj)) * inverse2
                    fx, fy, fz = fx + force * dx, fy + force * dy, fz + force * dz
                    store(scratch, BLOCK * a, load(scratch, BLOCK * a) + force * dx)
                    store(scratch, BLOCK * a + WIDTH, load(scratch, BLOCK * a + WIDTH) + force * dy)
                    store(scratch, BLOCK * a + 2 * WIDTH, load(scratch, BLOCK * a + 2 * WIDTH) + force * dz)
                store(gathered, b, fx)
                store(gathered, stride + b, fy)
                store(gathered, 2 * stride + b, fz)
            energy += total(sums)
            for m in range(count):  # the lanes beyond a molecule's last atom land in its padding
                for b in range(0, size, WIDTH):
                    for k in range(3):
                        slot = chosen[np.uint64(m)] + 3 * b + k * WIDTH
                        store(forces, slot, load(forces, slot) + load(gathered, k * stride + m * size + b))
        for a in range(own_size):
            for k in range(3):
                slot = own_block + (a >> 4) * BLOCK + (a & 15) + k * WIDTH
                forces[np.uint64(slot)] -= total(load(scratch, BLOCK * a + k * WIDTH))
    return energy


@kernel
def inner_forces(positions: Floats, pairs: Ints, terms: Floats, slots: Ints, blocked: Any, out: Floats) -> float:
    """Put the molecules' forces into `out` in the atoms' order, add those of `pairs`, and return those pairs' energy.

    A row of `terms` is a pair's charge product, C12, C6 and C4.
    """
    for atom in range(len(slots)):
        for k in range(3):
            out[atom, k] = blocked[np.uint64(slots[atom] + k * WIDTH)]
    energy = 0.0
    for pair in range(len(pairs)):
        i, j = np.uint64(pairs[pair, 0]), np.uint64(pairs[pair, 1])
        dx, dy = positions[i, 0] - positions[j, 0], positions[i, 1] - positions[j, 1]
        dz = positions[i, 2] - positions[j, 2]
        inverse2 = 1 / (dx * dx + dy * dy + dz * dz)
        inverse6 = inverse2 * inverse2 * inverse2
        coulomb, repulsion = terms[pair, 0] * inverse2**0.5, terms[pair, 1] * inverse6 * inverse6
        dispersion, polarization = terms[pair, 2] * inverse6, terms[pair, 3] * inverse2 * inverse2
        energy += coulomb + repulsion - dispersion - polarization
        force = (coulomb + 12 * repulsion - 6 * dispersion - 4 * polarization) * inverse2
        out[i, 0], out[i, 1], out[i, 2] = out[i, 0] + force * dx, out[i, 1] + force * dy, out[i, 2] + force * dz
        out[j, 0], out[j, 1], out[j, 2] = out[j, 0] - force * dx, out[j, 1] - force * dy, out[j, 2] - force * dz
    return energy
