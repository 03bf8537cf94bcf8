"""The same system run with and without the bias, in replicas, resumably."""

import copy
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.aggregation.aggregates.frame import Aggregates
from openmm_kb.aggregation.aggregates.plots import plot_pairs, plot_sizes
from openmm_kb.aggregation.aggregates.series import read_aggregates
from openmm_kb.aggregation.bias.equations import as_window
from openmm_kb.aggregation.bias.replicas import ARMS, Replicas
from openmm_kb.aggregation.bias.reporter import KineticBiasReporter
from openmm_kb.aggregation.bias.result import BiasComparison
from openmm_kb.aggregation.bias.segments import Arrays, Protocol, run_segment
from openmm_kb.builders.build_liquid import write_system
from openmm_kb.core.box import as_box
from openmm_kb.core.couplings import is_bath
from openmm_kb.core.errors import InputError
from openmm_kb.core.platforms import choose_platform
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import BAR, KELVIN, NM, PS, Floats, Scalar, checked_timestep, count, number, positive, vectors
from openmm_kb.forces.wolf_system import backend_for, with_wolf
from openmm_kb.runs.contexts import ContextRecipe
from openmm_kb.runs.directory import RunDirectory
from openmm_kb.runs.workers import Workers, WorkersLike


def _collect(replicas: Replicas, aggregates: Aggregates, periodic: bool) -> BiasComparison:
    run = replicas.run
    series, frames = [], {}
    for arm in ARMS:
        names = replicas.names[arm]
        for name in names:
            replicas.join_trajectory(name, periodic)
            replicas.join_table(name, "aggregates")
        series.append(tuple(read_aggregates(run.path / f"{name}-aggregates.csv") for name in names))
        last = run.read_arrays(replicas.parts(names[0])[-1], ["positions", "box", "velocities", "forces"])
        frames[arm] = aggregates.compute(**last | ({} if periodic else {"box": None}))
    replicas.join_bias_logs()

    result = BiasComparison(series[0], series[1], frames)
    replicas.write_summary([*ARMS, "difference"], result._rows())
    with run.writing("aggregates.png") as path:
        result.plot(path)
    with run.writing("cluster-sizes.png") as path:
        plot_sizes({arm: runs[0] for arm, runs in zip(ARMS, series, strict=True)}, path)
    with run.writing("pairs.png") as path:
        plot_pairs(frames, path)
    return result


def checked_start(system: openmm.System, positions: Any, box: Floats | None) -> Arrays:
    """The state at step zero, of a System that can be stored and that leaves temperature and pressure to the run."""
    for force in system.getForces():
        if isinstance(force, openmm.PythonForce):
            raise InputError("a System with a PythonForce cannot be stored; pass the System that it was made from")
        if is_bath(force):
            raise InputError(
                f"the System has a {type(force).__name__}; remove it, as temperature and pressure are set here"
            )
    if system.usesPeriodicBoundaryConditions() != (box is not None):
        raise InputError("a periodic System needs its box vectors, and an isolated one needs box=None")
    return {
        "step": 0,
        "positions": vectors(positions, NM, "positions", system.getNumParticles()),
        "box": as_box(system.getDefaultPeriodicBoxVectors()) if box is None else box,
    }


def recipe_for(system: openmm.System, protocol: Protocol, platform: Any) -> ContextRecipe:
    if protocol.wolf:
        system = with_wolf(system, backend=backend_for(platform))
    if protocol.pressure is not None:
        system = copy.deepcopy(system)
        system.addForce(openmm.MonteCarloBarostat(protocol.pressure, protocol.temperature))
    return ContextRecipe(system, openmm.VerletIntegrator(protocol.timestep), choose_platform(platform))


def checked_protocol(
    *, window: Any, interval: int, species: str | Iterable[str] | None, schedule: tuple[int, int] | None,
    max_share: float | None, temperature: Scalar, pressure: Scalar | None, timestep: Scalar, stochastic: bool,
    equilibration: Scalar, frame_time: Scalar, duration: Scalar, replicas: int, wolf: bool,
) -> tuple[Protocol, int]:  # fmt: skip
    """Those arguments of `compare_bias` that can be checked without a System, and the steps of each run."""
    timestep = checked_timestep(timestep)
    species = species if species is None else [species] if isinstance(species, str) else list(species)
    bias: dict[str, Any] = {}
    if window is not None:
        lower, upper = as_window(window)
        bias = {"interval": interval, "window": (None if np.isinf(lower) else lower, upper), "species": species}
        bias |= {"schedule": schedule, "max_share": max_share}
        KineticBiasReporter(**bias)  # checks its arguments
    protocol = Protocol(
        positive(temperature, KELVIN, "temperature"),
        None if pressure is None else number(pressure, BAR, "pressure"),
        timestep,
        stochastic,
        wolf,
        count(round(number(equilibration, PS, "equilibration") / timestep), "the equilibration in steps", 0),
        max(1, round(positive(frame_time, PS, "frame_time") / timestep)),
        bias,
        {"species": species},
    )
    count(replicas, "replicas")
    steps = round(positive(duration, PS, "duration") / timestep)
    if steps < max(protocol.frame_steps, bias.get("interval", 1)):
        what = "one frame; shorten frame_time" if steps < protocol.frame_steps else "one application of the bias"
        raise InputError(f"duration is {steps} steps, too short for {what}")
    return protocol, steps


def compare_bias(
    topology: app.Topology,
    system: openmm.System,
    positions: Any,
    box: Any,
    *,
    window: Any,
    temperature: Scalar,
    duration: Scalar,
    out: FilePath | None = None,
    interval: int = 10,
    species: str | Iterable[str] | None = None,
    schedule: tuple[int, int] | None = None,
    max_share: float | None = 1.0,
    pressure: Scalar | None = 1.01325,
    timestep: Scalar = 0.001,
    stochastic: bool = False,
    wolf: bool = False,
    equilibration: Scalar = 10.0,
    frame_time: Scalar = 1.0,
    replicas: int = 1,
    seed: int | None = None,
    workers: WorkersLike = None,
    platform: str | openmm.Platform | None = None,
    progress: bool = True,
) -> BiasComparison:
    """Run `duration` ps without and with the bias, and leave tables, figures and trajectories in `out`.

    Each replica draws its own velocities and runs `equilibration` ps unbiased; both of its runs start from there.
    The dynamics are leapfrog with `ThermostatReporter`, and in a box at constant `pressure` (bar) unless that is None.
    `wolf` takes the forces from `with_wolf`, which on a CPU is faster than PME. The same call resumes, or extends the
    run to a greater `duration` or more `replicas`. The bias's arguments are those of `KineticBiasReporter`.
    """
    box = as_box(box)
    as_window(window)  # None is no window here
    protocol, steps = checked_protocol(
        window=window, interval=interval, species=species, schedule=schedule, max_share=max_share,
        temperature=temperature, pressure=None if box is None else pressure, timestep=timestep, stochastic=stochastic,
        equilibration=equilibration, frame_time=frame_time, duration=duration, replicas=replicas, wolf=wolf,
    )  # fmt: skip
    aggregates = Aggregates(topology, system, **protocol.analysis)
    if aggregates._solute.sum() < 2:
        raise InputError("the bias needs at least two molecules of the species; build a liquid from the molecule first")
    first = checked_start(system, positions, box)
    positions = first["positions"]
    aggregates.compute(positions, box)  # any complaint about the start comes now
    segment = partial(run_segment, recipe_for(system, protocol, platform), topology, system, protocol)

    inputs = {"system": system, "positions": positions, "box": box} | vars(protocol)
    with (
        Workers(workers, platform=platform, tasks=2 * replicas) as pool,
        RunDirectory(out, "bias", inputs, seed) as run,
    ):
        if not run.exists("system.xml"):
            write_system(run, topology, system, positions)
        runs = Replicas(run, protocol, steps, replicas)
        runs.finish(segment, first, pool, progress)
        return _collect(runs, aggregates, box is not None)
