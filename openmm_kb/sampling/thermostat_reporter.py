"""Velocity-rescaling thermostats, as a reporter."""

import math
import warnings
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.molecules import degrees_of_freedom
from openmm_kb.core.removed import CountedMotion
from openmm_kb.core.units import BOLTZMANN, KELVIN, PS, Scalar, count, positive
from openmm_kb.runs.integrators import bath_temperature, has_fixed_step, require_classical, require_velocities
from openmm_kb.sampling.reporter import SPEED, IntervalReporter, finite
from openmm_kb.sampling.temperatures import warn_of_other_baths


class ThermostatReporter(IntervalReporter):
    """Scales all velocities at intervals, so that the temperature relaxes in a time `tau`. Use a VerletIntegrator.

    Berendsen's weak coupling sets the kinetic energy to K' = K + (1 − c)(K₀ − K), with c = exp(−Δt/τ), which damps
    its fluctuations. The noise of Bussi, Donadio and Parrinello makes them canonical. A second thermostat, or a
    barostat, at another temperature is warned of.

    Args:
        interval: Steps between scalings.
        temperature: The target, in K.
        tau: The relaxation time, in ps. Default 0.6.
        stochastic: Whether to add the noise. Default False.
        seed: The noise depends only on this and the step, so a restarted run continues it. By default it is drawn
            at random.

    Raises:
        InputError: At the first step, if the integrator has no meaningful velocities (Brownian) or no single
            classical temperature (RPMD, QTB, Drude).

    References:
        Berendsen et al., J. Chem. Phys. 81, 3684 (1984). Bussi, Donadio and Parrinello, J. Chem. Phys. 126, 014101
        (2007).

    Example:
        >>> thermostat = kb.ThermostatReporter(5, 300, stochastic=True, seed=1)
        >>> simulation.reporters.append(thermostat)  # doctest: +SKIP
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
        self._integrator: Any = None

    def _attach(self, simulation: app.Simulation) -> None:
        self._motion = CountedMotion(simulation.system)
        if degrees_of_freedom(simulation.system) < 1:
            raise InputError("the System has no degree of freedom, and so no temperature to control")

    def _ready(self, simulation: app.Simulation) -> None:
        super()._ready(simulation)
        if self._integrator is simulation.integrator:  # two Simulations may share one System
            return
        require_classical(simulation.integrator, "ThermostatReporter")
        require_velocities(simulation.integrator, "ThermostatReporter")
        own = bath_temperature(simulation.context)
        if own is not None and not math.isclose(own, self._temperature, rel_tol=1e-3):
            warnings.warn(
                f"ThermostatReporter aims at {self._temperature:g} K, but the Simulation has a thermostat of its own "
                f"at {own:g} K, so the temperature will lie between the two; use a VerletIntegrator alone",
                KBWarning,
                stacklevel=2,
            )
        else:
            warn_of_other_baths(simulation.context, self._temperature)
        self._integrator, self._fixed_step = simulation.integrator, has_fixed_step(simulation.integrator)
        self._last = (simulation.currentStep, simulation.context.getTime().value_in_unit(PS))

    def _elapsed(self, simulation: app.Simulation, state: openmm.State) -> float:
        """The ps that an interval took. Variable steps are measured by the clock."""
        step, time = state.getStepCount(), state.getTime().value_in_unit(PS)
        (last_step, last_time), self._last = self._last, (step, time)
        if not self._fixed_step and 0 < step - last_step <= self._interval and time > last_time:
            return time - last_time
        return self._interval * simulation.integrator.getStepSize().value_in_unit(PS)

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        self._ready(simulation)
        state = simulation.context.getState(velocities=True)
        velocities = finite(state.getVelocities(asNumpy=True), SPEED, "velocities", simulation)
        kinetic, freedom = self._motion.read(simulation, velocities)
        elapsed = self._elapsed(simulation, state)
        if kinetic == 0 or freedom < 1:
            return
        memory = math.exp(-elapsed / self._tau)
        bath = (1 - memory) * 0.5 * BOLTZMANN * self._temperature / kinetic  # for each degree of freedom
        if self._stochastic:
            random = np.random.default_rng([self._seed, simulation.currentStep])
            along = math.sqrt(memory) + random.normal() * math.sqrt(bath)
            across = 2 * bath * random.gamma((freedom - 1) / 2)
            scale = math.copysign(math.sqrt(along**2 + across), along)
        else:
            scale = math.sqrt(memory + bath * freedom)
        simulation.context.setVelocities(scale * velocities)
