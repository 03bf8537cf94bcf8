"""Elements from masses, where a file's atomic numbers or atom names mislead, and bonds from distances."""

import functools
import re
from collections.abc import Sequence

import numpy as np
from openmm import app

from openmm_kb.core.box import minimum_image
from openmm_kb.core.internals import bare
from openmm_kb.core.molecules import covalent_lengths
from openmm_kb.core.units import Floats

_HYDROGEN = 1.008
_HEAVIEST_HYDROGEN = 4.6  # with mass repartitioned to it
_LAST = 92
_EXACT = 0.012  # less than the 0.020 between CH2 and N
_STRETCH = 1.25  # of the usual single bond
_IONS = (3, 11, 12, 19, 20, 37, 38, 55, 56)  # alkali and alkaline earth metals, which form no bonds in a force field


@functools.cache
def _masses() -> Floats:
    """By atomic number, from 1."""
    return np.array([bare(app.Element.getByAtomicNumber(number).mass) for number in range(1, _LAST + 1)])


def _named(name: str) -> list[int]:
    """The atomic numbers that an atom's name may mean: by its first two letters, and by its first."""
    letters = re.match(r"\d*([A-Za-z]*)", name)[1].upper()  # type: ignore[index]
    symbols = {app.Element.getByAtomicNumber(number).symbol.upper(): number for number in range(1, _LAST + 1)}
    return [symbols[start] for start in dict.fromkeys([letters[:2], letters[:1]]) if start in symbols]


@functools.lru_cache(maxsize=4096)
def _heavy(masses: tuple[float, float], name: str, stated: int | None) -> int:
    """`masses` are the atom's own, and that with what its hydrogens were given. Zero stands for no element."""
    misfit = np.abs(np.subtract.outer(_masses(), masses)).min(axis=1)
    united = _masses()[5] + _HYDROGEN * np.arange(5)  # C to CH4
    misfit[5] = np.abs(np.subtract.outer(united, masses)).min()
    best = int(misfit.argmin()) + 1
    named = _named(name)
    likely = [stated] if stated else []
    if misfit[best - 1] < _EXACT and not float(masses[0]).is_integer():
        return next((number for number in likely + named if misfit[number - 1] < 1.25 * _EXACT), best)
    if stated:
        return stated
    if fitting := [number for number in named if misfit[number - 1] < 0.6]:
        return fitting[0]
    if misfit[best - 1] < 0.1:
        return best
    return named[-1] if named and stated is None else 0


def elements_by_mass(
    masses: Sequence[float], names: Sequence[str], numbers: Sequence[int | None], bonds: Sequence[tuple[int, int]]
) -> list[app.Element | None]:
    """Each atom's element. A mass that is exactly an element's outweighs the atomic number, and that the name.

    United carbon atoms, deuterium and repartitioned hydrogen masses are recognised.
    """
    numbers = [number if number is None or 0 < number <= _LAST else 0 for number in numbers]
    bonded = {atom for bond in bonds for atom in bond}
    light = [0.5 < mass < _HEAVIEST_HYDROGEN and (k in bonded or mass < 3.5) for k, mass in enumerate(masses)]
    restored = list(masses)
    for bond in bonds:
        for hydrogen, other in (bond, bond[::-1]):
            if light[hydrogen] and not light[other]:
                restored[other] += masses[hydrogen] - _HYDROGEN
    found = []
    for k, (mass, name, stated) in enumerate(zip(masses, names, numbers, strict=True)):
        if light[k] and (not stated or stated == 1 or abs(mass - _HYDROGEN) < 0.005):
            number = 1
        elif light[k] or mass <= 0.5:
            number = stated or 0
        else:
            number = _heavy((mass, restored[k]), name, stated)
        found.append(app.Element.getByAtomicNumber(number) if number else None)
    return found


@functools.lru_cache(maxsize=4096)
def element_by_name(name: str, alone: bool) -> app.Element | None:
    """For a file with no masses. CA is calcium only if it is `alone` in its residue."""
    named = _named(name)
    if not named:
        return None
    two_letters = alone or named[0] in (17, 35) or name[1:2].islower()
    if not two_letters and len(named) == 1 and len(app.Element.getByAtomicNumber(named[0]).symbol) == 2:
        return None if name.upper().startswith(("M", "L", "D", "E")) else app.Element.getByAtomicNumber(named[0])
    return app.Element.getByAtomicNumber(named[0] if two_letters else named[-1])


def chemical_bonds(bonds: Sequence[tuple[int, int]], elements: Sequence[app.Element | None]) -> list[tuple[int, int]]:
    """Each bond once, and without the H-H link that makes a water rigid."""
    hydrogen = [element is app.element.hydrogen for element in elements]
    held = {atom for a, b in bonds if hydrogen[a] != hydrogen[b] for atom in (a, b) if hydrogen[atom]}
    once = {frozenset(bond): bond for bond in bonds}
    return [(a, b) for a, b in once.values() if not (a in held and b in held)]


def bonds_by_distance(atoms: Sequence[app.Atom], positions: Floats, box: Floats | None) -> list[tuple[int, int]]:
    """Among a few atoms, by their places in `atoms`. A hydrogen is bonded only to its nearest heavy atom."""
    numbers = np.array([atom.element.atomic_number if atom.element else 0 for atom in atoms])
    numbers[np.isin(numbers, _IONS)] = 0
    pairs = np.column_stack(np.triu_indices(len(atoms), 1))
    pairs = pairs[(numbers[pairs] > 0).all(axis=1)]
    if (numbers > 1).any():
        pairs = pairs[(numbers[pairs] > 1).any(axis=1)]
    if not len(pairs):
        return []
    own = positions[[atom.index for atom in atoms]]
    distances = np.linalg.norm(minimum_image(own[pairs[:, 0]] - own[pairs[:, 1]], box), axis=1)
    near = distances < _STRETCH * covalent_lengths(numbers, pairs)
    bonds = []
    taken: set[int] = set()
    for a, b in pairs[near][distances[near].argsort()].tolist():
        hydrogens = {atom for atom in (a, b) if numbers[atom] == 1}
        if not hydrogens & taken:
            bonds.append((a, b))
            taken |= hydrogens
    return sorted(bonds)
