"""Fixtures for every test: the platforms, the folder of real input files, and repeatable property tests."""

import locale
import os
from pathlib import Path

# The suite runs one process on each core. This must come before OpenMM and NumPy load.
for variable in ("OPENMM_CPU_THREADS", "OPENBLAS_NUM_THREADS", "POCL_MAX_PTHREAD_COUNT"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each worker and command would compile the package again

import hypothesis  # noqa: E402
import openmm  # noqa: E402
import pytest  # noqa: E402

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _locale():
    """An OpenCL Context can leave the process in the C locale, which changes the default encoding of later tests."""
    before = locale.setlocale(locale.LC_CTYPE)
    yield
    locale.setlocale(locale.LC_CTYPE, before)


def missing(reason, *, needed_in_ci=True):
    if needed_in_ci and os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def data():
    """Real crystal and molecule files, which lie beside the checkout because they are not ours to copy."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        missing("the folder of real input files, ../shared/data, is missing")
    return folder


@pytest.fixture(scope="session", params=["Reference", "CPU", "OpenCL", "CUDA"])
def platform(request):
    """Each OpenMM platform that has a device here."""
    system = openmm.System()
    system.addParticle(1.0)
    try:
        found = openmm.Platform.getPlatformByName(request.param)
        openmm.Context(system, openmm.VerletIntegrator(0.001), found)
    except openmm.OpenMMException:
        missing(f"no {request.param} device", needed_in_ci=request.param != "CUDA")
    return found
