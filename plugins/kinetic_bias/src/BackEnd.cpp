// All that differs between OpenCL, CUDA and HIP: where a Context keeps its ComputeContext.
#include CONTEXT_HEADER
#include "CommonBias.h"

kb::Device* kb_create_device(OpenMM::ContextImpl& context, const kb::Bias& bias) {
    auto& data = *static_cast<OpenMM::PLATFORM_CLASS::PlatformData*>(context.getPlatformData());
    return new kb::CommonBias(*data.contexts[0], context.getSystem(), bias);  // the first device integrates
}
