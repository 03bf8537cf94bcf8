"""Solvent shifts of absorption and emission, from cycles between the ground and the ghost state."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import openmm

from openmm_kb.core.errors import InputError, KBWarning, SimulationError
from openmm_kb.core.frames import Frame
from openmm_kb.core.platforms import is_gpu
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import PS, Floats, Scalar, count, number
from openmm_kb.runs.contexts import Device
from openmm_kb.runs.directory import RunDirectory
from openmm_kb.runs.integrators import acting_groups, fixed_step, name_of, require_classical
from openmm_kb.runs.progress import Progress
from openmm_kb.runs.rows import append_rows, map_rows
from openmm_kb.runs.seeds import derive_seed
from openmm_kb.runs.workers import Workers, WorkersLike
from openmm_kb.sampling.dynamics import BlownUp, Dynamics, context_of
from openmm_kb.solvation.spectra.result import SpectralShifts, tables
from openmm_kb.solvation.spectra.state_swaps import Swapper
from openmm_kb.solvation.spectra.two_states import TwoStates

MAX_SAMPLES = 20_000_000
_TASK_STEPS = 5000  # short cycles are sent to a worker several at a time


def _check_thermostat(context: openmm.Context) -> None:
    integrator = context.getIntegrator()
    require_classical(integrator, "spectral_shifts")
    fixed_step(integrator, "spectral_shifts")
    if isinstance(integrator, openmm.CustomIntegrator | openmm.CompoundIntegrator):
        raise InputError(
            f"cannot run cycles with a {type(integrator).__name__}: a swap changes the force groups that act, and this "
            "integrator chooses its own. Use a LangevinMiddleIntegrator with a friction of 1/ps or less"
        )
    andersen = any(isinstance(force, openmm.AndersenThermostat) for force in context.getSystem().getForces())
    if isinstance(integrator, openmm.VerletIntegrator) and andersen:
        return
    if not isinstance(integrator, openmm.LangevinMiddleIntegrator | openmm.BrownianIntegrator):
        raise InputError(
            f"cannot run cycles with {name_of(integrator)}: each cycle releases heat, which a thermostat with "
            "no memory must remove. Use a LangevinMiddleIntegrator with a friction of 1/ps or less"
        )


def _stored(run: RunDirectory, replica: int) -> tuple[int, Frame, Floats] | None:
    if not run.exists(name := f"replica-{replica}/state.npz"):
        return None
    state = run.read_arrays(name)
    return int(state["cycles"]), Frame(state["positions"], state.get("box")), state["velocities"]


def _sample(
    run: RunDirectory, swapper: Swapper, start: Frame, replicas: int, cycles: int, pool: Workers, progress: bool
) -> Floats:
    """Bring each replica to `cycles`, storing every task's result as it comes, and return all the gaps."""
    batch = max(1, _TASK_STEPS // (2 * swapper.samples * swapper.interval))
    done: dict[int, int] = {}

    def go_on(replica: int, frame: Frame, velocities: Floats) -> None:
        if todo := range(done[replica], min(done[replica] + batch, cycles)):
            pool.submit(replica, swapper.run, frame, velocities, todo, derive_seed(run.seed, replica))

    for replica in range(1, replicas + 1):
        stored = _stored(run, replica)
        done[replica] = stored[0] if stored else 0
        if stored:
            go_on(replica, *stored[1:])
        else:
            pool.submit(replica, swapper.start, start, derive_seed(run.seed, replica, "start"))
    with Progress("Cycles", replicas * cycles, show=progress, done=sum(min(n, cycles) for n in done.values())) as bar:
        for replica, (frame, velocities, gaps) in pool.completed():
            append_rows(run.path / f"replica-{replica}/gaps.npy", done[replica], gaps)
            done[replica] += len(gaps)
            state = {"cycles": done[replica], "positions": frame.positions, "velocities": velocities}
            run.write_arrays(
                f"replica-{replica}/state.npz", **state | ({} if frame.box is None else {"box": frame.box})
            )
            bar.advance(len(gaps))
            go_on(replica, frame, velocities)
    return np.array([map_rows(run.path / f"replica-{replica}/gaps.npy", cycles) for replica in done])


def spectral_shifts(
    simulation: Any,
    ghost: openmm.System,
    *,
    out: FilePath | None = None,
    cycles: int = 25,
    replicas: int = 4,
    dwell: Scalar = 20.0,
    relaxation: Scalar | None = None,
    equilibration: Scalar | None = None,
    interval: int = 25,
    chromophore: Iterable[int] | None = None,
    start: Any = None,
    seed: int | None = None,
    workers: WorkersLike = None,
    platform: str | None = None,
    progress: bool = True,
) -> SpectralShifts:
    """Absorption, emission and time-dependent shifts, from a copy of the Simulation swapped between two states.

    A cycle is a stay in the ghost state and one as long in the ground state.

    Args:
        simulation: The ground state, with Langevin or Brownian dynamics or Andersen's thermostat. It is not stepped.
        ghost: The same atoms with other parameters, as from `ghost_system`.
        out: The run's folder. The same call resumes it, and may change `cycles`, `replicas` and `relaxation`. Default:
            none.
        cycles: The number in each replica. Default: 25.
        replicas: The number of independent runs, each with its own velocities. Default: 4.
        dwell: The length of a stay, in ps. Default: 20.
        relaxation: The first part of a stay, in ps, which does not count as equilibrium. Default: half of `dwell`.
        equilibration: The time in the ground state before a replica's first cycle, in ps. Default: `dwell`.
        interval: The steps between readings of the gap. Default: 25.
        chromophore: The atoms whose terms among themselves count as intramolecular. Default: those of every molecule
            with a changed atom.
        start: A Frame, a State, or positions in nm. Default: the Simulation's.
        seed: Of all random numbers. Default: drawn at random, and recorded.
        workers: A number of processes, an Executor, or the address of a Dask scheduler. Default: one for each core or
            GPU.
        platform: OpenMM's platform, or its name. Default: the Simulation's.
        progress: Whether to show a progress bar. Default: True.

    Returns:
        The shifts in cm⁻¹, with their distributions and their course in time.

    Raises:
        InputError: If the integrator cannot run cycles, the ghost does not fit, or `out` holds another run.
        SimulationError: If the dynamics blows up.

    Warns:
        KBWarning: Of each of the result's `problems`.

    References:
        Cazade, Bordat, Baraille, Brown, Smith and Todorov, Mol. Simul. 37, 43 (2011).

    Example:
        >>> shifts = kb.spectral_shifts(simulation, excited, out="cycles")  # doctest: +SKIP
        >>> print(shifts.absorption, shifts.stokes)  # doctest: +SKIP
    """
    context = context_of(simulation)
    _check_thermostat(context)
    cycles, replicas, interval = count(cycles, "cycles"), count(replicas, "replicas"), count(interval, "interval")
    chromophore = list(chromophore) if isinstance(chromophore, Iterable) else chromophore
    groups, gpu = acting_groups(context.getIntegrator()), is_gpu(Device.of(context, platform).platform)
    states = TwoStates(context.getSystem(), ghost, chromophore, groups=groups, dynamics=True, gpu=gpu)
    dynamics = Dynamics.of(simulation, system=states.system, platform=platform)
    samples, spacing = dynamics.intervals(dwell, "dwell", interval), interval * dynamics.timestep
    if 2 * replicas * cycles * samples > MAX_SAMPLES:
        raise InputError(f"that run would store more than {MAX_SAMPLES:,} gaps; raise interval")
    relaxation = samples // 2 * spacing if relaxation is None else number(relaxation, PS, "relaxation")
    if not 0 < round(relaxation / spacing) < samples:
        raise InputError(
            f"relaxation ({relaxation:g} ps) must lie within dwell ({samples * spacing:g} ps), at least one interval "
            f"of {spacing:g} ps from either end"
        )
    first = samples * spacing if equilibration is None else number(equilibration, PS, "equilibration")
    if first < 0:
        raise InputError(f"equilibration must be zero or more ps, not {first:g}")
    swapper = Swapper(dynamics, states.masks, states.gap, interval, samples, round(first / dynamics.timestep))
    frame = dynamics.start(simulation, start)

    inputs = dynamics.inputs(simulation) | {"ghost": ghost, "chromophore": chromophore and sorted(chromophore)}
    inputs |= {"interval": interval, "dwell": round(samples * spacing, 9), "equilibration steps": swapper.equilibration}
    with (
        Workers(workers, platform=dynamics.platform, tasks=replicas) as pool,
        RunDirectory(out, "spectral shifts", inputs, seed) as run,
    ):
        try:
            gaps = _sample(run, swapper, frame, replicas, cycles, pool, progress)
        except BlownUp as error:
            raise SimulationError(f"{error}. A ghost far from the ground state needs a shorter step") from error
        result = SpectralShifts(gaps, spacing, dynamics.temperature, round(relaxation / spacing) * spacing)
        if out is not None:
            for name, text in tables(result).items():
                run.write_text(name, text)
            with run.writing("shifts.png") as path:
                result.plot(path)
    for problem in result.problems:
        warnings.warn(problem, KBWarning, stacklevel=2)
    return result
