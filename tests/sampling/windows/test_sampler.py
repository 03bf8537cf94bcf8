import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.spring import Springs, job

from openmm_kb import InputError, SimulationError
from openmm_kb.runs.directory import RunDirectory
from openmm_kb.runs.files import StorageError
from openmm_kb.sampling.windows import job as window_job
from openmm_kb.sampling.windows import sampler
from openmm_kb.sampling.windows.refinement import place
from openmm_kb.sampling.windows.sampler import sample_windows
from openmm_kb.sampling.windows.samples import TOO_SHORT, Needs, WindowSamples
from openmm_kb.sampling.windows.settings import Budget, WindowSettings

PLAIN, AIMED = Budget(10, 10), Budget(5, 200, 0.15)


def run(jobs, budget=PLAIN, out=None, workers=1, seed=1):
    with RunDirectory(out, "test", {}, seed) as folder:
        return sample_windows(jobs, folder, budget, workers=workers, progress=False)


def one(the_job, *args, **options):
    return run({"a": the_job}, *args, **options)["a"]


def totals(outcomes):
    return {name: outcome.result.total.integral for name, outcome in outcomes.items()}


def close(estimate, exact):
    return abs(estimate.value - exact) < 4 * estimate.error


def test_integral_components_and_mbar_match_the_closed_form():
    result, exact = one(job()).result, Springs().exact()
    assert close(result.total.integral, exact) and result.total.integral.error < 0.2
    assert close(result.mbar, exact)
    assert close(result.components["three"].integral, 0.3 * exact)
    assert result.problems == ()


def test_a_target_error_adds_windows_at_the_bend_and_samples_at_the_noise(tmp_path):
    outcome = one(job([0, 0.25, 0.5, 0.75, 1], ratio=30), Budget(3, 200, 0.2), tmp_path)
    total, added = outcome.result.total.integral, set(outcome.result.windows) - {0, 0.25, 0.5, 0.75, 1}
    assert total.error <= 0.2 and close(total, Springs(30).exact()) and outcome.problems == ()
    assert min(added) < 0.1 and sum(value < 0.5 for value in added) > 2 * sum(value > 0.5 for value in added)
    lengths = [len(np.load(tmp_path / f"windows/a/forward/{value}.npz")["samples"]) for value in (0.25, 1.0)]
    assert lengths[0] > lengths[1]


def lengths_in(folder):
    return [blocks for _, blocks in json.loads((folder / "windows/a/plan.json").read_text())["blocks"]]


def test_samples_go_where_the_variance_is_and_their_number_stays(tmp_path):
    """The noise falls 30-fold from λ = 0 to 1."""
    result = one(job(ratio=30), Budget(12, 240), tmp_path).result.total.integral
    lengths = lengths_in(tmp_path)
    assert sum(lengths) == 9 * 12 and lengths[1] > 12 and lengths[-1] == 4
    assert close(result, Springs(30).exact())
    one(job(ratio=30), Budget(20, 400), tmp_path)
    assert sum(lengths_in(tmp_path)) == 9 * 20


def test_a_plan_of_the_first_format_stays_even(tmp_path):
    one(job(5), Budget(2, 2), tmp_path)
    plan = json.loads((path := tmp_path / "windows/a/plan.json").read_text())
    path.write_text(json.dumps({key: value for key, value in plan.items() if key != "format"}))
    one(job(5), Budget(9, 180), tmp_path)
    assert lengths_in(tmp_path) == [9] * 5
    path.write_text(json.dumps({**plan, "format": 3}))
    with pytest.raises(InputError, match="upgrade"):
        one(job(5), Budget(9, 180), tmp_path)


@given(st.lists(st.floats(0, 10), min_size=3, max_size=9), st.integers(1, 40), st.integers(1, 5))
def test_placing_spends_the_budget_within_its_limits(variances, blocks, most):
    values, budget = np.linspace(0, 1, len(variances)), Budget(blocks, most * blocks)
    pilot = dict.fromkeys(values.tolist(), budget.pilot)
    plan = place(WindowSamples("λ", values, []), Needs(np.array(variances)), pilot, values, budget)
    assert sum(plan.values()) == blocks * len(values)
    assert budget.pilot <= min(plan.values()) and max(plan.values()) <= budget.max_blocks


def test_quick_pieces_share_a_task(monkeypatch):
    sizes = []

    def counted(walker, pieces):
        sizes.append(len(pieces))
        return window_job.run_pieces(walker, pieces)

    monkeypatch.setattr(sampler, "run_pieces", counted)
    one(job(), Budget(6, 120))
    assert max(sizes) > 5


def test_a_target_is_not_met_by_an_error_from_too_few_samples():
    slow = job(5, ratio=2, correlation=0.95)
    assert TOO_SHORT in one(slow, Budget(2, 2, 5)).result.problems
    assert TOO_SHORT not in one(slow, Budget(2, 100, 5)).result.problems


def test_a_target_fills_the_gaps_in_overlap():
    coarse = job([0, 0.5, 1], ratio=100)
    assert "poor overlap (under 0.03) at λ = 0 and 0.5," in one(coarse).result.problems[0]
    filled = one(coarse, Budget(10, 10, 1000)).result
    assert filled.overlap.min() > 0.03 and close(filled.mbar, Springs(100).exact())


def test_an_unreachable_target_is_reported():
    assert "cannot reach the target" in one(job(), Budget(1, 2, 1e-3)).problems[0]


def test_hysteresis_warns_and_widens_the_error():
    result = one(job(memory=0.2)).result
    assert result.hysteresis.value < -4 * result.hysteresis.error
    assert result.total.integral.error >= 0.999 * abs(result.hysteresis.value) / 2
    assert result.problems[0].startswith("hysteresis")


def test_a_blown_up_window_is_named_and_left_out_whole():
    outcomes = run({"middle": job(explodes=0.5), "end": job(explodes=0.0)})
    assert outcomes["middle"].problems == (
        "the window λ = 0.5 failed and is left out: in the backward sweep, it blew up",
    )
    assert 0.5 not in outcomes["middle"].result.windows
    assert close(outcomes["middle"].result.total.integral, Springs().exact())
    assert outcomes["end"].result is None
    with pytest.raises(SimulationError, match="λ = 1 failed"):
        one(job(explodes=1.0))


def test_neither_workers_nor_the_size_of_tasks_change_the_numbers(monkeypatch):
    jobs = {"001": job(5), "2,0,-1/Ω": job(5, ratio=2)}
    expected = totals(run(jobs, AIMED))
    assert totals(run(jobs, AIMED, workers=2)) == expected
    monkeypatch.setattr(window_job, "_TASK_SECONDS", 0)
    assert totals(run({"001": jobs["001"]}, AIMED))["001"] == expected["001"]


KILLED_WHILE_WRITING = """
import itertools, os, signal, sys
import pymbar
from sampling.windows.test_sampler import AIMED, job, one

def die_at(number, calls):
    return lambda _: next(calls) == number and os.kill(os.getpid(), signal.SIGKILL)

for kills in range(100):
    if not os.fork():
        os.fsync = die_at(1 + 3 * kills, itertools.count(1))  # first in the manifest, then further on each time
        one(job(5), AIMED, sys.argv[1])
        os._exit(0)
    if os.waitstatus_to_exitcode(os.wait()[1]) != -signal.SIGKILL:
        print(kills)
        break
"""


def test_a_run_killed_again_and_again_resumes_to_the_same_result(tmp_path):
    env = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    assert int(subprocess.check_output([sys.executable, "-c", KILLED_WHILE_WRITING, tmp_path], env=env)) >= 5
    assert not list(tmp_path.rglob(".partial*"))
    assert one(job(5, explodes=1.0), AIMED, tmp_path).result.mbar == one(job(5), AIMED).result.mbar


def test_a_disk_that_fills_again_and_again_loses_nothing(tmp_path, monkeypatch):
    expected, writes, stops = one(job(5), AIMED).result.mbar, [], 0

    def fsync(_):
        writes.append(None)
        if len(writes) % 4 == 0:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    for stops in range(100):  # noqa: B007
        try:
            found = one(job(5), AIMED, tmp_path).result.mbar
            break
        except StorageError as error:
            assert "full" in str(error)
    assert found == expected and stops >= 3


def test_a_run_can_be_lengthened_but_not_changed(tmp_path):
    short, long = one(job(), Budget(2, 2), tmp_path), one(job(), PLAIN, tmp_path)
    assert long.result.mbar.error < short.result.mbar.error
    assert one(job(explodes=1.0), PLAIN, tmp_path).result.mbar == long.result.mbar  # nothing is sampled again
    with pytest.raises(InputError, match=r"ratio \(was None, now 5\)"):
        one(job(ratio=5), PLAIN, tmp_path)


@pytest.mark.parametrize(
    "bad",
    [
        {"windows": 2},
        {"windows": 10**9},
        {"windows": [0, 0.5, 0.9]},
        {"windows": [0, 0.5, 0.5, 1]},
        {"duration": 0},
        {"equilibration": -1},
        {"interval": 2.5},
        {"target_error": float("nan")},
        {"max_duration": 1},
    ],
)
def test_bad_settings_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        WindowSettings(**bad)
