"""The plugin warns when the reporter does, in its words, and refuses the same integrators."""

import importlib
import importlib.metadata
import warnings

import numpy as np
import openmm
import pytest
from harness import biased, dimers, forceless, motionless, simulate, velocities
from openmm_kb_gpu import _bias, read_counters
from packaging.requirements import Requirement
from support.integrators import BAROSTATS, INTEGRATORS, integrator_for
from support.layouts import REFERENCE, beads

from openmm_kb import KineticBiasReporter
from openmm_kb.aggregation.bias import plugin_interface

CAUSES = {"Brownian": "without them", "CustomOverdamped": "without them", "QTB": "quantum", "RPMD": "ring polymers"}
CAUSES |= {name: "Drude particles" for name in INTEGRATORS if name.startswith("Drude")}


def said_by_both(parts, platform, capfd, steps, make_integrator, *arguments, **options):
    """The warnings of a run without forces, which must be the same from the plugin and from the reporter."""
    bare = forceless(parts)
    device = simulate(biased(bare, *arguments, pair_system=parts[1], **options), platform, "mixed", make_integrator())
    device.step(steps + 1)
    lines = [line.removeprefix("warning: ") for line in capfd.readouterr().err.splitlines() if "warning: " in line]
    host = simulate(bare, REFERENCE, integrator=make_integrator())
    host.reporters.append(KineticBiasReporter(*arguments, system=parts[1], **options))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        host.step(steps)
    assert lines == [str(warning.message) for warning in caught]
    return lines


def test_a_window_that_stays_empty(platform, capfd):
    assert not said_by_both(dimers(), platform, capfd, 38, motionless, 2, (-40, -30))
    (line,) = said_by_both(dimers(), platform, capfd, 80, motionless, 2, (-40, -30))
    assert "The lowest pair energy is -20 kJ/mol, and the window (None, -19) would hold 2" in line


def test_molecules_that_freeze(platform, capfd):
    assert not said_by_both(dimers(20, 40), platform, capfd, 400, motionless, 100, (None, -19.9), molecules=range(40))
    (line,) = said_by_both(dimers(20, 40), platform, capfd, 400, motionless, 10, (None, -18), molecules=range(40))
    assert "freezing" in line


def test_easing_and_skipping(platform, capfd):
    assert "eased to" in said_by_both(dimers(10, 1), platform, capfd, 2, motionless, 1, (None, -2))[0]
    assert "did nothing" in said_by_both(dimers(2, 0), platform, capfd, 2, motionless, 1, (None, -2))[0]


def test_friction_that_erases_the_bias(platform, capfd):
    (line,) = said_by_both(
        dimers(), platform, capfd, 2, lambda: openmm.LangevinMiddleIntegrator(300, 100, 0.001), 50, (None, -15)
    )
    assert "friction of 100/ps" in line


@pytest.mark.parametrize(
    ("name", "barostat"), [(name, None) for name in INTEGRATORS] + [("Verlet", name) for name in BAROSTATS]
)
def test_each_integrator_and_barostat(platform, name, barostat):
    topology, source = beads(8, box=30 * np.eye(3))
    parts = forceless((topology, source, dimers()[2]))
    if barostat is not None:
        parts[1].addForce(BAROSTATS[barostat](1, 300, 1))
    if name == "DPD":  # which takes its neighbours from a nonbonded force
        parts = topology, source, parts[2]
    integrator = integrator_for(name, parts[1], step=1e-4)
    if name == "DrudeSCF":  # which a device cannot start without a Drude particle
        parts[1].getForces()[-1].addParticle(7, 6, -1, -1, -1, -1.0, 0.001, 1, 1)
    if name.startswith("Variable"):
        integrator.setMaximumStepSize(1e-4)
    parts = biased(parts, 1, (None, -10), pair_system=source, max_share=None)
    if name in CAUSES:
        with pytest.raises(openmm.OpenMMException, match=CAUSES[name]):
            simulate(parts, platform, integrator=integrator).step(1)
        return
    simulation = simulate(parts, platform, integrator=integrator)
    simulation.step(1)
    before = velocities(simulation)[:4]
    simulation.step(1)
    assert read_counters(simulation.context).pairs == 2
    assert (velocities(simulation)[:4] ** 2).sum() / (before**2).sum() == pytest.approx(0.5, abs=0.06)


def test_the_installed_plugin_accepts_this_package_and_no_other_interface(monkeypatch):
    (requirement,) = map(Requirement, importlib.metadata.requires("openmm-kb-gpu"))
    assert (
        "0.2.0" in requirement.specifier and "0.9.1" in requirement.specifier and "0.1.0" not in requirement.specifier
    )
    monkeypatch.setattr(plugin_interface, "VERSION", 2)
    with pytest.raises(ImportError, match="upgrade the plugin"):
        importlib.reload(_bias)
