"""Energies between groups of atoms the slow way: zero the other parameters, and ask OpenMM's Reference platform."""

import copy
import itertools

import numpy as np
import openmm
import pytest
from support.layouts import context_of, energy

from openmm_kb import EnergyDecomposition


def _zero_standard(force, atoms, charges, lj):
    for k in range(force.getNumParticles()):
        q, sigma, epsilon = force.getParticleParameters(k)
        force.setParticleParameters(k, q * int(charges and k in atoms), sigma, epsilon * int(lj and k in atoms))
    for k in range(force.getNumExceptions()):
        i, j, qq, sigma, epsilon = force.getExceptionParameters(k)
        inside = {i, j} <= atoms
        force.setExceptionParameters(k, i, j, qq * int(charges and inside), sigma, epsilon * int(lj and inside))


def _zero_custom(force, atoms):
    nothing = [0.0] * force.getNumPerParticleParameters()
    for k in range(force.getNumTabulatedFunctions()):
        size, _, values = force.getTabulatedFunction(k).getFunctionParameters()
        padded = np.pad(np.reshape(values, (size, size)), (0, 1))
        force.getTabulatedFunction(k).setFunctionParameters(size + 1, size + 1, padded.ravel().tolist())
        nothing = [size]
    for k in set(range(force.getNumParticles())) - atoms:
        force.setParticleParameters(k, nothing)


def zeroed(system, atoms, kind):
    """Only the charges ("coulomb"), or only the Lennard-Jones terms ("lj"), of these atoms, and no bonded term."""
    system, atoms, lj = copy.deepcopy(system), set(atoms), kind == "lj"
    for index in reversed(range(system.getNumForces())):
        force = system.getForce(index)
        if isinstance(force, openmm.NonbondedForce):
            _zero_standard(force, atoms, not lj, lj)
        elif lj and isinstance(force, openmm.CustomNonbondedForce):
            _zero_custom(force, atoms)
        elif lj and isinstance(force, openmm.CustomBondForce) and "^6" in force.getEnergyFunction():
            for k in range(force.getNumBonds()):
                i, j, values = force.getBondParameters(k)
                force.setBondParameters(k, i, j, [value * ({i, j} <= atoms) for value in values])
        else:
            system.removeForce(index)
    return system


def by_hand(system, positions, species, convert=lambda system: system):
    """{(kind, a, b): energy}; `convert` is applied to each zeroed System."""
    found = {}
    for kind in ("lj", "coulomb"):
        for a, b in [*zip(species, species, strict=True), *itertools.combinations(species, 2)]:
            part = convert(zeroed(system, [*species[a], *species[b]], kind))
            found[kind, a, b] = energy(context_of(part, positions), positions)
            if a != b:
                found[kind, a, b] -= found[kind, a, a] + found[kind, b, b]
    return found


def thirds(system):
    """Three species that cut through molecules."""
    size = system.getNumParticles()
    return {"a": range(2), "b": range(2, size // 2 + 1), "c": range(size // 2 + 1, size)}


def assert_as_by_hand(system, positions, box, convert=lambda system: system, tolerance=2e-6, total=1e-8):
    species, whole = thirds(system), convert(system)
    result = EnergyDecomposition(whole, species).compute(positions, box)
    assert result.total == pytest.approx(energy(context_of(whole, positions), positions), rel=total)
    expected = by_hand(system, positions, species, convert)
    assert min(abs(expected["lj", "b", "c"]), abs(expected["coulomb", "b", "c"])) > 100 * tolerance
    found = {(kind, a, b): getattr(result.between(b, a), kind) for kind, a, b in expected}
    assert found == pytest.approx(expected, abs=tolerance, rel=1e-9)
    return result


def standard_force(system):
    return next(force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))


def in_a_box(system, box, cutoff=0.9):
    """The System with PME, switched Lennard-Jones terms and their long-range correction."""
    system = copy.deepcopy(system)
    system.setDefaultPeriodicBoxVectors(*box)
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce):
            force.setNonbondedMethod(force.PME)
        elif isinstance(force, openmm.CustomNonbondedForce):
            force.setNonbondedMethod(force.CutoffPeriodic)
            force.setUseLongRangeCorrection(True)
        else:
            continue
        force.setCutoffDistance(cutoff)
        force.setUseSwitchingFunction(True)
        force.setSwitchingDistance(cutoff - 0.15)
    return system
