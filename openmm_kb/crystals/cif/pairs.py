"""Near pairs of points in a periodic cell of any shape and size."""

import numpy as np
from scipy.spatial import KDTree

from openmm_kb.core.units import Floats, Ints


def periodic_pairs(fractional: Floats, box: Floats, reach: float) -> tuple[Ints, Ints, Ints, Floats]:
    """All i, j, whole-cell shift of j and distance, within `reach` nm. Each pair comes in both orders."""
    cells = np.floor(fractional).astype(np.int64)
    inside = fractional - cells
    margin = reach * np.linalg.norm(np.linalg.inv(box), axis=0)
    span = np.ceil(margin).astype(np.int64)
    shifts = np.indices(2 * span + 1).reshape(3, -1).T - span
    images = inside[None] + shifts[:, None]
    image, atom = np.nonzero(((images > -margin) & (images < 1 + margin)).all(axis=2))
    near = KDTree(inside @ box).sparse_distance_matrix(KDTree(images[image, atom] @ box), reach, output_type="ndarray")
    i, j, shift = near["i"], atom[near["j"]], shifts[image[near["j"]]]
    other = (i != j) | shift.any(axis=1)
    return i[other], j[other], (shift + cells[i] - cells[j])[other], near["v"][other]
