"""Crystals from CIF and SHELX files, and the built-in ones."""

import re
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import gemmi
import numpy as np

from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.text import FilePath, read_text
from openmm_kb.crystals.cif import shelx
from openmm_kb.crystals.cif.block import read_cif
from openmm_kb.crystals.cif.builtin import KNOWN_CRYSTALS
from openmm_kb.crystals.cif.cell_contents import fill_cell
from openmm_kb.crystals.cif.cell_molecules import bonded_groups, composition_problem
from openmm_kb.crystals.cif.contradictions import contents_problem, is_confirmed, unit_problem
from openmm_kb.crystals.cif.stated import Stated, Symmetry, symmetry_of
from openmm_kb.crystals.crystal import Crystal, FileRecord, box_of_cell
from openmm_kb.crystals.symmetry import with_found_symmetry

_LIMIT_MB = 100
_LIMIT_ATOMS = 100_000
_LIMIT_DISORDERED = 3_000


def _filled(name: str, stated: Stated, symmetry: Symmetry) -> Crystal:
    """The cell that those operations make of the file's sites."""
    copies, sites = len(symmetry), stated.sites
    partial = sum(site.occupancy < 1 or bool(site.group) for site in sites)
    if copies * len(sites) > _LIMIT_ATOMS or copies * partial > _LIMIT_DISORDERED:
        raise InputError(
            f"its sites have {copies * len(sites):,} symmetry copies, {copies * partial:,} of them disordered; "
            f"the limits are {_LIMIT_ATOMS:,} and {_LIMIT_DISORDERED:,}"
        )
    operations = symmetry.rotations, symmetry.translations
    empty = Crystal(name, stated.box, (), *operations, symmetry.name, stated.temperature, stated.pressure)
    box = empty.symmetrized(empty.box)
    if np.abs(box - empty.box).max() > 0.005 * empty.cell[:3].max():
        raise InputError(f"its cell does not have the symmetry of {symmetry.name}; check the setting and the angles")
    atoms, fractional, disorder = fill_cell(sites, *operations, box)
    groups, endless = bonded_groups(atoms, fractional, box)
    framework = (
        endless and f"its bonds form an endless framework or chain ({endless} in a cell), not separate molecules"
    )
    record = FileRecord(doubts=(disorder,) if disorder else (), disordered=bool(disorder))
    return replace(empty, box=box, _groups=tuple(groups), _not_molecular=framework, _record=record)


def _in_its_group(name: str, stated: Stated) -> tuple[Crystal, str]:
    """The cell, and a note if the file lists fewer operations than the group that it names has.

    The named group is taken if its further copies have room, unless Z or the density confirm the shorter list.
    """
    listed = _filled(name, stated, stated.symmetry)
    if stated.larger_group is None:
        return listed, ""
    group, number = stated.larger_group, len(stated.symmetry)
    contradiction = f"it names the space group {group.name}, but lists only {number} of its {len(group)} operations"
    try:
        named = _filled(name, stated, group)
    except InputError:
        return listed, f"{contradiction}. Those listed were used, since the atoms do not fit that group"
    if len(named.elements) == len(listed.elements):
        return listed, ""
    fused = len(named._groups) < len(listed._groups) or (named._not_molecular and not listed._not_molecular)
    if not is_confirmed(named, stated) and (is_confirmed(listed, stated) or fused):
        return listed, f"{contradiction}. Those listed were used, since the cell's contents do not fit that group"
    return named, f"{contradiction}. All {len(group)} were used, which give {named.density:.3f} g/cm³"


def _checked(crystal: Crystal, stated: Stated) -> Crystal:
    """The crystal with a record of how its contents differ from the file's formula, Z and density."""
    formula, differs = stated.formula, ""
    if stated.formula_is_guess:
        differs = unit_problem(crystal, stated)
        if differs:
            formula = Counter()
    incomplete = "" if crystal._not_molecular else composition_problem(list(crystal._groups), formula)
    if not (incomplete or stated.formula_is_guess):
        differs = contents_problem(crystal, stated)
    doubts = (*crystal._record.doubts, *filter(None, (incomplete, differs)))
    record = replace(crystal._record, has_formula=bool(formula), incomplete=incomplete, doubts=doubts)
    return replace(crystal, _record=record)


def _crystal_of(stated: Stated, name: str, source: str) -> Crystal:
    crystal, contradiction = _in_its_group(name, stated)
    crystal, other_cell = _checked(crystal, stated), ""
    if len(crystal.rotations) == 1:
        crystal, other_cell = with_found_symmetry(crystal)
    for note in filter(
        None, (*stated.notes, contradiction, *crystal._record.doubts, crystal._not_molecular, other_cell)
    ):
        warnings.warn(f"{source}: {note}", KBWarning, stacklevel=3)
    if crystal._not_molecular:
        return replace(crystal, _not_molecular=f"{source}: {crystal._not_molecular}; this needs a molecular crystal")
    return crystal


def _built_in(name: str) -> Stated:
    known = KNOWN_CRYSTALS[name]
    symmetry = symmetry_of(gemmi.SpaceGroup(known.space_group).operations())
    return Stated(
        box_of_cell(known.cell), symmetry, known.sites, temperature=known.temperature, pressure=known.pressure
    )


def _stated_in(text: str, path: Path, block: str | None) -> Stated:
    if path.suffix.lower() not in shelx.SUFFIXES and not shelx.looks_like_shelx(text):
        return read_cif(text, block, str(path))
    if block is not None:
        raise InputError("a SHELX file has no data blocks; leave `block` out")
    return shelx.read_shelx(text)


def read_crystal(path: FilePath, *, block: str | None = None) -> Crystal:
    """One unit cell of whole molecules.

    Short X-ray bonds from C, N and O to hydrogen are lengthened. Of a disordered structure, the major component is
    taken. A cell saved in P1 has its symmetry found again, and keeps its own edges, to which Miller indices refer.

    Args:
        path: A CIF file, or a SHELX res or ins file, of up to 100 MB; or the built-in "benzoic_acid" or "benzene".
        block: The name of a CIF's data block. Default: the first that lists atoms.

    Returns:
        The crystal. An endless framework has a `density` and atoms, but no `molecules`.

    Raises:
        InputError: If the file cannot be read, its symmetry is unknown or does not fit its cell, or atoms overlap.

    Warns:
        KBWarning: Of disorder, missing hydrogens, an endless framework, a P1 cell that is not the conventional one,
            and operations or atoms that contradict the file's own space group, formula, Z or density.

    Example:
        >>> crystal = kb.read_crystal("benzoic_acid")
        >>> len(crystal.molecules), round(crystal.density, 3)
        (4, 1.321)
    """
    path = Path(path)
    if not path.is_file():
        if (name := re.sub(r"[ -]", "_", str(path).lower())) in KNOWN_CRYSTALS:
            return _crystal_of(_built_in(name), name, name)
        if not path.exists():
            raise InputError(f"there is no file {path}, and the built-in crystals are {', '.join(KNOWN_CRYSTALS)}")
    text = read_text(path, _LIMIT_MB)
    try:
        return _crystal_of(_stated_in(text, path, block), path.stem, str(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def as_crystal(crystal: Crystal | FilePath) -> Crystal:
    """The crystal itself, or the one that a path or a name stands for."""
    return crystal if isinstance(crystal, Crystal) else read_crystal(crystal)
