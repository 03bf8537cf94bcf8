"""Where a molecule's geometry contradicts its bond orders: the sign of a hydrogen that the file lacks."""

import itertools
from collections.abc import Iterator

import numpy as np
from rdkit import Chem

from openmm_kb.core.units import Floats
from openmm_kb.crystals.crystal import CrystalMolecule

# In Å, the lengths beyond which a bond is doubtful, and impossible. Rings, ions and amidines spread theirs out.
_LONGEST_DOUBLE = {"CC": (1.43, 1.47), "CN": (1.35, 1.38), "CO": (1.30, 1.33), "NN": (1.33, 1.37), "NO": (1.32, 1.36)}
_LONGEST_DOUBLE |= {"CS": (1.74, 1.78)}
_LONGEST_SPREAD = {"CC": (1.47, 1.50), "CN": (1.41, 1.44), "CO": (1.38, 1.42), "NN": (1.41, 1.44), "NO": (1.35, 1.38)}
_LONGEST_TRIPLE = {"CC": (1.25, 1.29), "CN": (1.20, 1.24), "NN": (1.19, 1.23)}
_LONGEST_OXIDE = (1.35, 1.39)  # C–O⁻
# In degrees, the sum of the angles at an unsaturated carbon below which it is doubtful, and impossible.
_LEAST_ANGLES = {2: (155, 140), 3: (350, 342)}
_ODD_CHARGES = {
    "[#6+].[-;!$(*~[#7+])]": "a carbocation in a molecule that is also an anion",
    "[#7X1-]~[!X2]": "a bare nitrogen anion",
}


def _angle_sum(arms: Floats) -> float:
    arms = arms / np.linalg.norm(arms, axis=1, keepdims=True)
    return sum(np.degrees(np.arccos(np.clip(a @ b, -1, 1))) for a, b in itertools.combinations(arms, 2))


def _longest(bond: Chem.Bond) -> tuple[str, tuple[float, float] | None]:
    """The bond as a chemist writes it, and its limits."""
    ends = sorted((bond.GetBeginAtom(), bond.GetEndAtom()), key=lambda atom: atom.GetSymbol())
    pair = "".join(atom.GetSymbol() for atom in ends)
    if bond.GetBondType() == Chem.BondType.TRIPLE:
        return "a triple bond", _LONGEST_TRIPLE.get(pair)
    if bond.GetBondType() == Chem.BondType.DOUBLE:
        amidine = pair == "CN" and sum(other.GetSymbol() == "N" for other in ends[0].GetNeighbors()) > 1
        spread = bond.GetIsAromatic() or amidine or any(atom.GetFormalCharge() for atom in ends)
        return "a double bond", (_LONGEST_SPREAD if spread else _LONGEST_DOUBLE).get(pair)
    carboxylate = sum(other.GetSymbol() == "O" and other.GetDegree() == 1 for other in ends[0].GetNeighbors()) > 1
    if pair == "CO" and ends[1].GetFormalCharge() < 0 and not carboxylate:
        return "a bond to O⁻", _LONGEST_OXIDE
    return "a single bond", None


def _odd_charges(structure: Chem.Mol, molecule: CrystalMolecule) -> Iterator[str]:
    """Charges that only make up for hydrogens that are missing."""
    for pattern, phrase in _ODD_CHARGES.items():
        for atom, *_ in structure.GetSubstructMatches(Chem.MolFromSmarts(pattern)):
            yield f"{molecule.labels[atom]} would be {phrase}"
    for first, atom, second in structure.GetSubstructMatches(Chem.MolFromSmarts("*~[#7X2+]~*")):
        if _angle_sum(molecule.positions[[first, second]] - molecule.positions[atom]) < _LEAST_ANGLES[2][1]:
            yield f"{molecule.labels[atom]} would be a nitrogen cation with two neighbours, but is bent"


def misfits(structure: Chem.Mol, molecule: CrystalMolecule) -> Iterator[tuple[bool, str]]:
    """Each contradiction, as whether it is impossible, and a phrase. `structure` has Kekulé bonds, flagged aromatic."""
    positions, labels = 10 * molecule.positions, molecule.labels
    for phrase in _odd_charges(structure, molecule):
        yield True, phrase
    for bond in structure.GetBonds():
        a, b = bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()
        kind, limits = _longest(bond)
        length = np.linalg.norm(positions[a] - positions[b])
        if limits and length > limits[0]:
            yield bool(length > limits[1]), f"{labels[a]}–{labels[b]} would be {kind} of {length:.2f} Å"
    for atom in structure.GetAtoms():
        if atom.GetSymbol() == "C" and atom.GetDegree() in _LEAST_ANGLES:
            others = [other.GetIdx() for other in atom.GetNeighbors()]
            angles = _angle_sum(positions[others] - positions[atom.GetIdx()])
            doubtful, impossible = _LEAST_ANGLES[len(others)]
            if any(molecule.elements[other] == "H" for other in others):  # X-rays place these by some 10°
                doubtful, impossible = doubtful - 6, impossible - 6
            if angles < doubtful:
                shape = "bent" if len(others) == 2 else "pyramidal"
                yield angles < impossible, f"{labels[atom.GetIdx()]} would be unsaturated, but is {shape}"
