"""Aggregate analysis of a stored trajectory."""

import itertools
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, TextIO

import openmm
from openmm import app

from openmm_kb.analysis.aggregate_series import AggregateSeries, Row, from_rows, open_table, table_row
from openmm_kb.analysis.aggregates import Aggregates
from openmm_kb.builders.trajectories import Frame, looks_periodic, read_frames
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.removed import as_removed, present_in
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import PS, Scalar, count, positive
from openmm_kb.runs.progress import Progress


def _is_periodic(system: openmm.System | None, first: Frame) -> bool:
    if system is None:
        return looks_periodic(first)
    periodic = system.usesPeriodicBoundaryConditions()
    if not periodic and first.box is not None:
        message = "the System is not periodic, so the trajectory's box is ignored; pass periodic=True to use it"
        warnings.warn(message, KBWarning, stacklevel=3)
    return periodic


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
    stride = count(stride, "stride")
    frame_time = None if frame_time is None else positive(frame_time, PS, "frame_time")
    frames = read_frames(trajectory, topology.getNumAtoms())
    first = next(frames)
    periodic = _is_periodic(system, first) if periodic is None else periodic

    result = None

    def rows(bar: Progress) -> Iterator[Row]:
        nonlocal result
        table = None
        for index, frame in itertools.islice(enumerate(itertools.chain([first], frames)), 0, None, stride):
            if periodic and frame.box is None:
                raise InputError(f"frame {index} of {trajectory} has no box; use a format that keeps it")
            present = present_in(aggregates._molecules, frame.positions, removed_mask)
            result = aggregates._compute(frame.positions, frame.box if periodic else None, None, None, present)
            row = table_row(result, "", frame.time if frame_time is None else index * frame_time)
            if file is not None:
                table = table or open_table(file)
                table.write(row)
            bar.advance()
            yield row

    with Progress("Frames", None, show=progress) as bar:
        return replace(from_rows(rows(bar)), last_frame=result)
