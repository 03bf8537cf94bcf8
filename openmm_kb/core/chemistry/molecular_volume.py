"""The volume inside a molecule's van der Waals spheres."""

from collections.abc import Sequence

import gemmi
import numpy as np

from openmm_kb.core.units import Floats

_SPACING = 0.015


def molecular_volume(atomic_numbers: Sequence[int], positions: Floats) -> float:
    """The volume in nm³, to about 1 %, by counting grid points. An atomic number of zero fills no space."""
    filled = [np.zeros(0, np.int64)]
    for number, position in zip(atomic_numbers, (positions - positions[0]) / _SPACING, strict=True):
        if number:
            radius = gemmi.Element(int(number)).vdw_r / 10 / _SPACING
            reach = int(radius) + 1
            points = np.indices([2 * reach + 1] * 3).reshape(3, -1).T - reach + np.rint(position).astype(np.int64)
            filled.append(points[np.linalg.norm(points - position, axis=1) < radius] @ [1, 2**20, 2**40])
    return len(np.unique(np.concatenate(filled))) * _SPACING**3
