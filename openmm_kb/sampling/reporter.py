"""What reporters that act at a fixed interval share."""

from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.core.box import state_box
from openmm_kb.core.errors import SimulationError
from openmm_kb.core.units import NM, PS, Floats, count
from openmm_kb.runs.integrators import require_one_copy

SPEED = NM / PS


def finite(values: Any, in_unit: Any, what: str, simulation: app.Simulation) -> Floats:
    array = np.asarray(values.value_in_unit(in_unit))
    if not np.isfinite(array).all():
        raise SimulationError(
            f"the {what} are not finite at step {simulation.currentStep}: the simulation has blown up; "
            "minimize the energy first, or shorten the time step"
        )
    return array


class IntervalReporter:
    """Reports on the steps that are multiples of the interval.

    It asks for nothing in the State that reporters share, which an earlier reporter may have outdated.
    """

    def __init__(self, interval: int) -> None:
        self._interval = count(interval, "interval")
        self._attached_to: openmm.System | None = None
        self._periodic = False

    def _attach(self, simulation: app.Simulation) -> None:
        """Read and check the Simulation; called before its first step."""

    def _ready(self, simulation: app.Simulation) -> None:
        if self._attached_to is not simulation.system:
            require_one_copy(simulation.integrator, type(self).__name__)
            self._periodic = simulation.system.usesPeriodicBoundaryConditions()
            self._attach(simulation)
            self._attached_to = simulation.system

    def _box(self, state: openmm.State) -> Floats | None:
        return state_box(state) if self._periodic else None

    def describeNextReport(self, simulation: app.Simulation) -> dict[str, Any]:
        self._ready(simulation)
        return {"steps": self._interval - simulation.currentStep % self._interval, "periodic": None, "include": []}
