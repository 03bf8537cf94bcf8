"""Structure, diffusion and rotation from a stored trajectory."""

import math
from collections.abc import Iterable, Iterator
from os import PathLike
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.aggregation.structure.analysis import StructureAnalysis
from openmm_kb.aggregation.structure.result import Structure
from openmm_kb.builders.trajectories import StoredFrame, chosen_frames, read_frames
from openmm_kb.core.box import as_box
from openmm_kb.core.errors import InputError
from openmm_kb.core.frames import as_frames
from openmm_kb.core.removed import as_removed, present_in
from openmm_kb.core.units import Scalar
from openmm_kb.runs.progress import Progress


def _frames(trajectory: Any, atoms: int) -> Iterator[StoredFrame]:
    if isinstance(trajectory, str | PathLike):
        yield from read_frames(trajectory, atoms)
        return
    unknown = np.eye(3)  # stands in for the box of a frame that has none
    for frame in as_frames(trajectory, "trajectory", atoms, unknown):
        yield StoredFrame(frame.positions, None if frame.box is unknown else as_box(frame.box), math.nan)


def trajectory_structure(
    trajectory: Any,
    topology: app.Topology,
    system: openmm.System | None = None,
    *,
    stride: int = 1,
    frame_time: Scalar | None = None,
    periodic: bool | None = None,
    tethered: Iterable[int] = (),
    removed: Iterable[int] = (),
    progress: bool = True,
    **options: Any,
) -> Structure:
    """Radial distributions, angles, symmetry indices, energy, radius, contacts, diffusion and rotation of one species.

    Args:
        trajectory: a file; or one or a list of Frames, States or positions; or an mdtraj Trajectory.
        system: gives molecules, masses and pair energies. Without it there is no energy.
        stride, frame_time, periodic: as in `trajectory_aggregates`. Frames in memory need `frame_time` for any motion.
        tethered, removed: the molecule numbers from `read_evaporation`. Neither count in diffusion and rotation, and
            a removed molecule counts in nothing once it is gone.

    Options:
        species: the residue name of the molecules to analyse, which a mixture needs.
        cluster: whether they form a cluster, which has a radius and a volume of its own; by default if not periodic.
        axes: maps a label to two atoms of the molecule, or to three or more for their plane's normal.
        atom_pairs: maps a label to two mdtraj selections, for their radial distribution.
        max_distance, bin_width: of the curves against distance.
        contact_distance, cutoff: as in `Aggregates`.
        fit: the shortest and the longest lag for the diffusion coefficient.
        discard: the fraction of the frames, at the start, that counts in no mean or curve.
        pair_stride: all but diffusion and rotation are measured only in every so many frames.
        symmetry, energy: False leaves that part out.
    """
    if not isinstance(topology, app.Topology):
        raise InputError(f"topology must be an openmm.app.Topology, not {type(topology).__name__}")
    periodic, frames = chosen_frames(_frames(trajectory, topology.getNumAtoms()), system, stride, frame_time, periodic)
    analysis = StructureAnalysis(topology, system, periodic, **options)
    ever_tethered, ever_removed = (as_removed(analysis.molecules, numbers) for numbers in (tethered, removed))
    with Progress("Frames", None, show=progress) as bar:
        for frame in frames:
            present = present_in(analysis.molecules, frame.positions, frame.box, ever_removed)
            analysis.add(frame.positions, frame.box, frame.time, math.nan, present)
            bar.advance()
    return analysis.result(ever_tethered | ever_removed)
