import copy
import csv
import itertools

import mdtraj
import numpy as np
import openmm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openmm import app
from scipy.spatial.distance import pdist
from support.commands import cli
from support.layouts import REFERENCE, beads, context_of, mixture
from support.small_systems import simulation_of

import openmm_kb as kb
from openmm_kb.aggregation.clusters.evaporation import COLUMNS, from_rows
from openmm_kb.aggregation.clusters.tether import pull_back
from openmm_kb.core.molecules import Molecules, find_molecules, index_pairs, particle_masses
from openmm_kb.core.units import BOLTZMANN

CUBE = 0.4 * np.array(list(itertools.product((-1, 0, 1), repeat=3)))


def read(simulation):
    state = simulation.context.getState(positions=True, velocities=True)
    return state.getPositions(asNumpy=True)._value, state.getVelocities(asNumpy=True)._value


def ideal(positions, velocities, *reporters, **options):
    """Free flight, in steps of 0.1 ps."""
    system = beads(len(positions), epsilon=0, **options)[1]
    simulation = simulation_of(system, positions, openmm.VerletIntegrator(0.1))
    simulation.context.setVelocities(velocities)
    simulation.reporters += reporters
    return simulation


def leaking(*reporters):
    """Three pairs of light beads leave a heavy cube, and pass 2 nm after 1.65, 3.3 and 6.6 ps."""
    out = np.vstack([np.eye(3), -np.eye(3)])
    velocities = np.vstack([0 * CUBE, out * (1 / np.array([1.65, 3.3, 6.6]))])
    return ideal(np.vstack([CUBE, out]), velocities, *reporters, masses=[1e4] * 27 + [1.0] * 6)


def test_tethering_scales_the_distance_and_nothing_else():
    reporter = kb.EvaporationReporter(None, 1, radius=2.0, factor=0.8)
    simulation = leaking(reporter)
    velocities = read(simulation)[1]
    simulation.step(17)
    x, v = read(simulation)
    np.testing.assert_allclose(x[27], [0.8 * (1 + 1.7 / 1.65), 0, 0], atol=1e-12)
    np.testing.assert_allclose(x[28], [0, 1 + 1.7 / 3.3, 0], atol=1e-12)
    np.testing.assert_allclose(v, velocities, atol=1e-12)
    simulation.step(83)
    assert np.abs(read(simulation)[0]).max() <= 2
    assert reporter.tethered.tolist() == list(range(27, 33))
    assert reporter.result().evaporated[-1] == 6, "a molecule counts once, however often it is pulled back"


@given(st.integers(0, 1000), st.floats(0.05, 0.95))
def test_no_atom_is_brought_nearer_than_the_clearance(seed, factor):
    random = np.random.default_rng(seed)
    molecules = Molecules(np.ones(80), index_pairs((2 * k, 2 * k + 1) for k in range(40)))
    before = np.repeat(random.normal(size=(40, 3)), 2, axis=0) + random.normal(0, 0.08, (80, 3))
    outside = np.linalg.norm(molecules.centres(before), axis=1) > 1.2
    after = pull_back(molecules, before, outside, np.zeros(3), factor, 0.45)
    assert (pdist(after) >= np.minimum(pdist(before), 0.45) - 1e-9).all()
    assert (after != before).any()
    assert (after == before)[~outside[molecules.of_atom]].all()


def test_a_pull_stops_at_an_obstacle_and_keeps_a_dimer_whole():
    molecules = Molecules(np.ones(4), index_pairs([]))
    before = np.array([[3.0, 0, 0], [4.0, 0, 0], [0, 4.0, 0], [0, 4.3, 0]])
    after = pull_back(molecules, before, np.array([False, True, True, True]), np.zeros(3), 0.5, 0.45)
    np.testing.assert_allclose(after, [[3, 0, 0], [3.45, 0, 0], [0, 2.075 - 0.15, 0], [0, 2.075 + 0.15, 0]])


def test_rates_and_lifetime(tmp_path):
    reporter = kb.EvaporationReporter(tmp_path / "e.csv", 2, mode="remove", radius=2.0)
    leaking(reporter).step(100)
    result = kb.read_evaporation(tmp_path / "e.csv")
    assert result.removed.tolist() == reporter.removed.tolist() == list(range(27, 33))
    assert result.time[np.flatnonzero(np.diff(result.molecules)) + 1] == pytest.approx([1.8, 3.4, 6.8])
    assert result.rate.value == pytest.approx(0.6) and "few" in result.rate.doubt
    assert result.rate.error == pytest.approx(2 * 3**0.5 / 10, rel=0.1)  # three events of two molecules
    assert result.flux.value == pytest.approx(0.6 / (4 * np.pi * (2 ** (1 / 3) * 0.4 * 2**0.5) ** 2))
    assert (result.lifetime.value, result.lifetime.error) == pytest.approx((33 / 0.6, 33 / 0.6**2 * result.rate.error))
    assert str(result) == str(reporter.result())
    assert reporter.result(discard=0.5).rate.value == pytest.approx(2 / 5)
    assert kb.read_evaporation(tmp_path / "e.csv", discard=0.8).lifetime.value == np.inf
    result.plot(tmp_path / "e.png")
    assert (tmp_path / "e.png").stat().st_size


@pytest.mark.parametrize("burst", [1, 2, 6])
def test_the_rates_error_covers_molecules_that_leave_together(burst):
    random, scores, none = np.random.default_rng(1), [], {"tethered": "", "removed": ""}
    for _ in range(300):
        counts = np.cumsum([0, *burst * random.poisson(0.4, 100)])
        rows = [dict.fromkeys(COLUMNS, 1) | {"time_ps": k, "evaporated": n, **none} for k, n in enumerate(counts)]
        rate = from_rows(rows).rate
        scores.append((rate.value - 0.4 * burst) / rate.error)
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.25


def test_the_radius_is_that_of_a_uniform_sphere():
    grid = np.array(list(itertools.product(np.arange(-3.01, 3.1, 0.3), repeat=3)))
    ball = grid[np.linalg.norm(grid, axis=1) < 2.5]
    reporter = kb.EvaporationReporter(None, 1)
    ideal(ball, 0 * ball, reporter).step(1)
    assert reporter.result().radius == pytest.approx(0.3 * (len(ball) * 3 / 4 / np.pi) ** (1 / 3), rel=0.02)


@pytest.mark.parametrize("mode", ["tether", "remove"])
def test_a_restart_from_an_earlier_checkpoint_gives_the_unbroken_table(mode, tmp_path):
    whole = kb.EvaporationReporter(None, 2, mode=mode)
    leaking(whole).step(100)
    first = leaking(kb.EvaporationReporter(tmp_path / "e.csv", 2, mode=mode))
    first.step(20)
    checkpoint = first.context.createCheckpoint()
    first.step(30)
    second = leaking(kb.EvaporationReporter(tmp_path / "e.csv", 2, mode=mode, append=True))
    second.context.loadCheckpoint(checkpoint)
    second.step(80)
    result = kb.read_evaporation(tmp_path / "e.csv")
    assert result.evaporated.tolist() == whole.result().evaporated.tolist()
    assert result.evaporated[10] > 0 and result.evaporated[-1] == 6
    np.testing.assert_allclose(result.temperature, whole.result().temperature, atol=1e-6)


def test_molecules_removed_by_an_earlier_run_do_not_evaporate_again():
    simulation = leaking(kb.EvaporationReporter(None, 2, mode="remove", radius=2.0))
    simulation.step(40)
    simulation.reporters = [fresh := kb.EvaporationReporter(None, 2, mode="remove", radius=2.0)]
    simulation.step(60)
    assert (fresh.result().molecules[0], fresh.result().evaporated[-1], len(fresh.removed)) == (29, 2, 6)


def methanols(platform=REFERENCE, start=1.9):
    """Nine molecules, of which the last is about to leave."""
    topology, system, positions = mixture(0, 9, spacing=0.5)
    positions = np.array(positions) - np.mean(positions, axis=0)
    positions[48:] += (start, 0, 0) - positions[48:].mean(axis=0)
    for k in reversed(range(system.getNumForces())):
        if isinstance(system.getForce(k), openmm.CMMotionRemover):
            system.removeForce(k)
    simulation = simulation_of(system, positions, openmm.VerletIntegrator(0.001), platform, topology)
    simulation.context.setVelocitiesToTemperature(200, 1)
    velocities = read(simulation)[1]
    velocities[48:, 0] += 15
    simulation.context.setVelocities(velocities)
    return simulation


def test_a_removed_molecule_exerts_no_force(platform):
    simulation = methanols(platform)
    simulation.reporters.append(reporter := kb.EvaporationReporter(None, 10, mode="remove", radius=1.9))
    simulation.step(30)
    assert reporter.removed.tolist() == [8]
    rest = context_of(mixture(0, 8)[1], read(simulation)[0][:48]).getState(forces=True)
    forces = simulation.context.getState(forces=True).getForces(asNumpy=True)._value
    np.testing.assert_allclose(forces[:48], rest.getForces(asNumpy=True)._value, atol=0.05)


@pytest.mark.filterwarnings("ignore:.*damping was eased")
@pytest.mark.parametrize("order", list(itertools.permutations(range(4)))[::5])
def test_a_removed_molecule_counts_nowhere_in_any_order(order, tmp_path):
    simulation = methanols(start=2.1)
    reporters = [
        kb.EvaporationReporter(tmp_path / "e.csv", 10, mode="remove", radius=1.9),
        kb.NetMotionReporter(10),
        kb.KineticBiasReporter(10, (-30, -2), log=tmp_path / "bias.csv"),
        kb.ThermostatReporter(10, 200, tau=1e-9),
    ]
    simulation.reporters += [reporters[k] for k in order] + [kb.AggregateReporter(tmp_path / "a.csv", 10)]
    simulation.step(59)
    topology, system, positions = mixture(0, 8)
    rest = simulation_of(system, positions, openmm.VerletIntegrator(0.001), topology=topology)
    simulation.reporters.insert(0, Copy(rest))
    simulation.step(1)

    alone = {1: kb.NetMotionReporter(10), 2: kb.KineticBiasReporter(10, (-30, -2), log=tmp_path / "alone.csv")}
    alone[3] = kb.ThermostatReporter(10, 200, tau=1e-9)
    alone[1].describeNextReport(rest)
    for k in filter(alone.__contains__, order):
        alone[k].report(rest, None)
    x, v = read(simulation)
    np.testing.assert_allclose(v[:48], read(rest)[1], atol=1e-9)
    assert not v[48:].any()
    logs = [list(csv.DictReader((tmp_path / name).read_text().splitlines()))[-1] for name in ("bias.csv", "alone.csv")]
    assert int(logs[0]["pairs"]) > 0
    for name in ("receivers", "temperature_biased_k", "temperature_unbiased_k"):
        assert float(logs[0][name]) == pytest.approx(float(logs[1][name]))
    expected = kb.Aggregates(topology, system).compute(x[:48], None)
    table = kb.read_aggregates(tmp_path / "a.csv")
    assert table["e_uu"][-1] == pytest.approx(expected.values["e_uu"])
    assert table.clusters(1)[-1] == len(expected.cluster_sizes)


class Copy:
    """Hands the first eight molecules to another Simulation, before the other reporters act."""

    def __init__(self, target):
        self.target = target

    def describeNextReport(self, simulation):
        return {"steps": 1, "periodic": None, "include": []}

    def report(self, simulation, state):
        x, v = read(simulation)
        self.target.context.setPositions(x[:48])
        self.target.context.setVelocities(v[:48])


@pytest.mark.parametrize("kind", ["dcd", "xtc", "pdb"])
def test_trajectories_stay_readable_and_give_the_live_analysis(kind, tmp_path):
    simulation, file = methanols(), str(tmp_path / f"t.{kind}")
    evaporation = kb.EvaporationReporter(None, 10, mode="remove", radius=2.0)
    writer = {"dcd": app.DCDReporter, "xtc": app.XTCReporter, "pdb": app.PDBReporter}[kind]
    simulation.reporters += [kb.AggregateReporter(tmp_path / "a.csv", 10), writer(file, 10), evaporation]
    simulation.step(50)
    simulation.reporters.clear()
    assert len(mdtraj.load(file, top=mdtraj.Topology.from_openmm(simulation.topology))) == 5
    options = {"removed": evaporation.removed, "periodic": False, "progress": False}
    stored = kb.trajectory_aggregates(file, simulation.topology, simulation.system, **options)
    assert stored.size_counts @ np.arange(stored.size_counts.shape[1]) == pytest.approx([9, 9, 9, 8, 8])
    assert stored["e_uu"] == pytest.approx(kb.read_aggregates(tmp_path / "a.csv")["e_uu"], abs=0.1)
    with pytest.warns(kb.KBWarning, match="--evaporation"):
        kb.trajectory_aggregates(file, simulation.topology, periodic=False, progress=False)
    masses, v = particle_masses(simulation.system)[:48], read(simulation)[1][:48]
    assert evaporation.result().temperature[-1] == pytest.approx(masses @ (v * v).sum(axis=1) / (8 * 14 * BOLTZMANN))


def test_the_commands_leave_removed_molecules_out(tmp_path):
    simulation, paths = methanols(), {name: str(tmp_path / name) for name in ("t.dcd", "t.pdb", "s.xml", "e.csv")}
    simulation.reporters += [
        app.DCDReporter(paths["t.dcd"], 10),
        kb.AggregateReporter(tmp_path / "live-aggregates.csv", 10),
        kb.DecompositionReporter(tmp_path / "live-energies.csv", 10),
        kb.EvaporationReporter(paths["e.csv"], 10, mode="remove", radius=2.0),
    ]
    app.PDBFile.writeFile(simulation.topology, 10 * read(simulation)[0], paths["t.pdb"])
    (tmp_path / "s.xml").write_text(openmm.XmlSerializer.serialize(simulation.system))
    simulation.step(50)
    simulation.reporters.clear()
    files = [paths["t.dcd"], "--topology", paths["t.pdb"], "--system", paths["s.xml"], "--evaporation", paths["e.csv"]]
    for command, table, reader, column in (
        ("aggregates", "aggregates.csv", kb.read_aggregates, "e_uu"),
        ("decompose", "energies.csv", kb.read_decomposition, "total"),
    ):
        assert cli(command, *files, "--out", tmp_path / command) == 0
        live = reader(tmp_path / f"live-{table}")[column]
        assert reader(tmp_path / command / table)[column] == pytest.approx(live, abs=0.01)
        assert cli(command, *files, "--out", paths["t.pdb"]) == 1


def test_the_wall(platform):
    _, system, positions = mixture(0, 3)
    positions, molecules = np.array(positions), find_molecules(system)
    before = openmm.XmlSerializer.serialize(system)
    walled = kb.with_wall(system, positions, radius=1.0, stiffness=80)
    assert openmm.XmlSerializer.serialize(system) == before
    walled.getForces()[-1].setForceGroup(1)
    centre = np.average(positions, axis=0, weights=molecules.atom_masses)
    targets = np.array([[0, 0, 0], [0.6, 0.6, 0], [0, -1.2, 0.9]])  # at the centre, inside, and 0.5 nm beyond
    positions += (centre + targets - molecules.centres(positions))[molecules.of_atom]
    state = context_of(walled, positions, platform).getState(energy=True, forces=True, groups={1})
    assert state.getPotentialEnergy()._value == pytest.approx(40 * 0.5**2, rel=1e-5)
    net = molecules.sum(state.getForces(asNumpy=True)._value)
    np.testing.assert_allclose(net, [[0, 0, 0], [0, 0, 0], -40 * targets[2] / 1.5], atol=1e-3)


def test_refusals(tmp_path):
    still, remove = 0 * CUBE, {"mode": "remove"}
    walled = simulation_of(kb.with_wall(beads(27)[1], CUBE), CUBE, openmm.VerletIntegrator(0.001))
    leaking(kb.EvaporationReporter(tmp_path / "e.csv", 2)).step(4)
    for simulation, file, options, cause in [
        (ideal(CUBE, still), None, {"radius": 0.3}, "inside the cluster"),
        (ideal(CUBE, still, charges=[1.0] * 27), None, remove, "removed ion"),
        (walled, None, remove, "wall"),
        (ideal(CUBE, still), tmp_path / "e.csv", {"append": True}, "not those of this Simulation"),
    ]:
        with pytest.raises(kb.InputError, match=cause):
            kb.EvaporationReporter(file, 1, **options).describeNextReport(simulation)
    for options in ({"mode": "delete"}, {"factor": 1.0}):
        with pytest.raises(kb.InputError, match=next(iter(options))):
            kb.EvaporationReporter(None, 1, **options)
    with pytest.raises(kb.InputError, match="larger radius"):
        kb.with_wall(beads(27)[1], 10 * CUBE, radius=1.0)
    with pytest.raises(kb.SimulationError, match="evaporated or split"):
        ideal([[0.2, 0, 0], [-0.2, 0, 0]], [[1, 0, 0], [-1, 0, 0]], kb.EvaporationReporter(None, 50)).step(50)


def test_a_parked_molecule_does_not_heat_up():
    """At this frequency, only zeroing leapfrog's velocities every three steps would add 11 % to the amplitude."""
    system, bond = beads(29, epsilon=0)[1], openmm.HarmonicBondForce()
    bond.addBond(27, 28, 0.15, 2 * 20 / 0.1**2 * (1 - np.cos(np.pi / 3.5)))
    system.addForce(bond)
    simulation = simulation_of(system, np.vstack([CUBE, [[3, 0, 0], [3.16, 0, 0]]]), openmm.VerletIntegrator(0.1))
    simulation.reporters.append(kb.EvaporationReporter(None, 3, mode="remove", radius=2.0))
    simulation.step(60)
    assert np.linalg.norm(np.diff(read(simulation)[0][27:], axis=0)) == pytest.approx(0.16)


def test_a_restrained_molecule_is_not_removed_silently():
    free = leaking()
    system, spring = copy.deepcopy(free.system), openmm.CustomExternalForce("0.01*x^2")
    spring.addParticle(27)
    system.addForce(spring)
    simulation = simulation_of(system, read(free)[0], openmm.VerletIntegrator(0.1))
    simulation.context.setVelocities(read(free)[1])
    simulation.reporters.append(kb.EvaporationReporter(None, 2, mode="remove", radius=2.0))
    with pytest.raises(kb.SimulationError, match="molecule 27"):
        simulation.step(30)
