// From positions to a list of pairs of molecules, in OpenMM's Common Compute language. The kernels run in this order.
//
// Molecules and sites keep the System's numbering. OpenMM swaps identical molecules between the slots of its arrays,
// so positions and velocities are reached through `slots`, which is made afresh each time.

#define FOR_EACH(index, count) for (int index = GLOBAL_ID; index < (count); index += GLOBAL_SIZE)

// The entries of `status`.
enum { LISTED, IN_WINDOW, OVERLAPPING, FIRST_OVERLAPPING, SECOND_OVERLAPPING, NUM_STATUS };

// The w of each box vector is the reciprocal of its diagonal element, or zero in an isolated system.
DEVICE mixed4 nearestImage(mixed4 d, mixed4 boxA, mixed4 boxB, mixed4 boxC) {
    d = d - boxC * rint(d.z * boxC.w);
    d = d - boxB * rint(d.y * boxB.w);
    d = d - boxA * rint(d.x * boxA.w);
    return make_mixed4(d.x, d.y, d.z, 0);
}

DEVICE mixed4 position(GLOBAL const real4* posq, GLOBAL const real4* correction, int slot) {
    real4 p = posq[slot];
#ifdef USE_MIXED_PRECISION
    real4 c = correction[slot];
    return make_mixed4(p.x + (mixed) c.x, p.y + (mixed) c.y, p.z + (mixed) c.z, 0);
#else
    return make_mixed4(p.x, p.y, p.z, 0);
#endif
}

// The cell along one axis. It is in range even if the position is not finite.
DEVICE int cellAlong(mixed4 centre, mixed4 reciprocal, int cells) {
    mixed f = centre.x * reciprocal.x + centre.y * reciprocal.y + centre.z * reciprocal.z;
    return max(0, min(cells - 1, (int) ((f - floor(f)) * cells)));
}

KERNEL void prepare(int numCells, int numAtoms, GLOBAL const int* RESTRICT atomIndex, GLOBAL int* RESTRICT slots,
        GLOBAL int* RESTRICT cellCounts, GLOBAL int* RESTRICT status) {
    FOR_EACH(slot, numAtoms)
        slots[atomIndex[slot]] = slot;
    FOR_EACH(cell, numCells)
        cellCounts[cell] = 0;
    FOR_EACH(entry, NUM_STATUS)
        status[entry] = 0;
}

// Makes each molecule whole, and finds its centre of mass, its kinetic energy (in the centre's w) and its sites'
// offsets (with their charges in w). `weights` holds each site's mass, its share of the centre, and its charge.
KERNEL void measureMolecules(mixed4 boxA, mixed4 boxB, mixed4 boxC, int numMolecules,
        GLOBAL const real4* RESTRICT posq, GLOBAL const real4* RESTRICT correction, GLOBAL const mixed4* RESTRICT velm,
        GLOBAL const int* RESTRICT slots, GLOBAL const int* RESTRICT starts, GLOBAL const int* RESTRICT atoms,
        GLOBAL const int* RESTRICT parents, GLOBAL const mixed4* RESTRICT weights, GLOBAL mixed4* RESTRICT offsets,
        GLOBAL real4* RESTRICT roughOffsets, GLOBAL mixed4* RESTRICT centres, GLOBAL mm_ulong* RESTRICT damping) {
    FOR_EACH(m, numMolecules) {
        int first = starts[m], end = starts[m + 1];
        mixed4 mean = make_mixed4(0, 0, 0, 0);
        mixed kinetic = 0;
        offsets[first] = mean;
        for (int site = first; site < end; site++) {
            int slot = slots[atoms[site]], parent = parents[site];
            mixed4 bond = position(posq, correction, slot) - position(posq, correction, slots[atoms[parent]]);
            mixed4 offset = offsets[parent] + nearestImage(bond, boxA, boxB, boxC);
            mixed4 weight = weights[site], v = velm[slot];
            offsets[site] = offset;
            mean = mean + offset * weight.y;
            kinetic += weight.x * (v.x * v.x + v.y * v.y + v.z * v.z) / 2;
        }
        for (int site = first; site < end; site++) {
            mixed4 offset = offsets[site] - mean;
            offset.w = weights[site].z;
            offsets[site] = offset;
            roughOffsets[site] = make_real4((real) offset.x, (real) offset.y, (real) offset.z, (real) offset.w);
        }
        mixed4 centre = position(posq, correction, slots[atoms[first]]) + mean;
        centre.w = kinetic;
        centres[m] = centre;
        damping[m] = 0;
    }
}

// Gives each selected molecule its cell (x, y, z) and a place in that cell (w).
KERNEL void assignCells(mixed4 reciprocalA, mixed4 reciprocalB, mixed4 reciprocalC, int4 shape, int numSelected,
        GLOBAL const int* RESTRICT selected, GLOBAL const mixed4* RESTRICT centres, GLOBAL int* RESTRICT cellCounts,
        GLOBAL int4* RESTRICT cells) {
    FOR_EACH(k, numSelected) {
        mixed4 centre = centres[selected[k]];
        int x = cellAlong(centre, reciprocalA, shape.x);
        int y = cellAlong(centre, reciprocalB, shape.y);
        int z = cellAlong(centre, reciprocalC, shape.z);
        cells[k] = make_int4(x, y, z, ATOMIC_ADD(&cellCounts[(x * shape.y + y) * shape.z + z], 1));
    }
}

// A running sum of the counts, by one block.
KERNEL void findCellStarts(int numCells, GLOBAL const int* RESTRICT cellCounts, GLOBAL int* RESTRICT cellStarts) {
    LOCAL int totals[BLOCK];
    int thread = LOCAL_ID, each = (numCells + BLOCK - 1) / BLOCK;
    int first = thread * each, end = min(first + each, numCells), sum = 0;
    for (int cell = first; cell < end; cell++)
        sum += cellCounts[cell];
    totals[thread] = sum;
    SYNC_THREADS
    sum = 0;
    for (int other = 0; other < thread; other++)
        sum += totals[other];
    for (int cell = first; cell < end; cell++) {
        cellStarts[cell] = sum;
        sum += cellCounts[cell];
    }
}

KERNEL void fillCells(int4 shape, int numSelected, GLOBAL const int* RESTRICT selected,
        GLOBAL const int4* RESTRICT cells, GLOBAL const int* RESTRICT cellStarts, GLOBAL int* RESTRICT members) {
    FOR_EACH(k, numSelected) {
        int4 cell = cells[k];
        members[cellStarts[(cell.x * shape.y + cell.y) * shape.z + cell.z] + cell.w] = selected[k];
    }
}

// Lists the pairs i < j within the cutoff; a thread takes one molecule and one row of up to three cells around it.
// If the list is too short, status[LISTED] ends above `capacity`, and no later kernel acts on it.
KERNEL void findPairs(mixed4 boxA, mixed4 boxB, mixed4 boxC, int4 shape, mixed cutoff2, int capacity, int numSelected,
        GLOBAL const int* RESTRICT selected, GLOBAL const mixed4* RESTRICT centres, GLOBAL const int4* RESTRICT cells,
        GLOBAL const int* RESTRICT cellStarts, GLOBAL const int* RESTRICT cellCounts,
        GLOBAL const int* RESTRICT members, GLOBAL int2* RESTRICT pairs, GLOBAL int* RESTRICT status) {
    int alongX = min(3, shape.x), alongY = min(3, shape.y), alongZ = min(3, shape.z);
    FOR_EACH(task, numSelected * alongX * alongY) {
        int k = task / (alongX * alongY), row = task % (alongX * alongY), i = selected[k];
        int4 home = cells[k];
        int x = (home.x + shape.x + row / alongY - 1) % shape.x, y = (home.y + shape.y + row % alongY - 1) % shape.y;
        mixed4 centre = centres[i];
        for (int step = 0; step < alongZ; step++) {
            int cell = (x * shape.y + y) * shape.z + (home.z + shape.z + step - 1) % shape.z;
            for (int n = cellStarts[cell], end = n + cellCounts[cell]; n < end; n++) {
                int j = members[n];
                if (j <= i)
                    continue;
                mixed4 d = nearestImage(centres[j] - centre, boxA, boxB, boxC);
                if (d.x * d.x + d.y * d.y + d.z * d.z < cutoff2) {
                    int place = ATOMIC_ADD(&status[LISTED], 1);
                    if (place >= capacity)
                        return;
                    pairs[place] = make_int2(i, j);
                }
            }
        }
    }
}
