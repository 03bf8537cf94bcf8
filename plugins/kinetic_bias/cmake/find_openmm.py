"""Prints this Python's OpenMM as a CMake list: folder of libraries, version, revision, and the version in C++."""

import openmm
from openmm import version

print(version.openmm_library_path, version.full_version, version.git_revision, openmm.__version__, sep=";", end="")
