"""One Context for each worker, made from a recipe that can be sent to it."""

import pickle
import threading
import uuid
from collections.abc import Mapping
from typing import Any

import openmm

from openmm_kb.core.errors import InputError
from openmm_kb.core.pair_model import BIAS_FORCE_NAME
from openmm_kb.core.platforms import choose_platform, warn_of_missed_pairs
from openmm_kb.runs.seeds import derive_seed
from openmm_kb.runs.share import current_share

_kept = threading.local()


def release_context() -> None:
    """Free the Context that this thread keeps."""
    vars(_kept).clear()


def _seed_streams(system: openmm.System, integrator: openmm.Integrator, seed: int) -> None:
    sources: list[Any] = [*system.getForces(), integrator]
    if isinstance(integrator, openmm.CompoundIntegrator):
        sources += [integrator.getIntegrator(index) for index in range(integrator.getNumIntegrators())]
    for index, source in enumerate(sources):
        if hasattr(source, "setRandomNumberSeed"):
            source.setRandomNumberSeed(derive_seed(seed, index))


class ContextRecipe:
    """Copies of a System and an integrator, from which any worker can make its Context."""

    def __init__(
        self,
        system: openmm.System,
        integrator: openmm.Integrator,
        platform: str | openmm.Platform | None = None,
        properties: Mapping[str, str] | None = None,
    ) -> None:
        if any(force.getName() == BIAS_FORCE_NAME for force in system.getForces()):
            raise InputError(
                "the System holds the plugin's kinetic bias, under which no equilibrium or unbiased run is possible; "
                "pass the System as it was before add_kinetic_bias"
            )
        self.platform = None if platform is None else choose_platform(platform).getName()
        warn_of_missed_pairs(system, self.platform)
        self.properties = dict(properties or {})
        self._key = uuid.uuid4().hex
        try:
            self._parts = pickle.dumps((system, integrator))
        except Exception as error:
            raise InputError(
                f"the System or integrator cannot be copied for the workers ({error}); "
                "a PythonForce needs a function defined at the top level of a module"
            ) from error

    def context(self, seed: int) -> openmm.Context:
        """This worker's Context, which holds whatever state the last task left in it.

        On Reference every random stream restarts from `seed`. Elsewhere a restart costs as much as a new Context,
        so the streams carry on from the seed of the worker's first task.
        """
        key = (self._key, current_share())
        if getattr(_kept, "key", None) != key:
            release_context()
            system, integrator = pickle.loads(self._parts)
            platform = choose_platform(self.platform)
            _seed_streams(system, integrator, seed)
            properties = {**current_share().properties(platform), **self.properties}
            _kept.context, _kept.key = openmm.Context(system, integrator, platform, properties), key
        elif _kept.context.getPlatform().getName() == "Reference":
            _seed_streams(_kept.context.getSystem(), _kept.context.getIntegrator(), seed)
            _kept.context.reinitialize()
        return _kept.context
