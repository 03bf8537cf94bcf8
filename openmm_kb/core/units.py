"""Arguments, given as Quantities or bare numbers, checked and put into OpenMM's units."""

import math
import operator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from openmm import unit

from openmm_kb.core.errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Scalar: TypeAlias = Any  # a Quantity, or a bare number in OpenMM's units

NM = unit.nanometer
PS = unit.picosecond
KELVIN = unit.kelvin
BAR = unit.bar
KJ_MOL = unit.kilojoule_per_mole

AVOGADRO = 6.02214076e23
BOLTZMANN = 0.00831446261815324  # kJ/mol/K
COULOMB = 138.93545764438198  # kJ/mol nm/e², the value in OpenMM
G_CM3 = 1e21 / AVOGADRO  # g/cm³ in one dalton/nm³


def is_foreign(value: Any) -> bool:
    """Whether a value carries a unit of another library, which NumPy would drop in silence."""
    if type(value) is np.ndarray or unit.is_quantity(value):
        return False
    return any(getattr(value, name, None) is not None for name in ("units", "unit"))


def converted(value: Any, in_unit: Any, name: str) -> Any:
    """The numbers of a quantity of pint, openff-units, unyt or astropy, in `in_unit`."""
    powers = [f"{part.symbol}**({power:g})" for part, power in in_unit.iter_base_or_scaled_units()]
    try:
        convert = value.m_as if hasattr(value, "m_as") else value.to_value
        return convert("*".join(powers).removesuffix("**(1)"))
    except Exception:  # Each library has error classes of its own.
        own = getattr(value, "units", None) or getattr(value, "unit", None)
        raise InputError(
            f"{name} is in {own}, which cannot be converted to {in_unit}; give a unit of that kind, an "
            "openmm.unit.Quantity, or bare numbers in OpenMM's units"
        ) from None


def _strip(value: Any, in_unit: Any, name: str) -> Any:
    if unit.is_quantity(value):
        if not value.unit.is_compatible(in_unit):
            raise InputError(f"{name} is in {value.unit}; give it in {in_unit} or a unit of the same kind")
        return value.value_in_unit(in_unit)
    if isinstance(value, list | tuple):
        return [item if isinstance(item, float | int) else _strip(item, in_unit, name) for item in value]
    return converted(value, in_unit, name) if is_foreign(value) else value


def number(value: Scalar, in_unit: Any, name: str) -> float:
    """A finite number in `in_unit`. `name` is the argument's name, for the message."""
    stripped = _strip(value, in_unit, name)
    try:
        result = float(stripped)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a Quantity, not {value!r}") from None
    if not math.isfinite(result):
        raise InputError(f"{name} must be finite, not {result}")
    return result


def positive(value: Scalar, in_unit: Any, name: str) -> float:
    """A finite number above zero in `in_unit`."""
    result = number(value, in_unit, name)
    if result <= 0:
        raise InputError(f"{name} must be positive, not {result:g}")
    return result


def checked_timestep(value: Scalar) -> float:
    """A time step for molecules, in ps."""
    if (timestep := positive(value, PS, "timestep")) > 0.05:
        raise InputError(f"timestep is in ps, and {timestep:g} ps is too long; for 2 fs give 0.002")
    return timestep


def count(value: Any, name: str, minimum: int = 1) -> int:
    """A whole number of at least `minimum`."""
    try:
        result = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        result = None
    if result is None or result < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return result


def vectors(value: Any, in_unit: Any, name: str, rows: int | None = None) -> Floats:
    """A finite (rows, 3) array in `in_unit`. It may share memory with the argument."""
    stripped = _strip(value, in_unit, name)
    try:
        result = np.ascontiguousarray(stripped, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of 3-vectors") from None
    if result.ndim != 2 or result.shape[1] != 3 or rows not in (None, len(result)):
        raise InputError(f"{name} has shape {result.shape}; it must be ({'n' if rows is None else rows}, 3)")
    if not np.isfinite(result).all():
        raise InputError(f"{name} holds NaN or infinity; if it comes from a simulation, that simulation has blown up")
    return result


def freeze(result: object) -> None:
    """Make every array attribute of a result read-only; for a frozen dataclass's `__post_init__`."""
    for value in vars(result).values():
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
