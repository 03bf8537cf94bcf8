"""Transitions on the two-dimensional potential from plain dynamics, and the same averages from a shooting run."""

import copy

import numpy as np
import openmm
from support import two_dimensions as well

from openmm_kb import Estimate
from openmm_kb.core.timeseries import mean_estimate

INTERVAL = 2
EDGE = 0.15
WINDOW = {True: 44, False: 24}  # frames of a fixed-length path, with and without a thermostat
SEPARATION = 4  # frames between a path's shooting points
MARGIN = 150  # frames left for a transition to finish, so that long ones are not missed
FEATURES = {
    "x² (nm²)": lambda x, y: x * x,
    "y² (nm²)": lambda x, y: y * y,
    "xy (nm²)": lambda x, y: x * y,
    "share with x within 0.05 nm of 0": lambda x, y: 1.0 * (np.abs(x) < 0.05),
}
DURATIONS = {"duration (ps)": lambda t: t, "share of durations above 0.5 ps": lambda t: 1.0 * (t > 0.5)}
FRAME_TIME = INTERVAL * 0.02


def integrator(thermostat):
    return (
        openmm.LangevinMiddleIntegrator(well.TEMPERATURE, 10.0, 0.02) if thermostat else openmm.VerletIntegrator(0.02)
    )


def plain_runs(thermostat, particles, repeats, frames):
    """(frames, particles, 2) arrays of independent particles, each run starting from the canonical ensemble."""
    system = copy.deepcopy(well.simulation().system)
    for index in range(1, particles):
        system.addParticle(well.MASS)
        system.getForce(0).addParticle(index)
    both = openmm.CompoundIntegrator()
    for part in (integrator(True), integrator(thermostat)):
        if hasattr(part, "setRandomNumberSeed"):
            part.setRandomNumberSeed(5)
        both.addIntegrator(part)
    context = openmm.Context(system, both, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(np.resize([well.IN_A[0], well.IN_B[0]], (particles, 3)))
    for _ in range(repeats):
        both.setCurrentIntegrator(0)
        both.step(150)
        both.setCurrentIntegrator(1)
        run = np.empty((frames, particles, 2))
        for frame in run:
            both.step(INTERVAL)
            frame[:] = context.getState(positions=True).getPositions(asNumpy=True)._value[:, :2]
        yield run


def transitions(xy):
    """The shooting points and the duration of each transition in one particle's run."""
    side = np.sign(xy[:, 0]) * (np.abs(xy[:, 0]) >= EDGE)
    inside = np.flatnonzero(side)
    crossing = (side[inside[:-1]] != side[inside[1:]]) & (inside[:-1] < len(xy) - MARGIN)
    first, last = inside[:-1][crossing], inside[1:][crossing]
    points = [xy[i + 1 : j] for i, j in zip(first, last, strict=True)]
    return np.concatenate([xy[:0], *points]), (last - first) * FRAME_TIME


def _fixed(xy, window):
    """The shooting points of each window that joins the basins, and for each point its path's time between them.

    Points inside a basin are left out: a chain visits them seldom and stays long, which would swell every error.
    """
    side = np.sign(xy[:, 0]) * (np.abs(xy[:, 0]) >= EDGE)
    first = np.flatnonzero(side[:-window] * side[window:] < 0)
    outside = np.cumsum(side == 0)
    points = np.concatenate([xy[first + (window + sign * SEPARATION) // 2] for sign in (-1, 1)])
    times, between = np.tile(outside[first + window] - outside[first], 2) * FRAME_TIME, np.abs(points[:, 0]) < EDGE
    return points[between], times[between]


def _ratio(sums, counts):
    value = sums.sum() / counts.sum()
    return Estimate(value, np.sqrt(((sums - value * counts) ** 2).sum()) / counts.sum())


def plain_averages(thermostat, particles, repeats, frames):
    """{flexible: {name: Estimate}}; the errors come from the scatter between particles."""
    totals = {flexible: np.zeros((len(FEATURES) + len(DURATIONS), 2, particles)) for flexible in (True, False)}
    for run in plain_runs(thermostat, particles, repeats, frames):
        for particle in range(particles):
            xy = run[:, particle]
            for flexible, (points, times) in ((True, transitions(xy)), (False, _fixed(xy, WINDOW[thermostat]))):
                columns = [f(*points.T) for f in FEATURES.values()] + [f(times) for f in DURATIONS.values()]
                totals[flexible][:, :, particle] += [(column.sum(), len(column)) for column in columns]
    names = [*FEATURES, *DURATIONS]
    return {key: {n: _ratio(*row) for n, row in zip(names, rows, strict=True)} for key, rows in totals.items()}


def shooting_options(thermostat, flexible):
    """Arguments of `shoot` that sample the same ensemble."""
    common = {"interval": INTERVAL, "separation": SEPARATION * FRAME_TIME, "temperature": well.TEMPERATURE}
    common["order_parameters"] = {"x": well.x_of, "y": well.y_of}
    fixed = {"flexible": False, "length": WINDOW[thermostat] * FRAME_TIME, "save_paths": 1}
    return common if flexible else common | fixed


def _weighted(series, weights):
    value = np.average(series, weights=weights)
    return Estimate(value, mean_estimate((series - value) * weights / weights.mean()).error)


def shooting_averages(run, flexible):
    """{name: Estimate}, over the shots taken once each chain has a path."""
    source = np.roll(run.current, 1)  # the path from which each shot was taken
    ready = (source >= 0) & (run.chain == np.roll(run.chain, 1)) & (np.arange(len(run)) > 0)
    x, y = run.cvs["x"][ready], run.cvs["y"][ready]
    averages = {name: _weighted(f(x, y), np.abs(x) < EDGE) for name, f in FEATURES.items()}
    if flexible:
        times = run.duration[source[ready]]
        weights = 1 / (times - FRAME_TIME)
    else:
        outside = np.zeros(len(run))
        outside[run.paths] = [(np.abs(run.path(shot).xyz[:, 0, 0]) < EDGE).sum() for shot in run.paths]
        times, weights = outside[source[ready]] * FRAME_TIME, np.abs(x) < EDGE
    return averages | {name: _weighted(f(times), weights) for name, f in DURATIONS.items()}
