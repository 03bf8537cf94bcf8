// The Force that a System holds, and its state in a Context.
#pragma once

#include <memory>

#include "Bias.h"
#include "Watch.h"
#include "openmm/Force.h"
#include "openmm/Integrator.h"
#include "openmm/internal/ForceImpl.h"

namespace kb {

inline constexpr const char* FORCE_NAME = "KineticBiasForce";

// Three counts of applications, then the log's columns for the latest. Python reads the fields in this order.
struct Counters {
    double applied, eased, skipped;
    double step, time, pairs, biased, receivers, energy, easing;
    double temperatureBiased, temperatureUnbiased;  // NaN for a group with no molecule
};

class KineticBiasForce : public OpenMM::Force {
public:
    // Refuses a description whose parts do not fit together.
    explicit KineticBiasForce(Bias bias);
    bool usesPeriodicBoundaryConditions() const override { return false; }  // it follows the System
    const Counters& getCounters(OpenMM::Context& context) const;

    const Bias bias;
    // Not serialized: copies must not write to one file, nor a System's file choose where to write.
    std::string logPath;

protected:
    OpenMM::ForceImpl* createImpl() const override;
};

class KineticBiasForceImpl : public OpenMM::ForceImpl {
public:
    explicit KineticBiasForceImpl(const KineticBiasForce& owner) : owner(owner), bias(owner.bias) {}
    void initialize(OpenMM::ContextImpl& context) override;
    void updateContextState(OpenMM::ContextImpl& context, bool& forcesInvalid) override;
    using ForceImpl::updateContextState;
    const OpenMM::Force& getOwner() const override { return owner; }
    double calcForcesAndEnergy(OpenMM::ContextImpl&, bool, bool, int) override { return 0; }
    std::map<std::string, double> getDefaultParameters() override { return {}; }
    std::vector<std::string> getKernelNames() override { return {}; }

    Counters counters{};

private:
    void checkCurrentIntegrator(OpenMM::ContextImpl& context);
    void checkParameters(const OpenMM::ContextImpl& context) const;
    double cutoffIn(const OpenMM::Vec3* box) const;
    void count(const Outcome& outcome, OpenMM::ContextImpl& context);
    void writeRow() const;

    const KineticBiasForce& owner;
    const Bias bias;
    std::string logPath;
    bool periodic = false;
    int checkedPart = -1;  // the current integrator of a CompoundIntegrator, when it was last checked
    std::unique_ptr<Device> device;
    std::unique_ptr<Watch> watch;
};

// Refuses an integrator that does not let forces act exactly once between one step and the next.
void checkIntegrator(const OpenMM::Integrator& integrator);

// Refuses an integrator whose velocities mean nothing or are not classical, and warns of one that erases the bias.
void checkVelocities(const OpenMM::Integrator& integrator, long long interval);

void registerProxy();

}  // namespace kb
