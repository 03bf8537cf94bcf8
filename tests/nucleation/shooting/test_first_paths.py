import itertools

import mdtraj
import numpy as np
import openmm
import pytest
from support import small_systems as small
from support import two_dimensions as well

import openmm_kb as kb

QUIET = {"seed": 1, "progress": False}


def angles(path):
    return np.array([small.TORSION(frame.positions) for frame in path])


def two_springs():
    """Harmonic wells at x = ±0.5 nm, with standard deviations of 0.03 nm in x and 0.05 nm in y."""
    return small.particle("0.5*((abs(x) - 0.5)/0.03)^2 + 0.5*(y/0.05)^2", openmm.VerletIntegrator(0.02))


def test_basins_are_three_standard_deviations_wide():
    functions = {"x": well.x_of, "y": well.y_of}
    ends = [[-0.5, 0, 0]], [[0.5, 0, 0]]
    a, b = kb.measure_basins(two_springs(), functions, *ends, steps=40_000, temperature=300, **QUIET)
    assert np.array(a.bounds) == pytest.approx(np.array([(-0.59, -0.41), (-0.15, 0.15)]), abs=0.012)
    assert np.array(b.bounds) == pytest.approx(np.array([(0.41, 0.59), (-0.15, 0.15)]), abs=0.012)
    with pytest.raises(kb.InputError, match="the basins overlap"):
        kb.measure_basins(two_springs(), well.y_of, *ends, temperature=300, **QUIET)


def test_a_basin_across_the_branch_cut():
    plain, cut = (
        kb.measure_basins(small.chain(), torsion, small.twisted(-1.3), small.twisted(1.3), sigmas=2, **QUIET)[1]
        for torsion in (small.TORSION, kb.Torsion(0, 1, 2, 3, centre=1.3 - np.pi))
    )
    assert cut.bounds[0] == pytest.approx(plain.bounds[0])
    assert [cut.contains(small.twisted(angle)) for angle in (1.2, 1.4, 0)] == [True, True, False]


def test_a_run_that_leaves_its_basin_is_noticed():
    slope = small.particle("-20*abs(x)", openmm.BrownianIntegrator(300, 50, 0.01))
    with pytest.warns(kb.KBWarning, match="drifted"):
        kb.measure_basins(slope, well.x_of, [[-9, 0, 0]], [[9, 0, 0]], **QUIET)


@pytest.mark.parametrize("end", [1.3, 1.3 - 2 * np.pi])
def test_a_steered_torsion_follows_its_restraint_either_way_round(end):
    simulation = small.chain(angle=-1.3)
    before = openmm.XmlSerializer.serialize(simulation.context.getState(positions=True, parameters=True))
    path = kb.steered_path(simulation, small.TORSION, end, steps=2000, frames=50, **QUIET)
    assert np.unwrap(angles(path)) == pytest.approx(np.linspace(-1.3, end, 51), abs=0.35)
    assert openmm.XmlSerializer.serialize(simulation.context.getState(positions=True, parameters=True)) == before
    assert simulation.system.getNumForces() == 3


def test_steering_along_a_force_and_a_restraint_that_is_too_weak():
    force = openmm.CustomExternalForce("x")
    force.addParticle(0)
    options = {"start": well.IN_A, "steps": 1000, **QUIET}
    assert kb.steered_path(well.simulation(), force, 0.2, **options)[-1].positions[0, 0] == pytest.approx(0.2, abs=0.1)
    with pytest.warns(kb.KBWarning, match="raise force_constant"):
        kb.steered_path(well.simulation(barrier=20), force, 0.2, force_constant=1, **options)
    with pytest.raises(kb.InputError, match="no gradient"):
        kb.steered_path(well.simulation(), well.x_of, 0.2)


def test_from_targeted_dynamics_to_reactive_paths(tmp_path):
    simulation, target = small.chain(angle=-1.3), small.twisted(1.3)[:, [1, 2, 0]] + 5  # turned and moved
    path = kb.targeted_path(simulation, target, steps=3000, **QUIET)
    trajectory = mdtraj.Trajectory(
        [frame.positions for frame in path], mdtraj.Topology.from_openmm(simulation.topology)
    )
    rmsd = mdtraj.rmsd(trajectory, mdtraj.Trajectory(target, trajectory.topology))
    assert rmsd[-20:].mean() < 0.25 * rmsd[0]
    assert small.RIGHT.contains(path[-1].positions)
    start = kb.find_start(simulation, trajectory, small.LEFT, small.RIGHT, interval=5, workers=1, **QUIET)
    assert abs(small.TORSION(start.positions)) < 0.3
    options = {"out": tmp_path, "shots": 100, "start": start, "interval": 2, "workers": 1, **QUIET}
    assert kb.shoot(simulation, small.LEFT, small.RIGHT, **options).acceptance.value > 0.3
    with pytest.raises(kb.InputError, match="at least three different"):
        kb.targeted_path(simulation, target, atoms=[0, 1, 1])


def test_melting_a_crystal_at_constant_volume():
    edge, system, force = 0.53, openmm.System(), openmm.NonbondedForce()
    cell = [(0, 0, 0), (0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0)]
    sites = edge * np.array([np.add(corner, site) for corner in itertools.product((0, 1), repeat=3) for site in cell])
    system.setDefaultPeriodicBoxVectors(*2 * edge * np.eye(3))
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(0.5)
    for _ in sites:
        system.addParticle(40)
        force.addParticle(0, 0.34, 1)
    system.addForce(force)
    system.addForce(openmm.MonteCarloBarostat(1, 40))
    simulation = small.simulation_of(system, sites, openmm.LangevinMiddleIntegrator(40, 1, 0.004))

    def bragg(positions, box):
        return np.abs(np.exp(4j * np.pi * positions / edge).mean(axis=0)).mean()

    melt = kb.Basin(bragg, high=0.25)
    *solid, last = kb.melting_path(simulation, 1500, melt, interval=10, frames=12, **QUIET)
    assert 5 <= len(solid) <= 11
    assert bragg(solid[0].positions, None) == pytest.approx(1)
    assert min(bragg(frame.positions, None) for frame in solid) > 0.25 >= bragg(last.positions, None)
    assert last.box == pytest.approx(2 * edge * np.eye(3))
    with pytest.raises(kb.SimulationError, match="at 40 K never reached"):
        kb.melting_path(simulation, 40, melt, steps=500, **QUIET)
    with pytest.raises(kb.InputError, match="already lies in"):
        kb.melting_path(simulation, 1500, melt, start=last)
