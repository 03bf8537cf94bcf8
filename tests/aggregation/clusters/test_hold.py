"""The hold and the wall, wherever the cluster lies and however a platform wraps it."""

import numpy as np
import openmm
import pytest
from openmm import app
from scipy.spatial.distance import pdist

import openmm_kb as kb
from openmm_kb.aggregation.clusters.hold import gathering_images, held_atoms
from openmm_kb.core.box import minimum_image
from openmm_kb.core.molecules import find_molecules

BOX = np.array([[3.0, 0, 0], [0.6, 3.0, 0], [-0.5, 0.8, 3.0]])
BASIS = np.array([[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
GRAIN = 0.53 * (np.array(list(np.ndindex(2, 2, 2)))[:, None] + BASIS).reshape(-1, 3) - 0.4


def argon(count, box, mass=39.95):
    system, force, topology = openmm.System(), openmm.NonbondedForce(), app.Topology()
    chain = topology.addChain()
    for _ in range(count):
        system.addParticle(mass)
        force.addParticle(0, 0.3405, 0.996)
        topology.addAtom("Ar", app.element.argon, topology.addResidue("AR", chain))
    force.setNonbondedMethod(force.CutoffNonPeriodic if box is None else force.CutoffPeriodic)
    force.setCutoffDistance(0.9)
    system.addForce(force)
    if box is not None:
        system.setDefaultPeriodicBoxVectors(*box)
    return topology, system


def wrapped(positions):
    return positions - np.floor(positions @ np.linalg.inv(BOX)) @ BOX


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")
@pytest.mark.parametrize("platform", [pytest.param("CPU", marks=pytest.mark.slow), "OpenCL", "CUDA"], indirect=True)
def test_a_grain_that_is_split_by_a_corner_of_the_box_is_held_under_a_barostat(platform, tmp_path):
    """At 150 K it would fall apart by itself. The System's default box has no tilt, and the run's has."""
    kb.run_cluster(
        *argon(32, 3.0 * np.eye(3)), wrapped(GRAIN), BOX, temperature=150, timestep=0.005, equilibration=3,
        duration=0.2, frame_time=0.05, hold=True, pressure=20, out=tmp_path, seed=1, workers=1, platform=platform,
        progress=False,
    )  # fmt: skip
    end = np.load(tmp_path / "parts" / "start-1" / f"{600:012d}.npz")
    assert np.linalg.det(end["box"]) != pytest.approx(27, rel=1e-3)
    grain = minimum_image(end["positions"] - end["positions"][12], end["box"])
    assert np.std(pdist(grain) - pdist(GRAIN)) < 0.04


def test_gathering_joins_a_split_grain_and_leaves_a_long_whole_one():
    molecules, everything = find_molecules(argon(32, BOX)[1]), np.ones(32, dtype=bool)
    joined = wrapped(GRAIN) + gathering_images(molecules, everything, wrapped(GRAIN), BOX) @ BOX
    np.testing.assert_allclose(pdist(joined), pdist(GRAIN))
    needle = np.outer(np.arange(32), [0.3, 0.13, 0.17])  # three times as long as the box is wide
    assert not gathering_images(molecules, everything, needle, BOX).any()


def test_a_model_of_light_particles_is_held_too():
    molecules = find_molecules(argon(4, None, mass=1.0)[1])
    assert held_atoms(molecules, np.arange(4) < 3).tolist() == [True, True, True, False]


def test_the_wall_far_from_the_origin_after_a_reordering(platform):
    """The System is isolated, so no platform may wrap it into the default box of 2 nm."""
    positions = np.vstack([GRAIN, [[1.8, 0, 0], [0, -1.8, 0]]]) + np.array([-7, 5, 9])
    system = kb.with_wall(argon(34, None)[1], positions, radius=1.5)
    system.getForce(1).setForceGroup(1)
    context = openmm.Context(system, integrator := openmm.VerletIntegrator(0.001), platform)
    context.setPositions(positions)
    integrator.step(260)
    state = context.getState(positions=True, energy=True, groups={1})
    beyond = np.linalg.norm(state.getPositions(asNumpy=True)._value - positions.mean(axis=0), axis=1) - 1.5
    assert 1 < state.getPotentialEnergy()._value == pytest.approx(50 * (beyond[beyond > 0] ** 2).sum(), rel=1e-3)
