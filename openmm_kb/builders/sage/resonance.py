"""Formal charges averaged over resonance forms, which are one of the features that AshGC is given.

The forms are those of Gilson, Gilson and Potter (J. Chem. Inf. Comput. Sci. 43, 1982, 2003): a donor passes an electron
pair to an acceptor along bonds of alternating order. Only the forms with the fewest charged atoms count.
"""

from collections.abc import Iterator

import networkx as nx
import numpy as np
from rdkit import Chem

from openmm_kb.builders.sage.chemistry import REMEDY, Rewrite, rewrite, smiles_of
from openmm_kb.builders.sage.table import matches
from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Floats

MAX_FORMS = 20_000
# Element, formal charge and bond orders. A donor that has given its pair is the acceptor in the same place.
_DONORS = {(8, -1, (1,)), (16, -1, (1,)), (7, 0, (1, 1, 1)), (7, -1, (1, 1)), (7, -1, (2,))}
_ACCEPTORS = {(8, 0, (2,)), (16, 0, (2,)), (7, 1, (1, 1, 2)), (7, 0, (1, 2)), (7, 0, (3,))}

# How the network's training set was drawn: RDKit's normalizations, less those that no sanitized molecule needs.
_ANION, _CATION = "[N,P,O,S;-1:1]", "[N,P,O,S;+1:{}]"
_HAS_H, _HAS_NO_H = "[N,O;+0!H0:1]", "[N!$(*[O-]),O;+1H0:{}]"
_BEFORE_AROMATIC = (
    Rewrite("[PX3+0$(*(=[O,S])=[O,S]):1]=[O,S:2]", (1, -1), (-1,)),
    Rewrite("[S+0X3$(*(-[!O])-[!O]):1]=[O:2]", (1, -1), (-1,)),
    Rewrite("[C,S&!$([S+]-[O-]);X3+1;$(*([NX3])[NX3]):1]-[NX3+0!H0:2]", (-1, 1), (1,)),
    Rewrite("[PX4+1$(*([NX3])[NX3]):1]-[NX3+0!H0:2]", (-1, 1), (1,)),
    Rewrite(f"{_ANION}-[A+0:2]={_CATION.format(3)}", (1, 0, -1), (1, -1)),
    Rewrite(f"{_ANION}-[A+0:2]=[A:3]-[A:4]={_CATION.format(5)}", (1, 0, 0, 0, -1), (1, -1, 1, -1)),
)
_ACROSS_AROMATIC = (f"{_ANION}-[a:2]:[n,o,p,s;+1:3]", f"{_ANION}-[c:2]:a:a:[n,o,p,s;+1:3]")
_AFTER_AROMATIC = (
    Rewrite(f"{_HAS_H}-[A:2]={_HAS_NO_H.format(3)}", (1, 0, -1), (1, -1)),
    Rewrite(f"{_HAS_H}-[A:2]=[A:3]-[A:4]={_HAS_NO_H.format(5)}", (1, 0, 0, 0, -1), (1, -1, 1, -1)),
    Rewrite("[N,P;-1:1]=[C+v3:2]", (1, -1), (1,)),
)

_Form = tuple[tuple[int, ...], tuple[int, ...]]  # each atom's formal charge, and each bond's order


def _join_across_rings(mol: Chem.Mol) -> Chem.Mol:
    """Draw a pyridinium-olate and its like as the pyridone, where double bonds then fit the ring."""
    for pattern in _ACROSS_AROMATIC:
        for anion, ring_atom, cation in sorted(matches(mol, pattern)):
            if (anion, ring_atom, cation) not in matches(mol, pattern):
                continue
            joined = Chem.Mol(mol)
            joined.GetAtomWithIdx(anion).SetFormalCharge(0)
            joined.GetAtomWithIdx(cation).SetFormalCharge(0)
            joined.GetBondBetweenAtoms(anion, ring_atom).SetBondType(Chem.BondType.DOUBLE)
            joined.UpdatePropertyCache(strict=False)
            if not Chem.DetectChemistryProblems(joined):
                mol = joined
    return mol


def _normalized(form: Chem.Mol) -> Chem.Mol:
    mol = Chem.Mol(form)
    for rule in _BEFORE_AROMATIC:
        rewrite(mol, rule)
    mol = _join_across_rings(mol)
    for rule in _AFTER_AROMATIC:
        rewrite(mol, rule)
    Chem.Kekulize(mol, clearAromaticFlags=True)
    return mol


class _Conjugated:
    """The resonance forms of a molecule, searched in one conjugated group of its atoms at a time."""

    def __init__(self, mol: Chem.Mol) -> None:
        self._mol = mol
        self._elements = [atom.GetAtomicNum() for atom in mol.GetAtoms()]
        self._bonds = [[(b.GetIdx(), b.GetOtherAtomIdx(a.GetIdx())) for b in a.GetBonds()] for a in mol.GetAtoms()]
        self.drawn: _Form = (
            tuple(atom.GetFormalCharge() for atom in mol.GetAtoms()),
            tuple(round(bond.GetBondTypeAsDouble()) for bond in mol.GetBonds()),
        )

    def _kind(self, form: _Form, atom: int) -> tuple[int, int, tuple[int, ...]]:
        charges, orders = form
        return self._elements[atom], charges[atom], tuple(sorted(orders[bond] for bond, _ in self._bonds[atom]))

    def groups(self) -> Iterator[list[int]]:
        kinds = [self._kind(self.drawn, atom) for atom in range(len(self._elements))]
        graph = nx.Graph((atom, other) for atom, bonds in enumerate(self._bonds) for _, other in bonds)
        members = [atom for atom, kind in enumerate(kinds) if kind in _DONORS or max(kind[2], default=1) > 1]
        return map(sorted, nx.connected_components(graph.subgraph(members)))

    def _transfers(self, form: _Form, donor: int) -> Iterator[_Form]:
        """The forms in which this donor's pair has moved to an acceptor."""
        charges, orders = form
        paths: list[tuple[list[int], list[int]]] = [([donor], [])]
        while paths:
            atoms, bonds = paths.pop()
            if bonds and len(bonds) % 2 == 0 and self._kind(form, atoms[-1]) in _ACCEPTORS:
                new_charges, new_orders = list(charges), list(orders)
                new_charges[donor] += 1
                new_charges[atoms[-1]] -= 1
                for step, bond in enumerate(bonds):
                    new_orders[bond] += (-1) ** step
                yield tuple(new_charges), tuple(new_orders)
            for bond, other in self._bonds[atoms[-1]]:
                if other not in atoms and (not bonds or orders[bond] == orders[bonds[0]] + len(bonds) % 2):
                    paths.append(([*atoms, other], [*bonds, bond]))

    def charge_patterns(self, group: list[int]) -> set[tuple[int, ...]]:
        """The distinct ways in which the forms of one group place the charges."""
        seen, waiting = {self.drawn}, [self.drawn]
        while waiting:
            form = waiting.pop()
            for donor in group:
                if self._kind(form, donor) in _DONORS:
                    new = set(self._transfers(form, donor)) - seen
                    seen |= new
                    waiting += new
            if len(seen) > MAX_FORMS:
                raise InputError(
                    f"{smiles_of(self._mol)} has over {MAX_FORMS:,} resonance forms, too many for AshGC; {REMEDY}"
                )
        return {tuple(charges[atom] for atom in group) for charges, _ in seen}


def mean_formal_charges(form: Chem.Mol) -> Floats:
    """Each atom's formal charge, averaged over the resonance forms that have the fewest charged atoms."""
    molecule = _Conjugated(_normalized(form))
    mean = np.array(molecule.drawn[0], dtype=float)
    if not mean.any():  # every other form has more charged atoms than this one
        return mean
    for group in molecule.groups():
        if mean[group].any():
            patterns = np.array(sorted(molecule.charge_patterns(group)))
            charged = np.count_nonzero(patterns, axis=1)
            mean[group] = patterns[charged == charged.min()].mean(axis=0)
    return mean
