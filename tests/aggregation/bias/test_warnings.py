"""A bias that does nothing, or freezes the molecules, says so; and one that works says nothing."""

import gc
import re
import warnings

import numpy as np
import openmm
import pytest
from openmm import app
from support.layouts import REFERENCE

import openmm_kb as kb
from openmm_kb.aggregation.bias.settings import BiasSettings
from openmm_kb.aggregation.bias.watch import Application, Reading, Watch

pytestmark = pytest.mark.filterwarnings("error::openmm_kb.KBWarning")
QUIET = {"seed": 1, "workers": 1, "platform": "Reference", "progress": False}


@pytest.fixture(scope="module")
def grain():
    return kb.cut_crystallite("benzene", "benzene", 13)


def argon():
    """27 atoms, whose pairs cannot lie below −1 kJ/mol."""
    system, force, topology = openmm.System(), openmm.NonbondedForce(), app.Topology()
    positions, chain = 0.39 * np.array(list(np.ndindex(3, 3, 3))), topology.addChain()
    for _ in positions:
        system.addParticle(39.95)
        force.addParticle(0, 0.34, 1.0)
        topology.addAtom("Ar", app.element.argon, topology.addResidue("AR", chain))
    system.addForce(force)
    return topology, system, positions


def simulate(topology, system, positions, *reporters, integrator=None, kelvin=30):
    simulation = app.Simulation(topology, system, integrator or openmm.VerletIntegrator(0.002), REFERENCE)
    simulation.context.setPositions(positions)
    simulation.context.setVelocitiesToTemperature(kelvin, 1)
    simulation.reporters += reporters
    return simulation


@pytest.mark.parametrize(("interval", "steps"), [(2, 40), (500, 1000)])
def test_an_empty_window_is_named_early_and_once_with_one_that_holds_pairs(interval, steps):
    topology, system, positions = argon()
    simulation = simulate(topology, system, positions, kb.KineticBiasReporter(interval, (-20, -15)))
    simulation.step(steps - 1)
    with pytest.warns(kb.KBWarning, match="never acted") as caught:
        simulation.step(1)
    upper, held = re.search(r"\(None, (\S+)\) would hold (\d+)", str(caught[0].message)).groups()
    now = simulation.context.getState(positions=True).getPositions(asNumpy=True)
    assert 0 < int(held) == (kb.PairEnergies(system).compute(now, None).total < float(upper)).sum()
    simulation.step(steps)


def test_molecules_that_do_not_attract_get_no_window():
    topology, system, positions = argon()
    simulation = simulate(topology, system, positions * 4.2, kb.KineticBiasReporter(1, (None, -1)))
    with pytest.warns(kb.KBWarning, match="check the species and the cutoff"):
        simulation.step(20)


def test_replica_exchange_is_named_before_its_first_step():
    integrator = openmm.LangevinMiddleIntegrator(30, 1, 0.002)
    simulation = simulate(*argon(), kb.KineticBiasReporter(2, (None, -0.9)), integrator=integrator)
    states = [{"temperature": kelvin * openmm.unit.kelvin} for kelvin in (30, 35)]
    sampler = app.ReplicaExchangeSampler(states, simulation, 4)
    with pytest.raises(kb.KBWarning, match="replica exchange"):
        sampler.simulate(1)
    assert simulation.currentStep == 0
    sampler.simulate(1)
    sampler.reporters.append(simulation.reporters.pop())
    with pytest.raises(kb.InputError, match="sampler's reporter"):
        sampler.simulate(1)


def test_steps_of_the_integrator_alone_are_noticed():
    bias = kb.KineticBiasReporter(2, (None, -0.99))
    simulation = simulate(*argon(), bias)
    assert bias.applied == 0
    simulation.integrator.step(4)
    with pytest.warns(kb.KBWarning, match="never applied"):
        assert bias.applied == 0

    simulation = simulate(*argon(), kb.KineticBiasReporter(2, (None, -5)))
    simulation.step(3)
    simulation.integrator.step(10)
    with pytest.warns(kb.KBWarning, match="not applied from step 4 to 13"):
        simulation.step(1)


def test_a_reporter_that_was_never_added_says_so_when_it_goes():
    bias = kb.KineticBiasReporter(2, (None, -5))
    with pytest.warns(kb.KBWarning, match="never applied"):
        del bias
        gc.collect()


def test_friction_that_erases_the_bias():
    integrator = openmm.LangevinMiddleIntegrator(30, 100, 0.002)
    simulation = simulate(*argon(), kb.KineticBiasReporter(50, (None, -0.9)), integrator=integrator)
    with pytest.warns(kb.KBWarning, match="friction of 100/ps erases"):
        simulation.step(1)


def test_a_crystallite_that_the_bias_freezes(grain):
    reporters = kb.ThermostatReporter(5, 200), kb.KineticBiasReporter(5, (None, -5), molecules=range(9))
    simulation = simulate(grain.topology, grain.system, grain.positions, *reporters, kelvin=200)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        simulation.step(800)
    (message,) = (str(warning.message) for warning in caught if "freezing" in str(warning.message))
    assert float(re.search(r"temperature of (\S+) K", message)[1]) < 30
    velocities = simulation.context.getState(velocities=True).getVelocities(asNumpy=True)._value.reshape(13, 12, 3)
    masses = np.array([grain.system.getParticleMass(atom)._value for atom in range(12)])
    translation = masses.sum() * (np.average(velocities[:9], 1, masses) ** 2).sum(axis=1) / (3 * 0.0083145)
    assert np.median(translation) < 30


@pytest.mark.parametrize("molecules", [2, 5, 30, 500])
def test_thermal_translation_is_never_called_frozen(molecules):
    watch = Watch(BiasSettings.checked(10, (None, -1)), molecules + 1, molecules)
    medians = np.median(np.random.default_rng(1).chisquare(3, (3000, molecules)), axis=1)
    for time, median in enumerate(medians):
        watch.count(Application(1, 2, 1, 1.0, 1.0), list)
        assert watch.read(Reading(time, 300 * median / 2.366, 300, molecules)) is None


def test_a_driver_names_an_empty_window_after_its_first_segment(tmp_path):
    options = {"window": (-20, -15), "temperature": 30, "duration": 20, "equilibration": 0, "out": tmp_path, **QUIET}
    with pytest.raises(kb.KBWarning, match=r"never acted.*would hold"):
        kb.compare_bias(*argon(), None, timestep=0.005, **options)
    assert [path.name for path in (tmp_path / "parts" / "biased-1").iterdir()] == [f"{400:012d}.npz"]


@pytest.mark.usefixtures("blank_figures")
def test_a_driver_reports_freezing_also_when_its_run_is_opened_again(tmp_path):
    options = {"window": (None, -0.9), "temperature": 30, "duration": 3, "equilibration": 0, "out": tmp_path, **QUIET}
    topology, system, positions = argon()
    positions[-3:] += [[3, 0, 0], [0, 3, 0], [0, 0, 3]]  # vapour, which takes the heat
    for _ in range(2):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = kb.compare_bias(topology, system, positions, None, timestep=0.01, interval=1, **options)
        assert sum("freezing" in str(warning.message) for warning in caught) == 1
        assert "freezing" in result.problems[-1] and "Problem: the bias is freezing" in str(result)
