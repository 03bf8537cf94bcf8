// The integrators under which the bias can act.
#include <cstring>
#include <regex>
#include <set>
#include <typeinfo>

#include "Force.h"
#include "Text.h"
#include "openmm/BrownianIntegrator.h"
#include "openmm/CompoundIntegrator.h"
#include "openmm/CustomIntegrator.h"
#include "openmm/LangevinMiddleIntegrator.h"
#include "openmm/OpenMMException.h"
#include "openmm/QTBIntegrator.h"
#include "openmm/VariableLangevinIntegrator.h"

using namespace OpenMM;

namespace kb {
namespace {

bool updatesOnceAtStart(const CustomIntegrator& integrator) {
    int updates = 0, depth = 0;
    bool moved = false;
    for (int k = 0; k < integrator.getNumComputations(); k++) {
        CustomIntegrator::ComputationType type;
        std::string variable, expression;
        integrator.getComputationStep(k, type, variable, expression);
        depth += (type == CustomIntegrator::IfBlockStart || type == CustomIntegrator::WhileBlockStart) -
                 (type == CustomIntegrator::BlockEnd);
        moved |= type == CustomIntegrator::ComputePerDof && (variable == "x" || variable == "v");
        if (type == CustomIntegrator::UpdateContextState) {
            if (moved || depth > 0)
                return false;
            updates++;
        }
    }
    return updates == 1;
}

// Whether the integrator moves the atoms, and does so by variables of which none depends on v.
bool movesWithoutVelocities(const CustomIntegrator& integrator) {
    const std::regex name("[A-Za-z_]\\w*");
    std::map<std::string, std::set<std::string>> sources;
    for (int k = 0; k < integrator.getNumComputations(); k++) {
        CustomIntegrator::ComputationType type;
        std::string variable, expression;
        integrator.getComputationStep(k, type, variable, expression);
        sources[variable].insert(std::sregex_token_iterator(expression.begin(), expression.end(), name), {});
    }
    if (!sources.count("x"))
        return false;
    std::set<std::string> reached;
    for (std::vector<std::string> waiting{"x"}; !waiting.empty();) {
        const std::set<std::string>& own = sources[waiting.back()];
        waiting.pop_back();
        for (const std::string& source : own)
            if (reached.insert(source).second)
                waiting.push_back(source);
    }
    return !reached.count("v");
}

double frictionOf(const Integrator& integrator) {
    if (auto middle = dynamic_cast<const LangevinMiddleIntegrator*>(&integrator))
        return middle->getFriction();
    auto variable = dynamic_cast<const VariableLangevinIntegrator*>(&integrator);
    return variable ? variable->getFriction() : 0;
}

}  // namespace

void checkVelocities(const Integrator& integrator, long long interval) {
    auto custom = dynamic_cast<const CustomIntegrator*>(&integrator);
    if (dynamic_cast<const BrownianIntegrator*>(&integrator) || (custom && movesWithoutVelocities(*custom)))
        throw OpenMMException(text("the kinetic bias works on velocities, but a ", custom ? "Custom" : "Brownian",
                                   "Integrator moves the atoms without them; use a VerletIntegrator or a "
                                   "LangevinMiddleIntegrator"));
    if (dynamic_cast<const QTBIntegrator*>(&integrator))
        throw OpenMMException("the kinetic bias assumes classical statistics, but a QTBIntegrator gives each "
                              "vibration its quantum energy; use a LangevinMiddleIntegrator");
    if (std::strstr(typeid(integrator).name(), "Drude"))  // by name, as they are in another library
        throw OpenMMException("the kinetic bias assumes one temperature for all particles, but this integrator keeps "
                              "the Drude particles cold; use a force field without Drude particles");
    double friction = frictionOf(integrator), pause = interval * integrator.getStepSize();
    if (friction * pause > 3)
        warn("the integrator's friction of ", digits(friction, 6), "/ps erases each application of the bias long "
             "before the next, ", digits(pause, 6), " ps later; lower the friction, or shorten the interval");
}

void checkIntegrator(const Integrator& integrator) {
    if (auto compound = dynamic_cast<const CompoundIntegrator*>(&integrator))
        for (int k = 0; k < compound->getNumIntegrators(); k++)
            checkIntegrator(compound->getIntegrator(k));
    auto custom = dynamic_cast<const CustomIntegrator*>(&integrator);
    if (custom && !updatesOnceAtStart(*custom))
        throw OpenMMException("the kinetic-bias plugin needs a CustomIntegrator to call addUpdateContextState() once, "
                              "outside any block and before it changes x or v; do so, or use "
                              "openmm_kb.KineticBiasReporter");
    if (std::strstr(typeid(integrator).name(), "RPMDIntegrator"))  // by name, as it is in another library
        throw OpenMMException("the kinetic bias is not defined for the ring polymers of an RPMDIntegrator");
}

}  // namespace kb
