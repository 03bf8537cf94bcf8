// When the bias acts, and what is recorded of it.
#include <algorithm>
#include <cmath>
#include <fstream>

#include "Folder.h"
#include "Force.h"
#include "Text.h"
#include "openmm/CompoundIntegrator.h"
#include "openmm/OpenMMException.h"
#include "openmm/System.h"
#include "openmm/internal/ContextImpl.h"

using namespace OpenMM;

namespace kb {
namespace {

constexpr int LOG_VERSION = 1;

Device* createDevice(ContextImpl& context, const Bias& bias) {
    const std::string& platform = context.getPlatform().getName();
    if (platform != "OpenCL" && platform != "CUDA" && platform != "HIP")
        throw OpenMMException(text("the kinetic-bias plugin runs on OpenCL, CUDA and HIP. On ", platform,
                                   ", leave out add_kinetic_bias and use openmm_kb.KineticBiasReporter, which takes "
                                   "the same options"));
    void* library = dlopen((ownFolder() + "libkb_" + platform + ".so").c_str(), RTLD_NOW);
    if (!library)
        throw OpenMMException(text("the kinetic-bias plugin has no working ", platform, " back end (", dlerror(),
                                   "). Install that platform's headers, then install the plugin again"));
    return reinterpret_cast<decltype(&kb_create_device)>(dlsym(library, "kb_create_device"))(context, bias);
}

double temperature(double kinetic, double freedom) {
    return freedom > 0 ? 2 * kinetic / (BOLTZMANN * freedom) : NAN;
}

}  // namespace

void KineticBiasForceImpl::initialize(ContextImpl& context) {
    int particles = context.getSystem().getNumParticles();
    if (particles != static_cast<int>(bias.atoms.size()))
        throw OpenMMException(text("the kinetic bias was made for ", bias.atoms.size(), " atoms but the System has ",
                                   particles, "; call add_kinetic_bias when the System is complete"));
    checkIntegrator(context.getIntegrator());
    periodic = context.getSystem().usesPeriodicBoundaryConditions();
    logPath = owner.logPath;
    watch = std::make_unique<Watch>(bias, context.getSystem());

    // A reporter acts before a barostat, thermostat or CMMotionRemover opens the next step, so this must come first.
    // The Context is part-way through initializing this list; only the part that it has passed is reordered.
    std::vector<ForceImpl*>& forces = context.getForceImpls();
    auto self = std::find(forces.begin(), forces.end(), this);
    if (self == forces.end())
        throw OpenMMException("the KineticBiasForce must be in the System itself, not inside another force");
    std::rotate(forces.begin(), self, self + 1);
}

// Called as step n + 1 starts, with the state that a reporter sees after step n.
void KineticBiasForceImpl::updateContextState(ContextImpl& context, bool&) {
    // Not before the first step: OpenMM's minimizer may make a CPU Context of a System that runs on a GPU.
    if (!device)
        device.reset(createDevice(context, bias));
    checkCurrentIntegrator(context);
    Vec3 vectors[3];
    context.getPeriodicBoxVectors(vectors[0], vectors[1], vectors[2]);
    const Vec3* box = periodic ? vectors : nullptr;
    double cutoff = cutoffIn(box);

    long long step = context.getStepCount();
    if (step <= 0 || step % bias.interval != 0 || (step - 1) % (bias.stepsOn + bias.stepsOff) >= bias.stepsOn)
        return;
    checkParameters(context);
    std::vector<Vec3> velocities;  // from before the application, if a reading is due
    if (watch->wantsReading(context.getTime()))
        context.getVelocities(velocities);
    Outcome outcome = device->apply(box, cutoff);
    if (!std::isfinite(outcome.coordinates + outcome.kineticBiased + outcome.kineticUnbiased))
        throw OpenMMException(text("the positions or velocities are not finite at step ", step,
                                   ": the simulation has blown up; minimize the energy first, "
                                   "or shorten the time step"));
    if (outcome.overlaps)
        throw OpenMMException(text("molecules ", outcome.overlapFirst, " and ", outcome.overlapSecond,
                                   " have atoms in the same place; check the positions and the box"));
    count(outcome, context);
    if (!logPath.empty())
        writeRow();
    watch->count(outcome, counters.applied, counters.eased, counters.skipped, *device);
    if (!velocities.empty())
        watch->read(context.getTime(), velocities,
                    temperature(outcome.kineticBiased + outcome.kineticUnbiased,
                                outcome.freedomBiased + outcome.freedomUnbiased));
}

void KineticBiasForceImpl::checkCurrentIntegrator(ContextImpl& context) {
    auto compound = dynamic_cast<const CompoundIntegrator*>(&context.getIntegrator());
    int part = compound ? compound->getCurrentIntegrator() : 0;
    if (part != checkedPart)
        checkVelocities(compound ? compound->getIntegrator(part) : context.getIntegrator(), bias.interval);
    checkedPart = part;
}

void KineticBiasForceImpl::checkParameters(const ContextImpl& context) const {
    const std::map<std::string, double>& now = context.getParameters();
    for (const auto& [name, value] : bias.parameters)
        if (auto found = now.find(name); found != now.end() && found->second != value)
            throw OpenMMException(text("the kinetic-bias plugin holds the pair energies for ", name, " = ", value,
                                       ", but it is now ", found->second, ". Make that the default before "
                                       "add_kinetic_bias, or use openmm_kb.KineticBiasReporter, which follows it"));
}

double KineticBiasForceImpl::cutoffIn(const Vec3* box) const {
    double half = box ? std::min({box[0][0], box[1][1], box[2][2]}) / 2 : INFINITY;
    if (!bias.followsBox && bias.cutoff > half * (1 + 1e-12))
        throw OpenMMException(text("the kinetic bias's cutoff of ", bias.cutoff, " nm is more than half the box's "
                                   "width, ", half, " nm; shorten it, or leave it out to follow the box"));
    return std::min(bias.cutoff, half);
}

void KineticBiasForceImpl::count(const Outcome& outcome, ContextImpl& context) {
    bool skipped = outcome.easing == 0, eased = !skipped && outcome.easing < 1;
    counters = {counters.applied + !skipped,
                counters.eased + eased,
                counters.skipped + skipped,
                static_cast<double>(context.getStepCount()),
                context.getTime(),
                outcome.pairs,
                outcome.biased,
                outcome.receivers,
                outcome.energy,
                outcome.easing,
                temperature(outcome.kineticBiased - outcome.energy, outcome.freedomBiased),
                temperature(outcome.kineticUnbiased + outcome.energy, outcome.freedomUnbiased)};
}

void KineticBiasForceImpl::writeRow() const {
    const Counters& c = counters;
    std::string row = text(static_cast<long long>(c.step));
    for (double value : {c.time, c.pairs, c.biased, c.receivers, c.energy, c.easing, c.temperatureBiased,
                         c.temperatureUnbiased})
        row += std::isnan(value) ? "," : text(",", value);
    if (!(std::ofstream(logPath, std::ios::app) << text(row, ",", LOG_VERSION, "\n") << std::flush))
        throw OpenMMException("cannot write the kinetic bias's log, " + logPath);
}

}  // namespace kb
