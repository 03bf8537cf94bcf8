"""Umbrella sampling: harmonic windows along any coordinate that an OpenMM force can compute."""

import copy
from dataclasses import replace
from typing import Any

import openmm

from openmm_kb.core.couplings import is_barostat
from openmm_kb.core.errors import InputError
from openmm_kb.core.frames import Frame
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import BOLTZMANN, PS, Floats, Scalar
from openmm_kb.nucleation.profiles.restraint import CENTRE, STIFFNESS, harmonic_restraint
from openmm_kb.nucleation.profiles.result import FreeEnergyProfile, wrap
from openmm_kb.nucleation.profiles.run import Axis, positive_number, run_profile, start_frames
from openmm_kb.order.parameters import force_of
from openmm_kb.runs.contexts import release_context
from openmm_kb.runs.workers import WorkersLike
from openmm_kb.sampling.dynamics import Dynamics, context_of, temperature_of
from openmm_kb.sampling.langevin import thermostatted
from openmm_kb.sampling.windows.settings import BLOCK, WindowSettings
from openmm_kb.sampling.windows.walker import ParameterWalker


def _coordinate(context: openmm.Context) -> tuple[float]:
    system = context.getSystem()
    return system.getForce(system.getNumForces() - 1).getCollectiveVariableValues(context)


def _with_values(dynamics: Dynamics, frames: list[Frame]) -> list[tuple[float, Frame]]:
    try:
        engine, found = dynamics.engine(1), []
        for frame in frames:
            engine.place(frame)
            found.append((_coordinate(engine.context)[0], frame))
    except openmm.OpenMMException as error:
        raise InputError(f"OpenMM cannot compute this coordinate in this System: {error}") from None
    finally:
        release_context()
    return found


def umbrella_sampling(
    simulation: Any,
    coordinate: Any,
    centres: Any,
    *,
    out: FilePath | None = None,
    start: Any = None,
    force_constant: Scalar | None = None,
    period: Scalar | None = None,
    bins: Any = None,
    duration: Scalar = 100.0,
    equilibration: Scalar = 5.0,
    interval: int = WindowSettings.interval,
    friction: Scalar = WindowSettings.friction,
    temperature: Scalar | None = None,
    target_error: Scalar | None = None,
    max_duration: Scalar | None = None,
    seed: int | None = None,
    workers: WorkersLike = None,
    platform: str | None = None,
    progress: bool = True,
) -> FreeEnergyProfile:
    """The free energy along `coordinate`, by MBAR over windows with a restraint ½ k (q − centre)².

    `coordinate` is an order parameter with a gradient, a fitted one included, or a Force whose energy is q. By default
    k is 4 kT over the square of the centres' widest spacing. `start` is a frame or a path; by default the Simulation's
    state, which is left as it is. Each window is visited on the way out and on the way back; a visit is
    `equilibration` and then half of `duration` of Langevin dynamics, with the Simulation's time step and temperature.
    With a `target_error` for the worst bin, gaps get new windows and others run on as far as `max_duration`.
    The same call with the same `out` resumes, and may change `bins`, `duration` and the target.
    """
    own, kelvin = context_of(simulation).getIntegrator(), temperature_of(simulation, temperature)
    axis = Axis.of(coordinate, centres, period, bins)
    settings = WindowSettings(
        duration=duration,
        equilibration=equilibration,
        timestep=own.getStepSize().value_in_unit(PS),
        interval=interval,
        friction=friction,
        target_error=None if target_error is None else positive_number(target_error, "target_error"),
        max_duration=max_duration,
    )
    kt = BOLTZMANN * kelvin
    k = 4 * kt / axis.spacing**2 if force_constant is None else positive_number(force_constant, "force_constant")

    original = simulation.context.getSystem()
    for force in original.getForces():
        if is_barostat(force) and force.getFrequency() > BLOCK * settings.interval:
            raise InputError(f"the barostat moves too seldom; raise interval to {-(-force.getFrequency() // BLOCK)}")
    system = copy.deepcopy(original)
    variable = copy.deepcopy(coordinate) if isinstance(coordinate, openmm.Force) else force_of(coordinate, system)
    inputs = {"system": original, "coordinate": copy.deepcopy(variable), "force_constant": k, "temperature": kelvin}
    system.addForce(harmonic_restraint(variable, axis.period, own.getIntegrationForceGroups()))
    dynamics = thermostatted(simulation, kelvin, system, friction=settings.friction, platform=platform)
    inputs |= {"parameters": dynamics.parameters, **settings.inputs()}
    if own.getIntegrationForceGroups() != -1:
        inputs["force groups"] = own.getIntegrationForceGroups()
    dynamics = replace(dynamics, parameters={**dynamics.parameters, STIFFNESS: k})

    def bias(centre: float, values: Floats) -> Floats:
        return 0.5 * k / kt * wrap(values - centre, 0, axis.period) ** 2

    steps = round(settings.equilibration / settings.timestep)
    return run_profile(
        "umbrella sampling",
        dynamics,
        ParameterWalker(dynamics, CENTRE, _coordinate, settings.interval, steps),
        bias,
        axis,
        _with_values(dynamics, start_frames(dynamics, simulation, start)),
        inputs,
        settings.budget(),
        out=out,
        seed=seed,
        workers=workers,
        progress=progress,
    )
