"""Likelihood maximization: from the outcomes of shots to a reaction coordinate."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from openmm_kb.core.errors import InputError
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.units import Floats, Ints, count
from openmm_kb.nucleation.likelihood import errors
from openmm_kb.nucleation.likelihood.data import ShotData, prepare, warn
from openmm_kb.nucleation.likelihood.models import MODELS, invert
from openmm_kb.nucleation.likelihood.result import RankedModel, ReactionCoordinate
from openmm_kb.nucleation.likelihood.search import SEARCHES, Level, fit, null_likelihood

_RANKED = 1000  # models kept for each number of terms above one
_CHANCE_LEVEL = 0.05


def maximize_likelihood(
    cvs: Mapping[str, Any],
    reached_b: Any,
    max_terms: int = 3,
    *,
    model: str = "committor",
    search: str = "greedy",
    reactive: Any = None,
    rates: Mapping[str, Any] | None = None,
    chains: Any = None,
    bootstrap: int = 500,
    seed: int | None = 0,
    progress: bool = True,
) -> ReactionCoordinate:
    """Find the linear combination r of candidate order parameters that best predicts where shots end.

    Args:
        cvs: each candidate's values at the shooting points, by name.
        reached_b: the forward outcomes: 1 or True for B, 0 or False for A, NaN for neither (left out).
        max_terms: the most candidates in r. Each must raise ln L by more than ½ ln N.
        model: "committor", p_B = ½ (1 + tanh r); "transition_path", p(TP) = p₀ (1 − tanh² r), which needs `reactive`;
            or "inertial", p_B = ½ (1 + erf(r + τ dr/dt)), which needs `rates`.
        search: "greedy" adds the best term to those already chosen; "exhaustive" fits every combination.
        reactive: whether each shot joined A and B, coded like `reached_b`.
        rates: each candidate's time derivative, per ps, as the forward leg began.
        chains: the chain of each shot, if rows are in the order taken. Errors then allow for correlation.
        bootstrap: the number of resamples behind the errors; 0 takes them from the likelihood's curvature.
        seed: for the resampling.
        progress: show a bar during long searches.
    """
    max_terms, bootstrap = count(max_terms, "max_terms"), count(bootstrap, "bootstrap", minimum=0)
    if 0 < bootstrap < 50:
        raise InputError(f"bootstrap={bootstrap} is too few resamples for an interval; give at least 50, or 0")
    for name, value, choices in (("model", model, MODELS), ("search", search, SEARCHES)):
        if value not in choices:
            raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    for owner, name, given in (("transition_path", "reactive", reactive), ("inertial", "rates", rates)):
        if (model == owner) != (given is not None):
            raise InputError(f"model={owner!r} and the argument {name} go together; give both or neither")
    rng = np.random.default_rng(None if seed is None else count(seed, "seed", minimum=0))

    data = prepare(cvs, reached_b, reactive, rates, chains)
    levels = SEARCHES[search](data, model, min(max_terms, len(data.names)), progress)
    ranking = _rank(data, model, levels)
    terms = len(ranking[0].names)
    _warn_of_chance(data, model, levels, terms)
    if not terms:
        return _without_terms(data, model, ranking)
    return _refine(data, model, levels[terms - 1], ranking, bootstrap, rng)


def _single_transition_state(data: ShotData, model: str, columns: Ints, theta: Floats) -> Estimate:
    fits = fit(data, model, columns[None], theta[None], 1e-6)
    intercept, slope = fits.theta[0, :2]
    derivative = np.array([1, -intercept / slope]) / slope
    variance = derivative @ invert(fits.information[0])[:2, :2] @ derivative
    variance *= errors.inefficiency(data, model, columns, fits.theta[0])
    mean, scale = data.means[columns[0]], data.scales[columns[0]]
    return Estimate(float(mean - scale * intercept / slope), float(scale * math.sqrt(abs(variance))))


def _rank(data: ShotData, model: str, levels: list[Level]) -> tuple[RankedModel, ...]:
    null, price = null_likelihood(data), math.log(len(data.outcome)) / 2
    ranking = [RankedModel((), null, 0.0, None)]
    for terms, level in enumerate(levels, start=1):
        for row, columns in enumerate(level.columns[: None if terms == 1 else _RANKED]):
            log_likelihood = float(level.log_likelihood[row])
            score = log_likelihood - null - terms * price
            state = None
            if terms == 1 and score > 0:
                state = _single_transition_state(data, model, columns, level.theta[row])
            ranking.append(RankedModel(tuple(data.names[i] for i in columns), log_likelihood, score, state))
    return tuple(sorted(ranking, key=lambda entry: -entry.score))


def _warn_of_chance(data: ShotData, model: str, levels: list[Level], terms: int) -> None:
    best = [null_likelihood(data), *(float(level.log_likelihood[0]) for level in levels)]
    if not terms:
        warn(
            f"no candidate predicts the outcomes: the best, {data.names[levels[0].columns[0, 0]]}, raises ln L by "
            f"{best[1] - best[0]:.2f}, and a term must gain {math.log(len(data.outcome)) / 2:.2f}; "
            "take more shots, or try other order parameters"
        )
        return
    chosen = levels[terms - 1].columns[0]
    for fewer in reversed(range(terms)):
        extra = [data.names[i] for i in chosen if not fewer or i not in levels[fewer - 1].columns[0]]
        parameters = terms - fewer + (0 if fewer else len(MODELS[model].own_start))
        tries = math.comb(len(data.names) - terms + len(extra), len(extra))
        gain = best[terms] - best[fewer]
        if (odds := errors.chance(gain, parameters, tries)) > _CHANCE_LEVEL:
            warn(
                f"chance could explain {', '.join(extra)}: among {len(data.names)} useless candidates, the best would "
                f"gain as much ({gain:.2f} in ln L) with a probability of up to {odds:.2f}; confirm it on new shots"
            )
            return


def _without_terms(data: ShotData, model: str, ranking: tuple[RankedModel, ...]) -> ReactionCoordinate:
    shots, share = len(data.outcome), float(data.outcome.mean())
    spread = math.sqrt(share * (1 - share) / shots)
    intercept, p0 = Estimate(math.atanh(2 * share - 1), spread / (2 * share * (1 - share))), None
    if model == "inertial":
        value = float(special.erfinv(2 * share - 1))
        intercept = Estimate(value, spread * math.sqrt(math.pi) * math.exp(value * value))
    elif model == "transition_path":
        intercept, p0 = Estimate(0.0, math.nan), Estimate(share, spread)
    return ReactionCoordinate(
        model=model,
        names=(),
        intercept=intercept,
        coefficients={},
        transition_state={},
        transition_interval={},
        relative_error=math.inf,
        log_likelihood=ranking[0].log_likelihood,
        shots=shots,
        p0=p0,
        velocity_coefficient=None,
        skipped=data.skipped,
        ranking=ranking,
        shot_r=np.full(shots, intercept.value),
        shot_outcomes=data.outcome,
    )


def _parameter_samples(
    data: ShotData, model: str, level: Level, bootstrap: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """The best parameters, then those of each resample (NaN if the data put no bound on them); and ln L."""
    columns = level.columns[0]
    fits = fit(data, model, columns[None], level.theta[:1], 1e-10)
    theta = fits.theta[0]
    if model == "transition_path":  # p(TP) is even in r, so the forward outcomes must say which side is B
        r = theta[:-1] @ data.design(columns[None])[0][0]
        if np.tanh(r) @ (2 * data.reached_b - 1) < 0:
            fits = fit(data, model, columns[None], np.append(-theta[:-1], theta[-1])[None], 1e-10)
            theta = fits.theta[0]
    correlation = errors.inefficiency(data, model, columns, theta)
    if errors.separates(data, model, columns, theta, fits.information[0]):
        samples = np.full((2, len(theta)), np.nan)
    elif bootstrap:
        samples = errors.resample(data, model, columns, theta, bootstrap, correlation, rng)
    else:
        samples = errors.normal_samples(theta, fits.information[0], correlation, rng)
    return np.vstack([theta, samples]), float(fits.log_likelihood[0])


def _estimate(samples: Floats, unit: str = "") -> Estimate:
    """The first entry, with half the central 68 % range of the rest, which a few wild resamples do not inflate."""
    low, high = np.quantile(samples[1:], [0.158655, 0.841345])
    return Estimate(float(samples[0]), float(high - low) / 2, unit)


def _refine(
    data: ShotData, model: str, level: Level, ranking: tuple[RankedModel, ...], bootstrap: int, rng: np.random.Generator
) -> ReactionCoordinate:
    columns, names = level.columns[0], ranking[0].names
    theta, log_likelihood = _parameter_samples(data, model, level, bootstrap, rng)
    if unbounded := bool(np.isnan(theta).any()):
        warn(
            f"the outcomes are perfectly separated by {', '.join(names)}: the direction of r is usable, but its scale "
            "is arbitrary and no errors can be given; take more shots near the boundary, and check that no candidate "
            "was measured after the shot"
        )
    values, rates = data.design(columns[None])
    linear = theta[:, : 1 + len(columns)]
    direction = linear[:, 1:] @ np.atleast_2d(np.cov(values[0, 1:]))
    with np.errstate(invalid="ignore", divide="ignore"):  # a resample of few shots can have a slope of exactly zero
        nearest = -direction * (linear[:, 0] / (direction * linear[:, 1:]).sum(axis=1))[:, None]
    states = dict(zip(names, (data.means[columns] + data.scales[columns] * nearest).T, strict=True))
    limits = {name: np.quantile(samples[1:], [0.025, 0.975]) for name, samples in states.items()}
    intercepts, slopes = data.in_user_units(columns, theta)
    coefficients = {name: _estimate(samples) for name, samples in zip(names, slopes.T, strict=True)}
    relative = [value.error / abs(value.value) for value in coefficients.values()]
    relative.append(_estimate(linear[:, 0] + linear[:, 1:] @ nearest[0]).error)
    push = theta[0, -1] * (linear[0] @ rates[0]) if model == "inertial" else np.zeros(1)
    state = {name: _estimate(samples) for name, samples in states.items()}
    if len(names) == 1:  # The chosen row shows the bootstrap's error, not the curvature's.
        ranking = tuple(replace(e, transition_state=state[names[0]]) if e.names == names else e for e in ranking)
    return ReactionCoordinate(
        model=model,
        names=names,
        intercept=_estimate(intercepts),
        coefficients=coefficients,
        transition_state=state,
        transition_interval={name: (float(low), float(high)) for name, (low, high) in limits.items()},
        relative_error=math.inf if unbounded else max(relative),
        log_likelihood=log_likelihood,
        shots=len(data.outcome),
        p0=_estimate(np.exp(np.minimum(theta[:, -1], 0))) if model == "transition_path" else None,
        velocity_coefficient=_estimate(theta[:, -1], "ps") if model == "inertial" else None,
        skipped=data.skipped,
        ranking=ranking,
        shot_r=linear[0] @ values[0] + push,
        shot_outcomes=data.outcome,
        _velocity_variance=float(np.mean(push**2)),
    )
