"""Crystals from CIF files, and the built-in ones."""

import re
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import gemmi
import numpy as np

from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.text import FilePath, read_text
from openmm_kb.crystals.cif import block as cif_block
from openmm_kb.crystals.cif.builtin import KNOWN_CRYSTALS
from openmm_kb.crystals.cif.cell_contents import fill_cell
from openmm_kb.crystals.cif.cell_molecules import bonded_groups, composition_problem
from openmm_kb.crystals.crystal import Crystal, box_of_cell

_LIMIT_MB = 100
_LIMIT_ATOMS = 100_000
_LIMIT_DISORDERED = 3_000


def _filled(empty: Crystal, sites: list[cif_block.Site], formula: Counter[str], source: str) -> Crystal:
    """A cell that has only its box and symmetry, with its contents."""
    copies = len(empty.rotations)
    partial = sum(site.occupancy < 1 or bool(site.group) for site in sites)
    if copies * len(sites) > _LIMIT_ATOMS or copies * partial > _LIMIT_DISORDERED:
        raise InputError(
            f"its sites have {copies * len(sites):,} symmetry copies, {copies * partial:,} of them disordered; "
            f"the limits are {_LIMIT_ATOMS:,} and {_LIMIT_DISORDERED:,}"
        )
    box = empty.symmetrized(empty.box)
    if np.abs(box - empty.box).max() > 0.005 * empty.cell[:3].max():
        raise InputError(
            f"its cell does not have the symmetry of {empty.space_group}; check the setting and the angles"
        )
    atoms, fractional, disorder = fill_cell(sites, empty.rotations, empty.translations, box)
    groups, endless = bonded_groups(atoms, fractional, box)
    framework = (
        endless and f"its bonds form an endless framework or chain ({endless} in a cell), not separate molecules"
    )
    for note in filter(None, (disorder, framework or composition_problem(groups, formula))):
        warnings.warn(f"{source}: {note}", KBWarning, stacklevel=4)
    refusal = framework and f"{source}: {framework}; this needs a molecular crystal"
    return replace(empty, box=box, _groups=tuple(groups), _not_molecular=refusal)


def _built_in(name: str) -> Crystal:
    known = KNOWN_CRYSTALS[name]
    rotations, translations = cif_block.operation_arrays(list(gemmi.SpaceGroup(known.space_group).operations()))
    box = box_of_cell(known.cell)
    empty = Crystal(name, box, (), rotations, translations, known.space_group, known.temperature, known.pressure)
    return _filled(empty, known.sites, Counter(), name)


def _from_text(text: str, path: Path, wanted: str | None) -> Crystal:
    block = cif_block.choose_block(text, wanted, str(path))
    box = cif_block.read_box(block)
    rotations, translations, space_group = cif_block.read_symmetry(block)
    temperature = cif_block.optional_number(block, "_cell_measurement_temperature", "_diffrn_ambient_temperature")
    kilopascals = cif_block.optional_number(block, "_cell_measurement_pressure", "_diffrn_ambient_pressure")
    pressure = None if kilopascals is None else kilopascals / 100
    empty = Crystal(path.stem, box, (), rotations, translations, space_group, temperature, pressure)
    return _filled(empty, cif_block.read_sites(block), cif_block.read_formula(block), str(path))


def read_crystal(path: FilePath, *, block: str | None = None) -> Crystal:
    """One unit cell of whole molecules, from a CIF file or by the name "benzoic_acid" or "benzene".

    `block` chooses among several structures in one file. Short X-ray bonds from C, N and O to hydrogen are
    lengthened. A KBWarning tells of disorder (the major component is taken), missing hydrogens, and an endless
    framework, which has a `density` and atoms but no `molecules`.

    >>> crystal = read_crystal("benzoic_acid")
    >>> len(crystal.molecules), round(crystal.density, 3)
    (4, 1.321)
    """
    path = Path(path)
    if not path.is_file():
        if (name := re.sub(r"[ -]", "_", str(path).lower())) in KNOWN_CRYSTALS:
            return _built_in(name)
        if not path.exists():
            raise InputError(f"there is no file {path}, and the built-in crystals are {', '.join(KNOWN_CRYSTALS)}")
    text = read_text(path, _LIMIT_MB)
    try:
        return _from_text(text, path, block)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def as_crystal(crystal: Crystal | FilePath) -> Crystal:
    """The crystal itself, or the one that a path or a name stands for."""
    return crystal if isinstance(crystal, Crystal) else read_crystal(crystal)
