// What a user must be told about a running bias. The rules and the words are those of the package's watch.py.
#pragma once

#include <cmath>

#include "Bias.h"
#include "openmm/System.h"

namespace kb {

// Each kind of warning goes to standard error once.
class Watch {
public:
    Watch(const Bias& bias, const OpenMM::System& system);
    // After each application; the three counts include it.
    void count(const Outcome& outcome, double applied, double eased, double skipped, Device& device);
    bool wantsReading(double time) const;
    // The velocities from just before an application, and the temperature of all motion.
    void read(double time, const std::vector<OpenMM::Vec3>& velocities, double overall);

private:
    double translationTemperature(const std::vector<OpenMM::Vec3>& velocities) const;

    const Bias& bias;
    std::vector<double> masses;  // of each site
    std::vector<int> moving;     // the selected molecules in which no atom is fixed
    bool windowSettled;          // a pair has been in it, or the user has been told
    double readAt = -INFINITY;
    int coldReadings = 0;
    bool acted = false, froze = false;
};

}  // namespace kb
