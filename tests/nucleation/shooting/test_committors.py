import numpy as np
import openmm
import pytest
from scipy import stats
from support import small_systems as small
from support import two_dimensions as well

import openmm_kb as kb

POINTS = np.array([[[x, 0.0, 0.0]] for x in (-0.06, 0.0, 0.03)])
QUIET = {"seed": 1, "workers": 1, "progress": False}


@pytest.mark.parametrize(
    "integrator",
    [openmm.VerletIntegrator(0.01), small.langevin(0.01, 20), openmm.BrownianIntegrator(well.TEMPERATURE, 50, 0.01)],
    ids=lambda integrator: type(integrator).__name__,
)
def test_a_parabolic_barrier_against_the_closed_form(integrator):
    simulation = small.parabola(integrator)
    simulation.context.setParameter("top", -0.02)  # which the System does not know
    found = kb.shoot_committors(simulation, POINTS, small.DOWN, small.UP, shots=500, temperature=300, **QUIET)
    exact = stats.norm.cdf((POINTS[:, 0, 0] + 0.02) / small.WIDTH)
    assert np.abs(found.values - exact).max() < 4 * np.sqrt(0.25 / 500)
    assert [found[i].error for i in range(3)] == pytest.approx(np.sqrt(exact * (1 - exact) / 500), rel=0.2)


def committors(points=POINTS, a=well.A, **options):
    return kb.shoot_committors(well.simulation(), points, a, well.B, **QUIET | options)


def test_resuming_extending_and_workers_change_nothing(tmp_path):
    whole = committors(shots=25).outcomes
    assert np.array_equal(committors(shots=13, out=tmp_path).outcomes, whole[:, :13])
    (tmp_path / "point-1" / "shots-0.npz").unlink()
    assert np.array_equal(committors(shots=25, out=tmp_path, workers=2).outcomes, whole)
    assert np.array_equal(
        committors(kb.load_frames(tmp_path / "points.npz"), shots=4, out=tmp_path).outcomes, whole[:, :4]
    )
    with pytest.raises(kb.InputError, match="points"):
        committors(POINTS[::-1], out=tmp_path)
    with pytest.raises(kb.InputError, match="other order parameters"):
        committors(a=kb.Basin(well.y_of, high=-0.15), out=tmp_path)


def test_a_point_in_a_basin_needs_no_shot():
    assert committors([well.IN_A, well.IN_B]).values.tolist() == [0, 1]


def test_shots_that_are_too_short():
    with pytest.raises(kb.SimulationError, match=r"no shot has reached a basin.*raise `length`"):
        committors(POINTS[1:], length=0.02, interval=1, shots=10_000)
    with pytest.warns(kb.KBWarning, match="favour the quicker basin"):
        assert (committors(length=0.2, interval=1).decided < 20).any()
