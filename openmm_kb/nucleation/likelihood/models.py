"""The three models of a shot's outcome, and a fitter that maximizes many likelihoods at once.

Arrays are batched: `values` is (fits, 1 + terms, shots) with a first row of ones, `rates` is the same with a first row
of zeros, and `theta` is (fits, parameters): the intercept, the slopes, then the model's own parameter if it has one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from openmm_kb.core.units import Floats

_MAX_ITERATIONS = 100


def _combine(coefficients: Floats, rows: Floats) -> Floats:
    return (coefficients[:, None, :] @ rows)[:, 0]


def _committor(theta: Floats, values: Floats, _rates: Floats) -> tuple[Floats, Floats]:
    """p = ½ (1 + tanh r)."""
    return _combine(2 * theta, values), 2 * values


def _transition_path(theta: Floats, values: Floats, _rates: Floats) -> tuple[Floats, Floats]:
    """p = p₀ (1 − tanh² r); the last parameter is ln p₀."""
    r = _combine(theta[:, :-1], values)
    log_p = theta[:, -1:] + 2 * (math.log(2) - np.abs(r) - np.log1p(np.exp(-2 * np.abs(r))))
    failure = -np.expm1(log_p)
    slopes = values * (-2 * np.tanh(r) / failure)[:, None]
    return log_p - np.log(failure), np.concatenate([slopes, 1 / failure[:, None]], axis=1)


def _inertial(theta: Floats, values: Floats, rates: Floats) -> tuple[Floats, Floats]:
    """p = ½ (1 + erf(r + τ dr/dt)); the last parameter is τ."""
    moved = values + theta[:, -1, None, None] * rates
    z = _combine(theta[:, :-1], moved)
    scaled_tail, square = special.erfcx(np.abs(z)) / 2, z * z
    rest = 1 - scaled_tail * np.exp(-square)
    logit = np.copysign(np.log(rest / scaled_tail) + square, z)
    slope = 1 / (math.sqrt(math.pi) * scaled_tail * rest)
    derivatives = np.empty((len(theta), theta.shape[1], z.shape[1]))
    np.multiply(moved, slope[:, None], out=derivatives[:, :-1])
    np.multiply(_combine(theta[:, :-1], rates), slope, out=derivatives[:, -1])
    return logit, derivatives


@dataclass(frozen=True)
class Model:
    """`logit` gives ln p/(1 − p) for each shot, and its derivatives with respect to the parameters."""

    logit: Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]
    own_start: tuple[float, ...] = ()  # where the model's own parameter starts
    own_limit: float = math.inf


MODELS = {
    "committor": Model(_committor),
    "transition_path": Model(_transition_path, (math.log(0.5),), -1e-6),
    "inertial": Model(_inertial, (0.0,)),
}


@dataclass
class Fits:
    """A batch of fits: parameters, ln L, its gradient, and the Fisher information."""

    theta: Floats
    log_likelihood: Floats
    gradient: Floats
    information: Floats

    def replace(self, rows: np.ndarray, other: "Fits", chosen: np.ndarray) -> None:
        for name, array in vars(self).items():
            array[rows] = getattr(other, name)[chosen]


def invert(information: Floats) -> Floats:
    """The inverse of Fisher information; very large, never an error, along directions that the data leave free."""
    identity = np.eye(information.shape[-1])
    return np.asarray(np.linalg.inv(information * (1 + 1e-12 * identity) + 1e-14 * identity), dtype=float)


def _assess(model: Model, theta: Floats, values: Floats, rates: Floats, outcome: Floats, weights: Floats) -> Fits:
    logit, derivatives = model.logit(theta, values, rates)
    small = np.exp(-np.abs(logit))
    larger = 1 / (1 + small)
    probability = 0.5 + np.copysign(larger - 0.5, logit)
    each = outcome * logit - np.maximum(logit, 0) - np.log1p(small)
    gradient = (derivatives @ (weights * (outcome - probability))[..., None])[..., 0]
    information = (derivatives * (weights * small * larger * larger)[:, None]) @ derivatives.transpose(0, 2, 1)
    return Fits(theta, (weights * each).sum(axis=1), gradient, information)


def maximize(
    model: Model, start: Floats, values: Floats, rates: Floats, outcome: Floats, weights: Floats, tolerance: float
) -> Fits:
    """Fisher scoring with step halving, until a step promises less than `tolerance` in ln L.

    `values`, `rates` and `weights` (fits, shots) may each have a first axis of length 1, shared by all fits.
    """
    fits = _assess(model, start.copy(), values, rates, outcome, weights)
    length = np.ones(len(start))
    for _ in range(_MAX_ITERATIONS):
        gradient, information = fits.gradient.copy(), fits.information.copy()
        held = (fits.theta[:, -1] >= model.own_limit) & (gradient[:, -1] > 0)
        gradient[held, -1] = information[held, -1, :-1] = information[held, :-1, -1] = 0
        step = length[:, None] * (invert(information) @ gradient[..., None])[..., 0]
        rows = np.flatnonzero((step * gradient).sum(axis=1) > 2 * tolerance)
        if not len(rows):
            break
        theta = fits.theta[rows] + step[rows]
        theta[:, -1] = np.minimum(theta[:, -1], model.own_limit)
        x, v, w = (array if len(array) in (1, len(rows)) else array[rows] for array in (values, rates, weights))
        with np.errstate(all="ignore"):  # a wild step gives NaN, and is then shortened
            trial = _assess(model, theta, x, v, outcome, w)
        better = (trial.log_likelihood > fits.log_likelihood[rows]) & np.isfinite(trial.information).all(axis=(1, 2))
        fits.replace(rows[better], trial, better)
        length[rows] = np.where(better, np.minimum(1, 2 * length[rows]), length[rows] / 4)
    return fits
