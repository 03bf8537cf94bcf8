"""The nonbonded part of the gap that a chromophore would have alone in vacuum, in the same geometry."""

from collections.abc import Iterable

import numpy as np
import openmm

from openmm_kb.core.box import minimum_image
from openmm_kb.core.errors import InputError
from openmm_kb.core.molecules import Molecules, find_molecules
from openmm_kb.core.pair_model import PairModel
from openmm_kb.core.units import COULOMB, Bools, Floats, Ints, count

MAX_PAIRS = 5_000_000
_POWERS = np.array([1, 12, 6, 4])
_SIGNS = np.array([COULOMB, 1, -1, -1])


def atom_indices(atoms: Iterable[int], size: int, name: str) -> Ints:
    """A user's list of atoms, checked, in its own order."""
    if isinstance(atoms, str) or not isinstance(atoms, Iterable):
        raise InputError(f"{name} must be a list of atom indices, not {atoms!r}")
    indices = np.array([count(atom, f"each of {name}", 0) for atom in atoms], dtype=np.int64)
    if not len(indices) or indices.max() >= size or len(set(indices)) < len(indices):
        raise InputError(f"{name} must list at least one atom, each once, by indices from 0 to {size - 1}")
    return indices


def _coefficients(model: PairModel | None, a: Ints, b: Ints) -> Floats:
    if model is None:
        return np.zeros((len(a), 4))
    return np.column_stack([model.charges[a] * model.charges[b], *model.powers()[:, model.types[a], model.types[b]]])


def _changed_atoms(ground: PairModel | None, ghost: PairModel | None, size: int) -> tuple[Bools, Bools]:
    """The atoms whose own parameters differ; and with them enough others to hold one of every pair that differs."""
    models = [model for model in (ground, ghost) if model is not None]
    charges = [np.zeros(size) if model is None else model.charges for model in (ground, ghost)]
    joint = np.column_stack([np.zeros(size, dtype=int), *(model.types for model in models)])
    _, examples, kinds, counts = np.unique(joint, axis=0, return_index=True, return_inverse=True, return_counts=True)
    a, b = np.repeat(examples, len(examples)), np.tile(examples, len(examples))
    same = np.isclose(_coefficients(ground, a, b)[:, 1:], _coefficients(ghost, a, b)[:, 1:], rtol=1e-12, atol=0)
    differs = ~same.all(axis=1).reshape(len(examples), -1)
    cover = differs.diagonal().copy()
    for kind in np.argsort(counts, kind="stable"):
        cover[kind] |= (differs[kind] & ~cover).any()
    charged = charges[0] != charges[1]
    return differs.diagonal()[kinds.ravel()] | charged, cover[kinds.ravel()] | charged


def _exception_changes(ground: PairModel | None, ghost: PairModel | None) -> tuple[Ints, Floats]:
    pairs, rows = [np.zeros((0, 2), dtype=np.int64)], [np.zeros((0, 4))]
    for sign, model in ((-1, ground), (1, ghost)):
        if model is not None:
            each = model.exceptions
            pairs.append(each.pairs)
            rows.append(sign * np.column_stack([each.charge_products, each.c12, each.c6, np.zeros(len(each.c6))]))
    unique, which = np.unique(np.vstack(pairs), axis=0, return_inverse=True)
    changes = np.zeros((len(unique), 4))
    np.add.at(changes, which.ravel(), np.vstack(rows))
    return unique[changes.any(axis=1)], changes[changes.any(axis=1)]


def _pieces(molecules: Molecules, atoms: Ints) -> Molecules:
    """The connected pieces that these sorted atoms form, with the atoms numbered by their place in the list."""
    bonds = molecules.bonds[np.isin(molecules.bonds, atoms).all(axis=1)]
    return Molecules(molecules.atom_masses[atoms], np.searchsorted(atoms, bonds))


def _pairs_within(pieces: Molecules, changed: Bools) -> Ints:
    """Every pair in one piece that holds a changed atom, once."""
    rows = np.flatnonzero(changed)
    sizes = np.diff(pieces.starts)[pieces.of_atom[rows]]
    if sizes.sum() > MAX_PAIRS:
        raise InputError(
            f"the changed atoms have {sizes.sum():,} partners within their molecules, and the limit is {MAX_PAIRS:,}; "
            "name the chromophore's atoms with `chromophore`"
        )
    places = np.arange(sizes.sum()) + np.repeat(pieces.starts[pieces.of_atom[rows]] - np.cumsum(sizes) + sizes, sizes)
    a, b = np.repeat(rows, sizes), pieces.atoms[places]
    return np.sort(np.column_stack([a, b])[(a < b) | ~changed[b]], axis=1)


class VacuumGap:
    """The change in the plain Coulomb and Lennard-Jones sums within each chromophore, and in all 1-4 terms.

    A chromophore is a molecule with a changed atom, or a connected piece of the atoms that are named.
    """

    def __init__(
        self, system: openmm.System, ground: PairModel | None, ghost: PairModel | None, named: Iterable[int] | None
    ) -> None:
        size, molecules = system.getNumParticles(), find_molecules(system)
        own, changed = _changed_atoms(ground, ghost, size)
        if named is None:
            atoms = np.flatnonzero(np.isin(molecules.of_atom, molecules.of_atom[changed]))
        else:
            atoms = np.sort(atom_indices(named, size, "chromophore"))
            if len(outside := np.setdiff1d(np.flatnonzero(own), atoms)):
                raise InputError(f"atom {outside[0]} differs between the states, so `chromophore` must include it")
        self._atoms, self._pairs, self._changes = atoms, np.zeros((0, 2), dtype=np.int64), np.zeros((0, 4))
        if len(atoms) and (model := ground or ghost):
            self._pieces = _pieces(molecules, atoms)
            pairs = _pairs_within(self._pieces, changed[atoms])
            self._pairs = pairs[~np.isin(atoms[pairs] @ (size, 1), model.exclusions @ (size, 1))]
            self._changes = _coefficients(ghost, *atoms[self._pairs].T) - _coefficients(ground, *atoms[self._pairs].T)
        self._special, special = _exception_changes(ground, ghost)
        self._changes = np.vstack([self._changes, special]) * _SIGNS

    def __call__(self, positions: Floats, box: Floats | None) -> tuple[float, float]:
        """The Coulomb and the Lennard-Jones part."""
        if not len(self._changes):
            return 0.0, 0.0
        links = minimum_image(positions[self._special[:, 0]] - positions[self._special[:, 1]], box)
        if len(self._pairs):
            whole = self._pieces.whole(positions[self._atoms], box)
            links = np.vstack([whole[self._pairs[:, 0]] - whole[self._pairs[:, 1]], links])
        terms = (self._changes / np.linalg.norm(links, axis=1)[:, None] ** _POWERS).sum(axis=0)
        return float(terms[0]), float(terms[1:].sum())
