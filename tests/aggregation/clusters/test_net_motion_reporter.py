import numpy as np
import openmm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support.layouts import TRICLINIC, beads, mixture
from support.small_systems import simulation_of, waters

from openmm_kb import InputError, NetMotionReporter, ThermostatReporter
from openmm_kb.core.molecules import particle_masses
from openmm_kb.core.units import BOLTZMANN


def read(simulation):
    state = simulation.context.getState(positions=True, velocities=True)
    return state.getPositions(asNumpy=True)._value, state.getVelocities(asNumpy=True)._value


def gas(masses, positions, velocities):
    simulation = simulation_of(
        beads(len(masses), masses=masses, epsilon=0)[1], positions, openmm.VerletIntegrator(0.01)
    )
    simulation.context.setVelocities(velocities)
    return simulation


@given(st.integers(1, 6), st.sampled_from([1, 2, 3]), st.integers(0, 1000))
def test_what_is_left_is_the_least_squares_residual_of_rigid_motion(n, dimensions, seed):
    """Single atoms, lines and planes too."""
    random = np.random.default_rng(seed)
    masses, v = random.uniform(1, 40, n), random.normal(size=(n, 3))
    x = random.normal(size=(n, dimensions)) @ random.normal(size=(dimensions, 3)) + 5
    simulation = gas(masses, x, v)
    NetMotionReporter(1).report(simulation, None)
    after_x, after = read(simulation)

    root = np.sqrt(masses)[:, None]
    modes = np.array([(root * u).ravel() for e in np.eye(3) for u in (e + 0 * x, np.cross(e, x))]).T
    fit = modes @ np.linalg.lstsq(modes, (root * v).ravel(), rcond=1e-12)[0]
    np.testing.assert_allclose(after, v - fit.reshape(-1, 3) / root, atol=1e-8)
    np.testing.assert_allclose(masses @ np.hstack([after, np.cross(after_x, after)]), 0, atol=1e-8)


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_a_turned_cluster_comes_back_with_its_velocities(dimensions):
    random = np.random.default_rng(dimensions)
    masses, v = random.uniform(1, 40, 7), random.normal(size=(7, 3))
    first = random.normal(size=(7, dimensions)) @ random.normal(size=(dimensions, 3))
    turn = Rotation.from_rotvec([1.3, -2.0, 0.4])
    plain, turned = gas(masses, first, v), gas(masses, turn.apply(first) + 3, turn.apply(v))
    NetMotionReporter(1).report(plain, None)
    NetMotionReporter(1, align=True, reference=first).report(turned, None)
    np.testing.assert_allclose(read(turned)[0], first, atol=1e-8)
    np.testing.assert_allclose(read(turned)[1] @ first.T, read(plain)[1] @ first.T, atol=1e-7)


def test_the_fit_is_scipys_and_never_a_reflection():
    random = np.random.default_rng(5)
    masses, first = random.uniform(1, 40, 9), random.normal(size=(9, 3))
    first -= np.average(first, axis=0, weights=masses)
    simulation = gas(masses, -first, 0 * first)
    NetMotionReporter(1, align=True, reference=first).report(simulation, None)
    best = Rotation.align_vectors(first, -first, masses)[0]
    np.testing.assert_allclose(read(simulation)[0], best.apply(-first), atol=1e-8)


def test_constraints_and_virtual_sites_survive_and_the_thermostat_counts_six_fewer():
    simulation = waters(openmm.VerletIntegrator(0.001))
    simulation.context.setVelocitiesToTemperature(200, 1)
    simulation.reporters += [NetMotionReporter(10, align=True), ThermostatReporter(10, 150, tau=1e-9)]
    simulation.step(40)
    masses, (x, v) = particle_masses(simulation.system), read(simulation)
    np.testing.assert_allclose(masses @ np.hstack([v, np.cross(x, v)]), 0, atol=1e-9)
    assert masses @ (v * v).sum(axis=1) == pytest.approx((4 * 6 - 6) * BOLTZMANN * 150)
    simulation.context.applyConstraints(1e-10)
    simulation.context.computeVirtualSites()
    np.testing.assert_allclose(read(simulation)[0], x, atol=1e-6)


def test_refusals():
    _, periodic, positions = mixture(0, 3, box=TRICLINIC)
    anchored = gas([0.0, 1.0], np.eye(3)[:2], np.zeros((2, 3)))
    for simulation, reporter, cause in [
        (simulation_of(periodic, positions, openmm.VerletIntegrator(0.001)), NetMotionReporter(1), "periodic"),
        (anchored, NetMotionReporter(1), "atom 0 is fixed"),
        (gas([1.0], [[0, 0, 0]], [[0, 0, 0]]), NetMotionReporter(1, reference=np.eye(3)), "has 3 atoms"),
    ]:
        with pytest.raises(InputError, match=cause):
            reporter.describeNextReport(simulation)
