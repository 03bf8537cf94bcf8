import ast
import io
import os
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import openmm
import pytest
from support.counting import counting
from support.layouts import TRICLINIC, beads
from support.small_systems import langevin, parabola

import openmm_kb as kb
from openmm_kb import KBWarning
from openmm_kb.core.pair_model import BIAS_FORCE_NAME
from openmm_kb.runs.contexts import ContextRecipe, Device, release_context, simulation_of
from openmm_kb.runs.workers import Workers
from openmm_kb.sampling.langevin import thermostatted

PACKAGE = Path(kb.__file__).parent


def test_a_triclinic_box_on_reference_is_warned_of():
    integrator = openmm.VerletIntegrator(0.001)
    with pytest.warns(KBWarning, match="miss pairs"):
        ContextRecipe(beads(2, box=TRICLINIC)[1], integrator, "reference")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for box, platform in ((TRICLINIC, "CPU"), (3 * np.eye(3), "Reference"), (None, "Reference")):
            ContextRecipe(beads(2, box=box)[1], integrator, platform)


def test_a_driver_refuses_a_system_with_the_plugins_bias():
    simulation, stand_in = parabola(langevin()), openmm.HarmonicBondForce()
    stand_in.setName(BIAS_FORCE_NAME)
    simulation.system.addForce(stand_in)
    with pytest.raises(kb.InputError, match="add_kinetic_bias"):
        kb.umbrella_sampling(simulation, simulation.system.getForce(0), [0, 0.1, 0.2], workers=1)


def constructions(source):
    """The lines that call OpenMM's Context or Simulation, under any name."""
    tree, names = ast.parse(source), {"Context", "Simulation"}
    names |= {node.asname for node in ast.walk(tree) if isinstance(node, ast.alias) and node.name in names}
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    return [call.lineno for call in calls if ast.unparse(call.func).rpartition(".")[2] in names]


def test_contexts_are_made_in_one_place():
    assert constructions("from openmm import Context as C\nC(s, i)\napp.Simulation(t, s, i)\nf(c)") == [2, 3]
    found = [
        path.relative_to(PACKAGE).as_posix()
        for path in sorted(PACKAGE.rglob("*.py"))
        for _ in constructions(path.read_text(encoding="utf-8"))
    ]
    assert found == ["core/platforms.py"]


def recipes(number, platform="CPU"):
    return [ContextRecipe(beads(2)[1], openmm.VerletIntegrator(0.001), platform) for _ in range(number)]


def test_a_worker_keeps_one_context_for_each_system():
    three = recipes(3)
    with counting("CPU") as counts, Workers(1) as pool:
        for _ in range(4):
            pool.map(lambda recipe: recipe.context(1).getStepCount(), three)
    assert counts.contexts == 3


def test_the_context_that_was_used_longest_ago_makes_room():
    first, second, *others = recipes(9)
    release_context()
    with counting("CPU") as counts:
        for recipe in (first, second, *others[:-1], first, others[-1], first):
            recipe.context(1)
        assert counts.contexts == 9
        second.context(1)
        assert counts.contexts == 10
    release_context()


def test_a_simulation_around_a_context_calls_its_reporters():
    topology, system = beads(2)
    context = ContextRecipe(system, openmm.VerletIntegrator(0.001), "Reference").context(1)
    context.setPositions([[0, 0, 0], [0.5, 0, 0]])
    simulation = simulation_of(topology, context)
    simulation.reporters.append(openmm.app.StateDataReporter(log := io.StringIO(), 5, step=True))
    simulation.step(10)
    assert log.getvalue().split()[1:] == ["5", "10"]
    release_context()


@pytest.mark.slow
def test_precision_seeds_and_a_later_tilt_reach_the_device(platform):
    topology, system = beads(2, box=3 * np.eye(3))
    system.addForce(openmm.AndersenThermostat(300, 5))
    properties = {"Precision": "mixed"} if "Precision" in platform.getPropertyNames() else {}
    simulation = openmm.app.Simulation(topology, system, openmm.VerletIntegrator(0.002), platform, properties)
    tilted = kb.Frame(np.array([[0, 0, 0], [0.5, 0, 0]]), np.array([[3, 0, 0], [1, 3, 0], [0, 0, 3.0]]))
    dynamics = thermostatted(simulation, 300)  # Langevin and Andersen each have a seed
    (frame,) = dynamics.frames(tilted, "start")
    engine = dynamics.engine(1)
    engine.trajectory(frame, 0, 1, 5)
    assert Device.of(engine.context) == replace(Device.of(simulation.context), triclinic=True)
    release_context()


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["OpenCL"], indirect=True)
def test_work_in_this_process_stays_on_the_users_device(platform):
    """PoCL offers two devices only to a process that asks before it loads."""
    script = """
import openmm
from openmm import app
from support.layouts import beads
from openmm_kb.sampling.dynamics import Dynamics

platform = openmm.Platform.getPlatform("OpenCL")
last = {key: value for key, value in dict(platform.getDevices()[-1]).items() if key.endswith("Index")}
simulation = app.Simulation(*beads(2), openmm.LangevinMiddleIntegrator(300, 5, 0.002), platform, last)
print(last["DeviceIndex"], platform.getPropertyValue(Dynamics.of(simulation).engine(1).context, "DeviceIndex"))
"""
    path = os.pathsep.join([str(PACKAGE.parent), str(Path(__file__).parents[1])])
    environment = {**os.environ, "POCL_DEVICES": "basic basic", "PYTHONPATH": path}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True)
    asked, used = run.stdout.split()[-2:]
    if asked == "0":
        pytest.skip("there is one OpenCL device")
    assert used == asked
