import csv
import json
import os
import re
import runpy
import signal
import socket
import sys
from pathlib import Path

import numpy as np
import openmm
import pytest
from openmm import unit
from support import tethered_pair as pair

import openmm_kb as kb
from openmm_kb.runs.workers import Workers

pytestmark = pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")
SHORT = {"windows": 5, "duration": 2}


def gamma(cleaved, **options):
    dynamics = {"duration": 10, "equilibration": 0.4, "timestep": 0.01, "interval": 5, "friction": 20}
    rest = {"temperature": pair.TEMPERATURE, "windows": 9, "seed": 1, "workers": 1, "platform": "CPU"}
    return kb.surface_free_energy(cleaved, **{**dynamics, **rest, "progress": False, "tail_duration": 0, **options})


def assert_exact(result, largest_error):
    total, lj, coulomb = pair.exact()
    for found, expected in ((result.gamma, total), (result.mbar, total), (result.lj, lj), (result.coulomb, coulomb)):
        assert found.value == pytest.approx(expected, abs=4 * found.error)
        assert found.error < largest_error * total


@pytest.mark.parametrize(("backend", "mixing"), [("openmm", None), ("numba", "polynomial:2")])
def test_gamma_and_its_parts_match_quadrature(backend, mixing, tmp_path):
    cleaved = pair.cleaved(backend, mixing=mixing)
    result = gamma(cleaved, out=tmp_path)
    assert_exact(result, 0.03)
    assert result.gamma.value == pytest.approx(result.lj.value + result.coulomb.value)
    static = kb.static_surface_energy(cleaved)
    assert static == pytest.approx(-pair.MJ_M2 * pair.pair_energies(pair.GAP).sum(), rel=1e-5)
    assert abs(static - result.gamma.value) > 4 * result.gamma.error  # so the dynamics matter here

    folder = tmp_path / "windows" / "surface"
    assert json.loads((folder / "result.json").read_bytes())["gamma"]["value"] == result.gamma.value
    with (folder / "integrand.csv").open() as file:
        column = [float(row["total_mJ_m2"]) for row in csv.DictReader(file)]
    assert column == pytest.approx(result.integral.total.means)
    axes = result.plot().axes[0]
    drawn = {each.get_label(): each.lines[0].get_ydata().tolist() for each in axes.containers}
    assert drawn["Total"] == pytest.approx(column) and list(drawn) == ["Lennard-Jones", "Coulomb", "Total"]

    # A System that has been used, and a fresh one, are the same input; and nothing is sampled again.
    for again in (cleaved, pair.cleaved(backend, mixing=mixing)):
        assert gamma(again, out=tmp_path, seed=None, platform="Reference").gamma == result.gamma
    with pytest.raises(kb.InputError, match=r"temperature \(was 300.0, now 310.0\)"):
        gamma(cleaved, out=tmp_path, temperature=310 * unit.kelvin)
    with pytest.raises(kb.InputError, match="system: force"):
        gamma(pair.cleaved(backend, n=2), out=tmp_path)


def test_on_every_platform(platform):
    assert_exact(gamma(pair.cleaved(n=2), **SHORT, platform=platform), 0.15)


def test_a_target_error_is_met():
    first = gamma(pair.cleaved(), **SHORT)
    result = gamma(pair.cleaved(), **SHORT, target_error=0.04)
    assert result.gamma.error <= 0.04 < first.gamma.error
    assert_exact(result, 0.04)


def unstable_at(value):
    return f"select(delta(lambda_cleave - {value}), 1e8, 0)*x^2"


@pytest.mark.parametrize("backend", ["openmm", "numba"])
def test_a_window_that_blows_up_is_named_and_left_out(backend):
    windows = [0, 0.2, 0.4, 0.537, 0.6, 0.75, 0.9, 1]
    with pytest.warns(kb.KBWarning, match="the window λ = 0.537 failed and is left out.*blew up"):
        result = gamma(pair.cleaved(backend, unstable_at(0.537)), windows=windows, duration=2)
    assert result.integral.windows.tolist() == [value for value in windows if value != 0.537]
    assert "Warning: the window λ = 0.537" in str(result)
    assert_exact(result, 0.15)


def test_without_an_end_window_there_is_no_number():
    with pytest.raises(kb.SimulationError, match=r"(?s)λ = 0 failed.*no result"):
        gamma(pair.cleaved(extra=unstable_at(0)), **SHORT)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"temperature": -1}, "temperature"),
        ({"temperature": 1 * unit.nanometer}, "temperature"),
        ({"start": np.zeros((3, 3))}, "start"),
        ({"start": kb.Frame(np.zeros((2, 3)), 3 * np.eye(3))}, "another box"),
        ({"windows": 2}, "windows"),
        ({"platform": "Abacus"}, "no platform"),
        ({"workers": 0}, "workers"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_input_is_refused_before_any_file_is_made(bad, message, tmp_path):
    with pytest.raises(kb.InputError, match=message):
        gamma(pair.cleaved(), out=tmp_path / "run", **bad)
    assert not (tmp_path / "run").exists()


def test_a_thermostat_at_another_temperature_is_refused():
    cleaved = pair.cleaved()
    cleaved.system.addForce(openmm.AndersenThermostat(100, 1))
    with pytest.raises(kb.InputError, match="Andersen thermostat at 100 K"):
        gamma(cleaved)


def test_a_plain_system_is_refused():
    for function in (gamma, kb.static_surface_energy):
        with pytest.raises(kb.InputError, match=r"openmm_kb\.cleave"):
            function(pair.cleaved().system)


def test_a_dask_cluster_gives_the_same_number_and_survives_a_lost_worker(tmp_path):
    distributed = pytest.importorskip("distributed")

    def square(number):
        if number == 2 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return number**2

    tiny = {"windows": 3, "duration": 0.8, "interval": 1, "equilibration": 0.1, "platform": "Reference"}
    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=0, threads_per_worker=1, dashboard_address=None, **loopback) as cluster:
        with pytest.warns(kb.KBWarning, match="no workers yet"):
            Workers(cluster.scheduler_address).close()
        cluster.scale(2)
        cluster.wait_for_workers(2)
        found = gamma(pair.cleaved(), **tiny, workers=cluster.scheduler_address)
        with distributed.Client(cluster, set_as_default=False) as client, Workers(client) as pool:
            assert pool.size == 2
            assert pool.map(square, range(5)) == [0, 1, 4, 9, 16]
    assert (tmp_path / "died").exists()
    assert found.gamma == gamma(pair.cleaved(), **tiny).gamma


def test_a_scheduler_that_does_not_answer_is_named():
    dask = pytest.importorskip("dask")
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(kb.InputError, match=r"no Dask scheduler answers at tcp://127\.0\.0\.1"):
            gamma(pair.cleaved(), workers=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


def test_the_broughton_gilmer_example_gives_the_published_figures(tmp_path, monkeypatch, capsys):
    script = Path(__file__).parents[2] / "examples" / "broughton_gilmer.py"
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    text = capsys.readouterr().out
    assert float(re.search(r"Unrelaxed: (\S+)", text)[1]) == pytest.approx(2.15605, abs=1e-5)
    value, error = map(float, re.search(r"T\* = 0.1: (\S+) ± (\S+)", text).groups())
    assert value == pytest.approx(2.095, abs=4 * np.hypot(error, 0.007)) and error < 0.01
    assert (tmp_path / "integrands.png").exists()
