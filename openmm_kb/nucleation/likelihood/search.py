"""The search among combinations of candidates for the one that explains the outcomes best."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from rich.console import Console
from rich.progress import track

from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Floats, Ints
from openmm_kb.nucleation.likelihood.data import ShotData
from openmm_kb.nucleation.likelihood.models import MODELS, Fits, maximize

BATCH_VALUES = 40_000  # fits × shots in one batch: small enough to stay in the processor's cache
_MAX_FITS = 2_000_000
_SCREENING_TOLERANCE = 1e-3
_UNWEIGHTED = np.ones((1, 1))


@dataclass(frozen=True)
class Level:
    """The fits with one number of terms, best first."""

    columns: Ints
    theta: Floats
    log_likelihood: Floats


def fit(data: ShotData, model: str, columns: Ints, start: Floats, tolerance: float) -> Fits:
    """Fit each row of `columns`, from `start`."""
    return maximize(MODELS[model], start, *data.design(columns), data.outcome, _UNWEIGHTED, tolerance)


def _screen(data: ShotData, model: str, columns: Ints, parent: Floats | None) -> Fits:
    """Fit a batch. `parent` holds the fitted parameters of all terms but the last, if the batch shares them."""
    count, terms = columns.shape
    inherited = None if parent is None else np.tile(np.insert(parent, terms, 0.0), (count, 1))
    zeros = np.zeros((count, terms + 1))
    if model == "committor":
        return fit(data, model, columns, zeros if inherited is None else inherited, _SCREENING_TOLERANCE)
    # The other two likelihoods can have several maxima. The committor's has one, which lies near their best.
    values, rates = data.design(columns)
    near = inherited[:, :-1] if model == "inertial" and inherited is not None else zeros
    guess = maximize(MODELS["committor"], near, values, rates, data.reached_b, _UNWEIGHTED, 0.1).theta
    guess /= np.maximum(1, np.linalg.norm(guess, axis=1, keepdims=True) / 5)
    if model == "inertial":
        guess *= 0.85  # erf(0.85 r) is close to tanh r
    own = np.tile(MODELS[model].own_start, (count, 1))
    fits = fit(data, model, columns, np.hstack([guess, own]), _SCREENING_TOLERANCE)
    if inherited is None and model == "transition_path":
        zeros[:, 1:] = 0.5
        inherited = np.hstack([zeros, own])
    if inherited is not None:
        second = fit(data, model, columns, inherited, _SCREENING_TOLERANCE)
        better = second.log_likelihood > fits.log_likelihood
        fits.replace(better, second, better)
    return fits


def _level(data: ShotData, model: str, columns: Ints, parent: Floats | None, progress: bool) -> Level | None:
    size = max(1, BATCH_VALUES // len(data.outcome))
    starts = range(0, len(columns), size)
    label = f"Fitting {len(columns):,} models of {columns.shape[1]} term(s)"
    console = Console(stderr=True)
    parts = []
    for first in track(starts, label, console=console, disable=not progress or len(starts) < 200):
        batch = columns[first : first + size]
        rows = data.values[batch + 1]
        batch = batch[np.linalg.eigvalsh(rows @ rows.transpose(0, 2, 1))[:, 0] > 1e-10 * len(data.outcome)]
        if len(batch):
            fits = _screen(data, model, batch, parent)
            parts.append((batch, fits.theta, fits.log_likelihood))
    if not parts:
        return None
    columns, theta, log_likelihood = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    order = np.argsort(-log_likelihood, kind="stable")
    return Level(columns[order], theta[order], log_likelihood[order])


def null_likelihood(data: ShotData) -> float:
    """ln L when every shot has the same chance."""
    share = float(data.outcome.mean())
    return len(data.outcome) * (share * math.log(share) + (1 - share) * math.log1p(-share))


def _exhaustive(data: ShotData, model: str, max_terms: int, progress: bool) -> list[Level]:
    count = len(data.names)
    if (total := sum(math.comb(count, terms) for terms in range(1, max_terms + 1))) > _MAX_FITS:
        raise InputError(
            f"an exhaustive search of {count} candidates for up to {max_terms} terms means {total:,} fits, and the "
            f"limit is {_MAX_FITS:,}; use the greedy search, fewer candidates or fewer terms"
        )
    levels = []
    for terms in range(1, max_terms + 1):
        flat = itertools.chain.from_iterable(itertools.combinations(range(count), terms))
        columns = np.fromiter(flat, np.int64).reshape(-1, terms)
        if level := _level(data, model, columns, None, progress):
            levels.append(level)
    return levels


def _merged(level: Level, more: Level | None) -> Level:
    if more is None:
        return level
    columns, theta, log_likelihood = (np.concatenate([vars(level)[name], vars(more)[name]]) for name in vars(level))
    _, first = np.unique(np.sort(columns, axis=1), axis=0, return_index=True)
    order = first[np.argsort(-log_likelihood[first], kind="stable")]
    return Level(columns[order], theta[order], log_likelihood[order])


def _greedy(data: ShotData, model: str, max_terms: int, progress: bool) -> list[Level]:
    levels: list[Level] = []
    chosen: list[int] = []
    parent, reached = None, null_likelihood(data)
    while len(chosen) < max_terms:
        columns = np.array([[*chosen, index] for index in range(len(data.names)) if index not in chosen])
        if (level := _level(data, model, columns, parent, progress)) is None:
            break
        levels.append(level)
        if level.log_likelihood[0] - reached <= math.log(len(data.outcome)) / 2:
            break
        chosen, parent, reached = list(level.columns[0]), level.theta[0], level.log_likelihood[0]
    for terms in range(len(chosen) - 1, 1, -1):  # later terms may have made an earlier one needless
        subsets = np.array(list(itertools.combinations(levels[terms].columns[0], terms)))
        levels[terms - 1] = _merged(levels[terms - 1], _level(data, model, subsets, None, False))
    return levels


SEARCHES = {"greedy": _greedy, "exhaustive": _exhaustive}
