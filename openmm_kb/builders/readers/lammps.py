"""LAMMPS's text dumps, in each of their styles of coordinates and boxes."""

import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from openmm_kb.core.errors import KBWarning
from openmm_kb.core.units import Floats

# nm in the unit of length, and ps in that of time. A dump that does not state its units is taken to be in Å.
_UNITS = {"real": (0.1, 1e-3), "metal": (0.1, 1.0), "nano": (1.0, 1e3), "si": (1e9, 1e12), "cgs": (1e7, 1e12)}
_UNITS |= {"micro": (1e3, 1e6), "electron": (0.0529177211, 1e-3)}
_STYLES = ("", "u", "s", "su")  # plain, unwrapped, scaled, and both


class _Cell(NamedTuple):
    origin: Floats
    edges: Floats
    periodic: list[bool]


def _take(lines: Iterator[str], count: int) -> list[str]:
    taken = list(itertools.islice(lines, count))
    if len(taken) < count:
        raise EOFError
    return taken


def _cell(words: Sequence[str], rows: Sequence[str]) -> _Cell:
    table = np.loadtxt(rows, ndmin=2)
    periodic = [word == "pp" for word in words[-3:]] if set("".join(words[-3:])) <= set("pfsm") else [True] * 3
    if "abc" in words:
        return _Cell(table[:, 3], table[:, :3], periodic)
    xy, xz, yz = table[:, 2] if table.shape[1] > 2 else (0.0, 0.0, 0.0)
    # A tilted box is given by the bounds of the upright one around it.
    low = table[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    high = table[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0]
    return _Cell(low, np.diag(high - low) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]), periodic)


def _positions(columns: Sequence[str], rows: Sequence[str], cell: _Cell) -> Floats:
    """In the order of the atoms' ids."""
    style = next((style for style in _STYLES if all(axis + style in columns for axis in "xyz")), None)
    if style is None or "id" not in columns:
        raise ValueError(f"its columns are {' '.join(columns)}; dump id, and x y z, xu yu zu, xs ys zs or xsu ysu zsu")
    wanted = ["id", *(axis + style for axis in "xyz")]
    if "u" not in style and {"ix", "iy", "iz"} <= set(columns):
        wanted += ["ix", "iy", "iz"]
    if len(rows[-1].split()) < len(columns) and not rows[-1].endswith("\n"):
        raise EOFError
    table = np.loadtxt(rows, usecols=list(map(columns.index, wanted)), ndmin=2, comments=None)
    table = table[table[:, 0].argsort()]
    if not np.isfinite(table).all() or not np.diff(table[:, 0]).all():
        raise ValueError("a frame has an id twice, or a position that is not a number")
    positions = cell.origin + table[:, 1:4] @ cell.edges if "s" in style else table[:, 1:4]
    if len(wanted) > 4:
        positions = positions + table[:, 4:] @ cell.edges
    return positions


def _upright(positions: Floats, edges: Floats) -> tuple[Floats, Floats]:
    """Both turned so that the first edge lies along x and the second in the xy plane, as OpenMM needs."""
    if not np.triu(edges, 1).any():
        return positions, edges
    turned = np.linalg.cholesky(edges @ edges.T).astype(float)
    return positions @ np.linalg.solve(edges, turned), turned


def _frames(lines: Iterator[str], atoms: int) -> Iterator[tuple[Floats, _Cell, float]]:
    length, tick, time = 0.1, math.nan, math.nan
    cell, begun = None, False
    for line in lines:
        label, *words = line.lower().split()
        if label != "item:" or not words:
            if begun and not line.endswith("\n"):
                raise EOFError
            raise ValueError(f"an ITEM should begin where it has {line.strip()[:60]!r}")
        begun = True
        if words[0] == "units":
            name = _take(lines, 1)[0].strip().lower()
            if name not in _UNITS:
                raise ValueError(f"its units, {name}, have no size in nm")
            length, tick = _UNITS[name]
        elif words[0] == "time":
            time = float(_take(lines, 1)[0]) * tick
        elif words[0] == "timestep":
            _take(lines, 1)
        elif words == ["number", "of", "atoms"]:
            if (found := int(_take(lines, 1)[0])) != atoms:
                raise ValueError(f"a frame has {found} atoms")
        elif words[0] == "box":
            cell = _cell(words, _take(lines, 3))
        elif words[0] == "atoms" and cell is not None:
            positions, edges = _upright(_positions(words[1:], _take(lines, atoms), cell), cell.edges)
            yield positions * length, cell._replace(edges=edges * length), time
            cell = None
        else:
            raise ValueError(f"{line.strip()[:60]!r} has no place in a dump of atoms")
    if cell is not None:
        raise EOFError


def dump_frames(lines: Iterable[str], atoms: int, name: str) -> Iterator[tuple[Floats, Floats | None, float]]:
    """Positions, box and time of each frame. The time is NaN unless the dump states it, and its units."""
    whole = 0
    try:
        for positions, cell, time in _frames((line for line in lines if line.strip()), atoms):
            if not whole and any(cell.periodic) and not all(cell.periodic):
                message = f"{name} is periodic along only some axes, and is taken as periodic along all three"
                warnings.warn(f"{message}; that is right only with enough vacuum", KBWarning, stacklevel=2)
            whole += 1
            yield positions, cell.edges if any(cell.periodic) else None, time
    except EOFError:
        if not whole:
            raise ValueError("it ends within its first frame") from None
        warnings.warn(f"{name} ends within frame {whole + 1}, which is left out", KBWarning, stacklevel=2)
