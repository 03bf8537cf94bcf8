"""A stretch of biased or unbiased dynamics, as a task that any worker can run."""

import io
import warnings
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.aggregation.aggregates.reporter import AggregateReporter
from openmm_kb.aggregation.bias.reporter import KineticBiasReporter
from openmm_kb.core.box import state_box
from openmm_kb.core.errors import KBWarning, SimulationError
from openmm_kb.core.units import KJ_MOL, NM
from openmm_kb.runs.contexts import ContextRecipe
from openmm_kb.runs.minimize import minimize
from openmm_kb.sampling.reporter import SPEED, IntervalReporter
from openmm_kb.sampling.thermostat_reporter import ThermostatReporter

THERMOSTAT_STEPS = 5
CLASH_FORCE = 2e4  # kJ/mol/nm, several times the largest thermal force
Arrays = dict[str, Any]


@dataclass(frozen=True)
class Protocol:
    """All that the dynamics depend on, but for the System and the start."""

    temperature: float
    pressure: float | None
    timestep: float
    stochastic: bool
    wolf: bool
    equilibration_steps: int
    frame_steps: int
    bias: dict[str, Any]  # the arguments of KineticBiasReporter; empty if no run is biased
    analysis: dict[str, Any]  # the options of Aggregates


class _Frames(IntervalReporter):
    def __init__(self, interval: int) -> None:
        super().__init__(interval)
        self.taken: list[tuple[int, Any, Any]] = []

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        state = simulation.context.getState(positions=True, enforcePeriodicBox=self._periodic)
        positions = state.getPositions(asNumpy=True).value_in_unit(NM)
        self.taken.append((state.getStepCount(), positions.astype(np.float32), state_box(state)))


class _Simulation(app.Simulation):
    """A Simulation around a worker's Context. Its reporters read the System once, and write to memory."""

    def __init__(
        self, context: openmm.Context, topology: app.Topology, system: openmm.System, protocol: Protocol
    ) -> None:
        self.context, self.topology = weakref.proxy(context), topology
        self.system, self.integrator = context.getSystem(), context.getIntegrator()
        self._usesPBC = self.system.usesPeriodicBoundaryConditions()
        self.tables = {"aggregates": io.StringIO(), "bias": io.StringIO()}
        self.frames = _Frames(protocol.frame_steps)
        self.aggregates = AggregateReporter(
            self.tables["aggregates"], protocol.frame_steps, system=system, **protocol.analysis
        )
        if protocol.bias:
            self.bias = KineticBiasReporter(**protocol.bias, log=self.tables["bias"], system=system)

    def take(self, table: str) -> str:
        """The header and the rows written since the last call."""
        stream = self.tables[table]
        text = stream.getvalue()
        stream.truncate(stream.seek(text.find("\n") + 1))
        return text


_simulations: weakref.WeakKeyDictionary[Any, _Simulation] = weakref.WeakKeyDictionary()


def _begin(context: openmm.Context, start: Arrays, protocol: Protocol, seed: int) -> None:
    context.setPeriodicBoxVectors(*start["box"])
    context.setPositions(start["positions"])
    context.computeVirtualSites()
    context.setStepCount(int(start["step"]))
    context.setTime(int(start["step"]) * protocol.timestep)
    if "velocities" in start:
        context.setVelocities(start["velocities"])
    else:
        context.applyConstraints(1e-6)
        forces = context.getState(forces=True).getForces(asNumpy=True).value_in_unit(KJ_MOL / NM)
        if np.abs(forces).max() > CLASH_FORCE:
            minimize(context, 200, 100.0)
        context.setVelocitiesToTemperature(protocol.temperature, seed)


def run_segment(
    recipe: ContextRecipe, topology: app.Topology, system: openmm.System, protocol: Protocol, name: str, start: Arrays,
    end: int, seed: int, reporters: Sequence[Any] = (),
) -> Arrays:  # fmt: skip
    """Run from `start` to step `end`, with pair energies from `system`.

    `name` begins with "start" (nothing is recorded), "unbiased" or "biased". `reporters` act before the recording.
    """
    context = recipe.context(seed)
    if context not in _simulations:
        _simulations[context] = _Simulation(context, topology, system, protocol)
    simulation = _simulations[context]
    simulation.frames.taken = []
    simulation.reporters = [
        ThermostatReporter(THERMOSTAT_STEPS, protocol.temperature, stochastic=protocol.stochastic, seed=seed)
    ]
    if name.startswith("biased"):
        simulation.reporters.append(simulation.bias)
    simulation.reporters += reporters
    if not name.startswith("start"):
        simulation.reporters += [simulation.aggregates, simulation.frames]
    try:
        _begin(context, start, protocol, seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KBWarning)  # the driver warns, once for all workers
            simulation.step(end - int(start["step"]))
        state = context.getState(positions=True, velocities=True, forces=True)
    except (openmm.OpenMMException, SimulationError) as error:
        raise SimulationError(f"run {name} failed after step {start['step']}: {error}") from error
    finally:
        tables = {table: simulation.take(table) for table in simulation.tables}
    steps, frames, boxes = ([taken[k] for taken in simulation.frames.taken] for k in range(3))
    return tables | {
        "step": end,
        "positions": state.getPositions(asNumpy=True).value_in_unit(NM),
        "velocities": state.getVelocities(asNumpy=True).value_in_unit(SPEED),
        "forces": state.getForces(asNumpy=True).value_in_unit(KJ_MOL / NM),
        "box": state_box(state),
        "frame_steps": steps,
        "frames": frames,
        "frame_boxes": boxes,
    }
