"""The analysis of a cluster's stored runs: tables and figures in the run directory."""

import tempfile
import time
import warnings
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
from openmm_kb.core.chemistry.selection import select_species
from openmm_kb.core.chemistry.substances import Substances
from openmm_kb.core.errors import KBWarning
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.removed import as_removed, present_in
from openmm_kb.core.timeseries import mean_estimate
from openmm_kb.core.units import BOLTZMANN, Floats
from openmm_kb.runs.progress import Progress

_PAIR_FRAMES = 200  # the frames of a long run in which all pairs are analysed


def _first_species(segment: ClusterSegment, aggregates: Aggregates) -> str:
    """The one substance whose structure is analysed: the first that is named, or else the first in the System."""
    molecules, topology = aggregates.molecules, segment.topology
    name = (segment.protocol.species or [next(topology.residues()).name])[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KBWarning)  # that the name covers several, which is dealt with here
        members = np.flatnonzero(select_species(molecules, topology, name))
    kinds = Substances(molecules, topology).of_molecule[members]
    return name if (kinds == kinds[0]).all() else f"like:{members[0]}"


def _translation(runs: Replicas, name: str, aggregates: Aggregates, gone: Evaporation | None) -> dict[str, Estimate]:
    """The temperature of each group's centres of mass, apart from its drift, at the ends of the later segments."""
    molecules, solute = aggregates.molecules, aggregates.solute
    tethered, removed = (as_removed(molecules, getattr(gone, kind, [])) for kind in ("tethered", "removed"))
    free = molecules.free & ~tethered
    groups = {"species": solute & free, "solvent": ~solute & free, "tethered": tethered}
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
    removed = as_removed(aggregates.molecules, first.evaporation.removed if first.evaporation else [])
    box = last["box"] if periodic else None
    present = present_in(aggregates.molecules, last["positions"], box, removed)
    return aggregates.compute(**last | {"box": box}, present=present)


class Analysis:
    """What follows a cluster's runs. It is tried on the first frame, so that any complaint comes before them.

    Attributes:
        seconds: About how long it will take for one run, without the figures.
    """

    def __init__(self, segment: ClusterSegment, aggregates: Aggregates, box: Floats | None) -> None:
        self._segment, self._aggregates, protocol = segment, aggregates, segment.protocol
        self._options: dict[str, Any] = protocol.analysis | {
            "species": _first_species(segment, aggregates),
            "cluster": True,
            "discard": DISCARD,
            "symmetry": aggregates.solute.sum() <= MOST_MOLECULES,
        }
        trial = StructureAnalysis(segment.topology, segment.system, box is not None, **self._options)
        trial.add(segment.first, box, 0.0, 0, None)
        start = time.perf_counter()
        trial.add(segment.first, box, 1.0, 1, None)  # the first has loaded the kernels
        frames = protocol.steps // protocol.frame_steps
        self.seconds = (time.perf_counter() - start) * frames / max(1, frames // _PAIR_FRAMES)

    def collect(
        self, runs: Replicas, problems: tuple[str, ...], *, force_field: str | None, progress: bool
    ) -> ClusterRuns:
        """Analyse every run, and write all that is derived from the segments."""
        segment, aggregates = self._segment, self._aggregates
        found: dict[str, list[ClusterRun]] = {arm: [] for arm in ARMS}
        with Progress("Analysing the runs", len(runs.arms) * len(runs.names["start"]), show=progress) as bar:
            for arm in runs.arms:
                for name in runs.names[arm]:
                    found[arm].append(_analysed(runs, name, segment, aggregates, self._options))
                    bar.advance()
        runs.join_bias_logs()
        result = ClusterRuns(tuple(found["unbiased"]), tuple(found["biased"]), problems, force_field)
        runs.write_summary(result._columns(), result._labelled_rows())
        with runs.run.writing("cluster.png") as path:
            result.plot(path)
        periodic = segment.system.usesPeriodicBoundaryConditions()
        with runs.run.writing("pairs.png") as path:
            plot_pairs({arm: _last_frame(runs, arm, found[arm][0], aggregates, periodic) for arm in runs.arms}, path)
        return result
