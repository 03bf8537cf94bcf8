"""The shooting move samples the transition path ensemble: exactly on a lattice, and against plain dynamics."""

import functools
import itertools
import math
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pytest
from support import plain_transitions as plain
from support import two_dimensions as well

import openmm_kb as kb
from openmm_kb.nucleation.shooting.aimless import Shooter
from openmm_kb.nucleation.shooting.store import Chain
from openmm_kb.order.basins import BasinPair

UP = np.array([0.3, 0.2, 0.55, 0.4, 0.7, 0.6])  # the chance of a step up from each site; a step off the end stays put
LAST = len(UP) - 1


def site(number):
    return kb.Frame(np.array([[number, 0.0, 0.0]]))


class Scripted:
    """Stands for the dynamics and its engine: a walk on the lattice whose random choices are all given."""

    masses, timestep = [1.0], 1.0

    def __init__(self, choice, forward, backward):
        self.rng = SimpleNamespace(integers=lambda count: choice % count)
        self.legs, self.chance = iter([forward, backward]), 0.5

    def engine(self, seed):
        return self

    def restart(self, seed):
        pass

    def draw_velocities(self, point):
        return np.zeros((1, 3))

    def launch(self, point, velocities):
        self.site, self.steps = int(point.positions[0, 0]), list(next(self.legs))

    def advance(self, steps):
        for _ in range(steps):
            up = self.steps.pop()
            self.chance *= UP[self.site] if up else 1 - UP[self.site]
            self.site = min(max(self.site + (1 if up else -1), 0), LAST)
        return site(self.site)

    def check_speeds(self):
        self.chance /= 2 ** len(self.steps)  # so many scripts differ only in steps that were not used


def shooting_point_distribution(flexible, half):
    """From the exact transition matrix between a chain's states, built by taking every possible shot."""
    basins = BasinPair(kb.Basin(well.x_of, high=0), kb.Basin(well.x_of, low=LAST))
    scripts = [list(itertools.product((0, 1), repeat=n)) for n in (half + (not flexible), half)]
    moves, waiting = {}, {(2,)}
    while waiting:
        state = waiting.pop()
        moves[state] = defaultdict(float)
        for script in itertools.product((0, 1), *scripts):
            walk = Scripted(*script)
            shooter = Shooter(walk, basins, None, [], flexible, 1, half, 0, 0)
            chain = shooter.advance(0, Chain([site(each) for each in state], separation=1, shots=1), 2).chain
            moves[state][tuple(sorted(int(point.positions[0, 0]) for point in chain.points))] += walk.chance
        waiting |= set(moves[state]) - set(moves)
    matrix = np.array([[moves[old][new] for new in moves] for old in moves])
    assert matrix.sum(axis=1) == pytest.approx(1)
    weights = np.linalg.matrix_power(matrix, 2**20)[0]
    flux = weights[:, None] * matrix
    assert flux == pytest.approx(flux.T, abs=1e-11)
    return sum(w * np.bincount(state, minlength=LAST + 1) / len(state) for w, state in zip(weights, moves, strict=True))


@pytest.mark.parametrize(("flexible", "half"), [(True, 4), (False, 3)])
def test_detailed_balance_exactly(flexible, half):
    step = np.diag(UP[:-1], 1) + np.diag(1 - UP[1:], -1)
    step += np.diag(1 - step.sum(axis=1))
    boltzmann = np.cumprod([1, *(UP[:-1] / (1 - UP[1:]))])
    if flexible:
        step[[0, LAST]] = np.eye(LAST + 1)[[0, LAST]]
    forward, backward = (np.linalg.matrix_power(step, n) for n in (half + (not flexible), half))
    expected = boltzmann * (forward[:, 0] * backward[:, LAST] + forward[:, LAST] * backward[:, 0])
    assert shooting_point_distribution(flexible, half) == pytest.approx(expected / expected.sum(), abs=1e-8)


@functools.cache
def plain_averages(thermostat):
    return plain.plain_averages(thermostat, 500, *((1, 900) if thermostat else (6, 200)))


def agree(found, expected):
    return abs(found.value - expected.value) < 4 * math.hypot(found.error, expected.error)


def shoot(out, thermostat, flexible, shots, **more):
    simulation, options = (
        well.simulation(plain.integrator(thermostat)),
        plain.shooting_options(thermostat, flexible) | more,
    )
    return kb.shoot(simulation, well.A, well.B, out=out, shots=shots, seed=1, workers=1, progress=False, **options)


@pytest.mark.filterwarnings("ignore:.*legs reached no basin")
@pytest.mark.parametrize("flexible", [True, False])
@pytest.mark.parametrize("thermostat", [pytest.param(True, marks=pytest.mark.slow), False])
def test_points_and_durations_are_those_of_plain_dynamics(tmp_path, thermostat, flexible):
    shots = 7000 if thermostat and not flexible else 2500
    run, expected = shoot(tmp_path, thermostat, flexible, shots), plain_averages(thermostat)[flexible]
    found = plain.shooting_averages(run, flexible)
    assert {name: (found[name], expected[name]) for name in found if not agree(found[name], expected[name])} == {}
    assert found["duration (ps)"].error < 0.07 * found["duration (ps)"].value
    if flexible:
        assert agree(run.transition_time, expected["duration (ps)"])
        assert run.weights @ run.duration == pytest.approx(run.transition_time.value)
    if flexible and thermostat:
        fit = kb.maximize_likelihood(run.cvs, run.reached_b, bootstrap=0)
        grid = np.array([(x, 0.5 * x + off, 0) for x in (-0.04, 0, 0.04) for off in (-0.06, 0.06)])
        options = {"shots": 300, "interval": plain.INTERVAL, "seed": 2, "workers": 1}
        brute = kb.shoot_committors(well.simulation(), grid[:, None], well.A, well.B, **options).values
        assert np.sqrt(np.mean((fit.committor({"x": grid[:, 0], "y": grid[:, 1]}) - brute) ** 2)) < 0.06


def test_the_transition_time_under_a_length_limit(tmp_path):
    with pytest.warns(kb.KBWarning, match="legs reached no basin"):
        run = shoot(tmp_path, True, True, 2500, length=16 * plain.FRAME_TIME, separation=plain.FRAME_TIME)
    (xy,) = plain.plain_runs(True, 500, 1, 600)
    times = np.concatenate([plain.transitions(xy[:, particle])[1] for particle in range(500)])
    times = times[times < 16.5 * plain.FRAME_TIME]
    assert agree(run.transition_time, kb.Estimate(times.mean(), times.std() / math.sqrt(len(times))))
    assert run.transition_time.error < 0.03
