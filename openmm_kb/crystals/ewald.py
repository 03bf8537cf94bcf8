"""Ewald sums of Coulomb and Lennard-Jones terms over a stack of periodic layers, layer by layer.

Each power r⁻ᵖ is split into a screened part, which ends at `reach`, and a smooth one. If I(n) is the smooth energy of
one layer with the layer n steps above it, then its Fourier series ε(θ) = Σ I(n) exp(inθ) is a sum over the reciprocal
lattice, moved by θ/2π along the normal. The crystal's energy is ε(0)/2, a lone layer's is I(0)/2, and the energy
across a cut is Σ n I(n) = (1/2π) ∫ [ε(0) − ε(θ)] / (1 − cos θ) dθ from 0 to π. No vacuum and no thickness enter.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import erfc, gammainc, gammaincc

from openmm_kb.core.pair_model import PairModel
from openmm_kb.core.units import COULOMB, Floats, Ints

_SHARPNESS = 3.5  # β·reach, and the longest wave vector over 2β; either sum then lacks about 1e-6 of its terms' size
_DECAY = 9.0  # a wave G along the layers is followed for this many lengths 1/G
_CHUNK = 2048  # atoms, to bound the memory
_ROUNDING = 0.01  # e; a molecule's charge this near a whole number is that number


def neutral_charges(charges: Floats, molecule_of_atom: Ints) -> Floats:
    """The charges without the rounding errors of their tables, with which no sum over a half-space converges."""
    net = np.bincount(molecule_of_atom, charges)
    excess = net - net.round()
    excess[np.abs(excess) > _ROUNDING] = 0
    result = charges - (excess / np.bincount(molecule_of_atom))[molecule_of_atom]
    return result - result.mean()


class LayerEnergies(NamedTuple):
    """Smooth Lennard-Jones and Coulomb energies of one cell in kJ/mol, each atom's with itself included.

    `bulk` is the crystal's with no field inside, `layer` that of a layer alone, and `across` that of one half of the
    stack with the other. `field`, 2πkμ²/V, is what the dipoles along the normal add to `bulk` in a free slab.
    """

    bulk: Floats
    layer: Floats
    across: Floats
    field: float


@functools.cache
def _phases(count: int) -> tuple[Floats, Floats]:
    """Gauss's points from 0 to π, with weights that add up to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return math.pi * (nodes + 1) / 2, weights / 2


@dataclass(frozen=True, eq=False)
class EwaldSplit:
    """The model's r⁻¹², r⁻⁶ and Coulomb terms, with `charges` that add up to zero, split at `reach` nm."""

    model: PairModel
    charges: Floats
    reach: float

    @property
    def beta(self) -> float:
        return _SHARPNESS / self.reach

    def screened(self, r: Floats, power: int) -> Floats:
        """The part of r⁻ᵖ that is summed over pairs."""
        share = erfc(self.beta * r) if power == 1 else gammaincc(power / 2, (self.beta * r) ** 2)
        return share / r**power

    def smooth(self, r: Floats, power: int) -> Floats:
        """The rest of r⁻ᵖ, which is finite at r = 0."""
        r = np.maximum(r, 1e-6)
        return gammainc(power / 2, (self.beta * r) ** 2) / r**power

    def _transforms(self, k2: Floats) -> tuple[Floats, Floats, Floats]:
        """The Fourier transforms of the smooth parts of r⁻¹², r⁻⁶ and r⁻¹; the last is 0 at k = 0."""
        x = k2 / (2 * self.beta) ** 2
        gauss = np.exp(-x)
        integral = 2 * (gauss - np.sqrt(math.pi * x) * erfc(np.sqrt(x)))  # the exponential integral of order 3/2
        by_power = {}
        for power in (6, 8, 10, 12):
            integral = (gauss - x * integral) / ((power - 3) / 2)
            by_power[power] = math.pi**1.5 * self.beta ** (power - 3) / math.gamma(power / 2) * integral
        return by_power[12], by_power[6], np.divide(4 * math.pi * gauss, k2, out=np.zeros_like(k2), where=k2 > 0)

    def _spectrum(self, positions: Floats, box: Floats, phases: Floats, atoms: Ints) -> Floats:
        """ε(θ) of Lennard-Jones and of Coulomb, without the Coulomb term at k = 0."""
        longest, inverse = 2 * self.beta * _SHARPNESS, np.linalg.inv(box)
        limits = np.ceil(longest * np.linalg.norm(box, axis=1) / (2 * math.pi)).astype(int)
        h, k, m = (np.arange(-limit, limit + 1) for limit in limits)
        rods = np.stack(np.meshgrid(h, k, indexing="ij"), axis=-1).reshape(-1, 2)
        rods = rods[np.linalg.norm(2 * math.pi * rods @ np.linalg.pinv(box[:2]).T, axis=1) <= longest]
        heights = (2 * math.pi * m[:, None] + phases).ravel()
        waves = (2 * math.pi * rods @ inverse.T[:2])[:, None] + heights[:, None] * inverse[:, 2]

        types = self.model.types[atoms]
        present = np.unique(types)
        of_type = np.zeros((len(present), len(rods), len(heights)), dtype=complex)
        of_charge = np.zeros(of_type.shape[1:], dtype=complex)
        for row, kind in enumerate(present):
            members = atoms[types == kind]
            for chunk in np.array_split(members, math.ceil(len(members) / _CHUNK)):
                x, y, z = (positions[chunk] @ inverse).T
                along = np.exp(2j * math.pi * np.outer(h, x))[rods[:, 0] + limits[0]]
                along *= np.exp(2j * math.pi * np.outer(k, y))[rods[:, 1] + limits[1]]
                up = np.exp(2j * math.pi * np.outer(z, m))[:, :, None] * np.exp(1j * np.outer(z, phases))[:, None]
                up = up.reshape(len(chunk), -1)
                of_type[row] += along @ up
                if self.charges[chunk].any():
                    of_charge += (along * self.charges[chunk]) @ up

        def intensity(table: Floats) -> Floats:
            mixed = np.tensordot(table[np.ix_(present, present)], of_type, axes=1)
            return (mixed * of_type.conj()).real.sum(axis=0)

        twelfth, sixth, first = self._transforms((waves**2).sum(axis=-1))
        lj = twelfth * intensity(self.model.c12) - sixth * intensity(self.model.c6)
        coulomb = COULOMB * first * np.abs(of_charge) ** 2
        return np.array([lj, coulomb]).reshape(2, -1, len(phases)).sum(axis=1) / abs(np.linalg.det(box))

    def bulk(self, positions: Floats, box: Floats) -> Floats:
        """The `bulk` of `layers`, for a fraction of the work."""
        return self._spectrum(positions, box, np.zeros(1), np.arange(len(positions)))[:, 0] / 2

    def layers(self, positions: Floats, box: Floats, atoms: Ints | None = None) -> LayerEnergies:
        """For layers that repeat along the box's first two rows, and are stacked along the third.

        The positions are those of one layer's atoms, which must be neutral together; `atoms` leaves out the others.
        """
        atoms = np.arange(len(positions)) if atoms is None else atoms
        in_plane = np.linalg.pinv(box[:2])
        box = np.array([box[0], box[1], box[2] - np.round(box[2] @ in_plane) @ box[:2]])
        normal = np.linalg.inv(box)[:, 2]
        spacing = 1 / np.linalg.norm(normal)
        heights = positions[atoms] @ normal * spacing
        longest_period = np.linalg.norm(box[:2], axis=1).max()
        depth = np.ptp(heights) + self.reach + _DECAY * longest_period / (2 * math.pi)
        phases, weights = _phases(6 + math.ceil(depth / spacing))
        spectrum = self._spectrum(positions, box, np.append(0, phases), atoms)
        field = 2 * math.pi * COULOMB * float(self.charges[atoms] @ heights) ** 2 / abs(np.linalg.det(box))
        at_zero, rest = spectrum[:, 0], spectrum[:, 1:]
        limit = at_zero + np.array([0, 2 * field])
        across = (limit[:, None] - rest) / (4 * np.sin(phases / 2) ** 2) @ weights
        return LayerEnergies(at_zero / 2, rest @ weights / 2, across, float(field))
