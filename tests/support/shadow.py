"""Repeats on the CPU platform whatever the code under test has a GPU platform compute, and keeps the differences.

Two platforms draw different random numbers, so a driver's results differ between them by their noise. The energies,
forces and collective variables from which it makes them must agree, frame by frame.
"""

import copy
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import openmm

from openmm_kb.core.internals import bare, state_vectors
from openmm_kb.core.platforms import copy_parameters, is_triclinic, probe_context

# Single precision lets a few pairs fall on the other side of a cutoff.
_ENERGY, _SHARE_OF_ENERGY, _FORCES, _VARIABLES = 0.1, 2e-5, 2e-3, 1e-4
_SMALL_FORCE = 10.0  # kJ/mol/nm
_FIRST, _THEN_EVERY = 3, 7  # of the like calls on a Context


class Shadow:
    """`faults` describes each disagreement. `seen` has the atoms of each Context compared, and if it was tilted."""

    def __init__(self, platform):
        self.platform, self.faults, self.seen = platform, [], set()
        self._contexts, self._twins, self._calls = {}, {}, Counter()
        self._get_state = openmm.Context.getState

    def _due(self, context, *kind):
        if context.getPlatform().getName() != self.platform:
            return False
        self._calls[key := (id(context), *kind)] += 1
        return self._calls[key] <= _FIRST or self._calls[key] % _THEN_EVERY == 0

    def _twin(self, context):
        """A CPU Context in the same state."""
        if id(context) not in self._twins:
            system = copy.deepcopy(context.getSystem())
            for force, own in zip(system.getForces(), context.getSystem().getForces(), strict=True):
                if isinstance(force, openmm.NonbondedForce) and force.getNonbondedMethod() == force.PME:
                    force.setPMEParameters(*own.getPMEParametersInContext(context))
            self._twins[id(context)] = probe_context(system, "CPU")
        twin, state = self._twins[id(context)], self._get_state(context, positions=True)
        twin.setPeriodicBoxVectors(*state.getPeriodicBoxVectors())
        twin.setPositions(state_vectors(state, state.Positions))
        copy_parameters(context, twin)
        self.seen.add((twin.getSystem().getNumParticles(), is_triclinic(state.getPeriodicBoxVectors())))
        return twin

    def _number(self, what, value, right, allowed):
        if not abs(value - right) <= allowed:
            self.faults.append(f"{what} is {value:.7g}, and on the CPU {right:.7g}")

    def _compare(self, context, state, groups):
        kinds = state.getDataTypes()
        derivatives = bool(kinds & state.ParameterDerivatives)
        right = self._twin(context).getState(energy=True, forces=True, parameterDerivatives=derivatives, groups=groups)
        pairs = {}
        if kinds & state.Energy:
            pairs[f"the energy of groups {groups}"] = [bare(each.getPotentialEnergy()) for each in (state, right)]
        for name in state.getEnergyParameterDerivatives() if derivatives else ():
            pairs[f"the derivative by {name}"] = [each.getEnergyParameterDerivatives()[name] for each in (state, right)]
        for what, (value, expected) in pairs.items():
            self._number(what, value, expected, _ENERGY + _SHARE_OF_ENERGY * abs(expected))
        if kinds & state.Forces:
            forces, expected = (state_vectors(each, state.Forces) for each in (state, right))
            scale = max(np.linalg.norm(expected), _SMALL_FORCE * np.sqrt(len(forces)))
            self._number(f"the force error of groups {groups}", np.linalg.norm(forces - expected) / scale, 0, _FORCES)

    def made(self, original, context, *arguments):
        original(context, *arguments)
        self._contexts[int(context.getIntegrator().this)] = context  # which also keeps its id from being used again

    def get_state(self, original, context, *arguments, **keywords):
        state, groups = original(context, *arguments, **keywords), keywords.get("groups", -1)
        computed = state.getDataTypes() & (state.Energy | state.Forces | state.ParameterDerivatives)
        if computed and self._due(context, computed, str(groups)):
            self._compare(context, state, groups)
        return state

    def step(self, original, integrator, steps):
        """The forces are those that the first step computes anyway, so looking at them refreshes no stale list."""
        context = self._contexts.get(int(integrator.this))
        if context is not None and self._due(context, "step"):
            groups = integrator.getIntegrationForceGroups()
            self._compare(context, self._get_state(context, forces=True, groups=groups), groups)
        original(integrator, steps)

    def variables(self, original, force, context):
        values = original(force, context)
        if self._due(context, "variables"):
            twin = self._twin(context)
            index = [int(each.this) for each in context.getSystem().getForces()].index(int(force.this))
            for value, right in zip(values, original(twin.getSystem().getForce(index), twin), strict=True):
                self._number("a collective variable", value, right, _VARIABLES * max(1, abs(right)))
        return values

    def changed(self, original, owner, *arguments, **keywords):
        original(owner, *arguments, **keywords)
        self._twins.pop(id(owner if isinstance(owner, openmm.Context) else arguments[0]), None)


@contextmanager
def shadowing(platform):
    shadow = Shadow(platform)

    def through(kind, name, watcher):
        original = getattr(kind, name)
        return mock.patch.object(kind, name, lambda *arguments, **keywords: watcher(original, *arguments, **keywords))

    patches = [
        through(openmm.Context, "__init__", shadow.made),
        through(openmm.Context, "getState", shadow.get_state),
        through(openmm.Context, "reinitialize", shadow.changed),
        through(openmm.CustomCVForce, "getCollectiveVariableValues", shadow.variables),
    ]
    for kind in vars(openmm.openmm).values():
        if isinstance(kind, type) and issubclass(kind, openmm.Integrator) and "step" in vars(kind):
            patches.append(through(kind, "step", shadow.step))
        if isinstance(kind, type) and "updateParametersInContext" in vars(kind):
            patches.append(through(kind, "updateParametersInContext", shadow.changed))
    with ExitStack() as stack:
        for patch in patches:
            stack.enter_context(patch)
        yield shadow
