"""The temperature that a user's Simulation keeps, and what else in it has been told of one."""

import math
import warnings
from typing import Any

import openmm

from openmm_kb.core.couplings import barostats
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.units import KELVIN, Scalar, positive
from openmm_kb.runs.integrators import bath_temperature


def context_of(simulation: Any) -> openmm.Context:
    if not isinstance(getattr(simulation, "context", None), openmm.Context):
        raise InputError(f"simulation must be an openmm.app.Simulation, not {type(simulation).__name__}")
    return simulation.context


def warn_of_other_baths(context: openmm.Context, kelvin: float) -> None:
    """Warn of a barostat or an AndersenThermostat that works at another temperature than `kelvin`."""
    parameters = dict(context.getParameters())
    baths = {"AndersenThermostat": parameters.get(openmm.AndersenThermostat.Temperature())}
    for barostat in barostats(context.getSystem()):
        if barostat.getFrequency() > 0 and hasattr(barostat, "Temperature"):
            baths[type(barostat).__name__] = parameters.get(barostat.Temperature())
    for name, own in baths.items():
        if own is not None and not math.isclose(own, kelvin, rel_tol=1e-3):
            warnings.warn(
                f"the {name} works at {own:g} K but the dynamics at {kelvin:g} K, so the run samples the equilibrium "
                "of neither; give both the same temperature",
                KBWarning,
                stacklevel=4,
            )


def temperature_of(simulation: Any, given: Scalar | None) -> float:
    """The temperature of the Simulation's thermostat, or the given one where it has none."""
    own = bath_temperature(context_of(simulation))
    if own is None and given is None:
        raise InputError("this Simulation has no thermostat, so give `temperature`, at which velocities are drawn")
    result = positive(own if given is None else given, KELVIN, "temperature")
    if own is not None and not math.isclose(own, result, rel_tol=1e-6):
        raise InputError(f"temperature is {result:g} K, but the Simulation's thermostat has {own:g} K; leave it out")
    warn_of_other_baths(simulation.context, result)
    return result
