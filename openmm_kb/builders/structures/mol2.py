"""The records of Tripos MOL2 files, with SYBYL's or GAFF's atom types.

The format has no formal charges, and leaves aromatic and delocalized bonds open. Both are found from the valences.
"""

import re
import warnings
from typing import NamedTuple

import networkx as nx
import numpy as np
from rdkit import Chem
from scipy import optimize, sparse

from openmm_kb.builders.sage.chemistry import BOND_TYPES, MAX_ATOMS
from openmm_kb.core.errors import InputError, KBWarning

_SYMBOLS = {Chem.GetPeriodicTable().GetElementSymbol(number) for number in range(1, 104)}
_ORDERS = {"1": 1, "2": 2, "3": 3, "am": 1, "ar": 0, "un": 0, "du": 0}  # 0 is open
_NEIGHBOURS = {
    "C.3": 4, "C.2": 3, "C.ar": 3, "C.cat": 3, "C.1": 2,
    "N.4": 4, "N.3": 3, "N.am": 3, "N.pl3": 3, "N.2": 2, "O.3": 2, "S.3": 2,
}  # fmt: skip
# Each element's valences, with the formal charge that goes with each, and how unwelcome that is.
_STATES: dict[str, list[tuple[int, int, float]]] = {
    "H": [(1, 0, 0)],
    "C": [(4, 0, 0), (3, -1, 6)],
    "N": [(3, 0, 0), (4, 1, 1), (2, -1, 1.2)],
    "O": [(2, 0, 0), (1, -1, 1), (3, 1, 2)],
    "P": [(3, 0, 0), (5, 0, 0), (4, 1, 1), (6, -1, 1)],
    "S": [(2, 0, 0), (4, 0, 0), (6, 0, 0), (1, -1, 1.1), (3, 1, 1.5)],
    **{symbol: [(1, 0, 0), (0, -1, 0)] for symbol in ("F", "Cl", "Br", "I")},
    **{symbol: [(0, 1, 0)] for symbol in ("Li", "Na", "K", "Rb", "Cs")},
}
_OTHER_ORDER = 3.0  # how unwelcome it is to overrule a bond's stated order, as carboxylates and nitro groups need
_CUMULATED = 10.0  # and to give a ring's atom two double bonds, as a tetrazolide's nitrogen could have


class _Atom(NamedTuple):
    symbol: str
    kind: str  # SYBYL's type, or empty
    position: tuple[float, ...]
    charge: float


def mol2_records(text: str) -> list[str]:
    return re.split(r"(?im)^\s*@<TRIPOS>MOLECULE.*\n", text)[1:]


def _section(record: str, name: str) -> list[list[str]]:
    found = re.search(rf"(?ims)^[ \t]*@<TRIPOS>{name}[ \t]*$(.*?)(?=^[ \t]*@<|\Z)", record)
    lines = found[1].replace("\\\n", " ").splitlines() if found else []
    return [line.split() for line in lines if line.strip() and not line.lstrip().startswith("#")]


def _atom(row: list[str], sybyl: bool) -> _Atom:
    """GAFF's ca and na are carbon and nitrogen, where SYBYL's Ca and Na are metals."""
    head, _, tail = row[5].partition(".")
    symbol = head.capitalize()
    named = re.sub(r"[^A-Za-z]", "", row[1]).capitalize()
    ion = not head.rstrip("+-").islower() and named == symbol.rstrip("+-")
    if ion or (not sybyl and symbol in ("Cl", "Br")):
        symbol = symbol.rstrip("+-")
    elif not sybyl:
        symbol = symbol[0]
    if symbol not in _SYMBOLS:
        raise ValueError(f"the type {row[5]} of atom {row[0]} names no element")
    charge = float(row[8]) if len(row) > 8 else 0.0
    return _Atom(symbol, f"{symbol}.{tail.lower()}" if tail else "", tuple(map(float, row[2:5])), charge)


def _tables(record: str) -> tuple[list[_Atom], dict[tuple[int, int], int]]:
    atom_rows, bond_rows = _section(record, "ATOM"), _section(record, "BOND")
    counts = re.search(r"(?m)^\s*(\d+)[ \t]+(\d+)([ \t]+\d+)*[ \t]*$", record.partition("@<")[0])
    if counts and (int(counts[1]), int(counts[2])) != (len(atom_rows), len(bond_rows)):
        raise ValueError(
            f"it announces {counts[1]} atoms and {counts[2]} bonds, but has {len(atom_rows)} and {len(bond_rows)}"
        )
    if not 0 < len(atom_rows) <= MAX_ATOMS:
        raise ValueError(f"it has {len(atom_rows):,} atoms, and Sage is applied to 1 to {MAX_ATOMS:,}")
    if any(len(row) < 6 for row in atom_rows) or any(len(row) < 4 for row in bond_rows):
        raise ValueError("a line of an atom or a bond is cut short")
    sybyl = any("." in row[5] for row in atom_rows)
    index = {row[0]: k for k, row in enumerate(atom_rows)}
    bonds = {}
    for number, first, second, order, *_ in bond_rows:
        if first not in index or second not in index or first == second or order.lower() not in _ORDERS:
            raise ValueError(f"bond {number} has an unknown atom or order")
        bonds[min(index[first], index[second]), max(index[first], index[second])] = _ORDERS[order.lower()]
    return [_atom(row, sybyl) for row in atom_rows], bonds


def _lewis_structure(symbols: list[str], hydrogens: list[int], bonds: dict[tuple[int, int], int]) -> tuple[list, list]:
    """Formal charges and bond orders that fill all valences, with the fewest charges and overruled bonds."""
    size = len(symbols)
    states = [(atom, *state) for atom, symbol in enumerate(symbols) for state in _STATES[symbol]]
    choices = [(bond, order) for bond in range(len(bonds)) for order in BOND_TYPES]
    pairs, stated = list(bonds), list(bonds.values())
    matrix = sparse.lil_array((2 * size + len(bonds), len(states) + len(choices)))
    cost = []
    graph = nx.Graph(pairs)
    bent = {atom for ring in nx.cycle_basis(graph) for atom in ring if graph.degree(atom) + hydrogens[atom] == 2}
    for column, (atom, valence, _, unwelcome) in enumerate(states):
        matrix[atom, column], matrix[size + atom, column] = valence, 1
        cost.append(unwelcome + _CUMULATED * (atom in bent and valence == 4))
    for column, (bond, order) in enumerate(choices, len(states)):
        matrix[pairs[bond][0], column] = matrix[pairs[bond][1], column] = -order
        matrix[2 * size + bond, column] = 1
        cost.append(_OTHER_ORDER * (order != stated[bond] if stated[bond] else 3 * (order == 3)))
    totals = np.concatenate([hydrogens, np.ones(size + len(bonds))])
    constraint = optimize.LinearConstraint(matrix.tocsr(), totals, totals)
    result = optimize.milp(cost, constraints=constraint, integrality=np.ones(len(cost)), bounds=(0, 1))
    if not result.success:
        raise ValueError("no bond orders and formal charges fit its atoms; hydrogens or bonds may be missing")
    taken = result.x > 0.5
    charges = [state[2] for state, chosen in zip(states, taken, strict=False) if chosen]
    return charges, [order for (_, order), chosen in zip(choices, taken[len(states) :], strict=True) if chosen]


def _lacking_hydrogens(atoms: list[_Atom], bonds: dict[tuple[int, int], int]) -> list[int]:
    """By SYBYL's types. A file that has some hydrogens has those of its nitrogens, oxygens and sulfurs."""
    symbols = [atom.symbol for atom in atoms]
    if "H" not in symbols and "C" in symbols and not any(atom.kind for atom in atoms):
        raise ValueError("it has no hydrogens, and no SYBYL types to add them by; save it with its hydrogens")
    degrees = np.bincount(np.array(list(bonds), dtype=int).ravel(), minlength=len(atoms)).tolist()
    lacking = [max(0, _NEIGHBOURS.get(atom.kind, 0) - degree) for atom, degree in zip(atoms, degrees, strict=True)]
    complete = any({symbols[first], symbols[second]} == {"C", "H"} for first, second in bonds)
    for pair in bonds:
        for end, other in (pair, pair[::-1]):
            isocyanide = (symbols[end], degrees[end], symbols[other], degrees[other]) == ("C", 1, "N", 2)
            if isocyanide and (complete or atoms[end].kind == "C.1"):
                lacking[end] = 0
    if "H" not in symbols and any(count and symbol in "CN" for count, symbol in zip(lacking, symbols, strict=True)):
        return lacking
    return [count * (symbol == "C") for count, symbol in zip(lacking, symbols, strict=True)]


def _check_protonation(charges: list[int], bonds: dict[tuple[int, int], int]) -> None:
    """With no hydrogens in the file, an acid cannot be told from its anion. Nitro groups and their like are plain."""
    paired = {atom for pair in bonds if charges[pair[0]] * charges[pair[1]] < 0 for atom in pair}
    for atom, charge in enumerate(charges):
        if charge and atom not in paired:
            raise ValueError(
                f"it has no hydrogens, and its types leave open how many atom {atom + 1} has; save it with its "
                "hydrogens, or give a SMILES or an SDF file"
            )


def _molecule(atoms: list[_Atom], bonds: dict[tuple[int, int], int]) -> Chem.Mol:
    symbols, hydrogens = [atom.symbol for atom in atoms], _lacking_hydrogens(atoms, bonds)
    charges, orders = [0] * len(atoms), [order or 1 for order in bonds.values()]
    if set(symbols) <= set(_STATES):  # otherwise Sage refuses the element
        charges, orders = _lewis_structure(symbols, hydrogens, bonds)
    if "H" not in symbols and any(hydrogens):
        _check_protonation(charges, bonds)

    mol, conformer = Chem.RWMol(), Chem.Conformer(len(atoms))
    for k, (atom, charge, count) in enumerate(zip(atoms, charges, hydrogens, strict=True)):
        new = Chem.Atom(atom.symbol)
        new.SetFormalCharge(charge)
        new.SetNumExplicitHs(count)
        new.SetNoImplicit(True)
        mol.AddAtom(new)
        conformer.SetAtomPosition(k, atom.position)
    for pair, order in zip(bonds, orders, strict=True):
        mol.AddBond(*pair, BOND_TYPES[order])
    mol.AddConformer(conformer)
    return mol.GetMol()


def read_mol2(record: str, what: str) -> Chem.Mol:
    """One record, not yet sanitized."""
    try:
        atoms, bonds = _tables(record)
        mol = _molecule(atoms, bonds)
    except ValueError as error:
        raise InputError(f"cannot read {what} as a MOL2 file: {error}") from error
    total, found = sum(atom.charge for atom in atoms), Chem.GetFormalCharge(mol)
    if any(atom.charge for atom in atoms):
        note = f"the partial charges in {what} are not used, since Sage has its own"
        if abs(total - found) > 0.5:
            note += f". They sum to {total:.2f}, but its atoms and bonds make a charge of {found}: check its hydrogens"
        warnings.warn(note, KBWarning, stacklevel=2)
    elif found:
        note = f"{what} is taken for an ion of charge {found:+d}; if it is none, a hydrogen is missing or too many"
        warnings.warn(note, KBWarning, stacklevel=2)
    return mol
