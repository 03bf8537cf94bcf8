import numpy as np
import openmm
import pytest
from support import small_systems as small
from support import two_dimensions as well

import openmm_kb as kb
from openmm_kb.core.timeseries import mean_estimate

QUIET = {"seed": 1, "workers": 1, "progress": False}


def radius(positions, box):
    return np.hypot(positions[0, 0], 2 * positions[0, 1])


@pytest.mark.parametrize("thermostat", [True, False])
def test_points_on_a_curved_surface_against_quadrature(thermostat):
    """On an ellipse the gradient's length varies, so a sampler of crossings, or of the bare curve, would be wrong."""
    simulation = well.simulation(None if thermostat else openmm.VerletIntegrator(0.02), barrier=1.0)
    options = {"value": 0.12, "tolerance": 0.015, "points": 900, "moves": 1, "interval": 1, "temperature": 300}
    points = kb.sample_surface(simulation, radius, well.IN_B, chains=2, **options, **QUIET)
    r, angle = np.meshgrid(0.105 + 0.03 * (np.arange(40) + 0.5) / 40, np.linspace(0, 2 * np.pi, 200, endpoint=False))
    grid = r * np.cos(angle), r * np.sin(angle) / 2
    weights = r * np.exp(-well.energy(*grid, barrier=1.0) / well.KT)
    sampled = np.array([point.positions[0, :2] for point in points]).T
    assert np.abs(np.hypot(sampled[0], 2 * sampled[1]) - 0.12).max() <= 0.015
    for feature in (lambda x, y: x * x, lambda x, y: x * y, lambda x, y: np.hypot(x, 2 * y)):
        found, exact = mean_estimate(feature(*sampled)), np.average(feature(*grid), weights=weights)
        assert abs(found.value - exact) < 4 * found.error < 0.5 * exact


def test_the_histogram_test_tells_the_true_coordinate_from_a_slanted_one():
    """Along x + y = 0, x is normal with a known width, and the committor is Φ(x / WIDTH)."""
    simulation = small.particle(f"-0.5*(x/{small.WIDTH})^2 + 0.5*(y/{small.WIDTH / 2})^2", small.langevin(0.01))
    tests = []
    for slant in (0, 1):
        options = {"tolerance": 0.003, "points": 120, "chains": 2, "moves": 3, "interval": 2, **QUIET}
        points = kb.sample_surface(simulation, lambda p, box, s=slant: p[0, 0] + s * p[0, 1], well.SADDLE, **options)
        tests.append(kb.shoot_committors(simulation, points, small.DOWN, small.UP, shots=10, **QUIET).histogram_test())
    exact = np.sqrt(np.arcsin(1 / 4) / (2 * np.pi))  # for a variance of WIDTH²/3
    assert all(abs(test.mean.value - 0.5) < 4 * test.mean.error for test in tests)
    assert abs(tests[1].width.value - exact) < 4 * tests[1].width.error
    assert tests[0].width.value < 0.12 < tests[1].width.value


def test_from_a_shooting_run_and_resumed(tmp_path):
    simulation = well.simulation()
    run = kb.shoot(simulation, well.A, well.B, out=tmp_path / "shots", shots=80, interval=2, **QUIET)

    def xs(function=well.x_of, **options):
        points = kb.sample_surface(simulation, function, run, chains=2, **QUIET | options)
        return np.array([point.positions[0, 0] for point in points])

    whole, out = xs(points=6), tmp_path / "surface"
    assert np.abs(whole).max() <= 0.01 * np.ptp(run.evaluate({"x": well.x_of})["x"])
    assert np.array_equal(xs(points=2, out=out), whole[[0, 3]])
    assert np.array_equal(xs(points=6, out=out, seed=None), whole)
    with pytest.raises(kb.InputError, match="other inputs"):
        xs(lambda positions, box: 2 * positions[0, 0], points=6, out=out)


def test_bad_input():
    with pytest.warns(kb.KBWarning, match="repeat the one before"):
        kb.sample_surface(well.simulation(), well.x_of, well.SADDLE, tolerance=1e-7, points=5, chains=1, **QUIET)
    with pytest.raises(kb.InputError, match="give `tolerance`"):
        kb.sample_surface(well.simulation(), well.x_of, well.SADDLE)
    with pytest.raises(kb.SimulationError, match="came no nearer than"):
        kb.sample_surface(well.simulation(), well.x_of, well.SADDLE, value=5, tolerance=0.01, **QUIET)
