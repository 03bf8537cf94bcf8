"""A quick part of benchmarks/error_coverage.py: errors cover the truth unless there is a warning, which is rare."""

import numpy as np
import pytest
from support.hard.measure import CASES, EASY, summary

QUICK = {
    "Means": (
        50,
        "500 samples, τ = 3|χ² of one degree, 1000 samples|3 replicas of 500",
        "two states, 20 stays|5 % with τ = 50, of 4000|1 % with τ = 100, of 4000|log-normal, σ = 1|200 samples, τ = 5"
        "|1 σ that decays in 30, of 1000|6 replicas, each with an offset",
    ),
    "Windows": (8, "linear path, τ = 2", "5 % with τ = 50|1 σ that decays in 20|gamma of shape 0.5"),
    "Profiles": (
        10,
        "τ = 2",
        "a hidden switch, 2 stays a sweep|5 % with τ = 100|0.6 σ that decays in 60|a lag in the forward sweep alone",
    ),
    "Likelihoods": (20, "slow chains, nothing hidden", "a hidden variable, τ = 50|a hidden variable, τ = 10"),
    "Committor histograms": (50, "30 independent points", "200 points, τ = 5|10 % with τ = 50, of 1000"),
}


def scores(estimator, names, repeats):
    cases = {case.name: case for case in CASES if case.estimator == estimator}
    return [cases[name].scores(repeats, seed=1) for name in names.split("|")]


def check(easy, hard):
    """Each limit is relaxed by two standard errors of its figure."""
    runs = sum(len(warned) for _, warned in easy)
    assert summary(easy)[0] <= 0.1 + 2 * np.sqrt(0.1 * 0.9 / runs)
    for found in (easy, hard):
        quiet = sum((~warned).sum() for _, warned in found)
        _, within, rms = summary(found)
        assert within >= 0.9 - 2 * np.sqrt(0.1 * 0.9 / quiet)
        assert 0.5 < rms <= 1.25 * (1 + 2 / np.sqrt(2 * quiet))


@pytest.mark.parametrize("estimator", QUICK)
def test_errors_cover_the_truth_where_nothing_warns(estimator):
    repeats, easy, hard = QUICK[estimator]
    check(scores(estimator, easy, repeats), scores(estimator, hard, repeats))


@pytest.mark.parametrize(
    ("estimator", "name"),
    [
        ("Means", "40 samples, τ = 5"),
        ("Means", "log-normal, σ = 1.5"),
        ("Windows", "one hop a sweep"),
        ("Likelihoods", "the same, 20 useless candidates"),
        ("Committor histograms", "200 points, τ = 20"),
    ],
)
def test_hopeless_cases_warn(estimator, name):
    assert summary(scores(estimator, name, 8))[0] >= 0.75


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["Windows", "Profiles", "Likelihoods"])
def test_all_cases_together(estimator):
    found = {case: case.scores(15, seed=2) for case in CASES if case.estimator == estimator}
    check(*([each for case, each in found.items() if (case.fault == EASY) == easy] for easy in (True, False)))
