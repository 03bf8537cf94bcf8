#pragma once

#include <dlfcn.h>

#include <string>

namespace kb {

// The folder of the library that this is compiled into, with its final slash.
static std::string ownFolder() {
    Dl_info info;
    dladdr(reinterpret_cast<void*>(&ownFolder), &info);
    std::string path = info.dli_fname;
    return path.substr(0, path.rfind('/') + 1);
}

}  // namespace kb
