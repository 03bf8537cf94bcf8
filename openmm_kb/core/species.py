"""Named groups of atoms, from indices, residue names or mdtraj selections."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import openmm
from openmm import app

from openmm_kb.core.errors import InputError
from openmm_kb.core.molecules import check_atom_count
from openmm_kb.core.units import Ints, freeze

SpeciesLike: TypeAlias = Mapping[str, Iterable[int] | str] | Iterable[str] | str | None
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


def _selected(text: str, size: int, topology: app.Topology | None) -> Ints:
    """The atoms of the residues with this name, or else those of an mdtraj selection."""
    if topology is None:
        raise InputError(f"to select atoms by {text!r}, pass topology=; or give their indices")
    check_atom_count(topology, size)
    residues = np.array([atom.residue.name for atom in topology.atoms()])
    if (named := np.flatnonzero(residues == text.strip())).size:
        return named
    import mdtraj

    advice = f"the residues are {', '.join(dict.fromkeys(residues.tolist()))}"
    try:
        atoms = mdtraj.Topology.from_openmm(topology).select(text)
    except Exception:  # Its parser has no error class of its own.
        raise InputError(f"{text!r} is neither a residue name nor an mdtraj selection; {advice}") from None
    if not len(atoms):
        raise InputError(f"the selection {text!r} matches no atom; {advice}")
    return np.asarray(atoms, dtype=np.int64)


def select_atoms(atoms: Any, size: int, topology: app.Topology | None, what: str) -> Ints:
    """Indices out of `size` atoms, from indices, a mask, a residue name or an mdtraj selection."""
    if isinstance(atoms, str):
        return _selected(atoms, size, topology)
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


def _as_mapping(species: SpeciesLike, topology: app.Topology | None) -> Mapping[str, Any]:
    if species is None:
        if topology is None:
            raise InputError("name the species, or pass topology= to have one for each residue name")
        species = [residue.name for residue in topology.residues()]
    if isinstance(species, str):
        species = [species]
    names = list(species) if isinstance(species, Iterable) else []
    if not names or not all(isinstance(name, str) and name.strip() and name.isprintable() for name in names):
        raise InputError('species must map names to atoms, as in {"guest": [0, 1, 2]}, or list residue names')
    if barred := [name for name in names if "|" in name]:
        raise InputError(f"the species name {barred[0]!r} holds |, which separates the names in a row; rename it")
    return species if isinstance(species, Mapping) else {name: name for name in names}


def resolve_species(system: openmm.System, species: SpeciesLike, topology: app.Topology | None) -> Species:
    """A virtual site that is left out joins its parents' species; all other atoms left out form the species REST."""
    if not isinstance(system, openmm.System) or system.getNumParticles() == 0:
        raise InputError(f"system must be an openmm.System with particles, not {type(system).__name__}")
    size = system.getNumParticles()
    if topology is not None and hasattr(topology, "to_openmm"):
        topology = topology.to_openmm()
    mapping = _as_mapping(species, topology)
    if len(mapping) > MAX_SPECIES:
        raise InputError(f"there are {len(mapping)} species, and the limit is {MAX_SPECIES}; join some")
    names, labels = list(mapping), np.full(size, -1)
    for label, name in enumerate(names):
        atoms = select_atoms(mapping[name], size, topology, f"the species {name!r}")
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
