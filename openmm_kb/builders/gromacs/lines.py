"""The preprocessor: includes, defines and conditions, down to the lines of data in each section."""

import math
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from openmm_kb.core.errors import InputError
from openmm_kb.core.text import read_text

LIMIT_MB = 100  # for a topology with all that it includes
_MAX_INCLUDES = 2000
_MAX_LINE = 100_000  # characters, once its defines are replaced
_WORD = re.compile(r"\w+")
_COMMAND = re.compile(r"#\s*(\w*)\s*(.*)")
_NUMBER = re.compile(r"[-+]?\.?\d")


class Line(NamedTuple):
    """A line of data. `section` is in lower case, without the hyphens and underscores that GROMACS ignores."""

    section: str
    words: list[str]
    file: Path
    number: int

    def refusal(self, cause: str) -> InputError:
        return InputError(f"{self.file}, line {self.number} ({' '.join(self.words)[:80]!r}): {cause}")

    def word(self, index: int) -> str:
        if index >= len(self.words):
            raise self.refusal(f"a line of [ {self.section} ] needs more columns")
        return self.words[index]

    def whole(self, index: int) -> int:
        word = self.word(index)
        try:
            return int(word)
        except ValueError:
            raise self.refusal(f"column {index + 1} must be a whole number") from None

    def real(self, index: int) -> float:
        word = self.word(index)
        try:
            value = float(word)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.refusal(f"{word} is not a number that GROMACS reads")
        return value

    def numbers(self, start: int, needed: int) -> tuple[float, ...]:
        """The first parameters, which are those of state A; none if the line leaves them to the force field."""
        if start >= len(self.words) or not _NUMBER.match(self.words[start]):
            return ()
        if len(self.words) < start + needed:
            raise self.refusal(f"this function takes {needed} parameters")
        return tuple(self.real(index) for index in range(start, start + needed))


def library_folders() -> list[Path]:
    """Where an installed GROMACS keeps its force fields."""
    folders = [Path(name) for name in os.environ.get("GMXLIB", "").split(os.pathsep) if name]
    if "GMXDATA" in os.environ:
        folders.append(Path(os.environ["GMXDATA"], "top"))
    if "GMXBIN" in os.environ:
        folders.append(Path(os.environ["GMXBIN"], "../share/gromacs/top"))
    for program in filter(None, map(shutil.which, ("gmx", "gmx_d", "gmx_mpi", "pdb2gmx"))):
        folders.append(Path(program).resolve().parents[1] / "share/gromacs/top")
    return [*folders, Path("/usr/local/gromacs/share/gromacs/top")]


def find_file(name: str, folders: Sequence[Path]) -> Path | None:
    """In these folders, or else in GROMACS's own."""
    places = (folder / name.replace("\\", "/") for folder in (*folders, *library_folders()))
    return next((place for place in places if place.is_file()), None)


def _joined(text: str) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, without its comment and with its continuations, and its number."""
    held: list[str] = []
    for number, line in enumerate([*text.split("\n"), ""], 1):
        line = line.rstrip()
        if line.endswith("\\"):
            held.append(line[:-1])
            continue
        if whole := " ".join([*held, line]).partition(";")[0].strip():
            yield number - len(held), whole
        held = []


class Preprocessor:
    """Reads files one after another, as if one top included them all. `asked` collects the names that #ifdef tests."""

    def __init__(self, folder: Path, defined: Sequence[str] = ()) -> None:
        self.asked: set[str] = set()
        self._folder, self._defines = folder, dict.fromkeys(defined, "")
        self._section, self._bytes, self._includes = "", 0, 0

    def lines(self, file: Path, within: tuple[Path, ...] = ()) -> Iterator[Line]:
        conditions: list[tuple[bool, Line]] = []
        for number, text in _joined(self._text(file)):
            active = all(holds for holds, _ in conditions)
            if text.startswith("#"):
                line = Line("", text.split(), file, number)
                command, rest = _COMMAND.findall(text)[0]
                if not self._condition(command, rest, conditions, line) and active:
                    yield from self._command(command, rest, line, within)
            elif active and text.startswith("["):
                self._section = re.sub(r"[-_\s]", "", text[1:].partition("]")[0]).lower()
                yield Line(self._section, [], file, number)
            elif active and self._section and not text.startswith("*"):
                line = Line(self._section, text.split(), file, number)
                if words := self._expanded(text, line).split():
                    yield line._replace(words=words)
        if conditions:
            raise conditions[-1][1].refusal("this has no #endif")

    def _text(self, file: Path) -> str:
        size = file.stat().st_size
        self._bytes += size
        if self._bytes > LIMIT_MB * 1e6:
            raise InputError(f"with {file} the topology is over {LIMIT_MB} MB, the limit for it and its includes")
        return read_text(file, LIMIT_MB) if size else ""

    def _expanded(self, text: str, line: Line) -> str:
        def value(match: re.Match[str]) -> str:
            return self._defines.get(match[0], match[0])

        for _ in range(10):
            used = [self._defines[word] for word in _WORD.findall(text) if word in self._defines]
            if not used:
                return text
            if sum(map(len, used)) > _MAX_LINE:
                break
            text = _WORD.sub(value, text)
        raise line.refusal("its defines refer to each other without end")

    def _condition(self, command: str, rest: str, conditions: list[tuple[bool, Line]], line: Line) -> bool:
        """Whether the command opens, turns or closes a condition."""
        if command in ("ifdef", "ifndef"):
            if not rest:
                raise line.refusal("a name must follow")
            name = rest.split()[0]
            self.asked.add(name)
            conditions.append(((name in self._defines) == (command == "ifdef"), line))
        elif command in ("else", "endif"):
            if not conditions:
                raise line.refusal("no #ifdef is open")
            holds, opening = conditions.pop()
            if command == "else":
                conditions.append((not holds, opening))
        elif command in ("if", "elif"):
            raise line.refusal("GROMACS knows only #ifdef and #ifndef")
        else:
            return False
        return True

    def _command(self, command: str, rest: str, line: Line, within: tuple[Path, ...]) -> Iterator[Line]:
        if command == "define" and rest:
            name, *value = rest.split()
            self._defines[name] = " ".join(value)
        elif command == "undef":
            self._defines.pop(rest, None)
        elif command == "include":
            quoted = re.match(r'["<](.*?)[">]', rest)
            name = quoted[1] if quoted else rest
            file = find_file(name, [line.file.parent, self._folder])
            if file is None:
                raise line.refusal(f"there is no file {name}; put it beside the topology, or name its folder in GMXLIB")
            self._includes += 1
            if within.count(file.resolve()) > 1 or self._includes > _MAX_INCLUDES:
                raise line.refusal(f"the file includes itself, or there are over {_MAX_INCLUDES} includes")
            yield from self.lines(file, (*within, file.resolve()))
        else:
            raise line.refusal("GROMACS stops at this line")
