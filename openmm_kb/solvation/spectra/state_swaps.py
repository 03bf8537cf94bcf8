"""Cycles of excitation and return in one Context, as a task that any worker can run."""

from dataclasses import dataclass

import numpy as np
import openmm

from openmm_kb.core.frames import Frame
from openmm_kb.core.internals import state_vectors
from openmm_kb.core.units import BOLTZMANN, Floats
from openmm_kb.runs.seeds import derive_seed
from openmm_kb.sampling.dynamics import BlownUp, Dynamics, Engine
from openmm_kb.solvation.spectra.two_states import GapReader

_GROUND, _GHOST = 0, 1
_HOTTEST_ATOM = 200.0  # kT, at room temperature or above: a cold system may rightly be heated far past its own


@dataclass(frozen=True, eq=False)
class Swapper:
    """A swap changes only the force groups that the integrator applies.

    Velocities are handed on as they are at the time of the positions, so that a swap falls exactly on a sample and
    not half a leapfrog step before it.
    """

    dynamics: Dynamics
    masks: list[int]
    gap: GapReader
    interval: int
    samples: int  # in each state
    equilibration: int  # steps

    def _launch(self, engine: Engine, state: int, frame: Frame, velocities: Floats) -> None:
        engine.integrator.setIntegrationForceGroups(self.masks[state])
        engine.launch(frame, velocities)

    def _velocities(self, engine: Engine) -> Floats:
        masses, state = self.dynamics.masses, engine.context.getState(velocities=True)
        held = state_vectors(state, state.Velocities)
        hottest = (0.5 * masses * (held**2).sum(axis=1)).max()
        inertial = not isinstance(engine.integrator, openmm.BrownianIntegrator)
        if inertial and not hottest < _HOTTEST_ATOM * BOLTZMANN * max(self.dynamics.temperature, 300):
            raise BlownUp
        return held + 0.5 * self.dynamics.timestep * engine.forces() * engine.inverse_masses

    def start(self, frame: Frame, seed: int) -> tuple[Frame, Floats, Floats]:
        """Equilibrate in the ground state from fresh velocities; no cycles come back yet."""
        engine = self.dynamics.engine(seed)
        frame = engine.constrained(frame)
        self._launch(engine, _GROUND, frame, engine.draw_velocities(frame))
        frame = engine.advance(self.equilibration)
        return frame, self._velocities(engine), np.zeros((0, 2, self.samples + 1, 3))

    def run(self, frame: Frame, velocities: Floats, cycles: range, seed: int) -> tuple[Frame, Floats, Floats]:
        """The state after these cycles, and their gaps as [cycle, ghost and then ground state, sample, part]."""
        engine = self.dynamics.engine(derive_seed(seed, cycles[0]))
        gaps = np.empty((len(cycles), 2, self.samples + 1, 3))
        for cycle, legs in zip(cycles, gaps, strict=True):
            engine.restart(derive_seed(seed, cycle))
            for state, rows in zip((_GHOST, _GROUND), legs, strict=True):
                self._launch(engine, state, frame, velocities)
                rows[0] = self.gap(engine.context)
                for row in rows[1:]:
                    frame = engine.advance(self.interval)
                    row[:] = self.gap(engine.context)
                velocities = self._velocities(engine)
        if not np.isfinite(gaps).all():
            raise BlownUp
        return frame, velocities, gaps
