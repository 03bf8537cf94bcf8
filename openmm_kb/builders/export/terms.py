"""A molecule's System as the plain terms that force-field files hold."""

import copy
import math
from typing import TypeVar

import openmm

from openmm_kb.builders.templates import Molecule
from openmm_kb.core.errors import InputError
from openmm_kb.core.internals import bare

_PLAIN = (openmm.HarmonicBondForce, openmm.HarmonicAngleForce, openmm.PeriodicTorsionForce, openmm.NonbondedForce)
_WATER_STRETCH, _WATER_BEND = 462750.4, 836.8  # Amber's for TIP3P, in kJ/mol/nm² and kJ/mol/rad²
_Force = TypeVar("_Force", bound=openmm.Force)


def force_of(system: openmm.System, kind: type[_Force]) -> _Force:
    """The System's force of this kind, which is added empty if there is none."""
    if not any(isinstance(force, kind) for force in system.getForces()):
        system.addForce(kind())
    return next(force for force in system.getForces() if isinstance(force, kind))


def plain_system(molecule: Molecule) -> openmm.System:
    """A copy with no constraints. The files state rigid water's geometry as that of bonds and an angle."""
    system = copy.deepcopy(molecule.system)
    others = [type(force).__name__ for force in system.getForces() if type(force) not in _PLAIN]
    others = [name for name in others if name != "CMMotionRemover"]
    if any(map(system.isVirtualSite, range(system.getNumParticles()))):
        others.append("virtual site")
    if others:
        raise InputError(
            f"{molecule.name} has a {others[0]}, and only harmonic bonds and angles, periodic torsions and a "
            "NonbondedForce are converted; use the files that its parameters came from"
        )
    rows = map(system.getConstraintParameters, range(system.getNumConstraints()))
    lengths = {(min(a, b), max(a, b)): bare(length) for a, b, length in rows}
    if not lengths:
        return system
    symbols = [atom.element.symbol for atom in molecule.topology.atoms()]
    if symbols != ["O", "H", "H"] or len(lengths) != 3:
        raise InputError(
            f"{molecule.name} has constraints, which are converted only for water with its atoms in the order O, H, H"
        )
    for _ in lengths:
        system.removeConstraint(0)
    for hydrogen in (1, 2):
        force_of(system, openmm.HarmonicBondForce).addBond(0, hydrogen, lengths[0, hydrogen], _WATER_STRETCH)
    angle = 2 * math.asin(lengths[1, 2] / (2 * lengths[0, 1]))
    force_of(system, openmm.HarmonicAngleForce).addAngle(1, 0, 2, angle, _WATER_BEND)
    return system
