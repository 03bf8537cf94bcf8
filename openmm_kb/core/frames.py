"""One configuration, as plain arrays, and files of them."""

import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import unit

from openmm_kb.core.box import as_box
from openmm_kb.core.errors import InputError
from openmm_kb.core.internals import bare
from openmm_kb.core.molecules import Molecules
from openmm_kb.core.text import FilePath, existing_file
from openmm_kb.core.units import NM, Floats, converted, is_foreign, vectors

_VERSION = 1


@dataclass(frozen=True, eq=False)
class Frame:
    """One configuration of a System.

    Attributes:
        positions: An array of (atoms, 3), in nm.
        box: The box vectors as rows, in nm, or None for an isolated system.
    """

    positions: Floats
    box: Floats | None = None

    def __post_init__(self) -> None:
        for name in ("positions", "box"):
            value = getattr(self, name)
            if value is not None and type(value) is not np.ndarray:  # an array passes unchecked, for speed
                object.__setattr__(self, name, vectors(value, NM, name))


class Thinned:
    """Evenly spaced frames from a stream of any length: at most `most`, and at least half as many once it is full."""

    def __init__(self, most: int) -> None:
        self.frames: list[Frame] = []
        self._most, self._stride, self._seen = most, 1, 0

    def append(self, frame: Frame) -> None:
        if self._seen % self._stride == 0:
            self.frames.append(frame)
            if len(self.frames) > self._most:
                self.frames, self._stride = self.frames[::2], 2 * self._stride
        self._seen += 1


def as_frame(value: Any, name: str, atoms: int | Molecules, box: Floats | None) -> Frame:
    """A checked copy of a Frame, a State or bare positions. `box` is the default, and None for an isolated system.

    `atoms` is their number, or better the System's Molecules, whose bonds show numbers that are in a wrong unit.
    """
    own = None
    if isinstance(value, openmm.State):
        if not value.getDataTypes() & openmm.State.Positions:
            raise InputError(f"{name} is a State without positions; make it with getState(positions=True)")
        value, own = value.getPositions(asNumpy=True), value.getPeriodicBoxVectors(asNumpy=True)
    elif isinstance(value, Frame):
        value, own = value.positions, value.box
    if box is not None and own is not None:
        box = as_box(own)
    if isinstance(atoms, Molecules):
        return Frame(atoms.checked(value, box, name)[0].copy(), box)
    return Frame(vectors(value, NM, name, atoms).copy(), box)


def as_frames(value: Any, name: str, atoms: int | Molecules, box: Floats | None) -> list[Frame]:
    """Checked copies of one configuration, a sequence of them, or the frames of an mdtraj Trajectory."""
    if hasattr(value, "xyz"):
        boxes = value.unitcell_vectors
        value = [Frame(xyz, None if boxes is None else boxes[i]) for i, xyz in enumerate(value.xyz)]
    elif unit.is_quantity(value):
        value = value.value_in_unit(NM) if value.unit.is_compatible(NM) else [value]
    elif is_foreign(value):
        value = converted(value, NM, name)
    if isinstance(value, Frame | openmm.State):
        value = [value]
    if not isinstance(value, list | tuple | np.ndarray):
        raise InputError(f"{name} must be a Frame, a State, positions, or a list of those, not {value!r}")
    if len(value) == 0:
        raise InputError(f"{name} is empty; give at least one configuration")
    return [as_frame(item, name, atoms, box) for item in (value if _depth(value) > 2 else [value])]


def _depth(value: Any) -> int:
    """The number of indices that lead to one coordinate."""
    if isinstance(value, Frame | openmm.State):
        return 2
    value = bare(value)
    if hasattr(value, "ndim"):
        return int(value.ndim)
    return 1 + _depth(value[0]) if isinstance(value, list | tuple) and value else 0


def save_frames(file: FilePath, frames: Frame | Sequence[Frame]) -> None:
    """Write frames, in full precision, to a NumPy .npz file with the arrays `positions` and `boxes`.

    Args:
        file: The path of a file that does not exist yet.
        frames: One `Frame`, or a list of them with the same atoms.

    Raises:
        InputError: If the file exists, or the frames do not belong together.

    Example:
        >>> kb.save_frames("start.npz", kb.Frame(np.zeros((2, 3))))
    """
    frames = [frames] if isinstance(frames, Frame) else list(frames)
    if not frames or not all(isinstance(frame, Frame) for frame in frames):
        raise InputError("frames must be a Frame, or a list of at least one")
    if len({np.shape(frame.positions) for frame in frames}) > 1:
        raise InputError("the frames have different numbers of atoms")
    positions = np.array([frame.positions for frame in frames])
    boxes = np.array([frame.box for frame in frames if frame.box is not None])
    if len(boxes) not in (0, len(frames)):
        raise InputError("some of the frames have a box and some have none")
    try:
        with Path(file).open("xb") as stream:
            np.savez(stream, version=_VERSION, positions=positions, boxes=boxes)
    except FileExistsError:
        raise InputError(f"{file} exists; remove it or choose another name") from None
    except FileNotFoundError:
        raise InputError(f"cannot write {file}: its folder does not exist") from None


def load_frames(file: FilePath) -> list[Frame]:
    """Read the frames that `save_frames` or a `TransitionReporter` wrote.

    Args:
        file: The path of the .npz file.

    Returns:
        The frames, in the order in which they were written.

    Raises:
        InputError: If the file is of another kind, or from a later release.

    Example:
        >>> kb.save_frames("start.npz", kb.Frame(np.zeros((2, 3))))
        >>> kb.load_frames("start.npz")[0].positions.shape
        (2, 3)
    """
    path = existing_file(file)
    try:
        with np.load(path, allow_pickle=False) as arrays:
            version, positions, boxes = int(arrays["version"]), arrays["positions"], arrays["boxes"]
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{path} was not written by save_frames, or is damaged; read trajectories with mdtraj"
        ) from None
    if version > _VERSION:
        raise InputError(f"{path} has format {version}; upgrade openmm_kb to read it")
    return [Frame(xyz, boxes[i] if len(boxes) else None) for i, xyz in enumerate(positions)]
