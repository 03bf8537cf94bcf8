"""A stretch of a cluster's dynamics, with its net motion and its evaporation dealt with."""

import csv
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import openmm
from openmm import app

from openmm_kb.aggregation.bias.protocol import Protocol
from openmm_kb.aggregation.bias.segments import Arrays, run_segment
from openmm_kb.aggregation.clusters.evaporation_reporter import EvaporationReporter
from openmm_kb.aggregation.clusters.net_motion_reporter import NetMotionReporter
from openmm_kb.core.errors import InputError
from openmm_kb.core.units import NM, Floats, Scalar, positive
from openmm_kb.runs.contexts import ContextRecipe

CLUSTER_STEPS = 50
HISTORY = "evaporation_history"


@dataclass(frozen=True)
class Keeping:
    """How a cluster is kept together. In a periodic box only `hold` applies."""

    evaporation: str | None
    radius: float | None
    factor: float
    align: bool
    hold: bool

    @classmethod
    def checked(
        cls,
        *,
        periodic: bool,
        evaporation: str | None,
        evaporation_radius: Scalar | None,
        evaporation_factor: float,
        align: bool,
        hold: bool,
    ) -> "Keeping":
        """From the arguments of `run_cluster`."""
        if evaporation not in ("tether", "remove", "wall", None):
            raise InputError(
                f'evaporation must be "tether", "remove", "wall" or None (none in a command), not {evaporation!r}'
            )
        if periodic and (align or evaporation_radius is not None or evaporation in ("remove", "wall")):
            raise InputError("nothing evaporates from a periodic box, and it cannot be turned; leave those options out")
        if evaporation is None and evaporation_radius is not None:
            raise InputError("an evaporation radius needs tether, remove or wall")
        radius = None if evaporation_radius is None else positive(evaporation_radius, NM, "evaporation_radius")
        EvaporationReporter(None, CLUSTER_STEPS, factor=evaporation_factor)  # checks it
        return cls(None if periodic else evaporation, radius, float(evaporation_factor), bool(align), bool(hold))


def _history(table: list[str]) -> str:
    """What the next segment needs of a table of evaporation: the rows that name a molecule, and the last."""
    rows = zip(table[1:-1], csv.DictReader(table), strict=False)
    return "".join([table[0], *(line for line, row in rows if row["tethered"] or row["removed"]), table[-1]])


@dataclass(frozen=True, eq=False)
class ClusterSegment:
    """The task of `Replicas`. `system` gives the pair energies, and `first` is the frame to turn back onto.

    `images` are the box vectors that put a held cluster in one piece while it equilibrates; stored states lack them.
    """

    equilibrating: ContextRecipe
    running: ContextRecipe
    topology: app.Topology
    system: openmm.System
    first: Floats
    protocol: Protocol
    keeping: Keeping
    images: Floats | None = None

    def __call__(self, name: str, start: Arrays, end: int, seed: int) -> Arrays:
        starting, keeping = name.startswith("start"), self.keeping
        recipe = self.equilibrating if starting else self.running
        if starting and self.images is not None:
            start = start | {"positions": start["positions"] + self.images @ start["box"]}
            result = run_segment(recipe, self.topology, self.system, self.protocol, name, start, end, seed)
            return result | {"positions": result["positions"] - self.images @ result["box"], HISTORY: ""}
        task = (recipe, self.topology, self.system, self.protocol, name, start, end, seed)
        if self.system.usesPeriodicBoundaryConditions():
            return run_segment(*task) | {HISTORY: ""}
        still = NetMotionReporter(CLUSTER_STEPS, align=keeping.align, reference=self.first)
        if keeping.evaporation not in ("tether", "remove"):
            return run_segment(*task, [still]) | {HISTORY: ""}
        mode: Any = "tether" if starting else keeping.evaporation
        with tempfile.TemporaryDirectory() as folder:
            file, history = Path(folder, "evaporation.csv"), str(start.get(HISTORY, ""))
            file.write_text(history, encoding="utf-8", newline="")
            evaporation = EvaporationReporter(
                file, CLUSTER_STEPS, mode=mode, radius=keeping.radius, factor=keeping.factor, append=True
            )
            result = run_segment(*task, [evaporation, still])
            table = file.read_text(encoding="utf-8").splitlines(keepends=True)
        new = table[max(1, history.count("\n")) :]
        return result | {"evaporation": "".join([table[0], *new]), HISTORY: _history(table)}
