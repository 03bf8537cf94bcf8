"""The function f(λ) that mixes two potentials: U = f·U₁ + (1 − f)·U₀ (Cazade et al., 2011, section 3.3.2)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy.special import erf

from openmm_kb.core.errors import InputError
from openmm_kb.core.units import count

_STEEPEST = 30


@runtime_checkable
class Mixing(Protocol):
    """What `mixing_rule` returns: a function f(λ) with f(0) = 0 and f(1) = 1.

    Any picklable object with these three methods can serve as a rule of your own.
    """

    def value(self, lam: Any) -> Any:
        """The function itself.

        Args:
            lam: λ from 0 to 1, as a number or an array.

        Returns:
            f(λ), in the same shape.
        """

    def derivative(self, lam: Any) -> Any:
        """The function's slope.

        Args:
            lam: λ from 0 to 1, as a number or an array.

        Returns:
            df/dλ, in the same shape.
        """

    def expression(self, parameter: str) -> str:
        """The function in OpenMM's language.

        Args:
            parameter: The name of the global parameter that holds λ.

        Returns:
            An expression in that parameter.
        """


@dataclass(frozen=True)
class PowerMixing:
    """f = λⁿ."""

    n: int = 4

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", count(self.n, "n"))

    def __str__(self) -> str:
        return "linear" if self.n == 1 else f"power:{self.n}"

    def value(self, lam: Any) -> Any:
        return lam**self.n

    def derivative(self, lam: Any) -> Any:
        return self.n * lam ** (self.n - 1)

    def expression(self, parameter: str) -> str:
        return f"({parameter}^{self.n})"


@dataclass(frozen=True)
class NonlinearMixing:
    """f = 1 − (1 − λ)ᵏ."""

    k: int = 6

    def __str__(self) -> str:
        return f"nonlinear:{self.k}"

    def value(self, lam: Any) -> Any:
        return 1 - (1 - lam) ** self.k

    def derivative(self, lam: Any) -> Any:
        return self.k * (1 - lam) ** (self.k - 1)

    def expression(self, parameter: str) -> str:
        return f"(1-(1-{parameter})^{self.k})"


@dataclass(frozen=True)
class TrigonometricMixing:
    """f = (1 + sin π(λ − ½))/2."""

    def __str__(self) -> str:
        return "trigonometric"

    def value(self, lam: Any) -> Any:
        return np.sin(np.pi / 2 * lam) ** 2

    def derivative(self, lam: Any) -> Any:
        return np.pi / 2 * np.sin(np.pi * np.minimum(lam, 1 - lam))  # exactly zero at both ends

    def expression(self, parameter: str) -> str:
        return f"(sin({math.pi / 2!r}*{parameter})^2)"


@dataclass(frozen=True)
class ErrorFunctionMixing:
    """f ∝ ∫ exp(−α²(x − ½)²) dx from 0 to λ. As published it ends at erf(α/2), so here it is divided by that."""

    alpha_squared: float = 10.5

    def __str__(self) -> str:
        return f"error-function:{self.alpha_squared:.12g}"

    @property
    def _alpha(self) -> float:
        return math.sqrt(self.alpha_squared)

    def value(self, lam: Any) -> Any:
        return (1 + erf(self._alpha * (lam - 0.5)) / erf(self._alpha / 2)) / 2

    def derivative(self, lam: Any) -> Any:
        peak = self._alpha / math.sqrt(math.pi) / erf(self._alpha / 2)
        return peak * np.exp(-self.alpha_squared * (lam - 0.5) ** 2)

    def expression(self, parameter: str) -> str:
        return f"(0.5+erf({self._alpha!r}*({parameter}-0.5))/{2 * math.erf(self._alpha / 2)!r})"


@dataclass(frozen=True)
class PolynomialMixing:
    """f = 1 − (1 − λ)ᵏ Σ C(k − 1 + i, i) λⁱ over i < k. It is computed as 1 − f(1 − λ), which keeps a small f exact."""

    k: int = 6

    def __str__(self) -> str:
        return f"polynomial:{self.k}"

    def value(self, lam: Any) -> Any:
        return lam**self.k * sum(math.comb(self.k - 1 + i, i) * (1 - lam) ** i for i in range(self.k))

    def derivative(self, lam: Any) -> Any:
        return float(self.k * math.comb(2 * self.k - 1, self.k)) * (lam * (1 - lam)) ** (self.k - 1)

    def expression(self, parameter: str) -> str:
        terms = (f"{math.comb(self.k - 1 + i, i)}*(1-{parameter})^{i}" for i in range(1, self.k))
        return f"({parameter}^{self.k}*({'+'.join(['1', *terms])}))"


# Each rule's class, and the type of its parameter if it has one.
_RULES: dict[str, tuple[Callable[..., Mixing], type | None]] = {
    "linear": (lambda: PowerMixing(1), None),
    "nonlinear": (NonlinearMixing, int),
    "trigonometric": (TrigonometricMixing, None),
    "error-function": (ErrorFunctionMixing, float),
    "polynomial": (PolynomialMixing, int),
    "power": (PowerMixing, int),
}


def mixing_rule(name: str | Mixing) -> Mixing:
    """A function f(λ) that mixes two potentials as U = f·U₁ + (1 − f)·U₀.

    Args:
        name: One of linear, nonlinear:K, trigonometric, error-function:α², polynomial:K and power:N. Without a
            number, K is 6, α² is 10.5 and N is 4. A `Mixing` is returned as it is.

    Returns:
        The rule, with its value, its derivative and its OpenMM expression.

    Raises:
        InputError: If the name is unknown, or its number is not from 1 to 30.

    References:
        Cazade, Bordat, Baraille, Brown, Smith and Todorov, Mol. Simul. 37, 43 (2011), section 3.3.2.

    Example:
        >>> kb.mixing_rule("power:4").value(0.5)
        0.0625
    """
    if isinstance(name, Mixing):
        return name
    word, colon, given = str(name).strip().lower().replace("_", "-").replace("non-", "non").partition(":")
    if (word := "-".join(word.split())) not in _RULES:
        raise InputError(f"mixing must be one of {', '.join(_RULES)}, as in 'polynomial:6'; got {name!r}")
    rule, kind = _RULES[word]
    if not colon:
        return rule()
    if kind is None:
        raise InputError(f"{word} mixing takes no number; got {name!r}")
    try:
        parameter = kind(given)
    except ValueError:
        parameter = 0
    if not 1 <= parameter <= _STEEPEST:
        raise InputError(f"{word} mixing takes a {'whole ' * (kind is int)}number from 1 to {_STEEPEST}; got {name!r}")
    return rule(parameter)


def end_power(mixing: Mixing, end: int) -> int:
    """The power of the distance from λ = `end`, which is 0 or 1, with which f leaves that end."""
    near, far = (mixing.derivative(abs(end - distance)) for distance in (1e-4, 2e-4))
    return 1 + round(math.log2(far / near))


def cleaving_rule(n: int, mixing: str | Mixing | None) -> Mixing:
    """λⁿ, unless another rule is named."""
    if mixing is not None and n != PowerMixing.n:
        raise InputError(f"give n or mixing, not both; n = {n} is the same as mixing 'power:{n}'")
    return PowerMixing(n) if mixing is None else mixing_rule(mixing)
