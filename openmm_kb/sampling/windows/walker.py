"""Langevin dynamics at a fixed value of one global parameter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import openmm

from openmm_kb.core.frames import Frame
from openmm_kb.core.platforms import is_gpu
from openmm_kb.core.units import BOLTZMANN, NM, PS, Floats
from openmm_kb.sampling.dynamics import BlownUp, Dynamics, Engine

_STAGES = 20
_UNCHECKED = 0.1  # ps on a GPU, in which the usual friction takes under two thirds of an explosion's heat
_SPEED = NM / PS
_HOTTEST_ATOM = 60.0  # kT; in equilibrium the chance of as much is under 1e-24


@dataclass(frozen=True, eq=False)
class ParameterWalker:
    """Calls `observe(context)` every `interval` steps; a window is entered over `equilibration` steps.

    `parameter` is the name of a global parameter, or a function that puts a Context at a value. `ramp` gives so
    many values from one window to another.
    """

    dynamics: Dynamics
    parameter: str | Callable[[openmm.Context, float], None]
    observe: Callable[[openmm.Context], Sequence[float] | Floats]
    interval: int
    equilibration: int
    ramp: Callable[[float, float, int], Floats] = np.linspace

    def enter(self, frame: Frame, origin: float, value: float, seed: int) -> Frame:
        """The parameter moves in stages over the first half of the time, and stays for the second."""
        engine = self.dynamics.engine(seed)
        frame = engine.constrained(frame)
        stages = self.ramp(origin, value, _STAGES + 1)[1:]
        each = self.equilibration // (2 * _STAGES)
        self._launch(engine, frame, stages[0] if each else value)
        for stage in stages if each else ():
            self._set(engine.context, stage)
            self._step(engine, each)
        frame = engine.advance(self.equilibration - each * _STAGES)
        self._check_heat(engine.context)  # the next window starts from this frame, so it must be sound
        self.observe(engine.context)
        return frame

    def sample(self, frame: Frame, value: float, samples: int, seed: int) -> tuple[Frame, Floats]:
        engine = self.dynamics.engine(seed)
        self._launch(engine, frame, value)
        rows, checked_every = [], 1
        if is_gpu(self.dynamics.platform):
            checked_every = max(1, int(_UNCHECKED / (self.interval * self.dynamics.timestep) + 1e-9))
        for left in reversed(range(samples)):
            engine.step(self.interval)
            if left % checked_every == 0:
                frame = engine.frame()
                self._check_heat(engine.context)
            try:
                rows.append(self.observe(engine.context))
            except Exception:
                engine.frame()  # if the dynamics have blown up since the last check, that is the cause
                raise
        return frame, np.array(rows, dtype=float)

    def _step(self, engine: Engine, steps: int) -> None:
        """A CPU may take very long over atoms that have flown apart, and there a look at them costs nothing."""
        engine.step(steps)
        if not is_gpu(self.dynamics.platform):
            engine.frame()

    def _set(self, context: openmm.Context, value: float) -> None:
        if isinstance(self.parameter, str):
            context.setParameter(self.parameter, value)
        else:
            self.parameter(context, value)

    def _launch(self, engine: Engine, frame: Frame, value: float) -> None:
        self._set(engine.context, value)
        engine.launch(frame, engine.draw_velocities(frame))

    def _check_heat(self, context: openmm.Context) -> None:
        """A thermostat can soak up an explosion before any coordinate becomes NaN."""
        if isinstance(context.getIntegrator(), openmm.BrownianIntegrator):
            return  # its velocities are only displacements over the time step
        velocities = context.getState(velocities=True).getVelocities(asNumpy=True).value_in_unit(_SPEED)
        heat = self.dynamics.masses * (velocities**2).sum(axis=1) / (2 * BOLTZMANN * self.dynamics.temperature)
        if not (heat.max() < _HOTTEST_ATOM and heat.sum() < 3 * len(heat) + _HOTTEST_ATOM):
            raise BlownUp(
                f"the dynamics blew up (atom {heat.argmax()} has a kinetic energy of {heat.max():.3g} kT); "
                "shorten the time step, or equilibrate for longer"
            )
