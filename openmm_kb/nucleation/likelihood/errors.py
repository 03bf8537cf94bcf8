"""How far a fitted coordinate can be trusted: resampling, separation, and the odds of a chance fit."""

import math

import numpy as np
from scipy import special

from openmm_kb.core.timeseries import statistical_inefficiency
from openmm_kb.core.units import Floats, Ints
from openmm_kb.nucleation.likelihood.data import ShotData
from openmm_kb.nucleation.likelihood.models import MODELS, invert, maximize, shot_scores
from openmm_kb.nucleation.likelihood.search import BATCH_VALUES


def inefficiency(data: ShotData, model: str, columns: Ints, theta: Floats) -> float:
    """How many successive shots of a chain count as one.

    Fresh velocities make outcomes independent under a perfect model, however alike the points are. A slow variable
    that the model lacks makes neighbouring shots err together, and this shows in their scores.
    """
    if not data.ordered:
        return 1.0
    scores = shot_scores(MODELS[model], theta, *data.design(columns[None]), data.outcome)
    return max(statistical_inefficiency(row) for row in scores)


def resample(
    data: ShotData, model: str, columns: Ints, theta: Floats, samples: int, correlation: float, rng: np.random.Generator
) -> Floats:
    """The parameters refitted to bootstrap samples, drawn in blocks where shots are correlated."""
    shots = len(data.outcome)
    block = max(1, min(round(5 * (correlation - 1)), shots // 10))
    values, rates = data.design(columns[None])
    size = max(1, BATCH_VALUES // shots)
    results = []
    for first in range(0, samples, size):
        starts = rng.integers(shots, size=(min(size, samples - first), math.ceil(shots / block), 1))
        drawn = ((starts + np.arange(block)) % shots).reshape(len(starts), -1)[:, :shots]
        weights = np.array([np.bincount(row, minlength=shots) for row in drawn], dtype=float)
        start = np.tile(theta, (len(weights), 1))
        results.append(maximize(MODELS[model], start, values, rates, data.outcome, weights, 1e-3).theta)
    return np.concatenate(results)


def normal_samples(theta: Floats, information: Floats, correlation: float, rng: np.random.Generator) -> Floats:
    """Parameters drawn with exactly the covariance that the likelihood's curvature implies."""
    noise = rng.normal(size=(4000, len(theta)))
    white = np.linalg.qr(noise - noise.mean(axis=0))[0] * math.sqrt(len(noise))
    variances, axes = np.linalg.eigh(correlation * invert(information))
    return theta + white @ (axes * np.sqrt(np.abs(variances))).T


def separates(data: ShotData, model: str, columns: Ints, theta: Floats, information: Floats) -> bool:
    """Whether the likelihood has no maximum, because a sharper boundary between the outcomes is always better."""
    values, rates = data.design(columns[None])
    logit = MODELS[model].logit(theta[None], values, rates)[0][0]
    if np.abs(logit).max() < 10:
        return False
    if model == "transition_path":  # here the reactive shots would all lie on one plane
        return bool(np.linalg.matrix_rank(values[0][:, data.outcome == 1]) < len(values[0]))
    if np.linalg.eigvalsh(information[: len(values[0]), : len(values[0])])[0] > 1:
        return False  # ln L curves down in every direction, where separation would leave one flat
    from scipy.optimize import linprog  # slow to import, and rarely reached

    rows = values[0] + theta[-1] * rates[0] if model == "inertial" else values[0]
    signed = rows * (2 * data.outcome - 1)
    result = linprog(-signed.sum(axis=1), A_ub=-signed.T, b_ub=np.zeros(signed.shape[1]), bounds=(-1, 1))
    return bool(result.success and -result.fun > 1e-3)


def chance(gain: float, parameters: int, tries: int) -> float:
    """The probability that the best of `tries` independent, useless additions gains this much in ln L."""
    once = min(float(special.chdtrc(parameters, 2 * max(gain, 0))), 1 - 1e-16)
    return -math.expm1(tries * math.log1p(-once))
