import csv
import itertools

import numpy as np
import pytest
from support import two_dimensions as well

import openmm_kb as kb


def plain_run(steps, *reporters):
    simulation = well.simulation(barrier=2.0)
    simulation.integrator.setRandomNumberSeed(3)
    simulation.context.reinitialize()
    simulation.context.setPositions(well.IN_A)
    simulation.reporters += reporters
    simulation.step(steps)
    return simulation


def test_transitions_match_the_log_and_start_a_shooting_run(tmp_path):
    options = {"order_parameters": {"x": well.x_of}, "harvest": tmp_path / "paths", "frames": 8}
    reporter = kb.TransitionReporter(tmp_path / "log.csv", 2, well.A, well.B, **options)
    simulation = plain_run(3000, reporter)
    untouched = plain_run(3000)
    assert simulation.context.getState(True).getPositions() == untouched.context.getState(True).getPositions()

    rows = list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))
    x = {int(row["step"]): float(row["x"]) for row in rows}
    assert list(x) == list(range(2, 3001, 2))
    assert [row["basin"] for row in rows] == ["A" if v <= -0.15 else "B" if v >= 0.15 else "" for v in x.values()]
    visits = [step for step in x if abs(x[step]) >= 0.15]
    expected = [("AB"[x[i] > 0], i, j) for i, j in itertools.pairwise(visits) if x[i] * x[j] < 0]
    assert len(expected) >= 3
    assert [(each.origin, each.first_step, each.last_step) for each in reporter.transitions] == expected
    assert (rows[-1]["committed"], rows[-1]["transitions"]) == ("AB"[x[visits[-1]] > 0], str(len(expected)))

    for number, transition in enumerate(reporter.transitions, 1):
        saved = [frame.positions[0, 0] for frame in kb.load_frames(tmp_path / "paths" / f"transition-{number}.npz")]
        assert len(saved) <= 8
        assert [saved[0], saved[-1]] == pytest.approx([x[transition.first_step], x[transition.last_step]])
        assert np.abs(saved[1:-1]).max() < 0.15
    starts = reporter.candidates[:3]
    run = kb.shoot(simulation, well.A, well.B, out=tmp_path / "run", shots=120, start=starts, interval=2, seed=1)
    assert run.accepted.sum() > 20


def test_a_second_run_overwrites_nothing(tmp_path):
    for append in (False, True):
        reporter = kb.TransitionReporter(tmp_path / "log.csv", 5, well.A, well.B, harvest=tmp_path, append=append)
        plain_run(2000, reporter)
    assert len(list(tmp_path.glob("transition-*.npz"))) == 2 * len(reporter.transitions) > 0
    assert len((tmp_path / "log.csv").read_text().splitlines()) == 801


def test_going_back_to_a_checkpoint_is_no_transition():
    reporter = kb.TransitionReporter(None, 1, well.A, well.B)
    simulation = plain_run(2, reporter)
    assert reporter.committed == "A"
    simulation.context.setPositions(well.IN_B)
    simulation.currentStep = 0
    simulation.step(1)
    assert (reporter.basin, reporter.committed, reporter.transitions) == ("B", "B", [])


def test_bad_input(tmp_path):
    with pytest.raises(kb.InputError, match="overlap"):
        kb.TransitionReporter(None, 1, well.A, well.A)
    with pytest.raises(kb.InputError, match="folder does not exist"):
        kb.TransitionReporter(tmp_path / "no" / "log.csv", 1, well.A, well.B)
    with pytest.raises(kb.InputError, match="own column 'step'"):
        plain_run(1, kb.TransitionReporter(tmp_path / "a.csv", 1, well.A, well.B, order_parameters={"step": well.x_of}))
