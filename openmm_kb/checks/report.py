"""Runs the checks on each platform, and prints each result as it comes."""

import functools
import importlib
import importlib.util
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import openmm

from openmm_kb.checks import device, forces, plugin
from openmm_kb.core.errors import InputError, KBError
from openmm_kb.core.platforms import Device, choose_platform, is_gpu, probe_context
from openmm_kb.crystals.supercell import build_crystal
from openmm_kb.runs.share import devices

_PRECISIONS = ("single", "mixed", "double")
_NARROW = (-15.5, -15)  # kJ/mol; the usual (-20, -15) would take every molecule of a crystal, and so move no energy


@contextmanager
def _quiet() -> Iterator[None]:
    """Drops what native code prints: OpenMM warns of an unsupported OpenCL once for every Context."""
    kept = os.dup(1)
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def _obstacle(platform: openmm.Platform, **properties: str) -> str | None:
    """Why the platform cannot run anything here."""
    system = openmm.System()
    system.addParticle(1.0)
    try:
        probe_context(system, platform, properties)
    except openmm.OpenMMException as error:
        return str(error)
    return None


class Report:
    """Prints a line for each check, and counts them."""

    def __init__(self) -> None:
        self.passed = self.failed = 0

    def _line(self, name: str, text: str) -> None:
        print(f"  {name:<30}{text}", flush=True)

    def _fail(self, name: str, why: object) -> None:
        self.failed += 1
        self._line(name, f"FAILED   {why}")

    def _verify(self, name: str, measure: Callable[[], float], tolerance: float) -> None:
        try:
            with _quiet():
                error = measure()
        except (openmm.OpenMMException, KBError) as problem:
            return self._fail(name, problem)
        if not error <= tolerance:
            return self._fail(name, f"relative error {error:.0e}, above {tolerance:.0e}")
        self.passed += 1
        self._line(name, f"ok       relative error {error:.0e}")

    def _plugin(self, platform: openmm.Platform, place: Mapping[str, str]) -> None:
        if importlib.util.find_spec("openmm_kb_gpu") is None:
            return self._line("plugin", "not installed")
        try:
            importlib.import_module("openmm_kb_gpu")
        except ImportError as problem:
            return self._fail("plugin", problem)
        if place:
            return self._line("plugin", "checked only on the default device, without --device")
        failed = self.failed
        for precision, tolerance in plugin.TOLERANCES.items():
            name = f"plugin, {precision} precision"
            with _quiet():
                lacking = _obstacle(platform, Precision=precision)
            if lacking:
                self._line(name, "not on this device")
            else:
                self._verify(name, functools.partial(plugin.plugin_error, platform, precision), tolerance)
        if self.failed == failed:
            parts = build_crystal("benzoic_acid", "benzoic-acid", repeats=(6, 6, 3))
            with _quiet():
                plain, device, host = 1e3 * np.median(plugin.step_times(parts, platform, _NARROW), axis=0)
            print(
                f"  A step of {parts[0].getNumResidues()} benzoic acids takes {plain:.3g} ms. Under a bias every "
                f"{plugin.INTERVAL} steps it takes {device:.3g} ms with the plugin, {host:.3g} ms with the reporter."
            )

    def check(self, where: Device) -> None:
        for name in forces.FORCES:
            self._verify(name, functools.partial(forces.force_error, name, where), forces.TOLERANCE)
        if where.platform in plugin.PLATFORMS:
            self._plugin(choose_platform(where.platform), where.place)
        if is_gpu(where.platform):
            print(f"{where.platform} against CPU, in a large triclinic box, after dynamics and after jumps", flush=True)
            for name, measure in device.checks(where).items():
                self._verify(name, measure, device.TOLERANCE)


def _device(platform: openmm.Platform, index: int | None, precision: str | None) -> Device:
    """The options apply to GPU platforms alone."""
    if not is_gpu(platform):
        return Device(platform.getName())
    properties = {} if precision is None else {"Precision": precision.lower()}
    if index is None:
        return Device(platform.getName(), properties)
    found = devices(platform)
    if not 0 <= index < len(found):
        raise InputError(
            f"the {platform.getName()} platform has no device {index}; it has {len(found)}, numbered from 0"
        )
    return Device(platform.getName(), properties, found[index])


def check_platforms(names: Iterable[str], index: int | None = None, precision: str | None = None) -> Report:
    """Checks those platforms, which must work; for none, each that has a device."""
    named = [choose_platform(name) for name in names]
    if precision is not None and precision.lower() not in _PRECISIONS:
        raise InputError(f"precision must be one of {', '.join(_PRECISIONS)}, not {precision!r}")
    if index is not None and not any(map(is_gpu, named)):
        raise InputError("a device's number needs its GPU platform, such as --platform CUDA")
    chosen = []
    for platform in named or map(openmm.Platform.getPlatform, range(openmm.Platform.getNumPlatforms())):
        where = _device(platform, index, precision)
        with _quiet():
            obstacle = _obstacle(platform, **where.place, **where.properties)
        if named and obstacle:
            raise InputError(f"the {where.platform} platform cannot run here: {obstacle}")
        chosen.append((where, obstacle))
    report = Report()
    print(f"OpenMM {openmm.__version__}")
    for where, obstacle in chosen:
        if obstacle:
            print(f"{where.platform}: cannot run here ({obstacle})")
        else:
            print(where.platform, flush=True)
            report.check(where)
    print(f"Checks passed: {report.passed}. Failed: {report.failed}.")
    return report
