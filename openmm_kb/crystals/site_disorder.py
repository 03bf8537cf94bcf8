"""How far a crystal's molecules have moved and turned from their lattice sites."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from openmm_kb.core.units import Floats
from openmm_kb.crystals.crystal import Crystal

_ROUND = 0.1  # a molecule whose shape is less anisotropic than this has no orientation worth following


class Disorder(NamedTuple):
    """The shares of molecules that have left their sites, and that have turned by more than about 35°."""

    displaced: float
    turned: float


class LatticeSites:
    """The sites of a perfect cell, with atoms in the order of the System.

    A molecule's orientation is its tensor of second moments, so flips and jumps that leave its shape as it was,
    such as benzene's about its sixfold axis, do not count. Hydrogens are left out of it.
    """

    def __init__(self, cell: Crystal) -> None:
        sizes = [len(molecule) for molecule in cell.molecules]
        self._starts = np.cumsum([0, *sizes[:-1]])
        self._owner = np.repeat(np.arange(len(sizes)), sizes)
        self._weights = cell.masses / np.add.reduceat(cell.masses, self._starts)[self._owner]
        self._heavy = np.array([symbol not in ("H", "") for symbol in cell.elements])
        self._box = cell.box
        self._sites = cell.centres @ np.linalg.inv(cell.box)
        images = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ cell.box
        self._nearest = KDTree(np.concatenate(cell.centres + images[:, None])).query(cell.centres, k=2)[0][:, 1]
        self._shapes, spread = self._anisotropies(cell.positions, cell.centres)
        self._oriented = (np.linalg.norm(self._shapes, axis=1) > _ROUND * spread) & (spread > 1e-3)

    def _anisotropies(self, positions: Floats, centres: Floats) -> tuple[Floats, Floats]:
        arms = (positions - centres[self._owner]) * self._heavy[:, None]
        moments = np.add.reduceat(arms[:, :, None] * arms[:, None], self._starts)
        spread = np.trace(moments, axis1=1, axis2=2)
        return (moments - spread[:, None, None] * np.eye(3) / 3).reshape(-1, 9), spread

    def disorder(self, positions: Floats, box: Floats) -> Disorder:
        """For whole molecules in a box with the cell's own edges, however strained. A drift of all does not count."""
        centres = np.add.reduceat(self._weights[:, None] * positions, self._starts)
        offsets = centres @ np.linalg.inv(box) - self._sites
        offsets -= np.angle(np.exp(2j * np.pi * offsets).sum(axis=0)) / (2 * np.pi)
        distances = np.linalg.norm((offsets - offsets.round()) @ self._box, axis=1)
        overlaps = np.sum(self._anisotropies(positions, centres)[0] * self._shapes, axis=1)
        turned = self._oriented & (overlaps < 0.5 * np.sum(self._shapes**2, axis=1))
        return Disorder(
            float(np.mean(distances > self._nearest / 2)), float(turned.sum() / max(1, self._oriented.sum()))
        )
