import tracemalloc

import mdtraj
import numpy as np
import openmm
import pytest
from openmm import app
from support.layouts import REFERENCE, TRICLINIC, mixture

from openmm_kb import AggregateReporter, Estimate, InputError, KBWarning, read_aggregates, trajectory_aggregates
from openmm_kb.core.timeseries import replica_mean

OPTIONS = {"species": "BZA", "hbond_distance": 0.5}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    topology, system, positions = mixture(12, 6, TRICLINIC, spacing=0.72)
    simulation = app.Simulation(topology, system, openmm.VerletIntegrator(0.001), REFERENCE)
    simulation.context.setPositions(positions)
    simulation.context.setVelocitiesToTemperature(300, 1)
    live = AggregateReporter(folder / "live.csv", 3, **OPTIONS)
    simulation.reporters += [live, app.DCDReporter(str(folder / "run.dcd"), 3)]
    simulation.step(15)
    frames = mdtraj.load(folder / "run.dcd", top=mdtraj.Topology.from_openmm(topology))
    frames.time = 0.003 * np.arange(1, 6)
    return folder, topology, system, frames, live


@pytest.mark.parametrize("suffix", ["dcd", "xtc", "trr", "nc", "pdb", "pdb.gz", "gro"])
def test_a_trajectory_gives_what_the_reporter_gave(run, tmp_path, suffix):
    folder, topology, system, frames, _ = run
    frames.save(str(path := tmp_path / f"copy.{suffix}"))
    live = read_aggregates(folder / "live.csv")
    later = trajectory_aggregates(path, topology, system, file=tmp_path / "later.csv", progress=False, **OPTIONS)
    assert live["step"].tolist() == [3, 6, 9, 12, 15] and live["largest_cluster"].min() > 1
    for name in ("density", "e_uu", "e_uv", "e_vv"):
        np.testing.assert_allclose(
            later[name], live[name], atol=0.3 if suffix in ("xtc", "gro") else 0.02
        )  # these round to 1 pm
    if suffix in ("dcd", "trr", "nc"):
        assert (later.size_counts != live.size_counts).nnz == 0
    np.testing.assert_allclose(later["time_ps"], live["time_ps"] if suffix in ("xtc", "trr", "nc") else np.nan, 1e-6)
    np.testing.assert_allclose(read_aggregates(tmp_path / "later.csv")["e_uu"], later["e_uu"])


def test_stride_times_and_no_system(run):
    folder, topology, *_ = run
    series = trajectory_aggregates(folder / "run.dcd", topology, stride=2, frame_time=0.5, progress=False, **OPTIONS)
    assert series["time_ps"].tolist() == [0, 1, 2] and np.isnan(series["e_uu"]).all()
    assert series["hydrogen_bonds"].tolist() == read_aggregates(folder / "live.csv")["hydrogen_bonds"][::2].tolist()
    assert sum(n * series.clusters(n, n) for n in range(1, 13)).tolist() == [12] * 3


def test_plots_show_the_data(run):
    folder, *_, live = run
    series = read_aggregates(folder / "live.csv")
    np.testing.assert_array_equal(series.plot().axes[1].lines[-1].get_ydata(), series["largest_cluster"])
    solutes = live.frame.pairs.j < 12
    np.testing.assert_array_equal(live.frame.plot().axes[0].lines[0].get_ydata(), live.frame.pairs.total[solutes])


def test_memory_does_not_grow_with_the_file(run, tmp_path):
    _, topology, _, frames, _ = run
    peaks = []
    for copies in (40, 160):
        frames[np.arange(5 * copies) % 5].save(str(path := tmp_path / f"{copies}.dcd"))
        tracemalloc.start()
        trajectory_aggregates(path, topology, stride=100, progress=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_bad_trajectories(run, tmp_path):
    folder, topology, system, frames, _ = run
    (tmp_path / "junk.xtc").write_bytes(b"junk" * 100)
    frames.save(str(tmp_path / "boxless.xyz"))
    frames.atom_slice(range(15)).save(str(tmp_path / "part.dcd"))
    cases = {"junk.xtc": "cannot read", "boxless.xyz": "no box", "part.dcd": "has 15 atoms", "absent.dcd": "no file"}
    for name, message in cases.items():
        with pytest.raises(InputError, match=message):
            trajectory_aggregates(tmp_path / name, topology, system, file=tmp_path / "out.csv", progress=False)
    assert not (tmp_path / "out.csv").exists()
    with pytest.warns(KBWarning, match="box is ignored"):
        trajectory_aggregates(folder / "run.dcd", topology, mixture(12, 6)[1], progress=False)


def test_the_table_as_a_spreadsheet_saves_it(run, tmp_path):
    text = (run[0] / "live.csv").read_text()
    saved = "My run\n\n" + text.upper().replace(",", ";").replace(".", ",") + ";;;\n18;0,018;0,3"
    (tmp_path / "saved.csv").write_bytes(saved.replace("\n", "\r\n").encode("utf-16"))
    assert (
        read_aggregates(tmp_path / "saved.csv")["e_uu"].tolist()
        == read_aggregates(run[0] / "live.csv")["e_uu"].tolist()
    )
    (tmp_path / "restarted.csv").write_text(text + text.splitlines(keepends=True)[-2])
    with pytest.warns(KBWarning, match="go back after row 5"):
        read_aggregates(tmp_path / "restarted.csv")
    (tmp_path / "newer.csv").write_text(text.replace(",1\n", ",2\n"))
    with pytest.raises(InputError, match="newer"):
        read_aggregates(tmp_path / "newer.csv")
    (tmp_path / "grouped.csv").write_text(text.replace("\n15,", '\n"15,000",'))
    with pytest.raises(InputError, match="step in row 5 seems to have a thousands separator"):
        read_aggregates(tmp_path / "grouped.csv")


def test_replica_errors_take_the_larger():
    apart = replica_mean([Estimate(1, 0.1), Estimate(3, 0.1)])
    assert apart.value == 2 and apart.doubt
    assert apart.error == pytest.approx(4.527 / 2, rel=1e-3)  # the scatter gives 1, and Student's table the rest
    assert replica_mean([Estimate(2, 3), Estimate(2, 4)]) == Estimate(2, 2.5)


def test_a_pdb_trajectory_as_windows_saves_it(run, tmp_path):
    _, topology, _, frames, _ = run
    frames[:2].save(str(clean := tmp_path / "clean.pdb"))
    (saved := tmp_path / "SAVED.PDB").write_text(clean.read_text(), encoding="utf-16", newline="\r\n")
    first, second = (trajectory_aggregates(path, topology, progress=False)["contacts"] for path in (clean, saved))
    assert first.tolist() == second.tolist() and len(first) == 2
