import itertools
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import mdtraj
import numpy as np
import openmm
import pytest
from matplotlib.figure import Figure
from openmm import app, unit
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation
from support import commands
from support.commands import table
from support.crystals import cif_path

import openmm_kb
from openmm_kb.aggregation.clusters.hold import with_hold
from openmm_kb.core.molecules import find_molecules
from openmm_kb.core.pair_model import CLP_FORCE_NAME


def cli(*arguments):
    return commands.cli("cluster", "--quiet", "--workers", 1, "--seed", 1, *arguments)


def stored_system(out):
    return openmm.XmlSerializer.deserialize((out / "system.xml").read_text())


def centres(out, name):
    molecules = find_molecules(stored_system(out))
    return np.array([molecules.centres(xyz) for xyz in mdtraj.load(out / f"{name}.xtc", top=out / "topology.pdb").xyz])


@pytest.fixture
def blank_figures(monkeypatch):
    """Drawing takes longer than these runs, and the module's first run checks it."""
    monkeypatch.setattr(Figure, "savefig", lambda self, file, **_: isinstance(file, Path) and file.touch())


@pytest.fixture(scope="module")
def benzene(data):
    return data / "molecules" / "benzene.prmtop"


@pytest.fixture(scope="module")
def boiling(benzene):
    """A crystallite so hot that it loses molecules in every segment."""
    return [
        benzene, "--crystal", "benzene", "--count", 13, "--temperature", 1100, "--window", "none", -6,
        "--evaporation", "remove", "--evaporation-radius", 1.1, "--timestep", 0.002, "--equilibration", 0.3,
        "--duration", 1.5, "--frame-time", 0.1, "--platform", "Reference", "--align",
    ]  # fmt: skip


@pytest.fixture(scope="module")
def finished(boiling, tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    assert cli(*boiling, "--out", out) == 0
    return out


@pytest.mark.parametrize("arm", ["unbiased", "biased"])
def test_tables_agree_with_the_trajectory(finished, arm):
    frames = centres(finished, f"{arm}-1")
    present = np.linalg.norm(frames, axis=2) < 20
    log = table(finished / f"{arm}-1-evaporation.csv")
    assert [int(row["step"]) for row in log] == list(range(0, 751, 50))
    assert [int(row["molecules"]) for row in log] == [13, *present.sum(axis=1)]
    assert (present[1:] <= present[:-1]).all() and present[-1].sum() < 13
    contacts = [(pdist(frame[here]) < 1.2).sum() for frame, here in zip(frames, present, strict=True)]
    summary = {row["quantity"]: row for row in table(finished / "summary.csv")}
    assert float(summary["contacts"][arm]) == pytest.approx(np.mean(contacts[7:]), abs=0.2)  # xtc rounds to 1 pm
    times = [float(row["time_ps"]) for row in table(finished / f"{arm}-1" / "structure-frames.csv")]
    np.testing.assert_allclose(times, 0.1 * np.arange(1, 16), rtol=1e-6)
    lost = int(log[7]["molecules"]) - int(log[-1]["molecules"])
    assert float(summary["evaporation_rate (molecules/ps)"][arm]) == pytest.approx(lost / 0.8)
    for name in ("cluster.png", "pairs.png", f"{arm}-1/structure.png", f"{arm}-1/evaporation.png"):
        assert (finished / name).read_bytes().startswith(b"\x89PNG")

    last = np.load(finished / "parts" / f"{arm}-1" / f"{750:012d}.npz")
    molecules, kept = find_molecules(stored_system(finished)), present[-1]
    ends = [np.load(finished / "parts" / f"{arm}-1" / f"{step:012d}.npz")["velocities"] for step in (500, 750)]
    variance = np.mean([molecules.centres(v)[kept].var(axis=0, ddof=1) for v in ends])
    assert float(summary["translation of species (K)"][arm]) == pytest.approx(78.11 * variance / 0.0083145, rel=1e-3)
    momenta = molecules.atom_masses[:, None] * last["velocities"]
    np.testing.assert_allclose([momenta.sum(axis=0), np.cross(last["positions"], momenta).sum(axis=0)], 0, atol=1e-8)


def test_only_the_biased_run_is_biased(finished):
    assert sum(float(row["energy_moved_kj_mol"]) for row in table(finished / "biased-1-bias.csv")) > 0
    assert str(np.load(finished / "parts" / "unbiased-1" / f"{750:012d}.npz")["bias"]).count("\n") <= 1


@pytest.mark.usefixtures("blank_figures")
def test_a_run_cut_short_resumes_with_its_removed_molecules(boiling, finished, tmp_path, capsys):
    out = shutil.copytree(finished, tmp_path / "run")
    assert int(table(out / "unbiased-1-evaporation.csv")[10]["molecules"]) < 13
    names = ["summary.csv", "unbiased-1-evaporation.csv", "unbiased-1-aggregates.csv"]
    for name in (f"parts/unbiased-1/{750:012d}.npz", *names):
        (out / name).unlink()
    assert cli(*boiling, "--out", out, "--evaporation-radius", 1.2) == 1
    assert "radius (was 1.1, now 1.2)" in capsys.readouterr().err
    assert cli(*boiling, "--out", out) == 0
    assert [(out / name).read_text() for name in names] == [(finished / name).read_text() for name in names]
    assert len(list((out / "biased-1").iterdir())) == len(list((finished / "biased-1").iterdir()))


def test_the_hold_is_half_k_n_rmsd_squared(platform):
    random = np.random.default_rng(1)
    system, first, atoms = openmm.System(), random.normal(size=(9, 3)), np.arange(9) % 3 > 0
    for _ in range(9):
        system.addParticle(12.0)
    moved = Rotation.random(random_state=1).apply(first + 0.1 * random.normal(size=(9, 3))) + 2
    context = openmm.Context(with_hold(system, first, atoms), openmm.VerletIntegrator(0.001), platform)
    context.setPositions(moved)
    _, distance = Rotation.align_vectors(*(x[atoms] - x[atoms].mean(axis=0) for x in (first, moved)))
    assert context.getState(energy=True).getPotentialEnergy()._value == pytest.approx(1000 * distance**2, rel=1e-3)


@pytest.mark.usefixtures("blank_figures")
def test_the_hold_ends_with_the_equilibration_and_a_wall_keeps_the_vapour(benzene, tmp_path):
    cluster = openmm_kb.cut_crystallite("benzene", benzene, 4)
    result = openmm_kb.run_cluster(
        cluster.topology, cluster.system, cluster.positions, None, temperature=1200, duration=3, equilibration=2,
        timestep=0.002, frame_time=0.2, hold=True, evaporation="wall", evaporation_radius=0.8, replicas=2, out=tmp_path,
        seed=1, workers=ThreadPoolExecutor(1), platform="Reference", progress=False,
    )  # fmt: skip
    molecules = find_molecules(cluster.system)
    start = np.load(tmp_path / "parts" / "start-1" / f"{1000:012d}.npz")["positions"]
    built, held, free = molecules.centres(cluster.positions), molecules.centres(start), centres(tmp_path, "unbiased-1")
    assert np.abs(pdist(held) - pdist(built)).max() < 0.15 and max(pdist(frame).max() for frame in free) > 1.2
    assert np.linalg.norm(free, axis=2).max() < 0.8 + 1.2  # that is 72 kJ/mol up the wall
    means = [run.structure["radius"][7:].mean() for run in result.unbiased]
    assert result.means("radius")["unbiased"].value == pytest.approx(np.mean(means)) and means[0] != means[1]
    assert not result.biased and result.unbiased[0].evaporation is None and "difference" not in str(result)


@pytest.mark.usefixtures("blank_figures")
def test_a_droplet_from_ones_own_liquid_in_a_cube_with_a_table_of_coefficients(data, benzene, tmp_path):
    topology, _, positions = openmm_kb.build_crystal("benzene", benzene, cutoff=0.6)
    with open(tmp_path / "liquid.pdb", "w") as file:
        app.PDBFile.writeFile(topology, positions * unit.nanometer, file)
    solvent = data / "molecules" / "chloroform.prmtop"
    names = {atom.name for source in (benzene, solvent) for atom in openmm_kb.load_molecule(source).topology.atoms()}
    rows = [f"{a},{b},1e-4,1e-4,1e-8" for a, b in itertools.combinations_with_replacement(names, 2)]  # made up
    (tmp_path / "clp.csv").write_text(
        "\n".join(["type1,type2,A (kJ/mol nm^4),B (kJ/mol nm^6),C (kJ/mol nm^12)", *rows])
    )
    out = tmp_path / "run"
    assert not cli(
        benzene, "--liquid", tmp_path / "liquid.pdb", "--count", 5, "--solvent", solvent, "--solvent-side", 2.7,
        "--clp", tmp_path / "clp.csv", "--cutoff", 1.2, "--window", "none", -0.2, "--no-unbiased", "--temperature", 300,
        "--liquid-duration", 0, "--equilibration", 0.03, "--duration", 0.04, "--frame-time", 0.01,
        "--platform", "CPU", "--out", out,
    )  # fmt: skip
    assert CLP_FORCE_NAME in (out / "system.xml").read_text()
    assert all(0 < int(row["molecules_biased"]) <= 5 for row in table(out / "biased-1-bias.csv"))
    summary = {row["quantity"]: row for row in table(out / "summary.csv")}
    assert float(summary["molecules"]["biased"]) == 5 and float(summary["e_uv (kJ/mol)"]["biased"]) < 0
    assert (
        not (out / "unbiased-1.xtc").exists()
        and mdtraj.load(out / "biased-1.xtc", top=out / "topology.pdb").unitcell_volumes.min() > 17
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "--count"),
        ("--count 100000000", "limit"),
        ("--count 50 --dimers", "needs --crystal"),
        ("--count 50 --solvent-count 9", "needs --solvent"),
        ("--count 50 --solvent SELF", "needs one of"),
        ("--count 50 --solvent SELF --solvent-side 60", "limit"),
        ("--count 50 --solvent SELF --solvent-side 5 --evaporation remove", "periodic box"),
        ("--count 50 --species BZA", "MOL"),
        ("--count 50 --clp absent.csv", "absent.csv"),
        ("--count 50 --no-unbiased", "window"),
        ("--count 50 --evaporation boil", '"tether", "remove"'),
        ("--count 50 --evaporation-factor 1.5", "below 1"),
        ("--count 50 --duration 1", "frames"),
        ("--crystal benzene --face 111", "001=1.2"),
        ("--crystal benzene --face 111=1 --wulff 111=1", "not both"),
        ("--crystal benzene --count 13 --evaporation-radius 0.4", "inside the cluster"),
    ],
)
def test_bad_input_is_a_message_before_any_work(benzene, tmp_path, capsys, arguments, message):
    words = [benzene if word == "SELF" else word for word in arguments.split()]
    assert cli(benzene, *words, "--temperature", 300, "--out", tmp_path / "out") == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_system_that_would_be_stored_as_a_pickle_is_refused(benzene):
    cluster = openmm_kb.cut_crystallite("benzene", benzene, 4)
    tuned = openmm_kb.with_molecular_cutoff(cluster.system)
    with pytest.raises(openmm_kb.InputError, match="PythonForce"):
        openmm_kb.run_cluster(cluster.topology, tuned, cluster.positions, None, temperature=300, duration=5)


@pytest.mark.usefixtures("blank_figures")
def test_a_crystal_alone_gets_sage_and_says_so(data, tmp_path, capsys):
    options = ["--crystal", cif_path(data, "naphthalene"), "--count", 3, "--temperature", 100, "--duration", 0.02]
    options += ["--frame-time", 0.005, "--equilibration", 0, "--platform", "Reference", "--out", tmp_path / "run"]
    assert cli(*options) == 0
    printed = capsys.readouterr().out
    assert "2 × c1ccc2ccccc2c1" in printed and "Force field: OpenFF Sage" in printed
    assert cli(*options, "--smiles", "c1ccccc1") == 1


@pytest.mark.slow
def test_a_dry_run_of_a_droplet_in_a_solvent_from_a_pdb(tmp_path, capsys):
    (tmp_path / "water.pdb").write_text(
        "".join(
            f"HETATM{k:5d}  {name:<3} HOH A   1    {x:8.3f}{y:8.3f}   0.000  1.00  0.00           {name[0]}\n"
            for k, (name, x, y) in enumerate([("O", 0, 0), ("H1", 1, 0), ("H2", -0.333, 0.943)], 1)
        )
    )
    assert not cli(
        "--smiles", "CO", "--count", 10, "--solvent", tmp_path / "water.pdb", "--forcefield", "spce.xml",
        "--solvent-count", 30, "--temperature", 300, "--out", tmp_path / "run", "--dry-run",
    )  # fmt: skip
    plan = capsys.readouterr().out
    assert plan.count("Packing") == 2 and "150 atoms, 100,000 steps" in plan and not (tmp_path / "run").exists()
