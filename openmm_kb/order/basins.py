"""Basins: regions of configuration space given by ranges of order parameters."""

import copy
import enum
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from openmm import unit

from openmm_kb.core.errors import InputError
from openmm_kb.core.frames import Frame
from openmm_kb.core.units import Floats, Scalar


class Outcome(enum.IntEnum):
    """How a trajectory ended.

    Attributes:
        A: In basin A.
        B: In basin B.
        UNDECIDED: In neither, when its time ran out.
        BLOWN_UP: With positions or energies that are not finite.

    Example:
        >>> kb.Outcome(1).name
        'B'
    """

    A = 0
    B = 1
    UNDECIDED = 2
    BLOWN_UP = 3


def plain_number(value: Scalar, name: str) -> float:
    """A number in OpenMM's units, whatever its kind; infinity is allowed."""
    try:
        result = float(value.value_in_unit_system(unit.md_unit_system) if unit.is_quantity(value) else value)
    except (TypeError, ValueError):
        result = math.nan
    if math.isnan(result):
        raise InputError(f"{name} must be a number or a Quantity, not {value!r}")
    return result


def one_value(function: Callable[..., Any], frame: Frame) -> float:
    """The value of an order parameter that must be a single number."""
    value = function(frame.positions, frame.box)
    if isinstance(value, Mapping):
        raise InputError(f"one order parameter is needed, not a family; pick one of {', '.join(list(value)[:5])}")
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"an order parameter must return one plain number, not {value!r}") from None


@dataclass(frozen=True)
class _Range:
    function: Callable[..., Any]
    low: float
    high: float
    period: float | None

    def holds(self, value: float) -> bool:
        if self.period is None:
            return self.low <= value <= self.high
        return (value - self.low) % self.period <= self.high - self.low

    def meets(self, other: "_Range") -> bool:
        return self.holds(other.low) or other.holds(self.low)


class Basin:
    """The configurations whose order parameter lies from `low` to `high`, both included.

    `first & second` is the basin that meets both conditions.

    Args:
        order_parameter: A function `f(positions, box)` of arrays in nm that returns one number.
        low: The lower end, in the order parameter's unit or as a Quantity. Default: −∞.
        high: The upper end. Default: ∞.
        period: With one, the range may run past the branch cut, as 150° to 210° does. Default: the order parameter's
            own attribute `period`, if it has one.

    Raises:
        InputError: If neither end is finite, `low` is above `high`, or the range covers the whole period.

    Example:
        >>> bound = kb.Basin(kb.Distance(0, 1), high=0.4)
        >>> bound.contains(np.array([[0, 0, 0], [0.3, 0, 0]]))
        True
    """

    def __init__(
        self,
        order_parameter: Callable[..., Any],
        low: Scalar = -math.inf,
        high: Scalar = math.inf,
        *,
        period: Scalar | None = None,
    ) -> None:
        if not callable(order_parameter):
            raise InputError(f"a basin needs a function f(positions, box), not {order_parameter!r}")
        low, high = plain_number(low, "low"), plain_number(high, "high")
        if low > high:
            raise InputError(f"low, {low:g}, is above high, {high:g}; to cross a branch cut, add the period to high")
        if math.isinf(low) and math.isinf(high):
            raise InputError("a basin needs a finite low, a finite high, or both")
        period = getattr(order_parameter, "period", None) if period is None else plain_number(period, "period")
        if period is not None and not high - low < period:
            raise InputError(
                f"the range {low:g} to {high:g} covers the whole period, {period:g}; "
                "give both ends, with angles in radians or as Quantities"
            )
        self._ranges: tuple[_Range, ...] = (_Range(order_parameter, low, high, period),)

    def __and__(self, other: "Basin") -> "Basin":
        if not isinstance(other, Basin):
            return NotImplemented
        both = copy.copy(self)
        both._ranges = self._ranges + other._ranges
        return both

    def __bool__(self) -> bool:
        raise InputError("combine basins with `&`; `and` and `or` would silently drop one of them")

    def __repr__(self) -> str:
        return " & ".join(f"Basin({low:.6g} to {high:.6g})" for low, high in self.bounds)

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """(low, high) of each condition."""
        return [(condition.low, condition.high) for condition in self._ranges]

    def contains(self, positions: Floats, box: Floats | None = None) -> bool:
        """Whether a configuration lies in the basin.

        Args:
            positions: Of all the System's atoms, in nm.
            box: Its edges as rows, in nm. Default: None, for an isolated system.

        Returns:
            True if every condition holds. An order parameter that is NaN puts the configuration outside.
        """
        return self._holds(Frame(positions, box), {})

    def _holds(self, frame: Frame, known: dict[int, float]) -> bool:
        for condition in self._ranges:
            key = id(condition.function)
            if key not in known:
                known[key] = one_value(condition.function, frame)
            if not condition.holds(known[key]):
                return False
        return True


def _same(first: object, second: object) -> bool:
    try:
        return first is second or bool(first == second)
    except ValueError:  # dataclasses that hold arrays
        return False


class BasinPair:
    """Basins A and B, known not to overlap as far as their ranges can tell."""

    def __init__(self, a: Basin, b: Basin) -> None:
        for name, basin in (("a", a), ("b", b)):
            if not isinstance(basin, Basin):
                raise InputError(f"{name} must be a Basin, such as Basin(f, high=0.3), not {basin!r}")
        b = copy.copy(b)
        b._ranges = tuple(
            replace(q, function=next((p.function for p in a._ranges if _same(p.function, q.function)), q.function))
            for q in b._ranges
        )
        self.a, self.b = a, b
        shared = [(p, q) for p in a._ranges for q in b._ranges if p.function is q.function]
        # Conditions on different order parameters may exclude each other; `locate` catches those that do not.
        compared = {id(condition) for pair in shared for condition in pair}
        decidable = any(all(id(condition) in compared for condition in basin._ranges) for basin in (a, b))
        if decidable and all(p.meets(q) for p, q in shared):
            raise InputError(
                f"the basins overlap: A is {a} and B is {b}. "
                "Narrow them, or add an order parameter that tells the two states apart"
            )

    def locate(self, frame: Frame) -> Outcome:
        """The basin that holds a frame, or UNDECIDED."""
        known: dict[int, float] = {}
        in_a, in_b = self.a._holds(frame, known), self.b._holds(frame, known)
        if in_a and in_b:
            raise InputError(
                f"the basins overlap: one configuration lies both in A, {self.a}, and in B, {self.b}. "
                "Narrow them, or add an order parameter that tells the two states apart"
            )
        return Outcome.A if in_a else Outcome.B if in_b else Outcome.UNDECIDED

    def values(self, frame: Frame) -> list[float]:
        """The order parameter of each of A's conditions, then of each of B's."""
        return [one_value(condition.function, frame) for condition in self.a._ranges + self.b._ranges]

    def inputs(self) -> dict[str, Any]:
        """The ranges, for a run's manifest."""
        return {"basin a": self.a.bounds, "basin b": self.b.bounds}
