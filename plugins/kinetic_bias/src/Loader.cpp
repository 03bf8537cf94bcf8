// The library that OpenMM loads when it is imported. Any OpenMM may do so, so it uses only a few long-stable classes,
// and loads the force itself only into the version that it was built against.
#include "Folder.h"
#include "Generated.h"
#include "openmm/OpenMMException.h"
#include "openmm/Platform.h"
#include "openmm/serialization/SerializationProxy.h"

namespace {

// Stands in for the force's proxy, to say why a System that holds the force cannot be read.
class Refusal : public OpenMM::SerializationProxy {
public:
    explicit Refusal(const std::string& reason) : SerializationProxy("KineticBiasForce"), reason(reason) {}
    void serialize(const void*, OpenMM::SerializationNode&) const override { refuse(); }
    void* deserialize(const OpenMM::SerializationNode&) const override { refuse(); }

private:
    [[noreturn]] void refuse() const {
        throw OpenMM::OpenMMException("the kinetic-bias plugin " + reason +
                                      "; build it again with: pip install --force-reinstall --no-deps "
                                      "./plugins/kinetic_bias");
    }
    const std::string reason;
};

void refuse(const std::string& reason) {
    OpenMM::SerializationProxy::registerProxy(typeid(Refusal), new Refusal(reason));
}

}  // namespace

extern "C" void registerPlatforms() {}

extern "C" void registerKernelFactories() {
    const std::string& running = OpenMM::Platform::getOpenMMVersion();
    if (running != kb::BUILT_AGAINST)
        return refuse(std::string("was built against OpenMM ") + kb::BUILT_AGAINST + ", but this is " + running);
    void* library = dlopen((kb::ownFolder() + "../../../openmm_kb_gpu/libkb_force.so").c_str(), RTLD_NOW);
    if (!library)
        return refuse(std::string("cannot be loaded (") + dlerror() + ")");
    reinterpret_cast<void (*)()>(dlsym(library, "kb_register"))();
}
