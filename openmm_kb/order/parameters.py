"""What an order parameter is, and how collections of them are evaluated.

An order parameter is a picklable callable ``f(positions, box)`` on plain arrays in nm, with ``box`` None for an
isolated system. It returns a float or, if it is a family, a mapping from name to float. One that has a gradient also
has ``force(system)``: a new OpenMM force whose energy is its value.
"""

import difflib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import openmm

from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Floats

Single: TypeAlias = Callable[[Floats, Floats | None], float]
OrderParameter: TypeAlias = Callable[[Floats, Floats | None], float | Mapping[str, float]]
OrderParameters: TypeAlias = Mapping[str, OrderParameter] | OrderParameter

_RATE_STEP = 1e-3  # ps


def unknown_name(name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones."""
    known = list(known)
    listed = known if len(known) <= 8 else difflib.get_close_matches(str(name), known, n=5, cutoff=0)
    lead = "the names are" if len(known) <= 8 else "the nearest names are"
    return InputError(f"there is no order parameter {name!r}; {lead} {', '.join(map(repr, listed))}")


def _by_key(order_parameters: OrderParameters) -> Mapping[str, OrderParameter]:
    if not isinstance(order_parameters, Mapping):
        order_parameters = {"": order_parameters}
    for key, function in order_parameters.items():
        if not isinstance(key, str) or not callable(function):
            raise InputError(
                f"order parameters must map names to functions f(positions, box); {key!r} is {function!r:.60}"
            )
    return order_parameters


def _as_float(value: Any, name: str) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"the order parameter {name!r} returned {value!r:.60}; it must return a plain number, "
            "or a mapping from name to number"
        ) from None


def evaluate(order_parameters: OrderParameters, positions: Floats, box: Floats | None) -> dict[str, float]:
    """Every value by its name. The members of a family under a key are named ``key.member``."""
    values: dict[str, float] = {}
    for key, function in _by_key(order_parameters).items():
        result = function(positions, box)
        if isinstance(result, Mapping):
            named = {f"{key}.{member}" if key else str(member): value for member, value in result.items()}
        elif key:
            named = {key: result}
        else:
            raise InputError("a single order parameter needs a name: give it as {'name': function}")
        for name, value in named.items():
            if name in values:
                raise InputError(f"two order parameters are both named {name!r}; rename one")
            values[name] = _as_float(value, name)
    return values


def evaluate_rates(
    order_parameters: OrderParameters, positions: Floats, velocities: Floats, box: Floats | None
) -> dict[str, float]:
    """Every value's time derivative, per ps, by central differences over ±1 fs of straight flight."""
    rates = {}
    for key, function in _by_key(order_parameters).items():
        before = evaluate({key: function}, positions - _RATE_STEP * velocities, box)
        after = evaluate({key: function}, positions + _RATE_STEP * velocities, box)
        period = getattr(function, "period", None)
        for name, value in after.items():
            change = value - before.get(name, np.nan)
            if period:
                change = (change + period / 2) % period - period / 2
            rates[name] = change / (2 * _RATE_STEP)
    return rates


@dataclass(frozen=True)
class FamilyMember:
    """One value of a family, as an order parameter of its own: call it with positions in nm and the box.

    Attributes:
        family: The function that returns all the values by name.
        name: The name of this one.
    """

    family: OrderParameter
    name: str

    def __call__(self, positions: Floats, box: Floats | None = None) -> float:
        values = self.family(positions, box)
        if not isinstance(values, Mapping):
            raise InputError(f"there is no order parameter {self.name!r}: the function returns one unnamed number")
        if self.name not in values:
            raise unknown_name(self.name, values)
        return _as_float(values[self.name], self.name)


Member = FamilyMember  # the name in pickles of release 0.1.0


def select(order_parameters: OrderParameters, name: str) -> Single:
    """The one order parameter that `evaluate` reports under `name`."""
    functions: Mapping[str, Any] = _by_key(order_parameters)
    if name in functions:
        return functions[name]
    keys = [key for key in functions if not key or name.startswith(f"{key}.")]
    if not keys:
        raise unknown_name(name, functions)
    key = max(keys, key=len)
    family, member = functions[key], name[len(key) + 1 :] if key else name
    return family[member] if hasattr(family, "__getitem__") else FamilyMember(family, member)


def force_of(order_parameter: Any, system: openmm.System) -> openmm.Force:
    """A new force whose energy is the order parameter's value, for use inside a CustomCVForce."""
    if not hasattr(order_parameter, "force"):
        name = getattr(order_parameter, "name", None) or getattr(order_parameter, "__name__", None)
        raise InputError(
            f"the order parameter {name or type(order_parameter).__name__!r} has no gradient, so it cannot be "
            "restrained; give it a method force(system), or use equilibrium path sampling"
        )
    return order_parameter.force(system)


@dataclass(frozen=True)
class LinearCombination:
    """``intercept + Σ coefficient × term``, as an order parameter: call it with positions in nm and the box.

    Attributes:
        intercept: The constant.
        coefficients: One for each term, per unit of that term.
        terms: Order parameters that each return one number.

    Example:
        >>> stretch = kb.LinearCombination(-1.0, (2.0,), (kb.Distance(0, 1),))
        >>> stretch(np.array([[0, 0, 0], [0.75, 0, 0]]))
        0.5
    """

    intercept: float
    coefficients: tuple[float, ...]
    terms: tuple[Single, ...]

    def __call__(self, positions: Floats, box: Floats | None = None) -> float:
        return self.intercept + float(np.dot(self.coefficients, [term(positions, box) for term in self.terms]))

    def force(self, system: openmm.System) -> openmm.Force:
        """A new force whose energy is the value.

        Args:
            system: The System in which the force will act; it is not changed.

        Returns:
            A force that belongs to no System yet. Put it inside a CustomCVForce.

        Raises:
            InputError: If a term has no force.
        """
        products = "".join(f" + ({float(value)!r})*q{index}" for index, value in enumerate(self.coefficients))
        force = openmm.CustomCVForce(f"({float(self.intercept)!r}){products}")
        for index, term in enumerate(self.terms):
            force.addCollectiveVariable(f"q{index}", force_of(term, system))
        return force
