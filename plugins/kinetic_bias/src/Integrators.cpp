#include <cstring>
#include <typeinfo>

#include "Force.h"
#include "openmm/CompoundIntegrator.h"
#include "openmm/CustomIntegrator.h"
#include "openmm/OpenMMException.h"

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

}  // namespace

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
