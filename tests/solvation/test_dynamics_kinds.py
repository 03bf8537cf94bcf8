"""Each of OpenMM's integrators and barostats gives the right number, or a refusal with its true cause."""

import io
import warnings

import numpy as np
import openmm
import pytest
from openmm import app
from support.integrators import BAROSTATS, INTEGRATORS, integrator_for

import openmm_kb as kb
from openmm_kb.core.units import KJ_MOL

GRID = 0.4 * np.array(list(np.ndindex(3, 3, 3))) + np.random.default_rng(0).normal(0, 0.01, (27, 3))
SHORT = {"workers": 1, "seed": 1, "progress": False, "interval": 2, "platform": "Reference"}


def argon(corrected=True):
    system, force = openmm.System(), openmm.NonbondedForce()
    system.setDefaultPeriodicBoxVectors(*1.2 * np.eye(3))
    for _ in GRID:
        system.addParticle(39.95)
        force.addParticle(0, 0.34, 1.0)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(0.5)
    force.setUseDispersionCorrection(corrected)
    system.addForce(force)
    return system


def simulation_of(name, barostat=None):
    system = argon()
    ghost = kb.ghost_system(system, [13], pair_epsilon_scale=1.5)
    if barostat:
        system.addForce(BAROSTATS[barostat](100, 100, 1))
    integrator = integrator_for(name, system, 100.0)
    if name.startswith("Drude"):
        ghost.addForce(openmm.DrudeForce())
    simulation = app.Simulation(app.Topology(), system, integrator, openmm.Platform.getPlatform("Reference"))
    simulation.context.setPositions(GRID)
    simulation.context.setVelocitiesToTemperature(100, 1)
    return simulation, ghost


KINDS = [(name, None) for name in INTEGRATORS] + [("LangevinMiddle", name) for name in BAROSTATS]
REMARKS = {"Brownian": "NaN", "CustomOverdamped": "NaN", "QTB": "quantum"}
REMARKS |= dict.fromkeys(("DrudeLangevin", "DrudeNoseHoover", "DrudeSCF"), "Drude particles cold")


@pytest.mark.parametrize(("name", "barostat"), KINDS)
def test_the_reporters(name, barostat, tmp_path):
    simulation, ghost = simulation_of(name, barostat)
    gaps = kb.GhostReporter(io.StringIO(), 10, ghost)
    rows = kb.DecompositionReporter(tmp_path / "rows.csv", 10, {"dye": [13]})
    if name == "RPMD":
        for reporter in (gaps, rows):
            with pytest.raises(kb.InputError, match="ring polymer"):
                reporter.describeNextReport(simulation)
        return
    simulation.reporters += [gaps, rows]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        simulation.step(10)
    said = [str(each.message) for each in caught if "Integrator" in str(each.message)]
    assert [REMARKS[name] in text for text in said] == [True] * (name in REMARKS)
    series, state = kb.read_decomposition(tmp_path / "rows.csv"), simulation.context.getState(energy=True)
    assert series["total"] == pytest.approx(state.getPotentialEnergy().value_in_unit(KJ_MOL), abs=1e-5)
    assert gaps.gap.lj == pytest.approx(0.5 * series["lj[dye|other]"][0], abs=1e-5)
    assert np.isnan(series["temperature[other]"][0]) == (REMARKS.get(name) == "NaN")


CAUSES = {"Variable": "variable one", "MTS": "chooses its own", "Custom": "chooses its own", "Compound": "its own"}
CAUSES |= {"Verlet": "heat", "Nose": "no memory", "DPD": "Langevin", "QTB": "quantum", "Drude": "cold", "RPMD": "ring"}


@pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")
@pytest.mark.parametrize(("name", "barostat"), KINDS)
def test_the_cycles(name, barostat):
    simulation, ghost = simulation_of(name, barostat)
    options = {"cycles": 1, "replicas": 1, "dwell": 0.008, "equilibration": 0, **SHORT}
    if cause := next((cause for start, cause in CAUSES.items() if name.startswith(start)), None):
        with pytest.raises(kb.InputError, match=cause):
            kb.spectral_shifts(simulation, ghost, **options)
    else:
        first = kb.spectral_shifts(simulation, ghost, **options).gaps[0, 0, 0, 0, 1]
        assert first == pytest.approx(kb.EnergyGap(simulation.system, ghost).compute(GRID, 1.2 * np.eye(3)).lj, 1e-4)


def test_a_multiple_time_step_integrator_moves_the_solutes_pairs_and_is_told_of_internal_terms():
    systems = [argon(), argon()]
    for system, stiffness in zip(systems, (1000, 2000), strict=True):
        system.getForce(0).addException(0, 1, 0, 1, 0)
        system.addForce(bonds := openmm.HarmonicBondForce())
        bonds.addBond(0, 1, 0.4, stiffness)
    mixed = kb.mix_solutes(systems[0], GRID, [0, 1], systems[1])
    assert {force.getForceGroup() for force in mixed.system.getForces() if "Solvent" in force.getName()} == {0}
    context = openmm.Context(mixed.system, INTEGRATORS["MTS"](100, 0.002), openmm.Platform.getPlatform("Reference"))
    with pytest.warns(kb.KBWarning, match="force group 31, which an MTSIntegrator leaves out"):
        mixed.set_lambda(context, 0.5)


def test_what_a_bare_cutoff_leaves_out_is_said(monkeypatch):
    monkeypatch.setattr(kb.SolvationEnergy, "plot", lambda self, path: path.write_text("picture"))
    tail = 16 * np.pi * 27 / 1.2**3 * (0.34**12 / 9 / 0.5**9 - 0.34**6 / 3 / 0.5**3) * 27 / 28  # as OpenMM counts pairs
    mixed = kb.mix_solutes(argon(corrected=False), GRID, b=[13])
    with pytest.warns(kb.KBWarning):
        result = kb.mixing_free_energy(mixed, temperature=100, windows=3, duration=0.1, equilibration=0.1, **SHORT)
    assert f"lacks about {tail:+.2f} kJ/mol" in result.problems[0]


def test_positions_in_angstroms_are_refused():
    molecule = kb.load_molecule("methanol")
    gap = kb.EnergyGap(molecule.system, kb.ghost_system(molecule.system, [0], epsilon_scale=2), platform="Reference")
    rows = kb.EnergyDecomposition(molecule.system, None, topology=molecule.topology)
    for call in (gap.compute, rows.compute, lambda x, _: kb.mix_solutes(molecule.system, x, b=range(6))):
        with pytest.raises(kb.InputError, match="ångströms"):
            call(10 * molecule.positions, None)
