#include "Watch.h"

#include <algorithm>

#include "Text.h"

using namespace OpenMM;

namespace kb {
namespace {

constexpr int EMPTY_APPLICATIONS = 20, EMPTY_STEPS = 1000;
constexpr double READING_TIME = 0.1;
constexpr double MEDIAN_CHI2 = 2.365974;
constexpr double COLD_READINGS = 3, COLD_MOLECULES = 100;

// Suggests the window of the most strongly bound pairs, which bias about a quarter of the molecules.
std::string advice(std::vector<float> energies, size_t selected) {
    std::sort(energies.begin(), energies.end());
    auto below = [&energies](double limit) -> size_t {
        return std::lower_bound(energies.begin(), energies.end(), limit) - energies.begin();
    };
    size_t bound = below(-1e-6);
    if (bound == 0)
        return "No two selected molecules attract each other within the cutoff; check the species and the cutoff";
    double edge = energies[std::min(bound, std::max<size_t>(1, selected / 8)) - 1];
    double digit = std::pow(10.0, std::floor(std::log10(-edge)) - 1);
    double upper = -digit * std::floor(-0.99 * edge / digit);
    return text("The lowest pair energy is ", digits(energies[0], 3), " kJ/mol, and the window (None, ",
                digits(upper, 6), ") would hold ", below(upper), " of the ", energies.size(),
                " pairs within the cutoff");
}

}  // namespace

Watch::Watch(const Bias& bias, const System& system) : bias(bias), windowSettled(bias.selected.size() < 2) {
    for (int atom : bias.atoms)
        masses.push_back(system.getParticleMass(atom));
    for (int m : bias.selected) {
        bool free = true;
        for (int site = bias.starts[m]; site < bias.starts[m + 1]; site++)
            free &= masses[site] > 0 || system.isVirtualSite(bias.atoms[site]);
        if (free)
            moving.push_back(m);
    }
}

void Watch::count(const Outcome& outcome, double applied, double eased, double skipped, Device& device) {
    acted |= outcome.energy > 0;
    windowSettled |= outcome.pairs > 0;
    if (!windowSettled && (applied >= EMPTY_APPLICATIONS || applied * bias.interval >= EMPTY_STEPS)) {
        windowSettled = true;
        warn("the bias has never acted so far: no pair's energy was in the window (",
             bias.lower < -1e300 ? "None" : digits(bias.lower, 6), ", ", digits(bias.upper, 6),
             ") kJ/mol at any of its first ", applied, " applications. ",
             advice(device.pairEnergies(), bias.selected.size()));
    }
    std::string what;
    if (outcome.easing == 0 && skipped == 1)
        what = "none that can take their energy, so the bias did nothing";
    else if (0 < outcome.easing && outcome.easing < 1 && eased == 1)
        what = text(outcome.receivers, " to take their energy, so the damping was eased to ",
                    std::rint(100 * outcome.easing), "%");
    if (!what.empty())
        warn(outcome.biased, " of ", bias.numMolecules(), " molecules are biased, leaving ", what,
             "; narrow the window or limit the species. This is said once; the log's easing column shows each time");
}

bool Watch::wantsReading(double time) const {
    return !froze && !moving.empty() && std::abs(time - readAt) > 0.999 * READING_TIME;
}

// From the median molecule, since a few very hot ones in the vapour would hide a frozen cluster from the mean.
double Watch::translationTemperature(const std::vector<Vec3>& velocities) const {
    std::vector<double> twiceKinetic;
    for (int m : moving) {
        Vec3 momentum;
        double mass = 0;
        for (int site = bias.starts[m]; site < bias.starts[m + 1]; site++) {
            momentum += velocities[bias.atoms[site]] * masses[site];
            mass += masses[site];
        }
        twiceKinetic.push_back(momentum.dot(momentum) / mass);
    }
    std::sort(twiceKinetic.begin(), twiceKinetic.end());
    size_t size = twiceKinetic.size();
    return (twiceKinetic[(size - 1) / 2] + twiceKinetic[size / 2]) / (2 * MEDIAN_CHI2 * BOLTZMANN);
}

void Watch::read(double time, const std::vector<Vec3>& velocities, double overall) {
    readAt = time;
    double molecules = moving.size(), translation = translationTemperature(velocities);
    if (translation < std::min(0.5, std::exp(-4.5 / std::sqrt(molecules))) * overall) {
        coldReadings++;
    } else {
        coldReadings = 0;
        acted = false;
    }
    if (!acted || coldReadings < std::max(COLD_READINGS, COLD_MOLECULES / molecules))
        return;
    froze = true;
    warn("the bias is freezing the molecules: at ", digits(time, 4), " ps their translation has a temperature of ",
         digits(translation, 3), " K, while that of all motion is ", std::rint(overall), " K. Order that forms so "
         "says nothing about the set temperature; lengthen the interval, or narrow the window");
}

}  // namespace kb
