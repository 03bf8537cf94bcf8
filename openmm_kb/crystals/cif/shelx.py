"""What a SHELX res or ins file states, by the rules of Sheldrick's SHELXL manual."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import gemmi
import numpy as np

from openmm_kb.core.errors import InputError
from openmm_kb.crystals.cif.cell_contents import SAME_SITE
from openmm_kb.crystals.cif.stated import Site, Stated, Symmetry, checked_box, operation, symmetry_of

SUFFIXES = (".res", ".ins")
_LIMIT_LINES = 200_000
_CENTRING = {1: "P", 2: "I", 3: "R", 4: "F", 5: "A", 6: "B", 7: "C"}
# The instructions of SHELXL, SHELXS, SHELXD and SHELXT that say nothing about the structure. Any other word is an atom.
_PASSED_OVER = """
    ABIN ACTA ANIS ANSC ANSR BASF BEDE BIND BLOC BOND BUMP CGLS CHIV CONF CONN DAMP DANG DEFS DELU DFIX DISP DSUL EADP
    EGEN EQIV ESEL EXTI EXYZ FIND FLAT FMAP FREE GRID GROP HFIX HOPE HTAB INIT ISOR L.S. LAUE LIST LONE MERG MIND MOLE
    MORE MPLA NCSY NEUT NTRY OMIT PATS PATT PHAN PHAS PLAN PLOP PRIG PSEE RIGU RTAB SADI SAME SEED SHEL SIMU SIZE SKIP
    SPEC SPIN STIR SUMP SWAT TANG TEST TEXP TIME TITL TREF TWIN TWST VECT WEED WGHT WIGL WPDB XNPD ZERR
"""
_UNSET = 11.0  # the occupancy code that leaves each atom its own


def looks_like_shelx(text: str) -> bool:
    flags = re.MULTILINE | re.IGNORECASE
    return bool(re.search(r"^CELL[ \t]", text, flags)) and not re.search(r"^[ \t]*data_", text, flags)


def _instructions(text: str) -> Iterator[tuple[int, list[str]]]:
    """Each line's number and words, with its continuations. Other lines that begin with a blank are comments."""
    words: list[str] = []
    start = 0
    for number, line in enumerate(text.replace("\xa0", " ").replace("−", "-").split("\n", _LIMIT_LINES), 1):
        if number > _LIMIT_LINES:
            raise InputError(f"it has no END within {_LIMIT_LINES:,} lines, which is the limit")
        if not line.strip():
            continue
        if not words:
            if line[0].isspace() or re.match(r"REM(?![A-Z0-9])|REMA|TITL|#", line.upper()):
                continue
            start = number
        content, continued, _ = line.partition("!")[0].partition("=")
        words += content.split()
        if words and not continued:
            yield start, words
            words = []
    if words:
        yield start, words


def _is_number(word: str) -> bool:
    return re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", word) is not None


def _numbers(words: list[str], least: int) -> list[float]:
    """Those after the first word."""
    for word in words[1:]:
        if not _is_number(word) or not math.isfinite(float(word)):
            raise InputError(f"{word!r} after {words[0]} is not a number")
    if len(words) - 1 < least:
        raise InputError(f"{words[0]} must be followed by {least} numbers, and has {len(words) - 1}")
    return [float(word) for word in words[1:]]


def _element(word: str) -> str:
    letters = re.match(r"\$?([A-Za-z]*)", word).group(1).capitalize()  # type: ignore[union-attr]
    return letters if len(letters) <= 2 and gemmi.Element(letters).atomic_number else ""


class _Reader:
    """The state that instructions leave for the atoms after them."""

    def __init__(self) -> None:
        self.cell: list[float] = []
        self.lattice = 1
        self.operations = [gemmi.Op("x,y,z")]
        self.elements: list[str] = []
        self.unit: list[float] = []
        self.variables: list[float] = []
        self.temperature: float | None = None
        self.sites: list[Site] = []
        self.part, self.residue, self.in_fragment = 0, "", False
        self.part_occupancy = self.afix_occupancy = _UNSET
        self.riding = False
        self.move = [0.0, 0.0, 0.0, 1.0]

    def read(self, words: list[str]) -> None:
        key = words[0].upper().partition("_")[0][:4]
        if self.in_fragment or key == "FRAG":
            self.in_fragment = key != "FEND"
        elif key == "CELL":
            values = _numbers(words, 7)
            self.cell = values[1:7]
        elif key == "LATT":
            self.lattice = round([*_numbers(words, 0), 1][0])
            if abs(self.lattice) not in _CENTRING:
                raise InputError(f"LATT {self.lattice} is unknown; it runs from 1 to 7, negative without a centre")
        elif key == "SYMM":
            self.operations.append(operation("".join(words[1:])))
        elif key == "SFAC":
            self.elements += [word for word in words[1:] if not _is_number(word)]
        elif key == "UNIT":
            self.unit = _numbers(words, 0)
        elif key == "FVAR":
            self.variables += _numbers(words, 0)
        elif key == "TEMP":
            self.temperature = round([*_numbers(words, 0), 20][0] + 273.15, 6)
        elif key in ("PART", "AFIX", "RESI", "MOVE"):
            self._for_next_atoms(key, words)
        elif key.startswith("+"):
            if not self.elements:
                raise InputError(f"it includes {words[0][1:]}, which may hold its symmetry; paste that file's lines in")
        elif self.cell and key not in _PASSED_OVER.split():
            self._atom(words)

    def _for_next_atoms(self, key: str, words: list[str]) -> None:
        if key == "RESI":
            self.residue = next((f"_{word}" for word in words[1:] if word.isdecimal() and word != "0"), "")
            return
        values = _numbers(words, 0)
        if key == "PART":
            self.part, self.part_occupancy = round([*values, 0][0]), [*values[1:], _UNSET][0]
        elif key == "AFIX":
            self.riding, self.afix_occupancy = bool([*values, 0][0]), [*values[2:], _UNSET][0]
        else:
            self.move = [*values, *[0.0, 0.0, 0.0, 1.0][len(values) :]]

    def _decoded(self, code: float) -> tuple[float, int]:
        """The value of 10 m + p, and its free variable: p, or p·fv(m) for m > 1, or p·(fv(−m) − 1) for m < −1."""
        m = round(code / 10)
        p = round(code - 10 * m, 9)
        if abs(m) <= 1:
            return p, 0
        if abs(m) > len(self.variables):
            raise InputError(f"{code:g} refers to free variable {abs(m)}, which FVAR does not give")
        variable = self.variables[abs(m) - 1]
        return p * (variable if m > 0 else variable - 1), abs(m)

    def _atom(self, words: list[str]) -> None:
        label = words[0]
        if re.fullmatch(r"Q\d+", label.upper()):
            return
        if not 4 <= len(words) - 1 <= 12 and label.isalpha() and len(label) >= 4:
            return  # another program's instruction
        kind, *codes = _numbers(words, 4)
        if kind != round(kind) or not 1 <= kind <= len(self.elements):
            raise InputError(f"atom {label} has the element number {kind:g}, and SFAC lists {len(self.elements)}")
        symbol = _element(self.elements[round(kind) - 1])
        if not symbol:
            raise InputError(f"{self.elements[round(kind) - 1]!r} of SFAC, which atom {label} uses, is no element")
        if self.riding and symbol in ("H", "D") and not any(codes[:3]):
            raise InputError(
                f"SHELXL has not yet placed the riding hydrogen {label}; give the res file of a refinement"
            )
        position = [self._decoded(code)[0] for code in codes[:3]]
        fractional = tuple(shift + self.move[3] * x for shift, x in zip(self.move, position, strict=False))
        overriding = [code for code in (self.part_occupancy, self.afix_occupancy) if code != _UNSET]
        occupancy, variable = self._decoded([*overriding, *codes[3:], _UNSET][0])
        if occupancy > 0:
            assembly = f"free variable {variable}" if variable else ""
            self.sites.append(Site(label + self.residue, symbol, fractional, occupancy, assembly, str(self.part or "")))

    def symmetry(self) -> Symmetry:
        """SYMM leaves out what centring and, for a positive LATT, the inversion centre at the origin make."""
        centre = "-" if self.lattice > 0 else ""
        implied = gemmi.symops_from_hall(f"{centre}{_CENTRING[abs(self.lattice)]} 1")
        return symmetry_of(first * second for first in implied for second in self.operations)

    def formula(self) -> Counter[str]:
        formula: Counter[str] = Counter()
        for word, number in zip(self.elements, self.unit, strict=False):
            symbol = _element(word)
            if symbol and number > 0:
                formula["H" if symbol == "D" else symbol] += round(1000 * number)
        return formula


def _with_chemical_occupancy(site: Site, symmetry: Symmetry, box: np.ndarray) -> Site:
    """SHELX divides an occupancy by the number of operations that leave the site where it is."""
    offsets = symmetry.rotations @ site.fractional + symmetry.translations - site.fractional
    reach = 0.002 if site.group.startswith("-") else SAME_SITE  # a negative PART is disordered about the position
    order = np.count_nonzero(np.linalg.norm((offsets - offsets.round()) @ box, axis=1) < reach)
    return replace(site, occupancy=min(round(site.occupancy * int(order), 3), 1.0))


def read_shelx(text: str) -> Stated:
    """The first structure of the text."""
    reader, last = _Reader(), 0
    for last, words in _instructions(text):
        if words[0].upper() in ("HKLF", "END") and reader.cell:
            break
        try:
            if words[0].upper() == "CELL" and reader.cell:
                raise InputError("a second CELL comes before END; give one structure to a file")
            reader.read(words)
        except InputError as error:
            raise InputError(f"line {last}: {error}") from None
    if not reader.cell:
        raise InputError("it is not a SHELX file: no line starts with CELL")
    if not reader.sites:
        raise InputError("it lists no atoms; give the res file of a solved structure")
    box, symmetry = checked_box(reader.cell), reader.symmetry()
    notes = []
    if (number := len(re.findall(r"^CELL[ \t]", text, re.MULTILINE | re.IGNORECASE))) > 1:
        notes.append(f"it holds {number} structures; the first was read")
    return Stated(
        box,
        symmetry,
        [_with_chemical_occupancy(site, symmetry, box) for site in reader.sites],
        formula=reader.formula(),
        formula_is_guess=True,
        formula_units=1,
        temperature=reader.temperature,
        notes=tuple(notes),
    )
