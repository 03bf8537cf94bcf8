"""A user's dynamics, launched from a configuration forwards or backwards in time.

OpenMM's integrators are leapfrog: they hold v(t − Δt/2) beside x(t). Here velocities are those at the time of the
positions, u, and a launch hands the integrator u − (Δt/2) f/m. The launches with u and −u are then exact time
reverses of each other. Constraint forces need no term, since the first step's own constraints supply them.
The multiple-time-step integrators hold u itself.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm

from openmm_kb.core.box import state_box
from openmm_kb.core.errors import InputError, SimulationError
from openmm_kb.core.frames import Frame, as_frame, as_frames
from openmm_kb.core.internals import state_vectors
from openmm_kb.core.molecules import Molecules, find_molecules, particle_masses
from openmm_kb.core.units import BOLTZMANN, KELVIN, PS, Floats, Scalar, positive
from openmm_kb.runs.contexts import ContextRecipe, Device, copy_parameters, scratch_context
from openmm_kb.runs.integrators import (
    Velocities,
    acting_groups,
    current,
    name_of,
    require_reversible,
    substep_schedule,
    velocity_timing,
)
from openmm_kb.sampling.temperatures import context_of, temperature_of

_FARTHEST = 1e5  # nm
_FASTEST = 100.0  # thermal speeds
# Forces, by the start of their names, that on Reference remember nothing from one step to the next.
_MEMORYLESS = ("Andersen", "CMAP", "CMMotion", "Custom", "GBSA", "Harmonic", "Nonbonded", "Periodic", "RBTorsion")


class BlownUp(SimulationError):
    """A trajectory became unphysical."""

    def __init__(self, message: str = "the dynamics blew up; equilibrate more, or shorten the time step") -> None:
        super().__init__(message)


@functools.cache
def _spare_context() -> openmm.Context:
    system = openmm.System()
    system.addParticle(1.0)
    return scratch_context(system, openmm.LangevinMiddleIntegrator(1.0, 1.0, 1.0))


def _seed_reference(seed: int) -> None:
    """Reference has one generator for the whole process, so restarting a Context of one particle seeds them all."""
    _spare_context().getIntegrator().setRandomNumberSeed(seed)
    _spare_context().reinitialize()


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A picklable copy of all that decides a Simulation's motion. The Simulation itself is never stepped."""

    recipe: ContextRecipe
    parameters: dict[str, float]
    temperature: float
    timestep: float
    masses: Floats
    box: Floats | None
    fixed_momentum: bool
    platform: str
    molecules: Molecules | None = None  # whose bonds show positions in a wrong unit
    on_step: bool = False  # whether the integrator's velocities hold at the time of its positions

    @classmethod
    def of(
        cls,
        simulation: Any,
        *,
        temperature: Scalar | None = None,
        platform: str | None = None,
        system: openmm.System | None = None,
        integrator: openmm.Integrator | None = None,
    ) -> "Dynamics":
        """The Simulation's dynamics, or those with another `system` or `integrator` in the place of its own."""
        context = context_of(simulation)
        if integrator is None:
            integrator = current(context.getIntegrator())
            require_reversible(integrator, "this method")
            if system is not None and substep_schedule(integrator):
                raise InputError(
                    f"this method rearranges the force groups, on which {name_of(integrator)} relies; "
                    "use a VerletIntegrator or a LangevinMiddleIntegrator"
                )
            kelvin = temperature_of(simulation, temperature)
        else:
            kelvin = positive(
                integrator.getTemperature() if temperature is None else temperature, KELVIN, "temperature"
            )
        molecules = find_molecules(context.getSystem())
        if not molecules.atom_masses.any():
            raise InputError("every atom has a mass of zero, which freezes it, so there are no dynamics to run")
        system = context.getSystem() if system is None else system
        device = Device.of(context, platform)
        return cls(
            recipe=ContextRecipe(system, integrator, device),
            parameters=dict(context.getParameters()),
            temperature=kelvin,
            timestep=integrator.getStepSize().value_in_unit(PS),
            masses=particle_masses(system),
            box=state_box(context.getState()) if system.usesPeriodicBoundaryConditions() else None,
            fixed_momentum=any(isinstance(force, openmm.CMMotionRemover) for force in system.getForces()),
            platform=device.platform,
            molecules=molecules,
            on_step=velocity_timing(integrator) is Velocities.ON_STEP,
        )

    def inputs(self, simulation: Any) -> dict[str, Any]:
        """What identifies these dynamics in a run's manifest."""
        return {
            "system": simulation.context.getSystem(),
            "integrator": current(simulation.context.getIntegrator()),
            "parameters": self.parameters,
            "temperature": self.temperature,
        }

    def frames(self, value: Any, name: str) -> list[Frame]:
        """A user's configuration or configurations, checked."""
        frames = as_frames(value, name, self.molecules or len(self.masses), self.box)
        for frame in frames:
            self.recipe.expect_box(frame.box)
        return frames

    def start(self, simulation: Any, value: Any, name: str = "start") -> Frame:
        """One configuration, checked; by default the Simulation's present one."""
        if value is None:
            try:
                value = simulation.context.getState(positions=True)
            except openmm.OpenMMException:
                raise InputError(f"the Simulation has no positions; set them, or give `{name}`") from None
        frame = as_frame(value, name, self.molecules or len(self.masses), self.box)
        self.recipe.expect_box(frame.box)
        return frame

    def intervals(self, time: Scalar, name: str, interval: int) -> int:
        """A time as the nearest whole number of intervals, of which it must hold at least one."""
        ps, each = positive(time, PS, name), interval * self.timestep
        if ps < each * (1 - 1e-9):
            raise InputError(f"{name} is {ps:g} ps, less than one interval of {each:g} ps; raise it, or lower interval")
        return round(ps / each)

    def engine(self, seed: int) -> "Engine":
        """This worker's Context, with its random numbers started from `seed`."""
        return Engine(self, seed)


class Engine:
    """A Context that runs short trajectories."""

    def __init__(self, dynamics: Dynamics, seed: int) -> None:
        self.dynamics = dynamics
        self.rng = np.random.default_rng(seed)
        self._open(seed)
        masses = dynamics.masses[:, None]
        self.inverse_masses = np.divide(1.0, masses, out=np.zeros_like(masses), where=masses > 0)
        self._thermal = np.sqrt(BOLTZMANN * dynamics.temperature * self.inverse_masses)
        self._atoms = len(masses)
        self._box: Floats | None = None
        self._box_moves = any("MonteCarlo" in name for name in dynamics.parameters)

    def _open(self, seed: int) -> None:
        self.context = self.dynamics.recipe.context(seed)
        self.integrator = self.context.getIntegrator()
        copy_parameters(self.dynamics.parameters, self.context)

    @functools.cached_property
    def _memoryless(self) -> bool:
        return all(type(force).__name__.startswith(_MEMORYLESS) for force in self.context.getSystem().getForces())

    @functools.cached_property
    def _substep_groups(self) -> int:
        return acting_groups(self.integrator)

    def restart(self, seed: int) -> None:
        """Start the random numbers again from a seed above 0. On Reference, what follows depends on nothing else."""
        self.rng = np.random.default_rng(seed)
        if self.dynamics.platform != "Reference":
            return
        if self._memoryless:
            _seed_reference(seed)  # a new Context can cost more than a small molecule's whole shot
        else:
            self._open(seed)

    def place(self, frame: Frame) -> None:
        """Set the box and the positions."""
        self._box = frame.box
        if frame.box is not None:
            self.context.setPeriodicBoxVectors(*frame.box)
        self.context.setPositions(frame.positions)
        self.context.computeVirtualSites()

    def constrained(self, frame: Frame) -> Frame:
        """The frame with its constraints met and its virtual sites in place."""
        self.place(frame)
        self.context.applyConstraints(self.integrator.getConstraintTolerance())
        return self._frame()

    def draw_velocities(self, frame: Frame) -> Floats:
        """Maxwell-Boltzmann velocities at the frame's own time, along the constraints."""
        velocities = self._thermal * self.rng.standard_normal((self._atoms, 3))
        if self.dynamics.fixed_momentum:
            masses = self.dynamics.masses
            velocities[masses > 0] -= masses @ velocities / masses.sum()
        self.place(frame)
        self.context.setVelocities(velocities)
        self.context.applyVelocityConstraints(self.integrator.getConstraintTolerance())
        return self._velocities()

    def forces(self) -> Floats:
        """The forces that the integrator would now apply."""
        groups = self._substep_groups if self.dynamics.on_step else self.integrator.getIntegrationForceGroups()
        state = self.context.getState(forces=True, groups=groups)
        return state_vectors(state, openmm.State.Forces)

    def launch(self, frame: Frame, velocities: Floats) -> None:
        """Start a trajectory that passes through `frame` with these velocities."""
        self.place(frame)
        forces = self.forces()
        if not np.isfinite(forces).all():
            raise BlownUp
        if not self.dynamics.on_step:
            velocities = velocities - 0.5 * self.dynamics.timestep * forces * self.inverse_masses
        self.context.setVelocities(velocities)
        self.context.setStepCount(0)

    def step(self, steps: int) -> None:
        """Take so many steps, and fetch nothing from the device."""
        try:
            self.integrator.step(steps)
        except openmm.OpenMMException as error:
            if "nan" in str(error).lower().replace(".", " ").split():
                raise BlownUp from error
            raise

    def advance(self, steps: int) -> Frame:
        """The frame after so many more steps."""
        self.step(steps)
        return self.frame()

    def frame(self) -> Frame:
        """The present frame."""
        frame = self._frame()
        if not np.abs(frame.positions).max() < _FARTHEST:
            raise BlownUp
        return frame

    def check_speeds(self) -> None:
        """Catch an explosion whose coordinates are still finite, and so might lie in a basin."""
        if isinstance(self.integrator, openmm.BrownianIntegrator):
            return  # its velocities are only displacements over the time step
        moving = self.dynamics.masses > 0
        if not (np.abs(self._velocities()) <= _FASTEST * self._thermal)[moving].all():
            raise BlownUp

    def trajectory(self, frame: Frame, before: int, after: int, interval: int) -> list[Frame]:
        """`before` + 1 + `after` frames of one trajectory through `frame`, with fresh velocities."""
        velocities = self.draw_velocities(frame)
        legs: list[list[Frame]] = [[], []]
        for leg, sign, length in ((legs[0], -1.0, before), (legs[1], 1.0, after)):
            if length:
                self.launch(frame, sign * velocities)
                leg.extend(self.advance(interval) for _ in range(length))
                self.check_speeds()
        return [*reversed(legs[0]), frame, *legs[1]]

    def _velocities(self) -> Floats:
        return state_vectors(self.context.getState(velocities=True), openmm.State.Velocities)

    def _frame(self) -> Frame:
        state = self.context.getState(positions=True)
        box = state_box(state) if self._box_moves else self._box
        return Frame(state_vectors(state, openmm.State.Positions), box)
