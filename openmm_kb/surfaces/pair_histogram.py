"""Weighted histograms of the distances in a periodic cell, from which any pair potential's energy is a dot product."""

import itertools
import math

import numpy as np

from openmm_kb.core.pair_model import PairModel
from openmm_kb.core.units import Floats, Ints
from openmm_kb.kernels.compile import kernel

POINTS = 8192  # distances from 0 to the reach, both included; a pair is shared between the two on either side of it
_CELLS_IN_REACH = 2


@kernel
def _add_pairs(
    positions: Floats,
    layers: Ints,
    types: Ints,
    charges: Floats,
    tables: Floats,
    starts: Ints,
    shape: Ints,
    offsets: Ints,
    box: Floats,
    reach: float,
    histograms: Floats,
) -> None:
    """The atoms are sorted by cell. `offsets` leads to half of a cell's neighbours, and first to itself."""
    per_nm = (POINTS - 1) / reach
    for cell in range(len(starts) - 1):
        home = np.array([cell // (shape[1] * shape[2]), cell // shape[2] % shape[1], cell % shape[2]])
        for k in range(len(offsets)):
            image, place = np.divmod(home + offsets[k], shape)
            other = (place[0] * shape[1] + place[1]) * shape[2] + place[2]
            shift = image[0] * box[0] + image[1] * box[1] + image[2] * box[2]
            for i in range(starts[cell], starts[cell + 1]):
                x, y, z = positions[i, 0] - shift[0], positions[i, 1] - shift[1], positions[i, 2] - shift[2]
                for j in range(starts[other] if k else i + 1, starts[other + 1]):
                    r2 = (positions[j, 0] - x) ** 2 + (positions[j, 1] - y) ** 2 + (positions[j, 2] - z) ** 2
                    if r2 < reach * reach:
                        at = np.sqrt(r2) * per_nm
                        below = min(int(at), POINTS - 2)
                        share = at - below
                        crossings = abs(image[2] - layers[j] + layers[i])
                        weights = tables[0, types[i], types[j]], tables[1, types[i], types[j]], charges[i] * charges[j]
                        for column in range(3):
                            histograms[crossings, below, column] += (1 - share) * weights[column]
                            histograms[crossings, below + 1, column] += share * weights[column]


def pair_histograms(positions: Floats, box: Floats, model: PairModel, charges: Floats, reach: float) -> Floats:
    """Of all pairs, and of those across one face of the box, which its first two rows span: an array (2, POINTS, 3).

    The three columns weigh a pair by c12, by c6 and by the product of its charges. Excluded pairs count too.
    """
    inverse = np.linalg.inv(box)
    fractional = positions @ inverse
    images = np.floor(fractional).astype(np.int64)
    reach_in_boxes = reach * np.linalg.norm(inverse, axis=0)
    shape = np.clip(_CELLS_IN_REACH / reach_in_boxes, 1, np.cbrt(len(positions))).astype(np.int64)
    places = np.minimum(((fractional - images) * shape).astype(np.int64), shape - 1)
    cells = np.ravel_multi_index(tuple(places.T), shape)
    order = np.argsort(cells, kind="stable")
    starts = np.searchsorted(cells[order], np.arange(shape.prod() + 1))
    spans = (range(-span, span + 1) for span in np.ceil(reach_in_boxes * shape).astype(int))
    offsets = np.array([offset for offset in itertools.product(*spans) if offset >= (0, 0, 0)])
    histograms = np.zeros((math.floor(np.ptp(fractional[:, 2]) + reach_in_boxes[2]) + 2, POINTS, 3))
    inside, types = (positions - images @ box)[order], model.types[order].astype(np.int64)
    tables = np.array([model.c12, model.c6])
    _add_pairs(
        inside, images[order, 2], types, charges[order], tables, starts, shape, offsets, box.copy(), reach, histograms
    )
    return np.array([histograms.sum(axis=0), np.tensordot(np.arange(len(histograms)), histograms, axes=1)])
