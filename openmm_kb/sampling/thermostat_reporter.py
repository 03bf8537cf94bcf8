"""Velocity-rescaling thermostats, as a reporter."""

import math

import numpy as np
import openmm
from openmm import app

from openmm_kb.core.errors import InputError
from openmm_kb.core.molecules import degrees_of_freedom
from openmm_kb.core.units import BOLTZMANN, KELVIN, PS, Scalar, count, positive
from openmm_kb.sampling.reporter import SPEED, IntervalReporter, finite
from openmm_kb.sampling.thermometer import Thermometer


class ThermostatReporter(IntervalReporter):
    """Every `interval` steps, scales all velocities so that the temperature relaxes in a time `tau`.

    The default is Berendsen's weak coupling, K' = K + (1 − c)(K₀ − K) with c = exp(−Δt/τ), which damps the
    fluctuations of K. `stochastic` adds the noise of Bussi, Donadio and Parrinello, which makes them canonical.
    The noise depends only on `seed` and the step, so a restarted run continues it. Use a VerletIntegrator.
    """

    def __init__(
        self,
        interval: int,
        temperature: Scalar,
        *,
        tau: Scalar = 0.6,
        stochastic: bool = False,
        seed: int | None = None,
    ) -> None:
        super().__init__(interval)
        self._temperature = positive(temperature, KELVIN, "temperature")
        self._tau = positive(tau, PS, "tau")
        self._stochastic = stochastic
        self._seed = int(np.random.default_rng().integers(2**63)) if seed is None else count(seed, "seed", 0)

    def _attach(self, simulation: app.Simulation) -> None:
        self._thermometer = Thermometer(simulation)
        if degrees_of_freedom(simulation.system) < 1:
            raise InputError("the System has no degree of freedom, and so no temperature to control")

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        self._ready(simulation)
        state = simulation.context.getState(velocities=True)
        velocities = finite(state.getVelocities(asNumpy=True), SPEED, "velocities", simulation)
        kinetic, freedom = self._thermometer.read(simulation, velocities)
        if kinetic == 0 or freedom < 1:
            return
        memory = math.exp(-self._interval * simulation.integrator.getStepSize().value_in_unit(PS) / self._tau)
        bath = (1 - memory) * 0.5 * BOLTZMANN * self._temperature / kinetic  # for each degree of freedom
        if self._stochastic:
            random = np.random.default_rng([self._seed, simulation.currentStep])
            along = math.sqrt(memory) + random.normal() * math.sqrt(bath)
            across = 2 * bath * random.gamma((freedom - 1) / 2)
            scale = math.copysign(math.sqrt(along**2 + across), along)
        else:
            scale = math.sqrt(memory + bath * freedom)
        simulation.context.setVelocities(scale * velocities)
