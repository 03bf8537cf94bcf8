import csv
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openmm
import pytest
from openmm import app
from support import two_dimensions as model

import openmm_kb as kb
from openmm_kb.order.parameters import LinearCombination

CENTRES = np.linspace(-0.25, 0.25, 9)
QUICK = {"workers": 1, "seed": 1, "progress": False}


def force(expression="x"):
    result = openmm.CustomExternalForce(expression)
    result.addParticle(0)
    return result


def umbrella(coordinate=None, centres=CENTRES, simulation=None, **options):
    options = {"duration": 40, "equilibration": 1, "interval": 5, **QUICK, **options}
    return kb.umbrella_sampling(simulation or model.simulation(), coordinate or force(), centres, **options)


def paths(coordinate=model.x_of, centres=CENTRES, simulation=None, **options):
    options = {"moves": 1000, "equilibration_moves": 10, "frames": 4, "interval": 4, **QUICK, **options}
    return kb.equilibrium_path_sampling(simulation or model.simulation(), coordinate, centres, **options)


def by_quadrature(edges, coordinate=lambda x, y: x):
    x, y = np.meshgrid(*2 * [(np.arange(-640, 640) + 0.5) / 1280])
    chance = np.histogram(coordinate(x, y), edges, weights=np.exp(-model.energy(x, y) / model.KT))[0]
    return -model.KT * np.log(chance / np.diff(edges))


def assert_matches(profile, exact, largest_error):
    exact = exact - exact[np.argmin(profile.free_energy)]
    assert profile.errors.max() < largest_error
    assert (np.abs(profile.free_energy - exact) <= 4 * profile.errors).all()


@pytest.mark.parametrize("method", [umbrella, paths])
def test_the_profile_matches_quadrature(method, tmp_path):
    profile = method(out=tmp_path)
    exact = by_quadrature(profile.edges)
    assert_matches(profile, exact, 1.8)
    barrier = profile.barrier(-0.2, 0.2)
    assert barrier.value == pytest.approx(exact.max() - exact[1], abs=4 * barrier.error)
    states = profile.difference((-0.25, 0), (0, 0.25))
    assert abs(states.value) < 4 * states.error
    assert profile.problems == ()
    with (tmp_path / "profile.csv").open() as file:
        assert [float(row["free_energy_kj_mol"]) for row in csv.DictReader(file)] == pytest.approx(profile.free_energy)
    assert len(method(out=tmp_path, bins=4).coordinate) == 4
    with pytest.raises(kb.InputError, match="coordinate"):
        method(force("y") if method is umbrella else model.y_of, out=tmp_path)
    assert list(profile.plot().axes[0].lines[0].get_ydata()) == list(profile.free_energy)


class Cartesian:
    def __init__(self, name):
        self.name = name

    def __call__(self, positions, box):
        return positions[0, "xy".index(self.name)]

    def force(self, system):
        return force(self.name)


def test_a_fitted_coordinate_to_a_target_error_from_a_path():
    fitted, path = LinearCombination(0.5, (8.0, 3.0), (Cartesian("x"), Cartesian("y"))), [model.IN_B, model.IN_A]
    profile = umbrella(fitted, np.linspace(-1.5, 2.5, 7), duration=8, target_error=0.7, start=path)
    assert_matches(profile, by_quadrature(profile.edges, lambda x, y: 0.5 + 8 * x + 3 * y), 0.7)


def test_a_coordinate_that_counts_gets_whole_bins():
    profile = paths(lambda positions, box: round(16 * positions[0, 0]), range(-4, 0), moves=600)
    assert profile.coordinate.tolist() == list(range(-4, 0))
    assert_matches(profile, by_quadrature(profile.edges / 16), 0.7)


@pytest.mark.parametrize("method", [umbrella, paths])
def test_a_periodic_coordinate(method):
    system = openmm.System()
    system.addParticle(12)
    system.addForce(force("2*cos(x*4*acos(-1) + 1) + 100*(y^2 + z^2)"))
    integrator = openmm.LangevinMiddleIntegrator(300, 10, 0.02)
    simulation = app.Simulation(app.Topology(), system, integrator, openmm.Platform.getPlatformByName("Reference"))
    simulation.context.setPositions([[7.3, 0, 0]])
    profile = method(centres=np.arange(6) / 12, simulation=simulation, period=0.5)
    x = np.linspace(0, 0.5, 1200, endpoint=False).reshape(12, 100)
    assert_matches(profile, -model.KT * np.log(np.exp(-2 * np.cos(4 * np.pi * x + 1) / model.KT).sum(axis=1)), 1)
    assert profile.difference(0.1, 0.6).value == 0


def test_a_gap_is_named_and_never_bridged_and_a_target_fills_it():
    options = {"centres": [-0.25, -0.2, -0.15, 0.2, 0.25], "force_constant": 4000, "bins": 10, "duration": 12}
    with pytest.warns(kb.KBWarning) as caught:
        profile = umbrella(**options)
    assert "gap" in str(caught[0].message) and "centre = -0.15 and 0.2" in str(caught[0].message)
    assert np.isnan(profile.free_energy[5:]).all() and np.isfinite(profile.free_energy[:2]).all()
    with pytest.raises(kb.InputError, match="no free energy"):
        profile.barrier(-0.2, 0.2)
    filled = umbrella(**options, target_error=1.5)
    assert_matches(filled, by_quadrature(filled.edges), 1.5)


def test_a_hidden_slow_motion_shows_as_hysteresis():
    """y has two wells, and x must go far before it tips from one into the other."""
    simulation = model.simulation()
    simulation.system.removeForce(0)
    simulation.system.addForce(force("40*((y/0.2)^2 - 1)^2 - 1500*x*y + 1500*x^2"))
    with pytest.warns(kb.KBWarning) as caught:
        umbrella(centres=np.linspace(-0.3, 0.3, 13), simulation=simulation, start=[[-0.3, -0.2, 0]], duration=12)
    assert any("hysteresis" in str(each.message) for each in caught)


def test_an_unstable_restraint_blows_up_by_name():
    with pytest.raises(kb.SimulationError, match=r"centre = -0\.25 failed.*blew up"):
        umbrella(force_constant=1e6)


def test_a_window_out_of_reach_is_named():
    with pytest.warns(kb.KBWarning) as caught:
        paths(centres=[-0.2, -0.15, 3], width=3.2, moves=120, bins=[-0.3, 0, 0.3])
    assert "centre = 3 failed" in str(caught[0].message) and "no nearer" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")
def test_on_every_platform_and_the_simulation_is_untouched(platform):
    system = model.simulation().system
    for _ in range(39):  # OpenMM's CustomCVForce crashes on PoCL if the System has only one particle
        system.addParticle(1)
    simulation = app.Simulation(app.Topology(), system, openmm.VerletIntegrator(0.02), platform)
    simulation.context.setPositions(np.zeros((40, 3)))
    profile = umbrella(centres=[-0.2, -0.15, -0.1], simulation=simulation, temperature=300, duration=12, bins=2)
    found = profile.difference(-0.19, -0.11)
    assert found.value == pytest.approx(np.diff(by_quadrature([-0.2, -0.15, -0.1]))[0], abs=4 * found.error)
    assert found.error < 0.6
    assert simulation.system.getNumForces() == 1 and simulation.context.getStepCount() == 0


@pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")
def test_workers_do_not_change_the_result():
    with ThreadPoolExecutor(2) as threads:  # tasks are copied for threads as they are for processes
        assert str(umbrella(duration=4, workers=threads)) == str(umbrella(duration=4))
        assert str(paths(moves=40, workers=threads)) == str(paths(moves=40))


def test_a_distance_at_constant_pressure_has_the_entropy_of_a_shell():
    """Two free atoms: p(r) goes as r², whatever the barostat does to the box."""
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*4 * np.eye(3))
    ideal = openmm.NonbondedForce()
    ideal.setNonbondedMethod(ideal.CutoffPeriodic)
    ideal.setCutoffDistance(0.1)
    for _ in range(30):
        system.addParticle(12)
        ideal.addParticle(0, 1, 0)
    system.addForce(ideal)
    system.addForce(openmm.MonteCarloBarostat(20, 300, 5))
    integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.03)
    simulation = app.Simulation(app.Topology(), system, integrator, openmm.Platform.getPlatformByName("Reference"))
    simulation.context.setPositions(np.random.default_rng(0).uniform(0, 1, (30, 3)))
    profile = umbrella(kb.Distance(0, 1), np.linspace(0.2, 0.8, 4), simulation, duration=120, interval=10)
    assert_matches(profile, -model.KT * np.log(np.diff(profile.edges**3)), 0.7)


@pytest.mark.parametrize(
    ("method", "bad", "message"),
    [
        (umbrella, {"coordinate": model.x_of}, "no gradient"),
        (umbrella, {"coordinate": force("nonsense")}, "cannot compute"),
        (umbrella, {"centres": [0.1]}, "centres"),
        (umbrella, {"centres": [0, 90, 180], "period": 2 * np.pi}, "radians"),
        (umbrella, {"force_constant": -1}, "force_constant"),
        (umbrella, {"bins": 0}, "bins"),
        (paths, {"coordinate": force()}, "umbrella_sampling"),
        (paths, {"coordinate": lambda positions, box: np.nan}, "NaN"),
        (paths, {"width": 0.01}, "overlap"),
    ],
)
def test_bad_input_is_refused_before_any_file_is_made(method, bad, message, tmp_path):
    with pytest.raises(kb.InputError, match=message):
        method(**bad, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
