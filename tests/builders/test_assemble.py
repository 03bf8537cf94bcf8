import numpy as np
import openmm
import pytest
from openmm import app, unit
from support import layouts
from support.layouts import context_of, mixture, scattered

from openmm_kb import InputError, load_molecule
from openmm_kb.builders.assemble import assemble
from openmm_kb.builders.builtin import BUILT_IN
from openmm_kb.builders.files import read_files
from openmm_kb.builders.templates import Molecule


def assert_same_forces(system, reference, positions, platform=layouts.REFERENCE):
    ours, theirs = (
        context_of(each, positions, where).getState(energy=True, forces=True)
        for each, where in ((system, platform), (reference, layouts.REFERENCE))
    )
    assert ours.getPotentialEnergy()._value == pytest.approx(theirs.getPotentialEnergy()._value, rel=1e-5, abs=2e-3)
    np.testing.assert_allclose(*(s.getForces(asNumpy=True)._value for s in (ours, theirs)), rtol=1e-4, atol=0.3)


def shaken(shapes, spacing):
    positions = scattered(shapes, spacing=spacing)
    return positions + np.random.default_rng(0).normal(0, 0.004, positions.shape)


def test_built_in_mixture_is_charmm36(platform):
    kinds = [load_molecule(name) for name in BUILT_IN if name != "pyridine"]  # which charmm36.xml lacks
    topology, system = assemble([(kind, 2) for kind in kinds], None, constraints=False)
    names = {entry.residue: entry.template for entry in BUILT_IN.values()}
    templates = {residue: names[residue.name] for residue in topology.residues()}
    reference = app.ForceField("charmm36.xml").createSystem(topology, residueTemplates=templates)
    assert not any(isinstance(force, openmm.CustomNonbondedForce) for force in system.getForces())
    assert_same_forces(system, reference, shaken([k.positions for k in kinds for _ in range(2)], 0.7), platform)


def test_benzoic_acid_is_flat_and_syn():
    acid = load_molecule("Benzoic acid")
    at = {atom.name: acid.positions[atom.index] for atom in acid.topology.atoms()}
    assert np.linalg.svd(acid.positions - acid.positions.mean(0))[1][-1] < 0.01
    assert np.linalg.norm(at["H8"] - at["O7"]) < 0.25


@pytest.mark.parametrize(("rule", "nbfix"), [(1, False), (2, False), (3, False), (1, True)])
def test_gromacs_copies(tmp_path, rule, nbfix):
    for name, copies in (("one", 1), ("six", 6)):
        (tmp_path / f"{name}.top").write_text(layouts.gromacs_top(rule, nbfix, copies))
    molecule = load_molecule(tmp_path / "one.top")
    reference = app.GromacsTopFile(str(tmp_path / "six.top")).createSystem()
    assert_same_forces(
        assemble([(molecule, 6)], None, constraints=False)[1], reference, shaken([layouts.TRI] * 6, 0.45)
    )
    assert assemble([(molecule, 1)], None)[1].getConstraintParameters(0) == [1, 2, 0.1 * unit.nanometer]
    if rule != 2:
        with pytest.raises(InputError, match="mixing rule"):
            assemble([(molecule, 1), (load_molecule("methanol"), 1)], None)
    with pytest.raises(InputError, match="6 molecules"):
        load_molecule(tmp_path / "six.top")


@pytest.mark.parametrize("model", ["tip4pew", "tip5p"])
def test_virtual_sites(model):
    one = Molecule("HOH", *layouts.waters_and_ions([f"{model}.xml"], model, 1))
    _, reference, positions = layouts.waters_and_ions([f"{model}.xml"], model, 4)
    system = assemble([(one, 4)], None)[1]
    assert system.getNumConstraints() == 12
    assert_same_forces(system, reference, positions)


def test_pdb_with_forcefield(tmp_path):
    topology, _, positions = mixture(0, 1)
    with open(tmp_path / "one.pdb", "w") as file:
        app.PDBFile.writeFile(topology, positions * unit.nanometer, file)
    molecule = load_molecule(tmp_path / "one.pdb", forcefield="charmm36.xml")
    assert_same_forces(molecule.system, load_molecule("methanol").system, molecule.positions)
    with pytest.raises(InputError, match="no parameters"):
        load_molecule(tmp_path / "one.pdb")
    with pytest.raises(InputError, match="No template"):
        load_molecule(tmp_path / "one.pdb", forcefield="tip3p.xml")
    (tmp_path / "script.xml").write_text("<ForceField><Script>raise SystemExit</Script></ForceField>")
    (tmp_path / "outer.xml").write_text('<ForceField><Include file="script.xml"/></ForceField>')
    for name in ("script.xml", "outer.xml"):
        with pytest.raises(InputError, match="Python script"):
            load_molecule(tmp_path / "one.pdb", forcefield=tmp_path / name)


def test_a_users_forcefield_with_includes(tmp_path):
    topology, _, positions = layouts.waters_and_ions(["tip3p.xml"], "tip3p", 1)
    with open(tmp_path / "one.pdb", "w") as file:
        app.PDBFile.writeFile(topology, positions * unit.nanometer, file)
    (tmp_path / "inner.xml").write_text((layouts.OPENMM_DATA / "tip3p.xml").read_text(), encoding="utf-16")
    (tmp_path / "outer.xml").write_text(
        '<ForceField><Include file="inner.xml"/><Include file="outer.xml"/></ForceField>'
    )
    molecule = load_molecule(tmp_path / "one.pdb", forcefield=[tmp_path / "outer.xml", tmp_path / "inner.xml"])
    assert_same_forces(assemble([(molecule, 2)], None)[1], *layouts.waters_and_ions(["tip3p.xml"], "tip3p", 2)[1:])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_amber_and_gromacs_files_as_windows_saves_them(data, tmp_path, encoding):
    for path in (data / "molecules").glob("pyridine.*"):
        saved = (path.read_text() + "\n\n").replace("\n", "\r\n").encode(encoding)
        (tmp_path / f"pyridine{path.suffix.upper()}").write_bytes(saved)
    reference = app.AmberPrmtopFile(str(data / "molecules/pyridine.prmtop")).createSystem()
    amber, gromacs = (load_molecule(tmp_path / f"pyridine.{suffix}") for suffix in ("PRMTOP", "TOP"))
    np.testing.assert_allclose(
        amber.positions - amber.positions[0], gromacs.positions - gromacs.positions[0], atol=1e-6
    )
    for molecule in (amber, gromacs):
        assert_same_forces(molecule.system, reference, amber.positions)


def test_bad_files(data, tmp_path):
    (tmp_path / "junk.prmtop").write_text("hello\n")
    (tmp_path / "junk.top").write_text("hello\n")
    methanol = data / "molecules/methanol.prmtop"
    for arguments, message in [
        ((tmp_path / "junk.prmtop",), "Amber topology"),
        ((tmp_path / "junk.top",), "GROMACS topology"),
        ((methanol, data / "molecules/benzene.gro"), "12 atoms"),
        ((methanol, None, ["tip3p.xml"]), "its own parameters"),
    ]:
        with pytest.raises(InputError, match=message):
            read_files(*arguments)
    with pytest.raises(InputError, match="benzoic-acid"):
        load_molecule("benzoik")


def test_a_serialized_python_force_is_not_unpickled(data, tmp_path):
    system = openmm.System()
    system.addForce(openmm.PythonForce(len))
    text = openmm.XmlSerializer.serialize(system)
    for variant in (text, text.replace("PythonForce", "&#80;ythonForce")):
        (tmp_path / "system.xml").write_text(variant)
        with pytest.raises(InputError, match="PythonForce"):
            read_files(data / "molecules/methanol.prmtop", system_file=tmp_path / "system.xml")
