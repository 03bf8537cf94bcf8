"""What the bias has done in a Context."""

import ctypes
from dataclasses import dataclass, fields
from typing import Any

import openmm

from openmm_kb import InputError
from openmm_kb_gpu._library import library, pointer


@dataclass(frozen=True)
class BiasCounters:
    """The reporter's three counts since the Context was made, then the log's columns for the latest application.

    Before the first application all are zero.

    Attributes:
        applied: How many times the bias has been applied, with or without a pair in the window.
        eased: How many of those times `max_share` reduced the damping.
        skipped: How many times it did nothing because no molecule could receive energy.
        step, time_ps: When the latest application was.
        pairs: The pairs in the window.
        molecules_biased, receivers: The molecules that lost energy, and those that shared it.
        energy_moved_kj_mol: That energy.
        easing: The fraction of the full damping that was applied.
        temperature_biased_k, temperature_unbiased_k: Just afterwards; NaN for a group with no molecule.
    """

    applied: int
    eased: int
    skipped: int
    step: int
    time_ps: float
    pairs: int
    molecules_biased: int
    receivers: int
    energy_moved_kj_mol: float
    easing: float
    temperature_biased_k: float
    temperature_unbiased_k: float


def read_counters(context: openmm.Context) -> BiasCounters:
    """The counters of the bias that runs in a Context. Reading them does not touch the device.

    Args:
        context: Such as `simulation.context`.

    Returns:
        The counts, and the latest application's row of the log.

    Raises:
        InputError: If the Context runs no bias.
    """
    if not isinstance(context, openmm.Context):
        raise InputError(f"context must be an openmm.Context, such as simulation.context, not {type(context).__name__}")
    kinds: list[Any] = [field.type for field in fields(BiasCounters)]
    values = (ctypes.c_double * len(kinds))()
    if not library.kb_read_counters(pointer(context), values):
        raise InputError("this Context runs no kinetic bias; call add_kinetic_bias before the Simulation is made")
    return BiasCounters(*(kind(value) for kind, value in zip(kinds, values, strict=True)))
