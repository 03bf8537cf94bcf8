import numpy as np
import openmm
from support.small_systems import simulation_of

from openmm_kb.core.frames import Frame
from openmm_kb.runs.directory import RunDirectory
from openmm_kb.sampling.dynamics import Engine
from openmm_kb.sampling.langevin import thermostatted
from openmm_kb.sampling.windows.cost import window_cost
from openmm_kb.sampling.windows.job import WindowJob
from openmm_kb.sampling.windows.sampler import sample_windows
from openmm_kb.sampling.windows.samples import Needs
from openmm_kb.sampling.windows.settings import Budget
from openmm_kb.sampling.windows.walker import ParameterWalker


def test_the_plan_counts_the_steps_and_bytes_of_the_run(tmp_path, monkeypatch):
    system, spring = openmm.System(), openmm.CustomExternalForce("100*(1 + lam)*(x^2 + y^2 + z^2)")
    spring.addGlobalParameter("lam", 0)
    for _ in range(100):
        spring.addParticle(system.addParticle(12))
    system.addForce(spring)
    start = Frame(np.zeros((100, 3)))
    simulation = simulation_of(system, start.positions, openmm.VerletIntegrator(0.002))
    walker = ParameterWalker(thermostatted(simulation, 300), "lam", lambda _: [1.0, 2.0], interval=2, equilibration=50)
    job = WindowJob("λ", np.linspace(0, 1, 3), walker, [(0.0, start)], lambda _: (1, Needs(np.zeros(3))), {})
    cost = window_cost("(001)", job, Budget(2, 40, 0.5))
    assert cost.stage.name == "(001), 3 windows, forward and back" and cost.stage.atoms == 100
    assert "up to 20 times as long" in cost.notes[0]

    steps, step = [], Engine.step
    monkeypatch.setattr(Engine, "step", lambda engine, more: steps.append(more) or step(engine, more))
    with RunDirectory(tmp_path, "test", {}, 1) as run:
        sample_windows({"a": job}, run, Budget(2, 2), workers=1, progress=False)
    assert sum(steps) == cost.stage.steps
    assert 0.7 < sum(file.stat().st_size for file in tmp_path.rglob("*.npz")) / cost.disk < 1.3
