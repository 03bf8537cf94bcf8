"""From a cleaved crystal to its surface free energy (Di Pasquale and Davidchack, 2022, equations 5 to 7)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import openmm
from openmm import unit

from openmm_kb.core.errors import InputError, SimulationError
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.frames import Frame, as_frame
from openmm_kb.core.platforms import choose_platform
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import BOLTZMANN, KELVIN, Scalar, positive
from openmm_kb.crystals.lattice_energy import MJ_M2
from openmm_kb.runs.contexts import ContextRecipe
from openmm_kb.runs.directory import FORMAT, RunDirectory
from openmm_kb.runs.files import Folder
from openmm_kb.runs.workers import Workers, WorkersLike
from openmm_kb.sampling.dynamics import Dynamics
from openmm_kb.sampling.windows.integration import Integral, integrate
from openmm_kb.sampling.windows.job import WindowJob
from openmm_kb.sampling.windows.report import integrand_table, plain
from openmm_kb.sampling.windows.sampler import JobOutcome, sample_windows, warn_of
from openmm_kb.sampling.windows.samples import Needs, WindowSamples
from openmm_kb.sampling.windows.settings import WindowSettings
from openmm_kb.sampling.windows.store import job_folder
from openmm_kb.sampling.windows.walker import ParameterWalker
from openmm_kb.surfaces.cleaving import CleavedSystem

_UNIT = "mJ/m²"
_LJ, _COULOMB = "Lennard-Jones", "Coulomb"
_ONLY = "surface"  # the name of a face that is sampled alone
_ESTIMATES = ("gamma", "lj", "coulomb", "mbar", "hysteresis")


@dataclass(frozen=True, eq=False)
class SurfaceEnergy:
    """A surface free energy in mJ/m², the mean over the cut's two faces, whose total `area` is in nm².

    `gamma` is `lj` plus `coulomb`, by integration; `mbar` is the same by MBAR, and `hysteresis` is the forward sweep's
    less the backward's. `lj_tail`, from beyond the cutoff, is not part of `gamma`. `problems` says why the result
    cannot be trusted. If an end window blew up, the estimates are NaN and `integral` is None. `frames` holds, for
    each λ, the last frame of the forward and of the backward sweep.
    """

    gamma: Estimate
    lj: Estimate
    coulomb: Estimate
    mbar: Estimate
    hysteresis: Estimate
    lj_tail: float
    area: float
    integral: Integral | None
    problems: tuple[str, ...]
    frames: Mapping[float, tuple[Frame, ...]] = field(repr=False)

    def __str__(self) -> str:
        rows = {
            "γ": self.gamma,
            f"  {_LJ}": self.lj,
            f"  {_COULOMB}": self.coulomb,
            "γ by MBAR": self.mbar if math.isfinite(self.mbar.value) else "none",
            "Hysteresis": self.hysteresis,
            "Tail, not in γ": f"{self.lj_tail:.2f} {_UNIT}",
        }
        lines = [f"{name:<17}{value}" for name, value in rows.items()]
        return "\n".join(lines + [f"Warning: {problem}" for problem in self.problems])

    def plot(self, file: FilePath | None = None) -> Any:
        """A matplotlib Figure of the integrands and the running integral, saved if a file is named."""
        from openmm_kb.sampling.windows.plots import plot_integrands

        return plot_integrands(self, file)


def _checked(cleaved: CleavedSystem) -> CleavedSystem:
    if not isinstance(cleaved, CleavedSystem):
        raise InputError(f"cleaved must be what openmm_kb.cleave returns, not a {type(cleaved).__name__}")
    return cleaved


def static_surface_energy(cleaved: CleavedSystem, *, platform: str | openmm.Platform | None = None) -> float:
    """The energy of cleaving with no atom moved, in mJ/m² and without the tail: an instant way to rank faces."""
    context = openmm.Context(_checked(cleaved).system, openmm.VerletIntegrator(0.001), choose_platform(platform))
    context.setPositions(cleaved.positions)
    context.computeVirtualSites()
    return -MJ_M2 * cleaved.cross_energies(context).total / cleaved.area


def _analyse(cleaved: CleavedSystem, temperature: float, samples: WindowSamples) -> tuple[Integral, Needs]:
    if {0.0, 1.0} & set(samples.failed) or len(samples.values) < 3:
        raise SimulationError("the integral needs both end windows and one between them")
    return integrate(
        samples,
        lambda value, rows: cleaved.mixing.value(value) * rows.sum(axis=1),
        lambda value, rows: cleaved.mixing.derivative(value) * rows,
        (_LJ, _COULOMB),
        BOLTZMANN * temperature,
        scale=-MJ_M2 / cleaved.area,
        unit=_UNIT,
    )


def _start(cleaved: CleavedSystem, start: Any) -> Frame:
    frame = as_frame(cleaved.positions if start is None else start, "start", len(cleaved.positions), cleaved.box)
    if frame.box is None or not np.allclose(frame.box, cleaved.box, atol=1e-5):
        raise InputError("start has another box than the cleaved system; cleave with that box, or rescale the start")
    return Frame(frame.positions, cleaved.box)


def _job(
    cleaved: CleavedSystem, start: Any, settings: WindowSettings, temperature: float, platform: str | None
) -> WindowJob[Integral]:
    system = cleaved.system
    integrator = openmm.LangevinMiddleIntegrator(temperature, settings.friction, settings.timestep)
    masses = [system.getParticleMass(atom).value_in_unit(unit.dalton) for atom in range(system.getNumParticles())]
    dynamics = Dynamics(
        recipe=ContextRecipe(system, integrator, platform),
        parameters={},
        temperature=temperature,
        timestep=settings.timestep,
        masses=np.array(masses),
        box=cleaved.box,
        fixed_momentum=any(isinstance(force, openmm.CMMotionRemover) for force in system.getForces()),
        platform=choose_platform(platform).getName(),
    )
    steps = round(settings.equilibration / settings.timestep)
    inputs = {"temperature": temperature, "mixing": cleaved.mixing.expression("λ"), "axis": cleaved.axis}
    return WindowJob(
        parameter="λ",
        values=settings.schedule(),
        walker=ParameterWalker(dynamics, cleaved.parameter, cleaved.cross_energies, settings.interval, steps),
        starts=[(1.0, _start(cleaved, start))],
        analyse=partial(_analyse, cleaved, temperature),
        inputs={**inputs, "crystal": cleaved.positions.round(5), "box": cleaved.box.round(5), **settings.inputs()},
    )


def _result(cleaved: CleavedSystem, outcome: JobOutcome[Integral]) -> SurfaceEnergy:
    tail, found = MJ_M2 * cleaved.lj_tail, outcome.result
    if found is None:
        none = Estimate(math.nan, math.nan, _UNIT)
        return SurfaceEnergy(none, none, none, none, none, tail, cleaved.area, None, outcome.problems, outcome.frames)
    return SurfaceEnergy(
        gamma=found.total.integral,
        lj=found.components[_LJ].integral,
        coulomb=found.components[_COULOMB].integral,
        mbar=found.mbar,
        hysteresis=found.hysteresis,
        lj_tail=tail,
        area=cleaved.area,
        integral=found,
        problems=outcome.problems + found.problems,
        frames=outcome.frames,
    )


def _write(folder: Folder, result: SurfaceEnergy) -> None:
    summary = {name: plain(getattr(result, name)) for name in _ESTIMATES}
    summary_rest = {"lj_tail": result.lj_tail, "area": result.area, "problems": result.problems}
    folder.write_json("result.json", {"format": FORMAT, **summary, **summary_rest})
    if result.integral:
        folder.write_text("integrand.csv", integrand_table(result.integral, ("lj", "coulomb"), "mJ_m2"))


def surface_energies(
    faces: Mapping[str, CleavedSystem],
    run: RunDirectory,
    settings: WindowSettings,
    *,
    temperature: Scalar,
    starts: Mapping[str, Any] | None = None,
    workers: WorkersLike = None,
    platform: str | openmm.Platform | None = None,
    progress: bool = True,
) -> dict[str, SurfaceEnergy]:
    """Several faces on one set of workers. The run's own inputs must cover the force field."""
    kelvin = positive(temperature, KELVIN, "temperature")
    chosen = None if platform is None else choose_platform(platform).getName()
    jobs = {name: _job(cleaved, (starts or {}).get(name), settings, kelvin, chosen) for name, cleaved in faces.items()}
    outcomes = sample_windows(jobs, run, settings.budget(), workers=workers, platform=chosen, progress=progress)
    results = {name: _result(faces[name], outcome) for name, outcome in outcomes.items()}
    for name, result in results.items():
        _write(job_folder(run, name), result)
    for name, result in results.items():
        warn_of(result.problems, "" if name == _ONLY else name, stacklevel=4)
    return results


def surface_free_energy(
    cleaved: CleavedSystem,
    *,
    temperature: Scalar,
    out: FilePath | None = None,
    start: Any = None,
    windows: int | Sequence[float] = WindowSettings.windows,
    duration: Scalar = WindowSettings.duration,
    equilibration: Scalar = WindowSettings.equilibration,
    timestep: Scalar = WindowSettings.timestep,
    interval: int = WindowSettings.interval,
    friction: Scalar = WindowSettings.friction,
    target_error: float | None = None,
    max_duration: Scalar | None = None,
    seed: int | None = None,
    workers: WorkersLike = None,
    platform: str | openmm.Platform | None = None,
    progress: bool = True,
) -> SurfaceEnergy:
    """The reversible work of taking `cleaved`, from `cleave`, from the bulk to the slab, per unit of new area.

    Each of the `windows` (a number, or a list of λ) is visited on the way out and on the way back. A visit is
    `equilibration` of Langevin dynamics and then half of `duration`, sampled every `interval` steps. With a
    `target_error` in mJ/m², windows are then added, or run on as far as `max_duration`. `start` is a thermal frame
    of the crystal; by default `cleaved.positions`. The same call with the same `out` resumes.
    """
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
    start = _start(_checked(cleaved), start)
    platform = None if platform is None else choose_platform(platform)
    with (
        Workers(workers, platform=platform, tasks=2 * len(settings.schedule())) as pool,
        RunDirectory(out, "cleaving", {"system": cleaved.system}, seed) as run,
    ):
        return surface_energies(
            {_ONLY: cleaved},
            run,
            settings,
            temperature=kelvin,
            starts={_ONLY: start},
            workers=pool,
            platform=platform,
            progress=progress,
        )[_ONLY]
