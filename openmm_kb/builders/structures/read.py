"""A SMILES or a structure file as molecules with hydrogens, positions and Sage's parameters."""

import warnings
from typing import NamedTuple

import numpy as np
import openmm
from rdkit import Chem, rdBase

from openmm_kb.builders.kinds import split_choice
from openmm_kb.builders.sage.chemistry import MAX_ATOMS, check_covered, group_name, sanitize, smiles_of
from openmm_kb.builders.sage.system import sage_system
from openmm_kb.builders.structures.conformers import bond_strain, isomer_at, lowest_conformer, with_hydrogens_relaxed
from openmm_kb.builders.structures.mol2 import mol2_records, read_mol2
from openmm_kb.builders.structures.molfile import molfile_records, read_molfile
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.text import FilePath, read_text
from openmm_kb.core.units import Floats

LIMIT_MB = 20
MAX_RECORDS = 20  # that are read at once; any one can be picked from a longer file


class Drawn(NamedTuple):
    """One connected molecule as it was given, and the words for it in a message."""

    mol: Chem.Mol
    what: str


class Structure(NamedTuple):
    """A molecule with all its hydrogens and its stereochemistry, its System, and its positions in nm."""

    mol: Chem.Mol
    system: openmm.System
    positions: Floats | None


def _pieces(mol: Chem.Mol, what: str, single: bool) -> list[Drawn]:
    if not mol.GetNumAtoms():
        raise InputError(f"{what} has no atoms")
    sanitize(mol, what)
    pieces = Chem.GetMolFrags(mol, asMols=True, sanitizeFrags=False)
    if single and len(pieces) > 1:
        for piece in pieces[:MAX_RECORDS]:
            check_covered(piece)
        raise InputError(
            f"{what} holds {len(pieces)} molecules or ions ({smiles_of(mol)[:200]}), where one is needed; "
            "give each by itself, with all its bonds"
        )
    return [Drawn(piece, what) for piece in pieces]


def _distinct(found: list[Drawn]) -> list[Drawn]:
    """The first of each kind. Conformers are of one kind."""
    kinds: dict[str, Drawn] = {}
    for drawn in found:
        kinds.setdefault(smiles_of(_with_stereochemistry(drawn.mol)), drawn)
    return list(kinds.values())


def drawn_in_smiles(smiles: str, single: bool) -> list[Drawn]:
    """Each kind of molecule or ion in a SMILES. Hydrogens that it spells out keep their places."""
    text = smiles.strip()
    if len(text) > 10 * MAX_ATOMS:
        raise InputError(f"the SMILES has {len(text):,} characters; the limit is {10 * MAX_ATOMS:,}")
    with rdBase.BlockLogs():
        mol = Chem.MolFromSmiles(text, sanitize=False) if text.isascii() and len(text.split()) == 1 else None
    if mol is None:
        raise InputError(
            f"{text!r} is no valid SMILES; check its brackets, ring numbers and letter case, and leave out blanks. "
            "In a shell, put it in single quotes"
        )
    for atom in mol.GetAtoms():
        atom.SetAtomMapNum(0)
    return _distinct(_pieces(mol, f"the SMILES {text}", single))


def drawn_in_file(source: FilePath, single: bool) -> list[Drawn]:
    """Each kind of molecule or ion in an SDF, MOL or MOL2 file, or in the record N alone that FILE:N picks."""
    path, choice = split_choice(source)
    text = read_text(path, LIMIT_MB)
    if path.suffix.lower() == ".mol2":
        records, read = mol2_records(text), read_mol2
    else:
        records, read = molfile_records(text), read_molfile
    if not records:
        raise InputError(f"{path} holds no molecule; it is no {path.suffix[1:].upper()} file")
    numbers = list(range(1, len(records) + 1))
    if choice is not None:
        if choice not in map(str, numbers):
            raise InputError(f"{path} has no record {choice}; its records are numbered from 1 to {len(records)}")
        numbers = [int(choice)]
    if len(numbers) > MAX_RECORDS:
        raise InputError(f"{path} holds {len(records):,} records; pick one by its number, as in {path}:1")
    found = []
    for number in numbers:
        what = str(path) if len(records) == 1 else f"record {number} of {path}"
        found += _pieces(read(records[number - 1], what), what, single)
    kinds = _distinct(found)
    if single and len(kinds) > 1:
        listed = ", ".join(f"{k}: {smiles_of(drawn.mol)}" for k, drawn in enumerate(found[:5], 1))
        raise InputError(f"{path} holds {len(found)} molecules ({listed}); pick one by its number, as in {path}:1")
    if single and len(found) > 1:
        message = f"{path} holds {len(found)} conformers, and the first is used; {path}:2 picks the second"
        warnings.warn(message, KBWarning, stacklevel=2)
    return kinds


def _with_stereochemistry(mol: Chem.Mol) -> Chem.Mol:
    """As a SMILES or a drawing's wedges state it, or as coordinates in space show it."""
    mol = Chem.Mol(mol)
    sanitize(mol, "the molecule")
    if not mol.GetNumConformers():
        Chem.SetBondStereoFromDirections(mol)
    elif not _is_flat(mol):
        Chem.AssignStereochemistryFrom3D(mol)
    else:
        Chem.AssignChiralTypesFromBondDirs(mol)
        Chem.SetDoubleBondNeighborDirections(mol, mol.GetConformer())
    Chem.AssignStereochemistry(mol, cleanIt=True, force=True)
    return mol


def _is_flat(mol: Chem.Mol) -> bool:
    return bool(np.ptp(mol.GetConformer().GetPositions()[:, 2]) < 1e-3)


def _is_drawing(given: Chem.Mol, mol: Chem.Mol, system: openmm.System) -> bool:
    """A molecule in the plane z = 0 is real only if it has all its atoms, true bond lengths, and can be planar."""
    if given.GetNumAtoms() == 1 or not _is_flat(given):
        return False
    if mol.GetNumAtoms() > given.GetNumAtoms() or any(atom.GetDegree() > 3 for atom in mol.GetAtoms()):
        return True
    return bond_strain(system, given.GetConformer().GetPositions() / 10)[0] > 0.1


def _positions_from_file(given: Chem.Mol, mol: Chem.Mol, system: openmm.System, what: str) -> Floats:
    if not np.isfinite(given.GetConformer().GetPositions()).all():
        raise InputError(f"{what} has a coordinate that is not a number")
    if _is_drawing(given, mol, system):
        message = f"{what} is a flat drawing, so coordinates were generated for {smiles_of(mol)}"
        warnings.warn(message, KBWarning, stacklevel=2)
        return lowest_conformer(mol, system, what)
    positions = mol.GetConformer().GetPositions() / 10
    if added := mol.GetNumAtoms() - given.GetNumAtoms():
        message = f"{added} hydrogens were added after the atoms of {what}, which makes it {smiles_of(mol)}"
        warnings.warn(message, KBWarning, stacklevel=2)
    strain, first, second = bond_strain(system, positions)
    if strain > 0.35:
        length = 10 * np.linalg.norm(positions[first] - positions[second])
        raise InputError(
            f"the {group_name(mol, (first, second))} bond between atoms {first + 1} and {second + 1} of {what} is "
            f"{length:.2f} Å long; coordinates must be in ångströms, and the molecule in one piece"
        )
    return with_hydrogens_relaxed(system, positions, given.GetNumAtoms()) if added else positions


def completed(drawn: Drawn) -> Structure:
    """The molecule's own atoms come first, in their order, and then the hydrogens that it left out."""
    given = _with_stereochemistry(drawn.mol)
    check_covered(given)
    if given.GetNumConformers():
        given.GetConformer().Set3D(True)
    mol = Chem.AddHs(given, addCoords=bool(given.GetNumConformers()))
    system = sage_system(mol)
    if given.GetNumConformers():
        positions = _positions_from_file(given, mol, system, drawn.what)
    else:
        positions = lowest_conformer(mol, system, drawn.what)
    return Structure(isomer_at(mol, positions), system, positions)


def as_given(mol: Chem.Mol) -> Structure:
    """A molecule that has all its hydrogens, at its own positions if it has any."""
    mol = Chem.Mol(mol)
    sanitize(mol, "the molecule")
    system = sage_system(mol)
    if not mol.GetNumConformers():
        return Structure(mol, system, None)
    positions = mol.GetConformer().GetPositions() / 10
    return Structure(isomer_at(mol, positions), system, positions)
