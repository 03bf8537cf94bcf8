"""A run's inputs as JSON, with hashes for the large ones, and the differences between two such records."""

import copy
import dataclasses
import hashlib
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import unit

from openmm_kb.core.computations import PICKLED, original_system, own_computation

_HASH = "sha256:"
_LONGEST_LIST = 32


class _Fields(dict[str, Any]):
    """A dataclass's record. A run stored before one of the fields in `at_default` existed matches without it.

    Those fields are recorded all the same, so that a change of a default cannot pass unseen.
    """

    at_default: frozenset[str] = frozenset()


def _digest(data: bytes) -> str:
    return _HASH + hashlib.sha256(data).hexdigest()[:32]


def _xml(value: Any) -> str:
    return re.sub(r' (openmmVersion|randomSeed)="[^"]*"', "", openmm.XmlSerializer.serialize(value))


def _renumber_types(force: openmm.CustomNonbondedForce) -> None:
    """Number a table's types in order of appearance; ForceField numbers them differently in each process."""
    if force.getNumPerParticleParameters() != 1:
        return
    name = re.escape(force.getPerParticleParameterName(0))
    tables = [force.getTabulatedFunction(k) for k in range(force.getNumTabulatedFunctions())]
    rest = re.sub(rf"\w+\({name}1, *{name}2\)", "", force.getEnergyFunction())
    if not tables or re.search(rf"\b{name}[12]?\b", rest) or force.getNumComputedValues():
        return
    if not all(isinstance(table, openmm.Discrete2DFunction) for table in tables):
        return
    numbers: dict[int, int] = {}
    for k in range(force.getNumParticles()):
        force.setParticleParameters(k, [numbers.setdefault(round(force.getParticleParameters(k)[0]), len(numbers))])
    for table in tables:
        width, height, values = table.getFunctionParameters()
        used = np.reshape(values, (height, width))[np.ix_(list(numbers), list(numbers))]
        table.setFunctionParameters(*used.shape, used.ravel())


def _canonical(system: openmm.System) -> openmm.System:
    system = copy.deepcopy(system)
    for force in system.getForces():
        if isinstance(force, openmm.CustomNonbondedForce):
            _renumber_types(force)
    return system


def _system(system: openmm.System) -> dict[str, Any]:
    """This package's PythonForces count by their `run_inputs`: their pickles change with the code and with NumPy."""
    system = original_system(system)
    head, _, forces = _xml(_canonical(system)).partition("<Forces")
    described = {}
    for index, force in enumerate(system.getForces()):
        if hasattr(computation := own_computation(force), "run_inputs"):
            described[f"force {index}"] = fingerprint(computation.run_inputs())
            forces = forces.replace(PICKLED.findall(_xml(force))[0], "")
    return {
        "atoms": system.getNumParticles(),
        "masses, constraints or box": _digest(head.encode()),
        "forces": _digest(forces.encode()),
        **described,
    }


def _fields(value: Any) -> _Fields:
    record = _Fields()
    for field in dataclasses.fields(value):
        record[field.name] = fingerprint(getattr(value, field.name))
        default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        if default is not dataclasses.MISSING and fingerprint(default) == record[field.name]:
            record.at_default |= {field.name}
    return record


def _without_defaults(record: Any) -> Any:
    """For a hash, which cannot overlook a new field later."""
    if isinstance(record, dict):
        skipped = getattr(record, "at_default", ())
        return {key: _without_defaults(item) for key, item in record.items() if key not in skipped}
    return list(map(_without_defaults, record)) if isinstance(record, list) else record


def fingerprint(value: Any) -> Any:
    """JSON that is equal for equal inputs. A Path stands for its file's contents."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if unit.is_quantity(value):
        return fingerprint(value.value_in_unit_system(unit.md_unit_system))
    if isinstance(value, Mapping):
        return {str(key): fingerprint(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        if value.size <= _LONGEST_LIST or value.dtype.hasobject:
            return fingerprint(value.tolist())
        return _digest(f"{value.dtype.str}{value.shape}".encode() + value.tobytes())
    if isinstance(value, list | tuple | range):
        items = [fingerprint(item) for item in value]
        return items if len(items) <= _LONGEST_LIST else _digest(repr(_without_defaults(items)).encode())
    if isinstance(value, Path):
        return _digest(value.read_bytes())
    if isinstance(value, openmm.System):
        return _system(value)
    if isinstance(value, openmm.Force | openmm.Integrator):
        return _digest(_xml(value).encode())
    if dataclasses.is_dataclass(value):
        return _fields(value)
    raise TypeError(f"a {type(value).__name__} cannot be recorded as a run's input")


def differences(stored: Any, given: Any, name: str = "") -> Iterator[str]:
    """A phrase for each input that differs between two fingerprints."""
    if isinstance(stored, dict) and isinstance(given, dict):
        for key in {**stored, **given}:
            inner = f"{name}: {key}" if name else key
            if key in stored and key in given:
                yield from differences(stored[key], given[key], inner)
            elif key not in getattr(given, "at_default", ()):
                yield f"{inner} ({'no longer given' if key in stored else 'new'})"
    elif stored != given:
        change = f"was {stored!r}, now {given!r}"
        yield name if _HASH in change or len(change) > 120 else f"{name} ({change})"
