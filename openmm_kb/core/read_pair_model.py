"""The one reader that turns a System's nonbonded forces into a PairModel."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import openmm

from openmm_kb.core.computations import MOLECULAR_FORCE_NAME, is_accelerated, molecular_computation, original_system
from openmm_kb.core.errors import UnsupportedForceError
from openmm_kb.core.formulas import Call, Tables, evaluate, expand, free_names, parse, walk
from openmm_kb.core.internals import bare
from openmm_kb.core.molecules import excluded_pairs
from openmm_kb.core.pair_model import BIAS_FORCE_NAME, Exceptions, PairModel, lennard_jones, mix
from openmm_kb.core.units import Floats, Ints

MAX_TYPES = 4096  # the tables grow as its square

# Bonded terms, restraints, thermostats and barostats: none is part of the potential between two molecules.
_NOT_NONBONDED = frozenset(
    """AmoebaTorsionTorsionForce AndersenThermostat CMAPTorsionForce CMMotionRemover CustomAngleForce CustomBondForce
    CustomCentroidBondForce CustomCompoundBondForce CustomExternalForce CustomTorsionForce CustomVolumeForce
    HarmonicAngleForce HarmonicBondForce MonteCarloAnisotropicBarostat MonteCarloBarostat MonteCarloFlexibleBarostat
    MonteCarloMembraneBarostat OrientationRestraintForce PeriodicTorsionForce RBTorsionForce RGForce RMSDForce
    RPMDMonteCarloBarostat""".split()  # noqa: SIM905
)


def is_nonbonded(force: openmm.Force) -> bool:
    """False only for the forces known not to be."""
    if isinstance(force, openmm.CustomCVForce):
        return any(is_nonbonded(force.getCollectiveVariable(k)) for k in range(force.getNumCollectiveVariables()))
    if type(force) is openmm.Force:
        return force.getName() != BIAS_FORCE_NAME
    return type(force).__name__ not in _NOT_NONBONDED


def force_label(force: openmm.Force) -> str:
    """A force's class, and its name where it has one of its own."""
    kind = type(force).__name__
    return kind if force.getName() == kind else f"{kind} {force.getName()!r}"


def _refuse(what: str) -> UnsupportedForceError:
    return UnsupportedForceError(
        f"cannot interpret {what}. Only fixed charges in one NonbondedForce and 12-6 Lennard-Jones terms are "
        "supported: use such a force field, or pass a copy of the System without that force"
    )


def global_defaults(force: openmm.Force) -> dict[str, float]:
    indices = range(force.getNumGlobalParameters())
    return {force.getGlobalParameterName(k): force.getGlobalParameterDefaultValue(k) for k in indices}


def _globals(force: openmm.Force, overrides: Mapping[str, float]) -> dict[str, float]:
    return {name: overrides.get(name, value) for name, value in global_defaults(force).items()}


def parameter_table(get: Callable[[int], list[Any]], rows: int, columns: int) -> Floats:
    """Rows of parameters as numbers. OpenMM returns its own units, so no Quantity needs converting."""
    return np.array([[bare(x) for x in get(k)] for k in range(rows)], float).reshape(rows, columns)


def standard_parameters(force: openmm.NonbondedForce, values: Mapping[str, float]) -> tuple[Floats, Floats]:
    particles = parameter_table(force.getParticleParameters, force.getNumParticles(), 3)
    exceptions = parameter_table(force.getExceptionParameters, force.getNumExceptions(), 5)
    for k in range(force.getNumParticleParameterOffsets()):
        name, index, *scales = force.getParticleParameterOffset(k)
        particles[index] += values[name] * np.array(scales)
    for k in range(force.getNumExceptionParameterOffsets()):
        name, index, *scales = force.getExceptionParameterOffset(k)
        exceptions[index, 2:] += values[name] * np.array(scales)
    return particles, exceptions


def _lookup(function: openmm.Discrete2DFunction) -> Callable[[Floats, Floats], Floats]:
    width, height, values = function.getFunctionParameters()
    table = np.reshape(values, (height, width))
    return lambda x, y: table[np.rint(y).astype(int), np.rint(x).astype(int)]


def _switch_range(force: openmm.CustomNonbondedForce, values: Mapping[str, float]) -> tuple[float, float] | None:
    """The two fixed distances at which the expression has steps, of which the cutoff may be the second."""
    points = set()
    try:
        for node in walk(parse(force.getEnergyFunction())):
            if isinstance(node, Call) and node.function == "step" and "r" in free_names(node):
                line = expand(node.arguments[0], values, {})
                if len(line) != 2 or 0 not in line:
                    return None
                power = max(line, key=abs)
                points.add(round(abs(line[0] / line[power]) ** (1 / power), 9))
    except ValueError:
        return None
    if len(points) == 1:
        points.add(bare(force.getCutoffDistance()))
    return (min(points), max(points)) if len(points) == 2 else None


def _switched(power: int, r: float, on: float, off: float) -> float:
    """What CHARMM's force switch puts for r to the minus `power`: Steinbach and Brooks, J. Comput. Chem. 15, 667."""
    half = power / 2
    if r <= on:
        return r**-power - (on * off) ** -half
    return off**half / (off**half - on**half) * (r**-half - off**-half) ** 2


def _unswitched(expression: str, values: Mapping[str, Any], tables: Tables, on: float, off: float) -> dict[float, Any]:
    """The coefficients of r⁻¹² and r⁻⁶ before the switch; ValueError if the expression is not that switch."""
    inner = expand(expression, values, tables, near=on / 2)
    series: dict[float, Any] = {power: inner.get(power, 0.0) for power in (-12, -6)}
    for r in (0.5 * on, 0.9 * on, *np.linspace(on, off, 6)[1:-1].tolist()):
        parts = [value * _switched(-int(power), r, on, off) for power, value in series.items()]
        error = evaluate(expression, {**values, "r": r}, tables) - sum(parts)
        if not np.all(np.abs(error) <= 1e-6 * sum(map(np.abs, parts))):
            raise ValueError("it has steps in r, but is not CHARMM's force switch of a 12-6 potential")
    return series


def _custom_tables(
    force: openmm.CustomNonbondedForce, rows: Floats, values: Mapping[str, float], switched: bool
) -> Floats:
    """c12, c6 and c4 for every pair of `rows` of per-particle parameters."""
    label = f"{force_label(force)} with energy {force.getEnergyFunction()!r}"
    if force.getNumInteractionGroups():
        raise _refuse(f"{label}: it has interaction groups")
    names: dict[str, Any] = dict(values)
    for k in range(force.getNumPerParticleParameters()):
        name = force.getPerParticleParameterName(k)
        names |= {f"{name}1": rows[:, k, None], f"{name}2": rows[None, :, k]}
    tables = {
        force.getTabulatedFunctionName(k): _lookup(function)
        for k in range(force.getNumTabulatedFunctions())
        if isinstance(function := force.getTabulatedFunction(k), openmm.Discrete2DFunction)
    }
    switch = _switch_range(force, values)
    try:
        if switch:
            series = _unswitched(force.getEnergyFunction(), names, tables, *switch)
        else:
            series = expand(force.getEnergyFunction(), names, tables)
    except (ValueError, IndexError) as error:
        raise _refuse(f"{label}: {error}") from None
    if switch and not switched:
        raise UnsupportedForceError(
            f"{force_label(force)} has CHARMM's force switch, which this calculation cannot keep; pass the System as "
            "it is before the switch is added (in CHARMM-GUI's script, before vfswitch)"
        )
    if others := sorted(set(series) - {-12, -6, -4}):
        raise _refuse(f"{label}: it has a term in r^{others[0]:g}")
    c12, c6, c4 = (np.broadcast_to(series.get(power, 0.0), (len(rows), len(rows))) for power in (-12, -6, -4))
    if not all(np.isfinite(table).all() and np.allclose(table, table.T, rtol=1e-6, atol=0) for table in (c12, c6, c4)):
        raise _refuse(f"{label}: its coefficients are not finite and symmetric")
    return np.array([c12, -c6, -c4])


def _common_exclusions(forces: list[openmm.Force]) -> Ints:
    first, *others = map(excluded_pairs, forces)
    for force, pairs in zip(forces[1:], others, strict=True):
        if not np.array_equal(first, pairs):
            raise UnsupportedForceError(
                f"{force_label(forces[0])} and {force_label(force)} exclude different pairs of atoms; "
                "give all nonbonded forces the same exclusions, as OpenMM's CPU and GPU platforms require"
            )
    return first


def _refuse_polarization(force: openmm.Force) -> UnsupportedForceError:
    return UnsupportedForceError(
        f"{force_label(force)} has a term in r^-4, which this calculation cannot include; "
        "use a force field with only Coulomb and 12-6 Lennard-Jones terms"
    )


def _nonbonded_forces(system: openmm.System, skip: Collection[int]) -> dict[int, openmm.Force]:
    if not isinstance(system, openmm.System):
        raise UnsupportedForceError(f"system must be an openmm.System, not {type(system).__name__}")
    return {k: force for k, force in enumerate(system.getForces()) if k not in skip and is_nonbonded(force)}


def _check_forces(system: openmm.System, forces: dict[int, openmm.Force]) -> None:
    if any(force.getName() == MOLECULAR_FORCE_NAME for force in forces.values()):
        raise UnsupportedForceError(
            "this calculation cannot use the forces of a System from with_molecular_cutoff(); pass the original System"
        )
    if is_accelerated(system):
        raise UnsupportedForceError(
            "this calculation cannot use a System from accelerate(); pass original_system(system)"
        )
    kinds = (openmm.NonbondedForce, openmm.CustomNonbondedForce)
    if unknown := [force_label(force) for force in forces.values() if not isinstance(force, kinds)]:
        raise _refuse(", ".join(unknown))
    if not forces:
        raise UnsupportedForceError("the System has no NonbondedForce or CustomNonbondedForce, so no pair potential")
    if sum(isinstance(force, openmm.NonbondedForce) for force in forces.values()) > 1:
        raise _refuse("a second NonbondedForce")
    for force in forces.values():
        if force.getNumParticles() != system.getNumParticles():
            raise UnsupportedForceError(
                f"{force_label(force)} has {force.getNumParticles()} particles but the System has "
                f"{system.getNumParticles()}; add every particle to it"
            )


def read_pair_model(
    system: openmm.System,
    parameters: Mapping[str, float] | None = None,
    *,
    skip: Collection[int] = (),
    polarization: bool = False,
    tuned: bool = False,
    switched: bool = False,
) -> PairModel:
    """The pair model of a System, whatever its cutoffs, switching and long-range method.

    `parameters` overrides the defaults of global parameters. `skip` lists forces, by index, that the caller accounts
    for itself; any other nonbonded force that is not Coulomb plus 12-6 Lennard-Jones is refused. So is a term in r⁻⁴,
    unless the caller says with `polarization` that it handles the model's `c4`. A caller that needs only the model, and
    not the forces that it came from, says `tuned` to read a System from `with_molecular_cutoff` or
    `accelerate` too.
    That, or `switched`, also reads CHARMM's force switch as the plain 12-6 terms; other callers would lose it unawares.
    """
    if tuned and not skip:
        system = original_system(system)
    forces = _nonbonded_forces(system, skip)
    if tuned and len(forces) == 1 and (held := molecular_computation(*forces.values())):
        if held.model.c4 is not None and not polarization:
            raise _refuse_polarization(*forces.values())
        return dataclasses.replace(held.model, forces=tuple(forces), parameters={})
    _check_forces(system, forces)
    size = system.getNumParticles()
    values = {name: x for force in forces.values() for name, x in _globals(force, parameters or {}).items()}
    particles, special = np.zeros((size, 3)), np.zeros((0, 5))
    custom = []
    for force in forces.values():
        if isinstance(force, openmm.NonbondedForce):
            if not force.getIncludeDirectSpace():
                raise _refuse(f"{force_label(force)}: its direct space is switched off")
            particles, special = standard_parameters(force, values)
        else:
            custom.append(
                (force, parameter_table(force.getParticleParameters, size, force.getNumPerParticleParameters()))
            )
    charges, sigma, epsilon = particles.T
    sigma = np.where(epsilon == 0, 0.0, sigma)

    signatures = np.column_stack([sigma, epsilon, *(rows for _, rows in custom)])
    _, examples, types = np.unique(signatures, axis=0, return_index=True, return_inverse=True)
    types, examples = examples.argsort().argsort()[types], np.sort(examples)  # numbered in order of appearance
    if len(examples) > MAX_TYPES:
        raise UnsupportedForceError(f"the System has {len(examples)} Lennard-Jones types; the limit is {MAX_TYPES}")
    c12, c6 = mix(sigma[examples], epsilon[examples])
    c4 = None
    for force, rows in custom:
        more12, more6, more4 = _custom_tables(force, rows[examples], values, switched or tuned)
        c12, c6 = c12 + more12, c6 + more6
        if more4.any():
            if not polarization:
                raise _refuse_polarization(force)
            c4 = more4 if c4 is None else c4 + more4

    special = special[(special[:, 2] != 0) | (special[:, 4] != 0)]
    exceptions = Exceptions(
        np.sort(special[:, :2].astype(np.int64), axis=1), special[:, 2].copy(), *lennard_jones(*special[:, 3:].T)
    )
    exclusions = _common_exclusions(list(forces.values()))
    return PairModel(charges.copy(), types.ravel(), c12, c6, exclusions, exceptions, tuple(forces), values, c4)
