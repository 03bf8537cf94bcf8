"""A droplet or a crystallite run in replicas, with or without the bias, resumably."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import openmm
from openmm import app

from openmm_kb.aggregation.aggregates.frame import Aggregates
from openmm_kb.aggregation.bias.compare import checked_protocol, checked_start, recipe_for
from openmm_kb.aggregation.bias.replicas import ARMS, Replicas
from openmm_kb.aggregation.bias.segments import Protocol
from openmm_kb.aggregation.clusters.evaporation_reporter import EvaporationReporter
from openmm_kb.aggregation.clusters.report import collect, structure_options
from openmm_kb.aggregation.clusters.result import ClusterRuns
from openmm_kb.aggregation.clusters.segments import CLUSTER_STEPS, HISTORY, ClusterSegment, Keeping
from openmm_kb.aggregation.clusters.wall import with_wall
from openmm_kb.builders.build_liquid import write_system
from openmm_kb.core.box import as_box
from openmm_kb.core.errors import InputError
from openmm_kb.core.isolated import centre_of, check_isolated, cluster_radius, lengths, main_cluster, outer_limit
from openmm_kb.core.molecules import Molecules
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import NM, Bools, Floats, Scalar, positive
from openmm_kb.forces.molecular_cutoff import with_molecular_cutoff
from openmm_kb.runs.directory import RunDirectory
from openmm_kb.runs.workers import Workers, WorkersLike

_HOLD = 2000.0  # kJ/mol/nm² for each heavy atom; about the stiffness of a molecular crystal
_LEAST_FRAMES = 4


def checked_settings(
    *, periodic: bool, evaporation: str | None, evaporation_radius: Scalar | None, evaporation_factor: float,
    align: bool, hold: bool, cutoff: Scalar | None, unbiased: bool, pressure: Scalar | None, **dynamics: Any,
) -> tuple[Protocol, Keeping, int]:  # fmt: skip
    """Those arguments of `run_cluster` that can be checked without a System, and the steps of each run."""
    if evaporation not in ("tether", "remove", "wall", None):
        raise InputError(f'evaporation must be "tether", "remove", "wall" or None, not {evaporation!r}')
    if dynamics["window"] is None and not (unbiased and dynamics["schedule"] is None):
        raise InputError("a run with the bias needs a window")
    if periodic and (align or evaporation_radius is not None or evaporation in ("remove", "wall")):
        raise InputError("nothing evaporates from a periodic box, and it cannot be turned; leave those options out")
    if evaporation is None and evaporation_radius is not None:
        raise InputError("an evaporation radius needs tether, remove or wall")
    protocol, steps = checked_protocol(**dynamics, pressure=pressure if periodic else None, max_share=1.0, wolf=False)
    if steps < _LEAST_FRAMES * protocol.frame_steps:
        raise InputError(f"the analysis needs at least {_LEAST_FRAMES} frames; lengthen the run or shorten frame_time")
    if cutoff is not None:
        option = {"cutoff": positive(cutoff, NM, "cutoff")}
        protocol = replace(protocol, bias=protocol.bias and protocol.bias | option, analysis=protocol.analysis | option)
    radius = None if evaporation_radius is None else positive(evaporation_radius, NM, "evaporation_radius")
    EvaporationReporter(None, CLUSTER_STEPS, factor=evaporation_factor)  # checks it
    keeping = Keeping(None if periodic else evaporation, radius, float(evaporation_factor), bool(align), bool(hold))
    return protocol, keeping, steps


def _with_radius(keeping: Keeping, molecules: Molecules, positions: Floats) -> Keeping:
    """One limit for every run, from the first frame; later ones have vapour, which would widen a default."""
    centres, members = molecules.centres(positions), main_cluster(molecules, positions)
    distances = lengths(centres - centre_of(molecules, centres, members))[members]
    radius = keeping.radius or round(outer_limit(distances, 2.0 if keeping.evaporation == "remove" else 1.5), 2)
    if radius < (size := cluster_radius(distances)):
        raise InputError(f"the evaporation radius, {radius:g} nm, lies inside the cluster, whose own is {size:.3g} nm")
    return replace(keeping, radius=radius)


def _held(system: openmm.System, positions: Floats, atoms: Bools) -> openmm.System:
    """A copy of the System in which those atoms keep their arrangement, but may move and turn together."""
    force = openmm.CustomCVForce(f"{_HOLD / 2 * int(atoms.sum())!r}*rmsd^2")
    force.addCollectiveVariable("rmsd", openmm.RMSDForce(positions, np.flatnonzero(atoms).tolist()))
    system = copy.deepcopy(system)
    system.addForce(force)
    return system


def run_cluster(
    topology: app.Topology,
    system: openmm.System,
    positions: Any,
    box: Any,
    *,
    temperature: Scalar,
    duration: Scalar,
    out: FilePath | None = None,
    species: str | Iterable[str] | None = None,
    window: Any = None,
    interval: int = 10,
    schedule: tuple[int, int] | None = None,
    unbiased: bool = True,
    cutoff: Scalar | None = None,
    evaporation: Literal["tether", "remove", "wall"] | None = "tether",
    evaporation_radius: Scalar | None = None,
    evaporation_factor: float = 0.9,
    align: bool = False,
    hold: bool = False,
    pressure: Scalar | None = 1.01325,
    timestep: Scalar = 0.001,
    stochastic: bool = False,
    equilibration: Scalar = 10.0,
    frame_time: Scalar = 0.5,
    replicas: int = 1,
    seed: int | None = None,
    workers: WorkersLike = None,
    platform: str | openmm.Platform | None = None,
    progress: bool = True,
) -> ClusterRuns:
    """Run a cluster for `duration` ps, and leave its trajectories, tables and figures in `out`.

    The same call resumes, or extends the run. Arguments not listed here are those of `compare_bias`.

    Args:
        species: residue names of the cluster proper, which is analysed and biased. By default every molecule.
        window: adds a biased run to each replica; `unbiased=False` then leaves out its twin.
        cutoff: between centres of mass, with the forces of `with_molecular_cutoff`. By default the System's own forces.
        evaporation: without a box, as in `EvaporationReporter` or `with_wall`; None lets molecules go.
        evaporation_radius, evaporation_factor: the limit R_ev, and F_ev for tethering.
        align: turn the cluster back onto `positions`, as in `NetMotionReporter`.
        hold: restrain the cluster proper to its shape while it equilibrates, so that it cannot melt or dissolve early.
    """
    box = as_box(box)
    protocol, keeping, steps = checked_settings(
        periodic=box is not None, evaporation=evaporation, evaporation_radius=evaporation_radius,
        evaporation_factor=evaporation_factor, align=align, hold=hold, cutoff=cutoff, unbiased=unbiased, window=window,
        interval=interval, species=species, schedule=schedule, temperature=temperature, pressure=pressure,
        timestep=timestep, stochastic=stochastic, equilibration=equilibration, frame_time=frame_time, duration=duration,
        replicas=replicas,
    )  # fmt: skip
    aggregates = Aggregates(topology, system, **protocol.analysis)
    molecules, first = aggregates._molecules, checked_start(system, positions, box)
    if aggregates._solute.sum() < 2:
        raise InputError("a cluster needs at least two molecules of the species")
    positions = first["positions"] = np.array(molecules.whole(first["positions"], box))
    aggregates.compute(positions, box)  # any complaint about the start comes now
    if box is None:
        check_isolated(system, molecules, "run_cluster")
    if keeping.evaporation is not None:
        keeping = _with_radius(keeping, molecules, positions)

    moving = system if cutoff is None else with_molecular_cutoff(system, cutoff)
    if keeping.evaporation == "wall":
        moving = with_wall(moving, positions, radius=keeping.radius)
    equilibrating = running = recipe_for(moving, protocol, platform)
    if hold:
        heavy = aggregates._solute[molecules.of_atom] & (molecules.atom_masses > 3.5)
        equilibrating = recipe_for(_held(moving, positions, heavy), protocol, platform)
    segment = ClusterSegment(equilibrating, running, topology, system, positions, protocol, keeping)
    options = structure_options(segment, aggregates, box)

    arms = [arm for arm, wanted in zip(ARMS, (unbiased, window is not None), strict=True) if wanted]
    inputs = {"system": system, "positions": positions, "box": box, "cluster": keeping} | vars(protocol)
    with (
        Workers(workers, platform=platform, tasks=len(arms) * replicas) as pool,
        RunDirectory(out, "cluster", inputs, seed) as run,
    ):
        if not run.exists("system.xml"):
            write_system(run, topology, system, positions)
        runs = Replicas(run, protocol, steps, replicas, arms, [HISTORY])
        runs.finish(segment, first, pool, progress)
        return collect(runs, segment, aggregates, options, progress)
