"""Aggregate analysis of a stored trajectory."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, TextIO

import openmm
from openmm import app

from openmm_kb.aggregation.aggregates.frame import Aggregates
from openmm_kb.aggregation.aggregates.series import AggregateSeries, Row, from_rows, open_table, table_row
from openmm_kb.builders.trajectories import chosen_frames, read_frames
from openmm_kb.core.removed import as_removed, present_in
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Scalar
from openmm_kb.runs.progress import Progress


def trajectory_aggregates(
    trajectory: FilePath,
    topology: app.Topology,
    system: openmm.System | None = None,
    *,
    file: FilePath | TextIO | None = None,
    stride: int = 1,
    frame_time: Scalar | None = None,
    periodic: bool | None = None,
    removed: Iterable[int] = (),
    progress: bool = True,
    **options: Any,
) -> AggregateSeries:
    """The hydrogen-bonded clusters, cycles, contacts and cohesive energies along a stored trajectory.

    Args:
        trajectory: A trajectory file, such as an xtc, a dcd or a LAMMPS dump.
        topology: Its atoms.
        system: Gives molecules, masses and pair energies. Default: none, and then there are no energies.
        file: A CSV file that gets a row for each frame. Default: none.
        stride: Every so many frames are taken. Default: 1.
        frame_time: The ps between the file's frames, for formats such as DCD that give none. Default: the file's.
        periodic: Whether the box counts. Default: as in the System, or without one if the trajectory has a box.
        removed: The molecules that an `EvaporationReporter` removed; each counts until then. Default: none.
        progress: Whether to show progress. Default: True.
        **options: Those of `Aggregates`, such as `species`.

    Returns:
        Every quantity frame by frame, and the last frame in full.

    Raises:
        InputError: If the file cannot be read, or has other atoms than the topology.

    Example:
        >>> series = kb.trajectory_aggregates("run.xtc", topology, system, species="BZA")  # doctest: +SKIP
        >>> print(series.mean("cyclic_dimers", discard=0.5))  # doctest: +SKIP
    """
    aggregates = Aggregates(topology, system, **options)
    removed_mask = as_removed(aggregates.molecules, removed)
    _, frames = chosen_frames(read_frames(trajectory, topology.getNumAtoms()), system, stride, frame_time, periodic)
    result = None

    def rows(bar: Progress) -> Iterator[Row]:
        nonlocal result
        table = None
        for frame in frames:
            present = present_in(aggregates.molecules, frame.positions, frame.box, removed_mask)
            result = aggregates.compute(frame.positions, frame.box, present=present)
            row = table_row(result, "", frame.time)
            if file is not None:
                table = table or open_table(file)
                table.write(row)
            bar.advance()
            yield row

    with Progress("Frames", None, show=progress) as bar:
        return replace(from_rows(rows(bar)), last_frame=result)
