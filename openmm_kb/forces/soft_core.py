"""Polynomial cores that keep pair potentials finite when atoms overlap."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from openmm import unit

from openmm_kb.core.errors import InputError
from openmm_kb.core.pair_model import PairModel
from openmm_kb.core.units import KJ_MOL, NM, Floats, Scalar, positive

_WALL = 1e4  # kJ/mol; a pair without a well has no σ, and its core starts where the potential is this large
_SMALLEST_RADIUS = 0.01  # nm; below it r⁻¹⁴ overflows in single precision


def core_series(power: int) -> Floats:
    """p₀, p₁, p₂ such that p₀ + p₁x² + p₂x⁴ meets x^power at x = 1 with the same first and second derivative."""
    k = power / 2
    return np.array([(k - 1) * (k - 2) / 2, k * (2 - k), k * (k - 1) / 2])


def cored_power(r: Floats, power: int, radius: float) -> Floats:
    """r^power, replaced by its polynomial core below `radius`."""
    inside = radius**power * np.polynomial.polynomial.polyval((r / radius) ** 2, core_series(power))
    return np.where(r < radius, inside, np.maximum(r, radius) ** power)


def polynomial(coefficients: Sequence[float] | Floats, variable: str) -> str:
    """An OpenMM expression in Horner's form; the constant comes first."""
    first, *rest = map(float, coefficients)
    return f"({first!r}+{variable}*{polynomial(rest, variable)})" if rest else f"({first!r})"


def distances(r: Any) -> Floats:
    """A distance or an array of them, in nm."""
    return np.asarray(r.value_in_unit(NM) if unit.is_quantity(r) else r, dtype=np.float64)


@dataclass(frozen=True, kw_only=True)
class SoftCore:
    """Replaces a pair potential below r_m by p₀ + p₁r² + p₂r⁴, which joins it with two continuous derivatives.

    Args:
        sigma_fraction: r_m/σ for Lennard-Jones terms, by default 0.5.
        coulomb_radius: r_m in nm for every Coulomb term, by default 0.1.

    Raises:
        InputError: If a value is not positive, or `sigma_fraction` is not below 1.

    References:
        Di Pasquale and Davidchack, J. Phys. Chem. A (2022), doi:10.1021/acs.jpca.2c00604, equation 4.

    Example:
        >>> bool(np.isfinite(kb.SoftCore().lennard_jones(0.0, sigma=0.3, epsilon=1.0)))
        True
    """

    sigma_fraction: float = 0.5
    coulomb_radius: Scalar = 0.1

    def __post_init__(self) -> None:
        fraction = positive(self.sigma_fraction, unit.dimensionless, "sigma_fraction")
        if fraction >= 1:
            raise InputError(f"sigma_fraction must be below 1, or the core would change the well; got {fraction:g}")
        object.__setattr__(self, "sigma_fraction", fraction)
        object.__setattr__(self, "coulomb_radius", positive(self.coulomb_radius, NM, "coulomb_radius"))

    def lennard_jones(self, r: Any, sigma: Scalar, epsilon: Scalar) -> Floats:
        """Lennard-Jones's potential with this core.

        Args:
            r: A distance in nm, or an array of them.
            sigma: In nm.
            epsilon: In kJ/mol.

        Returns:
            The energy in kJ/mol at each distance.
        """
        x = distances(r) / positive(sigma, NM, "sigma")
        shape = cored_power(x, -12, self.sigma_fraction) - cored_power(x, -6, self.sigma_fraction)
        return 4 * positive(epsilon, KJ_MOL, "epsilon") * shape

    def expression(self) -> str:
        """`lennard_jones` in OpenMM's language.

        Returns:
            An expression in `r`, `sigma` (above zero) and `epsilon`.
        """
        edge = self.sigma_fraction
        series = 4 * (core_series(-12) / edge**12 - core_series(-6) / edge**6) / edge ** np.array([0, 2, 4])
        outside = "4*((sigma/r)^6-1)*(sigma/r)^6"
        return f"epsilon*select(step({edge!r}*sigma-r), {polynomial(series, '(r/sigma)^2')}, {outside})"


def lj_core_radii(core: SoftCore | None, model: PairModel) -> Floats:
    """r_m for each pair of a model's types."""
    sigma = model.sigma()
    if core is None:
        return np.zeros_like(sigma)
    wall = np.maximum((np.abs(model.c12) / _WALL) ** (1 / 12), (np.abs(model.c6) / _WALL) ** (1 / 6))
    if model.c4 is not None:
        wall = np.maximum(wall, (np.abs(model.c4) / _WALL) ** (1 / 4))
    return np.maximum(np.where(sigma > 0, core.sigma_fraction * sigma, wall), _SMALLEST_RADIUS)
