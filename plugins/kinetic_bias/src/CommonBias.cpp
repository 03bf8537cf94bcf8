#include "CommonBias.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <numeric>

#include "Generated.h"
#include "openmm/common/ContextSelector.h"

using namespace OpenMM;

namespace kb {
namespace {

constexpr int BLOCK = 64;
constexpr int NUM_FIELDS = sizeof(Outcome) / sizeof(double);
constexpr int FIRST_PAIRS_EACH = 8;  // the pair list starts with this many places for each molecule
constexpr size_t MOST_PAIRS = 1 << 28;
constexpr double COULOMB = 138.93545764438198;

// Cells at least a cutoff wide. An isolated system is folded into a cube of such cells, however far it spreads.
struct Grid {
    Vec3 reciprocal[3];
    std::array<int, 3> shape;

    Grid(const Vec3* box, double cutoff, int mostCells) {
        double width = 1.001 * cutoff, side = 1.001 * width * std::floor(std::cbrt(mostCells));
        const Vec3 cube[] = {Vec3(side, 0, 0), Vec3(0, side, 0), Vec3(0, 0, side)};
        const Vec3* edges = box ? box : cube;
        double volume = edges[0][0] * edges[1][1] * edges[2][2];
        for (int axis = 0; axis < 3; axis++) {
            reciprocal[axis] = edges[(axis + 1) % 3].cross(edges[(axis + 2) % 3]) / volume;
            double across = 1 / std::sqrt(reciprocal[axis].dot(reciprocal[axis]));
            shape[axis] = static_cast<int>(std::clamp(across / width, 1.0, 1024.0));
        }
        while (size() > mostCells) {
            int& longest = *std::max_element(shape.begin(), shape.end());
            longest -= (longest + 7) / 8;
        }
    }

    int size() const { return shape[0] * shape[1] * shape[2]; }
};

}  // namespace

CommonBias::CommonBias(ComputeContext& cc, const System& system, const Bias& bias)
    : cc(cc),
      bias(bias),
      mixedSize(cc.getUseDoublePrecision() || cc.getUseMixedPrecision() ? 8 : 4),
      realSize(cc.getUseDoublePrecision() ? 8 : 4),
      numSelected(bias.selected.size()),
      mostCells(numSelected + 64),
      numSumBlocks(std::min({(bias.numMolecules() + BLOCK - 1) / BLOCK, cc.getNumThreadBlocks(), 32})) {
    ContextSelector selector(cc);
    uploadMolecules(system);
    uploadPairModel();
    int numAtoms = bias.atoms.size();
    slots.initialize<int>(cc, numAtoms, "slots");
    offsets.initialize(cc, numAtoms, 4 * mixedSize, "offsets");
    roughOffsets.initialize(cc, numAtoms, 4 * realSize, "roughOffsets");
    centres.initialize(cc, bias.numMolecules(), 4 * mixedSize, "centres");
    damping.initialize<long long>(cc, bias.numMolecules(), "damping");
    cells.initialize<mm_int4>(cc, numSelected, "cells");
    cellCounts.initialize<int>(cc, mostCells, "cellCounts");
    cellStarts.initialize<int>(cc, mostCells, "cellStarts");
    members.initialize<int>(cc, numSelected, "members");
    pairs.initialize<mm_int2>(cc, std::min(size_t(FIRST_PAIRS_EACH) * numSelected, MOST_PAIRS), "pairs");
    energies.initialize<float>(cc, pairs.getSize(), "energies");
    status.initialize<int>(cc, NUM_FIELDS, "status");
    partialSums.initialize(cc, numSumBlocks * NUM_FIELDS, mixedSize, "partialSums");
    outcome.initialize(cc, NUM_FIELDS, mixedSize, "outcome");
    program = cc.compileProgram(KERNEL_SOURCE, {{"BLOCK", std::to_string(BLOCK)}});
}

// A device cannot hold an empty array, so one gets a single unused element.
void CommonBias::upload(ComputeArray& array, std::vector<int> values, const char* name) {
    values.resize(std::max<size_t>(values.size(), 1));
    array.initialize<int>(cc, values.size(), name);
    array.upload(values);
}

// Elements of `width` numbers, each of `size` bytes.
void CommonBias::upload(ComputeArray& array, std::vector<double> values, int width, int size, const char* name) {
    values.resize(std::max<size_t>(values.size(), width));
    array.initialize(cc, values.size() / width, width * size, name);
    if (size == sizeof(double))
        array.upload(values.data());
    else
        array.upload(std::vector<float>(values.begin(), values.end()).data());
}

// Masses and constraints are those of the System that runs.
void CommonBias::uploadMolecules(const System& system) {
    std::vector<int> owners(bias.atoms.size());
    std::vector<double> siteWeights, degrees(bias.numMolecules());
    for (int m = 0; m < bias.numMolecules(); m++) {
        int first = bias.starts[m], end = bias.starts[m + 1];
        double total = 0;
        for (int site = first; site < end; site++)
            total += system.getParticleMass(bias.atoms[site]);
        for (int site = first; site < end; site++) {
            double mass = system.getParticleMass(bias.atoms[site]);
            double share = total > 0 ? mass / total : 1.0 / (end - first);
            siteWeights.insert(siteWeights.end(), {mass, share, bias.charges[site], 0});
            owners[bias.atoms[site]] = m;
            degrees[m] += mass > 0 ? 3 : 0;
        }
    }
    for (int k = 0; k < system.getNumConstraints(); k++) {
        int a, b;
        double length;
        system.getConstraintParameters(k, a, b, length);
        for (int atom : {a, b})
            degrees[owners[atom]] -= system.getParticleMass(atom) > 0 ? 0.5 : 0;
    }
    upload(starts, bias.starts, "starts");
    upload(selected, bias.selected, "selected");
    upload(atoms, bias.atoms, "atoms");
    upload(parents, bias.parents, "parents");
    upload(moleculeOf, owners, "moleculeOf");
    upload(weights, siteWeights, 4, mixedSize, "weights");
    upload(freedom, degrees, 1, mixedSize, "freedom");
}

void CommonBias::uploadPairModel() {
    std::vector<double> padded;
    for (auto c = bias.coefficients.begin(); c != bias.coefficients.end(); c += 3)
        padded.insert(padded.end(), {c[0], c[1], c[2], 0});
    upload(types, bias.types, "types");
    upload(table, padded, 4, mixedSize, "table");
    upload(roughTable, padded, 4, realSize, "roughTable");

    // Special pairs are in order of their first site.
    std::vector<int> firsts(bias.atoms.size() + 1), partners;
    std::vector<double> values;
    for (size_t k = 0; k < bias.specialSites.size() / 2; k++) {
        const double* own = &bias.specialValues[4 * k];
        firsts[bias.specialSites[2 * k] + 1]++;
        partners.push_back(bias.specialSites[2 * k + 1]);
        values.insert(values.end(), {own[1], own[2], own[3], own[0]});
    }
    std::partial_sum(firsts.begin(), firsts.end(), firsts.begin());
    upload(specialStarts, firsts, "specialStarts");
    upload(specialPartners, partners, "specialPartners");
    upload(specialValues, values, 4, mixedSize, "specialValues");

    // Far more than single precision can be out by, for the largest and the most charged molecule.
    double most = 0;
    for (int m : bias.selected) {
        double charge = std::accumulate(&bias.charges[bias.starts[m]], bias.charges.data() + bias.starts[m + 1], 0.0);
        most = std::max(most, bias.starts[m + 1] - bias.starts[m] + 10 * charge * charge);
    }
    allowance = 1e-3 * (most - bias.upper);
}

template <class T>
void CommonBias::set(Kernel& target, int index, T& value) {
    ComputeKernelImpl& kernel = *target.kernel;
    if (index == target.numArguments) {
        kernel.addArg();
        target.numArguments++;
    }
    using Type = std::remove_const_t<T>;
    if constexpr (std::is_same_v<Type, Mixed>) {
        mixedSize == 8 ? kernel.setArg(index, value.value) : kernel.setArg(index, static_cast<float>(value.value));
    } else if constexpr (std::is_same_v<Type, Mixed4>) {
        const Vec3& v = value.xyz;
        mixedSize == 8 ? kernel.setArg(index, mm_double4(v[0], v[1], v[2], value.w))
                       : kernel.setArg(index, mm_float4(v[0], v[1], v[2], value.w));
    } else {
        kernel.setArg(index, value);
    }
}

template <class... Arguments>
void CommonBias::launch(const std::string& name, int threads, Arguments&&... arguments) {
    Kernel& target = kernels[name];
    if (!target.kernel)
        target.kernel = program->createKernel(name);
    int index = 0;
    (set(target, index++, arguments), ...);
    target.kernel->execute(threads, BLOCK);
}

void CommonBias::run(const Vec3* box, double cutoff) {
    auto edge = [box](int axis) { return box ? Mixed4{box[axis], 1 / box[axis][axis]} : Mixed4{Vec3(), 0}; };
    const Mixed4 a = edge(0), b = edge(1), c = edge(2);
    const Grid grid(box, cutoff, mostCells);
    const mm_int4 shape(grid.shape[0], grid.shape[1], grid.shape[2], 0);
    const int numAtoms = bias.atoms.size(), numMolecules = bias.numMolecules(), capacity = pairs.getSize();
    ArrayInterface& correction = cc.getUseMixedPrecision() ? cc.getPosqCorrection() : cc.getPosq();

    launch("prepare", numAtoms, grid.size(), numAtoms, cc.getAtomIndexArray(), slots, cellCounts, status);
    launch("measureMolecules", numMolecules, a, b, c, numMolecules, cc.getPosq(), correction, cc.getVelm(), slots,
           starts, atoms, parents, weights, offsets, roughOffsets, centres, damping);
    launch("assignCells", numSelected, Mixed4{grid.reciprocal[0], 0}, Mixed4{grid.reciprocal[1], 0},
           Mixed4{grid.reciprocal[2], 0}, shape, numSelected, selected, centres, cellCounts, cells);
    launch("findCellStarts", BLOCK, grid.size(), cellCounts, cellStarts);
    launch("fillCells", numSelected, shape, numSelected, selected, cells, cellStarts, members);
    launch("findPairs", 9 * numSelected, a, b, c, shape, Mixed{cutoff * cutoff}, capacity, numSelected, selected,
           centres, cells, cellStarts, cellCounts, members, pairs, status);
    launch("dampPairs", capacity, a, b, c, capacity, Mixed{std::max(bias.lower, -1e38)}, Mixed{bias.upper},
           Mixed{allowance}, Mixed{COULOMB}, bias.numTypes, pairs, centres, starts, types, offsets, roughOffsets, table,
           roughTable, specialStarts, specialPartners, specialValues, damping, energies, status);
    launch("sumMolecules", numSumBlocks * BLOCK, numMolecules, centres, damping, freedom, partialSums);
    launch("settleTransfer", 1, capacity, numSumBlocks, Mixed{bias.maxShare}, partialSums, status, outcome);
    launch("scaleVelocities", numAtoms, numAtoms, cc.getAtomIndexArray(), moleculeOf, centres, damping, outcome,
           cc.getVelm());
}

// A run whose pair list overflowed has changed nothing, and is repeated with a longer list.
Outcome CommonBias::apply(const Vec3* box, double cutoff) {
    ContextSelector selector(cc);
    while (true) {
        run(box, cutoff);
        std::vector<double> fields;
        outcome.download(fields, true);
        Outcome result;
        std::memcpy(&result, fields.data(), sizeof(result));
        if (!result.overflowed)
            return result;
        if (pairs.getSize() >= MOST_PAIRS)
            throw OpenMMException("the kinetic bias has more than " + std::to_string(MOST_PAIRS) +
                                  " pairs of molecules within its cutoff; shorten the cutoff or limit the species");
        pairs.resize(std::min(2 * pairs.getSize(), MOST_PAIRS));
        energies.resize(pairs.getSize());
    }
}

std::vector<float> CommonBias::pairEnergies() {
    ContextSelector selector(cc);
    std::vector<int> counts;
    std::vector<float> values;
    status.download(counts);
    energies.download(values);
    values.resize(counts[0]);  // LISTED
    return values;
}

}  // namespace kb
