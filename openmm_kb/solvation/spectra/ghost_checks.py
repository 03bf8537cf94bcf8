"""What two Systems must share to be two states of the same atoms, and the forces in which they differ."""

import copy
import re
from typing import Any

import numpy as np
import openmm

from openmm_kb.core.errors import InputError
from openmm_kb.core.molecules import particle_masses
from openmm_kb.core.read_pair_model import force_label
from openmm_kb.core.units import NM
from openmm_kb.forces.pieces import has_energy

_SETTINGS = {
    "method": "getNonbondedMethod",
    "cutoff": "getCutoffDistance",
    "switching function": "getUseSwitchingFunction",
    "switching distance": "getSwitchingDistance",
    "dispersion correction": "getUseDispersionCorrection",
    "long-range correction": "getUseLongRangeCorrection",
    "Ewald tolerance": "getEwaldErrorTolerance",
    "PME parameters": "getPMEParameters",
    "LJPME parameters": "getLJPMEParameters",
    "reaction field": "getReactionFieldDielectric",
}


def _constraints(system: openmm.System) -> dict[frozenset[int], float]:
    rows = map(system.getConstraintParameters, range(system.getNumConstraints()))
    return {frozenset((a, b)): length.value_in_unit(NM) for a, b, length in rows}


def _sites(system: openmm.System) -> list[str]:
    if not any(map(system.isVirtualSite, range(system.getNumParticles()))):
        return []
    bare = copy.deepcopy(system)
    for k in reversed(range(bare.getNumForces())):
        bare.removeForce(k)
    particles = openmm.XmlSerializer.serialize(bare).partition("<Particles>")[2].partition("</Particles>")[0]
    return re.sub(r' mass="[^"]*"', "", particles).split()


def check_same_atoms(ground: openmm.System, ghost: openmm.System) -> None:
    for name, system in (("system", ground), ("ghost", ghost)):
        if not isinstance(system, openmm.System):
            raise InputError(f"{name} must be an openmm.System, not {type(system).__name__}; see ghost_system")
    if (size := ghost.getNumParticles()) != ground.getNumParticles():
        raise InputError(f"the ghost has {size} atoms and the ground state {ground.getNumParticles()}; they must match")
    if len(heavier := np.flatnonzero(~np.isclose(particle_masses(ground), particle_masses(ghost), rtol=1e-3))):
        raise InputError(f"atom {heavier[0]} has another mass in the ghost; give the same atoms in the same order")
    first, second = _constraints(ground), _constraints(ghost)
    for pair in first | second:
        if abs(first.get(pair, np.inf) - second.get(pair, -np.inf)) > 1e-6:
            raise InputError(
                f"the states differ in the constraint between atoms {sorted(pair)}, which a sudden switch cannot "
                "change; constrain it alike in both, or in neither"
            )
    if _sites(ground) != _sites(ghost):
        raise InputError("the states differ in their virtual sites; they must be placed alike in both")


def _text(force: openmm.Force) -> str:
    try:
        xml = openmm.XmlSerializer.serialize(force)
    except Exception as error:
        raise InputError(f"{force_label(force)} cannot be compared between the states ({error})") from error
    end = xml.index(">", xml.index("<Force"))
    return re.sub(r' (forceGroup|recipForceGroup|name)="[^"]*"', "", xml[:end]) + xml[end:]


def common_forces(ground: openmm.System, ghost: openmm.System, groups: int) -> tuple[list[int], list[int], list[int]]:
    """The indices of the ground state's forces that act alike in both, of its others, and of the ghost's others.

    Barostats, thermostats and the like are the ground state's, whatever the ghost has.
    """
    unmatched: dict[str, list[int]] = {}
    for k, force in enumerate(ghost.getForces()):
        if has_energy(force) and groups >> force.getForceGroup() & 1:
            unmatched.setdefault(_text(force), []).append(k)
    common, own = [], []
    for k, force in enumerate(ground.getForces()):
        if not has_energy(force):
            common.append(k)
        elif groups >> force.getForceGroup() & 1:
            if twins := unmatched.get(_text(force)):
                twins.pop()
                common.append(k)
            else:
                own.append(k)
    return common, own, sorted(k for rest in unmatched.values() for k in rest)


def _settings(force: openmm.Force) -> dict[str, Any]:
    found = {name: getattr(force, getter)() for name, getter in _SETTINGS.items() if hasattr(force, getter)}
    if not force.getUseSwitchingFunction():
        del found["switching distance"]
    return {"method": force.NoCutoff} if force.getNonbondedMethod() == force.NoCutoff else found


def check_same_settings(first: list[openmm.Force], second: list[openmm.Force], common: list[openmm.Force]) -> None:
    """Refuse a gap that would measure cutoffs or methods, and global parameters that cannot have two values."""
    for kind in (openmm.NonbondedForce, openmm.CustomNonbondedForce):
        ours, theirs = ([_settings(force) for force in each if isinstance(force, kind)] for each in (first, second))
        if kind is openmm.NonbondedForce and len(ours) != len(theirs):
            raise InputError("the two states must have the same number of NonbondedForces")
        for one, other in zip(ours, theirs, strict=False):
            if names := [name for name in one if name in other and one[name] != other[name]]:
                raise InputError(
                    f"the two states' {kind.__name__}s differ in their {names[0]} ({one[names[0]]} and "
                    f"{other[names[0]]}); build both Systems with the same options"
                )
    defaults: dict[str, float] = {}
    for force in (*common, *first, *second):
        for k in range(force.getNumGlobalParameters() if hasattr(force, "getNumGlobalParameters") else 0):
            name, value = force.getGlobalParameterName(k), force.getGlobalParameterDefaultValue(k)
            if defaults.setdefault(name, value) != value:
                raise InputError(
                    f"the global parameter {name} has another value in the ghost, but a Context holds only one; "
                    "give it another name there, or write its value into the expression"
                )
