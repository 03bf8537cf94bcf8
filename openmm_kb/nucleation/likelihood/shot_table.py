"""Shots from a table that any program wrote: one row a shot, with a header."""

import csv
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from openmm_kb.core.errors import InputError
from openmm_kb.core.text import FilePath, read_text
from openmm_kb.core.units import Floats

_LIMIT_MB = 200
_FORWARD = ("reached_b", "forward", "forward_outcome", "outcome", "basin")
_BACKWARD = ("backward", "backward_outcome")
_REACTIVE = ("reactive", "accepted")
# Counters, and what is known only after the shot: neither may pose as a candidate.
_BOOKKEEPING = {"", "#", "unnamed:_0", "shot", "index", "id", "chain", "format_version"}
_BOOKKEEPING |= {name + unit for name in ("duration", "forward_time", "backward_time") for unit in ("", "_(ps)")}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "none", "null", "-", "?"}
_YES_NO = dict.fromkeys(("1", "true", "yes", "b"), 1.0) | dict.fromkeys(("0", "false", "no", "a"), 0.0)
_OUTCOMES = _YES_NO | dict.fromkeys(_MISSING | {"undecided", "inconclusive", "blown_up"}, math.nan)
_RATE = re.compile(r"d\((.+)\)/dt")


@dataclass(frozen=True)
class ShotTable:
    """The arguments of maximize_likelihood, as far as a source holds them."""

    cvs: dict[str, Floats]
    reached_b: Floats
    reactive: Floats | None
    rates: dict[str, Floats]
    chains: np.ndarray | None
    text_columns: tuple[str, ...] = ()


def _key(cell: str) -> str:
    return re.sub(r"(?<=\w)[\s-]+(?=\w)", "_", cell.strip().lower().replace(": ", ":_"))


def _rows(text: str, separator: str) -> Iterable[tuple[int, list[str]]]:
    """The rows that are not blank, with their line numbers."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield reader.line_num, [cell for cell in cells if cell] if separator == " " else cells


def _find_header(text: str, path: Path, wanted: Sequence[str]) -> tuple[str, int, list[str]]:
    """The separator, line number and cells of the first row that names an outcome column beside another."""
    for separator in ",;\t| ":
        for line, cells in itertools.islice(_rows(text, separator), 200):
            if separator == " " and cells[0] == "#":
                cells = cells[1:]
            cells[:1] = [cell.removeprefix("#").strip() for cell in cells[:1]]
            if sum(map(bool, cells)) > 1 and any(_key(cell) in wanted for cell in cells):
                return separator, line, cells
    raise InputError(
        f"{path} has no header with a column of outcomes ({' or '.join(wanted)}) and at least one candidate; "
        f"name that column with --outcome. The file begins {text.lstrip().partition(chr(10))[0][:80]!r}"
    )


def _number(cell: str, decimal_comma: bool) -> float | None:
    cell = cell.replace("−", "-")
    try:
        return None if "_" in cell else float(cell.replace(",", ".") if decimal_comma else cell)
    except ValueError:
        return math.nan if cell.lower() in _MISSING else None


@dataclass(frozen=True)
class _Column:
    path: Path
    name: str
    cells: Sequence[str]
    lines: Sequence[int]

    def _error(self, row: int, advice: str) -> InputError:
        place = f"{self.path}, line {self.lines[row]}"
        return InputError(f"{place}: column {self.name!r} holds {self.cells[row][:40]!r}; {advice}")

    def outcomes(self) -> Floats:
        keys = [re.sub(r"^([01])[.,]0*$", r"\1", _key(cell)) for cell in self.cells]
        for row, key in enumerate(keys):
            if key not in _OUTCOMES:
                raise self._error(row, "write A or B, 0 or 1, or false or true; and undecided or nothing for neither")
        return np.array([_OUTCOMES[key] for key in keys])

    def numbers(self) -> Floats | None:
        """The values, or None for a column of text."""
        commas = [row for row, cell in enumerate(self.cells) if "," in cell and _number(cell, True) is not None]
        if commas and (
            any("." in cell for cell in self.cells)
            or all(re.fullmatch(r"[-+−]?[1-9]\d{0,2},\d{3}", self.cells[row]) for row in commas)
        ):
            raise self._error(commas[0], "its comma may mark decimals or thousands; write plain numbers with a point")
        values = [_number(cell, bool(commas)) for cell in self.cells]
        if None not in values:
            return np.array(values)
        if all(value is None or math.isnan(value) for value in values):
            return None
        raise self._error(values.index(None), "write a plain number or nothing, or leave the column out with --ignore")


def _read_columns(path: Path, wanted: Sequence[str]) -> list[_Column]:
    text = read_text(path, _LIMIT_MB)
    try:
        separator, start, header = _find_header(text, path, wanted)
        rows = [(line, cells) for line, cells in _rows(text, separator) if line > start]
    except csv.Error as error:
        raise InputError(f"{path} is not a readable table: {error}") from None
    rows = [(line, cells) for line, cells in rows if not re.match(r"#(?!N/A)", cells[0]) and cells != header]
    while not header[-1]:
        header.pop()
    if not rows:
        raise InputError(f"{path} has a header but no shots")
    for line, cells in rows:
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise InputError(f"{path}, line {line}: there are {len(cells)} values for {len(header)} column names")
    if twice := [name for name, times in Counter(header).items() if name and times > 1]:
        raise InputError(f"{path} has more than one column named {twice[0]!r}; rename one")
    lines = [line for line, _ in rows]
    return [_Column(path, name, [cells[i] for _, cells in rows], lines) for i, name in enumerate(header)]


def read_shot_table(path: FilePath, *, outcome: str | None = None, ignore: Sequence[str] = ()) -> ShotTable:
    """Read a table of shots. Every numeric column without another role is a candidate, unless it is in `ignore`."""
    wanted = _FORWARD if outcome is None else (_key(outcome),)
    columns = _read_columns(Path(path), wanted)
    if unknown := [name for name in ignore if name not in {column.name for column in columns}]:
        raise InputError(f"{path} has no column {unknown[0]!r} to ignore")
    columns = [column for column in columns if column.name not in ignore]

    def named(keys: Sequence[str]) -> list[_Column]:
        return [column for key in keys for column in columns if _key(column.name) == key]

    if not (found := named(wanted)):
        raise InputError("the column of outcomes cannot be ignored; name another with --outcome")
    forward = found[0].outcomes()
    for other in found[1:]:
        if not np.array_equal(other.outcomes(), forward, equal_nan=True):
            raise InputError(f"{path}: {found[0].name!r} and {other.name!r} differ; choose one with --outcome")
    reactive = None
    if found := [column for column in named(_BACKWARD) if _key(column.name) not in wanted]:
        reactive = np.abs(forward - found[0].outcomes())
    elif found := named(_REACTIVE):
        reactive = found[0].outcomes()
    reserved = {*wanted, *_FORWARD, *_BACKWARD, *_REACTIVE, *_BOOKKEEPING}
    values = {column.name: column.numbers() for column in columns if _key(column.name) not in reserved}
    numeric = {name: array for name, array in values.items() if array is not None}
    cvs = {name: array for name, array in numeric.items() if not _RATE.fullmatch(name)}
    if not cvs:
        raise InputError(f"{path} has no column of plain numbers to serve as a candidate")
    return ShotTable(
        cvs=cvs,
        reached_b=forward,
        reactive=reactive,
        rates={match[1]: array for name, array in numeric.items() if (match := _RATE.fullmatch(name))},
        chains=next((np.array(column.cells) for column in named(["chain"])), None),
        text_columns=tuple(name for name in values if name not in numeric),
    )
