"""Lennard-Jones between a solute and its solvent, at a weight w from 0 (absent) to 1.

The plain potential is a sum of terms c·(σ/r)ⁿ. Each form here reduces a frame to a few numbers, of which the energy at
any w is a weighted sum. So windows can be added to a run later, and MBAR still knows every sample's energy in them.
"""

import math
from dataclasses import dataclass

import numpy as np

from openmm_kb.core.units import Floats
from openmm_kb.forces.soft_core import core_series, cored_power, polynomial

_ALPHA = 0.5
_SPACING, _ORDER = 0.3, 8
_GRID = np.arange(-44, 35) * _SPACING  # ln (r/σ)⁶, for r from 0.13 σ to 4.5 σ and a stencil beyond
_OTHERS = np.array([np.delete(np.arange(_ORDER), k) for k in range(_ORDER)])
_EDGE = 0.5  # r/σ


def _series(powers: tuple[int, ...]) -> str:
    """The potential in y = (σ/r)⁶."""
    return "((c12*y+c6)*y" + "+c4*y^(2/3)" * (4 in powers) + ")"


@dataclass(frozen=True)
class BeutlerCore:
    """w times the plain potential with (r/σ)⁶ + α(1 − w) in the place of (r/σ)⁶ (Beutler et al., 1994).

    That multiplies each plain term by a factor that is smooth in ln(r/σ). So the numbers kept are the plain terms,
    spread over a grid of ln(r/σ) by Lagrange's weights.
    """

    powers: tuple[int, ...]

    def expression(self, weight: str) -> str:
        """In the coefficients c12, c6 and c4, and x = (r/σ)²."""
        return f"{weight}*{_series(self.powers)}; y=1/(x^3+{_ALPHA}*(1-{weight}))"

    def terms(self, x: Floats, coefficients: Floats) -> Floats:
        """For pairs at x = (r/σ)², with a row of `coefficients` for each power."""
        lowest, highest = _GRID[_ORDER // 2], _GRID[-1 - _ORDER // 2]
        sixth = np.maximum(x**3, math.exp(lowest))
        place = (np.minimum(np.log(sixth), highest) - _GRID[0]) / _SPACING
        first = place.astype(int) - (_ORDER // 2 - 1)
        shares = ((place - first)[:, None, None] - _OTHERS).prod(axis=2) / (np.arange(_ORDER) - _OTHERS.T).prod(axis=0)
        nodes = (first[:, None] + np.arange(_ORDER)).ravel()
        plain = coefficients / sixth ** (np.array(self.powers)[:, None] / 6)
        return np.concatenate([np.bincount(nodes, (shares * each[:, None]).ravel(), len(_GRID)) for each in plain])

    def factors(self, weight: float) -> tuple[Floats, Floats]:
        """What multiplies the terms in the energy, and in its derivative by the weight."""
        softened, exponents = np.exp(_GRID) + _ALPHA * (1 - weight), np.array(self.powers)[:, None] / 6
        shape = (np.exp(_GRID) / softened) ** exponents
        return (weight * shape).ravel(), (shape * (1 + weight * _ALPHA * exponents / softened)).ravel()


@dataclass(frozen=True)
class PlainCore:
    """w times the plain potential. Below σ/2, where that is over 16,000 ε, a polynomial keeps it finite."""

    powers: tuple[int, ...]

    def expression(self, weight: str) -> str:
        inside = "+".join(
            f"c{n}*{polynomial(core_series(-n) / _EDGE ** (n + np.array([0, 2, 4])), 'x')}" for n in self.powers
        )
        return f"{weight}*select(step({_EDGE**2}-x), {inside}, {_series(self.powers)}); y=1/max(x, 0.1)^3"

    def terms(self, x: Floats, coefficients: Floats) -> Floats:
        shapes = [cored_power(np.sqrt(x), -n, _EDGE) for n in self.powers]
        return np.array([(coefficients * shapes).sum()])

    def factors(self, weight: float) -> tuple[Floats, Floats]:
        return np.array([weight]), np.ones(1)
