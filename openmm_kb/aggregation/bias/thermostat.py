"""The drivers' thermostat: `ThermostatReporter` on the host, and the same equations as an integrator on a GPU.

Langevin friction would also spare the transfers, but it slows the diffusion that is reported, and erases the bias.
"""

import math
import sys
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.aggregation.bias.protocol import Protocol
from openmm_kb.core.molecules import Molecules
from openmm_kb.core.removed import CountedMotion, cluster_status, present_molecules
from openmm_kb.core.units import BOLTZMANN

THERMOSTAT_STEPS = 5
THERMOSTAT_TIME = 0.6  # ps


def rescaling_integrator(protocol: Protocol) -> openmm.CustomIntegrator:
    """Leapfrog that scales the velocities after every fifth step. It needs a `Bookkeeper` among the reporters."""
    integrator = openmm.CustomIntegrator(protocol.timestep)
    for name in ("phase", "freedom", "twice_kinetic", "bath", "along", "noise", "scale"):
        integrator.addGlobalVariable(name, 0)
    integrator.addGlobalVariable("kT", BOLTZMANN * protocol.temperature)
    integrator.addGlobalVariable("memory", math.exp(-THERMOSTAT_STEPS * protocol.timestep / THERMOSTAT_TIME))
    for name in ("free", "counted", "noisy"):
        integrator.addPerDofVariable(name, 0)

    integrator.addUpdateContextState()
    integrator.addComputePerDof("v", "v + dt*f/m")
    integrator.addComputePerDof("x", "x + dt*v")
    integrator.addComputePerDof("free", "x")
    integrator.addConstrainPositions()
    integrator.addComputePerDof("v", "v + (x - free)/dt")

    integrator.addComputeGlobal("phase", "phase + 1")
    integrator.beginIfBlock(f"phase >= {THERMOSTAT_STEPS}")
    integrator.addComputeGlobal("phase", "0")
    integrator.addComputeSum("twice_kinetic", "counted*m*v^2")
    integrator.addComputeGlobal("bath", "(1 - memory)*kT/max(twice_kinetic, 1e-12)")
    if protocol.stochastic:
        integrator.addComputeSum("noise", "noisy*gaussian^2")
        integrator.addComputeGlobal("along", "sqrt(memory) + gaussian*sqrt(bath)")
        integrator.addComputeGlobal("scale", "(2*step(along) - 1)*sqrt(along^2 + bath*noise)")
    else:
        integrator.addComputeGlobal("scale", "sqrt(memory + bath*freedom)")
    integrator.addComputePerDof("v", "scale*v")
    integrator.endBlock()
    return integrator


class Bookkeeper:
    """Tells a `rescaling_integrator` which atoms and degrees of freedom count. It fetches nothing from the device.

    It must be the last reporter, so that it sees what the others have removed or hold still.
    """

    def __init__(self, motion: CountedMotion, molecules: Molecules) -> None:
        self._motion, self._molecules = motion, molecules
        self._told: tuple[int, int] | None = None

    def describeNextReport(self, simulation: app.Simulation) -> dict[str, Any]:
        present = present_molecules(simulation)
        if present is None:
            present = np.ones(len(self._molecules), dtype=bool)
        integrator, status = simulation.integrator, (int(present.sum()), cluster_status(simulation).held)
        if self._told is None:
            integrator.setGlobalVariableByName("phase", simulation.currentStep % THERMOSTAT_STEPS)
        if status != self._told:
            self._told = status
            atoms = present[self._molecules.of_atom] & (self._molecules.atom_masses > 0)
            counted = np.repeat(atoms, 3).astype(float)
            freedom = self._motion.read(simulation, np.zeros((len(atoms), 3)))[1]
            noisy = counted * (np.cumsum(counted) < freedom)  # χ² with one degree fewer than the motion has
            integrator.setGlobalVariableByName("freedom", freedom)
            integrator.setPerDofVariableByName("counted", counted.reshape(-1, 3))
            integrator.setPerDofVariableByName("noisy", noisy.reshape(-1, 3))
        return {"steps": sys.maxsize, "periodic": None, "include": []}

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        """It is never due."""
