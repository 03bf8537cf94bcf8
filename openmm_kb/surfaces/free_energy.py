"""From a cleaved crystal to its surface free energy (Di Pasquale and Davidchack, 2022, equations 5 to 7)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import unit

from openmm_kb.core.couplings import is_thermostat
from openmm_kb.core.errors import InputError, SimulationError
from openmm_kb.core.estimate import Estimate, doubts_of
from openmm_kb.core.frames import Frame, as_frame
from openmm_kb.core.molecules import find_molecules
from openmm_kb.core.platforms import choose_platform
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import BOLTZMANN, KELVIN, PS, Scalar, number, positive
from openmm_kb.crystals.cut_problems import negative_problems
from openmm_kb.crystals.lattice_energy import MJ_M2
from openmm_kb.runs.contexts import ContextRecipe
from openmm_kb.runs.directory import MANIFEST, RunDirectory, open_run
from openmm_kb.runs.files import Folder
from openmm_kb.runs.workers import Workers, WorkersLike
from openmm_kb.sampling.dynamics import Dynamics
from openmm_kb.sampling.windows.integration import Integral, integrate
from openmm_kb.sampling.windows.job import WindowJob
from openmm_kb.sampling.windows.sampler import JobOutcome, sample_windows, warn_of
from openmm_kb.sampling.windows.samples import Needs, WindowSamples
from openmm_kb.sampling.windows.settings import Budget, WindowSettings
from openmm_kb.sampling.windows.store import job_folder
from openmm_kb.sampling.windows.walker import ParameterWalker
from openmm_kb.surfaces.cleaving import CleavedSystem, static_cross_energies
from openmm_kb.surfaces.surface_energy import COULOMB, LJ, UNIT, SurfaceEnergy, write_result
from openmm_kb.surfaces.tails import ENDS, PATH_SHARE, Tails, end_budget, end_job, sampled_tails, static_tails

_ONLY = "surface"  # the name of a face that is sampled alone
_KIND = "cleaving"
_CONVERGED = "converged"  # among the inputs of every run since version 0.1.0
_TAIL_DURATIONS = 2  # of a window, at each end


def begun_without_tails(out: FilePath | None, kind: str) -> bool:
    """Whether `out` holds a run of version 0.1.0, which goes on with that version's defaults."""
    if out is None or not Folder(Path(out).expanduser()).exists(MANIFEST):
        return False
    return _CONVERGED not in open_run(Path(out).expanduser(), kind).inputs


@dataclass(frozen=True)
class SurfaceSettings:
    """How every face of a run is sampled. `tail_duration` is in ps, and `old` marks a run of version 0.1.0."""

    windows: WindowSettings
    temperature: float
    tail_duration: float
    old: bool

    @classmethod
    def checked(
        cls, windows: WindowSettings, temperature: Scalar, tail_duration: Scalar | None, old: bool
    ) -> "SurfaceSettings":
        if tail_duration is None:
            tail_duration = 0.0 if old else _TAIL_DURATIONS * windows.duration
        tail_duration = number(tail_duration, PS, "tail_duration")
        if tail_duration < 0:
            raise InputError(f"tail_duration is {tail_duration:g} ps; it must be positive, or 0 for static tails")
        return cls(windows, positive(temperature, KELVIN, "temperature"), tail_duration, old)

    def inputs(self) -> dict[str, Any]:
        return {} if self.old else {_CONVERGED: True}

    def warming_steps(self) -> int:
        """For a face's cell that is built as a perfect lattice."""
        return max(1, round(2 * self.windows.equilibration / self.windows.timestep))

    def path_budget(self) -> Budget:
        """A target is for the total, so the path leaves a share of it to the tails."""
        budget = self.windows.budget()
        if budget.target_error is None or not self.tail_duration:
            return budget
        return replace(budget, target_error=PATH_SHARE * budget.target_error)


def _checked(cleaved: CleavedSystem) -> CleavedSystem:
    if not isinstance(cleaved, CleavedSystem):
        raise InputError(f"cleaved must be what openmm_kb.cleave returns, not a {type(cleaved).__name__}")
    return cleaved


def static_surface_energy(
    cleaved: CleavedSystem, *, platform: str | openmm.Platform | None = None, tails: bool = False
) -> float:
    """The energy of cleaving with no atom moved. To rank faces or to quote it, give `tails=True`.

    Args:
        cleaved: What `cleave` returns.
        platform: A platform or its name. Default: the fastest.
        tails: True gives the converged energy, as `Cut.total`. False gives that of the sampled potential, with Wolf's
            sum and the cutoffs, as `Cut.gamma`. Default: False.

    Returns:
        −(U_bulk − U_slab) over the area of both faces, in mJ/m².

    Raises:
        InputError: If `cleaved` does not come from `cleave`.

    Warns:
        KBWarning: For each of the `problems` of `cleaved`.

    Example:
        >>> _, system, positions = kb.build_crystal("benzene", "benzene", face="010", cutoff=0.8)
        >>> cleaved = kb.cleave(system, positions, coulomb_cutoff=0.8, lj_cutoff=0.8, compare_forces=False)
        >>> round(kb.static_surface_energy(cleaved, tails=True))
        99
    """
    gamma = -MJ_M2 * static_cross_energies(_checked(cleaved), platform).total / cleaved.area
    warn_of(cleaved.problems)
    if not tails:
        return gamma
    missing = static_tails(cleaved)
    warn_of(missing.problems)
    return gamma + missing.lj + missing.coulomb.value


def _analyse(cleaved: CleavedSystem, temperature: float, samples: WindowSamples) -> tuple[Integral, Needs]:
    if {0.0, 1.0} & set(samples.failed) or len(samples.values) < 3:
        raise SimulationError("the integral needs both end windows and one between them")
    return integrate(
        samples,
        lambda value, rows: cleaved.mixing.value(value) * rows.sum(axis=1),
        lambda value, rows: cleaved.mixing.derivative(value) * rows,
        (LJ, COULOMB),
        BOLTZMANN * temperature,
        scale=-MJ_M2 / cleaved.area,
        unit=UNIT,
    )


def _start(cleaved: CleavedSystem, start: Any) -> Frame:
    if start is None:
        return Frame(cleaved.positions, cleaved.box)
    frame = as_frame(start, "start", find_molecules(cleaved.system), cleaved.box)
    if frame.box is None or not np.allclose(frame.box, cleaved.box, atol=1e-5):
        raise InputError("start has another box than the cleaved system; cleave with that box, or rescale the start")
    return Frame(frame.positions, cleaved.box)


def _check_thermostats(system: openmm.System, temperature: float) -> None:
    for force in filter(is_thermostat, system.getForces()):
        own = force.getDefaultTemperature().value_in_unit(KELVIN)
        if not math.isclose(own, temperature, rel_tol=1e-6):
            raise InputError(
                f"the System has an Andersen thermostat at {own:g} K, but temperature is {temperature:g} K; "
                "remove it, since the windows have their own"
            )


def path_job(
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


def _result(cleaved: CleavedSystem, outcome: JobOutcome[Integral], tails: Tails, target: float | None) -> SurfaceEnergy:
    found, problems = outcome.result, cleaved.problems + outcome.problems
    if found is None:
        none = Estimate(math.nan, math.nan, UNIT)
        return SurfaceEnergy(none, none, none, none, none, tails.lj, cleaved.area, None, problems, outcome.frames, none)
    gamma, lj, coulomb = found.total.integral, found.components[LJ].integral, found.components[COULOMB].integral
    # An error that is under half of the path's could be half as large again, and the total's would hardly change.
    doubt = tails.doubt if tails.error > gamma.error / 2 else ""
    both = Estimate(tails.lj + tails.coulomb.value, tails.error, UNIT, doubt)
    problems += found.problems + tails.problems + doubts_of({"the tails": both})
    if not any("negative" in problem for problem in problems):
        problems += negative_problems(lj.value + tails.lj, coulomb.value + tails.coulomb.value, gamma.value)
    if target is not None and gamma.error <= PATH_SHARE * target < target < math.hypot(gamma.error, tails.error):
        problems += (f"the tails' error of {tails.error:.2g} keeps the total from its target; raise max_duration",)
    return SurfaceEnergy(
        gamma=gamma,
        lj=lj,
        coulomb=coulomb,
        mbar=found.mbar,
        hysteresis=found.hysteresis,
        lj_tail=tails.lj,
        area=cleaved.area,
        integral=found,
        problems=problems,
        frames=outcome.frames,
        coulomb_tail=replace(tails.coulomb, doubt=doubt and tails.coulomb.doubt),
        _tails=both,
    )


@dataclass(frozen=True)
class SurfaceSampler:
    """Several faces on one set of workers. The run's own inputs must cover the force field."""

    run: RunDirectory
    settings: SurfaceSettings
    workers: WorkersLike
    platform: str | None
    progress: bool

    def _sample(self, jobs: Mapping[str, WindowJob[Any]], budget: Budget) -> dict[str, JobOutcome[Any]]:
        return sample_windows(
            jobs, self.run, budget, workers=self.workers, platform=self.platform, progress=self.progress
        )

    def _tails(
        self,
        faces: Mapping[str, CleavedSystem],
        paths: Mapping[str, WindowJob[Integral]],
        outcomes: Mapping[str, JobOutcome[Integral]],
    ) -> dict[str, Tails]:
        """Sampled at both ends of each path, or else static."""
        reason = "tail_duration is 0"
        if self.settings.old:
            reason = "this run was begun by version 0.1.0, which did not sample them. Give tail_duration to do so now"
        tails = {name: static_tails(cleaved, reason) for name, cleaved in faces.items()}
        names = [name for name, cleaved in faces.items() if cleaved._long_range and outcomes[name].result]
        if not names or not self.settings.tail_duration:
            return tails
        jobs = {
            f"{name}_{end}": end_job(faces[name], paths[name], end, outcomes[name].frames[value][0])
            for name in names
            for end, value in ENDS.items()
        }
        try:
            ends = self._sample(jobs, end_budget(self.settings.windows, self.settings.tail_duration))
        except SimulationError as error:
            return {name: static_tails(cleaved, str(error)) for name, cleaved in faces.items()}
        for name in names:
            bulk, slab = (ends[f"{name}_{end}"] for end in ENDS)
            if bulk.result is None or slab.result is None:
                tails[name] = static_tails(faces[name], "; ".join(bulk.problems + slab.problems))
            else:
                tails[name] = sampled_tails(faces[name], bulk.result, slab.result, outcomes[name].frames)
        return tails

    def energies(self, faces: Mapping[str, CleavedSystem], starts: Mapping[str, Any]) -> dict[str, SurfaceEnergy]:
        windows, temperature = self.settings.windows, self.settings.temperature
        paths = {name: path_job(faces[name], starts[name], windows, temperature, self.platform) for name in faces}
        outcomes = self._sample(paths, self.settings.path_budget())
        tails = self._tails(faces, paths, outcomes)
        results = {name: _result(faces[name], outcomes[name], tails[name], windows.target_error) for name in outcomes}
        for name, result in results.items():
            write_result(job_folder(self.run, name), result)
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
    tail_duration: Scalar | None = None,
    seed: int | None = None,
    workers: WorkersLike = None,
    platform: str | openmm.Platform | None = None,
    progress: bool = True,
) -> SurfaceEnergy:
    """The reversible work of taking a crystal from the bulk to the slab, per unit of new area.

    γ = −(1/A) ∫ f′(λ) ⟨U_bulk − U_slab⟩ dλ (Di Pasquale and Davidchack, 2022, doi:10.1021/acs.jpca.2c00604). Each
    window is visited on the way out and on the way back. The bulk and the slab are then sampled further, for what
    Wolf's sum and the cutoffs leave out.

    Args:
        cleaved: What `cleave` returns.
        temperature: In K.
        out: The run's folder, in which the same call resumes. Default: a temporary one.
        start: A thermal frame of the crystal. Default: `cleaved.positions`.
        windows: The number of values of λ to begin with, or a list of them from 0 to 1. Default: 17.
        duration: The ps sampled in a window on average, half in each sweep. Default: 20.
        equilibration: The ps before each half. Default: 2.
        timestep: Of the Langevin dynamics, in ps. Default: 0.001.
        interval: Steps between samples. Default: 25.
        friction: In 1/ps. Default: 5.
        target_error: Windows and samples are added until `total` has this error, in mJ/m². Default: none.
        max_duration: The most ps in one window; `duration` keeps all equally long. Default: 20 durations.
        tail_duration: The ps sampled at each end for the tails; 0 takes the static ones. Default: 2 durations, and 0
            in a folder that version 0.1.0 began.
        seed: For all random numbers. Default: one is drawn, and recorded.
        workers: A number of processes, an Executor, or a Dask scheduler's address. Default: one for each core or GPU.
        platform: A platform or its name. Default: the fastest.
        progress: Whether to show progress. Default: True.

    Returns:
        A `SurfaceEnergy`, whose `total` is the converged γ.

    Raises:
        InputError: If an argument is out of range, or `out` holds a run with other inputs.
        SimulationError: If the window at either end blows up.

    Warns:
        KBWarning: For each of the result's `problems`.

    Example:
        >>> _, system, positions = kb.build_crystal("benzene", "benzene", face="010", cutoff=1.4)
        >>> cleaved = kb.cleave(system, positions, backend="numba")  # doctest: +SKIP
        >>> print(kb.surface_free_energy(cleaved, temperature=200, out="run").total)  # doctest: +SKIP
    """
    sampling = WindowSettings(
        windows=windows,
        duration=duration,
        equilibration=equilibration,
        timestep=timestep,
        interval=interval,
        friction=friction,
        target_error=target_error,
        max_duration=max_duration,
    )
    settings = SurfaceSettings.checked(sampling, temperature, tail_duration, begun_without_tails(out, _KIND))
    start = _start(_checked(cleaved), start)
    _check_thermostats(cleaved.system, settings.temperature)
    chosen = None if platform is None else choose_platform(platform).getName()
    with (
        Workers(workers, platform=chosen, tasks=2 * len(sampling.schedule())) as pool,
        RunDirectory(out, _KIND, {"system": cleaved.system, **settings.inputs()}, seed) as run,
    ):
        return SurfaceSampler(run, settings, pool, chosen, progress).energies({_ONLY: cleaved}, {_ONLY: start})[_ONLY]
