"""Where a cell's contents contradict its file's Z, density or UNIT."""

from collections import Counter

from openmm_kb.crystals.chemistry.packing import VOID_RADIUS, largest_void
from openmm_kb.crystals.cif.stated import Stated
from openmm_kb.crystals.crystal import Crystal, hill_formula

_TOLERANCE = 0.03
_CAUSE = "Symmetry operations or atoms may be missing, or the cell mistyped"


def _formula_units(crystal: Crystal, stated: Stated) -> float | None:
    """How many times the cell holds the stated formula, by its atoms other than hydrogen."""
    in_formula = sum(number for symbol, number in stated.formula.items() if symbol != "H") / 1000
    if not in_formula:
        return None
    return sum(symbol != "H" for symbol in crystal.elements) / in_formula


def _agrees(found: float | None, stated: float | None) -> bool | None:
    """None if there is nothing to compare."""
    if not found or not stated or stated < 0:
        return None
    return abs(found / stated - 1) < _TOLERANCE


def is_confirmed(crystal: Crystal, stated: Stated) -> bool:
    """Whether the stated density, or failing that the stated Z, is that of the cell's contents."""
    by_density = _agrees(crystal.density, stated.density)
    if by_density is not None:
        return by_density
    return bool(_agrees(_formula_units(crystal, stated), stated.formula_units))


def _too_full(crystal: Crystal, stated: Stated) -> bool:
    more = (stated.formula_units or 0) > (_formula_units(crystal, stated) or 0)
    return more and largest_void(crystal) < VOID_RADIUS


def contents_problem(crystal: Crystal, stated: Stated) -> str:
    """How the stated density or Z differs from the cell's.

    Z often counts other units than the formula. It is passed over if the density agrees, or if the cell is too full to
    hold the further molecules.
    """
    units = _formula_units(crystal, stated)
    by_density, by_z = _agrees(crystal.density, stated.density), _agrees(units, stated.formula_units)
    differences = []
    if by_density is False:
        differences.append(f"a density of {stated.density:g} g/cm³, but its atoms make {crystal.density:.3f}")
    if by_z is False and not by_density and not _too_full(crystal, stated):
        differences.append(f"Z = {stated.formula_units:g}, but its atoms make {units:.3g} formula units")
    if not differences:
        return ""
    return f"it states {', and '.join(differences)}. {_CAUSE}"


def unit_problem(crystal: Crystal, stated: Stated) -> str:
    """How SHELX's UNIT differs from the cell's contents, other than by hydrogens that the cell lacks."""
    found = Counter(crystal.elements)
    unit = Counter({symbol: round(number / 1000) for symbol, number in stated.formula.items()})
    heavy = (set(found) | set(unit)) - {"H"}
    if not unit or (all(found[symbol] == unit[symbol] for symbol in heavy) and found["H"] <= unit["H"]):
        return ""
    return (
        f"its UNIT line states {hill_formula(unit.elements())} in the cell, but its atoms make "
        f"{hill_formula(crystal.elements)}. UNIT may be out of date; if it is not, atoms or SYMM lines are missing"
    )
