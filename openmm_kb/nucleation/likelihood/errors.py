"""How far a fitted coordinate can be trusted: correlation, resampling, separation, and the odds of a chance fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.fft import dct

from openmm_kb.core.timeseries import fitted_spectrum, statistical_inefficiency
from openmm_kb.core.units import Floats, Ints
from openmm_kb.nucleation.likelihood.data import ShotData
from openmm_kb.nucleation.likelihood.models import MODELS, invert, maximize
from openmm_kb.nucleation.likelihood.search import BATCH_VALUES

TOO_SLOW = (
    "successive shots err together for much of a chain, so r lacks a slow variable; "
    "offer more candidates, or take longer chains and more of them"
)
UNORDERED = "successive rows err together; if they are in the order taken, give their chains"
_WHITE = 1.15  # times the residuals' variance; a fitted spectrum strays as far from a flat one
_CLEARLY_CORRELATED = 3.0  # times the residuals' variance, in their slowest modes
_FEWEST_SLOW_MODES = 18


def _residuals(data: ShotData, model: str, columns: Ints, theta: Floats) -> tuple[Floats, Floats, Floats]:
    """Each outcome less its probability, its binomial variance, and the logit's derivatives (parameters, shots)."""
    logit, derivatives = MODELS[model].logit(theta[None], *data.design(columns[None]))
    probability = special.expit(logit[0])
    return data.outcome - probability, probability * (1 - probability), derivatives[0]


def _excess_like_candidates(data: ShotData, columns: Ints, residuals: Floats) -> Floats:
    """The residuals' slow power in each cosine mode, if the variable that r lacks is as slow as those that it has.

    That is likely, since all come from one chain, and it shows a variable too weak for a free fit of the spectrum.
    """
    shots = len(residuals)
    times = np.array([statistical_inefficiency(row) for row in data.values[1 + columns]]) / 2
    shape = 1 / (1 + (np.pi * times.max() * np.arange(shots) / shots) ** 2)
    contrast = shape[1:] - shape[1:].mean()
    if times.max() < 1:
        return np.zeros(shots)
    height = contrast @ dct(residuals, norm="ortho")[1:] ** 2 / (contrast @ contrast)
    # The fit has taken up about one slow mode for each term, and the height is itself uncertain.
    seen = shape.sum() ** 2 / (shape @ shape)
    return max(height, 0) * shape * (1 + 2 * (len(columns) + 2) / seen)


@dataclass(frozen=True, eq=False)
class Covariance:
    """Of a fit's parameters: if shots were independent, and what their correlation adds."""

    independent: Floats
    added: Floats
    doubt: str = ""

    def inflation(self, parameters: Sequence[int]) -> float:
        """The factor by which correlation raises the gain in ln L of these terms, if they are useless."""
        block = np.ix_(parameters, parameters)
        return 1 + float(np.trace(invert(self.independent[block]) @ self.added[block])) / len(parameters)


def covariance(data: ShotData, model: str, columns: Ints, theta: Floats) -> Covariance:
    """Fresh velocities make outcomes independent under a perfect model, however alike the points are.

    A slow variable that the model lacks makes neighbouring shots err together. That adds to a parameter's variance
    as far as its candidate varies at the same slow rates, which is a sum over the cosine modes of both.
    """
    residuals, variances, derivatives = _residuals(data, model, columns, theta)
    independent = invert((derivatives * variances) @ derivatives.T)
    if not variances.sum() > 1:  # the outcomes are separated
        return Covariance(independent, np.zeros_like(independent))
    spectrum, doubt = fitted_spectrum(residuals)
    if not data.ordered:
        correlated = spectrum[1:9].mean() > _CLEARLY_CORRELATED * residuals.var()
        return Covariance(independent, np.zeros_like(independent), UNORDERED if correlated else "")
    modes = dct(derivatives * variances / variances.mean(), norm="ortho")
    alike = _excess_like_candidates(data, columns, residuals)
    if alike[0] > residuals.var() and alike.sum() < _FEWEST_SLOW_MODES * alike[0]:
        doubt = TOO_SLOW
    excess = np.maximum(spectrum - _WHITE * residuals.var(), alike)
    added = independent @ (modes * excess) @ modes.T @ independent
    # A slope that wanders leaves the residuals uncorrelated, but not each shot's influence on the parameters.
    influences = independent @ (derivatives * residuals)
    seen = np.diag(independent) * [statistical_inefficiency(row) for row in influences]
    widening = np.sqrt(np.maximum(0, seen - np.diag(independent + added)) / np.diag(independent))
    return Covariance(independent, added + np.outer(widening, widening) * independent, TOO_SLOW if doubt else "")


def resample(
    data: ShotData, model: str, columns: Ints, theta: Floats, samples: int, rng: np.random.Generator
) -> Floats:
    """The parameters refitted to bootstrap samples of the shots, as if these were independent."""
    shots = len(data.outcome)
    values, rates = data.design(columns[None])
    size = max(1, BATCH_VALUES // shots)
    results = []
    for first in range(0, samples, size):
        drawn = rng.integers(shots, size=(min(size, samples - first), shots))
        weights = np.array([np.bincount(row, minlength=shots) for row in drawn], dtype=float)
        start = np.tile(theta, (len(weights), 1))
        results.append(maximize(MODELS[model], start, values, rates, data.outcome, weights, 1e-3).theta)
    return np.concatenate(results)


def normal_noise(covariance: Floats, samples: int, rng: np.random.Generator) -> Floats:
    """Rows with a mean of zero and exactly this covariance."""
    noise = rng.normal(size=(samples, len(covariance)))
    white = np.linalg.qr(noise - noise.mean(axis=0))[0] * math.sqrt(len(noise))
    variances, axes = np.linalg.eigh(covariance)
    return white @ (axes * np.sqrt(np.abs(variances))).T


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
