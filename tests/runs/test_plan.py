import pytest

from openmm_kb.core.errors import InputError
from openmm_kb.runs import plan
from openmm_kb.runs.plan import Plan, Stage, announce, showing_plans, time_per_step

PLAN = Plan([Stage("Liquid", 1200, 25_000, 0.002), Stage("17 windows", 1200, 1_800_000, 0.004, 17)], "CPU", 2, 3.44e7)


def test_the_time_allows_for_the_workers_that_a_stage_can_use():
    assert str(PLAN).splitlines() == [
        "Plan: on the CPU platform, with 2 workers",
        "  Liquid: 1,200 atoms, 25,000 steps, 50 s",
        "  17 windows: 1,200 atoms, 1,800,000 steps, 60 min",
        "  In all about 61 min, by a short trial on this machine, and 34 MB of disk",
    ]


def test_only_a_command_gets_a_plan_and_only_one(capsys):
    announce(lambda: PLAN)
    with showing_plans(dry_run=False, quiet=True):
        announce(lambda: PLAN)
    assert not capsys.readouterr().out
    with showing_plans(dry_run=False):
        announce(lambda: PLAN)
        announce(lambda: PLAN)
    assert capsys.readouterr().out.count("Plan:") == 1


def test_a_dry_run_ends_at_the_plan(capsys):
    reached = []
    with showing_plans(dry_run=True, quiet=True):
        announce(lambda: PLAN)
        reached.append("the work")
    assert not reached and "Plan:" in capsys.readouterr().out


def test_a_dry_run_finds_a_folder_that_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="file is a file"), showing_plans(dry_run=True, out=tmp_path / "file" / "run"):
        announce(lambda: PLAN)


def test_the_trial_leaves_out_the_stretch_that_compiles(monkeypatch):
    clock, costs = [0.0], iter([30.0] + [0.125] * 9)
    monkeypatch.setattr(plan.time, "perf_counter", lambda: clock[0])

    def stretch():
        clock[0] += next(costs)
        return 25

    assert time_per_step(lambda: stretch) == 0.005
