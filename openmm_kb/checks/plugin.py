"""The GPU plugin against KineticBiasReporter: the same results, and the time that each takes."""

import copy
import csv
import io
import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.aggregation.bias.reporter import LOG_COLUMNS, KineticBiasReporter
from openmm_kb.aggregation.bias.settings import as_window
from openmm_kb.core.box import state_box
from openmm_kb.core.errors import KBWarning
from openmm_kb.core.units import NM, Floats
from openmm_kb.crystals.supercell import build_crystal
from openmm_kb.forces.pair_energies import PairEnergies
from openmm_kb.runs.contexts import dynamics_context, scratch_context, simulation_of
from openmm_kb.sampling.reporter import SPEED

PLATFORMS = ("CUDA", "HIP", "OpenCL")
TOLERANCES = {"single": 2e-4, "mixed": 1e-8, "double": 1e-8}  # the log holds ten digits
INTERVAL = 10
_EDGE = 2e-3  # kJ/mol; single precision may put a pair this near to an edge of the window on its other side

Parts = tuple[app.Topology, openmm.System, Floats]


def recording_integrator(timestep: float) -> openmm.CustomIntegrator:
    """Leapfrog, which keeps in its first per-atom variable the velocities as the forces' updates left them."""
    integrator = openmm.CustomIntegrator(timestep)
    integrator.addPerDofVariable("updated", 0)
    integrator.addPerDofVariable("start", 0)
    integrator.addUpdateContextState()
    integrator.addComputePerDof("updated", "v")
    integrator.addComputePerDof("start", "x")
    integrator.addComputePerDof("x", "x + dt*(v + dt*f/m)")
    integrator.addConstrainPositions()
    integrator.addComputePerDof("v", "(x - start)/dt")
    return integrator


def started(
    parts: Parts, integrator: openmm.Integrator, platform: openmm.Platform, properties: Mapping[str, str] | None = None
) -> app.Simulation:
    topology, system, positions = parts
    simulation = simulation_of(topology, dynamics_context(system, integrator, platform, properties, seed=None))
    simulation.context.setPositions(positions)
    simulation.context.setVelocitiesToTemperature(350, 1)
    return simulation


class Shadow:
    """A run under the plugin, whose applications the reporter repeats on the host from the same states.

    Unlike two runs side by side, these cannot drift apart. `options` are the reporter's.
    """

    def __init__(self, parts: Parts, platform: openmm.Platform, precision: str, window: Any, **options: Any) -> None:
        import openmm_kb_gpu

        topology, plain, positions = parts
        plain = copy.deepcopy(plain)
        for index in reversed(range(plain.getNumForces())):
            if isinstance(plain.getForce(index), openmm.CMMotionRemover):  # it too would change the velocities
                plain.removeForce(index)
        self._log, self._window = io.StringIO(), as_window(window)
        self.reporter = KineticBiasReporter(INTERVAL, window, log=self._log, **options)
        self._energies = PairEnergies(options.get("system") or plain, options.get("cutoff"))
        self._edge = _EDGE if precision == "single" else 0.0
        self._host = simulation_of(topology, scratch_context(plain))

        biased, source = copy.deepcopy(plain), options.pop("system", None)
        openmm_kb_gpu.add_kinetic_bias(biased, topology, INTERVAL, window, pair_system=source, **options)
        integrator = recording_integrator(0.001)
        self.simulation = started((topology, biased, positions), integrator, platform, {"Precision": precision})
        self.counters = lambda: openmm_kb_gpu.read_counters(self.simulation.context)

    def next_error(self) -> float | None:
        """Runs through the next application, and returns the largest relative error in the velocities and counters.

        It is None where rounding may decide whether a pair is in the window.
        """
        simulation, host = self.simulation, self._host
        simulation.step(-simulation.currentStep % INTERVAL if simulation.currentStep else INTERVAL)
        state = simulation.context.getState(positions=True, velocities=True)
        simulation.step(1)
        host.context.setState(state)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KBWarning)
            self.reporter.report(host, state)
        box = state_box(state) if host.system.usesPeriodicBoundaryConditions() else None
        totals = self._energies.compute(state.getPositions(asNumpy=True).value_in_unit(NM), box).total
        if (np.abs(np.subtract.outer(totals, self._window)) < self._edge).any():
            return None

        expected = host.context.getState(velocities=True).getVelocities(asNumpy=True).value_in_unit(SPEED)
        found = np.array(simulation.integrator.getPerDofVariable(0))
        errors = [np.abs(found - expected).max() / np.abs(expected).max()]
        counters, rows = self.counters(), list(csv.DictReader(self._log.getvalue().splitlines()))
        for name in LOG_COLUMNS if rows else ():
            ours, logged = getattr(counters, name), float(rows[-1][name] or "nan")
            if not (np.isnan(ours) and np.isnan(logged)):
                errors.append(abs(ours - logged) / max(abs(logged), 1))
        return float(np.max(errors))


def plugin_error(platform: openmm.Platform, precision: str) -> float:
    """The largest error in a crystal of benzoic acid, of which two molecules in three are selected.

    The box is triclinic, and the run is longer than the 250 steps after which OpenMM reorders the molecules.
    """
    parts = build_crystal("benzoic_acid", "benzoic-acid", repeats=(3, 3, 1), cutoff=0.7)
    chosen = [m for m in range(parts[0].getNumResidues()) if m % 3]
    shadow = Shadow(parts, platform, precision, (-40, -9), molecules=chosen, max_share=None)
    errors = [error for _ in range(28) if (error := shadow.next_error()) is not None and shadow.counters().pairs]
    return float(np.max(errors or np.nan))


def seconds(simulation: app.Simulation, steps: int) -> float:
    """The wall time of one step, from a run of that many."""
    start = time.perf_counter()
    simulation.step(steps)
    simulation.context.getState(velocities=True)  # waits for the device
    return (time.perf_counter() - start) / steps


def step_times(parts: Parts, platform: openmm.Platform, window: Any, rounds: int = 5) -> Floats:
    """Seconds for a step without the bias, with the plugin and with the reporter: a row for each round of the three."""
    import openmm_kb_gpu

    topology, system, positions = parts
    biased = copy.deepcopy(system)
    openmm_kb_gpu.add_kinetic_bias(biased, topology, INTERVAL, window)
    runs = [
        started((topology, own, positions), openmm.LangevinMiddleIntegrator(350, 1, 0.001), platform)
        for own in (system, biased, system)
    ]
    runs[2].reporters.append(KineticBiasReporter(INTERVAL, window))
    for run in runs:
        run.step(INTERVAL + 1)  # compiles the kernels
    steps = INTERVAL * int(np.clip(0.5 / (INTERVAL * seconds(runs[0], 2)), 1, 100))
    return np.array([[seconds(run, steps) for run in runs] for _ in range(rounds)])
