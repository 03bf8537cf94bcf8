"""The result of likelihood maximization."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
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
    """One combination of candidates that the search fitted.

    Attributes:
        names: The candidates in it.
        log_likelihood: Its ln L.
        score: Its ln L above that of no terms, less ½ ln N for each term. The highest is chosen.
        transition_state: The value at r = 0, for a single candidate with a positive score; otherwise None.
    """

    names: tuple[str, ...]
    log_likelihood: float
    score: float
    transition_state: Estimate | None


@dataclass(frozen=True, eq=False, repr=False)
class ReactionCoordinate:
    """r = intercept + Σ coefficient × candidate, in the candidates' own units. It rises from A to B.

    Attributes:
        model: "committor", "transition_path" or "inertial".
        names: The chosen candidates; empty if none predicts the outcomes.
        intercept: r where every candidate is zero.
        coefficients: Each chosen candidate's coefficient, in the inverse of its unit.
        transition_state: The point on r = 0 nearest to the shooting points' mean, in the metric of their covariance.
            With one term, it is the only point.
        transition_interval: The 95 % limits of each of its values.
        relative_error: The largest relative error of a coefficient, or the error of r at that point if that is larger.
        log_likelihood: The fit's ln L.
        shots: The number of shots used.
        p0: p₀ of the model "transition_path"; otherwise None.
        velocity_coefficient: τ of the model "inertial", in ps; otherwise None.
        skipped: The candidates left out, each with the reason.
        ranking: The models that the search fitted, best first.
        shot_r: The model's argument at each shot used: r, or r + τ dr/dt.
        shot_outcomes: What the model predicts at each shot used, as 0 or 1.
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
    p0: Estimate | None
    velocity_coefficient: Estimate | None
    skipped: dict[str, str]
    ranking: tuple[RankedModel, ...]
    shot_r: Floats
    shot_outcomes: Floats
    _velocity_variance: float = 0.0  # of τ dr/dt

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
        """The coordinate.

        Args:
            cvs: A value or an array for each of `names`, in the units that were fitted.

        Returns:
            r, in the shape of the values.
        """
        return self.intercept.value + self._sum(cvs)

    def committor(self, cvs: Mapping[str, Any], *, rates: Mapping[str, Any] | None = None) -> Floats:
        """The probability of reaching B before A.

        The inertial model averages over velocities, unless `rates` gives them. The model "transition_path" does not
        fit the committor: for it, ½ (1 + tanh r) holds only if the dynamics are diffusive.

        Args:
            cvs: A value or an array for each of `names`, in the units that were fitted.
            rates: Their time derivatives, per ps, for the inertial model. Default: none.

        Returns:
            The probability, in the shape of the values.
        """
        if self.velocity_coefficient is None:
            if rates is not None:
                raise InputError("only an inertial model with at least one term takes rates")
            return special.erfc(-self.r(cvs)) / 2 if self.model == "inertial" else special.expit(2 * self.r(cvs))
        if rates is None:
            return special.erfc(-self.r(cvs) / math.sqrt(1 + 2 * self._velocity_variance)) / 2
        return special.erfc(-self.r(cvs) - self.velocity_coefficient.value * self._sum(rates)) / 2

    def coordinate(self, order_parameters: OrderParameters) -> LinearCombination:
        """r as an order parameter, for `sample_surface` and `umbrella_sampling`.

        Args:
            order_parameters: The functions that gave the candidates, by name.

        Returns:
            A function ``f(positions, box)``. It has ``force(system)`` if its terms have.

        Raises:
            InputError: If the fit chose no term, or a term is not among `order_parameters`.
        """
        if not self.names:
            raise InputError("the fit chose no term, so there is no coordinate; take more shots or other candidates")
        coefficients = tuple(self.coefficients[name].value for name in self.names)
        terms = tuple(select(order_parameters, name) for name in self.names)
        return LinearCombination(self.intercept.value, coefficients, terms)

    def table(self, rows: int = 10) -> str:
        """The best models for each number of terms.

        Args:
            rows: How many to list for each number. Default: 10.

        Returns:
            The table as text. A star marks the chosen model.
        """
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
        """The outcomes against the model, and the best single candidates.

        Args:
            file: Where to save it. Default: nowhere.

        Returns:
            The matplotlib Figure.
        """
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
        if self.intercept.doubt:
            lines.append(f"Warning: {self.intercept.doubt}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"ReactionCoordinate of {', '.join(self.names) or 'no term'} ({self.model} model, {self.shots} shots)"
