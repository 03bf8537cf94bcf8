"""Named groups of atoms, from indices, residue names, substances or mdtraj selections."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import openmm
from openmm import app

from openmm_kb.core.chemistry.selection import Example, Selection, Selectors, example_selector, is_example
from openmm_kb.core.errors import InputError
from openmm_kb.core.molecules import Molecules, check_atom_count, element_masses, find_molecules, index_pairs
from openmm_kb.core.names import standard_atom, standard_residue
from openmm_kb.core.units import Ints, freeze

SpeciesLike: TypeAlias = Mapping[str, Iterable[int] | str | Example] | Selectors
REST = "other"
MAX_SPECIES = 64  # the rows grow as its square


@dataclass(frozen=True, eq=False)
class Species:
    """Every atom is in one species: `names[labels[atom]]`."""

    names: tuple[str, ...]
    labels: Ints

    def __post_init__(self) -> None:
        freeze(self)

    def __len__(self) -> int:
        return len(self.names)


def _mdtraj_topology(topology: app.Topology, selection: str) -> Any:
    """With the standard name (HOH, O) in place of the user's own (SOL, OW) wherever the selection uses only that."""
    import mdtraj

    words, result = set(re.findall(r"[\w'*+-]+", selection.replace('"', " "))), mdtraj.Topology.from_openmm(topology)
    words |= {word.strip("'") for word in words}
    free = words - {residue.name for residue in topology.residues()}
    for own, atom in zip(topology.atoms(), result.atoms, strict=True):
        if own.name not in words and standard_atom(own) in words:
            atom.name = standard_atom(own)
        if own.residue.name not in words and standard_residue(own.residue.name) in free:
            atom.residue.name = standard_residue(own.residue.name)
    return result


class _Finder:
    """Turns texts into atoms. It reads the System only if there is a text."""

    def __init__(self, size: int, topology: app.Topology | None, system: openmm.System | None) -> None:
        self.size, self._topology, self._system = size, topology, system

    @cached_property
    def selection(self) -> Selection:
        topology = self._topology
        assert topology is not None
        check_atom_count(topology, self.size)
        if self._system is not None:
            return Selection(find_molecules(self._system), topology)
        bonds = index_pairs((first.index, second.index) for first, second in topology.bonds())
        return Selection(Molecules(element_masses(topology), bonds), topology)

    def atoms(self, text: str) -> Ints:
        """The atoms of a residue name or a substance, or else those of an mdtraj selection."""
        if self._topology is None:
            raise InputError(f"to select atoms by {text!r}, pass topology=; or give their indices")
        if (mask := self.selection.atoms(text)) is not None:
            return np.flatnonzero(mask)
        try:
            atoms = _mdtraj_topology(self._topology, text).select(text)
        except Exception:  # Its parser has no error class of its own.
            advice = self.selection.advice()
            raise InputError(f"{text!r} is neither a residue name nor an mdtraj selection; {advice}") from None
        if not len(atoms):
            raise InputError(f"the selection {text!r} matches no atom; {self.selection.advice()}")
        return np.asarray(atoms, dtype=np.int64)


def select_atoms(
    atoms: Any, size: int, topology: app.Topology | None, what: str, system: openmm.System | None = None
) -> Ints:
    """Indices out of `size` atoms, from indices, a mask, a residue name, a substance or an mdtraj selection."""
    return _select(atoms, _Finder(size, topology, system), what)


def _select(atoms: Any, finder: _Finder, what: str) -> Ints:
    size = finder.size
    if isinstance(atoms, str):
        return finder.atoms(atoms)
    if is_example(atoms):
        return finder.atoms(example_selector(atoms))
    listed = list(atoms) if isinstance(atoms, Iterable) else [atoms]
    indices = np.array([item.index if isinstance(item, app.Atom) else item for item in listed], dtype=object)
    if indices.shape == (size,) and all(isinstance(item, bool | np.bool_) for item in indices):
        indices = np.flatnonzero(indices)
    if not indices.size:
        raise InputError(f"{what} has no atoms")
    if not all(isinstance(item, int | np.integer) and not isinstance(item, bool) for item in indices):
        raise InputError(f"{what} must be a list of atom indices, a residue name or an mdtraj selection")
    if outside := [int(index) for index in indices if not 0 <= index < size]:
        raise InputError(f"{what} has the atom {outside[0]}, but the System's atoms are numbered from 0 to {size - 1}")
    return indices.astype(np.int64)


def _as_mapping(species: Any, topology: app.Topology | None, finder: _Finder) -> Mapping[str, Any]:
    if species is None:
        if topology is None:
            raise InputError("name the species, or pass topology= to have one for each residue name")
        species = finder.selection.by_name()
    items = list(species) if isinstance(species, Iterable) and not isinstance(species, str) else [species]
    names: list[Any] = [getattr(item, "name", None) if is_example(item) else item for item in items]
    if not names or not all(isinstance(name, str) and name.strip() and name.isprintable() for name in names):
        raise InputError('species must map names to atoms, as in {"guest": [0, 1, 2]}, or list residue names')
    if barred := [name for name in names if "|" in name]:
        raise InputError(f"the species name {barred[0]!r} holds |, which separates the names in a row; rename it")
    if isinstance(species, Mapping):
        return species
    mapping = dict(zip(names, items, strict=True))
    if any(mapping[name] is not item and is_example(item) for name, item in zip(names, items, strict=True)):
        raise InputError('two of the species have one name; name them yourself, as in {"guest": molecule}')
    return mapping


def resolve_species(system: openmm.System, species: SpeciesLike, topology: app.Topology | None) -> Species:
    """A virtual site that is left out joins its parents' species; all other atoms left out form the species REST."""
    if not isinstance(system, openmm.System) or system.getNumParticles() == 0:
        raise InputError(f"system must be an openmm.System with particles, not {type(system).__name__}")
    size = system.getNumParticles()
    if topology is not None and hasattr(topology, "to_openmm"):
        topology = topology.to_openmm()
    finder = _Finder(size, topology, system)
    mapping = _as_mapping(species, topology, finder)
    if len(mapping) > MAX_SPECIES:
        raise InputError(f"there are {len(mapping)} species, and the limit is {MAX_SPECIES}; join some")
    names, labels = list(mapping), np.full(size, -1)
    for label, name in enumerate(names):
        atoms = _select(mapping[name], finder, f"the species {name!r}")
        if len(shared := atoms[labels[atoms] >= 0]):
            raise InputError(
                f"atom {shared[0]} is in both {names[labels[shared[0]]]!r} and {name!r}; species must not overlap, so "
                'take it out of one, as in "water and not resid 5"'
            )
        labels[atoms] = label
    for atom in filter(system.isVirtualSite, np.flatnonzero(labels < 0).tolist()):
        site = system.getVirtualSite(atom)
        if len(parents := {labels[site.getParticle(k)] for k in range(site.getNumParticles())}) == 1:
            labels[atom] = parents.pop()
    if (left := labels < 0).any():
        if REST in names:
            raise InputError(f"{left.sum()} atoms are in no species, and their name, {REST!r}, is taken; rename it")
        labels[left] = len(names)
        names.append(REST)
    return Species(tuple(names), labels)
