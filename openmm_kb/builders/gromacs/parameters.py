"""The force field's sections, and GROMACS's rules for finding a term's parameters in them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from openmm_kb.builders.gromacs.lines import Line
from openmm_kb.builders.pair_rules import Coefficients, PairRules

# The sections of terms that are honoured: the atoms on a line, and the parameters of each function.
TERMS = {
    "bonds": (2, {1: 2, 2: 2, 3: 3, 5: 0, 6: 2}),
    "constraints": (2, {1: 1, 2: 1}),
    "pairs": (2, {1: 2, 2: 5}),
    "angles": (3, {1: 2, 2: 2, 5: 4}),
    "dihedrals": (4, {1: 3, 2: 2, 3: 6, 4: 3, 5: 4, 9: 3}),
}
SECTIONS = frozenset(
    ["defaults", "atomtypes", "nonbondparams", "cmaptypes", *(f"{section[:-1]}types" for section in TERMS)]
)


class Defaults(NamedTuple):
    rule: int
    generate_pairs: bool
    fudge_lj: float
    fudge_qq: float


class AtomType(NamedTuple):
    bonded: str
    atomic_number: int | None
    mass: float
    charge: float
    particle: str
    v: float
    w: float
    line: Line


@dataclass
class _Entry:
    """The lines that give the parameters for some types. `clash` is a later line that GROMACS does not accept."""

    order: int
    types: tuple[str, ...]
    lines: list[Line]
    start: int
    clash: Line | None = None


def _is_letter(words: Sequence[str], index: int) -> bool:
    return index < len(words) and len(words[index]) == 1 and words[index].isalpha()


def _atom_type(line: Line) -> AtomType:
    """The bonded type and the atomic number may each be missing; the place of the particle's letter shows which."""
    bonded, number = line.words[0], None
    if _is_letter(line.words, 5):
        bonded, number, start = line.words[1], line.whole(2), 3
    elif _is_letter(line.words, 3):
        start = 1
    elif line.word(1)[0].isalpha():
        bonded, start = line.words[1], 2
    else:
        number, start = line.whole(1), 2
    mass, charge, v, w = (line.real(start + k) for k in (0, 1, 3, 4))
    return AtomType(bonded, number, mass, charge, line.words[start + 2].upper(), v, w, line)


def _either_way(types: Sequence[str]) -> tuple[str, ...]:
    return min(tuple(types), tuple(reversed(types)))


def _table(section: str, function: int) -> tuple[str, int]:
    """Proper dihedrals of functions 1 and 9 share one table."""
    return (section, 1) if (section, function) == ("dihedrals", 9) else (section, function)


@dataclass
class Parameters:
    """Filled line by line with `add`."""

    defaults: Defaults | None = None
    atom_types: dict[str, AtomType] = field(default_factory=dict)
    _pair_lines: dict[tuple[str, ...], Line] = field(default_factory=dict)
    _maps: dict[tuple[str, ...], Line] = field(default_factory=dict)
    _entries: dict[tuple[str, int], dict[tuple[str, ...], _Entry]] = field(default_factory=dict)
    _last_proper: _Entry | None = None

    def add(self, line: Line) -> None:
        if line.section == "defaults":
            self._add_defaults(line)
        elif line.section == "atomtypes":
            self.atom_types[line.words[0]] = _atom_type(line)
        elif line.section == "nonbondparams":
            if line.whole(2) != 1:
                raise line.refusal("only Lennard-Jones terms, function 1, are supported")
            self._pair_lines[_either_way(line.words[:2])] = line
        elif line.section == "cmaptypes":
            self._maps.setdefault(tuple(line.words[:5]), line)
        else:
            self._add_type(line.section.removesuffix("types") + "s", line)

    def _add_defaults(self, line: Line) -> None:
        fudge_lj, fudge_qq, power = (
            line.real(k) if k < len(line.words) else (1.0, 1.0, 12.0)[k - 3] for k in (3, 4, 5)
        )
        if line.whole(0) != 1 or power != 12 or line.whole(1) not in (1, 2, 3):
            raise line.refusal("only 12-6 Lennard-Jones terms, with combination rule 1, 2 or 3, are supported")
        generate = len(line.words) > 2 and line.words[2].lower().startswith("y")
        defaults = Defaults(line.whole(1), generate, fudge_lj, fudge_qq)
        if self.defaults not in (None, defaults):
            raise line.refusal("an earlier [ defaults ] differs; a topology can have only one force field")
        self.defaults = defaults

    def _add_type(self, section: str, line: Line) -> None:
        size = TERMS[section][0]
        types = tuple(line.words[:size])
        if section == "dihedrals" and len(line.word(2)) == 1 and line.words[2].isdigit():
            size, (a, b) = 2, line.words[:2]
            types = (a, "X", "X", b) if line.words[2] == "2" else ("X", a, b, "X")
        function = line.whole(size)
        table = self._entries.setdefault(_table(section, function), {})
        entry = table.get(_either_way(types))
        if entry is None:
            entry = table[_either_way(types)] = _Entry(len(table), types, [line], size + 1)
            if _table(section, function) == ("dihedrals", 1):
                self._last_proper = entry
        elif (section, function) == ("dihedrals", 9):
            same = [old.numbers(entry.start, 3) == line.numbers(size + 1, 3) for old in entry.lines]
            continues = entry is self._last_proper and entry.types == types and entry.start == size + 1
            if continues and not any(same):
                entry.lines.append(line)
            elif not continues and not all(same):
                entry.clash = line
        elif len(entry.lines) > 1:
            entry.clash = line
        else:
            entry.lines, entry.start = [line], size + 1

    def _best_dihedral(self, table: dict[tuple[str, ...], _Entry], types: Sequence[str]) -> _Entry | None:
        """The one with the fewest wildcards, and of those the first in the files."""
        matches = []
        for wild in range(16):
            pattern = ["X" if wild >> k & 1 else name for k, name in enumerate(types)]
            if entry := table.get(_either_way(pattern)):
                matches.append(entry)
        return min(matches, key=lambda entry: (entry.types.count("X"), entry.order), default=None)

    def find(self, section: str, function: int, types: Sequence[str]) -> list[tuple[float, ...]]:
        """The parameters of each term that the force field has for atoms of these types."""
        table = self._entries.get(_table(section, function), {})
        if section != "pairs":
            types = [self.atom_types[name].bonded for name in types]
        entry = self._best_dihedral(table, types) if section == "dihedrals" else table.get(_either_way(types))
        if entry is None:
            return []
        if entry.clash:
            first = entry.lines[0]
            raise entry.clash.refusal(
                f"these types already have other terms at line {first.number} of {first.file.name}; "
                "give all the terms of a dihedral on adjacent lines of function 9"
            )
        found = [line.numbers(entry.start, TERMS[section][1][function]) for line in entry.lines]
        if not all(found):
            raise entry.lines[found.index(())].refusal("the line has no parameters")
        return found

    def cmap(self, types: Sequence[str]) -> Line | None:
        return self._maps.get(tuple(self.atom_types[name].bonded for name in types))

    @property
    def stated(self) -> Defaults:
        assert self.defaults is not None  # a Top refuses files without them
        return self.defaults

    def coefficients(self, v: float, w: float) -> Coefficients:
        """c12 and c6 from a line's two numbers. A negative σ is GROMACS's way to say that c6 is zero."""
        if self.stated.rule == 1:
            return w, v
        return 4 * w * v**12, 4 * w * v**6 if v > 0 else 0.0

    def between(self, a: str, b: str) -> Coefficients:
        """c12 and c6 of two atom types."""
        if line := self._pair_lines.get(_either_way((a, b))):
            return self.coefficients(line.real(3), line.real(4))
        first, second = self.atom_types[a], self.atom_types[b]
        v = (first.v + second.v) / 2 if self.stated.rule == 2 else math.sqrt(first.v * second.v)
        return self.coefficients(v, math.sqrt(first.w * second.w))

    def rules(self, types: Sequence[str]) -> PairRules:
        """What the force field states about a molecule with atoms of these types."""
        used = set(types)
        special = {(a, b): self.between(a, b) for a, b in self._pair_lines if a in used or b in used}
        named = used.union(*special).intersection(self.atom_types)
        # By the arithmetic mean, a type with ε but no σ still acts on others; a tiny σ keeps its ε in c12 and c6.
        least = 1e-12 if self.stated.rule == 2 else 0.0
        own = {name: self.coefficients(self.atom_types[name].v or least, self.atom_types[name].w) for name in named}
        return PairRules(self.stated.rule != 2, tuple(types), own, special)
