"""The warnings about a driver's biased runs, given as their segments come back from the workers."""

import csv
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.aggregation.bias.reporter import selected_energies
from openmm_kb.aggregation.bias.settings import BiasSettings
from openmm_kb.aggregation.bias.watch import Application, Reading, Watch, window_advice
from openmm_kb.core.errors import KBWarning
from openmm_kb.core.molecules import Molecules
from openmm_kb.core.units import Floats
from openmm_kb.forces.pair_energies import PairSums


class Oversight:
    """Applies the reporter's rules to each biased run. Each kind of warning is given once for all replicas."""

    def __init__(
        self, settings: BiasSettings, topology: app.Topology, system: openmm.System, molecules: Molecules
    ) -> None:
        self._settings, self._periodic = settings, system.usesPeriodicBoundaryConditions()
        self._sums = PairSums(system, molecules, settings.cutoff)
        self._selected = settings.select(molecules, topology)
        self._watches: dict[str, Watch] = {}
        self._told: dict[str, str] = {}
        self._acted = False
        self._latest: Mapping[str, Any] = {}

    def _energies(self, frame: Mapping[str, Any]) -> Floats:
        box = frame["box"] if self._periodic else None
        return selected_energies(self._sums, frame["positions"], box, self._selected)

    def at_start(self, first: Mapping[str, Any]) -> str:
        """A sentence for the plan on what the window holds in the first frame."""
        energies, window = self._energies(first), self._settings.window
        inside = np.count_nonzero((energies > window.lower) & (energies < window.upper))
        if inside:
            return f"At the start the window {window} kJ/mol holds {inside:,} of {len(energies):,} pairs"
        advice = window_advice(energies, int(self._selected.sum()))
        return f"At the start the window {window} kJ/mol holds no pair. {advice}"

    def _tell(self, kind: str, message: str | None) -> None:
        if message is not None and kind not in self._told:
            self._told[kind] = message
            warnings.warn(message, KBWarning, stacklevel=2)

    def take(self, name: str, part: Mapping[str, Any]) -> None:
        """The next segment of a biased run. Those of release 0.1.0 hold no readings."""
        if name not in self._watches:
            self._watches[name] = Watch(self._settings, len(self._selected), int(self._selected.sum()))
        watch, self._latest = self._watches[name], part
        readings = {int(step): Reading(*values) for step, *values in np.asarray(part.get("readings", [])).tolist()}
        for row in csv.DictReader(str(part["bias"]).splitlines()):
            pairs, biased, receivers = (int(row[column]) for column in ("pairs", "molecules_biased", "receivers"))
            application = Application(pairs, biased, receivers, float(row["energy_moved_kj_mol"]), float(row["easing"]))
            self._acted |= application.pairs > 0
            self._tell(
                "crowded" if application.pairs else "empty", watch.count(application, lambda: self._energies(part))
            )
            reading = readings.get(int(row["step"]))
            if reading is not None and watch.wants_reading(reading.time):
                self._tell("frozen", watch.read(reading))

    def problems(self) -> tuple[str, ...]:
        """What holds of the finished runs. It warns of an empty window if they were too short for that so far."""
        found = []
        if not self._acted:
            advice = window_advice(self._energies(self._latest), int(self._selected.sum()))
            window = self._settings.window
            found.append(f"the bias never acted: no pair's energy was in the window {window} kJ/mol. {advice}")
            self._tell("empty", found[0])
        watches = self._watches.values()
        if eased := sum(watch.eased + watch.skipped for watch in watches):
            times = sum(watch.applied + watch.skipped for watch in watches)
            found.append(f"too few molecules were unbiased, so the bias was eased or skipped {eased} of {times} times")
        if "frozen" in self._told:
            found.append(self._told["frozen"])
        return tuple(found)
