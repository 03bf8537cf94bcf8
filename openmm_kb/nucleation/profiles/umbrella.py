"""Umbrella sampling: harmonic windows along any coordinate that an OpenMM force can compute."""

from dataclasses import replace
from typing import Any

from openmm_kb.core.couplings import is_barostat, is_bath
from openmm_kb.core.errors import InputError
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import BOLTZMANN, Floats, Scalar
from openmm_kb.nucleation.profiles.result import FreeEnergyProfile, wrap
from openmm_kb.nucleation.profiles.run import Axis, positive_number, run_profile, start_frames
from openmm_kb.nucleation.shooting.restraint import (
    CENTRE,
    STIFFNESS,
    coordinate_force,
    restrained_system,
    restrained_value,
    values_at,
)
from openmm_kb.runs.integrators import acting_groups
from openmm_kb.runs.workers import WorkersLike
from openmm_kb.sampling.langevin import thermostatted, time_step_of
from openmm_kb.sampling.temperatures import temperature_of
from openmm_kb.sampling.windows.settings import BLOCK, WindowSettings
from openmm_kb.sampling.windows.walker import ParameterWalker


def _recorded_groups(simulation: Any) -> int:
    """The force groups that identify a run: the integrator's setting, unless its steps leave a force out."""
    own = simulation.context.getIntegrator()
    setting, acting = own.getIntegrationForceGroups(), acting_groups(own)
    present = {force.getForceGroup() for force in simulation.context.getSystem().getForces() if not is_bath(force)}
    if any((setting ^ acting) >> group & 1 for group in present):
        return acting
    return setting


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
    """The free energy along a coordinate q, by MBAR over windows with a restraint ½ k (q − centre)².

    Each window is visited on the way out and on the way back. The dynamics are Langevin's, with the Simulation's time
    step, constraints, barostat and the forces that its integrator applies.

    Args:
        simulation: An `openmm.app.Simulation`. It is copied, never stepped, and its reporters are not called.
        coordinate: An order parameter with a gradient, a fitted one included, or an OpenMM Force whose energy is q.
        centres: From 2 to 500 values of the coordinate, one for each window. Angles are in radians.
        out: A new or empty folder, or that of the run to resume; `bins`, the lengths and the target may then change.
            By default nothing is kept.
        start: A frame, or a path from which each window takes the nearest frame. By default the Simulation's state.
        force_constant: k, in kJ/mol over the square of q's unit. It must exceed the barrier's curvature. By default
            4 kT over the square of the centres' widest spacing.
        period: That of a periodic coordinate. By default the order parameter's own, if it has one.
        bins: Their number, or their edges. By default two for each window; a coordinate that counts gets bins of
            whole numbers.
        duration: The time sampled in each window, half in each sweep, in ps. Default 100.
        equilibration: The time before each half, in ps. Default 5.
        interval: Steps between samples. Default 25.
        friction: The Langevin friction, in 1/ps. Default 5.
        temperature: In K; needed only if the Simulation has no thermostat. By default the thermostat's.
        target_error: For the worst bin, in kJ/mol. Gaps get new windows, and noisy windows run on. By default each
            window is sampled once in each sweep.
        max_duration: A window's longest time under `target_error`, in ps. By default 20 times `duration`.
        seed: Starts all random numbers. By default it is drawn at random, and a resumed run keeps its own.
        workers: A number of processes, an Executor, a Dask Client or a scheduler's address. By default one process
            for each core, or for each GPU.
        platform: The name of an OpenMM platform. By default the Simulation's, with its precision.
        progress: Whether to show a progress bar. Default True.

    Returns:
        The profile in kJ/mol, with its errors. Each of its `problems` is also a warning.

    Raises:
        InputError: If an argument or the integrator is unfit, or `out` holds another run.
        SimulationError: If the windows that blew up leave no result.

    References:
        Torrie and Valleau, J. Comput. Phys. 23, 187 (1977). MBAR: Shirts and Chodera, J. Chem. Phys. 129, 124105
        (2008).

    Example:
        >>> centres = np.linspace(-np.pi, np.pi, 24, endpoint=False)
        >>> profile = kb.umbrella_sampling(simulation, kb.Torsion(4, 6, 8, 14), centres, out="phi")  # doctest: +SKIP
    """
    timestep = time_step_of(simulation, "umbrella_sampling")
    kelvin = temperature_of(simulation, temperature)
    axis = Axis.of(coordinate, centres, period, bins)
    settings = WindowSettings(
        duration=duration,
        equilibration=equilibration,
        timestep=timestep,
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
    variable = coordinate_force(coordinate, original)
    system = restrained_system(simulation.context, variable, axis.period, platform)
    dynamics = thermostatted(simulation, kelvin, system, friction=settings.friction, platform=platform)
    inputs = {"system": original, "coordinate": variable, "force_constant": k, "temperature": kelvin}
    inputs |= {"parameters": dynamics.parameters, **settings.inputs()}
    if (groups := _recorded_groups(simulation)) != -1:
        inputs["force groups"] = groups
    dynamics = replace(dynamics, parameters={**dynamics.parameters, STIFFNESS: k})
    starts = start_frames(dynamics, simulation, start)

    def bias(centre: float, values: Floats) -> Floats:
        return 0.5 * k / kt * wrap(values - centre, 0, axis.period) ** 2

    steps = round(settings.equilibration / settings.timestep)
    return run_profile(
        "umbrella sampling",
        dynamics,
        ParameterWalker(dynamics, CENTRE, restrained_value, settings.interval, steps),
        bias,
        axis,
        list(zip(values_at(system, dynamics, starts), starts, strict=True)),
        inputs,
        settings.budget(),
        out=out,
        seed=seed,
        workers=workers,
        progress=progress,
    )
