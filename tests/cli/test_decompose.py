import csv

import mdtraj
import numpy as np
import openmm
import parmed
import pytest
from openmm import app
from support import commands
from support.layouts import context_of, energy, scattered

from openmm_kb import read_decomposition

SIDE = 2.2


def cli(*arguments):
    return commands.cli("decompose", *arguments, "--quiet")


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    """Three DMSO molecules, in a trajectory that wraps each atom into the box."""
    folder = tmp_path_factory.mktemp("run")
    one = parmed.load_file(str(data / "molecules/dmso.prmtop"), str(data / "molecules/dmso.inpcrd"))
    (one * 3).write_parm(str(folder / "three.prmtop"))
    prmtop = app.AmberPrmtopFile(str(folder / "three.prmtop"), unitCellDimensions=[SIDE] * 3)
    frames = np.array([scattered([one.coordinates / 10] * 3, seed, 0.65) for seed in range(6)])
    cell = {"unitcell_lengths": np.full((6, 3), SIDE), "unitcell_angles": np.full((6, 3), 90)}
    mdtraj.Trajectory(frames % SIDE, mdtraj.Topology.from_openmm(prmtop.topology), **cell).save(folder / "run.dcd")
    return folder, prmtop, frames


@pytest.mark.parametrize("serialized", [False, True])
def test_energies_means_and_plot(run, tmp_path, capsys, serialized):
    folder, prmtop, frames = run
    system = prmtop.createSystem(app.PME, 0.9, app.HBonds)
    (tmp_path / "system.xml").write_text(openmm.XmlSerializer.serialize(system))
    arguments = [folder / "run.dcd", "--topology", folder / "three.prmtop", "--out", tmp_path / "out", "--discard", 0.2]
    arguments += ["--species", "guest=resid == 1", "--species", "part=0-2,4", "--frame-time", 2]
    arguments += ["--system", tmp_path / "system.xml"] if serialized else ["--cutoff", 0.9]
    assert cli(*arguments) == 0
    assert ("PME with a cutoff of 0.9 nm" in capsys.readouterr().out) != serialized
    series, context = read_decomposition(tmp_path / "out/energies.csv"), context_of(system, frames[0])
    assert series.species == ("guest", "part", "other") and series["time_ps"][-1] == 10
    np.testing.assert_allclose(series["total"], [energy(context, frame) for frame in frames], atol=0.01)
    means = {row["quantity"]: row for row in csv.DictReader((tmp_path / "out/summary.csv").read_text().splitlines())}
    kept = (series["lj[guest|other]"] + series["coulomb[guest|other]"])[1:]
    assert float(means["total[guest|other]"]["mean"]) == pytest.approx(kept.mean())
    assert float(means["total[guest|other]"]["error"]) >= 0.999 * kept.std(ddof=1) / 5**0.5
    assert (tmp_path / "out/energies.png").stat().st_size > 10_000
    assert cli(*arguments) == 1
    assert "already holds energies.csv" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--species", "HOH"], "the residues are MOL"),
        (["--species", "a=0-30"], "from 0 to 29"),
        (["--species", "a=0", "--species", "a=1"], "names 'a' twice"),
        (["--cutoff", 1.5], "less than twice its cutoff"),
        (["--isolated", "--cutoff", 1], "no cutoff"),
        (["--system", "system.xml", "--cutoff", 1], "taken as it is"),
    ],
)
def test_bad_options_leave_no_file(run, tmp_path, capsys, options, message):
    assert cli(run[0] / "run.dcd", "--topology", run[0] / "three.prmtop", "--out", tmp_path, *options) == 1
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
