"""A harmonic restraint on any coordinate that is the energy of a force."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import openmm

from openmm_kb.core.computations import original_system
from openmm_kb.core.couplings import is_bath
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.frames import Frame
from openmm_kb.core.internals import state_vectors
from openmm_kb.core.platforms import Device, copy_parameters, is_gpu, probe_context, wrap_together
from openmm_kb.order.parameters import force_of
from openmm_kb.runs.contexts import force_named
from openmm_kb.runs.integrators import fastest_group
from openmm_kb.sampling.dynamics import Dynamics

STIFFNESS = "kb_restraint_k"
CENTRE = "kb_restraint_centre"
_NAME = "kb restraint"
_OF_SHAPE = (openmm.RMSDForce, openmm.RGForce, openmm.OrientationRestraintForce)  # they know of no periodic box


def harmonic_restraint(coordinate: openmm.Force, period: float | None, group: int) -> openmm.CustomCVForce:
    """½ k (q − centre)², with both as global parameters that start at zero. It takes ownership of `coordinate`."""
    wrapped = f"d - {float(period)!r}*floor(d/{float(period)!r} + 0.5)" if period else "d"
    restraint = openmm.CustomCVForce(f"0.5*{STIFFNESS}*({wrapped})^2; d = q - {CENTRE}")
    restraint.addCollectiveVariable("q", coordinate)
    restraint.addGlobalParameter(STIFFNESS, 0.0)
    restraint.addGlobalParameter(CENTRE, 0.0)
    restraint.setForceGroup(group)
    restraint.setName(_NAME)
    return restraint


def coordinate_force(coordinate: Any, system: openmm.System) -> openmm.Force:
    """A new force whose energy is the coordinate, from a force or an order parameter with a gradient."""
    if isinstance(coordinate, openmm.Force):
        return copy.deepcopy(coordinate)
    return force_of(coordinate, original_system(system))


def _parts(force: openmm.Force) -> Iterator[Any]:
    """The force, and all those inside it."""
    yield force
    if isinstance(force, openmm.CustomCVForce):
        for index in range(force.getNumCollectiveVariables()):
            yield from _parts(force.getCollectiveVariable(index))


def restrained_system(
    context: openmm.Context, force: openmm.Force, period: float | None, platform: str | None = None
) -> openmm.System:
    """A copy of the Context's System, with a restraint on the energy of `force` that acts under its integrator."""
    system = copy.deepcopy(original_system(context.getSystem()))
    if system.usesPeriodicBoundaryConditions() and is_gpu(Device.of(context, platform).platform):
        for part in _parts(force):
            if isinstance(part, _OF_SHAPE):
                wrap_together(system, part.getParticles() or range(system.getNumParticles()))
    system.addForce(harmonic_restraint(copy.deepcopy(force), period, fastest_group(context.getIntegrator())))
    return system


def restrained_value(context: openmm.Context) -> tuple[float]:
    """The coordinate, in a Context of a `restrained_system`."""
    return force_named(context, _NAME).getCollectiveVariableValues(context)


def values_at(system: openmm.System, dynamics: Dynamics, frames: Sequence[Frame]) -> list[float]:
    """The coordinate of a `restrained_system` at each frame, checked. No device has to compile for this."""
    system = copy.deepcopy(system)
    for index in reversed(range(system.getNumForces())):
        if is_bath(system.getForce(index)):
            system.removeForce(index)
        else:
            system.getForce(index).setForceGroup(int(system.getForce(index).getName() == _NAME))
    values = []
    try:
        context = probe_context(system, "Reference" if dynamics.platform == "Reference" else "CPU")
        copy_parameters(dynamics.parameters, context)
        for frame in frames:
            if frame.box is not None:
                context.setPeriodicBoxVectors(*frame.box)
            context.setPositions(frame.positions)
            context.computeVirtualSites()
            values.append(restrained_value(context)[0])
    except openmm.OpenMMException as error:
        raise InputError(f"OpenMM cannot compute this coordinate in this System: {error}") from None
    _check_it_can_move(context, dynamics, values[-1])
    if is_gpu(dynamics.platform) and dynamics.box is not None:
        _check_external(context, frames)
    return values


def _check_it_can_move(context: openmm.Context, dynamics: Dynamics, value: float) -> None:
    context.setParameter(STIFFNESS, 1.0)
    context.setParameter(CENTRE, value + 1e-3)
    pulled = state_vectors(context.getState(forces=True, groups={1}), openmm.State.Forces).any(axis=1)
    if pulled.any() and not dynamics.masses[pulled].any():
        raise InputError(
            f"the coordinate depends only on atoms that a mass of zero freezes, such as atom {pulled.argmax()}, "
            "so a restraint cannot move it; give them their masses"
        )


def _check_external(context: openmm.Context, frames: Sequence[Frame]) -> None:
    """A GPU moves each molecule's mean position into the box, and an external force sees it there."""
    atoms = {
        part.getParticleParameters(index)[0]
        for part in _parts(force_named(context, _NAME))
        if isinstance(part, openmm.CustomExternalForce) and "periodicdistance" not in part.getEnergyFunction()
        for index in range(part.getNumParticles())
    }
    if not atoms:
        return
    cause = "the coordinate is a CustomExternalForce, which on a GPU sees each molecule wrapped into the box"
    remedy = "write it with periodicdistance, or use the CPU platform"
    for molecule in context.getMolecules():
        if not atoms.isdisjoint(molecule):
            for frame in frames:
                assert frame.box is not None
                middle = frame.positions[list(molecule)].mean(axis=0)
                if ((middle < 0) | (middle >= np.diag(frame.box))).any():
                    raise InputError(f"{cause}, and atom {molecule[0]} starts outside it; {remedy}")
    warnings.warn(f"{cause}, so it jumps if one of its molecules leaves the box; {remedy}", KBWarning, stacklevel=4)
