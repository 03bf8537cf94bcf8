"""Sage's parameters, against what the OpenFF toolkit gives."""

import numpy as np
import openmm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rdkit import Chem
from support.layouts import context_of

from openmm_kb import InputError, load_molecule
from openmm_kb.builders.sage.model_file import read_model
from openmm_kb.builders.templates import load_molecules, sage_molecule
from openmm_kb.core.read_pair_model import read_pair_model


def charges(molecule):
    return read_pair_model(molecule.system).charges


def energy(molecule, positions=None, **options):
    context = context_of(molecule.system, molecule.positions if positions is None else positions)
    return context.getState(energy=True, **options).getPotentialEnergy()._value


def test_the_reference_molecules_have_the_toolkits_charges_and_energies(data):
    path = data / "chemistry/sage_reference.sdf"
    records = list(Chem.SDMolSupplier(str(path), removeHs=False))
    assert len(records) == 80
    for number, record in enumerate(records, 1):
        molecule = load_molecule(f"{path}:{number}")
        np.testing.assert_allclose(molecule.positions, record.GetConformer().GetPositions() / 10, atol=1e-12)
        np.testing.assert_allclose(charges(molecule), np.array(record.GetProp("charges").split(), float), atol=1e-5)
        assert energy(molecule) == pytest.approx(float(record.GetProp("total")), abs=2e-3), molecule.smiles


# From OpenFF NAGL 0.5.5. Each needs the table of small molecules, a normalization, or the mean over resonance forms.
@pytest.mark.parametrize(
    ("smiles", "heavy"),
    [
        ("O=S=O", [-0.5756, 1.1511, -0.5756]),
        ("C[C+](N)N", [-0.201, 0.4782, -0.463, -0.463]),
        ("CN=[N+]=[N-]", [0.106, -0.3892, 0.1994, -0.0577]),
        ("Cc1nnn[n-]1", [-0.0625, 0.3276, -0.4629, -0.1914, -0.1914, -0.4629]),
        ("Nc1cc[nH+]cc1", [-0.7081, 0.3577, -0.2596, 0.0236, -0.1668, 0.0236, -0.2596]),
        ("[O-]c1cc[n+](C)cc1", [-0.5756, 0.5744, -0.3017, 0.0774, -0.5408, 0.2023, 0.0774, -0.3017]),
        ("CN(C)C(=[NH2+])NC(N)=N", [0.0034, -0.2641, 0.0034, 0.511, -0.4887, -0.4523, 0.6589, -0.9065, -0.7838]),
    ],
)
def test_charges_that_the_network_alone_does_not_give(smiles, heavy):
    molecule = sage_molecule(Chem.AddHs(Chem.MolFromSmiles(smiles)))
    np.testing.assert_allclose(charges(molecule)[: len(heavy)], heavy, atol=2e-4)


def test_both_drawings_of_a_sulfoxide_are_one_molecule():
    double, separated = (load_molecule(smiles=text) for text in ("CS(=O)C", "C[S+]([O-])C"))
    assert energy(separated, double.positions) == pytest.approx(energy(double), abs=1e-9)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.sampled_from(["[NH3+]CC([O-])=O", "c1c[nH+]c[nH]1", "CS(=O)(=O)[O-]", "C[N+](=O)[O-]"]), st.randoms())
def test_the_order_of_the_atoms_changes_nothing(smiles, random):
    mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
    order = random.sample(range(mol.GetNumAtoms()), mol.GetNumAtoms())
    plain, shuffled = load_molecule(smiles=smiles), sage_molecule(Chem.RenumberAtoms(mol, order))
    np.testing.assert_allclose(charges(shuffled), charges(plain)[order], atol=1e-6)
    assert charges(shuffled).sum() == pytest.approx(Chem.GetFormalCharge(mol), abs=1e-12)
    assert energy(shuffled, plain.positions[order]) == pytest.approx(energy(plain), abs=1e-3)


def test_a_smiles_gives_the_same_molecule_each_time_and_keeps_its_hand():
    first, again, mirror = (load_molecule(smiles=f"C[C{hand}H](N)C(=O)O") for hand in ("@", "@", "@@"))
    np.testing.assert_array_equal(first.positions, again.positions)
    assert openmm.XmlSerializer.serialize(first.system) == openmm.XmlSerializer.serialize(again.system)
    volumes = [np.linalg.det(m.positions[[0, 2, 3]] - m.positions[1]) for m in (first, mirror)]
    assert volumes[0] * volumes[1] < 0


def test_water_is_rigid_tip3p_and_a_salt_comes_apart():
    acetate, sodium, water, ethanol = load_molecules(["smiles:CC(=O)[O-].[Na+].O.O", "smiles:CCO"])
    assert [m.name for m in (acetate, sodium, water, ethanol)] == ["MOL", "NA", "HOH", "M04"]
    assert (charges(acetate).sum(), charges(sodium).sum()) == pytest.approx((-1, 1))
    ours, theirs = read_pair_model(water.system), read_pair_model(load_molecule("water").system)
    assert water.system.getNumConstraints() == 3
    np.testing.assert_allclose(ours.charges, theirs.charges)
    assert ours.c6.max() == pytest.approx(theirs.c6.max(), rel=1e-3)


@pytest.mark.parametrize(
    ("smiles", "message"),
    [
        ("OB(O)c1ccccc1", r"B \(boron\).*another force field"),
        ("C[Si](C)(C)C", "silicon"),
        ("[Ca+2]", "calcium"),
        ("C[Li]", "only as a lone atom"),
        ("FS(F)(F)(F)(F)F", "angle F–S–F.*another force field"),
        ("[O-][Cl+3]([O-])([O-])[O-]", "bond (O–Cl|Cl–O)"),
        ("C[CH2]", "radical"),
        ("C(C)(C)(C)(C)C", "too many bonds"),
        ("c1cccn1", "lack its hydrogen"),
        ("CC(", "no valid SMILES"),
        ("", "no valid SMILES"),
        ("CC(=O)[O-].[Na+]", "2 molecules or ions"),
        ("C" * 400, "1 to 1,000 atoms"),
    ],
    ids=lambda text: text[:20],
)
def test_what_sage_does_not_cover_is_refused(smiles, message):
    with pytest.raises(InputError, match=message):
        load_molecule(smiles=smiles)


def test_another_model_file_is_never_opened(tmp_path):
    (tmp_path / "model.pt").write_bytes(b"not the model")
    with pytest.raises(InputError, match="SHA-256"):
        read_model(tmp_path / "model.pt", "0" * 64)
