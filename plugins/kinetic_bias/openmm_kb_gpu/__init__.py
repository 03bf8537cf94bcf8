"""The kinetic bias of openmm_kb as a native OpenMM plugin, for the OpenCL, CUDA and HIP platforms."""

from openmm_kb_gpu import _library  # noqa: F401  # first, so that another OpenMM is refused before anything uses it
from openmm_kb_gpu._bias import add_kinetic_bias
from openmm_kb_gpu._counters import BiasCounters, read_counters

__all__ = ["BiasCounters", "add_kinetic_bias", "read_counters"]
