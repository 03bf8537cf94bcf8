import io

import numpy as np
import openmm
import pytest
from openmm import app
from support.layouts import mixture
from support.zeroing import standard_force

import openmm_kb
from openmm_kb import DecompositionReporter, InputError, KBWarning, read_decomposition
from openmm_kb.core.molecules import particle_masses
from openmm_kb.core.units import BOLTZMANN

BOX = np.diag([1.85, 1.9, 2.0])


def simulation_of(platform="Reference", box=BOX, counts=(1, 3)):
    topology, system, positions = mixture(*counts, box, spacing=0.65)
    if box is not None:
        system.addForce(barostat := openmm.MonteCarloBarostat(1, 300, 4))
        barostat.setRandomNumberSeed(2)
    integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.001)
    integrator.setRandomNumberSeed(1)
    simulation = app.Simulation(topology, system, integrator, openmm.Platform.getPlatformByName(platform))
    simulation.context.setPositions(positions)
    simulation.context.setVelocitiesToTemperature(300, 1)
    return simulation


@pytest.mark.filterwarnings("error::openmm_kb.KBWarning")
@pytest.mark.parametrize("name", ["Reference", "CPU"])
def test_the_dynamics_are_untouched_and_the_table_is_openmms(name, tmp_path):
    ends, log = [], io.StringIO()
    for reporting in (False, True):
        simulation = simulation_of(name)
        simulation.step(5)
        if reporting:
            simulation.reporters.append(DecompositionReporter(tmp_path / "e.csv", 5))
            simulation.reporters.append(app.StateDataReporter(log, 5, potentialEnergy=True))
        simulation.step(15)
        ends.append(simulation.context.getState(positions=True).getPositions(asNumpy=True)._value)
    np.testing.assert_array_equal(*ends)
    series = read_decomposition(tmp_path / "e.csv")
    assert series.species == ("BZA", "MEO") and series["step"].tolist() == [10, 15, 20]
    expected = np.loadtxt(io.StringIO(log.getvalue()))
    np.testing.assert_allclose(series["total"], expected, atol=1e-6 if name == "Reference" else 5e-3)
    parts = [series.between(*pair).total for pair in (("BZA", "BZA"), ("MEO", "BZA"), ("MEO", "MEO"))]
    np.testing.assert_allclose(sum(parts), series["total"], atol=1e-6)
    velocities = simulation.context.getState(velocities=True).getVelocities(asNumpy=True)._value
    masses = particle_masses(simulation.system)
    freedom = 45 - 6 - 3 * masses[:15].sum() / masses.sum()
    kelvins = masses[:15] @ (velocities[:15] ** 2).sum(axis=1) / (BOLTZMANN * freedom)
    assert series["temperature[BZA]"][-1] == pytest.approx(kelvins)


def test_appending_and_a_changed_system(tmp_path):
    simulation, file, species = simulation_of(), tmp_path / "e.csv", {'$\\x, "y"; [z]': range(3)}
    for _ in range(2):
        simulation.reporters = [DecompositionReporter(file, 2, species, append=True)]
        simulation.step(4)
    series = read_decomposition(file)
    assert len(series) == 4 and series.species == (*species, "other")
    assert series.mean("temperature[other]").unit == "K"
    assert len(series.plot(tmp_path / "e.png").axes) == 4
    standard_force(simulation.system).setParticleParameters(0, 1.0, 0.3, 0.5)
    standard_force(simulation.system).updateParametersInContext(simulation.context)
    with pytest.warns(KBWarning, match="if you have changed its forces"):
        simulation.step(2)
    simulation.reporters = [DecompositionReporter(file, 2, append=True)]
    with pytest.raises(InputError, match="other columns"):
        simulation.step(2)

    text = file.read_text(encoding="utf-8").replace('$\\x, ""y""; [z]', "a")
    header, _, rows = text.partition("\n")
    saved = f"My run\n{header.replace(',', ';').replace('lj', 'LJ')}\n\n{rows.replace(',', ';').replace('.', ',')}"
    file.write_text(saved, encoding="utf-16")
    np.testing.assert_array_equal(read_decomposition(file)["lj[a|other]"][:4], series.between(*species, "other").lj)
    file.write_text("step,time_ps,total,format_version,note\n1,2,3,1,checked\n2,3,n/a,1,\n")
    with pytest.raises(InputError, match="total in row 2 is 'n/a'"):
        read_decomposition(file)
    file.write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match="no row of names"):
        read_decomposition(file)


def test_a_cluster_that_loses_a_molecule(tmp_path):
    simulation = simulation_of(box=None, counts=(0, 9))
    positions = simulation.context.getState(positions=True).getPositions(asNumpy=True)._value
    positions[48:] += 8
    simulation.context.setPositions(positions)
    simulation.reporters = [
        openmm_kb.EvaporationReporter(None, 2, mode="remove", radius=3),
        openmm_kb.NetMotionReporter(2),
        DecompositionReporter(tmp_path / "e.csv", 4),
    ]
    simulation.step(4)
    state = simulation.context.getState(positions=True, velocities=True)
    positions, velocities = state.getPositions(asNumpy=True)._value[:48], state.getVelocities(asNumpy=True)._value[:48]
    _, eight, _ = mixture(0, 8)
    series = read_decomposition(tmp_path / "e.csv")
    assert series["total"] == pytest.approx(openmm_kb.EnergyDecomposition(eight, {"a": [0]}).compute(positions).total)
    twice_kinetic = particle_masses(eight) @ (velocities**2).sum(axis=1)
    assert series["temperature[MEO]"] == pytest.approx(twice_kinetic / (BOLTZMANN * (8 * 14 - 6)))
