"""Each reporter and driver under each of OpenMM's integrators and barostats: the right result, or the true cause."""

import csv
import io
import math

import numpy as np
import openmm
import pytest
from openmm import app
from support.integrators import BAROSTATS, INTEGRATORS, integrator_for
from support.layouts import REFERENCE, beads

import openmm_kb as kb

pytestmark = pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")
WELL = 0.3 * 2 ** (1 / 6)  # where two beads have −20 kJ/mol
POSITIONS = np.array([[0, 0, 0], [WELL, 0, 0], *[[0.8 * (k % 3), 0.8 * (k // 3), 0.8] for k in range(6)]])
OVERDAMPED = {"Brownian", "CustomOverdamped"}
DRUDE = {name for name in INTEGRATORS if name.startswith("Drude")}
CASES = [(name, None) for name in INTEGRATORS] + [("LangevinMiddle", name) for name in BAROSTATS]


def simulate(name, barostat=None, positions=POSITIONS):
    """The reporters get the plain System for pair energies, as a DrudeForce has none."""
    box = None if barostat is None else 3.0 * np.eye(3)
    (topology, system), plain = beads(8, box=box), beads(8, box=box)[1]
    if barostat is not None:
        system.addForce(force := BAROSTATS[barostat](1000, 100, 1))
        force.setRandomNumberSeed(1)
    integrator = integrator_for(name, system, 100.0, 0.001)
    simulation = app.Simulation(topology, system, integrator, REFERENCE)
    simulation.context.setPositions(positions)
    simulation.context.setVelocitiesToTemperature(100, 1)
    return simulation, plain


def read(simulation):
    state = simulation.context.getState(positions=True, velocities=True)
    box = (
        state.getPeriodicBoxVectors(asNumpy=True)._value if simulation.system.usesPeriodicBoundaryConditions() else None
    )
    return state.getPositions(asNumpy=True)._value, state.getVelocities(asNumpy=True)._value, box


def refused(simulation, cause):
    with pytest.raises(kb.InputError, match=cause):
        simulation.step(5)
    assert simulation.currentStep == 0


@pytest.mark.parametrize(("name", "barostat"), CASES)
def test_the_bias(name, barostat):
    simulation, plain = simulate(name, barostat)
    bias = kb.KineticBiasReporter(5, (None, -5), system=plain, max_share=None)
    causes = (
        dict.fromkeys(OVERDAMPED, "without them") | dict.fromkeys(DRUDE, "Drude") | {"QTB": "quantum", "RPMD": "ring"}
    )
    if name in causes:
        simulation.reporters.append(bias)
        return refused(simulation, causes[name])
    simulation.step(5)
    positions, before, box = read(simulation)
    bias.report(simulation, None)
    after, energy = read(simulation)[1], kb.PairEnergies(plain).compute(positions, box).total[0]
    np.testing.assert_allclose(after[:2], before[:2] * math.sqrt(-5 / energy), rtol=1e-9)
    assert (after**2).sum() == pytest.approx((before**2).sum(), rel=1e-12)

    twin = simulate(name, barostat)[0]  # the integrator goes on from the new velocities, and not from a copy of its own
    simulation.step(1)
    twin.step(6)
    if name in ("Verlet", "NoseHoover", "MTS", "CustomVerlet"):
        moved = [np.linalg.norm((read(run)[0] - positions)[:2].sum(axis=0)) for run in (simulation, twin)]
        assert moved[0] / moved[1] == pytest.approx(math.sqrt(-5 / energy), rel=0.02)


@pytest.mark.parametrize(("name", "barostat"), CASES)
def test_aggregates_and_structure(name, barostat):
    simulation, plain = simulate(name, barostat)
    live = kb.AggregateReporter(io.StringIO(), 2, system=plain)
    structure = kb.StructureReporter(None, 2, system=plain, symmetry=False)
    if name == "RPMD":
        for simulation.reporters in ([live], [structure], [kb.CLPReporter(io.StringIO(), 2)]):
            refused(simulation, "ring polymer")
        return
    simulation.reporters += [live, structure]
    simulation.step(20)
    positions, velocities, box = read(simulation)
    energy = kb.PairEnergies(plain).compute(positions, box).total.sum() / 8
    result = structure.result()
    assert live.frame.values["e_uu"] == pytest.approx(energy) == result["cohesive_energy"][-1]
    if barostat is not None:
        assert np.linalg.det(box) != pytest.approx(27)
        density = 8 * plain.getParticleMass(0)._value / np.linalg.det(box) / 602.214
        assert live.frame.values["density"] == pytest.approx(density, rel=1e-5) == result["density"][-1]
    if name in OVERDAMPED:
        assert live.frame.speeds is None and live.frame.relative_velocities is None
    else:
        np.testing.assert_allclose(live.frame.speeds, np.linalg.norm(velocities, axis=1))
    assert any("evenly spaced" in note for note in result.notes) == name.startswith("Variable")
    if name in ("Verlet", "LangevinMiddle"):
        assert any("friction" in note for note in result.notes) == (name != "Verlet")


def test_relative_forces_leave_out_a_group_that_does_not_act():
    topology, system = beads(8)
    system.addForce(idle := openmm.CustomExternalForce("1000*x^2"))
    idle.addParticle(1, [])
    idle.setForceGroup(5)
    simulation = app.Simulation(topology, system, INTEGRATORS["MTS"](100, 1e-6), REFERENCE)
    simulation.context.setPositions(POSITIONS)
    simulation.reporters.append(live := kb.AggregateReporter(io.StringIO(), 1))
    simulation.step(1)
    assert abs(live.frame.relative_forces[0]) < 1  # at the bottom of the well; the idle force would give 670


@pytest.mark.parametrize("mode", ["tether", "remove"])
@pytest.mark.parametrize(("name", "barostat"), CASES)
def test_evaporation_and_net_motion(name, barostat, mode):
    positions = POSITIONS.copy()
    positions[-1] = 2.2, 1.5, 1.5
    simulation, log = simulate(name, barostat, positions)[0], io.StringIO()
    evaporation, still = kb.EvaporationReporter(log, 5, mode=mode, radius=1.5), kb.NetMotionReporter(5)
    if name == "RPMD" or barostat is not None:
        for simulation.reporters in ([evaporation], [still]):
            refused(simulation, "ring polymer" if barostat is None else "periodic")
        return
    simulation.reporters += [evaporation, still]
    if mode == "remove" and "NoseHoover" in name:
        return refused(simulation, "Nosé-Hoover")
    simulation.step(5)
    now, velocities, _ = read(simulation)
    kept = slice(-1 if mode == "remove" else None)
    np.testing.assert_allclose([velocities[kept].sum(0), np.cross(now, velocities)[kept].sum(0)], 0, atol=1e-9)
    before, after = (np.linalg.norm(x[-1] - x.mean(axis=0)) for x in (positions, now))
    assert after > 40 if mode == "remove" else after < 0.95 * before
    temperature = float(list(csv.DictReader(log.getvalue().splitlines()))[-1]["temperature_k"])
    assert math.isnan(temperature) if name in OVERDAMPED | DRUDE | {"QTB"} else 20 < temperature < 300


@pytest.mark.parametrize("driver", [kb.compare_bias, kb.run_cluster])
@pytest.mark.parametrize("name", [*BAROSTATS, "Andersen"])
def test_the_drivers_set_temperature_and_pressure_themselves(driver, name, tmp_path):
    topology, system = beads(8, box=3.0 * np.eye(3))
    system.addForce(force := openmm.AndersenThermostat(100, 1) if name == "Andersen" else BAROSTATS[name](1, 100, 25))
    with pytest.raises(kb.InputError, match=f"has a {type(force).__name__}; remove it"):
        driver(topology, system, POSITIONS, 3 * np.eye(3), window=(None, -5), temperature=100, duration=5, out=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("name", "barostat"), [case for case in CASES if case[0] != "RPMD"])
def test_the_terms_of_the_coulomb_london_pauli_energy(name, barostat):
    simulation, plain = simulate(name, barostat)
    clp, log = kb.with_clp(plain, {("X", "X"): (1e-3, 1e-4, 1e-7)}, ["X"] * 8), io.StringIO()  # made up
    simulation.reporters.append(kb.CLPReporter(log, 5, system=clp))
    simulation.step(5)
    positions, _, box = read(simulation)
    (row,) = csv.DictReader(log.getvalue().splitlines())
    assert float(row["total_kj_mol"]) == pytest.approx(kb.CLPEnergies(clp).compute(positions, box).total, rel=1e-4)
