import numpy as np
import openmm
import pytest
from support import small_systems as small
from support.two_dimensions import KT, TEMPERATURE

from openmm_kb import InputError
from openmm_kb.sampling.dynamics import Dynamics


def engine_of(simulation):
    dynamics = Dynamics.of(simulation, temperature=TEMPERATURE)
    engine = dynamics.engine(1)
    return engine, engine.constrained(dynamics.start(simulation, None))


def replayed(simulation, first, second, steps):
    """Where the user's own integrator goes from two successive configurations."""
    context, timestep = simulation.context, simulation.integrator.getStepSize()._value
    context.setPositions(second)
    context.setVelocities((second - first) / timestep)
    simulation.integrator.step(steps)
    return context.getState(positions=True).getPositions(asNumpy=True)._value


def reversal_error(simulation, steps=60):
    """How far plain dynamics, run from the far end of the backward leg, ends from the end of the forward leg."""
    engine, point = engine_of(simulation)
    path = [frame.positions for frame in engine.trajectory(point, steps, steps, 1)]
    assert np.abs(path[-1] - path[0]).max() > 0.03
    return np.abs(replayed(simulation, path[0], path[1], 2 * steps - 1) - path[-1]).max()


def tight(integrator, tolerance=1e-12):
    integrator.setConstraintTolerance(tolerance)
    return integrator


@pytest.mark.parametrize("build", [small.chain, small.waters])
@pytest.mark.parametrize("kind", [openmm.VerletIntegrator, lambda step: small.langevin(step, friction=0.0)])
def test_the_two_legs_are_one_trajectory(build, kind):
    assert reversal_error(build(tight(kind(0.002)))) < 1e-8


def test_the_two_legs_are_one_trajectory_under_pairwise_friction():
    assert reversal_error(small.chain(tight(openmm.DPDIntegrator(TEMPERATURE, 0.0, 0.5, 0.002)))) < 1e-8


def test_multiple_time_steps_are_reversed_by_negating_the_velocities():
    simulation = small.chain(tight(openmm.MTSIntegrator(0.008, [(0, 1), (1, 4)])))
    simulation.system.getForce(0).setForceGroup(1)
    engine, point = engine_of(simulation)
    velocities = engine.draw_velocities(point)
    engine.launch(point, velocities)
    end = engine.advance(20)
    engine.launch(end, -engine.context.getState(velocities=True).getVelocities(asNumpy=True)._value)
    assert np.abs(end.positions - point.positions).max() > 0.03
    assert np.abs(engine.advance(20).positions - point.positions).max() < 1e-8


def test_the_two_legs_are_one_trajectory_on_each_platform(platform):
    assert reversal_error(small.chain(tight(openmm.VerletIntegrator(0.004), 1e-6), platform), steps=20) < 5e-5


def test_negating_leapfrog_velocities_would_not_do(monkeypatch):
    monkeypatch.setattr("openmm_kb.sampling.dynamics.Engine.forces", lambda engine: np.zeros((4, 3)))
    simulation = small.chain(tight(openmm.VerletIntegrator(0.004)), angle=0.6)
    assert reversal_error(simulation, steps=20) > 5e-4


def test_velocities_have_the_temperature_and_respect_the_constraints():
    engine, point = engine_of(small.waters(tight(openmm.VerletIntegrator(0.002))))
    masses, draws = engine.dynamics.masses, np.array([engine.draw_velocities(point) for _ in range(2000)])
    freedom = 6 * 4 - 3
    assert (masses @ (draws**2).sum(axis=2).T).mean() / KT == pytest.approx(
        freedom, abs=4 * np.sqrt(2 * freedom / 2000)
    )
    assert np.abs(masses @ draws).max() < 1e-10
    for first, second in ((0, 1), (0, 2), (1, 2)):
        assert (
            np.abs((draws[:, first] - draws[:, second]) @ (point.positions[first] - point.positions[second])).max()
            < 1e-6
        )


@pytest.mark.parametrize("barostat", [False, True])
def test_a_restart_forgets_what_came_before(barostat):
    system, force = openmm.System(), openmm.NonbondedForce()
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(0.4)
    for _ in range(3):
        system.addParticle(40)
        force.addParticle(0, 0.3, 1)
    system.addForce(force)
    if barostat:  # which adapts its step as it goes
        system.addForce(openmm.MonteCarloBarostat(20, TEMPERATURE, 2))
    engine, point = engine_of(small.simulation_of(system, 0.35 * np.eye(3), small.langevin()))
    ends = []
    for seed in (5, 6, 5):
        engine.restart(seed)
        ends.append(engine.trajectory(point, 0, 1, 101)[-1])
    assert np.array_equal(ends[0].positions, ends[2].positions)
    assert not np.allclose(ends[0].positions, ends[1].positions)
    assert np.array_equal(ends[0].box, point.box) != barostat


def test_thermostats():
    with pytest.raises(InputError, match="no thermostat, so give `temperature`"):
        Dynamics.of(small.chain(openmm.VerletIntegrator(0.002)))
    with pytest.raises(InputError, match="thermostat has 300 K"):
        Dynamics.of(small.chain(), temperature=350)
    system = small.chain().system
    system.addForce(openmm.AndersenThermostat(250, 1))
    assert Dynamics.of(small.simulation_of(system, small.twisted(0), openmm.VerletIntegrator(0.002))).temperature == 250
