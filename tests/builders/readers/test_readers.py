"""CHARMM, Amber, PDB and gro files of made-up molecules, and elements from masses."""

import numpy as np
import parmed
import pytest
from openmm import app
from support.gromacs import openmm_terms
from support.tops import CHAIN_SHAPE, WATER_SHAPE, write_top

import openmm_kb as kb
from openmm_kb.builders.assemble import assemble
from openmm_kb.builders.files import read_coordinates, read_files, read_molecules, read_topology
from openmm_kb.builders.readers.elements import elements_by_mass
from openmm_kb.core.read_pair_model import read_pair_model
from openmm_kb.core.tables import logged_rows

ATOMS = [("TIP3", "OH2", "OT", -0.8, 15.999), ("TIP3", "H1", "HT", 0.4, 1.008), ("TIP3", "H2", "HT", 0.4, 1.008)]
ATOMS += [("SOD", "SOD", "SOD", 1, 22.99), ("CLA", "CLA", "CLA", -1, 35.45)]
RESIDUES = [1, 1, 1, 2, 3]
POSITIONS = np.vstack([WATER_SHAPE, [[0.3, 0, 0], [0.3, 0.29, 0]]]).round(3)
RTF = "* made up\n*\n36 1\nMASS -1 OT 15.999 O\nMASS -1 HT 1.008 H\nMASS -1 SOD 22.99 NA\nMASS -1 CLA 35.45 CL\nEND\n"
PRM = """* made up
*
BONDS
OT HT 450 0.9572
HT HT 0 1.5139
ANGLES
HT OT HT 55 104.52
NONBONDED
OT 0 -0.15 1.77
HT 0 -0.05 0.22
SOD 0 -0.05 1.41
CLA 0 -0.15 2.27
NBFIX
SOD CLA -0.08 3.9
END
"""
XML = """<ForceField><AtomTypes><Type name="o" class="o" element="O" mass="16"/>
<Type name="h" class="h" element="H" mass="1"/><Type name="na" class="na" element="Na" mass="23"/>
<Type name="cl" class="cl" element="Cl" mass="35"/></AtomTypes><Residues>
<Residue name="W"><Atom name="O" type="o"/><Atom name="H1" type="h"/><Atom name="H2" type="h"/><Bond from="0" to="1"/>
<Bond from="0" to="2"/></Residue><Residue name="NA"><Atom name="NA" type="na"/></Residue>
<Residue name="CL"><Atom name="CL" type="cl"/></Residue></Residues>
<HarmonicBondForce><Bond class1="o" class2="h" length="0.1" k="4e5"/></HarmonicBondForce>
<HarmonicAngleForce><Angle class1="h" class2="o" class3="h" angle="1.8" k="400"/></HarmonicAngleForce>
<NonbondedForce coulomb14scale="1" lj14scale="1"><Atom class="" charge="0" sigma="1" epsilon="0"/></NonbondedForce>
<LennardJonesForce lj14scale="1"><Atom class="" sigma="0.3" epsilon="0.5"/>
<NBFixPair type1="na" type2="cl" sigma="0.35" epsilon="0.2"/></LennardJonesForce></ForceField>"""


def write_pdb(path, names):
    rows = [
        f"HETATM{k + 1:5d} {atom:<4} {residue:<4} {number:4d}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00"
        for k, ((residue, atom), number, (x, y, z)) in enumerate(zip(names, RESIDUES, 10 * POSITIONS, strict=True))
    ]
    path.write_text("CRYST1   30.000   30.000   30.000  90.00  90.00  90.00\n" + "\n".join(rows) + "\nEND\n")
    return path


@pytest.fixture
def psf(tmp_path):
    rows = [f"{k + 1} A {RESIDUES[k]} {' '.join(map(str, atom))} 0" for k, atom in enumerate(ATOMS)]
    sections = ["PSF EXT", "1 !NTITLE\n* made up", "5 !NATOM\n" + "\n".join(rows), "3 !NBOND: bonds\n1 2 1 3 2 3"]
    sections += ["1 !NTHETA: angles\n2 1 3", *(f"0 !{name}\n" for name in ("NPHI", "NIMPHI", "NDON", "NACC"))]
    sections += ["0 !NNB\n\n0 0 0 0 0", "1 0 !NGRP NST2\n0 0 0"]
    (tmp_path / "all.psf").write_text("\n\n".join(sections) + "\n\n")
    (tmp_path / "toppar").mkdir()
    (tmp_path / "toppar/top.rtf").write_text(RTF)
    (tmp_path / "toppar/par.prm").write_text(PRM)
    (tmp_path / "toppar.str").write_text("toppar/par.prm\n\ntoppar/top.rtf ! the masses\n")
    write_pdb(tmp_path / "all.pdb", [atom[:2] for atom in ATOMS])
    return tmp_path / "all.psf"


def test_a_psf_has_the_energy_of_openmms_reader_whole_and_in_parts(psf):
    files = [str(psf.parent / name) for name in ("toppar/top.rtf", "toppar/par.prm")]
    theirs = app.CharmmPsfFile(str(psf)).createSystem(app.CharmmParameterSet(*files))
    wanted, listing = openmm_terms(theirs, POSITIONS), psf.parent / "toppar.str"
    topology, system, positions, _ = read_files(psf, None, listing, isolated=True)
    assert [(atom.residue.name, atom.name) for atom in topology.atoms()] == [atom[:2] for atom in ATOMS]
    assert [atom.element.symbol for atom in topology.atoms()] == ["O", "H", "H", "Na", "Cl"]
    assert topology.getNumBonds() == 2
    parts = [(kb.load_molecule(f"{psf}:{name}", forcefield=files), 1) for name in ("TIP3", "SOD", "CLA")]
    for each in (system, assemble(parts, None)[1]):
        found = openmm_terms(each, positions)
        assert [found["lj"], found["coulomb"]] == pytest.approx([wanted["lj"], wanted["coulomb"]], rel=1e-9)
    periodic = read_files(psf, None, listing)[1]
    assert periodic.usesPeriodicBoundaryConditions() and periodic.getDefaultPeriodicBoxVectors()[0][0]._value == 3
    with pytest.raises(kb.InputError, match="CHARMM parameter files with --forcefield"):
        read_files(psf)
    with pytest.raises(kb.InputError, match="MASS lines"):
        read_files(psf, None, files[1])


@pytest.mark.parametrize("residue", ["W", "SOL", "XYZ"], ids=["by template", "as water", "by distance"])
@pytest.mark.parametrize("suffix", [".pdb", ".gro"])
def test_a_file_without_bonds_with_forcefield_xml(residue, suffix, tmp_path):
    names = [(residue, "O"), (residue, "H1"), (residue, "H2"), ("NA", "NA"), ("CL", "CL")]
    file = write_pdb(tmp_path / f"all{suffix}", names)
    if suffix == ".gro":
        rows = zip(names, RESIDUES, POSITIONS, strict=True)
        atoms = "".join(f"{k:5d}{r:<5}{a:>5}{1:5d}{x:8.3f}{y:8.3f}{z:8.3f}\n" for (r, a), k, (x, y, z) in rows)
        file.write_text(f"title\n5\n{atoms}3 3 3\n")
    (tmp_path / "field.xml").write_text(XML)
    topology = read_topology(file)
    assert [(atom.residue.name, atom.name) for atom in topology.atoms()] == names
    assert sorted(sorted(atom.index for atom in bond) for bond in topology.bonds()) == [[0, 1], [0, 2]]
    ions = [(kb.load_molecule(f"{file}:{name}", forcefield=tmp_path / "field.xml"), 1) for name in ("NA", "CL")]
    assert read_pair_model(assemble(ions, None)[1]).sigma()[0] == pytest.approx([0.3, 0.35])


def test_residues_of_one_molecule_are_linked_and_charmm_coordinates_are_read(tmp_path):
    atoms = list(zip([1, 1, 1, 2, 2, 2], ["H1", "O1", "C1", "C2", "O2", "H2"], CHAIN_SHAPE, strict=True))
    rows = "".join(f"{k:5d}GLY2 {name:>5}{1:5d}{x:8.3f}{y:8.3f}{z:8.3f}\n" for k, name, (x, y, z) in atoms)
    (tmp_path / "one.gro").write_text(f"title\n6\n{rows}3 3 3\n")
    assert read_topology(tmp_path / "one.gro").getNumBonds() == 5
    rows = "".join(f"1 {k} GLY2 {name} {10 * x} {10 * y} {10 * z} A {k} 0\n" for k, name, (x, y, z) in atoms)
    (tmp_path / "one.crd").write_text(f"* title\n*\n 6 EXT\n{rows}")
    assert read_coordinates(tmp_path / "one.crd")[0] == pytest.approx(CHAIN_SHAPE)


def test_xml_that_openmm_would_evaluate_or_combine_wrongly(tmp_path):
    file = write_pdb(tmp_path / "all.pdb", [("W", "O"), ("W", "H1"), ("W", "H2"), ("NA", "NA"), ("CL", "CL")])
    field = tmp_path / "field.xml"
    field.write_text(XML.replace("<LennardJonesForce", '<LennardJonesForce useDispersionCorrection="1+1"'))
    with pytest.raises(kb.InputError, match="Python"):
        read_files(file, None, field)
    opls = '<Atom type="opls_800" charge="0" sigma="0.3" epsilon="1"/></NonbondedForce>'
    field.write_text(XML.replace('"o"', '"opls_800"').replace("</NonbondedForce>", opls))
    with pytest.warns(kb.KBWarning, match="geometric"):
        read_files(file, None, field)


@pytest.mark.filterwarnings("ignore")
def test_a_prmtop_that_parmed_made_from_a_series(tmp_path):
    changes = {"2 3 4 5 9 20 4.9 2": "2 3 4 5 3 9 2 -3 1 0 0", "0.17 14.027": "0.17 12.011"}
    top = write_top(tmp_path / "all.top", changes, "Chain 2")
    parmed.load_file(str(top)).save(str(tmp_path / "all.prmtop"))
    [kind] = read_molecules(tmp_path / "all.prmtop")
    assert kind.copies == 2
    wanted = openmm_terms(kb.load_molecule(f"{top}:Chain").system, CHAIN_SHAPE)["total"]
    assert openmm_terms(kind.system, CHAIN_SHAPE)["total"] == pytest.approx(wanted, abs=2e-3)


@pytest.mark.parametrize(
    ("mass", "name", "number", "symbol"),
    [
        (1.008, "HS14", 0, "H"),
        (2.014, "D1", None, "H"),
        (12.011, "CL1", None, "C"),
        (14.01, "NA", None, "N"),
        (35.45, "C0A", None, "Cl"),
        (79.9, "B1", 0, "Br"),
        (32.06, "SD", 6, "S"),
        (14.027, "X", None, "C"),
        (14.007, "X", None, "N"),
        (16.043, "M", 0, "C"),
        (15.0001, "N15", 7, "N"),
        (14.0, "C2", None, "C"),
        (0.0, "MW", None, None),
        (72.0, "W", 0, None),
    ],
)
def test_elements(mass, name, number, symbol):
    [element] = elements_by_mass([mass], [name], [number], [])
    assert (element and element.symbol) == symbol


def test_repartitioned_hydrogens():
    elements = elements_by_mass([11.991, 3.024, 13.983, 3.024], ["X"] * 4, [None] * 4, [(0, 1), (0, 2), (2, 3)])
    assert [element.symbol for element in elements] == ["N", "H", "O", "H"]


@pytest.mark.parametrize("last", ["Total,5,1", "30,5,2", "Grand total,5,"])
def test_a_spreadsheets_totals_are_no_row_of_a_log(last):
    rows = logged_rows(f"step,energy,format_version\n10,2,1\n20,3,1\n{last}\n", ["step"], 1)
    assert [row["step"] for row in rows] == ["10", "20"]
