"""Periodic boxes: rows a, b, c in OpenMM's reduced form, in nm. None stands for an isolated system."""

from typing import Any

import numpy as np
import openmm

from openmm_kb.core.errors import InputError
from openmm_kb.core.units import NM, Floats, vectors


def reduced(box: Floats) -> Floats:
    """The same lattice in reduced form, from a box with a along x and b in the xy plane."""
    a, b, c = np.tril(box)
    c = c - b * np.round(c[1] / b[1])
    c = c - a * np.round(c[0] / a[0])
    b = b - a * np.round(b[0] / a[0])
    return np.array([a, b, c])


def as_box(box: Any) -> Floats | None:
    """A user's box vectors, checked and reduced."""
    if box is None:
        return None
    rows = vectors(box, NM, "box", 3)
    if (np.diag(rows) <= 0).any() or np.abs(np.triu(rows, 1)).max() > 1e-5 * np.abs(rows).max():
        raise InputError(
            "box must be three row vectors with a along +x, b in the xy plane towards +y and c towards +z, "
            f"or None for an isolated system; got {rows.tolist()}"
        )
    return reduced(rows)


def state_box(state: openmm.State) -> Floats:
    """The box vectors of a State."""
    return np.asarray(state.getPeriodicBoxVectors(asNumpy=True).value_in_unit(NM))


def volume(box: Floats) -> float:
    return float(box[0, 0] * box[1, 1] * box[2, 2])


def half_width(box: Floats | None) -> float:
    """The longest cutoff that a reduced box allows: half its shortest diagonal element."""
    return np.inf if box is None else 0.5 * float(np.diag(box).min())


def minimum_image(delta: Floats, box: Floats | None) -> Floats:
    """Displacements (..., 3) to the nearest image; exact for those that end up shorter than `half_width`."""
    if box is not None:
        for axis in (2, 1, 0):
            delta = delta - np.round(delta[..., axis, None] / box[axis, axis]) * box[axis]
    return delta
