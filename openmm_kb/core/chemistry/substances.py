"""Which molecules are the same substance: the same elements, joined in the same way."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from openmm import app

from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.molecules import Molecules, check_atom_count, components, covalent_lengths, index_pairs
from openmm_kb.core.units import Ints

_LIGHTEST = 0.9  # daltons; a lighter particle without an element is a virtual site or a Drude particle
_CARBON, _HYDROGEN = 12.011, 1.008
_LONGEST_TEXT = 10_000


def hill_formula(counts: Mapping[str, int]) -> str:
    first = ["C", "H"] if counts.get("C") else []
    symbols = dict.fromkeys([*first, *sorted(counts)])
    return "".join(f"{s}{counts[s] if counts[s] > 1 else ''}" for s in symbols if counts.get(s))


@dataclass(frozen=True)
class Structure:
    """One molecule's atoms and bonds, without bond orders or charges, which a Topology seldom has."""

    atoms: tuple[tuple[int, int], ...]  # atomic number and united hydrogens; 0 and the mass for a bead
    bonds: tuple[tuple[int, int], ...]

    @cached_property
    def formula(self) -> str:
        """In Hill's order. A bead is X."""
        counts: Counter[str] = Counter()
        for number, extra in self.atoms:
            counts[app.Element.getByAtomicNumber(number).symbol if number else "X"] += 1
            counts["H"] += extra if number else 0
        return hill_formula(counts)

    @cached_property
    def skeleton(self) -> str:
        """A canonical SMILES with single bonds only and every atom's hydrogens stated: equal for equal structures."""
        from rdkit import Chem

        graph = Chem.RWMol()
        for number, extra in self.atoms:
            atom = Chem.Atom(number)
            atom.SetNoImplicit(True)
            if number:
                atom.SetNumExplicitHs(extra)
            else:
                atom.SetIsotope(extra)
            graph.AddAtom(atom)
        for first, second in self.bonds:
            graph.AddBond(first, second, Chem.BondType.SINGLE)
        graph.UpdatePropertyCache(strict=False)

        return str(Chem.MolToSmiles(_fold(graph), allHsExplicit=True))

    def same_as(self, other: "Structure") -> bool:
        return self == other or (self.formula == other.formula and self.skeleton == other.skeleton)


def _fold(graph: Any) -> Any:
    """Counts each hydrogen on its heavy atom, as a united atom's are."""
    graph.BeginBatchEdit()
    for atom in graph.GetAtoms():
        if atom.GetAtomicNum() == 1 and atom.GetDegree() == 1 and (host := atom.GetNeighbors()[0]).GetAtomicNum() > 1:
            host.SetNumExplicitHs(host.GetNumExplicitHs() + 1)
            graph.RemoveAtom(atom.GetIdx())
    graph.CommitBatchEdit()
    graph.UpdatePropertyCache(strict=False)
    return graph


def read_formula(text: str) -> str:
    """A formula with its elements in any order, such as CH3OH, in Hill's order."""
    if not re.fullmatch(r"([A-Z][a-z]?\d{0,7})+", text[:_LONGEST_TEXT]):
        raise InputError(f"{text!r} is not a formula; write elements and counts, as in formula:C2H6O, with no charge")
    counts: Counter[str] = Counter()
    for symbol, digits in re.findall(r"([A-Z][a-z]?)(\d*)", text):
        counts[symbol] += int(digits or 1)
    return hill_formula(counts)


def read_smiles(text: str) -> list[Structure]:
    """The structure of each molecule or ion in a SMILES."""
    from rdkit import Chem, rdBase

    read = None
    if 0 < len(text) < _LONGEST_TEXT and " " not in text:
        stated = not re.search("[A-Za-z]", re.sub(r"\[[^][]*\]", "", text))  # as in a skeleton, whose valences are odd
        with rdBase.BlockLogs():
            read = Chem.MolFromSmiles(text, sanitize=not stated)
    if read is None:
        raise InputError(f"{text[:80]!r} is not a valid SMILES")
    read.UpdatePropertyCache(strict=False)
    if re.search(r"[@/\\]", text):
        warnings.warn(
            f"smiles:{text} selects all of its stereoisomers, since a topology does not tell them apart; to select "
            "one, give it a residue name of its own",
            KBWarning,
            stacklevel=2,
        )
    structures = []
    for part in Chem.GetMolFrags(Chem.AddHs(read), asMols=True, sanitizeFrags=False):
        atoms = tuple((a.GetAtomicNum(), 0 if a.GetAtomicNum() else a.GetIsotope()) for a in part.GetAtoms())
        structures.append(Structure(atoms, tuple((b.GetBeginAtomIdx(), b.GetEndAtomIdx()) for b in part.GetBonds())))
    return structures


def _chemical_bonds(molecules: Molecules, topology: app.Topology, numbers: Ints, real: np.ndarray) -> Ints:
    """For each molecule, the first of these that join it: the topology's bonds, the System's short ones, all links."""
    pairs, lengths = molecules.details.pairs, molecules.details.lengths
    short = pairs[lengths < 1.25 * covalent_lengths(numbers, pairs)]
    listed = index_pairs((first.index, second.index) for first, second in topology.bonds())
    of_atom, size = molecules.of_atom, len(molecules)
    has_heavy = np.bincount(of_atom, numbers > 1, size) > 0
    chosen, left = [], np.ones(size, dtype=bool)
    for bonds in (listed, np.vstack([listed, short]), molecules.bonds):
        owners = of_atom[bonds[:, 0]]
        rigid_water = (numbers[bonds] == 1).all(axis=1) & has_heavy[owners]
        bonds = bonds[left[owners] & (owners == of_atom[bonds[:, 1]]) & real[bonds].all(axis=1) & ~rigid_water]
        firsts = np.unique(components(bonds, len(real))[real], return_index=True)[1]
        left &= np.bincount(of_atom[real][firsts], minlength=size) > 1
        chosen.append(bonds[~left[of_atom[bonds[:, 0]]]])
    return index_pairs(np.vstack(chosen))


def _structures(molecules: Molecules, topology: app.Topology) -> Iterable[Structure]:
    numbers = np.array([atom.element.atomic_number if atom.element else 0 for atom in topology.atoms()])
    masses = np.nan_to_num(molecules.real_masses)
    real = np.where(numbers > 0, (masses > 0) | molecules.frozen, masses > _LIGHTEST)
    bonds = _chemical_bonds(molecules, topology, numbers, real)
    # Extra mass on a carbon is united hydrogens, unless it is an isotope in a molecule that has its hydrogens.
    neighbours = np.bincount(bonds.ravel(), minlength=len(numbers))
    excess = (masses - _CARBON) / _HYDROGEN
    united = np.where((numbers == 6) & (np.abs(excess - np.rint(excess)) < 0.01), np.rint(excess), 0)
    extras = np.where(numbers > 0, np.clip(united, 0, np.maximum(4 - neighbours, 0)), np.rint(masses)).astype(int)
    atoms = list(zip(numbers.tolist(), extras.tolist(), strict=True))
    members = [own[real[own]].tolist() for own in molecules.members()]
    places = {atom: place for own in members for place, atom in enumerate(own)}
    links: list[list[tuple[int, int]]] = [[] for _ in members]
    for (first, second), owner in zip(bonds.tolist(), molecules.of_atom[bonds[:, 0]].tolist(), strict=True):
        links[owner].append((places[first], places[second]))
    for own, joined in zip(members, links, strict=True):
        yield Structure(tuple(atoms[atom] for atom in own), tuple(joined))


class Substances:
    """Molecule m is of the substance `structures[of_molecule[m]]`, whatever its name and the order of its atoms."""

    def __init__(self, molecules: Molecules, topology: app.Topology) -> None:
        check_atom_count(topology, len(molecules.atom_masses))
        self.structures: list[Structure] = []
        seen: dict[Structure, int] = {}
        kinds = []
        for structure in _structures(molecules, topology):
            if structure not in seen:
                seen[structure] = next(iter(self.matching(structure)), len(self.structures))
                if seen[structure] == len(self.structures):
                    self.structures.append(structure)
            kinds.append(seen[structure])
        self.of_molecule = np.array(kinds)

    def matching(self, structure: Structure) -> list[int]:
        return [kind for kind, known in enumerate(self.structures) if known.same_as(structure)]

    def with_formula(self, formula: str) -> list[int]:
        return [kind for kind, known in enumerate(self.structures) if known.formula == formula]

    def selector(self, kind: int) -> str:
        """The shortest text that selects this substance alone."""
        formula = self.structures[kind].formula
        if formula and len(self.with_formula(formula)) == 1:
            return f"formula:{formula}"
        return f"like:{np.flatnonzero(self.of_molecule == kind)[0]}"

    def describe(self, kinds: Iterable[int] | None = None) -> str:
        """The selectors of these substances, or of all, with their counts, for a message."""
        phrases = []
        for kind in range(len(self.structures)) if kinds is None else kinds:
            structure, selector = self.structures[kind], self.selector(kind)
            facts = [f"{np.count_nonzero(self.of_molecule == kind):,} of them"]
            if selector.startswith("like:") and structure.atoms:
                facts.insert(0, structure.skeleton if len(structure.atoms) < 30 else structure.formula)
            phrases.append(f"{selector} ({'; '.join(facts)})")
        return ", ".join(phrases[:12]) + (", and more" if len(phrases) > 12 else "")
