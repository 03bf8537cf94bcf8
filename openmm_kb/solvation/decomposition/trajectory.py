"""Energies by species along a stored trajectory."""

import os
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import openmm
from openmm import app

from openmm_kb.builders.trajectories import StoredFrame, chosen_frames, read_frames
from openmm_kb.core.molecules import find_molecules
from openmm_kb.core.removed import as_removed, present_in
from openmm_kb.core.species import SpeciesLike
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Scalar
from openmm_kb.runs.files import disk_errors
from openmm_kb.runs.plan import Plan, Stage, announce
from openmm_kb.runs.progress import Progress
from openmm_kb.solvation.decomposition.analysis import EnergyDecomposition
from openmm_kb.solvation.decomposition.energies import SpeciesEnergies
from openmm_kb.solvation.decomposition.series import DecompositionSeries, from_rows, open_table, table_row

_BYTES = 20  # for a number in the table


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
    """The energies by species in the frames of a trajectory. Molecules that the file splits are made whole.

    Args:
        trajectory: Its file.
        topology: The System's atoms. It may be None if the species are given by index.
        system: The System whose energy is split.
        species: A mapping from names to atom indices. With a topology, the atoms may also be a residue name, a
            substance (formula:C2H6O, smiles:CCO, like:0, or a molecule from `load_molecule`) or an mdtraj selection;
            and `species` may be a list of these, or None for each residue name and substance. Default: None.
        file: A CSV file to write them to. Default: none.
        stride: Every so many-th frame is taken. Default: 1.
        frame_time: The time between the file's frames in ps, for formats such as DCD that give none. Default: the
            file's.
        parameters: Values of global parameters. Default: the System's.
        removed: The molecules that an `EvaporationReporter` removed; each counts until then. Default: none.
        platform: Where OpenMM is to compute every row. Default: none, and all is computed on the CPU in double
            precision.
        progress: Whether to show a progress bar. Default: True.

    Returns:
        The energies in kJ/mol, frame by frame.

    Raises:
        InputError: If the file cannot be read, does not fit the System, or is in a wrong unit.

    Example:
        >>> series = kb.trajectory_decomposition("run.dcd", topology, system, ["smiles:CO", "HOH"])  # doctest: +SKIP
    """
    decomposition = EnergyDecomposition(system, species, topology=topology, platform=platform)
    molecules, periodic = find_molecules(system), system.usesPeriodicBoundaryConditions()
    ever_removed = as_removed(molecules, removed)

    def frames() -> Iterator[StoredFrame]:
        return chosen_frames(read_frames(trajectory, len(molecules.atoms)), system, stride, frame_time, periodic)[1]

    def energies_of(frame: StoredFrame) -> SpeciesEnergies:
        positions = molecules.whole(*molecules.checked(frame.positions, frame.box, str(trajectory)))
        gone = np.flatnonzero(~present_in(molecules, positions, frame.box, ever_removed))
        return decomposition.compute(positions, frame.box, parameters=parameters, removed=gone)

    def plan() -> Plan:
        first = next(frames())
        energies_of(first)  # which compiles
        start = time.perf_counter()
        energies_of(first)
        computed = time.perf_counter()
        total = sum(1 for _ in frames())
        each = computed - start + (time.perf_counter() - computed) / total
        stage = Stage("Energies, with a step for each frame", len(molecules.atoms), total, each)
        return Plan([stage], platform or "CPU", 1, _BYTES * total * len(decomposition.rows))

    announce(plan)

    def rows(bar: Progress) -> Iterator[Iterable[Any]]:
        table = None
        for frame in frames():
            row = table_row("", frame.time, energies_of(frame), {})
            if table is None and isinstance(file, str | os.PathLike):
                with disk_errors(Path(file)):
                    Path(file).parent.mkdir(parents=True, exist_ok=True)
            if file is not None:
                table = table or open_table(file, decomposition.rows, ())
                table.write(row)
            bar.advance()
            yield row.values()

    with Progress("Frames", None, show=progress) as bar:
        return from_rows(["step", "time_ps", "total", *decomposition.rows], rows(bar))
