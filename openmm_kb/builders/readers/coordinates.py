"""Positions and boxes from Amber, CHARMM, GROMACS and PDB files, and the atoms that the last two name."""

import io
import re
from pathlib import Path
from typing import NamedTuple

from openmm import app

from openmm_kb.builders.readers.elements import element_by_name
from openmm_kb.builders.readers.plain import LIMIT_MB, box_rows, plain_copy, reading
from openmm_kb.core.box import as_box
from openmm_kb.core.errors import InputError
from openmm_kb.core.names import standard_atom, standard_residue
from openmm_kb.core.text import FilePath, existing_file, read_text
from openmm_kb.core.units import NM, Floats, vectors

SUFFIXES = (".inpcrd", ".rst7", ".gro", ".pdb", ".crd", ".rst", ".ncrst", ".cor", ".ent")


class NamedAtoms(NamedTuple):
    """`topology` has the standard names, which OpenMM's force fields need; `names` the file's, of residue and atom."""

    topology: app.Topology
    names: list[tuple[str, str]]
    positions: Floats
    box: Floats | None


def _checked_box(box: object, path: Path) -> Floats | None:
    if box is None or not vectors(box, NM, f"the box in {path}").any():
        return None
    return as_box(box)


def read_pdb(path: Path) -> NamedAtoms:
    with reading(path, "a PDB file"):
        text = read_text(path, LIMIT_MB)
        records = re.findall("^(?:ATOM  |HETATM).*", text.partition("\nENDMDL")[0], re.MULTILINE)
        if not records:
            raise ValueError("it has no ATOM or HETATM record")
        pdb = app.PDBFile(io.StringIO(text))
    atoms = list(pdb.topology.atoms())
    if len(records) != len(atoms):  # as with alternative locations
        by_serial = {record[6:11].strip(): record for record in records}
        records = [by_serial.get(atom.id, "") for atom in atoms]
    names = [
        (record[17:21].strip() or atom.residue.name, record[12:16].strip() or atom.name)
        for atom, record in zip(atoms, records, strict=True)
    ]
    positions = vectors(pdb.getPositions(asNumpy=True), NM, str(path))
    return NamedAtoms(pdb.topology, names, positions, _checked_box(pdb.topology.getPeriodicBoxVectors(), path))


def _gro_file(path: Path) -> app.GromacsGroFile:
    """Blank lines are dropped, and all that comes before the number of atoms is the title."""
    lines = [line for line in read_text(path, LIMIT_MB).split("\n") if line.strip()]
    counts = (k for k, line in enumerate(lines[:-1]) if line.strip().isdigit() and not lines[k + 1].strip().isdigit())
    start = next(counts, None)
    if start is None:
        raise ValueError("no line gives the number of atoms")
    size = int(lines[start])
    if len(lines) < start + size + 2:
        raise ValueError(f"it ends before its {size} atoms and its box do")
    with plain_copy("\n".join(["title", *lines[start : start + size + 2]]), "first.gro") as copy:
        return app.GromacsGroFile(copy)


def read_gro(path: Path) -> NamedAtoms:
    with reading(path, "a gro file"):
        gro = _gro_file(path)
    topology, last = app.Topology(), None
    chain = topology.addChain()
    for number, residue_name, name in zip(gro.residueIds, gro.residueNames, gro.atomNames, strict=True):
        if (number, residue_name) != last:
            residue, last = topology.addResidue(standard_residue(residue_name), chain), (number, residue_name)
        topology.addAtom(name, None, residue)
    for atom in topology.atoms():
        atom.element = element_by_name(atom.name, len(atom.residue) == 1)
        atom.name = standard_atom(atom)
    topology.createStandardBonds()
    box = _checked_box(gro.getPeriodicBoxVectors(), path)
    topology.setPeriodicBoxVectors(None if box is None else box_rows(box))
    positions = vectors(gro.getPositions(asNumpy=True), NM, str(path))
    return NamedAtoms(topology, list(zip(gro.residueNames, gro.atomNames, strict=True)), positions, box)


def read_coordinates(path: FilePath) -> tuple[Floats, Floats | None]:
    """Positions and box from an Amber, CHARMM, GROMACS or PDB file."""
    path = existing_file(path)
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path} is no known kind of coordinate file; use one of {', '.join(SUFFIXES)}")
    if suffix in (".pdb", ".ent"):
        return read_pdb(path)[2:]
    with reading(path, "coordinates"), path.open("rb") as stream:
        if suffix == ".gro":
            gro = _gro_file(path)
            positions, box = gro.getPositions(asNumpy=True), gro.getPeriodicBoxVectors()
        elif stream.read(4) in (b"CDF\x01", b"CDF\x02"):
            restart = app.AmberInpcrdFile(str(path))
            positions, box = restart.positions, restart.boxVectors
        else:
            text = read_text(path, LIMIT_MB)
            with plain_copy(text, path.name) as copy:
                if suffix in (".crd", ".cor") and text.lstrip().startswith("*"):
                    positions, box = app.CharmmCrdFile(copy).positions, None
                else:
                    restart = app.AmberInpcrdFile(copy)
                    positions, box = restart.getPositions(asNumpy=True), restart.boxVectors
    return vectors(positions, NM, str(path)), _checked_box(box, path)
