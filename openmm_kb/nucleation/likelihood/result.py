"""The result of likelihood maximization."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from openmm_kb.core.errors import InputError
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Floats, freeze
from openmm_kb.nucleation.likelihood.data import as_numbers
from openmm_kb.order.parameters import LinearCombination, OrderParameters, select, unknown_name


@dataclass(frozen=True)
class RankedModel:
    """One combination of candidates that the search fitted."""

    names: tuple[str, ...]
    log_likelihood: float
    score: float  # ln L above that of no terms, less ½ ln N for each term; the highest is chosen
    transition_state: Estimate | None  # the value at r = 0, for a single candidate with a positive score


@dataclass(frozen=True, eq=False)
class ReactionCoordinate:
    """r = intercept + Σ coefficient × candidate, in the candidates' own units. It rises from A to B.

    `transition_state` is the point on r = 0 nearest to the shooting points' mean, in the metric of their covariance;
    with one term, it is the only point. `transition_interval` holds its 95 % limits. `relative_error` is the largest
    relative error of a coefficient, or the error of r at that point if that is larger.
    """

    model: str
    names: tuple[str, ...]
    intercept: Estimate
    coefficients: dict[str, Estimate]
    transition_state: dict[str, Estimate]
    transition_interval: dict[str, tuple[float, float]]
    relative_error: float
    log_likelihood: float
    shots: int
    p0: Estimate | None  # of the model "transition_path"
    velocity_coefficient: Estimate | None  # of the model "inertial"
    skipped: dict[str, str]  # the candidates left out, with the reason
    ranking: tuple[RankedModel, ...] = field(repr=False)
    shot_r: Floats = field(repr=False)  # the model's argument at each shot used: r, or r + τ dr/dt
    shot_outcomes: Floats = field(repr=False)
    _velocity_variance: float = field(default=0.0, repr=False)  # of τ dr/dt

    def __post_init__(self) -> None:
        freeze(self)

    def _sum(self, cvs: Mapping[str, Any]) -> Floats:
        if not self.names:
            return np.zeros(np.shape(next((cvs[name] for name in cvs), 0.0)))
        for name in self.names:
            if name not in cvs:
                raise unknown_name(name, map(str, cvs))
        columns = [as_numbers(cvs[name], name) for name in self.names]
        if len({column.shape for column in columns if column.ndim}) > 1:
            raise InputError(f"the values of {', '.join(self.names)} must all have one shape")
        terms = [self.coefficients[name].value * column for name, column in zip(self.names, columns, strict=True)]
        return sum(terms[1:], terms[0])

    def r(self, cvs: Mapping[str, Any]) -> Floats:
        """The coordinate, for a mapping from name to a value or an array."""
        return self.intercept.value + self._sum(cvs)

    def committor(self, cvs: Mapping[str, Any], *, rates: Mapping[str, Any] | None = None) -> Floats:
        """The probability of reaching B before A.

        The inertial model averages over velocities, unless `rates` gives them. The model "transition_path" does not
        fit the committor: for it, ½ (1 + tanh r) holds only if the dynamics are diffusive.
        """
        if self.velocity_coefficient is None:
            if rates is not None:
                raise InputError("only an inertial model with at least one term takes rates")
            return special.erfc(-self.r(cvs)) / 2 if self.model == "inertial" else special.expit(2 * self.r(cvs))
        if rates is None:
            return special.erfc(-self.r(cvs) / math.sqrt(1 + 2 * self._velocity_variance)) / 2
        return special.erfc(-self.r(cvs) - self.velocity_coefficient.value * self._sum(rates)) / 2

    def coordinate(self, order_parameters: OrderParameters) -> LinearCombination:
        """r as an order parameter ``f(positions, box)``. It has ``force(system)`` if its terms have."""
        if not self.names:
            raise InputError("the fit chose no term, so there is no coordinate; take more shots or other candidates")
        coefficients = tuple(self.coefficients[name].value for name in self.names)
        terms = tuple(select(order_parameters, name) for name in self.names)
        return LinearCombination(self.intercept.value, coefficients, terms)

    def table(self, rows: int = 10) -> str:
        """The best `rows` models for each number of terms, as text. A star marks the chosen one."""
        lines = [("", "terms", "ln L", "score", "candidates", "value at r = 0")]
        for terms in sorted({len(entry.names) for entry in self.ranking}):
            for entry in [entry for entry in self.ranking if len(entry.names) == terms][:rows]:
                mark = "*" if entry.names == self.names else ""
                numbers = (str(terms), f"{entry.log_likelihood:.2f}", f"{entry.score:.2f}")
                lines.append((mark, *numbers, ", ".join(entry.names) or "(none)", str(entry.transition_state or "")))
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join(
                f"{cell:{side}{width}}" for cell, side, width in zip(line, "<>>><<", widths, strict=True)
            ).rstrip()
            for line in lines
        )

    def plot(self, file: FilePath | None = None) -> Any:
        """The outcomes against the model, and the best single candidates."""
        from openmm_kb.nucleation.likelihood.plots import plot_likelihood

        return plot_likelihood(self, file)

    def __str__(self) -> str:
        terms = "".join(f" + ({value}) × {name}" for name, value in self.coefficients.items())
        lines = [f"r = ({self.intercept}){terms}"]
        for name, (low, high) in self.transition_interval.items():
            interval = f" (95 %: {low:.6g} to {high:.6g})" if math.isfinite(low) else ""
            lines.append(f"transition state: {name} = {self.transition_state[name]}{interval}")
        if self.p0:
            lines.append(f"p0 = {self.p0}")
        if self.velocity_coefficient:
            lines.append(f"velocity coefficient = {self.velocity_coefficient}")
        lines.append(
            f"model {self.model}, {self.shots} shots, ln L = {self.log_likelihood:.2f}; "
            f"a term must gain ½ ln N = {math.log(self.shots) / 2:.2f}"
        )
        return "\n".join(lines)
