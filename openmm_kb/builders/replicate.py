"""Copies of one molecule's particles, constraints, virtual sites and bonded terms, added to a System.

ParmEd can multiply a Structure, but a System must first become one, and that keeps only the functional forms that
ParmEd knows: GROMOS bonds, other custom terms and most virtual sites would be lost. It is also an optional dependency.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any

import openmm

from openmm_kb.core.errors import UnsupportedForceError
from openmm_kb.core.internals import bare
from openmm_kb.core.read_pair_model import force_label, is_nonbonded

Term = tuple[list[int], list[Any]]  # its atoms and its parameters

# The word in each force's methods, and the number of atom indices that its terms start with.
_TERMS = {
    "HarmonicBondForce": ("Bond", 2),
    "CustomBondForce": ("Bond", 2),
    "HarmonicAngleForce": ("Angle", 3),
    "CustomAngleForce": ("Angle", 3),
    "PeriodicTorsionForce": ("Torsion", 4),
    "RBTorsionForce": ("Torsion", 4),
    "CustomTorsionForce": ("Torsion", 4),
    "CMAPTorsionForce": ("Torsion", 8),  # after the number of its map
}


def force_terms(force: openmm.Force) -> list[Term]:
    """Each term of a bonded force."""
    kind = type(force).__name__
    if kind == "CMMotionRemover":
        return []
    if kind not in _TERMS:
        raise UnsupportedForceError(f"cannot replicate {force_label(force)}; build the whole System yourself")
    word, size = _TERMS[kind]
    rows = map(getattr(force, f"get{word}Parameters"), range(getattr(force, f"getNum{word}s")()))
    if kind == "CMAPTorsionForce":
        return [(row[1:], row[:1]) for row in rows]
    return [(row[:size], list(map(bare, row[size:]))) for row in rows]


def _with_terms(force: openmm.Force, terms: Sequence[Term]) -> openmm.Force:
    """A force like this one, with these terms in place of its own. OpenMM removes terms only through its XML."""
    word = _TERMS[type(force).__name__][0]
    text = re.sub(rf"(?s)<{word}s>.*</{word}s>", f"<{word}s/>", openmm.XmlSerializer.serialize(force))
    result = openmm.XmlSerializer.deserialize(text)
    add = getattr(result, f"add{word}")
    for atoms, values in terms:
        if isinstance(force, openmm.CMAPTorsionForce):
            add(*values, *atoms)
        else:
            add(*atoms, *values)
    return result


def _moved_site(site: openmm.VirtualSite, place: Callable[[int], int]) -> openmm.VirtualSite:
    atoms = [place(site.getParticle(k)) for k in range(site.getNumParticles())]
    if isinstance(site, openmm.TwoParticleAverageSite | openmm.ThreeParticleAverageSite):
        return type(site)(*atoms, *map(site.getWeight, range(len(atoms))))
    if isinstance(site, openmm.OutOfPlaneSite):
        return type(site)(*atoms, site.getWeight12(), site.getWeight13(), site.getWeightCross())
    if isinstance(site, openmm.LocalCoordinatesSite):
        weights = site.getOriginWeights(), site.getXWeights(), site.getYWeights()
        return type(site)(atoms, *weights, site.getLocalPosition())
    raise UnsupportedForceError(f"cannot replicate a {type(site).__name__}; build the whole System yourself")


def add_copies(target: openmm.System, molecule: openmm.System, copies: int) -> None:
    """Add everything but the nonbonded forces to `target`, `copies` times."""
    size = molecule.getNumParticles()
    offsets = range(target.getNumParticles(), target.getNumParticles() + copies * size, size)
    masses = [molecule.getParticleMass(k) for k in range(size)]
    constraints = [molecule.getConstraintParameters(k) for k in range(molecule.getNumConstraints())]
    sites = {k: molecule.getVirtualSite(k) for k in range(size) if molecule.isVirtualSite(k)}
    for offset in offsets:
        for mass in masses:
            target.addParticle(mass)
        for first, second, length in constraints:
            target.addConstraint(first + offset, second + offset, length)
        for atom, site in sites.items():
            target.setVirtualSite(atom + offset, _moved_site(site, offset.__add__))
    for force in molecule.getForces():
        terms = [] if is_nonbonded(force) else force_terms(force)
        if terms:
            moved = [([atom + offset for atom in atoms], values) for offset in offsets for atoms, values in terms]
            target.addForce(_with_terms(force, moved))


def add_part(target: openmm.System, whole: openmm.System, atoms: Sequence[int]) -> None:
    """Add everything but the nonbonded forces of one of the molecules in `whole` to the empty `target`."""
    place = {atom: target.addParticle(whole.getParticleMass(atom)) for atom in atoms}
    for first, second, length in map(whole.getConstraintParameters, range(whole.getNumConstraints())):
        if first in place:
            target.addConstraint(place[first], place[second], length)
    for atom in filter(whole.isVirtualSite, atoms):
        target.setVirtualSite(place[atom], _moved_site(whole.getVirtualSite(atom), place.__getitem__))
    for force in whole.getForces():
        terms = [] if is_nonbonded(force) else force_terms(force)
        inside = [([place[atom] for atom in own], values) for own, values in terms if set(own) <= place.keys()]
        if inside:
            target.addForce(_with_terms(force, inside))
