"""Energies by term and species in one configuration, and the names of their rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from openmm_kb.core.errors import InputError
from openmm_kb.core.tables import aligned_text

_TERMS = (
    "bonds",
    "angles",
    "torsions",
    "impropers",
    "cmap",
    "lj",
    "repulsion",
    "dispersion",
    "polarization",
    "coulomb",
)
VAN_DER_WAALS = ("lj", "repulsion", "dispersion", "polarization")


class Row(NamedTuple):
    term: str
    species: tuple[str, ...]  # none for an energy that cannot be divided

    @property
    def name(self) -> str:
        return f"{self.term}[{'|'.join(self.species)}]" if self.species else self.term

    @property
    def has_known_term(self) -> bool:
        return self.term.lower() in _TERMS

    @classmethod
    def named(cls, name: str) -> "Row":
        term, bracket, inside = name.partition("[")
        return cls(term, tuple(inside[:-1].split("|")) if bracket else ())


def row_order(term: str, members: tuple[int, ...]) -> tuple[object, ...]:
    """A key that sorts by term, with the undivided energies last."""
    return not members, _TERMS.index(term) if term in _TERMS else len(_TERMS), term, len(members), members


def rows_between(rows: Iterable[Row], species: Sequence[str], a: str, b: str) -> list[Row]:
    for name in (a, b):
        if name not in species:
            raise InputError(f"there is no species {name!r}; choose one of {', '.join(species)}")
    return [row for row in rows if set(row.species) == {a, b}]


@dataclass(frozen=True, eq=False, repr=False)
class Interaction:
    """The energy between two species, or within one, in kJ/mol: numbers, or arrays over frames.

    Attributes:
        terms: Each kind of term by its name, the bonded ones too.
        coulomb: The Coulomb term.
        total: The sum of all terms.
    """

    terms: Mapping[str, Any]

    def __repr__(self) -> str:
        terms = ", ".join(f"{term} {np.mean(value):.4f}" for term, value in self.terms.items())
        averaged = f", as means over {np.size(self.total)} frames" if np.ndim(self.total) else ""
        return f"Interaction in kJ/mol{averaged}: {terms}"

    @property
    def lj(self) -> Any:
        """Lennard-Jones; in the Coulomb-London-Pauli form, all three terms other than Coulomb."""
        return sum(self.terms.get(term, 0.0) for term in VAN_DER_WAALS)

    @property
    def coulomb(self) -> Any:
        return self.terms.get("coulomb", 0.0)

    @property
    def total(self) -> Any:
        return sum(self.terms.values())


@dataclass(frozen=True, eq=False, repr=False)
class SpeciesEnergies:
    """The potential energy of one configuration, by kind of term and by species.

    Attributes:
        species: The names of the species.
        rows: The energies in kJ/mol, under names such as "coulomb[host|guest]".
        total: Their sum.
    """

    species: tuple[str, ...]
    rows: Mapping[str, float]

    @property
    def total(self) -> float:
        return sum(self.rows.values())

    def between(self, a: str, b: str) -> Interaction:
        """The energy between two species.

        Args:
            a: The name of a species.
            b: That of another, in either order; or the same, for the energy within it.

        Returns:
            Its terms, in kJ/mol.
        """
        rows = rows_between(map(Row.named, self.rows), self.species, a, b)
        return Interaction(MappingProxyType({row.term: self.rows[row.name] for row in rows}))

    def __repr__(self) -> str:
        return f"SpeciesEnergies of {', '.join(self.species)}: {len(self.rows)} rows, {self.total:.4f} kJ/mol in all"

    def __str__(self) -> str:
        rows = [*self.rows.items(), ("total", self.total)]
        return aligned_text([("", "kJ/mol"), *((name, f"{value:.4f}") for name, value in rows)])
