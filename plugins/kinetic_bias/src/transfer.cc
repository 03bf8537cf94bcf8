// From the list of pairs to new velocities. This is compiled as one program with search.cc, which comes first.
//
// The order of the pair list varies from run to run, but no result does: one thread sums each pair's energy, the
// factors are multiplied as fixed-point logarithms, and sums over molecules have a fixed order.

#define LOG_SCALE ((mixed) 17592186044416.0f)  // 2^44

#if defined(USE_MIXED_PRECISION) || defined(USE_DOUBLE_PRECISION)
#define AT_REST 1e-100
#else
#define AT_REST 1e-30f
#endif

// The fields of Outcome. Those before PAIRS are sums over molecules.
enum {
    KINETIC_BIASED, KINETIC_UNBIASED, FREEDOM_BIASED, FREEDOM_UNBIASED, BIASED, RECEIVERS, KINETIC_RECEIVERS,
    FULL_LOSS, COORDINATES, PAIRS, ENERGY, EASING, OVERFLOWED, OVERLAPS, OVERLAP_FIRST, OVERLAP_SECOND
};

// The energy of two sites, in any precision. `c` is (c12, c6, c4).
#define SITE_ENERGY(type, inverse, qq, c, sum) { \
    type inverse2 = inverse * inverse, inverse4 = inverse2 * inverse2; \
    sum += qq * inverse + ((c.x * inverse4 * inverse2 - c.y) * inverse2 - c.z) * inverse4; }

// Adds -log(upper/E) of each pair in the window to both molecules' `damping`, which is then never zero.
// In mixed precision, single precision first rules out the pairs that are more than `allowance` above the window.
KERNEL void dampPairs(mixed4 boxA, mixed4 boxB, mixed4 boxC, int capacity, mixed lower, mixed upper, mixed allowance,
        mixed coulomb, int numTypes, GLOBAL const int2* RESTRICT pairs, GLOBAL const mixed4* RESTRICT centres,
        GLOBAL const int* RESTRICT starts, GLOBAL const int* RESTRICT types, GLOBAL const mixed4* RESTRICT offsets,
        GLOBAL const real4* RESTRICT roughOffsets, GLOBAL const mixed4* RESTRICT table,
        GLOBAL const real4* RESTRICT roughTable, GLOBAL const int* RESTRICT specialStarts,
        GLOBAL const int* RESTRICT specialPartners, GLOBAL const mixed4* RESTRICT specialValues,
        GLOBAL mm_ulong* RESTRICT damping, GLOBAL float* RESTRICT energies, GLOBAL int* RESTRICT status) {
    int listed = status[LISTED] <= capacity ? status[LISTED] : 0;
    FOR_EACH(p, listed) {
        int i = pairs[p].x, j = pairs[p].y;
        int firstA = starts[i], endA = starts[i + 1], firstB = starts[j], endB = starts[j + 1];
        mixed4 d = nearestImage(centres[j] - centres[i], boxA, boxB, boxC);
        mixed energy = 0;
        bool settled = false;
        if (specialStarts[firstA] == specialStarts[endA]) {
            for (int a = firstA; a < endA; a++) {
                real4 from = roughOffsets[a];
                real x = (real) d.x - from.x, y = (real) d.y - from.y, z = (real) d.z - from.z;
                real charge = (real) coulomb * from.w, sum = 0;
                GLOBAL const real4* row = roughTable + types[a] * numTypes;
                for (int b = firstB; b < endB; b++) {
                    real4 to = roughOffsets[b], c = row[types[b]];
                    real dx = to.x + x, dy = to.y + y, dz = to.z + z;
                    real inverse = RSQRT(dx * dx + dy * dy + dz * dz);
                    SITE_ENERGY(real, inverse, charge * to.w, c, sum)
                }
                energy += sum;
            }
#ifdef USE_MIXED_PRECISION
            settled = energy > upper + allowance && energy < 1e30f;
#else
            settled = true;
#endif
        }
        if (!settled) {
            energy = 0;
            for (int a = firstA; a < endA; a++) {
                mixed4 from = offsets[a];
                mixed sum = 0;
                for (int b = firstB; b < endB; b++) {
                    mixed4 to = offsets[b], c = table[types[a] * numTypes + types[b]], r = to + d - from;
                    mixed qq = from.w * to.w, r2 = r.x * r.x + r.y * r.y + r.z * r.z;
                    for (int s = specialStarts[a]; s < specialStarts[a + 1]; s++)
                        if (specialPartners[s] == b) {
                            c = specialValues[s];
                            qq = c.w;
                            if (qq == 0 && c.x == 0 && c.y == 0 && c.z == 0)
                                r2 = 1;  // excluded sites may overlap
                        }
                    mixed inverse = 1 / sqrt(r2);
                    SITE_ENERGY(mixed, inverse, coulomb * qq, c, sum)
                }
                energy += sum;
            }
        }
        energies[p] = (float) energy;
        if (!(fabs(energy) < 1e38f)) {
            if (ATOMIC_ADD(&status[OVERLAPPING], 1) == 0) {
                status[FIRST_OVERLAPPING] = i;
                status[SECOND_OVERLAPPING] = j;
            }
        }
        else if (lower < energy && energy < upper) {
            mm_long scaled = (mm_long) (log(energy / upper) * LOG_SCALE);
            mm_ulong amount = scaled > 1 ? scaled : 1;
            ATOMIC_ADD(&damping[i], amount);
            ATOMIC_ADD(&damping[j], amount);
            ATOMIC_ADD(&status[IN_WINDOW], 1);
        }
    }
}

// The fraction of its kinetic energy that a biased molecule loses under the full damping.
DEVICE mixed lostFraction(mm_ulong damping) {
    return 1 - exp(-(mixed) damping / LOG_SCALE);
}

// Each block's share of the sums over molecules.
KERNEL void sumMolecules(int numMolecules, GLOBAL const mixed4* RESTRICT centres,
        GLOBAL const mm_ulong* RESTRICT damping, GLOBAL const mixed* RESTRICT freedom,
        GLOBAL mixed* RESTRICT partialSums) {
    LOCAL mixed sums[BLOCK][PAIRS];
    int thread = LOCAL_ID;
    for (int field = 0; field < PAIRS; field++)
        sums[thread][field] = 0;
    FOR_EACH(m, numMolecules) {
        mixed4 centre = centres[m];
        sums[thread][COORDINATES] += centre.x + centre.y + centre.z;
        if (damping[m] != 0) {
            sums[thread][BIASED] += 1;
            sums[thread][KINETIC_BIASED] += centre.w;
            sums[thread][FREEDOM_BIASED] += freedom[m];
            sums[thread][FULL_LOSS] += centre.w * lostFraction(damping[m]);
        }
        else {
            sums[thread][KINETIC_UNBIASED] += centre.w;
            sums[thread][FREEDOM_UNBIASED] += freedom[m];
            if (centre.w > AT_REST) {
                sums[thread][RECEIVERS] += 1;
                sums[thread][KINETIC_RECEIVERS] += centre.w;
            }
        }
    }
    SYNC_THREADS
    if (thread < PAIRS) {
        mixed sum = 0;
        for (int other = 0; other < BLOCK; other++)
            sum += sums[other][thread];
        partialSums[GROUP_ID * PAIRS + thread] = sum;
    }
}

// Decides, in one thread, how much energy moves.
KERNEL void settleTransfer(int capacity, int numBlocks, mixed maxShare, GLOBAL const mixed* RESTRICT partialSums,
        GLOBAL const int* RESTRICT status, GLOBAL mixed* RESTRICT outcome) {
    if (GLOBAL_ID != 0)
        return;
    for (int field = 0; field < PAIRS; field++) {
        mixed sum = 0;
        for (int block = 0; block < numBlocks; block++)
            sum += partialSums[block * PAIRS + field];
        outcome[field] = sum;
    }
    mixed energy = outcome[FULL_LOSS], easing = 1, most = maxShare * outcome[KINETIC_RECEIVERS];
    if (outcome[RECEIVERS] == 0 || status[OVERLAPPING] > 0) {
        energy = 0;
        easing = status[IN_WINDOW] > 0 ? 0 : 1;
    }
    else if (maxShare > 0 && energy > most) {
        easing = most / energy;
        energy = most;
    }
    outcome[PAIRS] = status[IN_WINDOW];
    outcome[ENERGY] = energy;
    outcome[EASING] = easing;
    outcome[OVERFLOWED] = status[LISTED] > capacity ? 1 : 0;
    outcome[OVERLAPS] = status[OVERLAPPING];
    outcome[OVERLAP_FIRST] = status[FIRST_OVERLAPPING];
    outcome[OVERLAP_SECOND] = status[SECOND_OVERLAPPING];
}

KERNEL void scaleVelocities(int numAtoms, GLOBAL const int* RESTRICT atomIndex, GLOBAL const int* RESTRICT moleculeOf,
        GLOBAL const mixed4* RESTRICT centres, GLOBAL const mm_ulong* RESTRICT damping,
        GLOBAL const mixed* RESTRICT outcome, GLOBAL mixed4* RESTRICT velm) {
    if (!(outcome[ENERGY] > 0))
        return;
    FOR_EACH(slot, numAtoms) {
        int m = moleculeOf[atomIndex[slot]];
        mixed kinetic = centres[m].w, factor = 1;
        if (damping[m] != 0)
            factor -= outcome[EASING] * lostFraction(damping[m]);
        else if (kinetic > AT_REST)
            factor += outcome[ENERGY] / outcome[RECEIVERS] / kinetic;
        mixed scale = sqrt(factor);
        mixed4 v = velm[slot];
        velm[slot] = make_mixed4(v.x * scale, v.y * scale, v.z * scale, v.w);
    }
}
