// What the force and its back ends share: the description of a bias, and the result of applying it.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "openmm/Vec3.h"

namespace OpenMM {
class ContextImpl;
}

namespace kb {

inline constexpr double BOLTZMANN = 0.00831446261815324;

// Options and pair model, in OpenMM's units. A "site" is an atom's place in `atoms`.
struct Bias {
    long long interval, stepsOn, stepsOff;
    double lower, upper;
    double cutoff;    // between centres of mass
    bool followsBox;  // whether the cutoff shrinks to half the box's width
    double maxShare;  // zero for no limit
    std::map<std::string, double> parameters;  // the values that global parameters had in the pair model

    std::vector<int> starts;    // molecule m has the sites from starts[m] to starts[m + 1]
    std::vector<int> selected;  // the molecules whose pairs count
    std::vector<int> atoms;     // for each site, its atom in the System
    std::vector<int> parents;   // an earlier site that it is bonded to; a molecule's first site has itself
    std::vector<int> types;
    std::vector<double> charges;

    int numTypes;
    std::vector<double> coefficients;  // c12, c6 and c4 for each pair of types

    // Pairs of sites in two molecules with a potential of their own, the lower first, and its qq, c12, c6 and c4.
    std::vector<int> specialSites;
    std::vector<double> specialValues;

    int numMolecules() const { return static_cast<int>(starts.size()) - 1; }
};

// One application. The kernels write the same fields in the same order.
struct Outcome {
    double kineticBiased, kineticUnbiased;  // before the application
    double freedomBiased, freedomUnbiased;
    double biased, receivers;
    double kineticReceivers;
    double fullLoss;
    double coordinates;  // the sum of all centres' coordinates, which is finite if the positions are
    double pairs, energy, easing;
    double overflowed;
    double overlaps, overlapFirst, overlapSecond;
};

// The bias in one Context.
class Device {
public:
    virtual ~Device() = default;
    // `box` is three vectors, or null for an isolated system.
    virtual Outcome apply(const OpenMM::Vec3* box, double cutoff) = 0;
    // Of all pairs within the cutoff at the latest application, in no order and in single precision.
    virtual std::vector<float> pairEnergies() = 0;
};

}  // namespace kb

// The one entry point of a back end's library. `bias` must outlive the result.
extern "C" kb::Device* kb_create_device(OpenMM::ContextImpl& context, const kb::Bias& bias);
