import math

import numpy as np
import pytest
from scipy import stats

from openmm_kb import InputError, KBWarning, Outcome, histogram_test, plot_committors
from openmm_kb.nucleation.shooting.histogram_test import Committors, committor_estimate


def counts_like(mean, width, points=250, shots=20):
    """Counts with the mean and standard deviation of a published histogram."""
    normal = np.random.default_rng(0).standard_normal((400, points))
    normal = (normal - normal.mean(axis=1, keepdims=True)) / normal.std(axis=1, keepdims=True)
    tries = np.clip(np.round(shots * (mean + width * normal)), 0, shots)
    return tries[np.argmin(np.hypot(tries.mean(axis=1) / shots - mean, tries.std(axis=1, ddof=1) / shots - width))]


@pytest.mark.parametrize(("mean", "observed", "intrinsic"), [(0.629, 0.182, 0.148), (0.441, 0.164, 0.118)])
def test_table_3_2(mean, observed, intrinsic):
    test = histogram_test(counts_like(mean, observed), 20)
    assert (test.mean.value, test.observed_width.value) == pytest.approx((mean, observed), abs=5e-4)
    assert test.width.value == pytest.approx(intrinsic, abs=0.0065)


def test_figure_4_5_does_not_follow_from_twenty_shots():
    assert histogram_test(counts_like(0.588, 0.127), 20).width.value == pytest.approx(0.065, abs=0.002)  # not 0.108


@pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")  # a few in a hundred are false alarms
@pytest.mark.parametrize("repeats", [1, 4])
def test_a_known_distribution_is_recovered_with_honest_errors(repeats):
    """Committors from beta(6, 4), unequal numbers of shots, and each point held for `repeats` places."""
    rng, width = np.random.default_rng(1), math.sqrt(24 / 1100)
    scores = []
    for _ in range(300):
        committors, shots = np.repeat(rng.beta(6, 4, 400 // repeats), repeats), rng.integers(5, 25, 400)
        test = histogram_test(rng.binomial(shots, committors), shots)
        scores.append([(test.mean.value - 0.6) / test.mean.error, (test.width.value - width) / test.width.error])
    assert np.abs(np.mean(scores, axis=0)).max() < 0.4
    assert np.std(scores, axis=0) == pytest.approx([1, 1], abs=0.2)


def test_points_that_drift_are_warned_of():
    with pytest.warns(KBWarning, match="the mean committor.* drifts"):
        test = histogram_test(np.random.default_rng(3).binomial(20, np.linspace(0.3, 0.7, 100)), 20)
    assert "doubtful" in str(test)


@pytest.mark.parametrize("shots", [5, 10, 20, 100])
def test_two_errors_of_one_point_cover_any_committor(shots):
    found = [committor_estimate(k, shots) for k in range(shots + 1)]
    for p in np.linspace(0.05, 0.95, 37):
        inside = [abs(each.value - p) <= 2 * each.error for each in found]
        assert stats.binom.pmf(range(shots + 1), shots, p) @ inside > 0.92


def test_a_perfect_coordinate_has_no_width():
    test = histogram_test(np.random.default_rng(2).binomial(20, 0.5, 20_000), 20)
    assert test.observed_width.value == pytest.approx(math.sqrt(0.25 / 20), rel=0.02)
    assert test.width.value < 2 * test.width.error < 0.03


def test_undecided_and_blown_up_shots_are_left_out():
    a, b, lost, blown = Outcome
    committors = Committors(np.array([[a, b, b, lost], [a, a, b, blown], [b, lost, lost, lost], [lost] * 4]))
    assert committors.values == pytest.approx([2 / 3, 1 / 3, 1, np.nan], nan_ok=True)
    assert committors.histogram_test().values == pytest.approx([2 / 3, 1 / 3])
    assert committors[2].value == 1
    assert committors[2].error > 0.3


@pytest.mark.parametrize(
    ("reached_b", "shots"), [([0.4, 0.6], 20), ([3, 21], 20), ([3, -1], 20), ([3], 20), ([1, 2], [5] * 3), ([0, 1], 1)]
)
def test_bad_counts(reached_b, shots):
    with pytest.raises(InputError):
        histogram_test(reached_b, shots)


def test_the_plot_shows_the_counts(tmp_path):
    counts = counts_like(0.441, 0.164)
    tests = {"cost in $ and $": histogram_test(counts, 20), "many shots": histogram_test(5 * counts, 100)}
    left, right = plot_committors(tests, tmp_path / "committors.png").axes
    assert [bar.get_height() * 250 / 20 for bar in left.patches] == pytest.approx(
        np.bincount(counts.astype(int), None, 21)
    )
    assert sum(bar.get_height() * bar.get_width() for bar in right.patches) == pytest.approx(1)
    assert (tmp_path / "committors.png").stat().st_size > 5000
    with pytest.raises(InputError, match="takes the result of shoot_committors"):
        plot_committors([0.4, 0.6])
