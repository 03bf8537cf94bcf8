"""Saved parameters, read by OpenMM's own readers and by GROMACS."""

import os
import shutil
import subprocess
import sys

import numpy as np
import openmm
import pytest
from openmm import app
from support.commands import cli
from support.layouts import context_of

from openmm_kb import InputError, KBWarning, load_molecule, save_parameters
from openmm_kb.builders.export import save, with_parmed

# Impropers, rings of three, five and six, a linear group, and charges.
SMILES = ["CC(=O)Nc1ccc(O)cc1", "N#Cc1ccc(s1)C1CC1", "[NH3+]CC([O-])=O"]


def energy(system, positions):
    return context_of(system, positions).getState(energy=True).getPotentialEnergy()._value


def shaken(molecule):
    return np.random.default_rng(1).normal(molecule.positions, 0.005).round(3)


@pytest.mark.parametrize("smiles", SMILES)
def test_openmm_reads_every_format_to_the_same_energy(tmp_path, smiles):
    molecule = load_molecule(smiles=smiles)
    assert len(save_parameters(molecule, tmp_path)) == 7
    stem, positions = tmp_path / "MOL", shaken(molecule)
    systems = [
        openmm.XmlSerializer.deserialize((tmp_path / "MOL-system.xml").read_text()),
        app.ForceField(f"{stem}.xml").createSystem(app.PDBFile(f"{stem}.pdb").topology),
        app.AmberPrmtopFile(f"{stem}.prmtop").createSystem(),
        app.GromacsTopFile(f"{stem}.top").createSystem(),
    ]
    expected = energy(molecule.system, positions)
    assert [energy(system, positions) for system in systems] == pytest.approx([expected] * 4, abs=2e-3)
    np.testing.assert_allclose(load_molecule(f"{stem}.prmtop").positions, molecule.positions, atol=1e-7)


def gromacs_terms(folder, name, positions):
    """In a box so wide that the plain cutoff leaves nothing out."""
    program = shutil.which("gmx_d") or shutil.which("gmx")
    if program is None:
        assert os.environ.get("CI") != "true", "GROMACS is not installed"
        pytest.skip("GROMACS is not installed")
    lines = (folder / f"{name}.gro").read_text().splitlines()
    rows = zip(lines[2:-1], positions + 5, strict=True)
    atoms = [line[:20] + "".join(f"{x:8.3f}" for x in row) for line, row in rows]
    (folder / "frame.gro").write_text("\n".join([*lines[:2], *atoms, "10 10 10", ""]))
    (folder / "grompp.mdp").write_text(
        "continuation = yes\nrcoulomb = 3\nrvdw = 3\ncoulomb-modifier = none\nvdw-modifier = none\n"
        "coulombtype = pme\newald-rtol = 0.9999\nfourierspacing = 1\nverlet-buffer-tolerance = -1\nrlist = 3.1\n"
    )
    for arguments in (f"grompp -c frame.gro -p {name}.top", "mdrun -rerun frame.gro -nt 1", "energy"):
        command = [program, "-quiet", *arguments.split()]
        subprocess.run(command, cwd=folder, input=b"Bond\nAngle\nProper\nPotential\n", capture_output=True, check=True)
    return np.loadtxt(folder / "energy.xvg", comments=("#", "@"))[1:]


@pytest.mark.parametrize("smiles", SMILES)
def test_gromacs_gives_the_same_terms(tmp_path, smiles):
    molecule = load_molecule(smiles=smiles)
    save_parameters(molecule, tmp_path, formats="gromacs")
    for group, force in enumerate(molecule.system.getForces()):
        force.setForceGroup(group)
    context = context_of(molecule.system, shaken(molecule))
    ours = [context.getState(energy=True, groups=g).getPotentialEnergy()._value for g in ({0}, {1}, {2}, -1)]
    assert gromacs_terms(tmp_path, "MOL", shaken(molecule)) == pytest.approx(ours, abs=0.02)


def test_the_command_saves_each_part_of_a_hydrated_salt(tmp_path, capsys):
    arguments = ["parameters", "--smiles", "CC(=O)[O-].[Na+].O", "--out", tmp_path]
    assert cli(*arguments) == 0
    assert "OpenFF Sage 2.3.0" in capsys.readouterr().out
    for suffix in ("prmtop", "top"):
        assert load_molecule(tmp_path / f"HOH.{suffix}").system.getNumConstraints() == 3
    app.ForceField(*(str(tmp_path / f"{name}.xml") for name in ("MOL", "NA", "HOH")))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert len(before) == 21
    assert cli("parameters", "smiles:CCO", "--out", tmp_path) == 1
    assert "already holds" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_file_that_reads_back_differently_is_not_saved(tmp_path, monkeypatch):
    def careless(molecule, positions, stem):
        other = load_molecule(smiles="[Na+]", name=molecule.name)
        other.system.getForce(3).setParticleParameters(0, 1.0, 0.3, 0.3)
        with_parmed.write_amber(other, positions, stem)

    monkeypatch.setattr(save, "write_amber", careless)
    with pytest.raises(InputError, match="energy differs"):
        save_parameters("smiles:[Na+]", tmp_path / "out", formats=["openmm", "amber"])
    assert not (tmp_path / "out").exists()


def test_without_parmed_openmms_files_are_still_saved(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "parmed", None)
    with pytest.raises(InputError, match=r"pip install parmed"):
        save_parameters("smiles:CO", tmp_path, formats="amber")
    with pytest.warns(KBWarning, match="not saved for amber and gromacs"):
        assert len(save_parameters("smiles:CO", tmp_path)) == 3


@pytest.mark.parametrize(
    ("molecule", "formats", "message"),
    [
        ("methanol", "amber", "Custom"),
        ("smiles:CO", "charmm", "formats are"),
        (["smiles:CO", "smiles:CN"], None, "share their files"),
    ],
)
def test_bad_requests_write_nothing(tmp_path, molecule, formats, message):
    with pytest.raises(InputError, match=message):
        save_parameters(molecule, tmp_path / "out", formats=formats)
    assert not (tmp_path / "out").exists()


def test_a_parmed_structure_is_a_molecule(tmp_path):
    parmed = pytest.importorskip("parmed")
    molecule = load_molecule(smiles="CC(N)=O")
    save_parameters(molecule, tmp_path)
    for name, xyz in (("MOL.prmtop", "MOL.inpcrd"), ("MOL.top", "MOL.gro")):
        structure = parmed.load_file(str(tmp_path / name), xyz=str(tmp_path / xyz))
        taken = load_molecule(structure)
        np.testing.assert_allclose(taken.positions, structure.coordinates / 10, atol=1e-9)
        positions = shaken(molecule)
        assert energy(taken.system, positions) == pytest.approx(energy(molecule.system, positions), abs=2e-3)
    with pytest.raises(InputError, match="holds 2 molecules"):
        load_molecule(structure * 2)
    with pytest.raises(InputError, match="no force-field parameters"):
        load_molecule(parmed.load_file(str(tmp_path / "MOL.pdb")))


def test_the_command_takes_a_crystal(tmp_path, data):
    crystal = data / "crystals/urea_cod2019369.cif"
    assert cli("parameters", crystal, "--name", "URE", "--format", "amber", "--out", tmp_path) == 0
    assert load_molecule(tmp_path / "URE.prmtop").system.getNumParticles() == 8
