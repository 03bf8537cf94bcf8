"""The cells of a table of shots, in the layouts of spreadsheets, ATESA and PLUMED."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from openmm_kb.core.errors import InputError
from openmm_kb.core.tables import is_summary

Row = tuple[int, list[str]]  # a line's number, and its cells

_MISSING = {"", "nan", "na", "n/a", "#n/a", "none", "null", "-", "?"}
_ATESA = re.compile(r"""^[ \t"]*(?:([\d.]+)[ \t,;"]+)?([AB])[ \t,;"]*<-(.*)""", re.IGNORECASE | re.MULTILINE)
_FIELDS = re.compile(r"^[ \t]*#![ \t]*FIELDS\b(.*)", re.IGNORECASE | re.MULTILINE)
_COMMITTED = re.compile(r"^[ \t]*#![ \t]*SET[ \t]+COMMITTED TO BASIN[ \t]+(\S+)", re.IGNORECASE | re.MULTILINE)
_PLUMED_OWN = re.compile(r"time|.+\.(bias|rbias|rct|work|force2)", re.IGNORECASE)
_HEAD = 100_000  # characters in which a layout must show


@dataclass(frozen=True)
class Cells:
    """A table as text. `program` is "ATESA", "PLUMED" or empty, and `notes` are what the user should be told."""

    header: list[str]
    rows: list[Row]
    program: str = ""
    not_candidates: frozenset[str] = frozenset()
    notes: list[str] = field(default_factory=list)


def key(cell: str) -> str:
    return re.sub(r"(?<=\w)[\s-]+(?=\w)", "_", cell.strip().lower().replace(": ", ":_"))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def number(cell: str, decimal_comma: bool) -> float | None:
    """NaN for a cell that is marked as missing, and None for text."""
    cell = cell.replace("−", "-")
    try:
        return None if "_" in cell else float(cell.replace(",", ".") if decimal_comma else cell)
    except ValueError:
        return math.nan if is_missing(cell) else None


def _rows(text: str, separator: str) -> Iterable[Row]:
    """The rows that are not blank."""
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
            if sum(map(bool, cells)) > 1 and any(key(cell) in wanted for cell in cells):
                return separator, line, cells
    raise InputError(
        f"{path} has no header with a column of outcomes ({' or '.join(wanted)}) and at least one candidate; "
        f"name that column with --outcome. The file begins {text.lstrip().partition(chr(10))[0][:80]!r}"
    )


def _is_labelled_summary(cells: list[str]) -> bool:
    label = next(cell for cell in cells if cell)
    return is_summary([label]) or bool(re.match(r"=[A-Z]+\(", label, re.IGNORECASE))


def _sums_up(last: list[str], rows: list[Row]) -> bool:
    """Whether a row holds just the sums, or just the means, of the columns above it, to the digits that it shows."""
    sums = means = measured = 0
    for index, cell in enumerate(last):
        shown = number(cell, True)
        if shown is None or not math.isfinite(shown):
            continue
        above = (number(cells[index], True) for _, cells in rows if index < len(cells))
        values = [value for value in above if value is not None and math.isfinite(value)]
        if len(values) < 10 or min(values) == max(values):
            continue
        total, digits = math.fsum(values), len(re.split("[.,]", cell + ".")[1])
        slack = 0.51 * 10.0**-digits + 1e-6 * abs(shown)
        measured += 1
        sums += abs(shown - total) < slack
        means += abs(shown - total / len(values)) < min(slack, 0.01 * (max(values) - min(values)))
    return measured > 1 and measured in (sums, means)


def _without_summaries(cells: Cells) -> Cells:
    """A spreadsheet's rows of totals are no shots. A word that labels many rows is data."""
    lines = {line for line, row in cells.rows if _is_labelled_summary(row)}
    if len(lines) > max(8, len(cells.rows) / 10):
        lines = set()
    rows = [row for row in cells.rows if row[0] not in lines]
    if rows and _sums_up(rows[-1][1], rows[:-1]):
        lines.add(rows.pop()[0])
    if not lines:
        return cells
    note = f"totals or other summaries are left out, from line {', '.join(map(str, sorted(lines)[:8]))}"
    return replace(cells, rows=rows, notes=[*cells.notes, note])


def _delimited(text: str, path: Path, wanted: Sequence[str]) -> Cells:
    try:
        separator, start, header = _find_header(text, path, wanted)
        rows = [(line, cells) for line, cells in _rows(text, separator) if line > start]
    except csv.Error as error:
        raise InputError(f"{path} is not a readable table: {error}") from None
    rows = [(line, cells) for line, cells in rows if not re.match(r"#(?!N/A)|```", cells[0]) and cells != header]
    while not header[-1]:
        header.pop()
    return Cells(header, rows)


def _atesa(text: str, path: Path) -> Cells:
    """Each line is `A <- values` or `B <- values`, after a time stamp in as_raw_timestamped.out. It has no header."""
    rows: list[Row] = []
    for line, content in enumerate(text.split("\n"), start=1):
        if match := _ATESA.match(content):
            values = match[3].replace('"', " ")
            separators = r"[\s,]+" if values.lstrip().startswith(",") else r"[\s;]+"
            rows.append((line, [match[2], *filter(None, re.split(separators, values))]))
        elif not (cells := re.findall(r'[^\s,;"]+', content)) or cells[0].startswith("#"):
            continue
        elif rows and _is_labelled_summary(cells):
            rows.append((line, cells))
        elif rows or "<-" in content:
            raise InputError(
                f"{path}, line {line}: {content[:40]!r} does not begin with 'A <-' or 'B <-' like the rest"
            )
    return Cells(["outcome", *(f"CV{index}" for index in range(1, len(rows[0][1])))], rows, "ATESA")


def _plumed(text: str, path: Path, wanted: Sequence[str]) -> Cells:
    """Columns are named by `#! FIELDS`. A shot is one row, or a trajectory that COMMITTOR's line ends."""
    trajectories = bool(_COMMITTED.search(text))
    header: list[str] = []
    rows: list[Row] = []
    running = False  # whether the last trajectory has begun and not ended
    for line, content in enumerate(text.split("\n"), start=1):
        if match := _FIELDS.match(content):
            if names := match[1].split():
                if header and names != header:
                    raise InputError(f"{path}, line {line}: the FIELDS change; all shots must have the same columns")
                header, running = names, False
        elif match := _COMMITTED.match(content):
            if not running:
                raise InputError(f"{path}, line {line}: a basin is reached, but no row before it starts that shot")
            rows[-1][1][-1], running = match[1], False
        elif header and (cells := content.split()) and not cells[0].startswith("#") and not running:
            rows.append((line, [*cells, ""] if trajectories else cells))
            running = trajectories
    if trajectories:
        header = [*header, "basin"]
    if not any(key(name) in wanted for name in header):
        raise InputError(
            f"{path} is a PLUMED table with no outcomes. Name their column with --outcome, or put the line that "
            f"COMMITTOR writes after each shot's rows. Its FIELDS are {' '.join(header[:8])}"
        )
    return Cells(header, rows, "PLUMED", frozenset(name for name in header if _PLUMED_OWN.fullmatch(name)))


def read_cells(text: str, path: Path, wanted: Sequence[str]) -> Cells:
    """The table in a file's text. Its column of outcomes has one of the `wanted` keys."""
    spaced = text.replace("\N{NO-BREAK SPACE}", " ")
    if _FIELDS.search(spaced, 0, _HEAD):
        cells = _plumed(spaced, path, wanted)
    elif _ATESA.search(spaced, 0, _HEAD):
        cells = _atesa(spaced, path)
    else:
        cells = _delimited(text, path, wanted)
    return _without_summaries(cells)
