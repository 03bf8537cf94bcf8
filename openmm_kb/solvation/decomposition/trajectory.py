"""Energies by species along a stored trajectory."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TextIO

import numpy as np
import openmm
from openmm import app

from openmm_kb.builders.trajectories import chosen_frames, read_frames
from openmm_kb.core.molecules import find_molecules
from openmm_kb.core.removed import as_removed, present_in
from openmm_kb.core.species import SpeciesLike
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Scalar
from openmm_kb.runs.progress import Progress
from openmm_kb.solvation.decomposition.analysis import EnergyDecomposition
from openmm_kb.solvation.decomposition.series import DecompositionSeries, from_rows, open_table, table_row


def trajectory_decomposition(
    trajectory: FilePath,
    topology: app.Topology | None,
    system: openmm.System,
    species: SpeciesLike = None,
    *,
    file: FilePath | TextIO | None = None,
    stride: int = 1,
    frame_time: Scalar | None = None,
    parameters: Mapping[str, float] | None = None,
    removed: Iterable[int] = (),
    platform: str | openmm.Platform | None = None,
    progress: bool = True,
) -> DecompositionSeries:
    """The energies in every `stride`-th frame of a trajectory, also written to the CSV `file` if one is named.

    Molecules that the file splits across the box are made whole. `frame_time` is the time between the file's frames,
    for formats such as DCD that give none. `removed` lists the molecules that an `EvaporationReporter` removed; each
    counts until then. The other arguments are those of `EnergyDecomposition` and its `compute`.
    """
    decomposition = EnergyDecomposition(system, species, topology=topology, platform=platform)
    molecules, periodic = find_molecules(system), system.usesPeriodicBoundaryConditions()
    ever_removed = as_removed(molecules, removed)
    _, frames = chosen_frames(read_frames(trajectory, len(molecules.atoms)), system, stride, frame_time, periodic)

    def rows(bar: Progress) -> Iterator[Iterable[Any]]:
        table = None
        for stored, box, time in frames:
            positions = molecules.whole(stored, box)
            gone = np.flatnonzero(~present_in(molecules, positions, box, ever_removed))
            energies = decomposition.compute(positions, box, parameters=parameters, removed=gone)
            row = table_row("", time, energies, {})
            if file is not None:
                table = table or open_table(file, decomposition.rows, ())
                table.write(row)
            bar.advance()
            yield row.values()

    with Progress("Frames", None, show=progress) as bar:
        return from_rows(["step", "time_ps", "total", *decomposition.rows], rows(bar))
