"""CSV files that keep text as text and never replace a user's data."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.text import FilePath

_GROUPED = re.compile(r"\d{1,3}(\.\d{3})+")
_SUMMARY = re.compile(
    r"\W*((grand|sub)[ -]?)?(totals?|totaal|totale|sums?|summe|somme|suma|gesamt\w*|Σ|∑|means?|averages?|avg|mittelwert"
    r"|moyenne|medians?|count|min(imum)?|max(imum)?|st(d|dev|\. ?dev)|sd)\W*( of .*|\(.*\))?",
    re.IGNORECASE,
)


def is_summary(cells: Iterable[str]) -> bool:
    """Whether a row is labelled as a spreadsheet's total or mean of the others."""
    return any(_SUMMARY.fullmatch(cell) for cell in cells)


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value  # or a spreadsheet would run it as a formula
    return value


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Rows, the header among them, as CSV."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(_cell, row) for row in rows])
    return text.getvalue()


def aligned_text(rows: Iterable[Iterable[Any]]) -> str:
    """Rows as columns of text: the first flush left, the others flush right."""
    cells = [[str(cell) for cell in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join("   ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in cells)


def set_aside(path: Path) -> None:
    """Rename a file that holds anything to NAME.1, NAME.2, ..., and warn, so that writing to `path` loses nothing."""
    if path.is_file() and path.stat().st_size:
        backup = next(p for k in itertools.count(1) if not (p := path.with_name(f"{path.name}.{k}")).exists())
        path.rename(backup)
        warnings.warn(f"{path} existed; it is kept as {backup.name}", KBWarning, stacklevel=2)


class CsvLog:
    """A table written row by row to a path or an open text file. Its last column is the format's version."""

    def __init__(self, file: FilePath | TextIO, columns: Sequence[str], version: int, append: bool = False) -> None:
        self._columns, self._version = columns, version
        self._file = file if hasattr(file, "write") else Path(file).absolute()
        header = csv_text([[*columns, "format_version"]])
        try:
            if isinstance(self._file, Path):
                if not append:
                    set_aside(self._file)
                append = append and self._continues(self._file, header)
            if not append:
                self._write(header)
        except OSError as error:
            raise InputError(f"cannot write {file}: {error.strerror}") from None

    def _continues(self, path: Path, header: str) -> bool:
        """Whether the file already has the header. A row that a crash cut short is ended, to spoil no other."""
        if not path.is_file() or not path.stat().st_size:
            return False
        with path.open("rb") as stream:
            if stream.readline(len(header) + 8).decode("utf-8-sig", "replace").strip() != header.strip():
                raise InputError(f"cannot append to {path}, which has other columns; choose another file")
            stream.seek(-1, io.SEEK_END)
            self._write("" if stream.read() == b"\n" else "\n")
        return True

    def _write(self, text: str) -> None:
        if isinstance(self._file, Path):
            with self._file.open("a", encoding="utf-8", newline="") as stream:
                stream.write(text)
        else:
            self._file.write(text)  # type: ignore[union-attr]
            self._file.flush()  # type: ignore[union-attr]

    def write(self, row: Mapping[str, Any]) -> None:
        self._write(csv_text([[*(row[name] for name in self._columns), self._version]]))


def logged_rows(text: str, columns: Sequence[str], version: int, whole: Sequence[str] = ()) -> Iterator[dict[str, str]]:
    """A CsvLog's rows, also after a spreadsheet has saved them; `whole` names the columns of whole numbers.

    A ValueError says what is wrong with the table.
    """
    lines = io.StringIO(text)
    header = next((line for line in lines if all(c in line.lower() for c in (columns[0], "format_version"))), None)
    if header is None:
        raise ValueError(f"it has no {columns[0]} column beside a format_version column")
    separator = max(",;\t", key=header.count)
    names = [name.strip().lower() for name in next(csv.reader([header], delimiter=separator))]
    if missing := [name for name in (*columns, "format_version") if name not in names]:
        raise ValueError(f"it has no column {missing[0]}")
    rows = 0
    for cells in csv.reader(lines, delimiter=separator):
        row = {name: cell.strip().replace(",", ".") for name, cell in zip(names, cells, strict=False)}
        if not row.get("format_version") or is_summary(cells):  # or a blank row, or one that a crash cut short
            continue
        if rows > 1 and float(row["format_version"]) == rows * version:  # a row of totals without a label
            continue
        if float(row["format_version"]) != version:
            raise ValueError(f"it has format {row['format_version']}, which needs a newer openmm-kb")
        if grouped := [name for name in whole if _GROUPED.fullmatch(row.get(name, ""))]:
            raise ValueError(f"{grouped[0]} in row {rows + 1} seems to have a thousands separator; save it without")
        rows += 1
        yield row
    if not rows:
        raise ValueError("it has no rows")


def warn_of_repeats(file: FilePath, steps: Iterable[float]) -> None:
    if row := next((k for k, (step, after) in enumerate(itertools.pairwise(steps), 1) if after <= step), 0):
        message = f"the steps in {file} go back after row {row}, as on a restart from an earlier checkpoint"
        warnings.warn(f"{message}; delete the rows that were run again, or they count twice", KBWarning, stacklevel=3)
