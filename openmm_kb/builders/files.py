"""Users' topology, coordinate and force-field files, read into OpenMM's objects."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import openmm
from openmm import app

from openmm_kb.builders.gromacs.layout import in_openmms_layout
from openmm_kb.builders.gromacs.molecule_type import MoleculeType
from openmm_kb.builders.gromacs.top import Top, rules_of, system_of, topology_of
from openmm_kb.builders.kinds import ForceFieldFiles, check_forcefield_used, listed, split_choice, topology_kind
from openmm_kb.builders.pair_rules import PairRules
from openmm_kb.builders.readers import split
from openmm_kb.builders.readers.amber import AmberSource
from openmm_kb.builders.readers.charmm import CharmmSource
from openmm_kb.builders.readers.coordinates import SUFFIXES, read_coordinates, read_gro, read_pdb
from openmm_kb.builders.readers.forcefield import NamedSource, read_system
from openmm_kb.builders.readers.plain import box_rows, cutoff_in, reading
from openmm_kb.builders.readers.torsions import mend_periodicities
from openmm_kb.core.box import as_box
from openmm_kb.core.errors import InputError
from openmm_kb.core.molecules import check_atom_count, find_molecules
from openmm_kb.core.read_pair_model import read_pair_model
from openmm_kb.core.text import FilePath, existing_file
from openmm_kb.core.units import Floats

__all__ = ["FileMolecule", "read_coordinates", "read_files", "read_molecules", "read_topology", "reading"]

_NEEDS = {"pdb": "ForceField XML files", "gro": "ForceField XML files", "psf": "its CHARMM parameter files"}
_FIRST_TRIED = {"top": (".gro",), "itp": (".gro",), "psf": (".crd", ".cor", ".pdb")}


class _Source(Protocol):
    topology: app.Topology

    def system(self, box: Floats | None, flexible: bool) -> openmm.System: ...

    def rules(self, atoms: Sequence[int]) -> PairRules | None: ...


class _GromacsSource:
    def __init__(self, path: Path, forcefield: Sequence[str]) -> None:
        self.top = Top(path, forcefield)
        self.topology = topology_of(self.top.contents)

    def system(self, box: Floats | None, flexible: bool) -> openmm.System:
        if self.top.path.suffix.lower() == ".top" and (system := in_openmms_layout(self.top, box, flexible)):
            return system
        system = system_of(self.top.contents, None if box is None else cutoff_in(box), flexible)
        if box is not None:
            system.setDefaultPeriodicBoxVectors(*box_rows(box))
        if not flexible:
            system.addForce(openmm.CMMotionRemover())
        return system

    def rules(self, atoms: Sequence[int]) -> PairRules:
        types = [atom.type for kind, copies in self.top.contents for atom in kind.atoms * copies]
        return self.top.parameters.rules([types[atom] for atom in atoms])


def _open(path: Path, forcefield: ForceFieldFiles, find_bonds: bool = True) -> _Source:
    kind, files = topology_kind(path), listed(forcefield)
    if kind == "structure":
        raise InputError(f"{path} is a structure, not a topology; load it with load_molecule")
    if files and kind in ("amber", "top"):
        raise InputError(f"{path} has its own parameters; leave out the force field")
    check_forcefield_used([path], files)
    if kind == "amber":
        return AmberSource(path)
    if kind == "psf":
        return CharmmSource(path, files)
    if kind in ("pdb", "gro"):
        return NamedSource(read_pdb(path) if kind == "pdb" else read_gro(path), files, find_bonds)
    with reading(path, "a GROMACS topology"):
        return _GromacsSource(path, files)


def _system(
    file: _Source, path: Path, forcefield: ForceFieldFiles, box: Floats | None, flexible: bool
) -> openmm.System:
    needs = _NEEDS.get(topology_kind(path))
    if needs and not forcefield:
        raise InputError(
            f"{path} has no parameters; name {needs} with --forcefield (forcefield=), or a serialized System if you "
            "have one"
        )
    with reading(path, "a system with a force field"):
        system = file.system(box, flexible)
    mend_periodicities(system)
    file.topology.setPeriodicBoxVectors(None if box is None else box_rows(box))
    return system


def _beside(path: Path) -> Path | None:
    """The coordinate file of the same stem."""
    kind = topology_kind(path)
    if kind in ("pdb", "gro"):
        return path
    beside = {p.suffix.lower(): p for p in path.parent.iterdir() if p.stem == path.stem}
    return next((beside[suffix] for suffix in (*_FIRST_TRIED.get(kind, ()), *SUFFIXES) if suffix in beside), None)


def _start(path: Path, coordinates: FilePath | None, sizes: Sequence[int]) -> tuple[Floats | None, Floats | None]:
    """Positions, for one of these numbers of atoms, and box. A CHARMM crd has no box, which the pdb beside it may."""
    chosen = _beside(path) if coordinates is None else coordinates
    if chosen is None:
        return None, None
    positions, box = read_coordinates(chosen)
    if len(positions) not in sizes:
        raise InputError(f"{chosen} has {len(positions)} atoms but {path} has {sizes[0]}")
    if box is None and topology_kind(path) == "psf" and path.with_suffix(".pdb").is_file():
        box = read_coordinates(path.with_suffix(".pdb"))[1]
    return positions, box


def read_topology(path: FilePath, forcefield: ForceFieldFiles = None) -> app.Topology:
    return _open(existing_file(path), forcefield).topology


def read_files(
    source: FilePath,
    coordinates: FilePath | None = None,
    forcefield: ForceFieldFiles = None,
    *,
    system_file: FilePath | None = None,
    box: Floats | None = None,
    isolated: bool = False,
    flexible: bool = False,
) -> tuple[app.Topology, openmm.System, Floats | None, Floats | None]:
    """Topology, System, positions and box of all that a file holds. The Topology has the file's own names.

    With a box, from the files or else from `box`, the System uses PME unless `isolated`. Bonds to hydrogen are
    constrained unless `flexible`. A serialized System is taken as it is.
    """
    path = existing_file(source)
    if system_file is not None and topology_kind(path) != "itp":
        forcefield = None
    file = _open(path, forcefield, find_bonds=system_file is None)
    topology = file.topology
    positions, found = _start(path, coordinates, [topology.getNumAtoms()])
    box = next((b for b in (found, as_box(topology.getPeriodicBoxVectors()), box) if b is not None), None)
    if system_file is None:
        return topology, _system(file, path, forcefield, None if isolated else box, flexible), positions, box
    system = read_system(existing_file(system_file))
    check_atom_count(topology, system.getNumParticles())
    return topology, system, positions, box


class FileMolecule(NamedTuple):
    """One kind of molecule in a file, alone in vacuum and flexible. The file holds `copies` of it."""

    topology: app.Topology
    system: openmm.System
    positions: Floats | None
    rules: PairRules | None
    force_field: str
    copies: int


class _Kind(NamedTuple):
    """`atoms` are those of its first copy in the file, or none."""

    name: str
    topology: app.Topology
    system: openmm.System
    rules: PairRules | None
    atoms: Sequence[int]
    copies: int


def _answers(name: str, choice: str | None) -> bool:
    return choice is None or choice.lower() == name.lower()


def _no_such(path: Path, choice: str | None, names: Sequence[str]) -> InputError:
    return InputError(f"{path} has no molecule {choice}; it has {', '.join(dict.fromkeys(names))}")


def _molecule_types(top: Top, choice: str | None) -> list[_Kind]:
    """Without building the whole System. A choice may be any molecule type that the files define."""
    first: dict[MoleculeType, int] = {}
    copies, start = dict.fromkeys(top.types.values(), 0), 0
    for kind, count in top.contents:
        first.setdefault(kind, start)
        copies[kind] += count
        start += count * len(kind.atoms)
    named = top.named(choice) if choice else None
    chosen = [named] if named else [kind for kind in first if _answers(kind.atoms[0].residue, choice)]
    if not chosen:
        raise _no_such(top.path, choice, [kind.name for kind in first])
    kinds = []
    for kind in chosen:
        atoms = range(first[kind], first[kind] + len(kind.atoms)) if kind in first else range(0)
        alone = [(kind, 1)]
        kinds.append(
            _Kind(kind.name, topology_of(alone), system_of(alone, None, True), rules_of(kind), atoms, copies[kind])
        )
    return kinds


def _kinds(file: _Source, path: Path, forcefield: ForceFieldFiles, choice: str | None) -> list[_Kind]:
    if isinstance(file, _GromacsSource) and (choice or sum(copies for _, copies in file.top.contents) > 1):
        with reading(path, "a GROMACS topology"):
            return _molecule_types(file.top, choice)
    topology, system = file.topology, _system(file, path, forcefield, None, flexible=True)
    molecules = find_molecules(system)
    kinds = []
    if len(molecules) == 1 or isinstance(file, _GromacsSource):
        every = range(topology.getNumAtoms())
        kinds.append(_Kind(next(topology.residues()).name, topology, system, file.rules(every), every, 1))
    else:
        model = read_pair_model(system)
        for atoms, copies in split.kinds(topology, model, molecules):
            alone, part = split.part_of(topology, system, model, atoms)
            rules = file.rules(atoms.tolist()) or split.rules_from_tables(model, atoms, path.name)
            kinds.append(_Kind(next(alone.residues()).name, alone, part, rules, atoms.tolist(), copies))
    chosen = [kind for kind in kinds if _answers(kind.name, choice)]
    if not chosen:
        raise _no_such(path, choice, [kind.name for kind in kinds])
    return chosen


def read_molecules(
    source: FilePath, coordinates: FilePath | None = None, forcefield: ForceFieldFiles = None
) -> list[FileMolecule]:
    """Each kind of molecule in the file, or for FILE:NAME the one so named, with the positions of its first copy."""
    path, choice = split_choice(source)
    file = _open(existing_file(path), forcefield)
    total, own_box = file.topology.getNumAtoms(), as_box(file.topology.getPeriodicBoxVectors())
    kinds = _kinds(file, path, forcefield, choice)
    if choice and len(kinds) > 1:
        raise InputError(f"{len(kinds)} kinds of molecule in {path} are named {choice}; give each a name of its own")
    sizes = [total, kinds[0].topology.getNumAtoms()] if len(kinds) == 1 else [total]
    positions, box = _start(path, coordinates, sizes)
    label = f"parameters of {path.name}"
    if topology_kind(path) == "psf":
        label = f"CHARMM {label}"
    found = []
    for kind in kinds:
        pieces = find_molecules(kind.system)
        if len(pieces) != 1:
            raise InputError(f"{kind.name} in {path} holds {len(pieces)} molecules; give one, with all its bonds")
        own = None
        if positions is not None and len(positions) == total and kind.atoms:
            own = positions[list(kind.atoms)]
        elif positions is not None and coordinates is not None and len(positions) == len(pieces.of_atom):
            own = positions
        if own is not None:
            own = np.array(pieces.whole(own, own_box if box is None else box))
        found.append(FileMolecule(kind.topology, kind.system, own, kind.rules, label, 1 if choice else kind.copies))
    return found
