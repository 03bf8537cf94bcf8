// What Python calls through ctypes. The pointers are those of OpenMM's own Python objects.
#include "Force.h"
#include "openmm/Context.h"
#include "openmm/OpenMMException.h"
#include "openmm/System.h"

namespace {

const kb::KineticBiasForce* findForce(const OpenMM::System& system) {
    for (int k = 0; k < system.getNumForces(); k++)
        if (auto force = dynamic_cast<const kb::KineticBiasForce*>(&system.getForce(k)))
            return force;
    return nullptr;
}

}  // namespace

extern "C" {

void kb_register() {
    kb::registerProxy();
}

bool kb_has_bias(const OpenMM::System* system) {
    return findForce(*system) != nullptr;
}

void kb_set_log(OpenMM::Force* force, const char* path) {
    static_cast<kb::KineticBiasForce*>(force)->logPath = path;
}

// False if the Context runs no bias.
bool kb_read_counters(OpenMM::Context* context, kb::Counters* counters) {
    const kb::KineticBiasForce* force = findForce(context->getSystem());
    try {
        if (force)
            *counters = force->getCounters(*context);
    } catch (const OpenMM::OpenMMException&) {  // it was added to the System after the Context was made
        return false;
    }
    return force != nullptr;
}

}  // extern "C"
