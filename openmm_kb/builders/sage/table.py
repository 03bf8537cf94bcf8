"""Sage's table of parameters, and the rows of it that a molecule's atoms match."""

import functools
from importlib import resources
from typing import NamedTuple

from rdkit import Chem

FORCE_FIELD = "OpenFF Sage 2.3.0 with AshGC charges"
Atoms = tuple[int, ...]


class Row(NamedTuple):
    label: str
    pattern: str
    values: tuple[float, ...]


@functools.cache
def rows(kind: str) -> list[Row]:
    """The rows of one kind, from general to special. The head of parameters.tsv explains their values."""
    found = []
    for line in resources.files(__package__).joinpath("parameters.tsv").read_text("utf-8").splitlines():
        if line.startswith(kind + "\t"):
            _, label, pattern, values = line.split("\t")
            found.append(Row(label, pattern, tuple(map(float, values.split()))))
    return found


@functools.cache
def _query(pattern: str) -> tuple[Chem.Mol, list[int]]:
    query = Chem.MolFromSmarts(pattern)
    tagged = sorted((atom.GetAtomMapNum(), atom.GetIdx()) for atom in query.GetAtoms() if atom.GetAtomMapNum())
    return query, [index for _, index in tagged]


def matches(mol: Chem.Mol, pattern: str) -> list[Atoms]:
    """The atoms that stand for the pattern's numbered ones, in every way that it fits."""
    query, tagged = _query(pattern)
    found = mol.GetSubstructMatches(query, uniquify=False, maxMatches=2**31 - 1)
    return [tuple(match[k] for k in tagged) for match in found]


def assigned(mol: Chem.Mol, kind: str) -> dict[Atoms, tuple[float, ...]]:
    """The values of the last row that matches each set of atoms.

    A chain of atoms is listed from its lower end, and an improper with its centre first.
    """
    found = {}
    for row in rows(kind):
        for atoms in matches(mol, row.pattern):
            if kind == "improper":
                found[atoms[1], *sorted([atoms[0], *atoms[2:]])] = row.values
            else:
                found[min(atoms, atoms[::-1])] = row.values
    return dict(sorted(found.items()))
