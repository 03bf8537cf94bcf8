"""Runs in which nothing acts but the bias, and other things that the tests share."""

import copy
import csv
import io
import os
import warnings

import numpy as np
import openmm
import openmm_kb_gpu
import pytest
from openmm import app
from support.layouts import REFERENCE, beads

from openmm_kb import KBWarning, KineticBiasReporter
from openmm_kb.aggregation.bias.plugin_interface import LOG_COLUMNS
from openmm_kb.checks.plugin import TOLERANCES

WELL = 0.3 * 2 ** (1 / 6)  # where two beads have −20 kJ/mol


def missing(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def motionless():
    integrator = openmm.CustomIntegrator(0.001)
    integrator.addUpdateContextState()
    integrator.addComputePerDof("x", "x + 0*v")  # the reporter refuses an integrator that has no use for velocities
    return integrator


def velocities(simulation):
    return simulation.context.getState(velocities=True).getVelocities(asNumpy=True)._value


def rows(text):
    return np.array([[float(row[name] or "nan") for name in LOG_COLUMNS] for row in csv.DictReader(text.splitlines())])


def dimers(pairs=2, singles=4):
    """Pairs of beads at the bottom of their well, and beads far from any other."""
    positions = [[5.0 * k + d, 0, 0] for k in range(pairs) for d in (0, WELL)]
    positions += [[5.0 * k, 5, 0] for k in range(singles)]
    return *beads(len(positions)), np.array(positions)


def simulate(parts, platform, precision="mixed", integrator=None, speeds=None):
    topology, system, positions = parts
    properties = {} if platform.getName() in ("Reference", "CPU") else {"Precision": precision}
    simulation = app.Simulation(topology, system, integrator or motionless(), platform, properties)
    simulation.context.setPositions(positions)
    simulation.context.setVelocities(
        np.random.default_rng(1).normal(0, 0.4, positions.shape) if speeds is None else speeds
    )
    return simulation


def biased(parts, *arguments, **options):
    topology, system, positions = parts
    system = copy.deepcopy(system)
    openmm_kb_gpu.add_kinetic_bias(system, topology, *arguments, **options)
    return topology, system, positions


def forceless(parts):
    """The same atoms, constraints and box, without the forces, whose kernels take long to compile."""
    topology, system, positions = parts
    bare = copy.deepcopy(system)
    while bare.getNumForces():
        bare.removeForce(0)
    bare.addForce(marker := openmm.HarmonicBondForce())
    marker.setUsesPeriodicBoundaryConditions(system.usesPeriodicBoundaryConditions())
    return topology, bare, positions


def compare_once(parts, platform, precision, window, speeds=None, **options):
    """Checks one application against the reporter's, and returns the plugin's counters."""
    bare, log = forceless(parts), io.StringIO()
    device = simulate(biased(bare, 1, window, pair_system=parts[1], **options), platform, precision, speeds=speeds)
    device.step(1)
    host = simulate(bare, REFERENCE)
    host.context.setState(device.context.getState(positions=True, velocities=True))
    reporter = KineticBiasReporter(1, window, system=parts[1], log=log, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KBWarning)
        reporter.report(host, None)
    device.step(1)

    counters, tolerance = openmm_kb_gpu.read_counters(device.context), TOLERANCES[precision]
    found = [getattr(counters, name) for name in LOG_COLUMNS]
    np.testing.assert_allclose(found, rows(log.getvalue())[0], tolerance, atol=1e-10)
    np.testing.assert_allclose(velocities(device), velocities(host), tolerance)
    assert (counters.applied, counters.eased, counters.skipped) == (reporter.applied, reporter.eased, reporter.skipped)
    return counters


def atom_order(simulation):
    """Which atom is in each slot of the device's arrays. Python can see it only in a checkpoint."""
    data, atoms = simulation.context.createCheckpoint(), simulation.system.getNumParticles()
    for offset in range(4):
        words = np.frombuffer(data, np.uint32, (len(data) - offset) // 4, offset)
        windows = np.lib.stride_tricks.sliding_window_view(words, atoms)
        for start in np.flatnonzero((windows.sum(axis=1) == atoms * (atoms - 1) // 2) & (windows.max(axis=1) < atoms)):
            if len(set(windows[start])) == atoms:
                return windows[start].tolist()
    raise AssertionError("the checkpoint holds no order of the atoms")
