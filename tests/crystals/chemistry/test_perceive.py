"""Bond orders and charges from the geometry, the SMILES that overrides them, and what must be refused."""

import re

import numpy as np
import openmm
import pytest
from rdkit import Chem
from rdkit.Chem import AllChem
from support.crystals import cell_in_angstroms, cif_path, cif_text, p1_atoms, read_cif, real_crystal

import openmm_kb as kb
from openmm_kb.crystals.match import match_crystal

pytestmark = pytest.mark.filterwarnings("ignore:.*(voids|has disorder|saved in P 1):openmm_kb.KBWarning")


def canonical(smiles):
    return {Chem.CanonSmiles(text) for text in smiles}


def apart(folder, smiles, without=(), formula=""):
    """A cell of well-parted molecules in MMFF94's geometry, with X-ray bonds to hydrogen and shuffled atoms."""
    atoms, pieces = [], smiles.split(".")
    for k, text in enumerate(pieces):
        mol = Chem.AddHs(Chem.MolFromSmiles(text))
        AllChem.EmbedMolecule(mol, randomSeed=1)
        AllChem.MMFFOptimizeMolecule(mol)
        positions = mol.GetConformer().GetPositions()
        for atom in mol.GetAtoms():
            position = positions[atom.GetIdx()]
            if atom.GetSymbol() == "H":
                parent = atom.GetNeighbors()[0]
                if parent.GetSymbol() in without:
                    continue
                position = 0.88 * position + 0.12 * positions[parent.GetIdx()]
            atoms.append((atom.GetSymbol(), *(position / [13 * len(pieces), 14, 15] + [k / len(pieces), 0, 0])))
    atoms = [atoms[k] for k in np.random.default_rng(0).permutation(len(atoms))]
    stated = f"_symmetry_space_group_name_H-M P1\n_chemical_formula_sum '{formula}'"
    return read_cif(folder, cif_text((13 * len(pieces), 14, 15, 90, 90, 90), atoms, stated))


@pytest.mark.parametrize(
    ("name", "smiles"),
    [
        ("crystals/paracetamol", "CC(=O)Nc1ccc(O)cc1"),
        ("crystals/urea", "NC(N)=O"),
        ("crystals/dmso", "CS(C)=O"),
        ("crystals/naphthalene", "c1ccc2ccccc2c1"),
        ("crystals/terephthalic", "OC(=O)c1ccc(cc1)C(=O)O"),
        ("chemistry/thienyl", "O=C/C(=C\\c1cccs1)[N+](=O)[O-]"),
        ("chemistry/isonicotinamide", "NC(=O)c1cc[n+]([O-])cc1"),
        ("chemistry/aminobenzoic", "[NH3+]c1cccc(C(=O)[O-])c1"),
        ("chemistry/oxalic", "OC(=O)C(=O)O"),
    ],
)
def test_real_crystals(data, name, smiles):
    [path] = data.glob(f"{name}*.cif")
    matched = match_crystal(kb.read_crystal(path))
    assert set(matched.smiles) == canonical([smiles])
    assert all("disorder" in problem for problem in matched.problems)


@pytest.mark.parametrize(
    "smiles",
    [
        "NC(N)=[NH2+].[O-][N+](=O)[O-]",
        "[NH4+].OP(=O)(O)[O-]",
        "[NH3+]CC[NH3+].[O-]S(=O)(=O)[O-]",
        "C[n+]1ccccc1.[Br-].O",
        "[Na+].CC(=O)[O-]",
        "C[NH3+].OC(=O)/C=C\\C(=O)[O-]",
        "[NH3+]CCS(=O)(=O)[O-]",
        "O=C1C=CC(=O)C=C1.Oc1ccc(O)cc1",
        "C[N+](C)(C)[O-]",
        "CN=[N+]=[N-]",
        "C[S@](=O)c1ccccc1",
        "C[S+](C)C.[I-]",
        "S=C1SC=CS1",
        "c1ccc2nsnc2c1",
    ],
)
def test_salts_zwitterions_and_sulfur(tmp_path, smiles):
    assert set(match_crystal(apart(tmp_path, smiles)).smiles) == canonical(smiles.split("."))


def test_an_octahedral_anion(tmp_path):
    atoms = [("K", 0.5, 0.5, 0.5), ("P", 0, 0, 0), ("F", 0.204, 0, 0)]
    salt = read_cif(tmp_path, cif_text((7.8, 7.8, 7.8, 90, 90, 90), atoms, "_symmetry_space_group_name_H-M Fm-3m"))
    assert match_crystal(salt).smiles == ("[K+]", "F[P-](F)(F)(F)(F)F")


def test_both_enantiomers_share_their_parameters(tmp_path):
    hands = ["C[C@H](O)C(=O)O", "C[C@@H](O)C(=O)O"]
    racemate = apart(tmp_path, ".".join(hands))
    for given in (None, "smiles:CC(O)C(=O)O", f"smiles:{hands[0]}", [f"smiles:{hand}" for hand in hands]):
        matched = match_crystal(racemate, given)
        assert (len(matched.species), set(matched.smiles), len(matched.problems)) == (1, canonical(hands), 1)
    with pytest.warns(kb.KBWarning, match="another stereoisomer"):
        assert set(match_crystal(apart(tmp_path, hands[0]), f"smiles:{hands[1]}").smiles) == canonical(hands[:1])


def test_hydrogens_go_to_the_force_fields_distances_and_nothing_else_moves(data):
    crystal = real_crystal(data, "fluorocytosine")
    with pytest.warns(kb.KBWarning, match="clash .H32···H51 1.04 Å"):
        _, system, positions = kb.build_crystal(crystal, repeats=(1, 2, 1), cutoff=0.5)
        matched = match_crystal(crystal)
    assert matched.describe()[0] == "Molecules in the cell: 8 × Nc1nc(=O)[nH]cc1F + 20 × O"
    assert system.getNumConstraints() == 2 * (8 * 4 + 20 * 3)
    for k in range(system.getNumConstraints()):
        a, b, length = system.getConstraintParameters(k)
        assert np.linalg.norm(positions[a] - positions[b]) == pytest.approx(length / openmm.unit.nanometer, abs=1e-9)
    before, after = (cell.positions[np.array(cell.elements) != "H"] for cell in (crystal, matched.crystal))
    assert sorted(before.tolist()) == sorted(after.tolist())


def test_a_smiles_may_name_some_species_and_gives_the_same_crystal(tmp_path):
    crystal = apart(tmp_path, "C[NH3+].CC(=O)[O-].O")
    perceived = match_crystal(crystal)
    for given in ("smiles:[O-]C(C)=O", "smiles:O.C[NH3+].CC([O-])=O", kb.load_molecule(smiles="C[NH3+]")):
        matched = match_crystal(crystal, given)
        assert matched.isomers == perceived.isomers
        assert np.sort(matched.crystal.positions, axis=0) == pytest.approx(np.sort(perceived.crystal.positions, axis=0))
        assert len({molecule.name for molecule in matched.species}) == 3


@pytest.mark.parametrize(
    ("smiles", "message"),
    [
        ("CC(O)=Nc1ccc(O)cc1", "bonded differently"),
        ("CC(=O)N=C1C=CC(=O)C=C1", "differ in hydrogens"),
        ("CCO", "is C2H6O, and the crystal holds C8H9NO2"),
        ("CC(=O", "no valid SMILES"),
    ],
)
def test_a_wrong_smiles_is_refused(data, smiles, message):
    with pytest.raises(kb.InputError, match=message):
        match_crystal(real_crystal(data, "paracetamol"), f"smiles:{smiles}")


@pytest.mark.filterwarnings("ignore:.*missing")
@pytest.mark.parametrize(
    ("smiles", "without"),
    [
        ("CC(=O)Nc1ccc(O)cc1", "NO"),
        ("Oc1ccc(O)cc1", "O"),
        ("OC(=O)c1ccc(cc1)C(=O)O", "O"),
        ("NC(=O)c1cnccn1", "N"),
        ("Nc1ccccc1[N+](=O)[O-]", "N"),
        ("C[NH3+].[Cl-]", "N"),
        ("CNNC", "N"),
        ("CC#N.O", "O"),
    ],
)
def test_missing_hydrogens_make_no_other_compound_even_without_a_formula(tmp_path, smiles, without):
    with pytest.raises(kb.InputError, match=r"[Hh]ydrogen.* missing"):
        match_crystal(apart(tmp_path, smiles, without))


def test_the_formula_holds_until_a_smiles_overrides_it(tmp_path):
    with pytest.warns(kb.KBWarning, match="hydrogens are missing"):
        crystal = apart(tmp_path, "O=C1C=CC(=O)C=C1", formula="C6 H6 O2")
    with pytest.raises(kb.InputError, match=r"stated formula makes C6H6O2.*give the SMILES"):
        match_crystal(crystal)
    assert "hydrogens are missing" in match_crystal(crystal, "smiles:O=C1C=CC(=O)C=C1").problems[0]


@pytest.mark.parametrize(
    ("smiles", "message"), [("C[Si](C)(C)C", "no parameters for Si"), ("[Zn+2].[Cl-].[Cl-]", "Zn")]
)
def test_what_sage_lacks_is_named(tmp_path, smiles, message):
    with pytest.raises(kb.InputError, match=f"{message}.*force field"):
        match_crystal(apart(tmp_path, smiles))


def test_a_clash_of_the_ordered_copy_and_a_void_are_problems(tmp_path, data):
    with pytest.warns(kb.KBWarning, match=r"F1A···H4D 1.94 Å\). The ordered copy"):
        match_crystal(kb.read_crystal(cif_path(data, "disorder")))
    benzene = kb.read_crystal("benzene")
    assert match_crystal(benzene).problems == ()
    three = read_cif(tmp_path, cif_text(cell_in_angstroms(benzene), p1_atoms(benzene)[12:]))
    assert re.match("the cell has voids", match_crystal(three, "benzene").problems[0])
