"""Spectral shifts, their relaxation and their spectra, from the gaps of cycles between two states."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from openmm import unit
from scipy import signal, stats

from openmm_kb.core.curves import Curve
from openmm_kb.core.errors import InputError
from openmm_kb.core.estimate import Estimate, doubts_of
from openmm_kb.core.tables import aligned_text, csv_text
from openmm_kb.core.text import FilePath
from openmm_kb.core.timeseries import mean_estimate
from openmm_kb.core.units import BOLTZMANN, PS, Floats, Scalar, count, freeze, number, positive
from openmm_kb.solvation.spectra.lines import WAVENUMBERS, as_lines

VERSION = 1
UNIT = "cm⁻¹"
PARTS = {"coulomb": (1, 0, 0), "lj": (0, 1, 0), "solvent": (1, 1, 0), "intramolecular": (0, 0, 1), "total": (1, 1, 1)}
_EXCITED, _GROUND = 0, 1
_FEWEST = 4  # cycles that give an error
_MOST_BINS = 4000
_UNLIKELY = 1e-3


def _estimate(cycles: Floats) -> Estimate:
    if len(cycles) < _FEWEST:
        return Estimate(float(cycles.mean()), math.nan, UNIT)
    return mean_estimate(cycles, UNIT)


@dataclass(frozen=True, eq=False, repr=False)
class SpectralShifts:
    """Shifts in cm⁻¹: the gap's solvent part, unless `part` has chosen another. A negative shift is to the red.

    Each cycle is one observation, and every error comes from the scatter between cycles.

    Attributes:
        gaps: All samples in kJ/mol, as [replica, cycle, excited then ground state, sample, Coulomb or Lennard-Jones or
            intramolecular].
        spacing: The time between samples, in ps.
        temperature: In K.
        relaxation: The time after a swap until the state counts as in equilibrium, in ps.
    """

    gaps: Floats
    spacing: float
    temperature: float
    relaxation: float
    _part: str = "solvent"

    def __post_init__(self) -> None:
        freeze(self)

    def part(self, name: str) -> "SpectralShifts":
        """The same results for another part of the gap.

        Args:
            name: "coulomb", "lj", "solvent" (their sum), "intramolecular" or "total".

        Returns:
            The shifts of that part.
        """
        if name not in PARTS:
            raise InputError(f"there is no part {name!r}; choose one of {', '.join(PARTS)}")
        return replace(self, _part=name)

    @cached_property
    def _shifts(self) -> Floats:
        """[cycle, state, sample]"""
        return WAVENUMBERS * self.gaps.reshape(-1, *self.gaps.shape[2:]) @ PARTS[self._part]

    def _relaxed(self, state: int) -> Floats:
        return self._shifts[:, state, round(self.relaxation / self.spacing) :]

    def _curve(self, x: Floats, cycles: Floats, x_unit: str = "cm⁻¹", y_unit: str = "cm") -> Curve:
        """One measure of the correlation between cycles serves every point, since a point's own is too noisy."""
        if len(cycles) < _FEWEST:
            return Curve(x, cycles.mean(axis=0), np.full(len(x), np.nan), x_unit, y_unit)
        means = self._shifts.mean(axis=(1, 2))
        overall, scatter = _estimate(means), means.std(ddof=1)
        share = overall.error / scatter if overall.error > 0 else 1 / math.sqrt(len(cycles))
        return Curve(x, cycles.mean(axis=0), share * cycles.std(axis=0, ddof=1), x_unit, y_unit, overall.doubt)

    def _in_time(self, cycles: Floats) -> Curve:
        return self._curve(self.spacing * np.arange(cycles.shape[1], dtype=np.float64), cycles, "ps", "cm⁻¹")

    @property
    def absorption(self) -> Estimate:
        """The mean shift in the relaxed ground state."""
        return _estimate(self._relaxed(_GROUND).mean(axis=1))

    @property
    def emission(self) -> Estimate:
        """The mean shift in the relaxed excited state."""
        return _estimate(self._relaxed(_EXCITED).mean(axis=1))

    @property
    def stokes(self) -> Estimate:
        """Absorption less emission."""
        return _estimate((self._relaxed(_GROUND) - self._relaxed(_EXCITED)).mean(axis=1))

    def time_dependent(self, state: str = "excited") -> Curve:
        """The mean shift against the time since a swap.

        Args:
            state: The state swapped to, "excited" or "ground". Default: "excited".

        Returns:
            cm⁻¹ against ps.
        """
        return self._in_time(self._shifts[:, _state(state)])

    def linear_response(self, state: str = "ground") -> Curve:
        """The shift after excitation, as predicted from the fluctuations in a relaxed state.

        Args:
            state: "ground" or "excited". Default: "ground".

        Returns:
            cm⁻¹ against ps, to half the length of the relaxed stretch.
        """
        index = _state(state)
        own, cause = self._relaxed(index), self.part("total")._relaxed(index)
        samples = own.shape[1]
        products = signal.fftconvolve(own - own.mean(), (cause - cause.mean())[:, ::-1], axes=1)[:, samples - 1 :]
        lags = (samples + 1) // 2
        change = products[:, :lags] / (samples - np.arange(lags)) / (WAVENUMBERS * BOLTZMANN * self.temperature)
        if index == _GROUND:
            change = change - change[:, :1]
        return self._in_time(own.mean(axis=1, keepdims=True) + change)

    def _samples(self, kind: str | Scalar) -> Floats:
        if isinstance(kind, str):
            if kind not in ("absorption", "emission"):
                raise InputError(f'kind must be "absorption", "emission" or a time in ps, not {kind!r}')
            return self._relaxed(_GROUND if kind == "absorption" else _EXCITED)
        last = self._shifts.shape[2] - 1
        if not 0 <= (index := round(number(kind, PS, "the time") / self.spacing)) <= last:
            raise InputError(f"the time must lie between 0 and {last * self.spacing:g} ps after the excitation")
        return self._shifts[:, _EXCITED, index, None]

    def distribution(self, kind: str | Scalar = "absorption", *, bins: int | None = None) -> Curve:
        """The probability of each shift.

        Args:
            kind: "absorption", "emission", or a time in ps for the emission so long after excitation. Default:
                "absorption".
            bins: Their number. Default: by Freedman and Diaconis's rule.

        Returns:
            The probability per cm⁻¹ against the shift in cm⁻¹.
        """
        samples = self._samples(kind)
        span = max(float(np.ptp(samples)), 1e-3)
        bins = min(math.ceil(span / _bin_width(samples)), 200) if bins is None else count(bins, "bins")
        edges = samples.min() + np.linspace(0, span, bins + 1)
        edges[-1] = max(edges[-1], samples.max())  # whatever the rounding
        cycles = np.array([np.histogram(row, edges)[0] for row in samples]) * bins / (span * samples.shape[1])
        return self._curve((edges[1:] + edges[:-1]) / 2, cycles)

    def spectrum(self, lines: Any, kind: str | Scalar = "absorption", *, broadening: Scalar | None = None) -> Curve:
        """A line spectrum in vacuum, convolved with the `distribution`.

        Args:
            lines: A file, the result of `read_lines`, or a mapping from cm⁻¹ to intensities.
            kind: "absorption", "emission", or a time in ps for the emission so long after excitation. Default:
                "absorption".
            broadening: The full width at half maximum of a further Gaussian, in cm⁻¹. Default: none.

        Returns:
            The band against the wavenumber in cm⁻¹, with unit area.
        """
        sticks, samples = as_lines(lines), self._samples(kind)
        blur = (
            0.0
            if broadening is None
            else positive(broadening, unit.centimeter**-1, "broadening") / math.sqrt(8 * math.log(2))
        )
        span = np.ptp(sticks.wavenumbers) + np.ptp(samples) + 12 * blur
        step = max(min(_bin_width(samples), blur / 4 or math.inf), span / _MOST_BINS)
        reach = math.ceil(6 * blur / step)
        kernel = stats.norm.pdf(step * np.arange(-reach, reach + 1), scale=blur or 1.0)
        pattern = np.convolve(_spread(sticks.wavenumbers, sticks.intensities, step), kernel / kernel.sum())
        cycles = np.array([_spread(row, 1 / len(row), step, samples.min(), samples.max()) for row in samples])
        cycles = np.maximum(signal.fftconvolve(cycles, pattern[None], axes=1), 0) / step
        return self._curve(sticks.wavenumbers[0] + samples.min() + step * (np.arange(cycles.shape[1]) - reach), cycles)

    @property
    def problems(self) -> tuple[str, ...]:
        """Reasons to doubt the results."""
        if (cycles := len(self._shifts)) < _FEWEST:
            return (f"{cycles} cycles are too few to give errors; run more",)
        found = []
        for part in (self.part("solvent"), self.part("intramolecular")):
            for state, name in ((_GROUND, "ground"), (_EXCITED, "excited")):
                early, late = (half.mean(axis=1) for half in np.array_split(part._relaxed(state), 2, axis=1))
                drift = _estimate(late - early)
                least = stats.t.isf(_UNLIKELY / 2, cycles - 1) * drift.error
                if abs(drift.value) > max(least, 0.01 * abs(part.stokes.value), 0.1):
                    found.append(
                        f"the {part._part} shift still drifts by {drift} in the {name} state after "
                        f"{self.relaxation:g} ps, so the Stokes shift is incomplete; lengthen dwell and relaxation"
                    )
        shifts = {"the absorption": self.absorption, "the emission": self.emission, "the Stokes shift": self.stokes}
        return (*found, *doubts_of(shifts))

    def _rows(self) -> list[tuple[str, Estimate, Estimate, Estimate]]:
        return [(name, each.absorption, each.emission, each.stokes) for name in PARTS for each in [self.part(name)]]

    def __repr__(self) -> str:
        shifts = f"absorption {self.absorption}, emission {self.emission}"
        return f"SpectralShifts of {len(self._shifts)} cycles, {self._part} part: {shifts}"

    def __str__(self) -> str:
        rows = [[name, *(replace(each, unit="") for each in row)] for name, *row in self._rows()]
        table = aligned_text([[f"Shift ({UNIT})", "absorption", "emission", "Stokes"], *rows])
        return "\n".join([table, *(f"Warning: {problem}" for problem in self.problems)])

    def plot(self, file: FilePath | None = None, *, lines: Any = None, emission_lines: Any = None) -> Any:
        """Draw the distributions, the time-dependent shift, and the spectra of any lines.

        Args:
            file: Where to save it. Default: nowhere.
            lines: Those of absorption, as for `spectrum`. Default: none.
            emission_lines: Those of emission. Default: none.

        Returns:
            A matplotlib Figure.
        """
        from openmm_kb.solvation.spectra.plots import plot_shifts

        return plot_shifts(self, file, {"absorption": lines, "emission": emission_lines})


def _state(name: str) -> int:
    if name not in ("excited", "ground"):
        raise InputError(f'state must be "ground" or "excited", not {name!r}')
    return _GROUND if name == "ground" else _EXCITED


def _bin_width(samples: Floats) -> float:
    """Freedman and Diaconis's rule, but no finer than an eighth of the spread, since samples are correlated."""
    spread = float(stats.iqr(samples))
    return max(spread * max(2 / samples.size ** (1 / 3), 0.125), 1e-3)


def _spread(places: Floats, weights: Any, step: float, low: float | None = None, high: float | None = None) -> Floats:
    """Weights shared between the two nearest points of a grid from `low`, which keeps their sum and their mean."""
    low, high = places.min() if low is None else low, places.max() if high is None else high
    fractions, whole = np.modf((places - low) / step)
    index, size = whole.astype(int), int((high - low) / step) + 2
    below, above = (
        np.bincount(index, weights * (1 - fractions), size),
        np.bincount(index + 1, weights * fractions, size),
    )
    return np.asarray(below + above, dtype=np.float64)


def tables(shifts: SpectralShifts) -> dict[str, str]:
    """The results as CSV text in cm⁻¹, by file name. A part that is always zero has no curves."""
    names = [f"{name}{suffix}" for name in ("absorption", "emission", "stokes") for suffix in ("_per_cm", "_error")]
    summary = [[name, *(x for each in row for x in (each.value, each.error))] for name, *row in shifts._rows()]
    in_time, distributions = [], []
    for name in PARTS:
        part = shifts.part(name)
        if not part._shifts.any():
            continue
        curves = {f"after swap to {state}": part.time_dependent(state) for state in ("excited", "ground")}
        curves |= {f"linear response of {state}": part.linear_response(state) for state in ("ground", "excited")}
        in_time += _long_rows(name, curves)
        distributions += _long_rows(name, {kind: part.distribution(kind) for kind in ("absorption", "emission")})
    contents = {
        "summary.csv": (["part", *names], summary),
        "time-dependent.csv": (["part", "curve", "time_ps", "shift_per_cm", "error"], in_time),
        "distributions.csv": (["part", "kind", "shift_per_cm", "density", "error"], distributions),
    }
    return {
        name: csv_text([[*header, "format_version"], *([*row, VERSION] for row in rows)])
        for name, (header, rows) in contents.items()
    }


def _long_rows(part: str, curves: dict[str, Curve]) -> list[list[Any]]:
    return [[part, name, *row] for name, c in curves.items() for row in np.column_stack([c.x, c.y, c.error]).tolist()]
