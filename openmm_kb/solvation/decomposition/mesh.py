"""The reciprocal part of OpenMM's particle-mesh Ewald sums, for each pair of species.

It is Σ_m G(m) |S(m)|², where the structure factor S is a sum over atoms. So one transform for each species gives
every term Σ_m G(m) Re[S_a(m) S_b(m)*] exactly.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, special
from scipy.interpolate import BSpline

from openmm_kb.core.box import volume
from openmm_kb.core.units import COULOMB, Floats, Ints

_ORDER = 5  # OpenMM's
_SPLINE = BSpline.basis_element(np.arange(_ORDER + 1))
_ATOMS_AT_ONCE = 20_000


def _moduli(size: int) -> Floats:
    """|b(m)|⁻², which vanishes at the middle of an even grid; there OpenMM takes the mean of its neighbours."""
    phases = np.exp(2j * np.pi * np.outer(np.arange(size), np.arange(_ORDER)) / size)
    moduli = np.abs(phases @ _SPLINE(np.arange(_ORDER))) ** 2
    return np.where(moduli < 1e-7, (np.roll(moduli, 1) + np.roll(moduli, -1)) / 2, moduli)


@dataclass(frozen=True)
class Mesh:
    """For charges, or with `dispersion` for the square roots of the coefficients of r⁻⁶."""

    alpha: float
    shape: tuple[int, int, int]
    dispersion: bool = False

    def _influence(self, box: Floats) -> Floats:
        u, v, w = np.ix_(*(fft.fftfreq(size, 1 / size) for size in self.shape))
        squares = np.sum([(u * a + v * b + w * c) ** 2 for a, b, c in np.linalg.inv(box)], axis=0)
        b = math.pi * np.sqrt(squares) / self.alpha
        if self.dispersion:
            shape = (1 - 2 * b**2) * np.exp(-(b**2)) + 2 * math.sqrt(math.pi) * b**3 * special.erfc(b)
            values = -(math.pi**1.5) * self.alpha**3 / 6 * shape
        else:
            squares[0, 0, 0] = math.inf
            values = COULOMB / (2 * math.pi) * np.exp(-(b**2)) / squares
        x, y, z = np.ix_(*map(_moduli, self.shape))
        return (values / (volume(box) * x * y * z)).ravel()

    def _spread(self, scaled: Floats, weights: Floats) -> Floats:
        nx, ny, nz = self.shape
        grid = np.zeros(nx * ny * nz)
        for start in range(0, len(weights), _ATOMS_AT_ONCE):
            cells, within = np.divmod(scaled[start : start + _ATOMS_AT_ONCE].T[..., None], 1)
            x, y, z = _SPLINE(within + np.arange(_ORDER)[::-1])
            u, v, w = (cells.astype(np.int64) + np.arange(_ORDER)) % np.reshape(self.shape, (3, 1, 1))
            x = x * weights[start : start + _ATOMS_AT_ONCE, None]
            points = (u[:, :, None, None] * ny + v[:, None, :, None]) * nz + w[:, None, None, :]
            values = x[:, :, None, None] * y[:, None, :, None] * z[:, None, None, :]
            grid += np.bincount(points.ravel(), values.ravel(), len(grid))
        return grid.reshape(self.shape)

    def energies(self, positions: Floats, box: Floats, weights: Floats, labels: Ints, size: int) -> Floats:
        """The energy of each ordered pair of `size` species."""
        scaled = positions @ np.linalg.inv(box) * self.shape
        factors = np.zeros((size, math.prod(self.shape)), dtype=complex)
        for label in range(size):
            if (atoms := (labels == label) & (weights != 0)).any():
                factors[label] = fft.fftn(self._spread(scaled[atoms], weights[atoms])).ravel()
        parts = factors.view(float)
        return np.einsum("am,bm->ab", parts * np.repeat(self._influence(box), 2), parts)
