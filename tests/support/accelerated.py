"""Systems of the kinds that users accelerate, and their comparison with OpenMM's own forces."""

import functools
from pathlib import Path

import numpy as np
import openmm
from openmm import app

import openmm_kb as kb

TILTED = np.array([[2.3, 0, 0], [0.7, 2.2, 0], [-0.9, 0.6, 2.4]])


def context_of(system, positions, platform="CPU", integrator=None):
    platform = openmm.Platform.getPlatformByName(platform) if isinstance(platform, str) else platform
    context = openmm.Context(system, integrator or openmm.VerletIntegrator(0.001), platform)
    context.setPositions(positions)
    context.computeVirtualSites()
    return context


def measure(context, groups=-1):
    state = context.getState(energy=True, forces=True, groups=groups)
    return state.getPotentialEnergy()._value, state.getForces(asNumpy=True)._value


def assert_same(found, expected, scale=0.0):
    """The energy within 2e-5 of itself or of `scale`, and the RMS force within 2e-4."""
    assert abs(found[0] - expected[0]) <= 2e-5 * max(abs(expected[0]), scale)
    assert np.linalg.norm(found[1] - expected[1]) <= 2e-4 * np.linalg.norm(expected[1])


def pair_forces(system):
    kinds = (openmm.NonbondedForce, openmm.CustomNonbondedForce)
    return [force for force in system.getForces() if isinstance(force, kinds)]


def compare(system, positions, platform="CPU", scale=0.0, **options):
    """Two Contexts that agree, the second of an accelerated System in which OpenMM computes no pairs."""
    fast = kb.accelerate(system, **options)
    assert not any(isinstance(f, openmm.CustomNonbondedForce) or f.getIncludeDirectSpace() for f in pair_forces(fast))
    contexts = context_of(system, positions, platform), context_of(fast, positions, platform)
    assert_same(measure(contexts[1]), measure(contexts[0]), scale)
    return contexts


@functools.cache
def _water_box(files, model, tilted):
    forcefield, modeller = app.ForceField(*files), app.Modeller(app.Topology(), [])
    box = TILTED if tilted else np.diag(TILTED.diagonal())
    modeller.addSolvent(forcefield, model, boxVectors=[openmm.Vec3(*row) for row in box])
    system = kb.accelerate(forcefield.createSystem(modeller.topology, nonbondedMethod=app.CutoffPeriodic))
    context = context_of(system, modeller.positions)
    openmm.LocalEnergyMinimizer.minimize(context, maxIterations=10)  # or clashes would cancel the energy
    modeller.positions = context.getState(positions=True).getPositions()
    return forcefield, modeller


def water(method=app.PME, model="tip3p", tilted=False, **options):
    forcefield, modeller = _water_box((f"{model}.xml",), model, tilted)
    system = forcefield.createSystem(modeller.topology, nonbondedMethod=method, **options)
    return modeller.topology, system, np.array(modeller.positions._value)


def protein(*files, **options):
    """The villin headpiece in water, 8,867 atoms, as OpenMM ships it."""
    pdb = app.PDBFile(str(Path(app.__file__).parent / "data" / "test.pdb"))
    system = app.ForceField(*files).createSystem(pdb.topology, nonbondedMethod=app.PME, **options)
    return system, pdb.getPositions(asNumpy=True)._value


def lattice(expression, cells=6, spacing=1.1, cutoff=2.5, seed=0):
    """A shaken cubic lattice with one custom force, to which the caller may add per-particle parameters."""
    positions = np.array(list(np.ndindex(cells, cells, cells))) * spacing
    positions = positions + np.random.default_rng(seed).uniform(-0.1, 0.1, positions.shape) * spacing
    system, force = openmm.System(), openmm.CustomNonbondedForce(expression)
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * cells * spacing)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(cutoff)
    for _ in positions:
        system.addParticle(1.0)
        force.addParticle([])
    system.addForce(force)
    return system, force, positions
