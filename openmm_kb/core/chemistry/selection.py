"""The one way to select molecules: by residue name, formula, SMILES or example."""

import re
import warnings
from collections.abc import Iterable
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np
import openmm
from openmm import app

from openmm_kb.core.chemistry.substances import Substances, read_formula, read_smiles
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.molecules import Molecules, check_atom_count, find_molecules
from openmm_kb.core.names import in_residues, standard_residue
from openmm_kb.core.units import Bools, Ints

SELECTOR = re.compile(r"\s*(formula|smiles|like)\s*:\s*(.*?)\s*", re.IGNORECASE | re.DOTALL)


class Example(Protocol):
    """A molecule as `load_molecule` gives it."""

    @property
    def topology(self) -> app.Topology: ...

    @property
    def system(self) -> openmm.System: ...


Selectors: TypeAlias = str | Example | Iterable[str | Example] | None


def is_example(value: Any) -> bool:
    return isinstance(getattr(value, "topology", None), app.Topology) and hasattr(value, "system")


def example_selector(example: Example) -> str:
    """The text that selects the substance of an example molecule."""
    structures = Substances(find_molecules(example.system), example.topology).structures
    return "smiles:" + ".".join(structure.skeleton for structure in structures)


def species_list(species: Selectors) -> list[str] | None:
    """A `species` argument as a list of texts, which can be stored and sent to a worker."""
    if species is None:
        return None
    items: list[Any] = list(species) if isinstance(species, Iterable) and not isinstance(species, str) else [species]
    if not items or not all(isinstance(item, str) or is_example(item) for item in items):
        raise InputError(
            "species must be residue names, texts such as formula:C2H6O, smiles:CCO or like:0, or molecules from "
            f"load_molecule; got {str(items)[:80]}"
        )
    return [item if isinstance(item, str) else example_selector(item) for item in items]


class Selection:
    """Finds the atoms that a residue name or a selector means."""

    def __init__(self, molecules: Molecules, topology: app.Topology) -> None:
        check_atom_count(topology, len(molecules.atom_masses))
        self._molecules, self._topology = molecules, topology
        self.residue_names = np.array([atom.residue.name for atom in topology.atoms()])

    @cached_property
    def substances(self) -> Substances:
        return Substances(self._molecules, self._topology)

    @cached_property
    def _kind_of_atom(self) -> Ints:
        """The substance of each atom; −1 in a polymer, whose residues are not substances, and where it is unknown."""
        of_atom = self._molecules.of_atom
        residues = np.array([atom.residue.index for atom in self._topology.atoms()])
        first_residues = residues[self._molecules.atoms[self._molecules.starts[:-1]]]
        single = np.bincount(of_atom, residues != first_residues[of_atom]) == 0
        known = np.array([bool(structure.atoms) for structure in self.substances.structures])
        kinds = self.substances.of_molecule
        return np.where(single & known[kinds], kinds, -1)[of_atom]

    def _kinds_among(self, atoms: Bools) -> list[int]:
        return [kind for kind in np.unique(self._kind_of_atom[atoms]).tolist() if kind >= 0]

    def advice(self) -> str:
        names = ", ".join(dict.fromkeys(self.residue_names.tolist()))
        return f"the residues are {names}, and the substances are {self.substances.describe()}"

    def atoms(self, text: str) -> Bools | None:
        """A mask of the atoms; None if the text is neither a residue name nor a selector."""
        named = self.residue_names == text
        if not named.any():
            named = in_residues(self._topology, [text.strip()])
        if not named.any() and standard_residue(text.strip()) == "HOH":  # OpenMM's readers rename the user's water
            named = in_residues(self._topology, ["HOH"])
        if named.any():
            if len(kinds := self._kinds_among(named)) > 1:
                warnings.warn(
                    f"the residue name {text} covers {len(kinds)} substances, which are all taken as one species; to "
                    f"tell them apart, select by {self.substances.describe(kinds)}, or by smiles:",
                    KBWarning,
                    stacklevel=4,
                )
            return named
        if match := SELECTOR.fullmatch(text):
            kinds = self._kinds(match[1].lower(), match[2])
            return np.isin(self.substances.of_molecule, kinds)[self._molecules.of_atom]
        return None

    def _kinds(self, way: str, value: str) -> list[int]:
        substances = self.substances
        if way == "like":
            if not re.fullmatch(r"[0-9]{1,12}", value) or int(value) >= len(self._molecules):
                raise InputError(
                    f"like: takes a molecule's number, from 0 to {len(self._molecules) - 1}; got {value!r}"
                )
            return [int(substances.of_molecule[int(value)])]
        if way == "formula":
            found = [substances.with_formula(read_formula(value))]
            if len(found[0]) > 1:
                raise InputError(
                    f"formula:{value} fits {len(found[0])} isomers; select one by smiles:, or by "
                    f"{substances.describe(found[0])}"
                )
        else:
            found = [substances.matching(structure) for structure in read_smiles(value)]
        if not all(found):
            raise InputError(f"no molecule matches {way}:{value}; {self.advice()}")
        return [kind for kinds in found for kind in kinds]

    def by_name(self) -> dict[str, Ints]:
        """The atoms of each residue name. A name with several substances gives one entry each, such as UNK-H2O."""
        groups: dict[str, Ints] = {}
        names = dict.fromkeys(self.residue_names.tolist())
        for name in names:
            left = self.residue_names == name
            kinds = self._kinds_among(left)
            for kind in kinds if len(kinds) > 1 else ():
                label = stem = f"{name}-{self.substances.structures[kind].formula}"
                isomer = 1
                while label in groups or label in names:
                    isomer += 1
                    label = f"{stem}-{isomer}"
                groups[label] = np.flatnonzero(left & (self._kind_of_atom == kind))
                left[groups[label]] = False
            if left.any():
                groups[name] = np.flatnonzero(left)
        return groups


def select_species(molecules: Molecules, topology: app.Topology, species: Selectors) -> Bools:
    """A mask of the molecules that hold a named residue or are a selected substance; of all molecules for None."""
    wanted = species_list(species)
    if wanted is None:
        return np.ones(len(molecules), dtype=bool)
    selection, mask = Selection(molecules, topology), np.zeros(len(molecules), dtype=bool)
    for text in wanted:
        atoms = selection.atoms(text)
        if atoms is None:
            names = ", ".join(sorted(set(selection.residue_names.tolist())))
            raise InputError(
                f"species must be residue names out of {names}; got {wanted}. Or select by smiles:, or by "
                f"{selection.substances.describe()}"
            )
        mask[molecules.of_atom[atoms]] = True
    return mask
