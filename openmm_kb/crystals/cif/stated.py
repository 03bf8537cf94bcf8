"""What a crystallographic file of any format states, and its symmetry operations."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction

import gemmi
import numpy as np

from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Floats, Ints
from openmm_kb.crystals.crystal import box_of_cell

MOST_OPERATIONS = 1536
_LONGEST_EDGE = 1000  # Å


@dataclass(frozen=True)
class Site:
    """One row of the atom list. `symbol` is "D" for deuterium; `assembly` and `group` mark disorder."""

    label: str
    symbol: str
    fractional: tuple[float, ...]
    occupancy: float = 1.0
    assembly: str = ""
    group: str = ""

    @property
    def is_hydrogen(self) -> bool:
        return self.symbol in ("H", "D")


@dataclass(frozen=True)
class Symmetry:
    """Distinct operations on fractional coordinates, the identity first."""

    rotations: Ints
    translations: Floats
    name: str

    def __len__(self) -> int:
        return len(self.rotations)


@dataclass(frozen=True)
class Stated:
    """A structure as its file has it. Formulas are in thousandths of an atom, with deuterium counted as hydrogen."""

    box: Floats
    symmetry: Symmetry
    sites: list[Site]
    larger_group: Symmetry | None = None  # the one that the file names, if it lists fewer operations
    formula: Counter[str] = field(default_factory=Counter)
    formula_is_guess: bool = False  # SHELX's UNIT is often left as it was before the structure was solved
    formula_units: float | None = None
    density: float | None = None
    temperature: float | None = None
    pressure: float | None = None
    notes: tuple[str, ...] = ()


def checked_box(cell: Iterable[float]) -> Floats:
    """The cell's edges as rows, in nm, from three lengths in Å and three angles."""
    values = np.array(list(cell))
    cosines = np.cos(np.radians(values[3:]))
    if values.min() < 1 or values[3:].max() >= 180 or 1 - cosines @ cosines + 2 * cosines.prod() < 1e-4:
        raise InputError(f"the lengths (Å) and angles {values.tolist()} do not make a cell")
    if values[:3].max() > _LONGEST_EDGE:
        raise InputError(f"the cell has an edge of {values[:3].max():g} Å; the limit is {_LONGEST_EDGE:,} Å")
    return box_of_cell(values * [0.1, 0.1, 0.1, 1, 1, 1])


def _as_fraction(decimal: re.Match[str]) -> str:
    value = float(decimal.group())
    fraction = Fraction(round(value * gemmi.Op.DEN), gemmi.Op.DEN)
    if abs(fraction - value) > 0.004:
        raise InputError(f"a symmetry operation shifts by {value:g}, which is no multiple of 1/{gemmi.Op.DEN}")
    return str(fraction)


def operation(triplet: str) -> gemmi.Op:
    """From text such as "-x,y+1/2,-z" or "0.5-X, 0.333+Y, Z"."""
    text = re.sub(r"\d*\.\d+|\d+\.", _as_fraction, "".join(triplet.lower().split()))
    try:
        found = gemmi.Op(text)
    except RuntimeError as error:
        raise InputError(f"a symmetry operation cannot be read: {error}") from None
    if abs(found.det_rot()) != gemmi.Op.DEN**3 or np.remainder(found.rot, gemmi.Op.DEN).any():
        raise InputError(f"{triplet!r} is no symmetry operation of a lattice")
    return found


def distinct(operations: Iterable[gemmi.Op]) -> dict[str, gemmi.Op]:
    """Each operation once, by its text, with the identity first."""
    unique = {op.wrap().triplet(): op.wrap() for op in [gemmi.Op("x,y,z"), *operations]}
    if len(unique) > MOST_OPERATIONS:
        raise InputError(f"it has {len(unique):,} symmetry operations; the limit is {MOST_OPERATIONS:,}")
    return unique


def is_group(operations: dict[str, gemmi.Op]) -> bool:
    return all((a * b).wrap().triplet() in operations for a in operations.values() for b in operations.values())


def symmetry_of(operations: Iterable[gemmi.Op], name: str = "unnamed setting") -> Symmetry:
    """`name` serves only if the operations are not those of a tabulated setting."""
    unique = distinct(operations)
    if not is_group(unique):
        raise InputError("its symmetry operations do not form a group; some are missing or mistyped")
    listed = list(unique.values())
    group = gemmi.find_spacegroup_by_ops(gemmi.GroupOps(listed))
    rotations = np.array([op.rot for op in listed], dtype=np.int64) // gemmi.Op.DEN
    return Symmetry(rotations, np.array([op.tran for op in listed]) / gemmi.Op.DEN, group.xhm() if group else name)
