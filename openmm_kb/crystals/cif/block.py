"""What a CIF file states: the cell, the symmetry operations and the atom sites of one data block."""

import math
import re
import warnings
from collections import Counter

import gemmi

from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.crystals.cif.stated import (
    Site,
    Stated,
    Symmetry,
    checked_box,
    distinct,
    is_group,
    operation,
    symmetry_of,
)

_CELL_TAGS = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
_NAME_TAGS = ("_space_group_name_H-M_alt", "_symmetry_space_group_name_H-M")
_SITE_TAGS = ("type_symbol", "label", "occupancy", "disorder_assembly", "disorder_group", "calc_flag")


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
        warnings.warn(message, KBWarning, stacklevel=5)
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


def _named_operations(block: gemmi.cif.Block) -> gemmi.GroupOps:
    remedy = "add the symmetry operations (_space_group_symop_operation_xyz)"
    if hall := text_of(block, "_space_group_name_Hall", "_symmetry_space_group_name_Hall"):
        try:
            return gemmi.symops_from_hall(hall)
        except (RuntimeError, ValueError):
            if not text_of(block, *_NAME_TAGS):
                raise InputError(f"the Hall symbol {hall!r} cannot be read; {remedy}") from None
    if name := text_of(block, *_NAME_TAGS):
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


def _named_group(block: gemmi.cif.Block) -> list[gemmi.Op]:
    """The operations of the group that the file names; none if the name is missing, unknown or ambiguous."""
    try:
        return list(_named_operations(block))
    except InputError:
        return []


def read_symmetry(block: gemmi.cif.Block) -> tuple[Symmetry, Symmetry | None, list[str]]:
    """The file's symmetry; the named group, if the file lists fewer operations than that has; and contradictions."""
    listed = list(block.find_values("_space_group_symop_operation_xyz")) or list(
        block.find_values("_symmetry_equiv_pos_as_xyz")
    )
    name = text_of(block, *_NAME_TAGS) or "unnamed setting"
    operations = [operation(text) for text in map(gemmi.cif.as_string, listed) if text]
    if not operations:
        return symmetry_of(_named_operations(block), name), None, []
    unique, named = distinct(operations), _named_group(block)
    if not named:
        return symmetry_of(operations, name), None, []
    group = symmetry_of(named, name)
    if unique.keys() < distinct(named).keys() and not is_group(unique):
        note = f"it lists {len(unique)} of the {len(group)} symmetry operations of {group.name}; all were used"
        return group, None, [note]
    own = symmetry_of(operations, name if len(unique) == len(group) else "unnamed setting")
    if len(own) < len(group):
        return own, group, []
    if len(own) > len(group) or own.name.partition(":")[0] not in (name, group.name.partition(":")[0]):
        return (
            own,
            None,
            [f"it names the space group {group.name}, but lists the operations of {own.name}, which were used"],
        )
    return own, None, []


def _symbol(type_symbol: str, label: str, stated: Counter[str]) -> str:
    """The element. In a label alone, CA1 and HO2 are carbon and hydrogen unless the formula has Ca or Ho."""
    letters = re.match(r"[A-Za-z]*", type_symbol or label).group()  # type: ignore[union-attr]
    if letters.lower() == "wat":  # a water's oxygen, in mineralogists' files
        return "O"
    one, two = letters[:1].upper(), letters[:2].capitalize()
    likely = two in stated if stated else (letters[:2] == two and one != "H") or two in ("Cl", "Br", "Si")
    for symbol in (two, one) if type_symbol or likely else (one, two):
        if symbol and gemmi.Element(symbol).atomic_number:
            return symbol
    raise InputError(f"the element of atom {label or type_symbol!r} is unknown; give it in _atom_site_type_symbol")


def read_formula(block: gemmi.cif.Block) -> Counter[str]:
    """The stated formula, in thousandths of an atom, with deuterium counted as hydrogen."""
    formula: Counter[str] = Counter()
    text = text_of(block, "_chemical_formula_sum").replace("~", "")
    if "(" in text or "," in text:  # a formula of moieties, whose factors would be lost
        return formula
    for symbol, number in re.findall(r"([A-Z][a-z]?)(\d{1,9}\.?\d*|\.\d+)?", text):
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


def read_cif(text: str, wanted: str | None, source: str) -> Stated:
    """The structure in the data block of that name, or else the first."""
    block = choose_block(text, wanted, source)
    box = checked_box(_number(text_of(block, f"_cell_{tag}"), f"_cell_{tag}") for tag in _CELL_TAGS)
    symmetry, larger_group, notes = read_symmetry(block)
    kilopascals = optional_number(block, "_cell_measurement_pressure", "_diffrn_ambient_pressure")
    return Stated(
        box,
        symmetry,
        read_sites(block),
        larger_group,
        read_formula(block),
        formula_units=optional_number(block, "_cell_formula_units_Z"),
        density=optional_number(block, "_exptl_crystal_density_diffrn"),
        temperature=optional_number(block, "_cell_measurement_temperature", "_diffrn_ambient_temperature"),
        pressure=None if kilopascals is None else kilopascals / 100,
        notes=tuple(notes),
    )
