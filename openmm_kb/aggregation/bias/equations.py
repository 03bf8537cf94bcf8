"""The kinetic bias's equations: from pair energies to a factor on each molecule's kinetic energy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_kb.core.errors import InputError
from openmm_kb.core.units import KJ_MOL, Bools, Floats, Ints, number


def as_window(window: Any) -> tuple[float, float]:
    """A user's (lower, upper), checked, in kJ/mol; a lower limit of None becomes −∞."""
    try:
        lower, upper = window
    except (TypeError, ValueError):
        raise InputError(f"window must be a pair (lower, upper) such as (-20, -15), not {window!r}") from None
    upper = number(upper, KJ_MOL, "the window's upper limit")
    unbounded = lower is None or (isinstance(lower, float) and lower == -np.inf)
    lower = -np.inf if unbounded else number(lower, KJ_MOL, "the window's lower limit")
    if not lower < upper < 0:
        raise InputError(f"window needs lower < upper < 0, such as (-20, -15) kJ/mol; got ({lower:g}, {upper:g})")
    return lower, upper


@dataclass(frozen=True, eq=False)
class Transfer:
    """One application of the bias."""

    factors: Floats  # on each molecule's kinetic energy
    biased: Bools
    receivers: int
    energy: float  # taken from the biased molecules and given to the receivers
    easing: float  # the fraction of the full damping that was applied


def transfer(i: Ints, j: Ints, g: Floats, kinetic: Floats, max_share: float | None) -> Transfer:
    """Damp both molecules of each pair by g, and share the energy equally among the other molecules that move.

    Where a share would exceed `max_share` times the receivers' mean kinetic energy, every molecule's loss is reduced
    by one factor so that it does not.
    """
    factors, biased = np.ones(len(kinetic)), np.zeros(len(kinetic), dtype=bool)
    for members in (i, j):
        np.multiply.at(factors, members, g)
        biased[members] = True
    receiving = ~biased & (kinetic > 1e-100)  # scaling cannot set a molecule at rest in motion
    receivers = int(receiving.sum())
    if receivers == 0:
        return Transfer(np.ones(len(kinetic)), biased, 0, 0.0, 0.0 if len(g) else 1.0)

    energy, easing = float((1 - factors) @ kinetic), 1.0
    if max_share is not None and energy > (most := max_share * float(kinetic[receiving].sum())):
        energy, easing = most, most / energy
        factors = 1 - easing * (1 - factors)
    factors[receiving] += energy / receivers / kinetic[receiving]
    return Transfer(factors, biased, receivers, energy, easing)
