"""A crystal as a periodic OpenMM system."""

from collections.abc import Sequence

import numpy as np
import openmm
from openmm import app

from openmm_kb.builders.assemble import assemble
from openmm_kb.core.box import reduced
from openmm_kb.core.errors import InputError
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import NM, Floats, Scalar, positive
from openmm_kb.crystals.cif.read import as_crystal
from openmm_kb.crystals.crystal import Crystal, as_repeats
from openmm_kb.crystals.cuts import Cut, LatticeSums
from openmm_kb.crystals.faces import FaceLike
from openmm_kb.crystals.match import MatchedCrystal, MoleculeSources, match_crystal
from openmm_kb.crystals.oriented import oriented_cell, repeats_for

ROOM_TO_SHRINK = 1.05  # of a box at constant pressure, over twice the cutoff
_LIMIT_ATOMS = 2_000_000


def check_size(crystal: Crystal, volume: float) -> None:
    if (atoms := len(crystal.elements) * volume / crystal.volume) > _LIMIT_ATOMS:
        raise InputError(
            f"the cell would hold {atoms:,.0f} atoms, and the limit is {_LIMIT_ATOMS:,}; lengths are in nm"
        )


def by_species(matched: MatchedCrystal, cell: Crystal) -> Crystal:
    """A supercell or an oriented cell with its molecules in the order of its System: species after species."""
    order = np.argsort(matched.kinds_in(cell), kind="stable")
    return cell.without_symmetry(cell.box, (cell.molecules[k] for k in order))


def assemble_cell(
    matched: MatchedCrystal, cell: Crystal, cutoff: float, constraints: bool = True
) -> tuple[app.Topology, openmm.System]:
    contents = list(zip(matched.species, np.bincount(matched.kinds_in(cell)).tolist(), strict=True))
    return assemble(contents, reduced(cell.box), cutoff=cutoff, constraints=constraints)


def build_crystal(
    crystal: Crystal | FilePath,
    molecules: MoleculeSources | None = None,
    *,
    repeats: Sequence[int] | None = None,
    face: FaceLike | Cut | None = None,
    thickness: Scalar | None = None,
    cutoff: Scalar = 1.0,
    constraints: bool = True,
) -> tuple[app.Topology, openmm.System, Floats]:
    """A perfect crystal as a periodic System, with PME and the dispersion correction.

    With `face`, the box has that plane as its xy face, and the cut at z = 0. It is then ready for `cleave`, if `cutoff`
    is the longer of that function's two.

    Args:
        crystal: A `Crystal`, a CIF or SHELX file, or the name of a built-in crystal.
        molecules: The force field: one molecule for each species, as `load_molecule` takes them. "smiles:TEXT" gives
            a species' bond orders and charges. Default: they are perceived from the geometry, and given Sage's
            parameters.
        repeats: The numbers of unit cells along a, b and c. Default: the fewest that make the box 2.1 cutoffs wide.
        face: In place of `repeats`: Miller indices, for that face's cut of lowest energy; "001:2" for its next cut;
            or a `Cut`. Default: none.
        thickness: The least height of a face's cell, in nm. Default: twice the cutoff and 0.4 nm.
        cutoff: The System's cutoff, in nm. Default: 1.0.
        constraints: Whether the bonds to hydrogen are fixed. Default: True.

    Returns:
        The Topology, the System, and the positions in nm, species after species. The box is in OpenMM's reduced form.

    Raises:
        InputError: If the molecules do not match the crystal's, if none are given and the structure is incomplete or
            outside Sage's chemistry, or if the cell would hold over 2,000,000 atoms.

    Warns:
        KBWarning: If molecules clash, the cell has voids, or the geometry fits the perceived bonds poorly.

    Example:
        >>> topology, system, positions = kb.build_crystal("benzene", repeats=(3, 3, 4))
        >>> positions.shape
        (1728, 3)
    """
    cutoff = positive(cutoff, NM, "cutoff")
    matched = match_crystal(as_crystal(crystal), molecules)
    unit, width = matched.crystal, 2 * cutoff * ROOM_TO_SHRINK
    if face is None:
        if thickness is not None:
            raise InputError("thickness needs a face; without one, give repeats")
        repeats = repeats_for(unit, width) if repeats is None else as_repeats(repeats)
        check_size(unit, unit.volume * np.prod(repeats, dtype=float))
        cell = unit.supercell(repeats)
    elif repeats is not None:
        raise InputError("give repeats or a face, not both; a face's cell takes its size from cutoff and thickness")
    else:
        cut = LatticeSums(matched).choose(face)
        height = slab_thickness(thickness, cutoff)
        check_size(unit, width**2 * height)
        cell = oriented_cell(unit, cut.face, cut.offset, width, height)
    return *assemble_cell(matched, cell, cutoff, constraints), by_species(matched, cell).positions


def slab_thickness(thickness: Scalar | None, cutoff: float) -> float:
    """The least height of a face's cell. By default no atom is in reach of both surfaces, with room to vibrate."""
    height = 2 * cutoff + 0.4 if thickness is None else positive(thickness, NM, "thickness")
    if height < 2 * cutoff:
        raise InputError(f"thickness is {height:g} nm; it must be at least twice the cutoff, {2 * cutoff:g} nm")
    return height
