"""A crystal's species with Sage's parameters, from the user's SMILES or from the geometry."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import openmm
from rdkit import Chem

from openmm_kb.builders.sage.chemistry import smiles_of
from openmm_kb.builders.structures.read import drawn_in_smiles
from openmm_kb.builders.templates import Molecule, sage_molecule
from openmm_kb.core.errors import InputError
from openmm_kb.core.units import NM, Floats
from openmm_kb.crystals.chemistry.numbering import Template, renumbered
from openmm_kb.crystals.chemistry.perceive import at_positions, bare_graph, constitution, perceive, smiles_at
from openmm_kb.crystals.crystal import Crystal, CrystalMolecule, hill_formula

_CONGRUENT = 1e-4  # nm between like distances of symmetry copies


@dataclass(frozen=True)
class Species:
    molecules: list[Molecule]
    doubts: tuple[str, ...]


def _elements(structure: Chem.Mol) -> list[str]:
    return [atom.GetSymbol() for atom in structure.GetAtoms()]


def _constitution(structure: Chem.Mol) -> str:
    bonds = [(bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()) for bond in structure.GetBonds()]
    return constitution(_elements(structure), np.array(bonds, dtype=np.int64).reshape(-1, 2))


def _not_in_crystal(structure: Chem.Mol, crystal: Crystal) -> InputError:
    formula = hill_formula(_elements(structure))
    formulas = list(dict.fromkeys(molecule.formula for molecule in crystal.molecules))
    message = f"the SMILES {smiles_of(structure)} is {formula}, and the crystal holds {' and '.join(formulas)}"
    heavy = sorted(symbol for symbol in _elements(structure) if symbol != "H")
    if formula in formulas:
        return InputError(f"{message}, bonded differently, as in an isomer, a tautomer or a zwitterion")
    if any(sorted(symbol for symbol in m.elements if symbol != "H") == heavy for m in crystal.molecules):
        return InputError(
            f"{message}. They differ in hydrogens: the structure must list every one, and the SMILES must have the "
            "crystal's own protonation"
        )
    return InputError(f"{message}; correct it, or leave it out")


def _drawn(smiles: Sequence[str], crystal: Crystal, joined: list[str]) -> dict[str, list[Chem.Mol]]:
    """The molecules of the SMILES by their constitution, which stereoisomers share."""
    drawn: dict[str, list[Chem.Mol]] = {}
    for text in smiles:
        for piece in drawn_in_smiles(text, single=False):
            structure = Chem.AddHs(piece.mol)
            key = _constitution(structure)
            if key not in joined:
                raise _not_in_crystal(structure, crystal)
            drawn.setdefault(key, []).append(structure)
    return drawn


def _in_the_crystal(structure: Chem.Mol, copies: list[CrystalMolecule]) -> list[Chem.Mol]:
    """The drawn structure at the positions of each of its copies."""
    _, fitted = placed(copies, [Template(sage_molecule(structure))])
    return [at_positions(structure, molecule.positions) for molecule in fitted]


def _other_isomers(drawings: list[Chem.Mol], found: list[Chem.Mol]) -> list[str]:
    """A doubt for each drawing whose stereochemistry no molecule of the crystal has."""
    isomers = [Chem.MolFromSmiles(text) for text in dict.fromkeys(map(smiles_of, found))]
    return [
        f"the SMILES {smiles_of(drawing)} is another stereoisomer than the crystal's "
        f"{' and '.join(map(Chem.MolToSmiles, isomers))}; the crystal's was used"
        for drawing in drawings
        if not any(i.HasSubstructMatch(Chem.MolFromSmiles(smiles_of(drawing)), useChirality=True) for i in isomers)
    ]


def _net_charge(molecule: Molecule) -> int:
    return Chem.GetFormalCharge(Chem.MolFromSmiles(molecule.smiles))


def _named_apart(structures: list[Chem.Mol], taken: set[str]) -> list[Molecule]:
    """Water and ions have the PDB's names. The others are MOL, M02, M03 and so on."""
    molecules = []
    for structure in structures:
        molecule, number = sage_molecule(structure), 1
        while molecule.name in taken:
            number += 1
            if f"M{number:02d}" not in taken:
                molecule = sage_molecule(structure, name=f"M{number:02d}")
        taken = taken | {molecule.name}
        molecules.append(molecule)
    return molecules


def species_of(crystal: Crystal, smiles: Sequence[str], given: Sequence[Template]) -> Species:
    """The species that are not among `given`: first those of the SMILES, then those perceived."""
    joined = [constitution(molecule.elements, molecule.bonds) for molecule in crystal.molecules]
    copies: dict[str, list[CrystalMolecule]] = {}
    for key, molecule in zip(joined, crystal.molecules, strict=True):
        copies.setdefault(key, []).append(molecule)
    structures, doubts, charge = [], [], 0
    for key, drawings in _drawn(smiles, crystal, joined).items():
        found = _in_the_crystal(drawings[0], copies.pop(key))
        structures.append(found[0])
        doubts += _other_isomers(drawings, found)
        charge += len(found) * Chem.GetFormalCharge(found[0])
    all_sage = all(template.molecule.smiles for template in given)
    for template in given:
        key = next((key for key, molecules in copies.items() if template.fits(molecules[0])), "")
        number = len(copies.pop(key, []))
        if not number:
            all_sage = False  # so that the mismatch is reported, and not passed over
        elif all_sage:
            charge += number * _net_charge(template.molecule)
    if all_sage and copies:
        perceived = perceive(crystal, list(copies.values()), charge)
        structures += perceived.structures
        doubts += perceived.doubts
    elif all_sage and charge:
        raise InputError(f"with the SMILES given, the cell has a net charge of {charge:+d} e; correct their charges")
    return Species(_named_apart(structures, {template.molecule.name for template in given}), tuple(doubts))


def _rigid_water(positions: Floats, oxygen: int, lengths: dict[frozenset[int], float]) -> Floats:
    """The model's own shape, about the oxygen, in the plane and along the bisector that the file gives."""
    first, second = (atom for atom in range(3) if atom != oxygen)
    arms = positions[[first, second]] - positions[oxygen]
    arms /= np.linalg.norm(arms, axis=1, keepdims=True)
    along, across = arms[0] + arms[1], arms[0] - arms[1]
    if min(np.linalg.norm(along), np.linalg.norm(across)) < 0.1:
        raise InputError("a water molecule's three atoms lie on one line; correct its hydrogens")
    half = lengths[frozenset((first, second))] / 2
    height = np.sqrt(lengths[frozenset((first, oxygen))] ** 2 - half**2)
    middle = positions[oxygen] + height * along / np.linalg.norm(along)
    rigid = positions.copy()
    rigid[[first, second]] = middle + np.outer([half, -half], across / np.linalg.norm(across))
    return rigid


def _bond_lengths(system: openmm.System) -> dict[frozenset[int], float]:
    """Those of least energy, and those of constraints, in nm."""
    rows = [system.getConstraintParameters(k) for k in range(system.getNumConstraints())]
    for force in system.getForces():
        if isinstance(force, openmm.HarmonicBondForce):
            rows += [force.getBondParameters(k) for k in range(force.getNumBonds())]
    return {frozenset(row[:2]): row[2].value_in_unit(NM) for row in rows}


def _with_force_field_hydrogens(molecule: CrystalMolecule, lengths: dict[frozenset[int], float]) -> CrystalMolecule:
    """Each hydrogen moved along its bond to the force field's length."""
    if molecule.formula == "H2O" and len(lengths) == 3:
        return replace(molecule, positions=_rigid_water(molecule.positions, molecule.elements.index("O"), lengths))
    positions = molecule.positions.copy()
    for heavy, hydrogen in [*molecule.bonds.tolist(), *molecule.bonds[:, ::-1].tolist()]:
        if molecule.elements[hydrogen] == "H":
            bond = positions[hydrogen] - positions[heavy]
            positions[hydrogen] = positions[heavy] + bond * lengths[frozenset((heavy, hydrogen))] / np.linalg.norm(bond)
    return replace(molecule, positions=positions)


def _distances(positions: Floats, others: Floats) -> Floats:
    return np.linalg.norm(positions[:, None] - others, axis=2)


def _congruent(first: CrystalMolecule, second: CrystalMolecule) -> bool:
    """Whether one is the other turned or mirrored, atom for atom."""
    if first.elements != second.elements:
        return False
    own, other = (_distances(molecule.positions, molecule.positions) for molecule in (first, second))
    return bool(np.abs(own - other).max() < _CONGRUENT)


def placed(
    molecules: Sequence[CrystalMolecule], templates: list[Template]
) -> tuple[list[int], tuple[CrystalMolecule, ...]]:
    """Each molecule's species, and the molecule in that species' atom order.

    Sage's energy is the same for mirror images, so symmetry copies take the numbering of the first.
    """
    lengths = [_bond_lengths(template.molecule.system) for template in templates]
    numbered: list[tuple[CrystalMolecule, int, CrystalMolecule]] = []
    kinds, results = [], []
    for molecule in molecules:
        earlier = next((entry for entry in numbered if _congruent(entry[0], molecule)), None)
        if earlier is None:
            kind, fitted = renumbered(molecule, templates)
        else:
            first, kind, fitted = earlier
            order = _distances(fitted.positions, first.positions).argmin(axis=1)
            fitted = replace(fitted, positions=molecule.positions[order])
        if templates[kind].molecule.smiles:
            if earlier is None:
                numbered.append((molecule, kind, fitted))
            fitted = _with_force_field_hydrogens(fitted, lengths[kind])
        kinds.append(kind)
        results.append(fitted)
    return kinds, tuple(results)


def isomers(species: Sequence[Molecule], kinds: Sequence[int], molecules: Sequence[CrystalMolecule]) -> tuple[str, ...]:
    """Each molecule's SMILES, with the stereochemistry that it has in the crystal; its formula if it is not Sage's."""
    structures = {}
    for kind, molecule in zip(kinds, molecules, strict=True):
        if kind not in structures and species[kind].smiles:
            structures[kind] = _in_atom_order(species[kind].smiles or "", molecule)
    return tuple(
        smiles_at(structures[kind], molecule.positions) if kind in structures else molecule.formula
        for kind, molecule in zip(kinds, molecules, strict=True)
    )


def _in_atom_order(smiles: str, molecule: CrystalMolecule) -> Chem.Mol:
    """The structure of a SMILES, numbered as the molecule is."""
    structure = Chem.AddHs(Chem.MolFromSmiles(smiles))
    bonds = np.array([(b.GetBeginAtomIdx(), b.GetEndAtomIdx()) for b in structure.GetBonds()]).reshape(-1, 2)
    order = bare_graph(_elements(structure), bonds).GetSubstructMatch(bare_graph(molecule.elements, molecule.bonds))
    return Chem.RenumberAtoms(structure, list(order))
