"""The devices to test on."""

import os

os.environ.setdefault("OPENMM_CPU_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import openmm
import pytest
from harness import missing

from openmm_kb.checks.plugin import PLATFORMS, TOLERANCES


def _working():
    system = openmm.System()
    system.addParticle(1.0)
    for name in PLATFORMS:
        try:
            openmm.Context(system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatformByName(name))
        except openmm.OpenMMException:
            continue
        yield name


@pytest.fixture(scope="session", params=list(_working()) or [None])
def platform(request):
    if request.param is None:
        missing("no OpenCL, CUDA or HIP device")
    return openmm.Platform.getPlatformByName(request.param)


@pytest.fixture(params=TOLERANCES)
def precision(request):
    return request.param
