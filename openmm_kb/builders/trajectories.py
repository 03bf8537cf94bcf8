"""Frames of a LAMMPS dump, or of any trajectory that mdtraj reads, streamed in bounded memory."""

import bz2
import contextlib
import ctypes
import gzip
import itertools
import lzma
import math
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import mdtraj
import numpy as np
import openmm
from mdtraj.utils import lengths_and_angles_to_box_vectors

from openmm_kb.builders.readers.lammps import dump_frames
from openmm_kb.builders.readers.plain import reading
from openmm_kb.core.box import as_box
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.text import FilePath, existing_file, marked_encoding
from openmm_kb.core.units import PS, Floats, Scalar, count, positive

_CHUNK_ATOMS = 200_000
_LONGEST_LINE = 10_000
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open, b"\xfd7z": lzma.open}
_WITH_TIMES = (".xtc", ".trr", ".nc", ".ncdf", ".netcdf", ".h5")  # for the others mdtraj makes times up


class StoredFrame(NamedTuple):
    positions: Floats
    box: Floats | None
    time: float  # NaN if the file has none


def _opener(path: Path) -> Any:
    with path.open("rb") as file:
        return _COMPRESSED.get(file.read(3), open)


def _start(path: Path) -> bytes:
    with _opener(path)(path, "rb") as file:
        return bytes(file.read(400))


def _text_lines(path: Path) -> Iterator[str]:
    with _opener(path)(path, "rt", encoding=marked_encoding(_start(path)), errors="replace") as file:
        while line := file.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise ValueError(f"it has a line of over {_LONGEST_LINE} characters")
            if line.strip() != "\x1a":  # the mark with which DOS ends a file
                yield line


def _is_dump(path: Path) -> bool:
    """By its contents, since LAMMPS's dumps go by any name."""
    start = _start(path)
    return start.decode(marked_encoding(start), "ignore").lstrip().upper().startswith("ITEM:")


def _gro_frames(path: Path) -> Iterator[StoredFrame]:
    """A frame begins with the line that gives its number of atoms; what comes before that is its title."""
    lines = (line for line in _text_lines(path) if line.strip())
    for line in lines:
        if not line.strip().isdigit():
            continue
        first = next(lines, "")
        if first.strip().isdigit():  # the title was a number too
            line, first = first, next(lines, "")
        *rows, last = first, *itertools.islice(lines, int(line))
        if len(rows) < int(line) or not rows:
            raise ValueError("it ends within a frame")
        point = first.index(".", 20)
        width = first.index(".", point + 1) - point
        positions = np.array([[float(row[20 + k * width :][:width]) for k in range(3)] for row in rows])
        numbers = np.append(np.array(last.split(), float), np.zeros(6))
        box = numbers[[0, 3, 4, 5, 1, 6, 7, 8, 2]].reshape(3, 3)
        yield StoredFrame(positions, box if box.any() else None, math.nan)


def _pdb_frames(path: Path) -> Iterator[StoredFrame]:
    """mdtraj would load all models at once, and give each the first one's box."""
    rows: list[list[float]] = []
    box = None
    for line in itertools.chain(_text_lines(path), ["END"]):
        if line.startswith("CRYST1"):
            cell = [float(line[a:b]) for a, b in itertools.pairwise((6, 15, 24, 33, 40, 47, 54))]
            box = np.array(lengths_and_angles_to_box_vectors(*cell)) / 10 if min(cell[:3]) > 1 else None
        elif line.startswith(("ATOM  ", "HETATM")):
            rows.append([float(line[k : k + 8]) / 10 for k in (30, 38, 46)])
        elif line.startswith("END") and rows:
            yield StoredFrame(np.array(rows), box, math.nan)
            rows = []


@contextlib.contextmanager
def _muted() -> Iterator[None]:
    """Drops what C code prints: mdtraj's DCD reader announces each file that it opens."""
    flush, kept = ctypes.CDLL(None).fflush, os.dup(1)
    flush(None)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        flush(None)
        os.dup2(kept, 1)
        os.close(kept)


def _chunks(path: Path, topology: mdtraj.Topology) -> Iterator[mdtraj.Trajectory]:
    try:
        chunks = mdtraj.iterload(str(path), max(1, min(100, _CHUNK_ATOMS // topology.n_atoms)), top=topology)
        with _muted() if path.suffix == ".dcd" and os.name == "posix" else contextlib.nullcontext():
            first = list(itertools.islice(chunks, 1))
        yield from itertools.chain(first, chunks)
    except ValueError as error:
        if shape := re.search(r"xyz must be shape.*supplied +\(\d+, (\d+), 3\)", str(error)):
            raise ValueError(f"a frame has {shape[1]} atoms") from None
        raise


def _mdtraj_frames(path: Path, atoms: int) -> Iterator[StoredFrame]:
    placeholder = mdtraj.Topology()
    residue = placeholder.add_residue("ANY", placeholder.add_chain())
    for _ in range(atoms):
        placeholder.add_atom("X", None, residue)
    for chunk in _chunks(path, placeholder):
        boxes = chunk.unitcell_vectors
        for k, positions in enumerate(chunk.xyz):
            time = float(str(chunk.time[k])) if path.suffix in _WITH_TIMES else math.nan
            yield StoredFrame(positions.astype(float), None if boxes is None else boxes[k], time)


def _any_frames(path: Path, atoms: int) -> Iterator[StoredFrame]:
    name = re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())
    if _is_dump(path) or name.endswith((".lammpstrj", ".lammpsdump", ".dump")):
        yield from itertools.starmap(StoredFrame, dump_frames(_text_lines(path), atoms, str(path)))
    elif name.endswith((".pdb", ".ent")):
        yield from _pdb_frames(path)
    elif name.endswith(".gro"):
        yield from _gro_frames(path)
    elif path.suffix == path.suffix.lower():
        yield from _mdtraj_frames(path, atoms)
    else:  # mdtraj knows a format only by its suffix in lower case
        with tempfile.TemporaryDirectory() as folder:
            link = Path(folder, path.name.lower())
            link.symlink_to(path.resolve())
            yield from _mdtraj_frames(link, atoms)


def read_frames(file: FilePath, atoms: int) -> Iterator[StoredFrame]:
    """Each frame in turn; there is at least one, and each has this number of atoms."""
    path = existing_file(file)
    frame = None
    with reading(path, f"a trajectory of the topology's {atoms} atoms"):
        for frame in _any_frames(path, atoms):
            if len(frame.positions) != atoms:
                raise ValueError(f"a frame has {len(frame.positions)} atoms")
            yield frame._replace(box=as_box(frame.box))
        if frame is None:
            raise ValueError("it has no frames")


def looks_periodic(frame: StoredFrame) -> bool:
    """Whether a frame with no System to ask is periodic."""
    if frame.box is not None and np.allclose(frame.box, 2 * np.eye(3), atol=1e-6):
        raise InputError(
            "the trajectory's box is the 2 nm cube that OpenMM writes for isolated systems too; say which it is, "
            "with --periodic or --isolated (periodic=True or False)"
        )
    return frame.box is not None


def _is_periodic(system: openmm.System | None, first: StoredFrame) -> bool:
    if system is None:
        return looks_periodic(first)
    periodic = system.usesPeriodicBoundaryConditions()
    if not periodic and first.box is not None:
        message = "the System is not periodic, so the trajectory's box is ignored; pass periodic=True to use it"
        warnings.warn(message, KBWarning, stacklevel=4)
    return periodic


def chosen_frames(
    frames: Iterator[StoredFrame],
    system: openmm.System | None,
    stride: int,
    frame_time: Scalar | None,
    periodic: bool | None,
) -> tuple[bool, Iterator[StoredFrame]]:
    """Whether the frames are periodic, and every `stride`-th of them, with the box and the time that are to be used."""
    stride = count(stride, "stride")
    spacing = None if frame_time is None else positive(frame_time, PS, "frame_time")
    first = next(frames)
    in_box = _is_periodic(system, first) if periodic is None else periodic

    def each() -> Iterator[StoredFrame]:
        for index, frame in itertools.islice(enumerate(itertools.chain([first], frames)), 0, None, stride):
            if in_box and frame.box is None:
                raise InputError(f"frame {index} of the trajectory has no box; use a format that keeps it")
            yield StoredFrame(
                frame.positions, frame.box if in_box else None, index * spacing if spacing else frame.time
            )

    return in_box, each()
