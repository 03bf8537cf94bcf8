"""A vibronic line spectrum, from the user's file or arrays."""

import csv
import re
import warnings
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from scipy import constants

from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.tables import is_summary
from openmm_kb.core.text import FilePath, read_text
from openmm_kb.core.units import Floats, freeze

WAVENUMBERS = 10 / (constants.N_A * constants.h * constants.c)  # cm⁻¹ in one kJ/mol
LIMIT_MB = 20
_PER_EV = constants.e / (100 * constants.h * constants.c)
_LOWEST = 5000.0  # cm⁻¹; smaller numbers without a unit may as well be nm or eV
_UNITS = {
    "cm-1": re.compile(r"cm\W{0,4}[-−–]\W?1|cm(⁻¹|\?¹|\?\?|[-_]1)|(1|per)[/_ ]+cm|wave[ _]?number", re.IGNORECASE),
    "nm": re.compile(r"(?<![a-z])(nm|nanomet(er|re)s?)(?![a-z])", re.IGNORECASE),
    "eV": re.compile(r"(?<![a-z])ev(?![a-z])", re.IGNORECASE),
}
_OTHER_UNIT = re.compile(
    r"(?<![a-z])(hartree|mev|[tg]?hz|kj|kcal|angstroms?|å|[µμu]m|kk|1000|10\^?[3³])(?!\w)", re.IGNORECASE
)
_POSITION = re.compile(r"wave|energy|position|freq", re.IGNORECASE)
_INTENSITY = re.compile(r"intens|strength|franck|factor|weight|height|(?<![a-z])fcf?(?![a-z])", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([ed][-+]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$)|```")  # but not a spreadsheet's error, such as #VALUE!
Row = tuple[int, list[str]]  # a line's number and its cells


@dataclass(frozen=True, eq=False, repr=False)
class Lines:
    """A spectrum of lines.

    Attributes:
        wavenumbers: Their positions in cm⁻¹, in rising order.
        intensities: Their weights, which sum to one.
    """

    wavenumbers: Floats
    intensities: Floats

    def __post_init__(self) -> None:
        freeze(self)

    def __repr__(self) -> str:
        return f"{len(self.wavenumbers)} lines from {self.wavenumbers[0]:.6g} to {self.wavenumbers[-1]:.6g} cm⁻¹"


def _lines(positions: Floats, intensities: Floats, unit: str) -> Lines:
    if not (np.isfinite(positions).all() and np.isfinite(intensities).all()):
        raise ValueError("it holds NaN or infinity")
    if (intensities < 0).any() or not intensities.any():
        raise ValueError("its intensities must be zero or more, and not all zero")
    if unit == "nm" and (positions <= 0).any():
        raise ValueError("its wavelengths must be positive")
    wavenumbers = 1e7 / positions if unit == "nm" else positions * (_PER_EV if unit == "eV" else 1.0)
    if np.abs(wavenumbers).max() > 1e7:
        raise ValueError(f"it has a line at {np.abs(wavenumbers).max():g} cm⁻¹; is its unit really {unit}?")
    order = np.argsort(wavenumbers, kind="stable")
    return Lines(wavenumbers[order], intensities[order] / intensities.sum())


def _plain(cell: str) -> str:
    """A cell without its padding, a spreadsheet's marks, or the spaces that group digits."""
    cell = cell.strip().removeprefix("'").replace("−", "-")
    return re.sub(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))", "", cell)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _split(lines: list[str], separator: str | None) -> list[Row]:
    if separator is None:
        rows = [re.split(r"[ \t]+", line.strip()) for line in lines]
    else:
        rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines]
    return [(number, [_plain(cell) for cell in row]) for number, row in enumerate(rows, 1)]


def _is_data(cells: list[str]) -> bool:
    return sum(map(_is_number, cells)) >= 2 and not _COMMENT.match(cells[0])


def _is_summary(cells: list[str]) -> bool:
    """Whether a row of numbers is labelled as a spreadsheet's total or mean of the others."""
    return any(map(_is_number, cells)) and is_summary(cells)


def _is_total(values: Floats) -> bool:
    """Whether the last value is the sum of the others, within a spreadsheet's rounding."""
    return len(values) > 2 and abs(values[-1] - values[:-1].sum()) < 0.005 * abs(values[-1])


def _table(text: str) -> tuple[list[str], str, list[Row], list[Row], list[int]]:
    """The headings and all the text above the numbers; the rows above and below; the numbers of totals' lines."""
    lines = text.split("\n")
    sample = lines[:200]
    scores = {each: sum(_is_data(cells) for _, cells in _split(sample, each)) for each in (";", "\t", "|", None, ",")}
    if any(re.search(r"\d,[ \t]", line) for line in sample) and scores[","] == max(scores.values()):
        scores[","] += 1
    separator = max(scores, key=scores.__getitem__)
    rows = [(number, cells) for number, cells in _split(lines, separator) if any(cells)]
    first = next((k for k, (_, cells) in enumerate(rows) if _is_data(cells) and not _is_summary(cells)), None)
    if first is None:
        raise ValueError("it has no row with two numbers, a position and an intensity")
    above = [lines[number - 1].lstrip("#") for number, cells in rows[:first] if not _is_summary(cells)]
    header = _split(above[-1:], separator)[0][1] if above else []
    if separator is None and above:  # a unit in brackets belongs to the word before it
        header = re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])?", above[-1])
    kept = {number for number, cells in rows if not (_COMMENT.match(cells[0]) or _is_summary(cells))}
    titles, data = ([row for row in each if row[0] in kept] for each in (rows[:first], rows[first:]))
    totals = [number for number, cells in rows if _is_summary(cells) and not _COMMENT.match(cells[0])]
    return header, "\n".join(above), titles, data, totals


def _columns(header: list[str], cells: list[str]) -> tuple[int, int]:
    numeric = [k for k, cell in enumerate(cells) if _is_number(cell)]
    if len(header) >= len(cells) or len(header) > numeric[-1] == len(header) - 1:
        strong = [k for k in numeric if _INTENSITY.search(header[k])]
        rest = [k for k in numeric if k not in strong]
        placed = [k for k in rest if any(name.search(header[k]) for name in (_POSITION, *_UNITS.values()))] or rest
        strong = strong or [k for k in rest if k not in placed]
        if len(placed) == len(strong) == 1:
            return placed[0], strong[0]
    if len(numeric) > 2:
        raise ValueError(
            f"it has {len(numeric)} columns of numbers; keep two, the position and then the intensity, or name them so"
        )
    return numeric[0], numeric[1]


def _numbers(rows: list[Row], column: int, what: str, large: bool) -> Floats:
    """One column. Where its values may be `large`, "25,000" can be read in two ways."""
    cells = [row[column] if column < len(row) else "" for _, row in rows]
    for (number, _), cell in zip(rows, cells, strict=True):
        if not _is_number(cell):
            raise ValueError(f"line {number} has {cell!r} where the {what} should be a number")
    marks = {max(".,", key=cell.rfind) for cell in cells if not (_GROUPED.fullmatch(cell) or cell.isdigit())}
    marks &= {mark for cell in cells if not _GROUPED.fullmatch(cell) for mark in ".," if mark in cell}
    grouped = next((cell for cell in cells if _GROUPED.fullmatch(cell)), None)
    if len(marks) > 1:
        raise ValueError(f"its {what} column mixes decimal points and decimal commas")
    if not marks and grouped and (large or "," in grouped):
        raise ValueError(
            f"the {what} {grouped} may have a thousands separator; write it without, or with more decimals"
        )
    decimal = marks.pop() if marks else "."
    other = re.escape("," if decimal == "." else ".")
    cleaned = [re.sub(rf"{other}(?=\d{{3}}(?!\d))", "", cell).replace(decimal, ".") for cell in cells]
    return np.array([float(cell.lower().replace("d", "e")) for cell in cleaned])


def _unit(given: str | None, name: str, above: str) -> str | None:
    """The unit in the position's own heading, or else the only one in the text above the numbers."""
    if not given and (other := _OTHER_UNIT.search(name)):
        raise ValueError(f"its positions are in {other[0]}; give them in cm-1, nm or eV")
    named = [unit for unit, pattern in _UNITS.items() if pattern.search(name)]
    if given and len(named) == 1 and named != [given]:
        raise ValueError(f"its heading says {named[0]}, but unit is {given!r}")
    named = named or [unit for unit, pattern in _UNITS.items() if pattern.search(above)]
    return given or (named[0] if len(named) == 1 else None)


def read_lines(file: FilePath, *, unit: str | None = None) -> Lines:
    """Read a line spectrum from a text table with a position and an intensity in each row.

    Titles, comments, columns of text and a spreadsheet's row of totals are left out.

    Args:
        file: The table, of at most 20 MB.
        unit: That of the positions: "cm-1", "nm" or "eV". Default: the heading's, or cm⁻¹ if there is none and they
            exceed 5000.

    Returns:
        The lines, in cm⁻¹.

    Raises:
        InputError: If the table or its unit is ambiguous; the message names the line.

    Warns:
        KBWarning: Of each row that is taken for a total, by its label or by its sums.

    Example:
        >>> np.savetxt("lines.txt", [[250, 1.0], [200, 0.5]])
        >>> kb.read_lines("lines.txt", unit="nm").wavenumbers
        array([40000., 50000.])
    """
    given = next((name for name, pattern in _UNITS.items() if pattern.fullmatch(str(unit))), None)
    if unit is not None and given is None:
        raise InputError(f'unit must be "cm-1", "nm" or "eV", not {unit!r}')
    text = read_text(file, LIMIT_MB)
    try:
        header, above, titles, rows, totals = _table(text)
        place, strength = _columns(header, rows[0][1])
        for number, cells in titles:
            if any(_is_number(cells[k]) for k in (place, strength) if k < len(cells)):
                raise ValueError(f"line {number} lacks a position or an intensity; if it is a title, start it with #")
        first = sum(map(_is_number, rows[0][1]))
        for number, cells in rows:
            if any(cells[len(header) :]) and sum(map(_is_number, cells)) > first:
                raise ValueError(f"line {number} has more numbers than the first; is a separator inside a number?")
        found = _unit(given, header[place] if place < len(header) else "", above)
        positions = _numbers(rows, place, "position", found in (None, "cm-1"))
        if found is None and positions.min() < _LOWEST:
            raise ValueError('it does not state its positions\' unit; give unit="cm-1", "nm" or "eV"')
        intensities = _numbers(rows, strength, "intensity", False)
        if _is_total(positions) and _is_total(intensities):
            totals.append(rows[-1][0])
            positions, intensities = positions[:-1], intensities[:-1]
        for number in totals:
            message = f"line {number} of {file} seems to sum up the other rows, and is left out as their total"
            warnings.warn(f"{message}; if it is a line of the spectrum, give it another label", KBWarning, stacklevel=2)
        return _lines(positions, intensities, found or "cm-1")
    except (ValueError, csv.Error) as error:
        raise InputError(f"cannot read {file} as a line spectrum: {error}") from None


def as_lines(lines: Any) -> Lines:
    """Lines from a file's name, from `read_lines`, or from a mapping of wavenumbers in cm⁻¹ to intensities."""
    if isinstance(lines, Lines):
        return lines
    if isinstance(lines, str | PathLike):
        return read_lines(lines)
    try:
        return _lines(np.array(list(lines.keys()), float), np.array(list(lines.values()), float), "cm-1")
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"lines must be a file, or a mapping from cm⁻¹ to intensities ({error})") from None
