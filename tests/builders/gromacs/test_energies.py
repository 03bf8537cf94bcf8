"""Our reading of a topology against `gmx mdrun -rerun`, term by term."""

import shutil

import numpy as np
import pytest
from support.gromacs import gmx, gromacs_terms, openmm_terms
from support.tops import CHAIN_SHAPE, WATER_SHAPE, write_top

import openmm_kb as kb
from openmm_kb.builders.assemble import assemble
from openmm_kb.builders.files import read_coordinates, read_files
from openmm_kb.builders.gromacs.top import Top, system_of

RULE_1 = {"1 2 yes": "1 1 yes", "0.34 0.45": "0.0028 4.3e-6", "0.30 0.71": "0.0021 1.5e-6"}
RULE_1 |= {"0.11 0.06": "0 1e-9", "0.315 0.64": "0.0025 2.4e-6"}
RULE_3 = {"1 2 yes": "1 3 yes"}
SPECIAL = {";types": "[ nonbond_params ]\nho c3 1 0.2 0.3\nos ow 1 0.28 0.9\nos os 1 0.27 0.5"}
BY_TYPE = {"1 2 3 4 1 0 0.7 3": "1 2 3 4 1", "2 3 4 5 9 20 4.9 2": "2 3 4 5 9", "3 4 5 6 1 0 0.7 3": "3 4 5 6 9"}


def dihedral_types(lines):
    return BY_TYPE | {";types": "[ dihedraltypes ]\n" + lines}


def site(section, line):
    terms = f"[ {section} ]\n{line}\n[ exclusions ]\n7 1 2 3 4 5"
    return {";atoms": "7 lp 1 CHN LP 1 -0.1", "0.38 1.008": "0.48 1.008", ";terms": terms}


CHANGES = {
    "as it is": {},
    "rule 1": RULE_1,
    "rule 3": RULE_3,
    "nonbond_params": SPECIAL,
    "nonbond_params, rule 3": SPECIAL | RULE_3,
    "nonbond_params, rule 1": RULE_1 | {";types": "[ nonbond_params ]\nho c3 1 0 2e-7\now os 1 0.002 3e-6"},
    "an unlisted pair": {"2 5 1\n": ""},
    "a pair listed twice": {"2 5 1\n": "2 5 1\n5 2 1\n"},
    "a pair that is not excluded": {"2 5 1\n": "2 5 1\n1 6 1\n"},
    "a pair with no torsion": SPECIAL | {"1 2 3 4 1 0 0.7 3\n": ""},
    "pairs with parameters": RULE_3 | {"1 4 1\n": "1 4 1 0.2 0.1\n", "2 5 1\n": "2 5 2 0.6 0.3 -0.4 0.25 0.3\n"},
    "a negative sigma": {"1 4 1\n": "1 4 1 -0.2 0.1\n"},
    "pairtypes": {";types": "[ pairtypes ]\nc3 ho 1 0.2 0.1\nos os 1 0.3 0.2", "yes 0.5": "no 0.5"},
    "a type with epsilon but no sigma": {"0.11 0.06": "0 0.2", "1.008 0.0 A 0.0 0.0": "1.008 0.0 A 0.0 0.1"},
    "nrexcl 2": {"Chain 3": "Chain 2"},
    "nrexcl 1": {"Chain 3": "Chain 1", "1 4 1\n2 5 1\n3 6 1\n": ""},
    "nrexcl 4": {"Chain 3": "Chain 4"},
    "exclusions": {";terms": "[ exclusions ]\n6 1 3\n2"},
    "short defaults": {"1 2 yes 0.5 0.8333": "1 2", "1 4 1\n2 5 1\n3 6 1\n": ""},
    "fewest wildcards": dihedral_types("X O C X 9 0 1 3\nH O C X 9 10 2 2\nX X C X 9 0 5 1"),
    "first of equals": dihedral_types("X O C C 9 0 1 3\nH O C X 9 10 2 2\nX C C X 9 0 5 1\nO C X X 9 0 3 2"),
    "several terms": dihedral_types("H O C C 9 0 1 3\nH O C C 9 30 2 1\nH O C C 9 0 1 3\nC C 9 0 5 1\nC C 9 9 1 2"),
    "a later type wins": dihedral_types("H O C C 1 0 1 3\nX C C X 1 0 5 1\nC C O H 1 30 2 1"),
    "impropers by two types": {
        ";types": "[ dihedraltypes ]\nC O 2 300 40\nO C 4 180 3 2",
        ";terms": "3 2 4 5 2\n1 2 3 4 4",
    },
    "other torsions": {";terms": "1 2 3 4 3 9 2 -3 1 0.5 0.2\n2 3 4 5 5 1 2 3 4\n3 4 5 6 1 40 2 0\n3 4 5 6 9 40 2 -2"},
    "types of bonds and angles": {
        ";types": "[ bondtypes ]\nO H 1 0.1 1e5\nH O 1 0.09 2e5\nH O 2 0.1 9e6\n[ angletypes ]\nH O C 1 99 300\n"
        "C O H 5 100 200 0.2 3000\n[ constrainttypes ]\nC C 1 0.158",
        "1 2 1 0.097 400000": "1 2",
        "5 6 1 0.097 400000": "5 6 2",
        "3 4 1 0.153 250000\n": "",
        "1 2 3 1 108 400": "1 2 3",
        "4 5 6 1 108 400": "4 5 6 5",
        ";terms": "[ constraints ]\n3 4 1",
    },
    "other bonds": {"2 3 1 0.142 270000": "2 3 3 0.14 380 19\n1 6 6 0.4 500\n2 5 5"},
    "state B": {"0.17 14.027": "0.17 14.027 os 0.3 16", "0.153 250000": "0.153 250000 0.2 100"},
    "defines": {
        ";types": "#define gb_1 0.15 7e6\n#define gb_10 0.14 8e6\n#define EMPTY\n#ifdef NO\n#undef gb_1\n#endif",
        "2 3 1 0.142 270000": "2 3 2 gb_10 EMPTY",
        "3 4 1 0.153 250000": "3 4 2 \\\n gb_1",
        "2 3 4 1 110 560": "#ifndef FLEXIBLE\n2 3 4 2 110 560\n#else\n2 3 4 1 90 100\n#endif",
    },
    "flexible water": {";types": "#define FLEXIBLE"},
    "settles without exclusions": {"[ exclusions ]\n1 2 3\n2 1 3\n": ""},
    "a later atom type wins": {";types": "os O 8 15.999 0.0 A 0.28 0.5"},
    "sections in capitals": {"[ pairs ]": "[PAIRS]", "[ moleculetype ]": "[ Molecule_Type ]"},
    "site 1": site("virtual_sites1", "7 2 1"),
    "site 2": site("virtual_sites2", "7 2 3 1 -0.3"),
    "site 2fd": site("virtual_sites2", "7 2 3 2 -0.05"),
    "site 3": site("dummies3", "7 2 1 3 1 0.2 0.3"),
    "site 3fd": site("virtual_sites3", "7 2 1 3 2 0.3 -0.06"),
    "site 3fad": site("virtual_sites3", "7 2 3 4 3 110 0.07"),
    "site 3out": site("virtual_sites3", "7 2 1 3 4 -0.3 -0.2 4"),
    "site 4fdn": site("virtual_sites4", "7 3 1 2 4 2 0.9 1.2 0.08"),
    "site at a centre": site("virtual_sitesn", "7 1 1 2 3 4"),
    "site at the centre of mass": site("virtual_sitesn", "7 2 1 2 3"),
    "site by weights": site("virtual_sitesn", "7 3 1 0.5 2 2 3 1 4 1 5 3"),
}
QUICK = ("nonbond_params, rule 3", "first of equals", "site 2fd")


def mixture(changes):
    """Two chains with a water between them in the file. Any virtual site starts in a wrong place."""
    chain = np.vstack([CHAIN_SHAPE, [[0.1, 0.1, 0.1]]]) if ";atoms" in changes else CHAIN_SHAPE
    return np.vstack([chain, WATER_SHAPE, chain[:, [1, 2, 0]] + [0.2, 0.4, -0.1]])


def assert_same(system, wanted, positions):
    found = openmm_terms(system, positions)
    for term, energy in wanted.items():
        # The two programs lay different splines through a map's points.
        loose = term in ("cmap", "total") and wanted["cmap"]
        assert found[term] == pytest.approx(energy, rel=2e-8, abs=0.01 if loose else 2e-6), term


@pytest.mark.parametrize("name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in CHANGES])
def test_energy_is_gromacss(name, tmp_path):
    top = write_top(tmp_path / "all.top", CHANGES[name], "Chain 1\nsol 1\nChain 1")
    positions = mixture(CHANGES[name])
    wanted = gromacs_terms(top, positions)
    assert_same(read_files(top, flexible=True)[1], wanted, positions)
    assert_same(system_of(Top(top).contents, None, True), wanted, positions)
    chain = kb.load_molecule(write_top(tmp_path / "chain.top", CHANGES[name]))
    contents = [(chain, 1), (kb.load_molecule(f"{top}:SOL"), 1), (chain, 1)]
    assert_same(assemble(contents, None, constraints=False)[1], wanted, positions)


@pytest.mark.parametrize("name", ["site 2fd", "site 1", "other torsions"])
def test_platforms_agree(name, platform, tmp_path):
    system = read_files(write_top(tmp_path / "all.top", CHANGES[name], "Chain 1\nSOL 1\nChain 1"))[1]
    wanted, found = (openmm_terms(system, mixture(CHANGES[name]), each)["total"] for each in (None, platform))
    assert found == pytest.approx(wanted, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "water"),
    [("amber99sb-ildn", "tip5p"), ("charmm27", "tips3p"), ("oplsaa", "tip4p"), ("gromos54a7", "spc")],
)
def test_a_peptide_in_water_as_pdb2gmx_writes_it(field, water, tmp_path):
    from rdkit import Chem
    from rdkit.Chem import AllChem

    peptide = Chem.AddHs(Chem.MolFromSequence("MWDPNKY"))
    AllChem.EmbedMolecule(peptide, randomSeed=1, useRandomCoords=True)
    Chem.MolToPDBFile(Chem.RemoveHs(peptide), str(tmp_path / "peptide.pdb"), flavor=2)
    gmx(tmp_path, "pdb2gmx", "-f", "peptide.pdb", "-ff", field, "-water", water)
    gmx(tmp_path, "editconf", "-f", "conf.gro", "-box", "4", "-o", "boxed.gro")
    solvent = {"tip5p": "tip5p.gro", "tip4p": "tip4p.gro"}.get(water, "spc216.gro")
    gmx(tmp_path, "solvate", "-cp", "boxed.gro", "-cs", solvent, "-shell", "0.32", "-p", "-o", "topol.gro")
    top, positions = tmp_path / "topol.top", read_coordinates(tmp_path / "topol.gro")[0] - 2
    wanted = gromacs_terms(top, positions)
    topology, system, _, _ = read_files(top, isolated=True, flexible=True)
    assert_same(system, wanted, positions)
    assert_same(system_of(Top(top).contents, None, True), wanted, positions)
    assert all(atom.element.symbol == atom.name[0] for atom in topology.atoms() if atom.name[0] not in "ML")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chloroform", "dmso", "mannitol", "naphthalene"])
def test_real_molecules(name, data, tmp_path):
    top = shutil.copy(data / f"molecules/{name}.top", tmp_path / "one.top")
    molecule = kb.load_molecule(data / f"molecules/{name}.top")
    positions = molecule.positions - molecule.positions.mean(0)
    assert_same(system_of(Top(top).contents, None, True), gromacs_terms(top, positions), positions)
