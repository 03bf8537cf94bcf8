"""The user's Coulomb-London-Pauli coefficients A, B and C for each pair of types, from a file or a mapping."""

import csv
import io
import itertools
import math
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

from openmm_kb.core.errors import InputError
from openmm_kb.core.text import FilePath, read_text
from openmm_kb.core.units import KJ_MOL, NM, number

Table: TypeAlias = dict[tuple[str, str], tuple[float, ...]]  # sorted types -> A, B and C in kJ/mol and nm

LIMIT_MB = 20
POWERS = {"A": 4, "B": 6, "C": 12}
_HEADER = "type1, type2, A (kJ/mol Å^4), B (kJ/mol Å^6), C (kJ/mol Å^12)"
_ENERGIES = {"kj": 1.0, "kcal": 4.184}
_UNIT = re.compile(r"[(\[](kj|kcal)(/mol|mol-1)?(nm|å|a|ang|angstrom)(\d+)(/mol|mol-1)?[)\]]")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def _plain(cell: str) -> str:
    return re.sub(r"[\s_*·^#]", "", unicodedata.normalize("NFKC", cell).lower().replace("−", "-"))


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for row in reader:
        if any(cells := [cell.strip() for cell in row]):
            yield reader.line_num, cells


def _split(text: str) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header, and the numbered rows below it."""
    for separator in ",;\t|":
        rows = _rows(text, separator)
        for _, header in itertools.islice(rows, 200):
            if {"type1", "type2"} <= set(map(_plain, header)):
                return header, [row for row in rows if not row[1][0].startswith("#") and row[1] != header]
    raise ValueError(f"it has no header like {_HEADER!r}, with commas, semicolons or tabs between the columns")


def _column(header: list[str], name: str) -> int:
    found = [k for k, cell in enumerate(header) if re.fullmatch(rf"{name.lower()}([(\[].*)?", _plain(cell))]
    if len(found) != 1:
        raise ValueError(f"it has {len(found) or 'no'} columns named {name}; the header must be like {_HEADER!r}")
    return found[0]


def _factor(cell: str, name: str) -> float:
    """From the unit in a column's name to kJ/mol and nm."""
    unit, power = _UNIT.fullmatch(_plain(cell)[1:]), POWERS[name]
    if not unit or bool(unit[2]) == bool(unit[5]) or unit[4] != str(power):
        raise ValueError(
            f"column {cell[:60]!r} must state its unit, as in '{name} (kJ/mol Å^{power})'; "
            "the energy may be kJ/mol or kcal/mol, and the length Å or nm"
        )
    return _ENERGIES[unit[1]] * (1.0 if unit[3] == "nm" else 0.1) ** power


def _check_numbers(cells: list[tuple[int, str]]) -> None:
    """Every cell is a number, and no point or comma in them can be a thousands separator."""
    for line, cell in cells:
        if not _NUMBER.fullmatch(cell):
            raise ValueError(f"line {line} has {cell[:40]!r} in place of a number; write digits and a decimal point")
    commas = [(line, cell) for line, cell in cells if "," in cell]
    if commas and (any("." in cell for _, cell in cells) or all(_GROUPED.fullmatch(cell) for _, cell in commas)):
        line, cell = commas[0]
        raise ValueError(f"the comma of {cell} in line {line} may mark decimals or thousands; use only decimal points")


def _file_entries(path: FilePath) -> Iterator[tuple[str, tuple[str, str], list[float]]]:
    text = read_text(path, LIMIT_MB)
    try:
        header, rows = _split(text)
        first, second = _column(header, "type1"), _column(header, "type2")
        factors = {(k := _column(header, name)): _factor(header[k], name) for name in POWERS}
        used = [first, second, *factors]
        for line, row in rows:
            stray = any(cell and not name for name, cell in itertools.zip_longest(header, row))
            if stray or len(row) <= max(used) or not all(row[k] for k in used):
                raise ValueError(f"line {line} does not have one entry under each name in the header")
            for k in factors:
                row[k] = row[k].lower().replace("−", "-")
        _check_numbers([(line, row[k]) for line, row in rows for k in factors])
    except (ValueError, csv.Error) as error:
        raise InputError(f"cannot read {path} as a table of coefficients: {error}") from None
    for line, row in rows:
        values = [factor * float(row[k].replace(",", ".").replace("d", "e")) for k, factor in factors.items()]
        yield f"{path}, line {line}", (row[first], row[second]), values


def _mapping_entries(table: Mapping[Any, Any]) -> Iterator[tuple[str, tuple[str, str], list[float]]]:
    for pair, row in table.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or not hasattr(row, "__len__") or len(row) != 3:
            raise InputError(f"the table must map (type1, type2) to (A, B, C), not {pair!r} to {row!r}")
        named = zip(row, POWERS.items(), strict=True)
        values = [number(value, KJ_MOL * NM**power, f"{name} of {pair}") for value, (name, power) in named]
        yield "the table", (str(pair[0]), str(pair[1])), values


def read_clp_table(table: FilePath | Mapping[Any, Any]) -> Table:
    """The checked coefficients. A mapping holds Quantities, or numbers in kJ/mol and nm."""
    if not isinstance(table, Mapping | str | os.PathLike):
        raise InputError(f"table must be a file or a mapping of pairs of types, not a {type(table).__name__}")
    result: Table = {}
    for place, pair, values in _mapping_entries(table) if isinstance(table, Mapping) else _file_entries(table):
        where = f"{place}: the pair {pair[0]}, {pair[1]}"
        if not all(0 <= value < math.inf for value in values):
            raise InputError(f"{where} needs finite A, B and C of zero or more; −A/R⁴ − B/R⁶ + C/R¹² has the signs")
        if any(values) and not values[2]:
            raise InputError(f"{where} attracts with no repulsion, so its atoms would collapse; give it a C")
        if result.setdefault((min(pair), max(pair)), tuple(values)) != tuple(values):
            raise InputError(f"{where} is listed twice, with different coefficients")
    if not result:
        raise InputError("the table of coefficients has no rows")
    return result
