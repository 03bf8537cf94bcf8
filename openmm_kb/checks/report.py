"""Runs the checks on each platform, and prints each result as it comes."""

import functools
import importlib
import importlib.util
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import openmm

from openmm_kb.checks import forces, plugin
from openmm_kb.core.errors import InputError, KBError
from openmm_kb.core.platforms import choose_platform, probe_context
from openmm_kb.crystals.supercell import build_crystal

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

    def _plugin(self, platform: openmm.Platform) -> None:
        if importlib.util.find_spec("openmm_kb_gpu") is None:
            return self._line("plugin", "not installed")
        try:
            importlib.import_module("openmm_kb_gpu")
        except ImportError as problem:
            return self._fail("plugin", problem)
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

    def check(self, platform: openmm.Platform) -> None:
        for name in forces.FORCES:
            self._verify(name, functools.partial(forces.force_error, name, platform), forces.TOLERANCE)
        if platform.getName() in plugin.PLATFORMS:
            self._plugin(platform)


def check_platforms(names: Iterable[str]) -> Report:
    """Checks those platforms, which must work; for none, each that has a device."""
    named = [choose_platform(name) for name in names]
    for platform in named:
        if obstacle := _obstacle(platform):
            raise InputError(f"the {platform.getName()} platform cannot run here: {obstacle}")
    report = Report()
    print(f"OpenMM {openmm.__version__}")
    for platform in named or map(openmm.Platform.getPlatform, range(openmm.Platform.getNumPlatforms())):
        if not named and (obstacle := _obstacle(platform)):
            print(f"{platform.getName()}: cannot run here ({obstacle})")
        else:
            print(platform.getName(), flush=True)
            report.check(platform)
    print(f"Checks passed: {report.passed}. Failed: {report.failed}.")
    return report
