"""What the plugin cannot do, it says."""

import io

import numpy as np
import openmm
import pytest
from harness import biased, dimers, simulate
from openmm_kb_gpu import add_kinetic_bias, read_counters
from support.layouts import beads

import openmm_kb
from openmm_kb import InputError

WINDOW = (-25, -15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interval": 0}, "interval"),
        ({"window": (-15, -20)}, "lower < upper"),
        ({"species": ["C"]}, "out of A, B"),
        ({"molecules": [8]}, "from 0 to 7"),
        ({"species": "A", "molecules": [0]}, "not both"),
        ({"schedule": (5, 5)}, "fewer than the interval"),
        ({"log": io.StringIO()}, "path"),
        ({"log": "/no/such/folder/bias.csv"}, "cannot write"),
        ({"topology": beads(3)[0]}, "3 atoms"),
        ({"pair_system": beads(3)[1]}, "System has 3"),
        ({"topology": None}, "its Topology"),
    ],
)
def test_bad_options_leave_the_system_alone(options, message):
    topology, system, _ = dimers()
    with pytest.raises(InputError, match=message):
        add_kinetic_bias(system, **{"topology": topology, "interval": 10, "window": WINDOW, **options})
    assert system.getNumForces() == 1


def test_a_second_bias():
    with pytest.raises(InputError, match="already"):
        biased(biased(dimers(), 1, WINDOW), 1, WINDOW)


@pytest.mark.parametrize("name", ["Reference", "CPU"])
def test_host_platforms_give_energies_but_take_no_step(name):
    simulation = simulate(biased(dimers(), 10, WINDOW), openmm.Platform.getPlatformByName(name))
    assert simulation.context.getState(energy=True).getPotentialEnergy()._value == pytest.approx(-40, abs=1e-3)
    with pytest.raises(openmm.OpenMMException, match=f"On {name}.*KineticBiasReporter"):
        simulation.step(1)


def test_counters_of_a_context_without_the_bias(platform):
    topology, system, _ = parts = dimers()
    simulation = simulate(parts, platform)
    for _ in range(2):
        with pytest.raises(InputError, match="before the Simulation"):
            read_counters(simulation.context)
        if system.getNumForces() == 1:
            add_kinetic_bias(system, topology, 1, WINDOW)
    with pytest.raises(InputError, match=r"simulation\.context"):
        read_counters(simulation)


def test_atoms_added_afterwards(platform):
    parts = biased(dimers(), 1, WINDOW)
    parts[1].addParticle(1.0)
    parts[1].getForce(0).addParticle(0, 1, 0)
    with pytest.raises(openmm.OpenMMException, match="made for 8 atoms"):
        simulate(parts, platform)


@pytest.mark.parametrize("program", ["", "uu", "vu", "(u)"])
def test_a_custom_integrator_that_would_skip_repeat_or_delay_the_bias(platform, program):
    integrator = openmm.CustomIntegrator(0.001)
    steps = {
        "u": integrator.addUpdateContextState,
        "v": lambda: integrator.addComputePerDof("v", "v + dt*f/m"),
        "(": lambda: integrator.beginIfBlock("dt > 1"),
        ")": integrator.endBlock,
    }
    for letter in program:
        steps[letter]()
    with pytest.raises(openmm.OpenMMException, match="addUpdateContextState"):
        simulate(biased(dimers(), 1, WINDOW), platform, integrator=integrator)


def test_ring_polymers(platform):
    with pytest.raises(openmm.OpenMMException, match="ring polymers"):
        simulate(biased(dimers(), 1, WINDOW), platform, integrator=openmm.RPMDIntegrator(2, 300, 1, 0.001))


def test_a_changed_global_parameter(platform):
    parts = dimers()
    parts[1].getForce(0).addGlobalParameter("depth <1>", 0.5)
    parts[1].getForce(0).addParticleParameterOffset("depth <1>", 0, 0, 0, 1.0)
    simulation = simulate(biased(parts, 1, WINDOW), platform)
    simulation.step(2)
    simulation.context.setParameter("depth <1>", 1)
    with pytest.raises(openmm.OpenMMException, match=r"depth <1> = 0\.5, but it is now 1"):
        simulation.step(1)


def test_a_box_that_shrinks_below_the_cutoff(platform):
    simulation = simulate(biased((*beads(8, box=np.eye(3) * 30), dimers()[2]), 1, WINDOW, cutoff=1.5), platform)
    simulation.step(2)
    simulation.context.setPeriodicBoxVectors(*np.diag([30, 2.9, 30]))
    with pytest.raises(openmm.OpenMMException, match=r"half the box's width, 1\.45 nm"):
        simulation.step(1)


@pytest.mark.parametrize(
    ("where", "value", "message"),
    [
        ("positions", np.nan, "not finite at step 1"),
        ("positions", np.inf, "not finite at step 1"),
        ("speeds", np.nan, "not finite at step 1"),
        ("positions", 0.0, "molecules 0 and 1 have atoms in the same place"),
    ],
)
def test_a_state_that_has_blown_up(platform, precision, where, value, message):
    topology, system, positions = biased(dimers(), 1, WINDOW)
    values = {"positions": positions, "speeds": np.ones_like(positions)}
    values[where][1] = value
    simulation = simulate((topology, system, positions), platform, precision, speeds=values["speeds"])
    with pytest.raises(openmm.OpenMMException, match=message):
        simulation.step(2)


def test_a_log_that_can_no_longer_be_written(platform, tmp_path):
    (folder := tmp_path / "run").mkdir()
    simulation = simulate(biased(dimers(), 1, WINDOW, log=folder / "bias.csv"), platform)
    folder.rename(tmp_path / "moved")
    with pytest.raises(openmm.OpenMMException, match="cannot write"):
        simulation.step(2)


def test_the_removal_of_evaporated_molecules(platform, tmp_path):
    simulation = simulate(biased(dimers(), 1, WINDOW), platform)
    simulation.reporters.append(openmm_kb.EvaporationReporter(tmp_path / "lost.csv", 1, mode="remove", radius=50))
    with pytest.raises(InputError, match="plugin"):
        simulation.step(2)


def test_the_reporter_as_well(platform):
    simulation = simulate(biased(dimers(), 1, WINDOW), platform)
    simulation.reporters.append(openmm_kb.KineticBiasReporter(1, WINDOW))
    with pytest.raises(InputError, match="twice"):
        simulation.step(1)
