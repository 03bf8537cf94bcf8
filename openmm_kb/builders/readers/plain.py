"""What the readers share: errors that name the file, plain copies for strict parsers, and the System's settings."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.core.box import half_width
from openmm_kb.core.errors import InputError, KBError
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import NM, Floats

LIMIT_MB = 500
CUTOFF = 1.0


@contextlib.contextmanager
def reading(path: FilePath, kind: str) -> Iterator[None]:
    """Names the file in whatever a library's parser raises, which for a malformed file can be anything."""
    try:
        yield
    except KBError:
        raise
    except Exception as error:
        raise InputError(f"cannot read {path} as {kind}: {str(error).strip() or type(error).__name__}") from error


@contextlib.contextmanager
def plain_copy(text: str, name: str) -> Iterator[str]:
    """A temporary ASCII file, for parsers that take only a path."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, name)
        copy.write_text(text.replace("\xa0", " ").rstrip() + "\n", encoding="ascii", errors="replace")
        yield str(copy)


def box_rows(box: Floats) -> list[openmm.Vec3]:
    return [openmm.Vec3(*row) for row in np.asarray(box).tolist()]


def cutoff_in(box: Floats) -> float:
    return min(CUTOFF, 0.99 * half_width(box))


def system_options(topology: app.Topology, box: Floats | None, flexible: bool) -> dict[str, Any]:
    """The arguments of OpenMM's `createSystem`, which takes the box from the topology: so that is set here."""
    options = {"constraints": None if flexible else app.HBonds, "removeCMMotion": not flexible}
    topology.setPeriodicBoxVectors(None if box is None else box_rows(box))
    if box is not None:
        options |= {"nonbondedMethod": app.PME, "nonbondedCutoff": cutoff_in(box) * NM}
    return options


def rebuilt(
    atoms: Sequence[app.Atom],
    names: Sequence[tuple[str, str]],
    elements: Sequence[app.Element | None],
    bonds: Iterable[tuple[int, int]],
) -> app.Topology:
    """A Topology of these atoms, with these names of residues and atoms. The bonds count within `atoms`."""
    topology = app.Topology()
    chains: dict[app.Chain, app.Chain] = {}
    residues: dict[app.Residue, app.Residue] = {}
    made = []
    for atom, (residue_name, name), element in zip(atoms, names, elements, strict=True):
        old = atom.residue
        if old.chain not in chains:
            chains[old.chain] = topology.addChain(old.chain.id)
        if old not in residues:
            residues[old] = topology.addResidue(residue_name, chains[old.chain], old.id, old.insertionCode)
        made.append(topology.addAtom(name, element, residues[old], atom.id))
    for a, b in bonds:
        topology.addBond(made[a], made[b])
    return topology


def bond_indices(topology: app.Topology) -> list[tuple[int, int]]:
    return [(a.index, b.index) for a, b in topology.bonds()]
