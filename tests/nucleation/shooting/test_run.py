import os
import signal
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
from support import small_systems as small
from support import two_dimensions as well

import openmm_kb as kb
from openmm_kb.nucleation.shooting import store as shot_store

ORDER = {"x": well.x_of, "y": well.y_of}


def shoot(out, simulation=None, a=well.A, b=well.B, **options):
    # An odd number of random numbers in each interval would expose a generator that caches half of a pair.
    usual = {"shots": 120, "interval": 3, "order_parameters": ORDER, "save_paths": 2, "seed": 7, "workers": 1}
    return kb.shoot(simulation or well.simulation(), a, b, out=out, **usual | {"progress": False} | options)


def tables(run):
    return {str(path.relative_to(run.out)): path.read_bytes() for path in run.out.glob("chain-*/*.npy")}


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    found = tables(shoot(tmp_path_factory.mktemp("whole")))
    assert len(found) == len(set(found.values())) == 16
    return found


def fatal(folder, calls):
    """The usual order parameters, but the first process to call x so many times is killed."""
    count = []

    def x_of(positions, box):
        count.append(1)
        if len(count) == calls and not (folder / "killed").exists():
            (folder / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return positions[0, 0]

    return {"x": x_of, "y": well.y_of}


@pytest.mark.filterwarnings("ignore:Chain .* found no reactive path")
def test_a_run_in_pieces_is_the_same_run(tmp_path, expected):
    shoot(tmp_path, shots=5)
    elsewhere = well.simulation()
    elsewhere.context.setPositions(well.IN_A)
    for shots in (31, 120, 50):
        run = shoot(tmp_path, elsewhere, shots=shots, seed=None)
    assert tables(run) == expected
    assert tables(shoot(tmp_path / "other", seed=8)) != expected


def test_two_workers_of_which_one_is_lost(tmp_path, expected):
    assert tables(shoot(tmp_path / "run", workers=2, order_parameters=fatal(tmp_path, 40))) == expected
    assert (tmp_path / "killed").exists()


def test_a_dask_cluster_that_loses_a_worker(tmp_path, expected):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert tables(shoot(tmp_path / "run", workers=client, order_parameters=fatal(tmp_path, 40))) == expected
        arguments = well.simulation(), [well.SADDLE] * 2, well.A, well.B
        there, here = (kb.shoot_committors(*arguments, seed=1, workers=w) for w in (cluster.scheduler_address, 1))
    assert (tmp_path / "killed").exists()
    assert np.array_equal(there.outcomes, here.outcomes)


SCRIPT = """
import os, signal, sys
from nucleation.shooting.test_run import shoot
calls, fsync = [], os.fsync
def dying(file):
    fsync(file)
    calls.append(1)
    if len(calls) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = dying
shoot(sys.argv[1])
"""


def test_killed_again_and_again_while_writing(tmp_path, expected):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    counts = []
    for writes in (2, 13, 8):
        done = subprocess.run([sys.executable, "-c", SCRIPT, tmp_path, str(writes)], env=environment)
        assert done.returncode == -signal.SIGKILL
        counts.append(len(kb.open_shots(tmp_path)))
    assert 0 == counts[0] < counts[1] < counts[2] < 120
    assert tables(shoot(tmp_path)) == expected


def test_on_each_platform(tmp_path, platform):
    simulation = small.chain(platform=platform)
    run = shoot(tmp_path, simulation, small.LEFT, small.RIGHT, shots=60, order_parameters={"t": small.TORSION})
    assert run.conclusive.all()
    assert run.accepted.sum() > 15
    assert len(set(run.rates["t"])) == 60
    assert np.mean((run.rates["t"] > 0) == run.reached_b) > 0.6
    assert simulation.currentStep == 0


def test_resuming_with_other_inputs_is_refused(tmp_path):
    before = tables(shoot(tmp_path, shots=40))
    for change, message in (
        ({"simulation": well.simulation(barrier=4)}, "system: forces"),
        ({"simulation": well.simulation(small.langevin(0.02, 3))}, "integrator"),
        ({"a": kb.Basin(well.x_of, high=-0.1)}, "basin a"),
        ({"a": kb.Basin(lambda positions, box: positions[0, 0] + 0.01, high=-0.15)}, "basins whose order parameters"),
        ({"order_parameters": {"x": well.x_of}}, "order parameters"),
        ({"order_parameters": {"x": well.x_of, "y": lambda positions, box: 1.0}}, "other values at the start"),
        ({"start": well.SADDLE + 0.01}, "another start"),
        ({"chains": 2}, "chains"),
        ({"seed": 8}, "seed"),
    ):
        with pytest.raises(kb.InputError, match=message):
            shoot(tmp_path, **change)
    assert tables(kb.open_shots(tmp_path)) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"b": kb.Basin(well.x_of, low=-0.2)}, "the basins overlap"),
        ({"start": well.IN_B}, "the start lies in basin B"),
        ({"start": np.zeros((2, 3))}, "shape"),
        ({"start": [well.SADDLE] * 3, "chains": 2}, "3 starts for 2 chains"),
        ({"flexible": False}, "needs `length`"),
        ({"length": 1.0, "separation": 0.6}, "length is too short"),
        ({"separation": 0.001}, "less than one interval"),
        ({"shots": 0}, "shots must be"),
        ({"workers": 0}, "workers must be"),
        ({"target_error": 0.1, "order_parameters": None}, "needs order_parameters"),
        ({"order_parameters": well.x_of}, "needs a name"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(kb.InputError, match=message):
        shoot(tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("options", "message", "most"),
    [
        ({"simulation": well.simulation(barrier=40), "start": [[-0.13, -0.06, 0]]}, "nearer to B", 52),
        ({"length": 0.08, "interval": 1}, "Raise `length`", 8),
        ({"simulation": well.simulation(small.langevin(1.0)), "interval": 50}, "shorten the time step", 8),
    ],
)
def test_a_start_that_never_reacts(tmp_path, options, message, most):
    with pytest.raises(kb.SimulationError, match=f"the start never reacted in {most} shots.*{message}"):
        shoot(tmp_path, **options)
    assert len(kb.open_shots(tmp_path)) == most


def test_blown_up_legs_are_stored_and_never_accepted(tmp_path):
    cliff = small.particle("-0.5*(x/0.05)^2 + 1e7*step(y - 0.06)*(y - 0.06)^2", small.langevin(0.02))
    with pytest.warns(kb.KBWarning, match="legs blew up: shorten the time step"):
        run = shoot(tmp_path, cliff)
    blown = (run.forward == kb.Outcome.BLOWN_UP) | (run.backward == kb.Outcome.BLOWN_UP)
    assert 10 < blown.sum() < 110
    assert not run.accepted[blown].any()
    assert np.isnan(run.reactive[blown]).all()
    assert np.array_equal(np.isnan(run.reached_b), run.forward == kb.Outcome.BLOWN_UP)


def test_rates_and_advice_are_shown(tmp_path, capsys):
    with pytest.warns(kb.KBWarning, match="legs reached no basin"):
        run = shoot(tmp_path / "short", length=1.2, progress=True)
    undecided = np.mean([run.forward == 2, run.backward == 2])
    shown = capsys.readouterr().err
    assert f"120/120, accepted {run.accepted.mean():.0%}, undecided {undecided:.0%}" in shown
    assert "raise `length`" in shown
    with pytest.warns(kb.KBWarning, match="chains hardly move"):
        shoot(tmp_path / "stuck", separation=3.0)
    far = kb.Basin(well.x_of, high=-0.3), kb.Basin(well.x_of, low=0.3)
    run = shoot(
        tmp_path / "far", small.parabola(small.langevin(0.02)), *far, start=[[0.07, 0, 0]], separation=0.3, chains=1
    )
    assert "Only" in str(run)


def test_shooting_stops_when_the_coefficients_are_well_determined(tmp_path):
    options = {"order_parameters": {"x": well.x_of}, "shots": 5000, "target_error": 0.1}
    run = shoot(tmp_path / "run", **options)
    assert 125 < len(run) < 1500
    fit = kb.maximize_likelihood(run.cvs, run.reached_b, chains=run.chain, bootstrap=0)
    assert fit.relative_error <= 0.1 and not fit.coefficients["x"].doubt
    earlier = np.concatenate([np.flatnonzero(run.chain == chain)[: len(run) // 5] for chain in range(4)])
    with pytest.warns(kb.KBWarning):  # at the fit before, the error was as small but could not yet be trusted
        fit = kb.maximize_likelihood(
            {"x": run.cvs["x"][earlier]}, run.reached_b[earlier], chains=run.chain[earlier], bootstrap=0
        )
    assert fit.coefficients["x"].doubt
    assert len(shoot(tmp_path / "run", **options)) == len(run)
    with pytest.warns(kb.KBWarning, match="had not settled"):
        assert len(shoot(tmp_path / "short", **options | {"shots": 120})) == 120


def test_stored_shots_are_not_kept_in_memory(tmp_path, monkeypatch):
    written, alive, write = [], [], shot_store.write_batch

    def watched(folder, index, batch):
        alive.append(sum(points() is not None for points in written))
        written.append(weakref.ref(batch.points))
        write(folder, index, batch)

    monkeypatch.setattr("openmm_kb.nucleation.shooting.aimless._BATCH_SHOTS", 5)
    monkeypatch.setattr(shot_store, "write_batch", watched)
    shoot(tmp_path)
    assert len(alive) >= 24
    assert max(alive) <= 1
