"""Shots checked, cleared of what cannot be fitted, and put on a common scale."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from openmm import unit

from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.units import Bools, Floats, Ints

MIN_SHOTS = 10
_MAX_LOST = 0.1  # the share of shots that missing values may cost; beyond it, columns are given up instead


@dataclass(frozen=True)
class ShotData:
    """Candidates as rows of zero mean and unit variance, after a row of ones (of zeros, in `rates`)."""

    names: tuple[str, ...]
    values: Floats
    rates: Floats | None
    means: Floats
    scales: Floats
    reached_b: Floats
    outcome: Floats  # what the model predicts: reached_b, or whether the shot was reactive
    ordered: bool  # whether the shots are in chains, in the order taken
    skipped: dict[str, str]

    def design(self, columns: Ints) -> tuple[Floats, Floats]:
        """The batched values and rates for a (fits, terms) array of candidates' indices."""
        rows = np.column_stack([np.zeros(len(columns), dtype=int), columns + 1])
        return self.values[rows], np.zeros((1, 1, 1)) if self.rates is None else self.rates[rows]

    def in_user_units(self, columns: Ints, theta: Floats) -> tuple[Floats, Floats]:
        """Intercepts and slopes for the unscaled candidates."""
        slopes = theta[..., 1 : 1 + columns.shape[-1]] / self.scales[columns]
        return theta[..., 0] - (slopes * self.means[columns]).sum(axis=-1), slopes


def as_numbers(values: Any, name: str) -> Floats:
    """An array of floats; Quantities go into OpenMM's units, masked entries and None become NaN."""
    if unit.is_quantity(values):
        values = values.value_in_unit_system(unit.md_unit_system)
    try:
        return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers only") from None


def _column(values: Any, name: str, length: int | None) -> Floats:
    array = as_numbers(values, name)
    if array.ndim != 1:
        raise InputError(f"{name} has shape {array.shape}; it must hold one number for each shot")
    if length not in (None, len(array)):
        raise InputError(f"{name} has {len(array)} values, but reached_b has {length}")
    return array


def _outcomes(values: Any, name: str, length: int | None) -> Floats:
    advice = f"{name} must hold 1 or True, 0 or False, and NaN for a shot that was undecided"
    try:
        as_numbers(values, name)
    except InputError:
        raise InputError(advice) from None
    array = _column(values, name, length)
    if len(wrong := array[(array != 0) & (array != 1) & ~np.isnan(array)]):
        raise InputError(f"{advice}; it holds {wrong[0]:g}")
    return array


def _complete(present: Bools) -> tuple[Bools, Bools]:
    """The candidates and shots to keep, so that every model is judged on the same shots."""
    candidates, shots = np.zeros(len(present), dtype=bool), np.ones(present.shape[1], dtype=bool)
    for index in np.argsort(-present.sum(axis=1), kind="stable"):
        if (shots & present[index]).mean() >= 1 - _MAX_LOST:
            candidates[index] = True
            shots &= present[index]
    return candidates, shots


def _twins(scaled: Floats) -> dict[int, int]:
    """For each row that is a linear function of an earlier one, that earlier row."""
    shots = scaled.shape[1]
    keys = np.abs(scaled @ np.random.default_rng(0).normal(size=shots)) / np.sqrt(shots)
    twins = {}
    for index, key in enumerate(keys):
        for earlier in np.flatnonzero(np.abs(keys[:index] - key) < 1e-4):
            if abs(scaled[index] @ scaled[earlier]) / shots > 1 - 1e-11:
                twins[index] = int(earlier)
                break
    return twins


def _looks_wrapped(values: Floats) -> bool:
    """Whether the values crowd both ends of one full turn and leave its middle empty."""
    for turn in (2 * np.pi, 360.0):
        place = (values - values.min()) / turn
        if 0.98 < place.max() <= 1 and (np.abs(place - 0.5) < 0.15).mean() < 0.01 and 0.02 < place.mean() < 0.98:
            return True
    return False


def _listed(items: list[str]) -> str:
    return ", ".join(items[:6]) + (f" and {len(items) - 6} more" if len(items) > 6 else "")


def warn(message: str) -> None:
    """Warn on behalf of the caller of maximize_likelihood, from a function that it calls."""
    warnings.warn(message, KBWarning, stacklevel=4)


def prepare(cvs: Mapping[str, Any], reached_b: Any, reactive: Any, rates: Any, chains: Any) -> ShotData:
    """The usable shots and candidates; warns about what is left out, undecided shots aside."""
    if not hasattr(cvs, "keys") or not len(keys := list(cvs.keys())):
        raise InputError("cvs must be a mapping from each candidate's name to its values at the shooting points")
    forward = _outcomes(reached_b, "reached_b", None)
    outcome = forward if reactive is None else _outcomes(reactive, "reactive", len(forward))
    tables = [np.array([_column(cvs[key], f"cvs[{key!r}]", len(forward)) for key in keys])]
    if rates is not None:
        given = [key for key in keys if key in rates]
        if not given:
            raise InputError("rates must be a mapping with the same names as cvs; it has none of them")
        tables.append(np.full_like(tables[0], np.nan))
        for key in given:
            tables[1][keys.index(key)] = _column(rates[key], f"rates[{key!r}]", len(forward))
    shots = np.arange(len(forward))
    if chains is not None:
        if np.shape(chains) != forward.shape:
            raise InputError(f"chains must name the chain of each of the {len(forward)} shots")
        shots = np.argsort(chains, kind="stable")
    shots = shots[~np.isnan(forward + outcome)[shots]]
    if len(shots) < MIN_SHOTS:
        raise InputError(f"only {len(shots)} shots have an outcome; a fit needs at least {MIN_SHOTS}")

    names = [str(key) for key in keys]
    present = np.asarray(np.isfinite(np.array(tables)[:, :, shots]).all(axis=0))
    usable, complete = _complete(present)
    what = "value" if rates is None else "value or rate"
    skipped = {names[i]: f"no {what} in {(~present[i]).sum()} of {len(shots)} shots" for i in np.flatnonzero(~usable)}
    if not complete.all():
        culprits = _listed([names[i] for i in np.flatnonzero(usable & ~present.all(axis=1))])
        warn(f"{(~complete).sum()} of {len(shots)} shots are left out, because they have no {what} of {culprits}")
    shots = shots[complete]
    if np.ptp(outcome[shots]) == 0:
        words = ("reached A", "reached B") if reactive is None else ("failed to react", "was reactive")
        raise InputError(
            f"every shot {words[int(outcome[shots[0]])]}, so there is nothing to fit; both kinds are needed"
        )

    kept, raw = np.flatnonzero(usable), tables[0][usable][:, shots]
    varies = np.ptp(raw, axis=1) > 1e-13 * np.abs(raw).max(axis=1)
    skipped |= {names[i]: "constant" for i in kept[~varies]}
    kept, raw = kept[varies], raw[varies]
    means, scales = raw.mean(axis=1), raw.std(axis=1)
    scaled = (raw - means[:, None]) / scales[:, None]
    twins = _twins(scaled)
    skipped |= {names[kept[i]]: f"a linear function of {names[kept[j]]}" for i, j in twins.items()}
    reasons = _listed([f"{name} ({reason})" for name, reason in skipped.items()])
    if not len(kept):
        raise InputError(f"no candidate can be fitted: {reasons}")
    if skipped:
        warn(f"these candidates are left out: {reasons}")
    if wrapped := [names[i] for i, row in zip(kept, raw, strict=True) if _looks_wrapped(row)]:
        warn(
            f"the values of {_listed(wrapped)} look like an angle cut in two at the ends of its range, which no linear "
            "model can follow; move the cut (Torsion's centre), or give the sine and cosine"
        )
    unique = [i for i in range(len(kept)) if i not in twins]
    kept, means, scales = kept[unique], means[unique], scales[unique]
    return ShotData(
        names=tuple(names[i] for i in kept),
        values=np.vstack([np.ones(len(shots)), scaled[unique]]),
        rates=None if rates is None else np.vstack([np.zeros(len(shots)), tables[1][kept][:, shots] / scales[:, None]]),
        means=means,
        scales=scales,
        reached_b=forward[shots],
        outcome=outcome[shots],
        ordered=chains is not None,
        skipped=skipped,
    )
