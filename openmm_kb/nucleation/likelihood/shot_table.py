"""Shots from a table that any program wrote: one row a shot."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from openmm_kb.core.errors import InputError
from openmm_kb.core.text import FilePath, read_text
from openmm_kb.core.units import Floats
from openmm_kb.nucleation.likelihood.layouts import Cells, is_missing, key, number, read_cells

_LIMIT_MB = 200
_FORWARD = ("reached_b", "forward", "forward_outcome", "outcome", "basin")
_BACKWARD = ("backward", "backward_outcome")
_REACTIVE = ("reactive", "accepted")
# Counters, and what is known only after the shot: neither may pose as a candidate.
_BOOKKEEPING = {"", "#", "unnamed:_0", "shot", "index", "id", "chain", "format_version"}
_BOOKKEEPING |= {name + unit for name in ("duration", "forward_time", "backward_time") for unit in ("", "_(ps)")}
_YES_NO = dict.fromkeys(("1", "true", "yes", "b"), 1.0) | dict.fromkeys(("0", "false", "no", "a"), 0.0)
_OUTCOMES = _YES_NO | dict.fromkeys(("undecided", "inconclusive", "blown_up"), math.nan)
_BASINS = {"0": math.nan, "1": 0.0, "2": 1.0}  # as PLUMED numbers them
_AMBER_TIME = 1 / 20.455  # ps; ATESA's rates are the changes over this time
_RATE = re.compile(r"d\((.+)\)/dt")


@dataclass(frozen=True)
class ShotTable:
    """The arguments of maximize_likelihood, as far as a source holds them, and what the user should be told."""

    cvs: dict[str, Floats]
    reached_b: Floats
    reactive: Floats | None
    rates: dict[str, Floats]
    chains: np.ndarray | None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Column:
    path: Path
    name: str
    cells: Sequence[str]
    lines: Sequence[int]
    program: str

    def _error(self, row: int, advice: str) -> InputError:
        place = f"{self.path}, line {self.lines[row]}"
        return InputError(f"{place}: column {self.name!r} holds {self.cells[row][:40]!r}; {advice}")

    def outcomes(self) -> Floats:
        words = [re.sub(r"^([012])[.,]0*$", r"\1", key(cell)) for cell in self.cells]
        codes = _BASINS if self.program == "PLUMED" and "2" in words else _OUTCOMES
        for row, word in enumerate(words):
            if word not in codes and not is_missing(word):
                if codes is _BASINS:
                    raise self._error(row, "there must be two basins, 1 for A and 2 for B")
                raise self._error(row, "write A or B, 0 or 1, or false or true; and undecided or nothing for neither")
        return np.array([codes.get(word, math.nan) for word in words])

    def numbers(self) -> Floats | None:
        """The values, or None for a column of text."""
        commas = [row for row, cell in enumerate(self.cells) if "," in cell and number(cell, True) is not None]
        if commas and (
            any("." in cell for cell in self.cells)
            or all(re.fullmatch(r"[-+−]?[1-9]\d{0,2},\d{3}", self.cells[row]) for row in commas)
        ):
            raise self._error(commas[0], "its comma may mark decimals or thousands; write plain numbers with a point")
        values = [number(cell, bool(commas)) for cell in self.cells]
        if None not in values:
            return np.array(values)
        if all(value is None or math.isnan(value) for value in values):
            return None
        raise self._error(values.index(None), "write a plain number or nothing, or leave the column out with --ignore")


def _columns(path: Path, table: Cells) -> list[_Column]:
    header, rows = table.header, table.rows
    if not rows:
        raise InputError(f"{path} has a header but no shots")
    for line, cells in rows:
        if len(cells) < len(header) or any(cells[len(header) :]):
            expected = f"where line {rows[0][0]} has" if table.program == "ATESA" else "for"
            names = "" if table.program == "ATESA" else " column names"
            raise InputError(f"{path}, line {line}: there are {len(cells)} values {expected} {len(header)}{names}")
    if twice := [name for name, times in Counter(header).items() if name and times > 1]:
        raise InputError(f"{path} has more than one column named {twice[0]!r}; rename one")
    lines = [line for line, _ in rows]
    return [_Column(path, name, [cells[i] for _, cells in rows], lines, table.program) for i, name in enumerate(header)]


def _name_rates(path: Path, table: Cells, with_rates: bool | None) -> Cells:
    """ATESA may follow its candidates with their rates, and nothing in the file says whether it did."""
    if table.program != "ATESA":
        if with_rates:
            raise InputError(f"--with-rates is for ATESA's tables; in {path}, name each rate's column d(NAME)/dt")
        return table
    outcome, *names = table.header
    half, odd = divmod(len(names), 2)
    if with_rates and odd:
        raise InputError(f"{path} has {len(names)} values a shot, an odd number, so half of them cannot be rates")
    if with_rates:
        return replace(table, header=[outcome, *names[:half], *(f"d({name})/dt" for name in names[:half])])
    if with_rates is None and names and not odd:
        note = (
            f"all {len(names)} columns count as candidates. If ATESA ran with include_qdot, as it does by default, "
            f"those from {names[half]} on are rates: give --with-rates, or else --without-rates"
        )
        return replace(table, notes=[*table.notes, note])
    return table


def read_shot_table(
    path: FilePath, *, outcome: str | None = None, ignore: Sequence[str] = (), with_rates: bool | None = None
) -> ShotTable:
    """Read a table of shots. Every numeric column without another role is a candidate, unless it is in `ignore`."""
    path, wanted = Path(path), _FORWARD if outcome is None else (key(outcome),)
    table = _name_rates(path, read_cells(read_text(path, _LIMIT_MB), path, wanted), with_rates)
    if table.program == "ATESA" and outcome is not None:
        raise InputError(f"{path} is ATESA's, and has its outcomes before the arrow; leave out --outcome")
    columns = _columns(path, table)
    if unknown := [name for name in ignore if name not in {column.name for column in columns}]:
        raise InputError(f"{path} has no column {unknown[0]!r} to ignore")
    columns = [column for column in columns if column.name not in ignore]

    def named(keys: Sequence[str]) -> list[_Column]:
        return [column for each in keys for column in columns if key(column.name) == each]

    if not (found := named(wanted)):
        raise InputError("the column of outcomes cannot be ignored; name another with --outcome")
    forward = found[0].outcomes()
    for other in found[1:]:
        if not np.array_equal(other.outcomes(), forward, equal_nan=True):
            raise InputError(f"{path}: {found[0].name!r} and {other.name!r} differ; choose one with --outcome")
    reactive = None
    if found := [column for column in named(_BACKWARD) if key(column.name) not in wanted]:
        reactive = np.abs(forward - found[0].outcomes())
    elif found := named(_REACTIVE):
        reactive = found[0].outcomes()
    reserved = {*wanted, *_FORWARD, *_BACKWARD, *_REACTIVE, *_BOOKKEEPING, *map(key, table.not_candidates)}
    values = {column.name: column.numbers() for column in columns if key(column.name) not in reserved}
    numeric = {name: array for name, array in values.items() if array is not None}
    cvs = {name: array for name, array in numeric.items() if not _RATE.fullmatch(name)}
    if not cvs:
        raise InputError(f"{path} has no column of plain numbers to serve as a candidate")
    time = _AMBER_TIME if table.program == "ATESA" else 1.0
    rates = {match[1]: array / time for name, array in numeric.items() if (match := _RATE.fullmatch(name))}
    chains = next((np.array(column.cells) for column in named(["chain"])), None)
    if chains is None and table.program:  # these programs write their shots in the order taken
        chains = np.zeros(len(forward))
    notes = list(table.notes)
    if text := [name for name in values if name not in numeric]:
        notes.append(f"columns of text are left out: {', '.join(text)}")
    return ShotTable(cvs, forward, reactive, rates, chains, tuple(notes))
