"""The kinetic bias's equations: from pair energies to a factor on each molecule's kinetic energy."""

from dataclasses import dataclass

import numpy as np

from openmm_kb.core.units import Bools, Floats, Ints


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
