"""The symmetry of a cell that was saved without any, and what the operations do to a face."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import gemmi
import numpy as np
import spglib

from openmm_kb.core.units import Floats, Ints
from openmm_kb.crystals.crystal import Crystal, cell_parameters

TOLERANCE = 0.005  # nm between an atom and the image of its equivalent
LIMIT_ATOMS = 10_000


def face_images(crystal: Crystal, face: Sequence[int] | Ints) -> Ints:
    """The face's image under each operation, with the face's own common factor.

    Unlike `Crystal.rotations`, this includes the operations that do not map a supercell's lattice onto itself.
    """
    rotations, translations = crystal._operations
    images = np.asarray(face) @ rotations
    if rotations.dtype.kind == "i":
        return images
    primitive_cells = len(translations) // len(np.unique(rotations.round(6) + 0.0, axis=0))
    whole = np.rint(images * primitive_cells).astype(np.int64)
    return whole // np.gcd.reduce(whole, axis=1, keepdims=True) * np.gcd.reduce(face)


def face_phases(crystal: Crystal, face: Sequence[int] | Ints) -> Floats:
    """How far each operation of `face_images` shifts along the face's normal, in lattice spacings."""
    return crystal._operations[1] @ np.asarray(face)


def _in_the_cells_own_axes(found: spglib.SpglibDataset) -> tuple[Floats, Floats]:
    """All operations of the group, of which spglib lists only those that fit a supercell's lattice."""
    standard = spglib.get_symmetry_from_database(found.hall_number)
    assert standard is not None
    axes, origin = np.rint(6 * found.transformation_matrix) / 6, found.origin_shift
    turns, first = np.unique(standard["rotations"], axis=0, return_index=True)
    rotations = np.linalg.solve(axes, turns @ axes)
    translations = (turns @ origin + standard["translations"][first] - origin) @ np.linalg.inv(axes).T
    shifts = found.translations[(found.rotations == np.eye(3)).all(axis=(1, 2))]
    shifts = np.rint(shifts * len(shifts)) / len(shifts)
    rotations = np.repeat(rotations, len(shifts), axis=0)
    translations = (translations[:, None] + shifts).reshape(-1, 3).round(12) % 1
    from_identity = np.abs(rotations - np.eye(3)).sum(axis=(1, 2)) + np.abs(translations - translations.round()).sum(1)
    order = np.argsort(from_identity, kind="stable")
    return rotations[order], translations[order]


def _relation(axes: Floats) -> str:
    """How the conventional cell's Miller indices become the file's, as "(2h, k, l)"."""
    indices = []
    for factors in np.rint(6 * axes).T:
        terms = [f"{Fraction(int(n), 6)}{letter}" for n, letter in zip(factors, "hkl", strict=True) if n]
        terms = [re.sub(r"^(-?\d+)/(\d+)(.)", r"\1\3/\2", term) for term in terms]
        indices.append(re.sub(r"(?<![\d/])1(?=[hkl])", "", "+".join(terms).replace("+-", "-")))
    return f"({', '.join(indices)})"


def _conventional_axes(found: spglib.SpglibDataset) -> Floats:
    """The file's edges as columns of the conventional cell's. A plain supercell keeps the directions of its edges."""
    shifts = found.translations[(found.rotations == np.eye(3)).all(axis=(1, 2))]
    whole = np.abs(shifts - shifts.round()) < 1e-3
    repeats = np.diag([np.delete(whole, axis, axis=1).all(axis=1).sum() for axis in range(3)])
    if np.isclose(np.linalg.det(repeats), abs(np.linalg.det(found.transformation_matrix)), atol=0.01):
        return repeats.astype(float)
    return found.transformation_matrix


def _other_cell(found: spglib.SpglibDataset, box: Floats) -> str:
    """What the user must know about Miller indices, if the file's cell is larger or smaller than the conventional."""
    axes = _conventional_axes(found)
    ratio = Fraction(abs(np.linalg.det(axes))).limit_denominator(4)
    if ratio == 1:
        return ""
    cell = cell_parameters(np.linalg.solve(axes.T, 10 * box).astype(float))
    lengths = ", ".join(f"{length:.3f}" for length in cell[:3])
    angles = ", ".join(f"{round(angle, 2):g}" for angle in cell[3:])
    return (
        f"it is saved in P 1, and its cell has {ratio} times the volume of the conventional cell ({lengths} Å; "
        f"{angles}°; space group number {found.number}). Miller indices refer to the file's own edges: that cell's "
        f"(h, k, l) is here {_relation(axes)}"
    )


def _name(found: spglib.SpglibDataset, rotations: Ints, translations: Floats) -> str:
    """The name of the file's own setting if it has one, wherever its origin lies; else that of the standard one."""

    def absences(operations: gemmi.GroupOps) -> list[bool]:
        return [operations.is_systematically_absent(hkl) for hkl in (np.indices((5, 5, 5)).reshape(3, -1).T - 2)]

    faces = np.indices((5, 5, 5)).reshape(3, -1).T - 2
    unchanged = (faces @ rotations == faces).all(axis=2)
    phases = translations @ faces.T
    absent = (unchanged & (np.abs(phases - phases.round()) > 1e-3)).any(axis=0).tolist()
    turns = sorted(rotations.reshape(-1, 9).tolist())
    for group in gemmi.spacegroup_table():
        if group.number == found.number and len(group.operations()) == len(rotations):
            own = sorted((np.ravel(op.rot) // gemmi.Op.DEN).tolist() for op in group.operations())
            if own == turns and absences(group.operations()) == absent:
                return group.hm
    return f"{gemmi.find_spacegroup_by_number(found.number).hm} in another cell"


def with_found_symmetry(crystal: Crystal) -> tuple[Crystal, str]:
    """The crystal with the operations that its atoms obey, and any note. Its box, origin and atoms stay as they are."""
    if len(crystal.elements) > LIMIT_ATOMS:
        return crystal, f"it is saved in P 1, and symmetry is looked for only up to {LIMIT_ATOMS:,} atoms in a cell"
    numbers = [gemmi.Element(symbol).atomic_number for symbol in crystal.elements]
    cell = (10 * crystal.box, crystal.positions @ np.linalg.inv(crystal.box), numbers)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of spglib's change from None to an exception
        try:
            found = spglib.get_symmetry_dataset(cell, symprec=10 * TOLERANCE)  # type: ignore[arg-type]
        except getattr(spglib, "SpglibError", ()):
            found = None
        if found is None or (found.number == 1 and len(found.rotations) == 1):
            return crystal, ""
        rotations, translations = _in_the_cells_own_axes(found)
    whole = np.isclose(rotations, rotations.round(), atol=1e-6).all(axis=(1, 2))
    fitting = np.rint(rotations[whole]).astype(np.int64)
    symmetric = replace(
        crystal,
        rotations=fitting,
        translations=translations[whole],
        space_group=_name(found, fitting, translations[whole]),
        _supercell_operations=None if whole.all() else (rotations, translations),
        _record=replace(crystal._record, symmetry_found=True),
    )
    return symmetric, _other_cell(found, crystal.box)
