"""Every estimator on cases with known answers. benchmarks/error_coverage.py runs them all, and the tests a quick part.

A case is a function of a random generator. It returns its Estimates with their true values, and whether the user
would have been warned. Those marked `new` played no part in setting the estimators' limits.
"""

import warnings
import zlib
from dataclasses import dataclass
from functools import partial

import numpy as np
from support.hard import series
from support.hard.shots import Chains, Surface
from support.hard.windows import Row, Umbrellas

from openmm_kb import Estimate, KBWarning
from openmm_kb.core.curves import pooled_ratios
from openmm_kb.core.timeseries import mean_estimate, mean_of_chains, replica_mean

EASY = "easy"


@dataclass(frozen=True)
class Case:
    estimator: str
    fault: str
    name: str
    run: object
    new: bool = False

    def scores(self, repeats, seed):
        """z, with a row for each repeat and a column for each number; and which repeats gave a warning."""
        rng, rows, warned = np.random.default_rng([seed, zlib.crc32(self.name.encode())]), [], []
        for _ in range(repeats):
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always", KBWarning)
                pairs, problems = self.run(rng)
            rows.append([(found.value - truth) / found.error for found, truth in pairs])
            warned.append(bool(problems) or any(issubclass(each.category, KBWarning) for each in said))
        return np.array(rows), np.array(warned)


def mean(make, *arguments):
    def run(rng):
        found = mean_estimate(make(rng, *arguments))
        return [(found, 0)], found.doubt

    return run


def replicas(count, make, *arguments, joined=False):
    def run(rng):
        chains = [make(rng, *arguments) for _ in range(count)]
        found = mean_of_chains(chains) if joined else replica_mean([mean_estimate(chain) for chain in chains])
        return [(found, 0)], found.doubt

    return run


def ratio(frames, time):
    """A histogram of two bins, whose first holds a share that wanders about one half."""

    def run(rng):
        totals = rng.poisson(50, frames)
        first = rng.binomial(totals, 0.5 + 0.1 * np.tanh(series.memory(rng, frames, time)))
        values, errors, doubt = pooled_ratios([(np.array([k, n - k]), n) for k, n in zip(first, totals, strict=True)])
        return [(Estimate(values[0], errors[0]), 0.5)], doubt

    return run


def windows(*arguments, **options):
    row = Row(*arguments, **options)

    def run(rng):
        found = row.run(rng)
        return [(found.total.integral, row.exact()), (found.mbar, row.exact())], found.problems

    return run


def profile(*arguments, **options):
    umbrellas = Umbrellas(*arguments, **options)

    def run(rng):
        found = umbrellas.run(rng)
        return [(found.difference(0.5, 3.5), umbrellas.exact())], found.problems

    return run


def likelihood(bootstrap=0, **options):
    chains = Chains(**options)

    def run(rng):
        fit, none = chains.run(rng, bootstrap), Estimate(np.nan, np.nan)
        return [(fit.transition_state.get("q", none), 0), (fit.coefficients.get("q", none), chains.slope())], ()

    return run


def histogram(*arguments, **options):
    surface = Surface(*arguments, **options)

    def run(rng):
        found = surface.run(rng)
        return list(zip((found.mean, found.width), surface.exact(), strict=True)), ()

    return run


def remembering(time):
    return partial(series.memory, time=time)


def tail(weight, time):
    return partial(series.slow_tail, weight=weight, time=time)


def _shifted_gamma(rng, n, shape, time):
    return series.gamma(rng, n, shape, time) - shape


def _offset(rng, n, spread):
    return series.memory(rng, n, 2) + spread * rng.normal()


MANY = partial(series.many_times, times=(1, 5, 25, 125))
SMOOTH = partial(series.smooth, width=3)
HOPS, TAILS, DRIFT, SKEW, SHORT, CHAINS = "rare hops", "slow tails", "drift", "skew", "short", "correlated chains"

_MEANS = [
    (EASY, "30 independent samples", mean(series.memory, 30, 0.1)),
    (EASY, "500 samples, τ = 3", mean(series.memory, 500, 3)),
    (EASY, "2000 samples, τ = 10", mean(series.memory, 2000, 10)),
    (EASY, "χ² of one degree, 1000 samples", mean(_shifted_gamma, 1000, 0.5, 2)),
    (EASY, "Gaussian correlation, 2000 samples", mean(series.smooth, 2000, 4), True),
    (EASY, "Student's t of 5 degrees", mean(series.heavy_tails, 1000, 5), True),
    (EASY, "3 replicas of 500", replicas(3, series.memory, 500, 3), True),
    (EASY, "histogram bin, 300 frames", ratio(300, 1), True),
    (HOPS, "two states, 20 stays", mean(series.hops, 2000, 0.5, 100, 2)),
    (HOPS, "two states, 4 stays", mean(series.hops, 2000, 0.5, 500, 2)),
    (HOPS, "a state of 10 %, 5 visits", mean(series.hops, 2000, 0.1, 40, 3)),
    (HOPS, "40 stays of log-normal length", mean(series.uneven_stays, 2000, 50, 0.5), True),
    (TAILS, "5 % with τ = 50, of 4000", mean(series.slow_tail, 4000, 0.05, 50)),
    (TAILS, "1 % with τ = 100, of 4000", mean(series.slow_tail, 4000, 0.01, 100)),
    (TAILS, "2 % with τ = 300, of 2000", mean(series.slow_tail, 2000, 0.02, 300)),
    (TAILS, "τ = 1, 5, 25 and 125, of 8000", mean(MANY, 8000), True),
    (TAILS, "a width that wanders", mean(series.bursts, 2000, 100), True),
    (TAILS, "histogram bin, τ = 10, of 500", ratio(500, 10), True),
    (DRIFT, "1 σ that decays in 30, of 1000", mean(series.relaxing, 1000, 1, 30)),
    (DRIFT, "1 σ that decays in 100, of 1000", mean(series.relaxing, 1000, 1, 100)),
    (DRIFT, "1 σ that decays in 300, of 1000", mean(series.relaxing, 1000, 1, 300)),
    (DRIFT, "1.5 σ that ends after 100, of 2000", mean(series.late_start, 2000, 1.5, 100), True),
    (DRIFT, "2 σ that decays as a power law", mean(series.ageing, 2000, 2, 20), True),
    (SKEW, "log-normal, σ = 1", mean(series.log_normal, 500, 1, 3)),
    (SKEW, "log-normal, σ = 1.5", mean(series.log_normal, 500, 1.5, 3)),
    (SKEW, "60 counts in 1000 samples", mean(series.counts, 1000, 0.06, 10), True),
    (SHORT, "12 samples, τ = 0.5", mean(series.memory, 12, 0.5)),
    (SHORT, "200 samples, τ = 5", mean(series.memory, 200, 5)),
    (SHORT, "40 samples, τ = 5", mean(series.memory, 40, 5)),
    (CHAINS, "4 chains of 200, τ = 10", replicas(4, series.memory, 200, 10, joined=True), True),
    (CHAINS, "3 replicas, each with an offset", replicas(3, _offset, 500, 0.15)),
    (CHAINS, "6 replicas, each with an offset", replicas(6, _offset, 500, 0.3), True),
]
_WINDOWS = [
    (EASY, "linear path, τ = 2", windows()),
    (EASY, "path in λ⁴", windows(power=4, windows=13)),
    (EASY, "gamma of shape 5", windows(skewed=5, width=0.5)),
    (EASY, "Gaussian correlation", windows(SMOOTH, blocks=25), True),
    (HOPS, "one hop a sweep", windows(hop=(4, 300), width=1)),
    (HOPS, "small hops, 8 a sweep", windows(hop=(1, 40)), True),
    (TAILS, "5 % with τ = 50", windows(tail(0.05, 50))),
    (TAILS, "τ = 1, 5 and 25", windows(partial(series.many_times, times=(1, 5, 25)), blocks=40), True),
    (DRIFT, "1 σ that decays in 20", windows(drift=(2, 2, 20))),
    (DRIFT, "0.5 σ that decays in 100", windows(drift=(1, 1, 100))),
    (DRIFT, "a lag, opposite in the sweeps", windows(drift=(1.5, -1.5, 30)), True),
    (SKEW, "gamma of shape 0.5", windows(skewed=0.5, width=0.1)),
    (SHORT, "100 samples a sweep, τ = 3", windows(remembering(3), blocks=5), True),
]
_PROFILES = [
    (EASY, "τ = 2", profile()),
    (EASY, "Gaussian correlation", profile(SMOOTH, 800), True),
    (HOPS, "a hidden switch, 2 stays a sweep", profile(hop=(0.2, 200))),
    (TAILS, "5 % with τ = 100", profile(tail(0.05, 100))),
    (DRIFT, "0.6 σ that decays in 60", profile(drift=(0.3, 0.3, 60))),
    (DRIFT, "a lag in the forward sweep alone", profile(drift=(-0.5, 0, 30)), True),
    (SHORT, "100 samples a sweep, τ = 5", profile(remembering(5), 100)),
]
_LIKELIHOODS = [
    (EASY, "independent points", likelihood(time=0.1)),
    (EASY, "slow chains, nothing hidden", likelihood()),
    (EASY, "400 shots, by bootstrap", likelihood(100, time=5, shots=100, useless=2), True),
    (CHAINS, "a hidden variable, τ = 10", likelihood(time=10, hidden=0.5)),
    (CHAINS, "a hidden variable, τ = 50", likelihood(hidden=0.5, useless=0)),
    (CHAINS, "the same, 20 useless candidates", likelihood(hidden=0.5, useless=20)),
    (CHAINS, "a slope that wanders", likelihood(time=20, wander=0.5, useless=2), True),
    (TAILS, "a weak hidden variable", likelihood(hidden=0.2)),
    (HOPS, "a hidden switch", likelihood(time=10, hidden=0.3, hidden_time=30, switch=True, useless=2), True),
    (SHORT, "chains of 100, τ = 20", likelihood(time=20, hidden=0.5, shots=100)),
]
_HISTOGRAMS = [
    (EASY, "200 independent points", histogram(remembering(0.1))),
    (EASY, "30 independent points", histogram(remembering(0.1), 30)),
    (EASY, "a perfect coordinate", histogram(remembering(0.1), 100, spread=0)),
    (CHAINS, "200 points, τ = 5", histogram(remembering(5))),
    (CHAINS, "400 points, Gaussian correlation", histogram(SMOOTH, 400, shots=8), True),
    (TAILS, "10 % with τ = 50, of 1000", histogram(tail(0.1, 50), 1000)),
    (SKEW, "committors near 0.08", histogram(remembering(1), 60, middle=-2, spread=1)),
    (SHORT, "200 points, τ = 20", histogram(remembering(20))),
]
_ALL = {
    "Means": _MEANS,
    "Windows": _WINDOWS,
    "Profiles": _PROFILES,
    "Likelihoods": _LIKELIHOODS,
    "Committor histograms": _HISTOGRAMS,
}
CASES = [Case(estimator, *row) for estimator, rows in _ALL.items() for row in rows]


def summary(scores):
    """For some cases' scores together: the share that warn; and of the rest, the share within two errors and RMS z."""
    quiet = np.concatenate([z[~warned].ravel() for z, warned in scores])
    warn = np.concatenate([warned for _, warned in scores]).mean()
    if not len(quiet):
        return warn, np.nan, np.nan
    return warn, np.mean(np.abs(quiet) < 2), np.sqrt(np.mean(quiet**2))
