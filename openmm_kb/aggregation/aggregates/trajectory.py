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
    """The aggregates in every `stride`-th frame of a trajectory, also written to the CSV `file` if one is named.

    `frame_time` is the time between the file's frames, for formats such as DCD that give none. `periodic` defaults to
    what the System is, or without one to whether the trajectory has a box. `removed` lists the molecules that an
    `EvaporationReporter` removed; each counts until then. `options` are those of `Aggregates`.
    """
    aggregates = Aggregates(topology, system, **options)
    removed_mask = as_removed(aggregates._molecules, removed)
    _, frames = chosen_frames(read_frames(trajectory, topology.getNumAtoms()), system, stride, frame_time, periodic)
    result = None

    def rows(bar: Progress) -> Iterator[Row]:
        nonlocal result
        table = None
        for frame in frames:
            present = present_in(aggregates._molecules, frame.positions, frame.box, removed_mask)
            result = aggregates._compute(frame.positions, frame.box, None, None, present)
            row = table_row(result, "", frame.time)
            if file is not None:
                table = table or open_table(file)
                table.write(row)
            bar.advance()
            yield row

    with Progress("Frames", None, show=progress) as bar:
        return replace(from_rows(rows(bar)), last_frame=result)
