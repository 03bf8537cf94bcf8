import json
import resource
import signal
from types import SimpleNamespace

import numpy as np
import openmm
import pytest
from openmm import unit

from openmm_kb import InputError, KBError
from openmm_kb.runs.directory import RunDirectory, open_run
from openmm_kb.runs.progress import Progress


def inputs(mass=1.0, **changes):
    system = openmm.System()
    system.addParticle(mass)
    return {"system": system, "cutoff": 1.0, "positions": np.arange(99.0), "faces": [(0, 0, 1)], **changes}


def test_resuming_keeps_results_and_seed_and_clears_partial_files(tmp_path):
    with RunDirectory(tmp_path, "test", inputs()) as run:
        run.write_arrays("a/b.npz", x=[1, 2], name="é")
        (tmp_path / "a" / ".partial-0-c.npz").write_text("torn")
        assert not run.resumed
        assert open_run(tmp_path, "test").names("a/*.npz") == ["a/b.npz"]
    with RunDirectory(tmp_path, "test", inputs(cutoff=10 * unit.angstrom)) as again:
        assert again.resumed
        assert again.seed == run.seed
        assert again.read_arrays("a/b.npz")["x"].tolist() == [1, 2]
    assert [path.name for path in (tmp_path / "a").iterdir()] == ["b.npz"]


@pytest.mark.parametrize(
    ("changed", "seed", "message"),
    [
        (inputs(cutoff=1.2), 1, r"differ: cutoff \(was 1.0, now 1.2\)\."),
        (inputs(mass=2), 1, "differ: system: masses"),
        (inputs(positions=np.ones(99)), None, r"differ: positions\."),
        (inputs(), 2, r"seed \(was 1, now 2\)"),
    ],
)
def test_other_inputs_are_named(tmp_path, changed, seed, message):
    RunDirectory(tmp_path, "test", inputs(), 1).close()
    with pytest.raises(InputError, match=message):
        RunDirectory(tmp_path, "test", changed, seed)
    RunDirectory(tmp_path, "test", inputs(), 1).close()


def fail(out, *files, error=InputError, **changes):
    with pytest.raises(error, match="refused"), RunDirectory(out, "test", inputs(**changes)) as run:
        run.preliminary("*/plan.json")
        for name in files:
            run.write_json(name, [])
        raise error("refused")


@pytest.mark.parametrize("files", [(), ("job/plan.json",)])
def test_a_run_that_fails_before_any_result_claims_nothing(tmp_path, files):
    fail(tmp_path / "new" / "run", *files)
    fail(tmp_path, *files, cutoff=2.0)
    fail(tmp_path, error=KeyboardInterrupt)
    assert tmp_path.is_dir()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("name", "error"), [("job/result.json", InputError), ("job/plan.json", KeyboardInterrupt)])
def test_a_run_that_fails_later_keeps_everything(tmp_path, name, error):
    fail(tmp_path, "job/plan.json", name, error=error)
    fail(tmp_path)
    assert set(open_run(tmp_path, "test").names("job/*")) == {"job/plan.json", name}


def test_a_failed_run_keeps_its_seed_for_a_run_inside_it_and_spares_one_that_was_there(tmp_path):
    RunDirectory(tmp_path / "earlier", "test", {}).close()
    fail(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["earlier"]
    with pytest.raises(InputError), RunDirectory(tmp_path, "outer", {}) as outer:
        RunDirectory(tmp_path / "inner", "test", {}, outer.seed).close()
        raise InputError
    assert open_run(tmp_path, "outer").seed == open_run(tmp_path / "inner", "test").seed


def test_foreign_folders_are_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(InputError, match=r"not empty.*thesis"):
        RunDirectory(tmp_path, "test", {})
    with pytest.raises(InputError, match="is a file"):
        RunDirectory(tmp_path / "thesis.tex", "test", {})
    (tmp_path / "manifest.json").write_text("[]")
    with pytest.raises(InputError, match="another program"):
        RunDirectory(tmp_path, "test", {})
    assert len(list(tmp_path.iterdir())) == 2


def test_a_run_in_a_subfolder_is_neither_foreign_nor_cleared(tmp_path):
    (tmp_path / "starting").mkdir()
    for name in (".lock", ".partial-0-manifest.json"):
        (tmp_path / "starting" / name).touch()
    with RunDirectory(tmp_path / "inner", "test", {}) as inner, inner.writing("deep/x.txt") as temporary:
        temporary.write_text("in flight")
        for _ in range(2):
            RunDirectory(tmp_path, "outer", {}).close()
    assert (tmp_path / "inner" / "deep" / "x.txt").read_text() == "in flight"
    assert (tmp_path / "starting" / ".partial-0-manifest.json").exists()


def test_another_programs_subfolder_is_foreign(tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "manifest.json").write_text('{"name": "mine"}')
    with pytest.raises(InputError, match=r"not empty.*site"):
        RunDirectory(tmp_path, "test", {})


def test_second_user_other_kind_and_newer_format_are_refused(tmp_path):
    with RunDirectory(tmp_path, "test", {}), pytest.raises(InputError, match="in use"):
        RunDirectory(tmp_path, "test", {})
    with pytest.raises(InputError, match="kind 'test', not 'other'"):
        RunDirectory(tmp_path, "other", {})
    manifest = tmp_path / "manifest.json"
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "format": 99}))
    with pytest.raises(InputError, match="upgrade"):
        open_run(tmp_path, "test")


def test_a_write_that_runs_out_of_room_keeps_the_old_file(tmp_path):
    with RunDirectory(tmp_path, "test", {}) as run:
        run.write_arrays("a/x.npz", x=[1])
        limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
        try:
            with pytest.raises(KBError, match="full"):
                run.write_arrays("a/x.npz", x=np.ones(10000))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGXFSZ, handler)
        assert run.read_arrays("a/x.npz")["x"] == [1]
        assert len(list((tmp_path / "a").iterdir())) == 1


def test_pickles_are_neither_written_nor_read():
    with RunDirectory(None, "test", {}) as run:
        with pytest.raises(TypeError, match="pickle"):
            run.write_arrays("x.npz", x=[{}])
        np.savez(run.path / "x.npz", x=np.array([{}]))
        with pytest.raises(InputError, match="damaged"):
            run.read_arrays("x.npz")
    assert not run.path.exists()


def test_progress_in_a_log_is_a_few_plain_lines(capsys):
    for show in (False, True):
        with Progress("Face [001]", 1000, show=show, done=1) as bar:
            for _ in range(999):
                bar.advance(note="[bold]")
    lines = capsys.readouterr().err.splitlines()
    assert (lines[0], lines[-1]) == ("Face [001]: 1/1000", "Face [001]: 1000/1000, [bold]")
    assert len(lines) < 5


def test_a_day_of_progress_is_a_short_log_even_with_forced_colour(capsys, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: second)
    monkeypatch.setattr("openmm_kb.runs.progress.time", clock)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    second = 0
    with Progress("Work", 8640) as bar:
        while bar.done < 8640:
            second += 10
            bar.advance()
    log = capsys.readouterr().err
    assert 24 < len(log.splitlines()) < 50
    assert "Work: 3/8640, 23:59:30 left" in log
    assert "\x1b" not in log
