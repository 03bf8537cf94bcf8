"""Miller indices: reading them, their planes, their symmetry, and systematic absences."""

import functools
import itertools
import math
import operator
import re
from collections.abc import Sequence
from typing import TypeAlias

import gemmi
import numpy as np

from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Floats
from openmm_kb.crystals.crystal import Crystal
from openmm_kb.crystals.symmetry import face_images, face_phases

Face: TypeAlias = tuple[int, int, int]
FaceLike: TypeAlias = str | Sequence[int]

_LARGEST_INDEX = 30


def as_face(face: FaceLike) -> Face:
    """Miller indices without a common factor, from (2, 0, -1), "2,0,-1", "2 0 -1", "20-1" or hexagonal "10-10"."""
    indices: list[int] = []
    if isinstance(face, str):
        text = face.replace("−", "-").strip().strip("(){}").strip()
        if re.fullmatch(r"(-?\d)+", text):
            indices = [int(index) for index in re.findall(r"-?\d", text)]
        elif re.fullmatch(r"-?\d{1,9}([,\s]+-?\d{1,9})+", text):
            indices = [int(index) for index in re.split(r"[,\s]+", text)]
    elif np.ndim(face) == 1 and all(isinstance(index, int | np.integer) for index in face):
        indices = [operator.index(index) for index in face]
    if len(indices) == 4 and sum(indices[:3]) == 0:
        del indices[2]
    if len(indices) != 3 or not any(indices):
        raise InputError(f"{face!r} is not a face; give three Miller indices, not all zero, such as 001 or 2,0,-1")
    h, k, m = (index // math.gcd(*indices) for index in indices)
    if max(abs(h), abs(k), abs(m)) > _LARGEST_INDEX:
        raise InputError(f"the face {face!r} has an index above {_LARGEST_INDEX}, which is the limit")
    return h, k, m


def face_name(face: Face) -> str:
    """ "001" or "20-1", with commas where an index has two digits."""
    return ("," if max(map(abs, face)) > 9 else "").join(map(str, face))


def reciprocal(crystal: Crystal, face: Face) -> Floats:
    """The face's outward normal, divided by the spacing of its lattice planes."""
    return np.linalg.solve(crystal.box, np.array(face, dtype=float))


def spacing(crystal: Crystal, face: Face) -> float:
    """The distance between lattice planes, in nm."""
    return float(1 / np.linalg.norm(reciprocal(crystal, face)))


def equivalent_faces(crystal: Crystal, face: Face) -> list[Face]:
    """The face's form, its conventional member first. Opposite faces belong to it, since one cut makes both."""
    images = face_images(crystal, face)
    form = {(h, k, m) for h, k, m in np.concatenate([images, -images]).tolist()}
    return sorted(form, key=lambda f: (sum(index < 0 for index in f), [index < 0 for index in f], [-i for i in f]))


@functools.lru_cache(maxsize=8)
def _space_group(crystal: Crystal) -> gemmi.GroupOps | None:
    """None if gemmi, which counts in 24ths, cannot hold the operations: some supercells, and cells with any origin."""
    rotations, translations = (gemmi.Op.DEN * part for part in crystal._operations)
    if crystal._operations[0].dtype.kind != "i" or not np.allclose(translations, translations.round(), atol=1e-4):
        return None
    operations = [gemmi.Op() for _ in rotations]
    for operation, rotation, translation in zip(operations, rotations, translations, strict=True):
        operation.rot, operation.tran = rotation.tolist(), translation.round().astype(int).tolist()
    return gemmi.GroupOps([operation.wrap() for operation in operations])


def like_layers(crystal: Crystal, face: Face) -> int:
    """Like layers in one lattice spacing: the least n for which (nh, nk, nl) is not systematically absent."""
    if (group := _space_group(crystal)) is not None:
        return next(n for n in itertools.count(1) if not group.is_systematically_absent([n * index for index in face]))
    phases = face_phases(crystal, face)[(face_images(crystal, face) == face).all(axis=1)]
    return len(np.unique(np.rint(phases * len(phases)) % len(phases)))


def layer_spacing(crystal: Crystal, face: Face) -> float:
    """The distance between like layers, in nm: the spacing, shortened by centring, screw axes and glides."""
    return spacing(crystal, face) / like_layers(crystal, face)
