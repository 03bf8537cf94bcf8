"""Dynamics: the same steps and the same trajectory as the reporter's."""

import copy
import io
import re
from pathlib import Path

import numpy as np
import openmm
import pytest
from harness import atom_order, biased, dimers, motionless, rows, simulate, velocities
from openmm_kb_gpu import read_counters
from support.layouts import mixture

import openmm_kb
from openmm_kb.checks.plugin import TOLERANCES, Shadow, started
from openmm_kb.cli.main import main

BOX = np.array([[2.2, 0, 0], [0.3, 2.25, 0], [-0.2, 0.25, 2.3]])
WINDOW = (-12, -4)


@pytest.fixture(scope="module")
def liquid():
    """Acids and methanols in a triclinic box, which a barostat changes on some of the steps of the bias."""
    topology, system, positions = mixture(18, 9, BOX, spacing=0.72)
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatformByName("CPU"))
    context.setPositions(positions)
    openmm.LocalEnergyMinimizer.minimize(context, maxIterations=60)
    system.addForce(barostat := openmm.MonteCarloBarostat(1000, 350, 3))
    barostat.setRandomNumberSeed(1)
    return topology, system, context.getState(positions=True).getPositions(asNumpy=True)._value


def volume(simulation):
    return simulation.context.getState().getPeriodicBoxVolume()._value


def test_every_application_as_atoms_are_reordered_and_the_box_changes(liquid, platform, precision):
    """Selected molecules are identical to others that are not, so OpenMM swaps the two."""
    shadow = Shadow(liquid, platform, precision, WINDOW, molecules=[m for m in range(27) if m % 3], max_share=None)
    errors, pairs, orders = [], 0, set()
    for _ in range(52):
        errors.append(shadow.next_error())
        pairs += shadow.counters().pairs
        orders.add(tuple(atom_order(shadow.simulation)))
    compared = [error for error in errors if error is not None]
    assert np.max(compared) < TOLERANCES[precision]
    assert len(compared) > 45 and pairs > 100 and len(orders) > 2
    assert volume(shadow.simulation) < 0.9 * np.linalg.det(BOX)


def test_the_same_trajectory_and_log(liquid, platform, tmp_path):
    """With a CMMotionRemover, a barostat, friction and a thermostat, each of which would show a different order."""
    options, log = {"species": "BZA", "schedule": (70, 30), "max_share": 0.05}, io.StringIO()
    reporter = openmm_kb.KineticBiasReporter(10, WINDOW, log=log, **options)

    def run(parts, *reporters):
        """One after the other, since all barostats draw from one stream of random numbers."""
        integrator = openmm.LangevinMiddleIntegrator(350, 1, 0.001)
        integrator.setRandomNumberSeed(1)
        simulation = started(parts, integrator, platform, {"Precision": "double"})
        simulation.reporters += [openmm_kb.ThermostatReporter(5, 350), *reporters]
        first = atom_order(simulation)
        simulation.step(305)
        assert atom_order(simulation) != first
        return simulation

    with pytest.warns(openmm_kb.KBWarning, match="eased"):
        runs = run(biased(liquid, 10, WINDOW, log=tmp_path / "bias.csv", **options)), run(liquid, reporter)
    written, counters = (tmp_path / "bias.csv").read_text(), read_counters(runs[0].context)
    np.testing.assert_allclose(velocities(runs[0]), velocities(runs[1]), atol=1e-5)
    np.testing.assert_allclose(rows(written), rows(log.getvalue()), 1e-5)
    assert written.splitlines()[0] == log.getvalue().splitlines()[0]
    assert written.splitlines()[1].split(",")[-1] == log.getvalue().splitlines()[1].split(",")[-1]
    assert (counters.applied, counters.eased, counters.step) == (21, reporter.eased, 270)


def test_a_restart_applies_the_bias_of_its_first_step_once(platform):
    whole, resumed = (simulate(biased(dimers(), 5, (-25, -15)), platform) for _ in range(2))
    whole.step(10)
    checkpoint, state = whole.context.createCheckpoint(), whole.context.getState(positions=True, velocities=True)
    whole.step(1)
    expected = velocities(whole)
    resumed.context.setState(state)
    whole.context.loadCheckpoint(checkpoint)
    for simulation in (whole, resumed):
        simulation.step(1)
        np.testing.assert_array_equal(velocities(simulation), expected)
    assert not np.allclose(expected, state.getVelocities(asNumpy=True)._value)


def compound():
    integrator = openmm.CompoundIntegrator()
    for part in (openmm.VerletIntegrator(0.001), motionless()):
        integrator.addIntegrator(part)
    return integrator


@pytest.mark.parametrize(
    "integrator",
    [
        lambda: openmm.VerletIntegrator(0.001),
        lambda: openmm.NoseHooverIntegrator(300, 10, 0.001),
        lambda: openmm.MTSIntegrator(0.001, [(0, 1)]),
        compound,
    ],
    ids=["Verlet", "NoseHoover", "MTS", "compound"],
)
def test_integrators(platform, integrator):
    plugin, plain = (
        simulate(parts, platform, "double", integrator()) for parts in (biased(dimers(), 3, (-25, -15)), dimers())
    )
    plain.reporters.append(openmm_kb.KineticBiasReporter(3, (-25, -15)))
    for simulation in (plugin, plain):
        simulation.step(11)
    np.testing.assert_allclose(velocities(plugin), velocities(plain), atol=1e-9)
    assert read_counters(plugin.context).pairs == 2


def test_a_droplet_with_tethering_and_no_net_motion(platform, tmp_path):
    """The plugin acts as a reporter that comes last."""
    topology, system, _ = dimers()
    positions = np.array([[0, 0, 0], [0.337, 0, 0], [0, 1, 0], [0.337, 1, 0], *(1.5 * np.eye(3) + 0.5), [0, 0, -1.3]])
    plain, runs = (topology, system, positions), []
    for parts in (biased(plain, 3, (-25, -15)), plain):
        simulation = simulate(parts, platform, "double", openmm.VerletIntegrator(0.001), positions - 0.4)
        tether = openmm_kb.EvaporationReporter(tmp_path / f"{len(runs)}.csv", 3, mode="tether", radius=1.78)
        simulation.reporters += [tether, openmm_kb.NetMotionReporter(3)]
        if parts is plain:
            simulation.reporters.append(openmm_kb.KineticBiasReporter(3, (-25, -15)))
        simulation.step(41)
        assert len(tether.tethered)
        runs.append(velocities(simulation))
    np.testing.assert_allclose(*runs, atol=1e-9)


def test_other_forces_can_still_be_updated(platform):
    """The plugin moves itself to the front of the Context's forces."""
    parts = biased(dimers(), 1, (-25, -15))
    simulation, force = simulate(parts, platform, "double"), parts[1].getForce(0)
    force.setParticleParameters(0, 0, 0.3, 0)
    force.updateParametersInContext(simulation.context)
    assert simulation.context.getState(energy=True).getPotentialEnergy()._value == pytest.approx(-20, abs=1e-3)


def test_the_package_takes_a_system_that_holds_the_bias():
    plain = dimers()
    _, system, positions = biased(plain, 1, (-25, -15))
    found, expected = (openmm_kb.PairEnergies(each).compute(positions, None).total for each in (system, plain[1]))
    np.testing.assert_array_equal(found, expected)
    converted = openmm_kb.with_wolf(system)
    assert "KineticBiasForce" in [force.getName() for force in converted.getForces()]


def test_a_log_is_continued_or_set_aside_and_copies_write_none(platform, tmp_path):
    log = tmp_path / "bias é.csv"
    for append in (False, True):
        topology, system, positions = biased(dimers(), 2, (-25, -15), log=log, append=append)
        for each in (system, copy.deepcopy(system)):
            simulate((topology, each, positions), platform).step(5)
    assert rows(log.read_text())[:, 0].tolist() == [2, 4, 2, 4]
    with pytest.warns(openmm_kb.KBWarning, match="kept as"):
        biased(dimers(), 2, (-25, -15), log=log)


def test_the_check_command(platform, capfd):
    with pytest.raises(SystemExit) as end:
        main(["check", "--platform", platform.getName()])
    printed, warned = capfd.readouterr()
    assert end.value.code == 0, printed
    assert all(f"plugin, {precision} precision" in printed for precision in TOLERANCES)
    assert "with the reporter" in printed
    assert "molecules are biased" not in warned


def test_the_manuals_example(platform, tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs" / "gpu-plugin.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"^```py\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    monkeypatch.chdir(tmp_path)
    exec(code.replace("OpenCL", platform.getName()), {})
    assert rows((tmp_path / "bias.csv").read_text())[:, 0].tolist() == [10, 20, 30, 40, 50]
