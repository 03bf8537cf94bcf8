"""A System that holds the force, in XML, in other processes, and under another OpenMM."""

import copy
import pickle
import re
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import openmm
import openmm_kb_gpu
import pytest
from harness import biased, dimers, missing, simulate, velocities
from worker import run_in_worker

SITE = Path(openmm_kb_gpu.__file__).parents[1]


@pytest.fixture
def parts():
    return biased(dimers(), 2, (None, -15.123456789012345), molecules=[0, 1, 4], schedule=(4, 2), cutoff=1 / 1.3)


def after_steps(parts, platform):
    simulation = simulate(parts, platform)
    simulation.step(9)
    assert openmm_kb_gpu.read_counters(simulation.context).applied == 3
    return velocities(simulation)


def python(code, *arguments):
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, encoding="utf-8")


def test_copies_run_alike(parts, platform):
    topology, system, positions = parts
    system.getForce(1).setForceGroup(7)
    xml, expected = openmm.XmlSerializer.serialize(system), after_steps(parts, platform)
    for copied in (openmm.XmlSerializer.deserialize(xml), copy.deepcopy(system), pickle.loads(pickle.dumps(system))):
        assert openmm.XmlSerializer.serialize(copied) == xml
        assert copied.getForce(1).getForceGroup() == 7
        np.testing.assert_array_equal(after_steps((topology, copied, positions), platform), expected)


def test_the_first_format_is_read(platform):
    topology, system, positions = dimers(1, 6)
    system.addForce(
        openmm.XmlSerializer.deserialize("""<Force type="KineticBiasForce" version="1" interval="1" stepsOn="1"
            stepsOff="0" lower="-25" upper="-15" cutoff="1.5" followsBox="1" maxShare="1" starts="0 1 2 3 4 5 6 7 8"
            selected="0 1" atoms="0 1 2 3 4 5 6 7" parents="0 1 2 3 4 5 6 7" types="0 0 0 0 0 0 0 0"
            charges="0 0 0 0 0 0 0 0" numTypes="1" coefficients="4.251528e-5 0.05832 0" specialSites=""
            specialValues=""/>""")
    )
    simulation = simulate((topology, system, positions), platform, speeds=np.ones((8, 3)))
    simulation.step(2)
    np.testing.assert_allclose(velocities(simulation)[:2] ** 2, 0.75)


def test_a_worker_that_never_imports_the_plugin(parts, platform):
    state = simulate(parts, platform).context.getState(positions=True, velocities=True)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        found, modules = pool.submit(run_in_worker, parts[1], state, platform.getName(), 9).result()
    np.testing.assert_array_equal(found, after_steps(parts, platform))
    assert "openmm_kb_gpu" not in modules


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("version", "2", "later release"),
        ("interval", "0", "options"),
        ("cutoff", "long", "attribute, cutoff"),
        ("atoms", "0 1 2 3 4 5 6 6", "atoms"),
        ("starts", "0 1 9", "molecules"),
        ("selected", "0 8", "selected"),
        ("parents", "1 1 2 3 4 5 6 7", "bonds"),
        ("charges", "0 0", "charges"),
        ("types", "0 0 0 0 0 0 0 1", "types"),
        ("coefficients", "1 2", "coefficients"),
        ("specialSites", "0 1", "special"),
    ],
)
def test_damaged_xml(parts, name, value, message):
    xml = openmm.XmlSerializer.serialize(parts[1].getForce(1))
    head, body = xml.split("<Force", 1)
    with pytest.raises(openmm.OpenMMException, match=message):
        openmm.XmlSerializer.deserialize(head + "<Force" + re.sub(f' {name}="[^"]*"', f' {name}="{value}"', body))


def test_another_openmm(parts, tmp_path):
    """As after an upgrade or a downgrade of OpenMM, which leaves the plugin's files where they were."""
    if not (other := Path(sys.prefix) / "other-openmm").is_dir():
        missing("no second OpenMM; `make test-plugin` installs one")
    site = shutil.copytree(other, tmp_path / "site")
    shutil.copytree(SITE / "openmm_kb_gpu", site / "openmm_kb_gpu")
    shutil.copy(SITE / "OpenMM.libs/lib/plugins/libOpenMMKineticBias.so", site / "OpenMM.libs/lib/plugins")
    start = "import sys; sys.path.insert(0, sys.argv[1]); import openmm; print(openmm.__version__); "
    for code in ("import openmm_kb_gpu", "openmm.XmlSerializer.deserialize(sys.argv[2])"):
        done = python(start + code, site, openmm.XmlSerializer.serialize(parts[1].getForce(1)))
        assert (done.returncode, done.stdout[:3]) == (1, "8.5")
        assert re.search(rf"built against OpenMM {openmm.__version__}.*this is 8\.5.*build it again", done.stderr)
