"""The nonbonded part of a force field in one form: charges, atom types and Lennard-Jones tables."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from openmm_kb.core.units import Floats, Ints, freeze

CLP_FORCE_NAME = "CLPForce"
BIAS_FORCE_NAME = "KineticBiasForce"  # the native plugin's, which has no energy and reaches Python as a bare Force


@dataclass(frozen=True, eq=False)
class Exceptions:
    """The pairs to which NonbondedForce gives parameters of their own, such as scaled 1-4 terms.

    Terms that the force field keeps in a CustomBondForce are not here: they count as bonded terms.
    """

    pairs: Ints  # (n, 2); each is among the model's exclusions too
    charge_products: Floats
    c12: Floats
    c6: Floats

    def __post_init__(self) -> None:
        freeze(self)


@dataclass(frozen=True, eq=False)
class PairModel:
    """u(r) = COULOMB·qa·qb/r + c12[ta, tb]/r¹² − c6[ta, tb]/r⁶ − c4[ta, tb]/r⁴ for atoms a and b, unless excluded.

    `c4` is None where there is no such term. Only code that asks the reader for it can get a model that has one.
    """

    charges: Floats
    types: Ints
    c12: Floats
    c6: Floats
    exclusions: Ints  # (n, 2), sorted, smaller index first
    exceptions: Exceptions
    forces: tuple[int, ...]  # the indices in the System of the forces that this model describes
    parameters: Mapping[str, float]  # the global parameters that it depends on, with the values used
    c4: Floats | None = None

    def __post_init__(self) -> None:
        freeze(self)

    def powers(self) -> Floats:
        """c12, c6 and c4 in one array, with zeros for a c4 that is None."""
        return np.array([self.c12, self.c6, np.zeros_like(self.c6) if self.c4 is None else self.c4])

    def tail_moment(self, power: int, cutoff: float) -> float:
        """The sum over all ordered pairs of atoms of ∫ u(r)·r^power dr beyond the cutoff, without Coulomb.

        From power 3 on, the integral of the term in r⁻⁴ has no limit, and that term is left out.
        """
        counts = np.bincount(self.types, minlength=len(self.c12)).astype(float)
        terms = [(self.c12, 1, 11 - power), (self.c6, -1, 5 - power)]
        if self.c4 is not None and power < 3:
            terms.append((self.c4, -1, 3 - power))
        return float(sum(sign * (counts @ table @ counts / (n * cutoff**n)) for table, sign, n in terms))

    def sigma(self) -> Floats:
        """The table of the distances at which the potential without Coulomb crosses zero; zero where it has no well."""
        return self.sigma_epsilon()[0] if self.c4 is None else zero_crossing(*self.powers())

    def sigma_epsilon(self) -> tuple[Floats, Floats]:
        """Tables of σ and ε of the 12-6 part; both are zero for a pair of types for which that has no well."""
        well = (self.c12 > 0) & (self.c6 > 0)
        c12, c6 = np.where(well, self.c12, 1.0), np.where(well, self.c6, 1.0)
        return well * (c12 / c6) ** (1 / 6), well * c6**2 / (4 * c12)


def zero_crossing(c12: Floats, c6: Floats, c4: Floats) -> Floats:
    """The r at which c12/r¹² = c6/r⁶ + c4/r⁴; zero unless the first repels and the others only attract."""
    well = (c12 > 0) & (np.minimum(c6, c4) >= 0) & (np.maximum(c6, c4) > 0)
    b, a = (np.where(well, c, 1.0) / np.where(well, c12, 1.0) for c in (c6, c4))
    square = 1 / np.maximum(b ** (1 / 3), a ** (1 / 4))
    for _ in range(8):  # Newton's method, from at most a quarter above the root of a convex function
        square -= (b * square**3 + a * square**4 - 1) / (3 * b * square**2 + 4 * a * square**3)
    return np.where(well, np.sqrt(square), 0.0)


def lennard_jones(sigma: Floats, epsilon: Floats) -> tuple[Floats, Floats]:
    """c12 and c6."""
    return 4 * epsilon * sigma**12, 4 * epsilon * sigma**6


def mix(sigma: Floats, epsilon: Floats, geometric: bool = False) -> tuple[Floats, Floats]:
    """Tables of c12 and c6 by the Lorentz-Berthelot rule, or with the geometric mean of σ."""
    sigmas = np.sqrt(np.outer(sigma, sigma)) if geometric else np.add.outer(sigma, sigma) / 2
    return lennard_jones(sigmas, np.sqrt(np.outer(epsilon, epsilon)))
