"""Random series whose mean in equilibrium is zero, from easy to very hard. Each takes a generator and a length."""

import numpy as np
from scipy import signal, special, stats


def memory(rng, n, time):
    """A Gaussian series of unit variance, whose correlation falls as exp(−lag / time)."""
    kept = np.exp(-1 / time)
    return signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=n), zi=[kept * rng.normal()])[0]


def visits(rng, n, share, stay):
    """1 in a state that holds `share` of the time, in stays of `stay` samples on average; 0 outside it."""
    state, pieces, length = int(rng.random() < share), [], 0
    while length < n:
        pieces.append(np.full(min(n, rng.geometric(1 / stay if state else share / (1 - share) / stay)), state))
        state, length = 1 - state, length + len(pieces[-1])
    return np.concatenate(pieces)[:n].astype(float)


def hops(rng, n, share, stay, height):
    return memory(rng, n, 2) + height * (visits(rng, n, share, stay) - share)


def slow_tail(rng, n, weight, time):
    """`weight` is the slow part's share of the variance."""
    return np.sqrt(1 - weight) * memory(rng, n, 1) + np.sqrt(weight) * memory(rng, n, time)


def relaxing(rng, n, height, time):
    return memory(rng, n, 3) + height * np.exp(-np.arange(n) / time)


def late_start(rng, n, height, time):
    return memory(rng, n, 3) + height * (np.arange(n) < time)


def ageing(rng, n, height, time):
    return memory(rng, n, 3) + height / (1 + np.arange(n) / time)


def log_normal(rng, n, width, time):
    return np.exp(width * memory(rng, n, time)) - np.exp(width**2 / 2)


def gamma(rng, n, shape, time):
    """Of unit scale, so that its mean and variance are both `shape`; the mean is not taken off."""
    return special.gammaincinv(shape, special.ndtr(memory(rng, n, time)))


def many_times(rng, n, times):
    """Equal parts with each correlation time, which gives a tail like a power law."""
    return sum(memory(rng, n, time) for time in times) / np.sqrt(len(times))


def bursts(rng, n, time):
    """Its width changes slowly, and its mean does not."""
    return memory(rng, n, 2) * np.exp(0.7 * memory(rng, n, time))


def heavy_tails(rng, n, freedom):
    return stats.t.ppf(special.ndtr(memory(rng, n, 3)), freedom)


def smooth(rng, n, width):
    """With a Gaussian correlation function."""
    kernel = signal.windows.gaussian(8 * width + 1, width)
    return np.convolve(rng.normal(size=n + 8 * width), kernel / np.linalg.norm(kernel), "valid")


def uneven_stays(rng, n, stay, height):
    """A new level after each stay, and stays of log-normal lengths."""
    lengths = np.ceil(stay * rng.lognormal(-0.5, 1, size=20 + 8 * n // stay)).astype(int)
    levels = np.repeat(rng.normal(size=len(lengths)), lengths)
    return memory(rng, n, 1) + height * levels[-n:]


def counts(rng, n, rate, time):
    """Poisson counts at a rate that wanders."""
    return rng.poisson(rate * np.exp(0.6 * memory(rng, n, time) - 0.18)) - rate
