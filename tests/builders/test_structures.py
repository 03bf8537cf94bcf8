"""SDF, MOL and MOL2 files, as programs write them and people save them."""

import numpy as np
import pytest
from rdkit import Chem
from rdkit.Chem import AllChem

from openmm_kb import InputError, KBWarning, load_molecule
from openmm_kb.builders.structures import read


def embedded(smiles):
    """With its atoms reversed, so that the hydrogens come first."""
    mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
    AllChem.EmbedMolecule(mol, randomSeed=1)
    return Chem.RenumberAtoms(mol, list(range(mol.GetNumAtoms()))[::-1])


def sybyl(atom):
    symbol = atom.GetSymbol()
    if symbol == "H":
        return symbol
    if atom.GetIsAromatic():
        return f"{symbol}.ar"
    return f"{symbol}.{1 + sum(str(atom.GetHybridization()) > name for name in ('SP', 'SP2'))}"


def mol2(mol, kind=sybyl):
    """It has no formal charges, and leaves aromatic bonds open."""
    lines = ["# a comment", "@<TRIPOS>MOLECULE", "title", f"{mol.GetNumAtoms()} {mol.GetNumBonds()}", "SMALL"]
    lines += ["NO_CHARGES", "", "@<TRIPOS>ATOM"]
    for k, (atom, (x, y, z)) in enumerate(zip(mol.GetAtoms(), mol.GetConformer().GetPositions(), strict=True), 1):
        lines.append(f"{k} {atom.GetSymbol()}{k} {x:.4f} {y:.4f} {z:.4f} {kind(atom)} 1 LIG 0.0")
    lines.append("@<TRIPOS>BOND")
    for k, bond in enumerate(mol.GetBonds(), 1):
        order = "ar" if bond.GetIsAromatic() else round(bond.GetBondTypeAsDouble())
        lines.append(f"{k} {bond.GetBeginAtomIdx() + 1} {bond.GetEndAtomIdx() + 1} {order}")
    return "\n".join([*lines, ""])


def sdf(mol):
    return Chem.MolToMolBlock(mol) + ">  <note>\nmelts at 80 °C\n\n$$$$\n"


def loaded(tmp_path, name, text, choice=""):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_molecule(f"{tmp_path / name}{choice}")


WRITERS = {"a.sdf": sdf, "a.MOL": Chem.MolToV3KMolBlock, "a.mol2": mol2}
SAVED = {
    "clean": lambda text: text.encode(),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "utf-16": lambda text: text.encode("utf-16"),
    "blank rows": lambda text: text.replace("\n", "  \n\n").encode("utf-8-sig"),
    "title": lambda text: ("From Zoë's notebook\n" + text).encode(),
    "trimmed": lambda text: text.strip().encode(),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("saved", SAVED)
def test_a_file_keeps_its_order_and_positions(tmp_path, name, saved):
    mol = embedded("[NH3+]c1cccc(C(=O)[O-])c1")
    molecule = loaded(tmp_path, name, SAVED[saved](WRITERS[name](mol)))
    assert molecule.smiles == "[NH3+]c1cccc(C(=O)[O-])c1"
    assert [atom.element.symbol for atom in molecule.topology.atoms()] == [atom.GetSymbol() for atom in mol.GetAtoms()]
    np.testing.assert_allclose(molecule.positions, mol.GetConformer().GetPositions() / 10, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*is taken for an ion")
@pytest.mark.parametrize("smiles", ["Cc1nnn[n-]1", "c1c[nH+]c[nH]1", "C[N+]#[C-]", "C[N+](=O)[O-]", "CN=[N+]=[N-]"])
@pytest.mark.parametrize("kind", [sybyl, lambda atom: atom.GetSymbol().lower() + "a"], ids=["sybyl", "gaff"])
def test_mol2_formal_charges_come_from_the_valences(tmp_path, smiles, kind):
    found = loaded(tmp_path, "a.mol2", mol2(embedded(smiles), kind)).smiles
    assert Chem.MolToInchi(Chem.MolFromSmiles(found)) == Chem.MolToInchi(Chem.MolFromSmiles(smiles))


@pytest.mark.parametrize("name", WRITERS)
def test_hydrogens_are_added_with_a_warning(tmp_path, name):
    mol = Chem.RemoveHs(embedded("CC(C)=O"))
    with pytest.warns(KBWarning, match="6 hydrogens were added"):
        molecule = loaded(tmp_path, name, WRITERS[name](mol))
    assert molecule.smiles == "CC(C)=O"
    np.testing.assert_allclose(molecule.positions[:4], mol.GetConformer().GetPositions() / 10, atol=1e-5)


@pytest.mark.parametrize("smiles", ["CC(=O)O", "Cc1ccc[nH]1"])
def test_a_mol2_without_hydrogens_never_becomes_an_ion(tmp_path, smiles):
    with pytest.raises(InputError, match="save it with its hydrogens"):
        loaded(tmp_path, "a.mol2", mol2(Chem.RemoveHs(embedded(smiles))))


def test_a_flat_drawing_is_built_in_space_with_its_wedges(tmp_path):
    drawing = Chem.MolFromSmiles("C[C@H](N)/C=C/F")
    with pytest.warns(KBWarning, match="flat drawing"):
        assert loaded(tmp_path, "a.mol", Chem.MolToMolBlock(drawing)).smiles == Chem.MolToSmiles(drawing)
    with pytest.warns(KBWarning, match="leaves a stereocentre"):
        load_molecule(smiles="CC(N)F")


def test_open_babels_code_for_an_open_double_bond(tmp_path):
    text = Chem.MolToV3KMolBlock(embedded("C=C"))
    (line,) = [line for line in text.splitlines() if line.endswith((" 2 6 5", " 2 5 6"))]
    assert loaded(tmp_path, "a.mol", text.replace(line, line + " CFG=4")).smiles == "C=C"


def test_one_record_is_picked_by_its_number(tmp_path):
    text = sdf(embedded("CO")) + sdf(embedded("CN"))
    assert loaded(tmp_path, "a.sdf", text, ":2").smiles == "CN"
    for choice, message in (("", "pick one by its number"), (":3", "from 1 to 2")):
        with pytest.raises(InputError, match=message):
            loaded(tmp_path, "a.sdf", text, choice)


def test_bad_files_are_refused_with_the_cause(tmp_path):
    mol = embedded("CCO")
    in_nm = Chem.Mol(mol)
    in_nm.GetConformer().SetPositions(mol.GetConformer().GetPositions() / 10)
    for name, text, message in [
        ("a.mol2", "ethanol", "no molecule"),
        ("a.sdf", "name,smiles\nethanol,CCO\n", "no MOL or SDF file"),
        ("a.sdf", sdf(mol)[:300], "cut short"),
        ("a.sdf", sdf(in_nm), "ångströms"),
        ("a.mol2", mol2(mol).rsplit("\n", 2)[0], "announces 9 atoms and 8 bonds"),
        ("a.sdf", b" " * (read.LIMIT_MB * 10**6 + 1), "limit"),
    ]:
        with pytest.raises(InputError, match=message):
            loaded(tmp_path, name, text)
