"""Counts what would starve a GPU: new Contexts, and arrays of all atoms that cross to or from the host."""

from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from unittest import mock

import openmm

_ARRAYS = (openmm.State.Positions, openmm.State.Velocities, openmm.State.Forces)


@dataclass
class Counts:
    contexts: int = 0
    steps: int = 0
    positions: int = 0  # downloads, as are the next two
    velocities: int = 0
    forces: int = 0
    uploads: int = 0

    @property
    def transfers(self):
        return self.positions + self.velocities + self.forces + self.uploads


@contextmanager
def counting(platform):
    """The Counts of all Contexts of this process that are made inside the block, on the platform of that name."""
    counts, integrators = Counts(), set()

    def mine(context):
        return context.getPlatform().getName() == platform

    def made(context, result, *_):
        if mine(context):
            counts.contexts += 1
            integrators.add(int(context.getIntegrator().this))
        else:
            integrators.discard(int(context.getIntegrator().this))

    def fetched(context, state, *_):
        if mine(context):
            positions, velocities, forces = (bool(state.getDataTypes() & kind) for kind in _ARRAYS)
            counts.positions += positions
            counts.velocities += velocities
            counts.forces += forces

    def sent(context, *_):
        counts.uploads += mine(context)

    def stepped(integrator, result, steps):
        counts.steps += steps * (int(integrator.this) in integrators)

    def watched(kind, name, note):
        original = getattr(kind, name)

        def method(self, *arguments, **keywords):
            result = original(self, *arguments, **keywords)
            note(self, result, *arguments)
            return result

        return mock.patch.object(kind, name, method)

    with ExitStack() as stack:
        for name, note in (("__init__", made), ("getState", fetched), ("setPositions", sent), ("setVelocities", sent)):
            stack.enter_context(watched(openmm.Context, name, note))
        for kind in vars(openmm.openmm).values():
            if isinstance(kind, type) and issubclass(kind, openmm.Integrator) and "step" in vars(kind):
                stack.enter_context(watched(kind, "step", stepped))
        yield counts
