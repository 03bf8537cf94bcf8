import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from openmm_kb import InputError
from openmm_kb.core.timeseries import equilibration, mean_estimate, statistical_inefficiency


def autoregressive(phi, n, replicas, seed=0):
    noise = np.random.default_rng(seed).normal(size=(replicas, n + 500))
    return lfilter([np.sqrt(1 - phi**2)], [1, -phi], noise)[:, 500:]


@pytest.mark.parametrize("phi", [0, 0.5, 0.95])
def test_inefficiency_of_an_autoregressive_process(phi):
    found = [statistical_inefficiency(series) for series in autoregressive(phi, 20000, 20)]
    assert np.mean(found) == pytest.approx((1 + phi) / (1 - phi), rel=0.08)


@pytest.mark.parametrize(("phi", "n", "drift"), [(0, 100, 0), (0.8, 500, 0), (0.8, 500, 10), (0.95, 2000, 5)])
def test_two_standard_errors_cover_the_mean(phi, n, drift):
    scores = []
    for series in autoregressive(phi, n, 400) + drift * np.exp(-np.arange(n) / (0.03 * n)):
        found = mean_estimate(series[equilibration(series) :])
        scores.append(found.value / found.error)
    assert 0.91 < np.mean(np.abs(scores) < 2) < 0.985
    assert abs(np.mean(scores)) < 0.2


def test_the_spikes_of_a_skewed_series_are_not_taken_for_drift():
    """Cutting on the values instead of the ranks lowers this mean by a third of its error, in every window."""
    replicas = np.exp(1.2 * autoregressive(0.8, 400, 1000))
    kept = np.array([series[equilibration(series) :].mean() for series in replicas])
    assert abs(kept.mean() - replicas.mean()) < 0.13 * replicas.mean(axis=1).std()


@given(st.floats(1e-6, 1e6), st.floats(-100, 100), st.integers(4, 200))
def test_units_and_origin_do_not_matter(scale, shift, n):
    series = autoregressive(0.7, n, 1, seed=n)[0]
    moved = scale * (series + shift)
    assert equilibration(moved) == equilibration(series) <= n // 2
    assert mean_estimate(moved).error == pytest.approx(scale * mean_estimate(series).error)


def test_constant_short_and_broken_series():
    assert mean_estimate([2.0] * 10).error == 0
    assert equilibration([2.0] * 10) == 0
    assert np.isnan(mean_estimate([1.0, 2.0]).error)
    for bad in ([], [1, np.nan], [[1, 2]]):
        with pytest.raises(InputError):
            mean_estimate(bad)
