"""The choice of an OpenMM platform and device, and the one call that opens a Context on it.

`runs.contexts` builds on this for dynamics. The Contexts that only evaluate energies are here, where forces reach them.
"""

import functools
import itertools
import os
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import openmm

from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.internals import bare

ACCELERATE_VARIABLE = "OPENMM_KB_ACCELERATE"
# Platform properties that say how to compute, and those that say where, which mean nothing to another worker.
_MANNER = ("Precision", "DeterministicForces", "UseCpuPme", "DisablePmeStream", "UseBlockingSync")
_PLACE = ("DeviceIndex", "OpenCLPlatformIndex", "Threads")


def _installed() -> dict[str, openmm.Platform]:
    platforms = map(openmm.Platform.getPlatform, range(openmm.Platform.getNumPlatforms()))
    return {platform.getName().lower(): platform for platform in platforms}


def _has_gpu(platform: openmm.Platform) -> bool:
    system = openmm.System()
    system.addParticle(1.0)
    try:
        devices = platform.getDevices()
        if all("portable computing" in dict(device).get("OpenCLPlatformName", "").lower() for device in devices):
            return False
        open_context(system, openmm.VerletIntegrator(0.001), platform, {})
    except openmm.OpenMMException:
        return False
    return True


@functools.cache
def _fastest() -> str:
    installed = _installed()
    gpus = (name for name in ("cuda", "hip", "opencl") if name in installed and _has_gpu(installed[name]))
    return next(gpus, "cpu" if "cpu" in installed else "reference")


def choose_platform(name: str | openmm.Platform | None = None) -> openmm.Platform:
    """The platform of that name, in any letter case; by default a working GPU's, or else CPU.

    OpenMM's own default ranks OpenCL above CPU even under PoCL, where it is much the slower.
    """
    if isinstance(name, openmm.Platform):
        return name
    installed = _installed()
    key = _fastest() if name is None else str(name).lower()
    if key not in installed:
        choices = ", ".join(platform.getName() for platform in installed.values())
        raise InputError(f"this OpenMM has no platform {name!r}; choose one of {choices}")
    return installed[key]


def thread_limit() -> int | None:
    """OPENMM_CPU_THREADS, if it is set to a positive number."""
    setting = os.environ.get("OPENMM_CPU_THREADS", "").strip()
    return (int(setting) or None) if setting.isdecimal() else None


def wants_acceleration() -> bool:
    """False if OPENMM_KB_ACCELERATE is 0, no, off or false."""
    return os.environ.get(ACCELERATE_VARIABLE, "").strip().lower() not in ("0", "no", "off", "false")


def is_gpu(platform: str | openmm.Platform) -> bool:
    """Whether the platform runs the code that OpenCL, CUDA and HIP share, on whatever hardware."""
    name = platform if isinstance(platform, str) else platform.getName()
    return name not in ("Reference", "CPU")


def is_triclinic(box: Any) -> bool:
    """Whether box vectors, with or without units, have a tilt."""
    if box is None:
        return False
    return any(bare(box[row][column]) != 0 for row, column in ((1, 0), (2, 0), (2, 1)))


def warn_of_missed_pairs(system: openmm.System, platform: str | None, triclinic: bool = False) -> None:
    """The neighbour list of OpenMM 8.6's Reference platform is incomplete in a triclinic box."""
    if platform != "Reference" or not (triclinic or is_triclinic(system.getDefaultPeriodicBoxVectors())):
        return
    listed = (openmm.NonbondedForce, openmm.CustomNonbondedForce)
    if any(isinstance(force, listed) and force.usesPeriodicBoundaryConditions() for force in system.getForces()):
        warnings.warn(
            "OpenMM's Reference platform can miss pairs of atoms in a triclinic box; use the CPU platform or a GPU",
            KBWarning,
            stacklevel=3,
        )


def wrap_together(system: openmm.System, atoms: Iterable[int]) -> None:
    """Add a force without energy, which makes GPU platforms wrap these atoms into the box as one piece.

    They wrap each molecule on its own, which tears apart what an RMSDForce sees. Barostats and reporters still
    know the molecules apart.
    """
    links = openmm.CustomCompoundBondForce(2, "0")
    links.setName("atoms that are wrapped together")
    for pair in itertools.pairwise(sorted(map(int, atoms))):
        links.addBond(pair)
    system.addForce(links)


@dataclass(frozen=True)
class Device:
    """Where and how a Context computes, in a form that can be sent to a worker.

    Attributes:
        platform: The platform's name.
        properties: Platform properties that hold on every worker, such as the precision.
        place: The device's index or the number of threads, which hold only in the process that chose them.
        triclinic: Whether the box is tilted or may become so, whatever the System's default box.
        accelerated: Whether dynamics on the CPU platform uses `accelerate`.
    """

    platform: str
    properties: Mapping[str, str] = field(default_factory=dict)
    place: Mapping[str, str] = field(default_factory=dict)
    triclinic: bool = False
    accelerated: bool = field(default_factory=wants_acceleration)

    @classmethod
    def of(cls, context: openmm.Context, platform: str | openmm.Platform | None = None) -> "Device":
        """That of a user's Context. On another `platform` only the precision and the box's shape carry over."""
        own = context.getPlatform()
        chosen = own if platform is None else choose_platform(platform)
        values = {name: own.getPropertyValue(context, name) for name in own.getPropertyNames()}
        if chosen.getName() != own.getName():
            values = {name: values[name] for name in {"Precision"} & set(values) & set(chosen.getPropertyNames())}
        flexible = any(isinstance(f, openmm.MonteCarloFlexibleBarostat) for f in context.getSystem().getForces())
        return cls(
            platform=chosen.getName(),
            properties={name: value for name, value in values.items() if name in _MANNER},
            place={name: value for name, value in values.items() if name in _PLACE},
            triclinic=flexible or is_triclinic(context.getState().getPeriodicBoxVectors()),
        )


DeviceLike: TypeAlias = Device | str | openmm.Platform | None


def as_device(where: DeviceLike, properties: Mapping[str, str] | None = None) -> Device:
    """A Device from a platform or its name (by default the fastest). `properties` override its own."""
    device = where if isinstance(where, Device) else Device(choose_platform(where).getName())
    return replace(device, properties={**device.properties, **(properties or {})})


def open_context(
    system: openmm.System,
    integrator: openmm.Integrator,
    platform: openmm.Platform,
    properties: Mapping[str, str],
    triclinic: bool = False,
) -> openmm.Context:
    """The package's only call of OpenMM's constructor. Use `probe_context`, `scratch_context` or `runs.contexts`.

    GPU platforms compile for a rectangular box unless the default box is tilted. So with `triclinic` it is given
    a slight tilt while they look, which changes neither the PME grid nor the box that the Context starts with.
    """
    a, b, c = box = system.getDefaultPeriodicBoxVectors()
    tilt = triclinic and is_gpu(platform) and system.usesPeriodicBoundaryConditions() and not is_triclinic(box)
    if tilt:
        system.setDefaultPeriodicBoxVectors(a, b + 1e-3 * a, c)
    try:
        context = openmm.Context(system, integrator, platform, dict(properties))
    finally:
        if tilt:
            system.setDefaultPeriodicBoxVectors(*box)
    if tilt:
        context.setPeriodicBoxVectors(*box)
    return context


def probe_context(
    system: openmm.System,
    where: DeviceLike = None,
    properties: Mapping[str, str] | None = None,
    *,
    precise: bool = False,
) -> openmm.Context:
    """A Context of this very System that evaluates energies and forces, in a box of any shape, and is never stepped.

    Args:
        system: It is not copied, so its forces can update the Context. Leave out thermostats and barostats, which
            on Reference would restart the random numbers of the user's own dynamics.
        where: A platform, or `Device.of(context)` to work beside a user's Context.
        properties: Platform properties that override those of `where`.
        precise: Sum in double precision where the device can, as small differences of large energies need.
    """
    device = as_device(where, properties)
    platform, chosen = choose_platform(device.platform), {**device.place, **device.properties}
    warn_of_missed_pairs(system, device.platform, device.triclinic)
    if precise and "Precision" in platform.getPropertyNames() and chosen.get("Precision", "single") == "single":
        with suppress(openmm.OpenMMException):
            mixed = {**chosen, "Precision": "mixed"}
            return open_context(system, openmm.VerletIntegrator(0.001), platform, mixed, triclinic=True)
    return open_context(system, openmm.VerletIntegrator(0.001), platform, chosen, triclinic=True)


def scratch_context(system: openmm.System, integrator: openmm.Integrator | None = None) -> openmm.Context:
    """A Context on Reference, for constraints, virtual sites, PME parameters or a lone molecule's energy."""
    return open_context(system, integrator or openmm.VerletIntegrator(0.001), choose_platform("Reference"), {})


def copy_parameters(source: openmm.Context | Mapping[str, float], target: openmm.Context) -> None:
    """Give `target` the values of the global parameters that both have. Only those that differ are set."""
    values = dict(source.getParameters()) if isinstance(source, openmm.Context) else source
    if not values:
        return
    for name, present in dict(target.getParameters()).items():
        if values.get(name, present) != present:
            target.setParameter(name, values[name])
