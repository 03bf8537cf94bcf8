import itertools

import numpy as np
import pytest
from support import small_systems as small

import openmm_kb as kb
from openmm_kb.runs import pace
from openmm_kb.runs.workers import Workers


def test_a_task_ends_with_the_item_that_passes_its_time(monkeypatch):
    clock = itertools.count(0, 0.3 * pace.TASK_SECONDS)
    monkeypatch.setattr(pace, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    assert pace.for_a_while(abs, range(10)) == [0, 1, 2, 3]


def test_tasks_grow_until_one_is_cut_short_and_share_the_last_items():
    paced, sizes = pace.Pace(workers=2), []
    for _ in range(5):
        sizes.append(paced.size(1000))
        paced.record(sizes[-1], min(sizes[-1], 20))
    assert sizes == [1, 4, 16, 64, 20]
    assert paced.size(7) == 4


def committors():
    simulation = small.parabola(small.langevin(0.02))
    return kb.shoot_committors(
        simulation, np.zeros((12, 1, 3)), small.DOWN, small.UP, shots=5, seed=1, workers=1
    ).outcomes


def surface():
    simulation = small.particle("0.5*(x/0.05)^2", small.langevin(0.02))
    options = {"points": 8, "chains": 1, "moves": 1, "tolerance": 0.01, "seed": 1, "workers": 1}
    return [frame.positions for frame in kb.sample_surface(simulation, small.x_of, np.zeros((1, 3)), **options)]


@pytest.mark.parametrize("driver", [committors, surface])
def test_the_size_of_tasks_changes_no_result(driver, monkeypatch):
    submit, tasks, results = Workers.submit, [], []
    monkeypatch.setattr(Workers, "submit", lambda *arguments: (tasks[-1].append(1), submit(*arguments)))
    for seconds in (-1.0, 1e6):
        monkeypatch.setattr(pace, "TASK_SECONDS", seconds)
        tasks.append([])
        results.append(driver())
    assert np.array_equal(*results)
    assert len(tasks[0]) > 2 * len(tasks[1])
