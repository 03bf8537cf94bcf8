"""Species go by chemistry."""

import io
from types import SimpleNamespace

import numpy as np
import openmm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openmm import app
from rdkit import Chem

import openmm_kb as kb
from openmm_kb.core.chemistry.selection import select_species, species_list
from openmm_kb.core.molecules import find_molecules
from openmm_kb.core.species import resolve_species


def mixture(smiles, names=None, *, listed=True, seed=None):
    """With `seed`, each molecule has its atoms in another order."""
    system, topology, bonds = openmm.System(), app.Topology(), openmm.HarmonicBondForce()
    chain, rng = topology.addChain(), np.random.default_rng(seed)
    for text, name in zip(smiles, names or ["UNK"] * len(smiles), strict=True):
        mol = Chem.AddHs(Chem.MolFromSmiles(text))
        if seed is not None:
            mol = Chem.RenumberAtoms(mol, rng.permutation(mol.GetNumAtoms()).tolist())
        residue, atoms = topology.addResidue(name, chain), []
        for atom in mol.GetAtoms():
            element = app.Element.getByAtomicNumber(atom.GetAtomicNum())
            atoms.append(topology.addAtom(element.symbol, element, residue))
            system.addParticle(element.mass)
        for bond in mol.GetBonds():
            a, b = atoms[bond.GetBeginAtomIdx()], atoms[bond.GetEndAtomIdx()]
            bonds.addBond(a.index, b.index, 0.1 if "H" in (a.name, b.name) else 0.15, 3e5)
            if listed:
                topology.addBond(a, b)
        for a, b in np.argwhere(np.triu(Chem.GetDistanceMatrix(mol) == 2)):  # Urey-Bradley terms are not bonds
            bonds.addBond(atoms[a].index, atoms[b].index, 0.215, 2e4)
    system.addForce(bonds)
    return SimpleNamespace(system=system, topology=topology, name="EX")


def chosen(mix, species):
    return np.flatnonzero(select_species(find_molecules(mix.system), mix.topology, species)).tolist()


SMILES = ["CCO", "COC", "O", "CCO", "Cc1ccccc1C", "Cc1cccc(C)c1", "[Na+]", "[Cl-]", "CC(N)=O", "CC(=N)O"]


@given(st.integers(0, 1000), st.booleans())
def test_each_way_finds_the_substance_in_any_order_of_atoms(seed, listed):
    mix = mixture(SMILES, listed=listed, seed=seed)
    assert chosen(mix, "smiles:OCC") == chosen(mix, "like:3") == chosen(mix, mixture(["OCC"])) == [0, 3]
    assert chosen(mix, ["formula:OH2", "SMILES: COC"]) == [1, 2]
    assert chosen(mix, "smiles:CC1=CC=CC=C1C") == [4]
    assert chosen(mix, "smiles:[Na+].[Cl-]") == [6, 7]
    assert chosen(mix, "smiles:NC(C)=O") == [8]


@pytest.mark.parametrize(
    "smiles", ["c1ccncc1", "C[N+](C)(C)C", "C[N+](=O)[O-]", "[O-]S(=O)(=O)[O-]", "[H][H]", "[BH4-]"]
)
def test_an_example_becomes_a_text_that_selects_it(smiles):
    assert chosen(mixture(["O", smiles]), species_list(mixture([smiles]))) == [1]


def test_a_name_for_two_substances_warns_and_says_how_to_select():
    with pytest.warns(kb.KBWarning, match=r"UNK covers 3 substances.*like:0.*like:1.*formula:H2O"):
        assert chosen(mixture(SMILES[:4]), "UNK") == [0, 1, 2, 3]


def test_default_species_are_told_apart():
    mix = mixture([*SMILES[:4], "N"], ["UNK"] * 4 + ["AMM"], seed=1)
    species = resolve_species(mix.system, None, mix.topology)
    assert species.names == ("UNK-C2H6O", "UNK-C2H6O-2", "UNK-H2O", "AMM")
    assert np.bincount(species.labels).tolist() == [18, 9, 3, 4]
    named = resolve_species(mix.system, {"ether": "smiles:COC", "water": mixture(["O"])}, mix.topology)
    assert np.bincount(named.labels).tolist() == [9, 3, 22]


@pytest.mark.parametrize(("name", "asked"), [("SOL", "SOL"), ("SOL", "HOH"), ("HOH", "WAT"), ("SOL", "resname HOH")])
def test_water_answers_to_its_usual_names(name, asked):
    mix = mixture(["CO", "O"], ["MOH", name])
    assert resolve_species(mix.system, {"w": asked}, mix.topology).labels.tolist() == [1] * 6 + [0] * 3


def test_united_atoms_and_frozen_atoms_keep_their_substance():
    mix = mixture(["[C][C]O", "CCO", "CCO"])
    mix.system.setParticleMass(0, 15.035)
    mix.system.setParticleMass(1, 14.027)
    for atom in range(4, 13):
        mix.system.setParticleMass(atom, 0)
    assert chosen(mix, "smiles:CCO") == [0, 1, 2]


def test_a_residue_of_two_different_chains_is_one_species():
    pdb = "".join(
        f"ATOM  {k + 1:5d}  CA  GLY {chain}{k + 1:4d}       0.000   0.000   0.000  1.00  0.00           C\n"
        for k, chain in enumerate("AABBB")
    )
    topology, system = app.PDBFile(io.StringIO(pdb)).topology, openmm.System()
    for _ in range(5):
        system.addParticle(12.011)
    for first in (0, 2, 3):
        system.addConstraint(first, first + 1, 0.38)
    assert resolve_species(system, None, topology).names == ("GLY",)


@pytest.mark.parametrize(
    ("species", "message"),
    [
        ("formula:C2H6O", "fits 2 isomers"),
        ("formula:CH4", "no molecule matches.*formula:H2O"),
        ("formula:h2o", "not a formula"),
        ("smiles:C(", "not a valid SMILES"),
        ("smiles:", "not a valid SMILES"),
        ("like:4", "from 0 to 3"),
        ("ETH", "out of UNK.*formula:H2O"),
        ([3], "species must be"),
    ],
)
def test_refusals(species, message):
    with pytest.raises(kb.InputError, match=message):
        chosen(mixture(SMILES[:4]), species)


def test_stereoisomers_are_not_told_apart_in_silence():
    with pytest.warns(kb.KBWarning, match="stereoisomers"):
        assert chosen(mixture(["CC=CC"]), "smiles:C/C=C/C") == [0]
