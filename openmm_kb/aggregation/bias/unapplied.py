"""Noticing steps that are taken without the bias.

Only `Simulation.step` calls reporters. `integrator.step` does not, nor does OpenMM's ReplicaExchangeSampler, and a
reporter is not told when it is added to a Simulation. So a reporter that is bypassed has to be found from outside.
"""

import functools
import gc
import warnings
from typing import Any

from openmm import app

from openmm_kb.core.errors import KBWarning

REMEDY = (
    "only simulation.step() calls the reporters in simulation.reporters; integrator.step() and OpenMM's "
    "ReplicaExchangeSampler do not"
)


def warn_never_applied() -> None:
    warnings.warn(
        f"the KineticBiasReporter was never applied, so nothing was biased: {REMEDY}", KBWarning, stacklevel=3
    )


def has_been_bypassed(reporter: Any, interval: int) -> bool:
    """Whether a Simulation holds this reporter, which has never been called, and has stepped past its first turn."""
    for thing in gc.get_objects():
        if issubclass(type(thing), app.Simulation) and any(own is reporter for own in getattr(thing, "reporters", ())):
            return bool(thing.currentStep >= interval)
    return False


@functools.cache
def watch_replica_exchange(kind: type[Any]) -> None:
    """Has OpenMM's sampler warn before it steps a Simulation that holds such a reporter. It samples as before."""
    plain = app.ReplicaExchangeSampler.simulateReplica

    @functools.wraps(plain)
    def simulateReplica(sampler: Any, *arguments: Any, **keywords: Any) -> Any:
        for reporter in sampler.simulation.reporters:
            if isinstance(reporter, kind):
                reporter._bypassed("the bias is never applied under replica exchange, so these replicas are unbiased")
        return plain(sampler, *arguments, **keywords)

    app.ReplicaExchangeSampler.simulateReplica = simulateReplica
