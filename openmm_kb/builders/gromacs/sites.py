"""GROMACS's constructions of virtual sites, as OpenMM's."""

import math
from collections.abc import Callable, Sequence

import openmm

from openmm_kb.builders.gromacs.lines import Line

SITE_SECTIONS = tuple(f"{word}{size}" for word in ("virtualsites", "dummies") for size in "1234n")
_PARAMETERS = {(1, 1): 0, (2, 1): 1, (2, 2): 1, (3, 1): 2, (3, 2): 2, (3, 3): 2, (3, 4): 3, (4, 2): 3}

_Indices = Callable[[Line, range], tuple[int, ...]]


def _in_frame(
    atoms: Sequence[int], x: Sequence[float], y: Sequence[float], position: Sequence[float]
) -> openmm.VirtualSite:
    """At a position in a frame whose origin is the first atom."""
    origin = [1.0] + [0.0] * (len(atoms) - 1)
    return openmm.LocalCoordinatesSite(atoms, origin, x, y, openmm.Vec3(*position))


def _average(atoms: Sequence[int], weights: Sequence[float]) -> openmm.VirtualSite:
    if len(atoms) == 1:
        return openmm.TwoParticleAverageSite(atoms[0], atoms[0], 1.0, 0.0)
    if len(atoms) == 2:
        return openmm.TwoParticleAverageSite(*atoms, *weights)
    if len(atoms) == 3:
        return openmm.ThreeParticleAverageSite(*atoms, *weights)
    rest = [0.0] * (len(atoms) - 3)
    return openmm.LocalCoordinatesSite(atoms, weights, [-1, 1, 0, *rest], [-1, 0, 1, *rest], openmm.Vec3(0, 0, 0))


def _centre(line: Line, indices: _Indices, masses: Sequence[float]) -> openmm.VirtualSite:
    """Of geometry, of mass, or of given weights."""
    function = line.whole(1)
    if function not in (1, 2, 3):
        raise line.refusal("the function must be 1, 2 or 3")
    columns = range(2, len(line.words), 2 if function == 3 else 1)
    atoms = indices(line, columns)
    if function == 3:
        weights = [line.real(column + 1) for column in columns]
    else:
        weights = [masses[atom] if function == 2 else 1.0 for atom in atoms]
    if sum(weights) <= 0:
        raise line.refusal("the site needs atoms with some weight")
    return _average(atoms, [weight / sum(weights) for weight in weights])


def virtual_site(line: Line, indices: _Indices, masses: Sequence[float]) -> openmm.VirtualSite:
    """`indices` reads the atoms in some columns of a line."""
    if line.section.endswith("n"):
        return _centre(line, indices, masses)
    size = int(line.section[-1])
    atoms = indices(line, range(1, size + 1))
    form = size, line.whole(size + 1) if len(line.words) > size + 1 else 1
    if form not in _PARAMETERS:
        raise line.refusal(f"function {form[1]} of this kind of virtual site is not supported")
    values = line.numbers(size + 2, _PARAMETERS[form])
    if len(values) < _PARAMETERS[form]:
        raise line.refusal("give the site's parameters on this line; gmx dump shows those that grompp derives")
    a, b, c = (*values, 0.0, 0.0, 0.0)[:3]
    match form:
        case (2, 2):  # at a fixed distance along a bond
            return _in_frame(atoms, [-1, 1], [0, 0], [a, 0, 0])
        case (3, 2):  # at a fixed distance towards a point between two atoms
            return _in_frame(atoms, [-1, 1 - a, a], [0, 0, 0], [b, 0, 0])
        case (3, 3):  # at a fixed angle and distance
            angle = a * math.pi / 180
            return _in_frame(atoms, [-1, 1, 0], [0, -1, 1], [b * math.cos(angle), b * math.sin(angle), 0])
        case (3, 4):
            return openmm.OutOfPlaneSite(*atoms, a, b, c)
        case (4, 2):  # at a fixed distance along a normal
            return _in_frame(atoms, [1 - a, -1, a, 0], [1 - b, -1, 0, b], [0, 0, c])
    return _average(atoms, [1 - a - b, a, b][:size])
