"""Users' topology, coordinate and force-field files, read into OpenMM's objects."""

import contextlib
import io
import os
import re
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import openmm
from openmm import app

from openmm_kb.builders.kinds import ForceFieldFiles
from openmm_kb.core.box import as_box, half_width
from openmm_kb.core.errors import InputError, KBError, KBWarning
from openmm_kb.core.internals import bare
from openmm_kb.core.molecules import check_atom_count, find_molecules
from openmm_kb.core.text import FilePath, existing_file, read_text
from openmm_kb.core.units import NM, Floats, vectors

LIMIT_MB = 500
CUTOFF = 1.0
_AMBER = (".prmtop", ".parm7")
_COORDINATES = (".inpcrd", ".rst7", ".gro", ".pdb", ".crd", ".rst", ".ncrst")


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
def _plain_copy(text: str, name: str) -> Iterator[str]:
    """A temporary ASCII file, for parsers that take only a path."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, name)
        copy.write_text(text.rstrip() + "\n", encoding="ascii", errors="replace")
        yield str(copy)


def _read_pdb(path: Path) -> app.PDBFile:
    with reading(path, "a PDB file"):
        text = read_text(path, LIMIT_MB)
        if not re.search("^(ATOM  |HETATM)", text, re.MULTILINE):
            raise ValueError("it has no ATOM or HETATM record")
        return app.PDBFile(io.StringIO(text))


def read_coordinates(path: FilePath) -> tuple[Floats, Floats | None]:
    """Positions and box from an Amber, GROMACS or PDB file."""
    path = existing_file(path)
    suffix = path.suffix.lower()
    if suffix not in _COORDINATES:
        raise InputError(f"{path} is no known kind of coordinate file; use one of {', '.join(_COORDINATES)}")
    with reading(path, "coordinates"), path.open("rb") as stream:
        if suffix == ".pdb":
            pdb = _read_pdb(path)
            positions, box = pdb.getPositions(asNumpy=True), pdb.topology.getPeriodicBoxVectors()
        elif stream.read(4) in (b"CDF\x01", b"CDF\x02"):
            restart = app.AmberInpcrdFile(str(path))
            positions, box = restart.positions, restart.boxVectors
        else:
            with _plain_copy(read_text(path, LIMIT_MB), path.name) as copy:
                file = app.GromacsGroFile(copy) if suffix == ".gro" else app.AmberInpcrdFile(copy)
            positions = file.getPositions(asNumpy=True)
            box = file.getPeriodicBoxVectors() if suffix == ".gro" else file.boxVectors
    if box is not None and not vectors(box, NM, f"the box in {path}").any():
        box = None
    return vectors(positions, NM, str(path)), as_box(box)


class _GromacsTop(app.GromacsTopFile):
    """Decodes the topology and its includes as people save them; OpenMM's parser would skip a marked first line."""

    def _processFile(self, file: str) -> None:
        for line in read_text(file, LIMIT_MB).replace("\\\n", " ").splitlines():
            self._processLine(line, file)

    def createSystem(self, **options: Any) -> openmm.System:
        """OpenMM gives a scaled term to every 1-4 pair, where GROMACS gives one only to those in [ pairs ]."""
        system, listed, first = super().createSystem(**options), set(), 0
        for name, copies in self._molecules:
            kind = self._moleculeTypes[name]
            for _ in range(copies):
                listed |= {frozenset(first + int(atom) - 1 for atom in row[:2]) for row in kind.pairs}
                first += len(kind.atoms)
        added: set[frozenset[int]] = set()
        for force in system.getForces():
            if isinstance(force, openmm.NonbondedForce):
                rows = map(force.getExceptionParameters, range(force.getNumExceptions()))
                added |= {frozenset((i, j)) for i, j, charge, _, depth in rows if bare(charge) or bare(depth)}
            elif force.getName() == "LennardJonesExceptions":
                added |= {frozenset(force.getBondParameters(k)[:2]) for k in range(force.getNumBonds())}
        if extra := added - listed:
            i, j = min(map(sorted, extra))
            warnings.warn(
                f"OpenMM adds 1-4 terms that [ pairs ] does not list ({len(extra)}, the first between atoms {i + 1} "
                f"and {j + 1}), so energies differ from GROMACS's; list them there, or under [ exclusions ]",
                KBWarning,
                stacklevel=2,
            )
        return system


def _read_xml(path: Path) -> ElementTree.Element:
    text = re.sub(r"^\s*<\?xml.*?\?>", "", read_text(path, LIMIT_MB))
    if "<!ENTITY" in text:
        raise ValueError("it defines XML entities")
    return ElementTree.fromstring(text)


def _force_field(files: FilePath | Sequence[FilePath]) -> app.ForceField:
    """OpenMM's own files by name, and the user's, with all that they include, as checked text."""
    names = [str(files)] if isinstance(files, str | os.PathLike) else list(map(str, files))
    sources: list[Any] = []
    seen = set()
    for name in names:
        if (path := Path(name)).resolve() in seen:
            continue
        seen.add(path.resolve())
        if not path.is_file():
            sources.append(name)
            continue
        with reading(path, "ForceField XML"):
            root = _read_xml(path)
            if any(element.tag in ("Script", "InitializationScript") for element in root.iter()):
                raise InputError(
                    f"{path} holds a Python script, which OpenMM would run; if you trust it, build the System with "
                    "openmm.app.ForceField yourself and pass that"
                )
            for include in root.findall("Include"):
                beside = path.parent / include.attrib["file"]
                names.append(str(beside) if beside.is_file() else include.attrib["file"])
                root.remove(include)
        sources.append(io.BytesIO(ElementTree.tostring(root)))
    with reading(", ".join(names), "ForceField XML"):
        return app.ForceField(*sources)


def _read_parameters(path: Path) -> Any:
    """The file as an OpenMM object with a `topology`."""
    suffix = path.suffix.lower()
    if suffix == ".pdb":
        return _read_pdb(path)
    if suffix not in (*_AMBER, ".top"):
        raise InputError(f"{path} is no known kind of topology; use a prmtop, a GROMACS top, or a pdb")
    text = read_text(path, LIMIT_MB)
    if suffix in _AMBER or "%FLAG" in text[:2000]:
        with reading(path, "an Amber topology"), _plain_copy(text.lstrip(), path.name) as copy:
            if "%FLAG" not in text:
                raise ValueError("it has no %FLAG sections")
            return app.AmberPrmtopFile(copy)
    with reading(path, "a GROMACS topology"):
        return _GromacsTop(str(path))


def read_topology(path: FilePath, forcefield: ForceFieldFiles = None) -> app.Topology:
    return _read_parameters(existing_file(path)).topology


def _read_system(path: Path) -> openmm.System:
    with reading(path, "a serialized System"):
        text = ElementTree.tostring(_read_xml(path), encoding="unicode")  # one spelling, to check and then to load
        if "PythonForce" in text:
            raise ValueError("it holds a PythonForce, whose pickled code would be run")
        if not isinstance(system := openmm.XmlSerializer.deserialize(text), openmm.System):
            raise ValueError(f"it holds a {type(system).__name__}")
    return system


def read_files(
    source: FilePath,
    coordinates: FilePath | None = None,
    forcefield: FilePath | Sequence[FilePath] | None = None,
    *,
    system_file: FilePath | None = None,
    box: Floats | None = None,
    isolated: bool = False,
    flexible: bool = False,
) -> tuple[app.Topology, openmm.System, Floats | None, Floats | None]:
    """Topology, System, positions and box from a prmtop, a top, or a PDB with ForceField XML or a serialized System.

    With a box, from the files or else from `box`, the System uses PME unless `isolated`. Bonds to hydrogen are
    constrained unless `flexible`. A serialized System is taken as it is.
    """
    path = existing_file(source)
    file = _read_parameters(path)
    topology = file.topology
    if coordinates is None:
        suffixes: tuple[str, ...] = (".pdb",) if isinstance(file, app.PDBFile) else _COORDINATES
        if isinstance(file, app.GromacsTopFile):
            suffixes = (".gro", *suffixes)
        beside = {p.suffix.lower(): p for p in path.parent.iterdir() if p.stem == path.stem}
        coordinates = next((beside[suffix] for suffix in suffixes if suffix in beside), None)
    positions, found = (None, None) if coordinates is None else read_coordinates(coordinates)
    if positions is not None and len(positions) != topology.getNumAtoms():
        raise InputError(f"{coordinates} has {len(positions)} atoms but {path} has {topology.getNumAtoms()}")
    box = next((b for b in (found, as_box(topology.getPeriodicBoxVectors()), box) if b is not None), None)

    if system_file is not None:
        system = _read_system(existing_file(system_file))
        check_atom_count(topology, system.getNumParticles())
        return topology, system, positions, box
    options = {"constraints": None if flexible else app.HBonds, "removeCMMotion": not flexible}
    if isolated or box is None:
        topology.setPeriodicBoxVectors(None)
    else:
        topology.setPeriodicBoxVectors([openmm.Vec3(*row) for row in np.asarray(box).tolist()])
        options |= {"nonbondedMethod": app.PME, "nonbondedCutoff": min(CUTOFF, 0.99 * half_width(box)) * NM}
    if isinstance(file, app.PDBFile) != bool(forcefield):
        raise InputError(
            f"{path} has its own parameters; leave out the force field"
            if forcefield
            else f"{path} has no parameters; name ForceField XML files for it, or a serialized System if you have one"
        )
    with reading(path, "a system with a force field"):
        if forcefield:
            return topology, _force_field(forcefield).createSystem(topology, **options), positions, box
        return topology, file.createSystem(**options), positions, box


class FileMolecule(NamedTuple):
    """One kind of molecule in a file, alone in vacuum and flexible. The file holds `copies` of it."""

    topology: app.Topology
    system: openmm.System
    positions: Floats | None
    rules: Any
    force_field: str
    copies: int


def read_molecules(
    source: FilePath, coordinates: FilePath | None = None, forcefield: ForceFieldFiles = None
) -> list[FileMolecule]:
    """Each kind of molecule in the file."""
    topology, system, positions, box = read_files(source, coordinates, forcefield, isolated=True, flexible=True)
    molecules = find_molecules(system)
    if len(molecules) != 1:
        raise InputError(f"{source} holds {len(molecules)} molecules; give a file with exactly one, and all its bonds")
    if positions is not None:
        positions = np.array(molecules.whole(positions, box))
    return [FileMolecule(topology, system, positions, None, f"parameters of {Path(source).name}", 1)]
