"""The species of a crystal as RDKit molecules, held to the file's formula and to their own geometry."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from rdkit import Chem, rdBase

from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Floats, Ints
from openmm_kb.crystals.chemistry.bond_orders import STATES, LewisStructure, lewis_structures
from openmm_kb.crystals.chemistry.misfits import misfits
from openmm_kb.crystals.crystal import Crystal, CrystalMolecule

OVERRIDE = 'If the atoms are right as they are, give the SMILES (--smiles, or molecules="smiles:...")'
_COMPLETE = "Complete the structure with a crystallographic program, or take another determination"
_BOND_TYPES = {1: Chem.BondType.SINGLE, 2: Chem.BondType.DOUBLE, 3: Chem.BondType.TRIPLE}
_WITHOUT_HAND = Chem.MolFromSmarts("[$([P,S](~[OX1])~[OX1]),X5,X6]")  # phosphates, sulfonates and PF₆⁻
_LABILE_DOUBLE = Chem.MolFromSmarts("[$([N+]=C-[NX3]),$([NX2H1])]=C")  # amidinium ions and N–H imines have no E and Z


@dataclass(frozen=True)
class Perceived:
    """One structure for each species, with the atom order of its first molecule, and what is doubtful about them."""

    structures: list[Chem.Mol]
    doubts: list[str]


def bare_graph(elements: Sequence[str], bonds: Ints, lewis: LewisStructure | None = None) -> Chem.Mol:
    graph = Chem.RWMol()
    for index, symbol in enumerate(elements):
        atom = Chem.Atom(symbol)
        atom.SetNoImplicit(True)
        atom.SetFormalCharge(int(lewis.charges[index]) if lewis else 0)
        graph.AddAtom(atom)
    for index, (a, b) in enumerate(bonds.tolist()):
        graph.AddBond(a, b, _BOND_TYPES[lewis.orders[index] if lewis else 1])
    graph.UpdatePropertyCache(strict=False)
    return graph.GetMol()


def constitution(elements: Sequence[str], bonds: Ints) -> str:
    """Text that is equal for molecules whose atoms are joined alike, whatever their order, bond orders and hand."""
    return Chem.MolToSmiles(bare_graph(elements, bonds))


def at_positions(structure: Chem.Mol, positions: Floats) -> Chem.Mol:
    """A copy at those positions (nm), with the stereochemistry that they give it."""
    placed = Chem.Mol(structure, quickCopy=True)
    conformer = Chem.Conformer(len(positions))
    conformer.SetPositions(10 * positions)
    placed.AddConformer(conformer)
    Chem.AssignStereochemistryFrom3D(placed)
    for (atom,) in placed.GetSubstructMatches(_WITHOUT_HAND):
        placed.GetAtomWithIdx(atom).SetChiralTag(Chem.ChiralType.CHI_UNSPECIFIED)
    for bond in placed.GetBonds():
        bond.SetBondDir(Chem.BondDir.NONE)
    for pair in placed.GetSubstructMatches(_LABILE_DOUBLE):
        placed.GetBondBetweenAtoms(*pair).SetStereo(Chem.BondStereo.STEREONONE)
    Chem.SetDoubleBondNeighborDirections(placed)
    return placed


def smiles_at(structure: Chem.Mol, positions: Floats) -> str:
    """The SMILES of the stereoisomer that has those positions (nm)."""
    with rdBase.BlockLogs():
        return Chem.MolToSmiles(Chem.RemoveHs(at_positions(structure, positions)))


def _first(phrases: Sequence[str], most: int = 4) -> str:
    distinct = list(dict.fromkeys(phrases))
    return ", ".join(distinct[:most]) + (f" and {len(distinct) - most} more" if len(distinct) > most else "")


def _check_elements(molecules: Sequence[CrystalMolecule]) -> None:
    for molecule in molecules:
        if unknown := sorted(set(molecule.elements) - set(STATES)):
            raise InputError(
                f"{molecule.formula} contains {' and '.join(unknown)}, for which no bond orders or parameters can be "
                "assigned; give a force field for each species (--molecule, or `molecules`)"
            )


def _structure(molecule: CrystalMolecule, lewis: LewisStructure) -> Chem.Mol:
    if lewis.open_valences.any():
        lacking = _first([molecule.labels[atom] for atom in np.flatnonzero(lewis.open_valences)])
        raise InputError(
            f"no closed-shell structure fits {molecule.formula}: the bonds do not add up at or near {lacking}. "
            f"A hydrogen or a counter-ion may be missing, a site doubled, or the molecule a radical. {_COMPLETE}; "
            "for a radical, give its own force field"
        )
    structure = bare_graph(molecule.elements, molecule.bonds, lewis)
    try:
        with rdBase.BlockLogs():
            Chem.SanitizeMol(structure, Chem.SANITIZE_ALL ^ Chem.SANITIZE_CLEANUP)
    except Chem.MolSanitizeException as error:
        raise InputError(
            f"Sage has no parameters for the bonding of {molecule.formula} ({error}); give a force field for each "
            "species (--molecule, or `molecules`)"
        ) from None
    return structure


def _check_neutral(structures: list[Chem.Mol], species: list[list[CrystalMolecule]], other_charge: int) -> None:
    charges = [Chem.GetFormalCharge(structure) for structure in structures]
    total = other_charge + sum(charge * len(copies) for charge, copies in zip(charges, species, strict=True))
    if total:
        ions = [f"{len(copies)} {copies[0].formula} of {q:+d}" for q, copies in zip(charges, species, strict=True) if q]
        ions += [f"{other_charge:+d} from the SMILES given"] if other_charge else []
        raise InputError(
            f"the cell would have a net charge of {total:+d} e ({', '.join(ions)}). A hydrogen or a counter-ion "
            f"seems to be missing or doubled, unless a molecule is a radical. {_COMPLETE}"
        )


def _doubts_of_geometry(structure: Chem.Mol, molecule: CrystalMolecule, orders: Ints, has_formula: bool) -> list[str]:
    """Refuses an impossible geometry, and a doubtful one that no formula vouches for."""
    kekule = Chem.Mol(structure)
    for bond, order in zip(kekule.GetBonds(), orders, strict=True):
        bond.SetBondType(_BOND_TYPES[order])
    found = sorted(misfits(kekule, molecule), key=lambda misfit: not misfit[0])
    if not found:
        return []
    text = (
        f"the geometry of {molecule.formula} does not fit {smiles_at(structure, molecule.positions)}, which is what "
        f"its atoms make: {_first([phrase for _, phrase in found])}"
    )
    if found[0][0] or not has_formula:
        cause = "Hydrogens seem to be missing" + ("" if has_formula else ", and the file states no formula")
        raise InputError(f"{text}. {cause}. {_COMPLETE}. {OVERRIDE}")
    return [f"{text}. Check that this is the compound, and that no hydrogen is missing"]


def perceive(crystal: Crystal, species: list[list[CrystalMolecule]], other_charge: int = 0) -> Perceived:
    """The structures of some or all of the crystal's species, each given by its copies. The rest has `other_charge`."""
    _check_elements([copies[0] for copies in species])
    if crystal._record.incomplete:
        raise InputError(f"{crystal.name}: {crystal._record.incomplete}. {OVERRIDE} of each species")
    firsts = [copies[0] for copies in species]
    solved = lewis_structures(firsts, [len(copies) for copies in species], other_charge)
    structures = [_structure(molecule, lewis) for molecule, lewis in zip(firsts, solved, strict=True)]
    _check_neutral(structures, species, other_charge)
    doubts = []
    for structure, molecule, lewis in zip(structures, firsts, solved, strict=True):
        doubts += _doubts_of_geometry(structure, molecule, lewis.orders, crystal._record.has_formula)
    return Perceived([at_positions(s, m.positions) for s, m in zip(structures, firsts, strict=True)], doubts)
