"""A crystal with a force field: the user's, matched by bonding, or Sage's for the molecules that its geometry shows."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import TypeAlias

import numpy as np

from openmm_kb.builders.kinds import ForceFieldFiles
from openmm_kb.builders.templates import Molecule, force_field_names, load_molecules
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Ints
from openmm_kb.crystals.chemistry.numbering import Template, renumbered
from openmm_kb.crystals.chemistry.packing import packing_problems
from openmm_kb.crystals.crystal import Crystal, CrystalMolecule

MoleculeSources: TypeAlias = FilePath | Molecule | Sequence[FilePath | Molecule]

_SMILES = "smiles:"


@dataclass(frozen=True, eq=False)
class MatchedCrystal:
    """Molecule m of `crystal` has the atoms, order and masses of `species[kinds[m]]`.

    `isomers` has each molecule's SMILES, if the parameters are Sage's. `problems` bear on every energy of the crystal.
    """

    crystal: Crystal
    species: tuple[Molecule, ...]
    kinds: Ints
    isomers: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()

    @property
    def smiles(self) -> tuple[str, ...]:
        """One for each stereoisomer in the cell."""
        return tuple(dict.fromkeys(self.isomers))

    @property
    def force_field(self) -> str:
        return force_field_names(self.species)

    def describe(self) -> list[str]:
        """Lines that tell the user what the cell was taken to hold."""
        names = self.isomers or [molecule.formula for molecule in self.crystal.molecules]
        contents = " + ".join(f"{copies} × {name}" for name, copies in Counter(names).items())
        return [f"Molecules in the cell: {contents}", f"Force field: {self.force_field}"]

    def kinds_in(self, cell: Crystal) -> Ints:
        """The species of each molecule of a supercell or an oriented cell."""
        return np.resize(self.kinds, len(cell.molecules))


def _is_smiles(source: object) -> bool:
    return isinstance(source, str) and source.lower().startswith(_SMILES)


def _without_unused(matched: MatchedCrystal) -> MatchedCrystal:
    used, kinds = np.unique(matched.kinds, return_inverse=True)
    return replace(matched, species=tuple(matched.species[kind] for kind in used), kinds=kinds)


def _check_all_used(matched: MatchedCrystal, in_cell: Sequence[CrystalMolecule]) -> None:
    unused = [molecule for kind, molecule in enumerate(matched.species) if kind not in matched.kinds]
    if unused:
        found = " and ".join(dict.fromkeys(molecule.formula for molecule in in_cell))
        offered = " and ".join(f"{Template(molecule).formula} ({molecule.name})" for molecule in unused)
        raise InputError(f"the crystal of {found} has no use for the force field's {offered}; leave it out")


def _with_sage(crystal: Crystal, smiles: list[str], given: list[Molecule]) -> MatchedCrystal:
    """The species are those given, those of the SMILES and, if all of these have Sage's parameters, those perceived."""
    from openmm_kb.crystals.chemistry import with_sage  # RDKit is imported only for those who need it

    templates = [Template(molecule) for molecule in given]
    species = with_sage.species_of(crystal, smiles, templates)
    templates += [Template(molecule) for molecule in species.molecules]
    kinds, fitted = with_sage.placed(crystal.molecules, templates)
    molecules = tuple(template.molecule for template in templates)
    isomers = with_sage.isomers(molecules, kinds, fitted)
    return MatchedCrystal(replace(crystal, _groups=fitted), molecules, np.array(kinds), isomers, species.doubts)


def match_crystal(
    crystal: Crystal, molecules: MoleculeSources | None = None, *, forcefield: ForceFieldFiles = None
) -> MatchedCrystal:
    """Give each of the crystal's molecules the atom order of the force-field molecule that has its bonding.

    United carbon atoms are known by their masses, and their hydrogens are dropped. Virtual sites are added. Species
    that `molecules` leaves out are perceived from the geometry, unless it brings another force field than Sage.
    """
    if isinstance(molecules, str | PathLike | Molecule):
        molecules = [molecules]
    sources = list(molecules or ())
    in_cell = crystal.molecules
    smiles = [str(source)[len(_SMILES) :] for source in sources if _is_smiles(source)]
    given = load_molecules([source for source in sources if not _is_smiles(source)], forcefield=forcefield)
    if smiles or not given or any(molecule.smiles for molecule in given):
        matched = _with_sage(crystal, smiles, given)
    else:
        templates = [Template(molecule) for molecule in given]
        kinds, fitted = zip(*(renumbered(molecule, templates) for molecule in in_cell), strict=True)
        matched = MatchedCrystal(replace(crystal, _groups=fitted), tuple(given), np.array(kinds))
    if len(given) > len(sources) - len(smiles):  # a whole system's file may hold a solvent as well
        matched = _without_unused(matched)
    _check_all_used(matched, in_cell)
    found = (*matched.problems, *packing_problems(crystal))
    for problem in found:
        warnings.warn(f"{crystal.name}: {problem}", KBWarning, stacklevel=3)
    return replace(matched, problems=(*crystal._record.doubts, *found))
