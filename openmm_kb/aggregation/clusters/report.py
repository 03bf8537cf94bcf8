"""The analysis of a cluster's stored runs: tables and figures in the run directory."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from mdtraj.formats import TRRTrajectoryFile

from openmm_kb.aggregation.aggregates.frame import AggregateFrame, Aggregates
from openmm_kb.aggregation.aggregates.plots import plot_pairs
from openmm_kb.aggregation.aggregates.series import read_aggregates
from openmm_kb.aggregation.bias.replicas import ARMS, Replicas
from openmm_kb.aggregation.bias.result import DISCARD
from openmm_kb.aggregation.clusters.evaporation import Evaporation, read_evaporation
from openmm_kb.aggregation.clusters.result import ClusterRun, ClusterRuns
from openmm_kb.aggregation.clusters.segments import ClusterSegment
from openmm_kb.aggregation.structure.analysis import MOST_MOLECULES, StructureAnalysis
from openmm_kb.aggregation.structure.trajectory import trajectory_structure
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.removed import as_removed, present_in
from openmm_kb.core.timeseries import mean_estimate
from openmm_kb.core.units import BOLTZMANN, Floats
from openmm_kb.runs.progress import Progress

_PAIR_FRAMES = 200  # the frames of a long run in which all pairs are analysed


def structure_options(segment: ClusterSegment, aggregates: Aggregates, box: Floats | None) -> dict[str, Any]:
    """Those of `trajectory_structure`, tried on the first frame so that any complaint comes before the run."""
    given = segment.protocol.analysis
    options: dict[str, Any] = given | {
        "species": (given["species"] or [next(segment.topology.residues()).name])[0],
        "cluster": True,
        "discard": DISCARD,
        "symmetry": aggregates._solute.sum() <= MOST_MOLECULES,
    }
    trial = StructureAnalysis(segment.topology, segment.system, box is not None, **options)
    trial.add(segment.first, box, 0.0, 0, None)
    return options


def _translation(runs: Replicas, name: str, aggregates: Aggregates, gone: Evaporation | None) -> dict[str, Estimate]:
    """The temperature of each group's centres of mass, apart from its drift, at the ends of the later segments."""
    molecules, solute = aggregates._molecules, aggregates._solute
    tethered, removed = (as_removed(molecules, getattr(gone, kind, [])) for kind in ("tethered", "removed"))
    groups = {"species": solute & ~tethered, "solvent": ~solute & ~tethered, "tethered": tethered}
    states = (runs.run.read_arrays(part, ["step", "velocities"]) for part in runs.parts(name))
    speeds = np.array([molecules.centres(s["velocities"]) for s in states if s["step"] > DISCARD * runs.steps])
    means = {}
    for label, group in groups.items():
        masses, own = molecules.masses[group & ~removed], speeds[:, group & ~removed]
        if len(masses) > 1:
            own = own - (masses @ own / masses.sum())[:, None]
            values = (own**2).sum(axis=2) @ masses / (3 * (len(masses) - 1) * BOLTZMANN)
            means[f"translation of {label}"] = mean_estimate(values, "K")
    return means


def _analysed(
    runs: Replicas, name: str, segment: ClusterSegment, aggregates: Aggregates, options: dict[str, Any]
) -> ClusterRun:
    run, protocol = runs.run, runs.protocol
    periodic = segment.system.usesPeriodicBoundaryConditions()
    runs.join_trajectory(name, periodic)
    runs.join_table(name, "aggregates")
    evaporation = None
    if segment.keeping.evaporation in ("tether", "remove"):
        runs.join_table(name, "evaporation")
        evaporation = read_evaporation(run.path / f"{name}-evaporation.csv", discard=DISCARD)
        options = options | {"tethered": evaporation.tethered, "removed": evaporation.removed}
        with run.writing(f"{name}/evaporation.png") as path:
            evaporation.plot(path)
    stride = max(1, runs.steps // protocol.frame_steps // _PAIR_FRAMES)
    with tempfile.TemporaryDirectory() as folder:
        exact, results = Path(folder, "frames.trr"), Path(folder, "results")  # the rounding in an xtc would add to G
        with TRRTrajectoryFile(str(exact), "w") as frames:
            runs.write_frames(name, frames, periodic)
        structure = trajectory_structure(
            exact, segment.topology, segment.system, pair_stride=stride, progress=False, **options
        )
        structure.save(results)
        for file in results.iterdir():  # a longer run's results replace a shorter one's
            with run.writing(f"{name}/{file.name}") as path:
                path.write_bytes(file.read_bytes())
    series = read_aggregates(run.path / f"{name}-aggregates.csv")
    return ClusterRun(structure, series, evaporation, _translation(runs, name, aggregates, evaporation))


def _last_frame(runs: Replicas, arm: str, first: ClusterRun, aggregates: Aggregates, periodic: bool) -> AggregateFrame:
    last = runs.latest(runs.names[arm][0], ["positions", "box", "velocities", "forces"]) or {}
    removed = as_removed(aggregates._molecules, first.evaporation.removed if first.evaporation else [])
    box = last["box"] if periodic else None
    present = present_in(aggregates._molecules, last["positions"], box, removed)
    return aggregates._compute(**last | {"box": box}, present=present)


def collect(
    runs: Replicas, segment: ClusterSegment, aggregates: Aggregates, options: dict[str, Any], progress: bool
) -> ClusterRuns:
    """Analyse every run, and write all that is derived from the segments."""
    found: dict[str, list[ClusterRun]] = {arm: [] for arm in ARMS}
    with Progress("Analysing the runs", len(runs.arms) * len(runs.names["start"]), show=progress) as bar:
        for arm in runs.arms:
            for name in runs.names[arm]:
                found[arm].append(_analysed(runs, name, segment, aggregates, options))
                bar.advance()
    if "biased" in runs.arms:
        runs.join_bias_logs()
    result = ClusterRuns(*(tuple(found[arm]) for arm in ARMS))
    runs.write_summary(result._columns(), result._labelled_rows())
    with runs.run.writing("cluster.png") as path:
        result.plot(path)
    periodic = segment.system.usesPeriodicBoundaryConditions()
    with runs.run.writing("pairs.png") as path:
        plot_pairs({arm: _last_frame(runs, arm, found[arm][0], aggregates, periodic) for arm in runs.arms}, path)
    return result
