"""The one way to a Context.

| For | Use |
|---|---|
| Dynamics on any worker | `ContextRecipe` |
| Dynamics here and now | `dynamics_context` |
| Reporters on such a Context | `simulation_of` |
| Energies and forces alone | `probe_context` |
| Constraints, virtual sites and other small jobs | `scratch_context` |

`Device.of(context)` carries a user's platform, device, precision and shape of box to a recipe, dynamics or a probe.
"""

import pickle
import threading
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import openmm
from openmm import app

from openmm_kb.core.computations import original_system
from openmm_kb.core.errors import InputError
from openmm_kb.core.pair_model import BIAS_FORCE_NAME
from openmm_kb.core.platforms import (
    Device,
    DeviceLike,
    as_device,
    choose_platform,
    copy_parameters,
    is_gpu,
    is_triclinic,
    open_context,
    probe_context,
    scratch_context,
    wants_acceleration,
    warn_of_missed_pairs,
)
from openmm_kb.runs.seeds import derive_seed
from openmm_kb.runs.share import Share, current_share, on_worker

__all__ = [
    "ContextRecipe",
    "Device",
    "DeviceLike",
    "copy_parameters",
    "dynamics_context",
    "force_named",
    "probe_context",
    "release_context",
    "scratch_context",
    "simulation_of",
]

_FEWEST_ACCELERATED = 100  # atoms; with fewer, the call to Python costs what the kernels save
# A new Context costs seconds of compiling on a device, so each thread keeps those that it used last.
_MOST_CONTEXTS = 8
_MOST_ATOMS = 500_000  # in all but the latest
_thread = threading.local()


@dataclass(frozen=True)
class _Kept:
    context: openmm.Context
    share: Share
    takes_tilt: bool


def _kept() -> dict[str, _Kept]:
    """This thread's Contexts by their recipes' keys, with the one used last at the end."""
    return vars(_thread).setdefault("kept", {})


def _make_room(kept: dict[str, _Kept]) -> None:
    def atoms() -> int:
        return sum(each.context.getSystem().getNumParticles() for each in kept.values())

    while len(kept) >= _MOST_CONTEXTS or atoms() > _MOST_ATOMS:
        del kept[next(iter(kept))]


def release_context() -> None:
    """Free the Contexts that this thread keeps."""
    _kept().clear()


def _seed_streams(system: openmm.System, integrator: openmm.Integrator, seed: int, platform: str) -> None:
    """GPU platforms have one stream in a Context, and refuse two different seeds."""
    sources: list[Any] = [*system.getForces(), integrator]
    if isinstance(integrator, openmm.CompoundIntegrator):
        sources += [integrator.getIntegrator(index) for index in range(integrator.getNumIntegrators())]
    for index, source in enumerate(sources):
        if hasattr(source, "setRandomNumberSeed"):
            source.setRandomNumberSeed(derive_seed(seed, 0 if is_gpu(platform) else index))


def _system_for_dynamics(system: openmm.System, device: Device) -> openmm.System:
    """The System of every dynamics Context passes through here, and may come back with other forces of equal effect."""
    if device.platform != "CPU" or not device.accelerated or system.getNumParticles() < _FEWEST_ACCELERATED:
        return original_system(system)
    from openmm_kb.forces.accelerated.system import accelerated  # numba takes a while to load

    threads = _properties(device).get("Threads")
    return accelerated(system, None if threads is None else int(threads))[0]


def _properties(device: Device) -> dict[str, str]:
    """A worker keeps to its share of the machine. In the user's own thread, the user's device holds."""
    chosen = current_share().properties(choose_platform(device.platform))
    if not on_worker():
        threads = chosen.get("Threads")
        chosen.update(device.place)
        if threads is not None:
            chosen["Threads"] = min(threads, chosen["Threads"], key=int)
    return {**chosen, **device.properties}


def dynamics_context(
    system: openmm.System,
    integrator: openmm.Integrator,
    where: DeviceLike = None,
    properties: Mapping[str, str] | None = None,
    *,
    seed: int | None,
) -> openmm.Context:
    """A new Context to be stepped. Its System may hold other forces than `system`: find one by `force_named`.

    Args:
        system: One of ours, never the user's, since its seeds are set.
        integrator: Likewise.
        where: A platform, or a Device.
        properties: Platform properties that override those of `where`.
        seed: Starts every random stream. None leaves the seeds as they are.
    """
    device = as_device(where, properties)
    if seed is not None:
        _seed_streams(system, integrator, seed, device.platform)
    system = _system_for_dynamics(system, device)
    return open_context(system, integrator, choose_platform(device.platform), _properties(device), device.triclinic)


def force_named(context: openmm.Context, name: str) -> Any:
    """The Context's own force of that name, through which its parameters can be updated."""
    (found,) = (force for force in context.getSystem().getForces() if force.getName() == name)
    return found


def simulation_of(topology: app.Topology, context: openmm.Context) -> app.Simulation:
    """A Simulation around an existing Context. OpenMM's constructor would make another."""
    simulation = app.Simulation.__new__(app.Simulation)
    simulation.topology, simulation.context, simulation.reporters = topology, context, []
    simulation.system, simulation.integrator = context.getSystem(), context.getIntegrator()
    simulation._usesPBC = simulation.system.usesPeriodicBoundaryConditions()  # read by Simulation.step
    return simulation


class ContextRecipe:
    """Copies of a System and an integrator, from which any worker can make its Context.

    `platform` may be a Device. Without one, each worker takes the fastest platform that it has.
    """

    def __init__(
        self,
        system: openmm.System,
        integrator: openmm.Integrator,
        platform: DeviceLike = None,
        properties: Mapping[str, str] | None = None,
    ) -> None:
        if any(force.getName() == BIAS_FORCE_NAME for force in system.getForces()):
            raise InputError(
                "the System holds the plugin's kinetic bias, under which no equilibrium or unbiased run is possible; "
                "pass the System as it was before add_kinetic_bias"
            )
        self.properties = dict(properties or {})
        self._device = None if platform is None else as_device(platform)
        self.platform = None if self._device is None else self._device.platform
        if self._device is not None:
            warn_of_missed_pairs(system, self.platform, self._device.triclinic)
        self._accelerated = wants_acceleration() if self._device is None else self._device.accelerated
        self._key = uuid.uuid4().hex
        self._tilted = False
        try:
            self._parts = pickle.dumps((system, integrator))
        except Exception as error:
            raise InputError(
                f"the System or integrator cannot be copied for the workers ({error}); "
                "a PythonForce needs a function defined at the top level of a module"
            ) from error

    def expect_box(self, box: Any) -> None:
        """Note a box that the Contexts will have to take. A GPU must know of a tilt before it compiles."""
        self._tilted = self._tilted or is_triclinic(box)

    def context(self, seed: int, *, triclinic: bool = False) -> openmm.Context:
        """This worker's Context, which holds whatever state the last task left in it.

        On Reference every random stream restarts from `seed`. Elsewhere a restart costs as much as a new Context,
        so the streams carry on from the seed of the worker's first task. Say `triclinic` if it is to take a tilted
        box although the System's default box is rectangular.
        """
        kept, triclinic = _kept(), triclinic or self._tilted
        mine = kept.pop(self._key, None)
        if mine is None or mine.share != current_share() or (triclinic and not mine.takes_tilt):
            del mine
            _make_room(kept)
            try:
                mine = self._open(seed, triclinic)
            except openmm.OpenMMException:
                if not kept:
                    raise
                kept.clear()  # the others may have filled the device's memory
                mine = self._open(seed, triclinic)
        elif mine.context.getPlatform().getName() == "Reference":
            _seed_streams(mine.context.getSystem(), mine.context.getIntegrator(), seed, "Reference")
            mine.context.reinitialize()
        kept[self._key] = mine
        return mine.context

    def _open(self, seed: int, triclinic: bool) -> _Kept:
        system, integrator = pickle.loads(self._parts)
        device = as_device(self._device, self.properties)
        device = replace(device, triclinic=device.triclinic or triclinic, accelerated=self._accelerated)
        takes_tilt = (
            device.triclinic or not is_gpu(device.platform) or is_triclinic(system.getDefaultPeriodicBoxVectors())
        )
        return _Kept(dynamics_context(system, integrator, device, seed=seed), current_share(), takes_tilt)
