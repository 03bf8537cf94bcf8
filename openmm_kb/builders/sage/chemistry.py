"""A molecule in the form that Sage's patterns expect, and the refusal of what Sage does not cover."""

from collections.abc import Iterable
from typing import NamedTuple

from rdkit import Chem, rdBase

from openmm_kb.builders.sage.table import matches
from openmm_kb.core.errors import InputError

MAX_ATOMS = 1000
REMEDY = "give the molecule with parameters from another force field, as a prmtop, a GROMACS top or a PSF"
_ELEMENTS = ("H", "C", "N", "O", "F", "P", "S", "Cl", "Br", "I")
_LONE_ATOMS = {"Li": 1, "Na": 1, "K": 1, "Rb": 1, "Cs": 1, "F": -1, "Cl": -1, "Br": -1, "I": -1, "Xe": 0}
_KEEP_KEKULE = Chem.SANITIZE_ALL ^ Chem.SANITIZE_SETAROMATICITY
BOND_TYPES = {1: Chem.BondType.SINGLE, 2: Chem.BondType.DOUBLE, 3: Chem.BondType.TRIPLE}


class Rewrite(NamedTuple):
    """Another way to draw a group, with a change for each numbered atom and for each bond from one to the next."""

    pattern: str
    charges: tuple[int, ...]
    orders: tuple[int, ...]


_OXO = Rewrite("[#15,#16;+1,+2:1]-[#8,#16;X1-1:2]", (-1, 1), (1,))


def rewrite(mol: Chem.Mol, rule: Rewrite) -> None:
    """Redraw the group in place, wherever it occurs. A ring bond that is aromatic stays so."""
    while found := matches(mol, rule.pattern):
        atoms = min(found)
        for index, change in zip(atoms, rule.charges, strict=True):
            atom = mol.GetAtomWithIdx(index)
            atom.SetFormalCharge(atom.GetFormalCharge() + change)
        for k, change in enumerate(rule.orders):
            if change:
                bond = mol.GetBondBetweenAtoms(atoms[k], atoms[k + 1])
                bond.SetBondType(BOND_TYPES[round(bond.GetBondTypeAsDouble()) + change])
        mol.UpdatePropertyCache(strict=False)


def sanitize(mol: Chem.Mol, what: str) -> None:
    """Check valences and find rings, in place. Double bonds stay as drawn, and aromatic rings are given them."""
    try:
        with rdBase.BlockLogs():
            Chem.SanitizeMol(mol, _KEEP_KEKULE)
    except Chem.KekulizeException:
        raise InputError(
            f"no double bonds fit the aromatic rings of {what}; a ring nitrogen may lack its hydrogen or its charge"
        ) from None
    except Chem.AtomSanitizeException as error:
        atom = mol.GetAtomWithIdx(error.cause.GetAtomIdx())
        raise InputError(
            f"atom {atom.GetIdx() + 1} ({atom.GetSymbol()}) of {what} has too many bonds for its charge of "
            f"{atom.GetFormalCharge()}; correct its bonds, hydrogens or formal charge"
        ) from None
    except Chem.MolSanitizeException as error:
        raise InputError(f"{what} is no valid molecule: {error}") from None


def smiles_of(mol: Chem.Mol) -> str:
    """The canonical SMILES, without hydrogens."""
    with rdBase.BlockLogs():
        return Chem.MolToSmiles(Chem.RemoveHs(mol))


def group_name(mol: Chem.Mol, atoms: Iterable[int]) -> str:
    """Such as "P–I"."""
    return "–".join(mol.GetAtomWithIdx(index).GetSymbol() for index in atoms)


def check_covered(mol: Chem.Mol) -> None:
    """Refuse the elements, radicals and sizes that Sage does not take."""
    if not 0 < (size := mol.GetNumAtoms() + sum(atom.GetTotalNumHs() for atom in mol.GetAtoms())) <= MAX_ATOMS:
        raise InputError(f"Sage is applied to molecules of 1 to {MAX_ATOMS:,} atoms, not {size:,}; {REMEDY}")
    for atom in mol.GetAtoms():
        symbol, charge = atom.GetSymbol(), atom.GetFormalCharge()
        if size == 1 and _LONE_ATOMS.get(symbol) == charge:
            return
        if symbol in _LONE_ATOMS and symbol not in _ELEMENTS:
            raise InputError(
                f"Sage covers {symbol} only as a lone atom of charge {_LONE_ATOMS[symbol]}, and not as in "
                f"{smiles_of(mol)}; draw it so, or {REMEDY}"
            )
        if symbol not in _ELEMENTS:
            name = Chem.GetPeriodicTable().GetElementName(atom.GetAtomicNum()).lower()
            raise InputError(
                f"Sage has no parameters for {symbol} ({name}) in {smiles_of(mol)}. It covers {', '.join(_ELEMENTS)}, "
                f"and the alkali and halide ions; {REMEDY}"
            )
    for atom in mol.GetAtoms():
        if atom.GetNumRadicalElectrons():
            raise InputError(
                f"{smiles_of(mol)} is a radical at atom {atom.GetIdx() + 1} ({atom.GetSymbol()}), which Sage does not "
                f"cover; add the hydrogen or the formal charge that is missing, or {REMEDY}"
            )
    for bond in mol.GetBonds():
        if bond.GetBondType() not in (*BOND_TYPES.values(), Chem.BondType.AROMATIC):
            ends = group_name(mol, (bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()))
            raise InputError(f"a {ends} bond of {smiles_of(mol)} is not single, double, triple or aromatic")


def standard_form(given: Chem.Mol) -> tuple[Chem.Mol, list[int]]:
    """The molecule with MDL's aromaticity, S=O and P=O, and its atoms in canonical order; and each one's old index.

    Whatever is decided by the order of the atoms is thus decided alike for every numbering of one molecule.
    """
    mol = Chem.Mol(given)
    mol.UpdatePropertyCache(strict=False)
    Chem.FastFindRings(mol)
    ranks = list(Chem.CanonicalRankAtoms(mol, includeChirality=False, includeIsotopes=False, includeAtomMaps=False))
    order = sorted(range(len(ranks)), key=ranks.__getitem__)
    form = Chem.RWMol()
    for index in order:
        old = mol.GetAtomWithIdx(index)
        if old.GetTotalNumHs():
            raise InputError(f"{smiles_of(mol)} must have all its hydrogens as atoms; add them with Chem.AddHs")
        atom = Chem.Atom(old.GetAtomicNum())
        atom.SetFormalCharge(old.GetFormalCharge())
        atom.SetNoImplicit(True)
        form.AddAtom(atom)
    ends = [sorted((ranks[bond.GetBeginAtomIdx()], ranks[bond.GetEndAtomIdx()])) for bond in mol.GetBonds()]
    for first, second in sorted(ends):
        form.AddBond(first, second, mol.GetBondBetweenAtoms(order[first], order[second]).GetBondType())
    form.UpdatePropertyCache(strict=False)
    rewrite(form, _OXO)
    sanitize(form, "the molecule")
    Chem.SetAromaticity(form, Chem.AromaticityModel.AROMATICITY_MDL)
    return form.GetMol(), order
