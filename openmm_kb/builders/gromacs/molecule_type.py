"""One [ moleculetype ]: its atoms, its terms with their parameters, its bonds and its pair model."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import openmm
from openmm import app

from openmm_kb.builders.gromacs.lines import Line
from openmm_kb.builders.gromacs.parameters import TERMS, Parameters
from openmm_kb.builders.gromacs.sites import SITE_SECTIONS, virtual_site
from openmm_kb.builders.readers.elements import chemical_bonds, elements_by_mass
from openmm_kb.core.units import Floats

_OFF_BY_DEFAULT = ("distancerestraints", "orientationrestraints")  # they act only if the mdp file asks for them
SECTIONS = frozenset(["atoms", "settles", "exclusions", "cmap", *TERMS, *SITE_SECTIONS, *_OFF_BY_DEFAULT])
Pair = tuple[int, int]


class Atom(NamedTuple):
    type: str
    residue_number: str
    residue: str
    name: str
    charge: float
    mass: float


class Term(NamedTuple):
    function: int
    atoms: tuple[int, ...]
    values: tuple[float, ...]
    line: Line


def _pair(a: int, b: int) -> Pair:
    return min(a, b), max(a, b)


class MoleculeType:
    """Its lines are interpreted only when it is used, so that an unused one with unsupported terms does no harm."""

    def __init__(self, line: Line, parameters: Parameters) -> None:
        self.name, self.line, self.parameters = line.words[0], line, parameters
        self.lines: dict[str, list[Line]] = {}
        self._terms: dict[str, list[Term]] = {}

    def section(self, name: str) -> list[Line]:
        return self.lines.get(name, [])

    @functools.cached_property
    def atoms(self) -> list[Atom]:
        atoms: list[Atom] = []
        for line in self.section("atoms"):
            if line.whole(0) != len(atoms) + 1:
                raise line.refusal("the atoms must be numbered from 1, without gaps")
            kind = self.parameters.atom_types.get(line.word(1))
            if kind is None:
                raise line.refusal(f"no [ atomtypes ] has the type {line.words[1]}; give the force field that does")
            if kind.particle not in ("A", "V", "D") or min(kind.v, kind.w) < 0:
                raise kind.line.refusal("shells, and types with negative Lennard-Jones parameters, are not supported")
            charge = line.real(6) if len(line.words) > 6 else kind.charge
            mass = line.real(7) if len(line.words) > 7 else kind.mass
            atoms.append(Atom(line.words[1], line.word(2), line.word(3), line.word(4), charge, mass))
        if not atoms:
            raise self.line.refusal("this molecule type has no [ atoms ]")
        return atoms

    def indices(self, line: Line, columns: range) -> tuple[int, ...]:
        atoms = tuple(line.whole(column) - 1 for column in columns)
        if not all(0 <= atom < len(self.atoms) for atom in atoms):
            raise line.refusal(f"the atoms of {self.name} are numbered 1 to {len(self.atoms)}")
        return atoms

    def listed(self, section: str) -> Iterator[tuple[int, tuple[int, ...], Line]]:
        """The function and the atoms of each line. A line without a function has function 1."""
        size = TERMS[section][0]
        for line in self.section(section):
            atoms = self.indices(line, range(size))
            if len(set(atoms)) < size:
                raise line.refusal("an atom is named twice")
            yield (line.whole(size) if len(line.words) > size else 1), atoms, line

    def terms(self, section: str) -> list[Term]:
        if section not in self._terms:
            self._terms[section] = [term for row in self.listed(section) for term in self._resolved(section, *row)]
        return self._terms[section]

    def _resolved(self, section: str, function: int, atoms: tuple[int, ...], line: Line) -> list[Term]:
        size, needs = TERMS[section]
        if function not in needs:
            known = ", ".join(map(str, needs))
            raise line.refusal(f"function {function} of [ {section} ] is not supported, only {known}")
        values = line.numbers(size + 1, needs[function])
        if values or not needs[function]:
            return [Term(function, atoms, values, line)]
        types = [self.atoms[atom].type for atom in atoms]
        found = self.parameters.find(section, function, types)
        if not found and (section, function) == ("pairs", 1) and self.parameters.stated.generate_pairs:
            found = [()]
        if not found:
            if len(line.words) > size + 1:
                raise line.refusal(f"{line.words[size + 1]} is not defined; include the force field that defines it")
            raise line.refusal(f"no [ {section[:-1]}types ] has function {function} for the types {' '.join(types)}")
        return [Term(function, atoms, values, line) for values in found]

    def settles(self) -> list[Term]:
        """As constraints of function 2, which exclude nothing. The two that are bonds come first in each three."""
        terms = []
        for line in self.section("settles"):
            (oxygen,) = self.indices(line, range(1))
            if oxygen + 2 >= len(self.atoms):
                raise line.refusal("two hydrogens must follow the settled atom")
            for a, b, column in ((0, 1, 2), (0, 2, 2), (1, 2, 3)):
                terms.append(Term(2, (oxygen + a, oxygen + b), (line.real(column),), line))
        return terms

    @functools.cached_property
    def sites(self) -> dict[int, tuple[Line, tuple[int, ...]]]:
        """Each virtual site's line, and the atoms that it is made from."""
        sites: dict[int, tuple[Line, tuple[int, ...]]] = {}
        for line in itertools.chain.from_iterable(map(self.section, SITE_SECTIONS)):
            (index,) = self.indices(line, range(1))
            site = self.site(line)
            atoms = tuple(map(site.getParticle, range(site.getNumParticles())))
            if self.atoms[index].mass or index in (*sites, *atoms):
                raise line.refusal("a virtual site must have no mass, and be made once, from other atoms")
            sites[index] = line, atoms
        return sites

    def site(self, line: Line) -> openmm.VirtualSite:
        return virtual_site(line, self.indices, [atom.mass for atom in self.atoms])

    def check(self) -> None:
        """Refuses what would change GROMACS's energy and is not read."""
        for section, lines in self.lines.items():
            if section not in SECTIONS:
                raise lines[0].refusal(
                    f"the section [ {section} ] is not supported; remove it, or put it under an #ifdef"
                )
        for index, (atom, line) in enumerate(zip(self.atoms, self.section("atoms"), strict=True)):
            if atom.mass <= 0 and index not in self.sites:
                raise line.refusal("an atom that is not a virtual site needs a mass")

    @functools.cached_property
    def _links(self) -> list[Pair]:
        """The pairs that GROMACS counts as chemical bonds."""
        links = [atoms for function, atoms, _ in self.listed("bonds") if function not in (6, 9, 10)]
        links += [atoms for function, atoms, _ in self.listed("constraints") if function == 1]
        return [(a, b) for a, b in links]

    @functools.cached_property
    def _joined(self) -> list[Pair]:
        settled = [term.atoms for index, term in enumerate(self.settles()) if index % 3 < 2]
        return self._links + [(a, b) for a, b in settled]

    @functools.cached_property
    def elements(self) -> list[app.Element | None]:
        numbers = [self.parameters.atom_types[atom.type].atomic_number for atom in self.atoms]
        masses, names = [atom.mass for atom in self.atoms], [atom.name for atom in self.atoms]
        return elements_by_mass(masses, names, numbers, self._joined)

    @functools.cached_property
    def bonds(self) -> list[Pair]:
        return chemical_bonds(self._joined, self.elements)

    def exclusions(self) -> set[Pair]:
        """The pairs within nrexcl bonds, and those that are listed."""
        neighbours: list[set[int]] = [set() for _ in self.atoms]
        for a, b in self._links:
            neighbours[a].add(b)
            neighbours[b].add(a)
        pairs, depth = set(), min(self.line.whole(1), len(self.atoms))
        for atom in range(len(self.atoms)):
            reached, newest = {atom}, {atom}
            for _ in range(depth):
                newest = {beyond for other in newest for beyond in neighbours[other]} - reached
                reached |= newest
            pairs |= {(atom, other) for other in reached if other > atom}
        for line in self.section("exclusions"):
            atom, *others = self.indices(line, range(len(line.words)))
            pairs |= {_pair(atom, other) for other in others if other != atom}
        return pairs

    def special_pairs(self, excluded: set[Pair]) -> dict[Pair, Floats]:
        """The product of charges, c12 and c6 of each listed pair.

        GROMACS adds each line's term to whatever else acts: to another such line, and to the ordinary term of a pair
        that is not excluded.
        """
        parameters, stated = self.parameters, self.parameters.stated
        pairs: dict[Pair, Floats] = {}
        for function, atoms, values, _ in self.terms("pairs"):
            a, b = (self.atoms[atom] for atom in atoms)
            ordinary = np.array([a.charge * b.charge, *parameters.between(a.type, b.type)])
            if function == 2:
                term = [values[0] * values[1] * values[2], *parameters.coefficients(*values[3:])]
            elif values:
                term = [stated.fudge_qq * ordinary[0], *parameters.coefficients(*values)]
            else:
                term = list(ordinary * [stated.fudge_qq, stated.fudge_lj, stated.fudge_lj])
            pair = _pair(*atoms)
            pairs[pair] = pairs.get(pair, np.zeros(3) if pair in excluded else ordinary) + term
        return pairs
