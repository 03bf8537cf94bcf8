"""What can be checked without a GPU: that the back ends link, and that each vendor's compiler takes the kernels."""

import ctypes
import re
import shutil
import subprocess
from pathlib import Path

import openmm_kb_gpu
import pytest
from harness import missing

PACKAGE = Path(openmm_kb_gpu.__file__).parent
SOURCE = "".join(path.read_text(encoding="utf-8") for path in sorted(Path(__file__).parents[1].glob("src/*.cc")))
KERNELS = re.findall(r"^KERNEL void (\w+)", SOURCE, re.MULTILINE)


def platform_library(platform):
    if not (path := PACKAGE.parent / "OpenMM.libs" / "lib" / "plugins" / f"libOpenMM{platform}.so").is_file():
        missing(f"OpenMM's {platform} wheel is not installed")
    return path


def program(platform, precision):
    """The source as OpenMM compiles it, after the macros and vector operations that its own library holds."""
    texts = platform_library(platform).read_bytes().split(b"\0")
    lines = ["#define BLOCK 64", f"#define RSQRT {'rsqrt' if precision == 'double' else 'rsqrtf'}"]
    lines += [f"#define USE_{precision.upper()}_PRECISION 1"] * (precision != "single")
    for name, double in (("real", precision == "double"), ("mixed", precision != "single")):
        kind = "double" if double else "float"
        lines += [f"typedef {kind}{n} {name}{n};" for n in ("", 2, 3, 4)]
        lines += [f"#define make_{name}{n} make_{kind}{n}" for n in (2, 3, 4)]
    for marker in (b"#define KERNEL extern", b"This file defines vector operations"):
        (text,) = (text for text in texts if marker in text)
        lines.append(text.decode())
    return "\n".join([*lines, SOURCE])


def symbols(path, which):
    listing = subprocess.run(["nm", "--dynamic", which, path], capture_output=True, encoding="utf-8", check=True)
    return {line.split()[-1] for line in listing.stdout.splitlines()}


@pytest.mark.parametrize("platform", ["CUDA", "HIP"])
def test_the_back_end_is_linked_against_its_platform(platform):
    theirs, ours = platform_library(platform), PACKAGE / f"libkb_{platform}.so"
    if not ours.is_file():
        missing(f"the plugin was built without {platform}'s headers")
    needed = {name for name in symbols(ours, "--undefined-only") if "OpenMM" in name}
    offered = symbols(theirs, "--defined-only")
    assert needed & offered
    assert needed <= offered | symbols(theirs.parents[1] / "libOpenMM.so", "--defined-only")
    assert theirs.name.encode() in ours.read_bytes()
    assert "kb_create_device" in symbols(ours, "--defined-only")


def test_nvrtc_compiles_the_kernels(precision):
    if not (found := sorted(PACKAGE.parent.glob("nvidia/*/lib/libnvrtc.so.*"))):
        missing("NVRTC's wheel is not installed")
    for builtins in found[0].parent.glob("libnvrtc-builtins.so.*"):
        ctypes.CDLL(builtins)
    nvrtc, handle, size = ctypes.CDLL(found[0]), ctypes.c_void_p(), ctypes.c_size_t()

    def fetch(what):
        getattr(nvrtc, f"nvrtcGet{what}Size")(handle, ctypes.byref(size))
        getattr(nvrtc, f"nvrtcGet{what}")(handle, buffer := ctypes.create_string_buffer(size.value))
        return buffer.raw

    assert nvrtc.nvrtcCreateProgram(ctypes.byref(handle), program("CUDA", precision).encode(), None, 0, None, None) == 0
    options = (ctypes.c_char_p * 2)(b"--use_fast_math", b"--gpu-architecture=sm_80")
    assert nvrtc.nvrtcCompileProgram(handle, len(options), options) == 0, fetch("ProgramLog").decode()
    machine_code = fetch("CUBIN")
    assert KERNELS and all(f".text.{name}".encode() in machine_code for name in KERNELS)


def test_clang_compiles_the_kernels_for_amd(precision):
    compiler, bitcode = shutil.which("clang++-15"), sorted(Path("/usr/lib").glob("*/amdgcn/bitcode"))
    if not (compiler and bitcode):
        missing("Debian's clang-15, libamdhip64-dev and rocm-device-libs are not installed")
    options = f"-x hip --offload-arch=gfx90a --cuda-device-only -O3 -ffast-math -S --rocm-device-lib-path={bitcode[0]}"
    done = subprocess.run(
        [compiler, *options.split(), "--rocm-path=/usr", "-o", "-", "-"],
        input="#include <hip/hip_runtime.h>\n" + program("HIP", precision),
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    assert KERNELS and all(f".amdhsa_kernel {name}" in done.stdout for name in KERNELS)
