// The host's side of the kernels, written against OpenMM's Common Compute layer.
#pragma once

#include "Bias.h"
#include "openmm/System.h"
#include "openmm/common/ComputeArray.h"
#include "openmm/common/ComputeContext.h"

namespace kb {

class CommonBias : public Device {
public:
    CommonBias(OpenMM::ComputeContext& cc, const OpenMM::System& system, const Bias& bias);
    Outcome apply(const OpenMM::Vec3* box, double cutoff) override;
    std::vector<float> pairEnergies() override;

private:
    // Host values that become the kernels' `mixed` and `mixed4`.
    struct Mixed {
        double value;
    };
    struct Mixed4 {
        OpenMM::Vec3 xyz;
        double w;
    };
    // A kernel, whose arguments are all given at each launch.
    struct Kernel {
        OpenMM::ComputeKernel kernel;
        int numArguments = 0;
    };

    template <class... Arguments>
    void launch(const std::string& name, int threads, Arguments&&... arguments);
    template <class T>
    void set(Kernel& kernel, int index, T& value);

    void upload(OpenMM::ComputeArray& array, std::vector<int> values, const char* name);
    void upload(OpenMM::ComputeArray& array, std::vector<double> values, int width, int size, const char* name);
    void uploadMolecules(const OpenMM::System& system);
    void uploadPairModel();
    void run(const OpenMM::Vec3* box, double cutoff);

    OpenMM::ComputeContext& cc;
    const Bias& bias;
    const int mixedSize, realSize;  // in bytes
    const int numSelected, mostCells, numSumBlocks;
    double allowance;
    OpenMM::ComputeProgram program;
    std::map<std::string, Kernel> kernels;
    OpenMM::ComputeArray starts, selected, atoms, parents, types, moleculeOf, weights, freedom, table, roughTable;
    OpenMM::ComputeArray specialStarts, specialPartners, specialValues;
    OpenMM::ComputeArray slots, offsets, roughOffsets, centres, damping, cells, cellCounts, cellStarts, members;
    OpenMM::ComputeArray pairs, energies, status, partialSums, outcome;
};

}  // namespace kb
