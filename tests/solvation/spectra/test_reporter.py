import copy
import csv

import numpy as np
import openmm
import pytest
from support.ghosts import PME, POSITIONS, build, difference
from support.oscillators import PER_CM
from support.small_systems import simulation_of

from openmm_kb import GhostReporter, InputError


def rows_of(path):
    return [{name: float(cell) for name, cell in row.items()} for row in csv.DictReader(path.read_text().splitlines())]


def test_it_records_the_gap_and_exerts_no_force(tmp_path):
    ground, excited = build(("xml", 2, False), tmp_path, **PME)
    moving = copy.deepcopy(ground)
    moving.addForce(openmm.MonteCarloBarostat(2000, 300, 2))
    moving.getForce(moving.getNumForces() - 1).setRandomNumberSeed(1)
    states = []
    for reporters in ([], [reporter := GhostReporter(tmp_path / "gap.csv", 5, excited)]):
        integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.001)
        integrator.setRandomNumberSeed(1)
        simulation = simulation_of(moving, POSITIONS, integrator)
        simulation.reporters += reporters
        simulation.step(15)
        states.append(simulation.context.getState(positions=True))
    positions, untouched = (state.getPositions(asNumpy=True)._value for state in states)
    np.testing.assert_array_equal(positions, untouched)

    nonbonded = [
        next(f for f in s.getForces() if isinstance(f, openmm.NonbondedForce)) for s in (moving, ground, excited)
    ]
    for force, system in zip(nonbonded[1:], (ground, excited), strict=True):
        force.setPMEParameters(*nonbonded[0].getPMEParametersInContext(simulation.context))
        system.setDefaultPeriodicBoxVectors(*states[1].getPeriodicBoxVectors())
    rows = rows_of(tmp_path / "gap.csv")
    assert [row["step"] for row in rows] == [5, 10, 15] and abs(states[1].getPeriodicBoxVolume()._value - 1.7**3) > 1e-6
    last = rows[-1]
    assert last["total_kj_mol"] == pytest.approx(difference(ground, excited, positions), abs=1e-6)
    assert last["solvent_kj_mol"] == pytest.approx(last["coulomb_kj_mol"] + last["lj_kj_mol"])
    for part in ("coulomb", "lj", "intramolecular", "solvent", "total"):
        assert last[f"{part}_per_cm"] == pytest.approx(PER_CM * getattr(reporter.gap, part))


def in_field(strength, default=1.0, idle=0.0):
    system = openmm.System()
    for _ in range(4):  # PoCL crashes on the energy of a single particle
        system.addParticle(1.0)
    for group, energy in enumerate((f"{strength}*field*x", f"{idle}*x")):
        force = openmm.CustomExternalForce(energy)
        force.addGlobalParameter("field", default)
        force.addParticle(0)
        force.setForceGroup(group)
        system.addForce(force)
    return system


def test_it_follows_the_contexts_parameters_and_groups_and_appends(platform, tmp_path):
    integrator = openmm.VerletIntegrator(1e-9)
    integrator.setIntegrationForceGroups({0})
    simulation = simulation_of(in_field(1), [[2.0, 0, k] for k in range(4)], integrator, platform)
    for field in (1, 10):
        simulation.context.setParameter("field", field)
        simulation.reporters = [GhostReporter(tmp_path / "gap.csv", 1, in_field(4, idle=7), append=True)]
        simulation.step(1)
    assert [row["intramolecular_kj_mol"] for row in rows_of(tmp_path / "gap.csv")] == pytest.approx([6, 60], rel=1e-5)

    simulation.reporters = [GhostReporter(tmp_path / "other.csv", 1, in_field(1, default=2))]
    with pytest.raises(InputError, match="field has another value"):
        simulation.step(1)
    assert simulation.currentStep == 2 and not (tmp_path / "other.csv").exists()
