"""The one way in which every command loads the molecules, or the whole system, that its arguments name."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from openmm import System, app

from openmm_kb.builders.assemble import assemble
from openmm_kb.builders.files import read_files, read_topology
from openmm_kb.builders.kinds import check_forcefield_used, forcefield_for, kind_of
from openmm_kb.builders.templates import load_molecule, load_molecules
from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Floats


class WholeSystem(NamedTuple):
    topology: app.Topology
    system: System | None
    positions: Floats | None
    box: Floats | None


def molecule_sources(
    sources: Sequence[str | None], forcefield: list[str] | None, coordinates: Path | None = None, *, kinds: bool = False
) -> list[Any]:
    """Each source ready for a driver: a Molecule if it needs the other files, and otherwise itself.

    Each gets those force-field files that suit its kind. `coordinates` belongs to the first. With `kinds`, a
    whole system's file gives each of its kinds of molecule, as a crystal takes them.
    """
    check_forcefield_used(sources, forcefield)
    ready: list[Any] = []
    for index, source in enumerate(sources):
        files = forcefield_for(source, forcefield)
        own = coordinates if index == 0 else None
        if source is not None and files and kinds and own is None:
            ready += load_molecules([source], forcefield=files)
        elif source is not None and (files or own):
            ready.append(load_molecule(source, coordinates=own, forcefield=files or None))
        else:
            ready.append(source)
    return ready


def whole_system(
    topology: str | Path,
    coordinates: Path | None = None,
    forcefield: list[str] | None = None,
    system: Path | None = None,
    *,
    box: Floats | None = None,
    isolated: bool = False,
    flexible: bool = False,
    energies: bool = True,
) -> WholeSystem:
    """All that a topology's file holds, as `read_files` gives it.

    A pdb, gro or psf that comes without parameters is refused, unless the caller needs no `energies`.
    """
    kind = kind_of(topology)
    if kind == "structure":
        if system is not None:
            raise InputError(f"{topology} is given OpenFF Sage's parameters; with --system, use a pdb")
        molecule = load_molecule(topology, coordinates=coordinates, forcefield=forcefield)
        box = None if isolated else box
        return WholeSystem(*assemble([(molecule, 1)], box, constraints=not flexible), molecule.positions, box)
    if kind in ("pdb", "gro", "psf") and not energies and not forcefield and system is None:
        return WholeSystem(read_topology(topology), None, None, None)
    options: dict[str, Any] = {"system_file": system, "box": box, "isolated": isolated, "flexible": flexible}
    return WholeSystem(*read_files(topology, coordinates, forcefield, **options))


def atom_count(topology: str | Path, forcefield: list[str] | None = None) -> int:
    """The atoms that each frame of a trajectory must have."""
    if kind_of(topology) == "structure":
        return int(load_molecule(topology).topology.getNumAtoms())
    return int(read_topology(topology, forcefield).getNumAtoms())
