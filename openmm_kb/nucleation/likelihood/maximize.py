"""Likelihood maximization: from the outcomes of shots to a reaction coordinate."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from openmm_kb.core.errors import InputError
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.timeseries import mean_estimate
from openmm_kb.core.units import Floats, Ints, count
from openmm_kb.nucleation.likelihood import errors
from openmm_kb.nucleation.likelihood.data import ShotData, prepare, warn
from openmm_kb.nucleation.likelihood.models import MODELS
from openmm_kb.nucleation.likelihood.result import RankedModel, ReactionCoordinate
from openmm_kb.nucleation.likelihood.search import SEARCHES, Level, fit, null_likelihood

_RANKED = 1000  # models kept for each number of terms above one
_CHANCE_LEVEL = 0.05
_NORMAL_SAMPLES = 4000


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

    r = α₀ + Σ αₖ qₖ rises from A to B. The method is that of Peters and Trout (2006), as in Beckham (2007); the
    inertial model is from Peters (2012). A KBWarning names any term that chance could explain, and any error that
    cannot be trusted.

    Args:
        cvs: Each candidate's values at the shooting points, by name, in any units; Quantities go into OpenMM's.
        reached_b: The forward outcomes: 1 or True for B, 0 or False for A, NaN for neither (left out).
        max_terms: The most candidates in r. Each must raise ln L by more than ½ ln N. Default: 3.
        model: "committor", the default, p_B = ½ (1 + tanh r); "transition_path", p(TP) = p₀ (1 − tanh² r), which
            needs `reactive`; or "inertial", p_B = ½ (1 + erf(r + τ dr/dt)), which needs `rates`.
        search: "greedy", the default, adds the best term to those already chosen; "exhaustive" fits every combination.
        reactive: Whether each shot joined A and B, coded like `reached_b`. Default: none.
        rates: Each candidate's time derivative, per ps, as the forward leg began. Default: none.
        chains: The chain of each shot, if rows are in the order taken. The errors and the test of chance then allow
            for correlation. By default the shots count as independent.
        bootstrap: The number of resamples behind the errors; 0 takes them from the likelihood's curvature.
            Default: 500.
        seed: For the resampling; None draws one. Default: 0.
        progress: Whether to show a bar during long searches. Default: True.

    Returns:
        The chosen coordinate with its errors, and the ranking of all models that were fitted.

    Raises:
        InputError: If the columns differ in length, under ten shots were decided, all ended alike, or no candidate
            can be fitted.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> cvs = {"size": rng.normal(100, 10, 500), "shape": rng.normal(size=500)}
        >>> reached_b = rng.random(500) < (1 + np.tanh((cvs["size"] - 100) / 10)) / 2
        >>> kb.maximize_likelihood(cvs, reached_b).names
        ('size',)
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
    if not terms:
        _warn_of_no_term(data, levels[0])
        return _without_terms(data, model, ranking)
    doubt = _warn_of_chance(data, model, levels, terms)
    return _refine(data, model, levels[terms - 1], ranking, bootstrap, rng, doubt)


def _single_transition_state(data: ShotData, model: str, columns: Ints, theta: Floats) -> Estimate:
    fits = fit(data, model, columns[None], theta[None], 1e-6)
    intercept, slope = fits.theta[0, :2]
    derivative = np.array([1, -intercept / slope]) / slope
    found = errors.covariance(data, model, columns, fits.theta[0])
    variance = derivative @ (found.independent + found.added)[:2, :2] @ derivative
    mean, scale = data.means[columns[0]], data.scales[columns[0]]
    return Estimate(float(mean - scale * intercept / slope), float(scale * math.sqrt(abs(variance))), "", found.doubt)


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


def _warn_of_no_term(data: ShotData, singles: Level) -> None:
    warn(
        f"no candidate predicts the outcomes: the best, {data.names[singles.columns[0, 0]]}, raises ln L by "
        f"{singles.log_likelihood[0] - null_likelihood(data):.2f}, and a term must gain "
        f"{math.log(len(data.outcome)) / 2:.2f}; take more shots, or try other order parameters"
    )


def _warn_of_chance(data: ShotData, model: str, levels: list[Level], terms: int) -> str:
    """Returns the doubt about the fit, if chance could explain some of its terms."""
    best = [null_likelihood(data), *(float(level.log_likelihood[0]) for level in levels)]
    chosen = levels[terms - 1].columns[0]
    spread = errors.covariance(data, model, chosen, levels[terms - 1].theta[0])
    for fewer in reversed(range(terms)):
        extra = [k for k, index in enumerate(chosen) if not fewer or index not in levels[fewer - 1].columns[0]]
        parameters = terms - fewer + (0 if fewer else len(MODELS[model].own_start))
        tries = math.comb(len(data.names) - terms + len(extra), len(extra))
        gain, inflation = best[terms] - best[fewer], spread.inflation([1 + k for k in extra])
        if (odds := errors.chance(gain / inflation, parameters, tries)) > _CHANCE_LEVEL:
            names = ", ".join(data.names[chosen[k]] for k in extra)
            correlated = f", where {inflation:.2g} successive shots count as one," if inflation > 1.5 else ""
            warn(
                f"chance could explain {names}: among {len(data.names)} useless candidates{correlated or ','} the "
                f"best would gain as much ({gain:.2f} in ln L) with a probability of up to {odds:.2f}; "
                "confirm it on new shots"
            )
            return f"chance could explain {names}; confirm it on new shots"
    return ""


def _without_terms(data: ShotData, model: str, ranking: tuple[RankedModel, ...]) -> ReactionCoordinate:
    shots, share = len(data.outcome), float(data.outcome.mean())
    spread = math.sqrt(share * (1 - share) / shots)
    if data.ordered:
        spread = mean_estimate(data.outcome).error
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
) -> tuple[Floats, float, str]:
    """The best parameters, then those of each resample (NaN if the data put no bound on them); ln L; any doubt."""
    columns = level.columns[0]
    fits = fit(data, model, columns[None], level.theta[:1], 1e-10)
    theta = fits.theta[0]
    if model == "transition_path":  # p(TP) is even in r, so the forward outcomes must say which side is B
        r = theta[:-1] @ data.design(columns[None])[0][0]
        if np.tanh(r) @ (2 * data.reached_b - 1) < 0:
            fits = fit(data, model, columns[None], np.append(-theta[:-1], theta[-1])[None], 1e-10)
            theta = fits.theta[0]
    spread = errors.covariance(data, model, columns, theta)
    if errors.separates(data, model, columns, theta, fits.information[0]):
        samples = np.full((2, len(theta)), np.nan)
    elif bootstrap:
        samples = errors.resample(data, model, columns, theta, bootstrap, rng)
        samples += errors.normal_noise(spread.added, bootstrap, rng)
    else:
        samples = theta + errors.normal_noise(spread.independent + spread.added, _NORMAL_SAMPLES, rng)
    return np.vstack([theta, samples]), float(fits.log_likelihood[0]), spread.doubt


def _from_samples(samples: Floats, unit: str = "", *, doubt: str) -> Estimate:
    """The first entry, with half the central 68 % range of the rest, which a few wild resamples do not inflate."""
    low, high = np.quantile(samples[1:], [0.158655, 0.841345])
    return Estimate(float(samples[0]), float(high - low) / 2, unit, doubt)


def _refine(
    data: ShotData,
    model: str,
    level: Level,
    ranking: tuple[RankedModel, ...],
    bootstrap: int,
    rng: np.random.Generator,
    chance: str,
) -> ReactionCoordinate:
    columns, names = level.columns[0], ranking[0].names
    theta, log_likelihood, doubt = _parameter_samples(data, model, level, bootstrap, rng)
    if doubt and data.ordered:
        warn(f"the errors of the fit may be too small: {doubt}")
    estimate = partial(_from_samples, doubt=doubt or chance)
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
    coefficients = {name: estimate(samples) for name, samples in zip(names, slopes.T, strict=True)}
    relative = [value.error / abs(value.value) for value in coefficients.values()]
    relative.append(estimate(linear[:, 0] + linear[:, 1:] @ nearest[0]).error)
    push = theta[0, -1] * (linear[0] @ rates[0]) if model == "inertial" else np.zeros(1)
    state = {name: estimate(samples) for name, samples in states.items()}
    if len(names) == 1:  # The chosen row shows the bootstrap's error, not the curvature's.
        ranking = tuple(replace(e, transition_state=state[names[0]]) if e.names == names else e for e in ranking)
    return ReactionCoordinate(
        model=model,
        names=names,
        intercept=estimate(intercepts),
        coefficients=coefficients,
        transition_state=state,
        transition_interval={name: (float(low), float(high)) for name, (low, high) in limits.items()},
        relative_error=math.inf if unbounded else max(relative),
        log_likelihood=log_likelihood,
        shots=len(data.outcome),
        p0=estimate(np.exp(np.minimum(theta[:, -1], 0))) if model == "transition_path" else None,
        velocity_coefficient=estimate(theta[:, -1], "ps") if model == "inertial" else None,
        skipped=data.skipped,
        ranking=ranking,
        shot_r=linear[0] @ values[0] + push,
        shot_outcomes=data.outcome,
        _velocity_variance=float(np.mean(push**2)),
    )
