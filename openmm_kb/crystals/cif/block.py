"""What a CIF file states: the cell, the symmetry operations and the atom sites of one data block."""

import math
import re
import warnings
from collections import Counter
from dataclasses import dataclass

import gemmi
import numpy as np

from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.units import Floats, Ints
from openmm_kb.crystals.crystal import box_of_cell

_CELL_TAGS = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
_SITE_TAGS = ("type_symbol", "label", "occupancy", "disorder_assembly", "disorder_group", "calc_flag")


@dataclass(frozen=True)
class Site:
    """One row of the atom list. `symbol` is "D" for deuterium; `assembly` and `group` mark disorder."""

    label: str
    symbol: str
    fractional: tuple[float, ...]
    occupancy: float = 1.0
    assembly: str = ""
    group: str = ""


def choose_block(text: str, wanted: str | None, source: str) -> gemmi.cif.Block:
    """The data block of that name, or else the first that lists atoms."""
    start = re.search(r"^[ \t]*data_", text, re.MULTILINE | re.IGNORECASE)
    if start is None:
        raise InputError("it is not a CIF file: no line starts with data_")
    text = "\n" * text.count("\n", 0, start.start()) + text[start.start() :]
    text = re.sub(r"^([ \t]*_[a-zA-Z_]+)\.", r"\1_", text, flags=re.MULTILINE)  # the newer, dotted spelling of tags
    text = text.replace("\xa0", " ").replace("−", "-").encode("ascii", "replace").decode()
    try:
        document = gemmi.cif.read_string(text + "\n", check_level=0)
    except (ValueError, RuntimeError) as error:
        raise InputError(f"its CIF syntax is broken, at line {str(error).partition(':')[2]}") from None
    blocks = [block for block in document if len(block.find_values("_atom_site_fract_x"))]
    if not blocks:
        raise InputError("it lists no atoms with fractional coordinates (_atom_site_fract_x)")
    names = ", ".join(block.name for block in blocks)
    if wanted is not None:
        blocks = [block for block in blocks if block.name.lower() == str(wanted).lower().removeprefix("data_")]
        if not blocks:
            raise InputError(f"it has no structure in a block {wanted!r}; choose one of {names}")
    if len(blocks) > 1:
        message = f"{source} holds {len(blocks)} structures ({names}); the first was read. Choose one with `block`"
        warnings.warn(message, KBWarning, stacklevel=4)
    return blocks[0]


def text_of(block: gemmi.cif.Block, *tags: str) -> str:
    """The first of those tags' values that is stated, or ""."""
    values = (gemmi.cif.as_string(value).strip() for tag in tags for value in block.find_values(tag))
    return next(filter(None, values), "")


def _number(text: str, what: str) -> float:
    value = gemmi.cif.as_number(text)
    if not math.isfinite(value):
        raise InputError(f"{what} is {text!r}, which is not a number" if text else f"{what} is missing")
    return float(value)


def optional_number(block: gemmi.cif.Block, *tags: str) -> float | None:
    value = gemmi.cif.as_number(text_of(block, *tags))
    return value if math.isfinite(value) else None


def read_box(block: gemmi.cif.Block) -> Floats:
    """The cell's edges as rows, in nm."""
    cell = np.array([_number(text_of(block, f"_cell_{tag}"), f"_cell_{tag}") for tag in _CELL_TAGS])
    cosines = np.cos(np.radians(cell[3:]))
    if cell.min() < 1 or cell[3:].max() >= 180 or 1 - cosines @ cosines + 2 * cosines.prod() < 1e-4:
        raise InputError(f"the lengths (Å) and angles {cell.tolist()} do not make a cell")
    return box_of_cell(cell * [0.1, 0.1, 0.1, 1, 1, 1])


def _named_operations(block: gemmi.cif.Block) -> gemmi.GroupOps:
    if hall := text_of(block, "_space_group_name_Hall", "_symmetry_space_group_name_Hall"):
        return gemmi.symops_from_hall(hall)
    remedy = "add the symmetry operations (_space_group_symop_operation_xyz)"
    if name := text_of(block, "_space_group_name_H-M_alt", "_symmetry_space_group_name_H-M"):
        alpha, gamma = (optional_number(block, f"_cell_angle_{angle}") for angle in ("alpha", "gamma"))
        group = gemmi.find_spacegroup_by_name(re.sub(r"[()_]", "", name), alpha, gamma)
        if group is None:
            raise InputError(f"the space group {name!r} is unknown; {remedy}")
        if group.ext in ("1", "2") and ":" not in name:
            raise InputError(f"the space group {name!r} has two origins; write '{name}:1' or '{name}:2', or {remedy}")
        return group.operations()
    number = optional_number(block, "_space_group_IT_number", "_symmetry_Int_Tables_number")
    settings = [group for group in gemmi.spacegroup_table_itb() if group.number == number]
    if len(settings) != 1:
        cause = f"space group number {number:g} has several settings" if settings else "it states no space group"
        raise InputError(f"{cause}; {remedy}")
    return settings[0].operations()


def operation_arrays(operations: list[gemmi.Op]) -> tuple[Ints, Floats]:
    rotations = np.array([op.rot for op in operations], dtype=np.int64) // gemmi.Op.DEN
    return rotations, np.array([op.tran for op in operations]) / gemmi.Op.DEN


def read_symmetry(block: gemmi.cif.Block) -> tuple[Ints, Floats, str]:
    """Rotations and translations, the identity first, and the space group's name. Listed operations go before names."""
    listed = list(block.find_values("_space_group_symop_operation_xyz")) or list(
        block.find_values("_symmetry_equiv_pos_as_xyz")
    )
    triplets = [text.lower() for text in map(gemmi.cif.as_string, listed) if text]
    try:
        operations = [gemmi.Op(triplet) for triplet in triplets] or list(_named_operations(block))
    except RuntimeError as error:
        raise InputError(f"a symmetry operation cannot be read: {error}") from None
    unique = {op.wrap().triplet(): op.wrap() for op in [gemmi.Op("x,y,z"), *operations]}
    if any((a * b).wrap().triplet() not in unique for a in unique.values() for b in unique.values()):
        raise InputError("its symmetry operations do not form a group; some are missing or mistyped")
    operations = list(unique.values())
    group = gemmi.find_spacegroup_by_ops(gemmi.GroupOps(operations))
    stated = text_of(block, "_space_group_name_H-M_alt", "_symmetry_space_group_name_H-M")
    return *operation_arrays(operations), group.xhm() if group else stated or "unnamed setting"


def _symbol(type_symbol: str, label: str, stated: Counter[str]) -> str:
    """The element. In a label alone, CA1 and HO2 are carbon and hydrogen unless the formula has Ca or Ho."""
    letters = re.match(r"[A-Za-z]*", type_symbol or label).group()  # type: ignore[union-attr]
    one, two = letters[:1].upper(), letters[:2].capitalize()
    likely = two in stated if stated else (letters[:2] == two and one != "H") or two in ("Cl", "Br", "Si")
    for symbol in (two, one) if type_symbol or likely else (one, two):
        if symbol and gemmi.Element(symbol).atomic_number:
            return symbol
    raise InputError(f"the element of atom {label or type_symbol!r} is unknown; give it in _atom_site_type_symbol")


def read_formula(block: gemmi.cif.Block) -> Counter[str]:
    """The stated formula, in thousandths of an atom, with deuterium counted as hydrogen."""
    formula: Counter[str] = Counter()
    for symbol, number in re.findall(r"([A-Z][a-z]?)(\d+\.?\d*)?", text_of(block, "_chemical_formula_sum")):
        formula["H" if symbol == "D" else symbol] += round(1000 * float(number or 1))
    return formula if all(gemmi.Element(symbol).atomic_number for symbol in formula) else Counter()


def read_sites(block: gemmi.cif.Block) -> list[Site]:
    """The atom sites, without dummy atoms and unassigned peaks."""
    table = block.find("_atom_site_", ["fract_x", "fract_y", "fract_z", *(f"?{tag}" for tag in _SITE_TAGS)])
    stated = read_formula(block)
    sites = []
    for row in table:
        x, y, z, type_symbol, label, occupancy, assembly, group, flag = (
            row.str(i).strip() if row.has(i) else "" for i in range(3 + len(_SITE_TAGS))
        )
        share = _number(occupancy, f"the occupancy of atom {label}") if occupancy else 1.0
        if flag.lower() == "dum" or share <= 0 or re.fullmatch(r"Q\d*", type_symbol or label):
            continue
        fractional = tuple(_number(value, f"a coordinate of atom {label}") for value in (x, y, z))
        symbol = _symbol(type_symbol, label, stated)
        sites.append(Site(label or symbol, symbol, fractional, share, assembly, "" if group == "0" else group))
    if not sites:
        raise InputError("it lists no atoms with three fractional coordinates")
    return sites
