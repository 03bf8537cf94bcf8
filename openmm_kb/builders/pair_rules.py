"""What a force field states about Lennard-Jones terms between a molecule and others, which its System cannot hold."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

Coefficients: TypeAlias = tuple[float, float]  # c12 and c6
NEGLIGIBLE = 1e-40  # a coefficient that is as good as zero


@dataclass(frozen=True, eq=False)
class PairRules:
    """`types` names each atom's type, and `own` holds what each type brings to the combination rule.

    `special` holds the pairs of types with terms of their own ([ nonbond_params ], NBFIX), in one order or the other.
    """

    geometric: bool
    types: tuple[str, ...]
    own: Mapping[str, Coefficients]
    special: Mapping[tuple[str, str], Coefficients]

    def stated(self, a: str, b: str) -> Coefficients | None:
        return self.special.get((a, b), self.special.get((b, a)))

    def partners(self) -> set[str]:
        """The types of other molecules with which this one has special terms."""
        types = set(self.types)
        return {name for pair in self.special if types.intersection(pair) for name in pair} - types


def alike(a: Coefficients, b: Coefficients, tolerance: float = 1e-4) -> bool:
    return all(math.isclose(x, y, rel_tol=tolerance) for x, y in zip(a, b, strict=True))
