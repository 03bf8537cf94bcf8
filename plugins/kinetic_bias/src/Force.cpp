#include "Force.h"

#include <algorithm>
#include <cmath>

#include "openmm/OpenMMException.h"

namespace kb {
namespace {

void require(bool condition, const std::string& part) {
    if (!condition)
        throw OpenMM::OpenMMException("the KineticBiasForce has damaged " + part +
                                      "; make it again with openmm_kb_gpu.add_kinetic_bias");
}

bool allBelow(const std::vector<int>& values, int limit) {
    return std::all_of(values.begin(), values.end(), [limit](int value) { return 0 <= value && value < limit; });
}

bool allFinite(const std::vector<double>& values) {
    return std::all_of(values.begin(), values.end(), [](double value) { return std::isfinite(value); });
}

bool rises(const std::vector<int>& values) {
    return !values.empty() && std::adjacent_find(values.begin(), values.end(), std::greater_equal<>()) == values.end();
}

// The kernels trust every index.
void check(const Bias& bias) {
    require(bias.interval > 0 && bias.stepsOn > 0 && bias.stepsOff >= 0 && bias.lower < bias.upper && bias.upper < 0 &&
                bias.cutoff > 0 && std::isfinite(bias.cutoff) && bias.maxShare >= 0,
            "options");
    int size = bias.atoms.size();
    std::vector<int> sorted = bias.atoms;
    std::sort(sorted.begin(), sorted.end());
    require(rises(sorted) && allBelow(sorted, size), "atoms");
    require(rises(bias.starts) && bias.starts.front() == 0 && bias.starts.back() == size, "molecules");
    require(rises(bias.selected) && allBelow(bias.selected, bias.numMolecules()), "selected molecules");
    require(bias.parents.size() == sorted.size(), "bonds");
    for (int m = 0; m < bias.numMolecules(); m++)
        for (int first = bias.starts[m], site = first; site < bias.starts[m + 1]; site++)
            require(first <= bias.parents[site] && bias.parents[site] < std::max(site, first + 1), "bonds");
    require(bias.charges.size() == sorted.size() && allFinite(bias.charges), "charges");
    require(bias.types.size() == sorted.size() && allBelow(bias.types, bias.numTypes), "types");
    require(bias.coefficients.size() == size_t(3) * bias.numTypes * bias.numTypes && allFinite(bias.coefficients),
            "coefficients");
    const std::vector<int>& sites = bias.specialSites;
    require(sites.size() % 2 == 0 && allBelow(sites, size) && bias.specialValues.size() == 2 * sites.size() &&
                allFinite(bias.specialValues),
            "special pairs");
    for (size_t k = 0; k < sites.size(); k += 2)
        require(sites[k] < sites[k + 1] && (k == 0 || sites[k - 2] <= sites[k]), "special pairs");
}

}  // namespace

KineticBiasForce::KineticBiasForce(Bias description) : bias(std::move(description)) {
    check(bias);
    setName(FORCE_NAME);
}

const Counters& KineticBiasForce::getCounters(OpenMM::Context& context) const {
    return dynamic_cast<KineticBiasForceImpl&>(getImplInContext(context)).counters;
}

OpenMM::ForceImpl* KineticBiasForce::createImpl() const {
    return new KineticBiasForceImpl(*this);
}

}  // namespace kb
