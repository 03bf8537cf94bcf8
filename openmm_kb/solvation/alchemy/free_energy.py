"""From a mixed System to the free energy of changing solute A into solute B (Cazade et al., 2011, equation 14)."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import openmm

from openmm_kb.core.couplings import barostats
from openmm_kb.core.errors import InputError, SimulationError
from openmm_kb.core.frames import Frame
from openmm_kb.core.internals import bare
from openmm_kb.core.molecules import particle_masses
from openmm_kb.core.platforms import choose_platform
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import BAR, BOLTZMANN, KELVIN, Scalar, number, positive
from openmm_kb.runs.contexts import ContextRecipe
from openmm_kb.runs.directory import RunDirectory
from openmm_kb.runs.workers import Workers, WorkersLike
from openmm_kb.sampling.dynamics import Dynamics
from openmm_kb.sampling.windows.integration import integrate
from openmm_kb.sampling.windows.job import WindowJob
from openmm_kb.sampling.windows.sampler import sample_windows, warn_of
from openmm_kb.sampling.windows.samples import Needs, WindowSamples
from openmm_kb.sampling.windows.settings import WindowSettings
from openmm_kb.sampling.windows.walker import ParameterWalker
from openmm_kb.solvation.alchemy.alchemlyb_tables import write_tables
from openmm_kb.solvation.alchemy.mixed_system import MixedSystem
from openmm_kb.solvation.alchemy.path import SolutePath
from openmm_kb.solvation.alchemy.report import SolvationEnergy, SolvationLeg, solvation_result, write_report

_SOLUTION, _VACUUM = "solution", "vacuum"


def _analyse(path: SolutePath, temperature: float, samples: WindowSamples) -> tuple[SolvationLeg, Needs]:
    for stage in path.stages:
        between = (stage.low < samples.values) & (samples.values < stage.high)
        if {stage.low, stage.high} & set(samples.failed) or not between.any():
            raise SimulationError(f"the integral needs λ = {stage.low:g}, λ = {stage.high:g} and a window between them")
    spans = [(stage.low, stage.high) for stage in path.components.values()]
    integral, needs = integrate(
        samples, path.energies, path.derivatives, list(path.components), BOLTZMANN * temperature, spans=spans
    )
    return SolvationLeg(integral, samples, path), needs


def _with_barostat(
    system: openmm.System, temperature: float, pressure: float | None
) -> tuple[openmm.System, dict[str, float]]:
    """The System to run, and its barostat's temperature as a Context parameter if it has one."""
    system = copy.deepcopy(system)
    own = barostats(system)
    if pressure is not None:
        if own or not system.usesPeriodicBoundaryConditions():
            raise InputError(f"the System {'has its own barostat' if own else 'is not periodic'}; leave out pressure")
        own = [openmm.MonteCarloBarostat(pressure, temperature)]
        system.addForce(own[0])
    for force in system.getForces():
        kelvin = bare(force.getDefaultTemperature()) if hasattr(force, "getDefaultTemperature") else temperature
        if not math.isclose(kelvin, temperature, rel_tol=1e-6):
            raise InputError(
                f"temperature is {temperature:g} K, but the System's {type(force).__name__} has {kelvin:g} K; "
                "they must agree"
            )
    return system, {force.Temperature(): temperature for force in own}


def _job(
    mixed: MixedSystem, settings: WindowSettings, temperature: float, pressure: float | None, platform: str | None
) -> WindowJob[SolvationLeg]:
    path = mixed._path
    system, parameters = _with_barostat(mixed.system, temperature, pressure)
    integrator = openmm.LangevinMiddleIntegrator(temperature, settings.friction, settings.timestep)
    dynamics = Dynamics(
        recipe=ContextRecipe(system, integrator, platform),
        parameters=parameters,
        temperature=temperature,
        timestep=settings.timestep,
        masses=particle_masses(system),
        box=mixed.box,
        fixed_momentum=any(isinstance(force, openmm.CMMotionRemover) for force in system.getForces()),
        platform=choose_platform(platform).getName(),
    )
    steps = round(settings.equilibration / settings.timestep)
    windows = settings.schedule() if isinstance(settings.windows, Iterable) else int(settings.windows)
    inputs = {"temperature": temperature, "pressure": pressure, "mixing": mixed.mixing.expression("λ")}
    return WindowJob(
        parameter="λ",
        values=path.schedule(windows),
        walker=ParameterWalker(dynamics, path.apply, path.observe, settings.interval, steps, path.ramp),
        starts=[(0.0 if path.solutes[0] and not path.solutes[1] else 1.0, Frame(mixed.positions, mixed.box))],
        analyse=partial(_analyse, path, temperature),
        inputs={**inputs, "soft_core": mixed.soft_core, **settings.inputs()},
        watched=path.derivatives,
    )


def _jobs(
    mixed: MixedSystem, settings: WindowSettings, temperature: float, pressure: float | None, platform: str | None
) -> dict[str, WindowJob[SolvationLeg]]:
    jobs = {_SOLUTION: _job(mixed, settings, temperature, pressure, platform)}
    if mixed.vacuum:
        jobs[_VACUUM] = _job(mixed.vacuum, settings, temperature, None, "Reference")  # the fastest for a few atoms
    return jobs


def sample_mixed(
    mixed: MixedSystem,
    run: RunDirectory,
    settings: WindowSettings,
    temperature: float,
    pressure: float | None,
    *,
    title: str,
    workers: WorkersLike,
    platform: str | None,
    progress: bool,
) -> SolvationEnergy:
    """Sample, or carry on sampling, in a run whose own inputs cover the force field."""
    jobs, budget = _jobs(mixed, settings, temperature, pressure, platform), settings.budget()
    if budget.target_error:
        budget = replace(budget, target_error=budget.target_error / math.sqrt(len(jobs)))
    warn_of(mixed.problems, stacklevel=4)
    try:
        outcomes = sample_windows(jobs, run, budget, workers=workers, platform=platform, progress=progress)
    except openmm.OpenMMException as error:
        if "box size" not in str(error):
            raise
        raise SimulationError(f"{error} Use more solvent or a shorter cutoff, in a new folder") from error
    problems: list[str] = []
    legs: list[SolvationLeg] = []
    for name, outcome in outcomes.items():
        found = outcome.problems + (outcome.result.integral.problems if outcome.result else ())
        problems += [f"in vacuum, {text}" if name == _VACUUM else text for text in found]
        legs += [outcome.result] if outcome.result else []
    if len(legs) < len(jobs):
        raise SimulationError("\n".join(problems))
    held = "" if mixed.box is None else " and constant volume"
    if pressure is not None or barostats(mixed.system):
        held = " and constant pressure" if pressure is None else f" and {pressure:g} bar"
    way = f"{mixed.mixing} mixing {'with' if mixed.soft_core else 'without'} a soft core"
    result = solvation_result(legs, f"{title} at {temperature:g} K{held}, by {way}", (*mixed.problems, *problems))
    write_report(result, run)
    write_tables(legs[0], temperature, settings.interval * settings.timestep, run)
    warn_of(tuple(problems), stacklevel=4)
    return result


def mixing_free_energy(
    mixed: MixedSystem,
    *,
    temperature: Scalar,
    pressure: Scalar | None = None,
    out: FilePath | None = None,
    windows: int | Sequence[float] = WindowSettings.windows,
    duration: Scalar = 100.0,
    equilibration: Scalar = 5.0,
    timestep: Scalar = 0.002,
    interval: int = 50,
    friction: Scalar = 1.0,
    target_error: float | None = None,
    max_duration: Scalar | None = None,
    seed: int | None = None,
    workers: WorkersLike = None,
    platform: str | openmm.Platform | None = None,
    progress: bool = True,
) -> SolvationEnergy:
    """The solvation free energy of B less that of A, in kJ/mol, for the result of `mix_solutes`.

    With `pressure` in bar, or a barostat in the System, it is a Gibbs free energy; otherwise Helmholtz's. The windows
    are sampled as by `surface_free_energy`, and `target_error` is in kJ/mol. The same call with the same `out` resumes.
    """
    if not isinstance(mixed, MixedSystem):
        raise InputError(f"mixed must be what openmm_kb.mix_solutes returns, not a {type(mixed).__name__}")
    settings = WindowSettings(
        windows=windows,
        duration=duration,
        equilibration=equilibration,
        timestep=timestep,
        interval=interval,
        friction=friction,
        target_error=target_error,
        max_duration=max_duration,
    )
    kelvin = positive(temperature, KELVIN, "temperature")
    bar = None if pressure is None else number(pressure, BAR, "pressure")
    name = None if platform is None else choose_platform(platform).getName()
    _with_barostat(mixed.system, kelvin, bar)  # to refuse before a folder is made
    with (
        Workers(workers, platform=name, tasks=2 * len(settings.schedule())) as pool,
        RunDirectory(out, "solute mixing", {"system": mixed.system}, seed) as run,
    ):
        title = "From solute A to solute B"
        return sample_mixed(
            mixed, run, settings, kelvin, bar, title=title, workers=pool, platform=name, progress=progress
        )
