"""Every force on a GPU platform against the CPU platform, in a large box that moves and jumps.

A formula on one small configuration cannot show a stale pair list, or a molecule that was wrapped on its own.
"""

import copy
import functools
import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import openmm

from openmm_kb.checks.large_box import CUTOFF, LargeBox
from openmm_kb.core.internals import bare, state_vectors
from openmm_kb.core.platforms import DeviceLike, copy_parameters, probe_context, wrap_together
from openmm_kb.forces.clp import with_clp
from openmm_kb.forces.molecular_cutoff import with_molecular_cutoff
from openmm_kb.forces.wolf_system import with_wolf
from openmm_kb.nucleation.shooting.restraint import CENTRE, STIFFNESS, harmonic_restraint
from openmm_kb.order.geometry import Angle, Distance, Torsion
from openmm_kb.runs.contexts import dynamics_context, simulation_of
from openmm_kb.solvation.alchemy.mixed_system import mix_solutes
from openmm_kb.solvation.decomposition.analysis import EnergyDecomposition
from openmm_kb.solvation.spectra.ghost import ghost_system
from openmm_kb.solvation.spectra.reporter import EnergyGap, GhostReporter
from openmm_kb.surfaces.cleaving import cleave

# This allows for single precision, and for the few pairs that OpenMM's own list misses in a triclinic box under PoCL.
TOLERANCE = 5e-4
# The fastest hydrogens go several times as far as a neighbour list's padding allows.
_STEPS, _TIMESTEP, _KELVIN = 30, 0.002, 300.0
_SMALL_GAP = 100.0  # kJ/mol


@dataclass(frozen=True)
class Trial:
    """A System for the large box, with what its Context needs before it runs."""

    system: openmm.System
    parameters: Mapping[str, float] = field(default_factory=dict)
    prepare: Callable[[openmm.Context], object] = lambda context: None


def _wolf(box: LargeBox, backend: str) -> Trial:
    """Beside a pair force of the user's own, whose cutoff is shorter."""
    system, own = box.system(), openmm.CustomNonbondedForce("-1e-4/(r^6 + 1e-4)")
    own.setNonbondedMethod(own.CutoffPeriodic)
    own.setCutoffDistance(CUTOFF)
    own.setUseLongRangeCorrection(True)
    for _ in range(system.getNumParticles()):
        own.addParticle([])
    own.createExclusionsFromBonds([(first.index, second.index) for first, second in box.topology.bonds()], 2)
    system.addForce(own)
    return Trial(with_wolf(system, backend=backend, alpha=2.0, coulomb_cutoff=0.8, lj_cutoff=CUTOFF))


def _cleaving(box: LargeBox, backend: str) -> Trial:
    cleaved = cleave(
        box.system(), box.positions, 2, backend, alpha=2.0, coulomb_cutoff=0.8, lj_cutoff=CUTOFF, compare_forces=False
    )
    return Trial(cleaved.system, {cleaved.parameter: 0.8})


def _clp(box: LargeBox) -> Trial:
    """The coefficients are artificial."""
    table = {("O", "O"): (1e-3, 2e-3, 2.5e-6), ("O", "H"): (1e-4, 1e-5, 1e-9), ("H", "H"): (1e-4, 1e-5, 1e-9)}
    return Trial(with_clp(box.system(), table, [atom.element.symbol for atom in box.topology.atoms()]))


def _solvation(box: LargeBox) -> Trial:
    mixed = mix_solutes(box.system(pme=True), box.positions, b=box.solutes[:3])
    return Trial(mixed.system, prepare=functools.partial(mixed.set_lambda, lam=0.9))


def _species(box: LargeBox) -> Trial:
    return Trial(EnergyDecomposition(box.system(), None, topology=box.topology).force_groups()[0])


def _ghost(box: LargeBox) -> Trial:
    return Trial(ghost_system(box.system(), box.solutes, pair_sigma_scale=1.05, pair_epsilon_scale=1.5))


def _restraints(box: LargeBox) -> Trial:
    system = box.system()
    wrap_together(system, box.solutes)
    coordinates: list[Any] = [Distance([0, 1], 21), Torsion(0, 3, 9, 21), Angle(0, 3, 21)]
    forces = [coordinate.force(system) for coordinate in coordinates]
    for force in (*forces, openmm.RMSDForce(box.positions, box.solutes)):
        system.addForce(harmonic_restraint(force, None, 0))
    return Trial(system, {STIFFNESS: 200.0, CENTRE: -0.5})


TRIALS: dict[str, Callable[[LargeBox], Trial]] = {
    "Wolf and a second cutoff": functools.partial(_wolf, backend="openmm"),
    "Wolf, numba": functools.partial(_wolf, backend="numba"),
    "cleaving": functools.partial(_cleaving, backend="openmm"),
    "cleaving, numba": functools.partial(_cleaving, backend="numba"),
    "cutoff on whole molecules": lambda box: Trial(with_molecular_cutoff(box.system(), CUTOFF)),
    "Coulomb-London-Pauli": _clp,
    "solute mixing, PME": _solvation,
    "force groups by species": _species,
    "ghost state": _ghost,
    "restraints": _restraints,
}


def disagreement(state: openmm.State, right: openmm.State) -> float:
    """The larger of the relative errors in the energy and in the forces, as a root mean square."""
    forces, expected = (state_vectors(each, openmm.State.Forces) for each in (state, right))
    energy, reference = (bare(each.getPotentialEnergy()) for each in (state, right))
    in_energy = abs(energy - reference) / max(abs(reference), len(forces))  # at least 1 kJ/mol for each atom
    return float(np.maximum(in_energy, np.linalg.norm(forces - expected) / np.linalg.norm(expected)))


def _against(context: openmm.Context, cpu: openmm.Context) -> float:
    state = context.getState(positions=True, energy=True, forces=True)
    cpu.setPeriodicBoxVectors(*state.getPeriodicBoxVectors())
    cpu.setPositions(state_vectors(state, openmm.State.Positions))
    return disagreement(state, cpu.getState(energy=True, forces=True))


def _started(system: openmm.System, box: LargeBox, where: DeviceLike) -> openmm.Context:
    context = dynamics_context(copy.deepcopy(system), openmm.VerletIntegrator(_TIMESTEP), where, seed=1)
    context.setPositions(box.positions)
    return context


def trial_error(make: Callable[[LargeBox], Trial], where: DeviceLike) -> float:
    """The largest relative error of a Trial: after some dynamics, and after jumps in the positions.

    After a jump one force group is evaluated first, which on a GPU uses up the rebuilding of the pair lists.
    """
    box = LargeBox()
    trial = make(box)
    context, cpu = _started(trial.system, box, where), probe_context(trial.system, "CPU")
    copy_parameters(trial.parameters, context)
    trial.prepare(context)
    copy_parameters(context, cpu)
    context.setVelocitiesToTemperature(_KELVIN, 1)
    context.getIntegrator().step(_STEPS)
    errors = [_against(context, cpu)]
    groups = [force.getForceGroup() for force in trial.system.getForces()]
    for number, group in enumerate(sorted({min(groups), max(groups)}), 1):
        context.setPositions(box.jumped(number))
        context.getState(energy=True, groups={group})
        errors.append(_against(context, cpu))
    return float(np.max(errors))


def gap_error(where: DeviceLike) -> float:
    """The largest relative error of a GhostReporter's gap, in a box that a flexible barostat has let tilt."""
    box = LargeBox()
    system, upright = box.system(), np.diag(np.diag(box.box))
    system.setDefaultPeriodicBoxVectors(*upright)
    system.addForce(openmm.MonteCarloFlexibleBarostat(1.0, _KELVIN, 5))
    system.addForce(openmm.AndersenThermostat(_KELVIN, 5.0))
    ghost = ghost_system(system, box.solutes, pair_sigma_scale=1.05, pair_epsilon_scale=1.5)
    context, exact, errors = _started(system, box, where), EnergyGap(system, ghost, platform="CPU"), []
    context.setPeriodicBoxVectors(*box.box)
    context.setVelocitiesToTemperature(_KELVIN, 1)
    simulation, reporter = simulation_of(box.topology, context), GhostReporter(io.StringIO(), _STEPS // 2, ghost)
    simulation.reporters.append(reporter)
    for number in (1, 2):
        simulation.step(_STEPS // 2)
        state = context.getState(positions=True)
        right = exact.compute(state.getPositions(asNumpy=True), state.getPeriodicBoxVectors(asNumpy=True)).total
        assert reporter.gap is not None
        errors.append(abs(reporter.gap.total - right) / max(abs(right), _SMALL_GAP))
        context.setPeriodicBoxVectors(*box.box)
        context.setPositions(box.jumped(number))
    return float(np.max(errors))


def checks(where: DeviceLike) -> dict[str, Callable[[], float]]:
    """Each check by its name, as a function that measures its relative error."""
    found = {name: functools.partial(trial_error, make, where) for name, make in TRIALS.items()}
    return {**found, "ghost gap, flexible barostat": functools.partial(gap_error, where)}
