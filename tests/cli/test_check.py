import dataclasses
import sys

import numpy as np
import openmm
import pytest

from openmm_kb.checks import forces, report
from openmm_kb.checks.specimen import Specimen
from openmm_kb.cli.main import main

wall = forces.FORCES["wall"]


def check(capsys, *arguments):
    with pytest.raises(SystemExit) as end:
        main(["check", *arguments])
    return end.value.code, "".join(capsys.readouterr())


def with_extra(energy):
    """The wall's check, with a term on one atom that its formula lacks."""
    (case,) = wall(Specimen(None))
    case.system.addForce(extra := openmm.CustomExternalForce(energy.format(x=float(case.positions[7, 0]))))
    extra.addParticle(7)
    return {"wall": lambda _: [case]}


@pytest.mark.parametrize("name", ["Reference", "cpu"])
def test_every_force_passes(capsys, name):
    code, printed = check(capsys, "--platform", name)
    assert code == 0, printed
    assert printed.count(" ok ") == len(forces.FORCES)


@pytest.mark.parametrize("energy", ["1", "x - {x!r}", "sqrt(-1 - x^2)"], ids=["energy", "force", "NaN"])
def test_a_small_error_fails(capsys, monkeypatch, energy):
    monkeypatch.setattr(forces, "FORCES", with_extra(energy))
    code, printed = check(capsys, "--platform", "Reference")
    assert code == 1
    assert "FAILED" in printed and "passed: 0. Failed: 1" in printed


def test_a_force_that_raises_does_not_stop_the_others(capsys, monkeypatch):
    def too_few(specimen):
        return [dataclasses.replace(case, positions=np.zeros((1, 3))) for case in wall(specimen)]

    monkeypatch.setattr(forces, "FORCES", {"broken": too_few, "wall": wall})
    code, printed = check(capsys, "--platform", "Reference")
    assert code == 1
    assert "wrong number of positions" in printed and "passed: 1. Failed: 1" in printed


def test_a_platform_without_a_device_is_named_and_is_an_error_only_if_asked_for(capsys, monkeypatch):
    monkeypatch.setattr(forces, "FORCES", {"wall": wall})
    monkeypatch.setattr(report, "_obstacle", lambda platform: None if platform.getName() == "CPU" else "no device")
    code, printed = check(capsys)
    assert code == 0
    assert "Reference: cannot run here (no device)" in printed and "passed: 1." in printed
    assert check(capsys, "--platform", "Reference") == (1, "error: the Reference platform cannot run here: no device\n")
    assert "no platform 'Metal'" in check(capsys, "--platform", "Metal")[1]


def test_a_plugin_that_is_missing_or_does_not_load(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(forces, "FORCES", {})
    monkeypatch.setattr(report.plugin, "PLATFORMS", ["Reference"])
    monkeypatch.setitem(sys.modules, "openmm_kb_gpu", None)
    code, printed = check(capsys, "--platform", "Reference")
    assert code == 0 and "not installed" in printed

    monkeypatch.delitem(sys.modules, "openmm_kb_gpu")
    (tmp_path / "openmm_kb_gpu.py").write_text("raise ImportError('built against another OpenMM')")
    monkeypatch.syspath_prepend(tmp_path)
    code, printed = check(capsys, "--platform", "Reference")
    assert code == 1 and "built against another OpenMM" in printed


@pytest.mark.parametrize("platform", ["OpenCL"], indirect=True)
def test_a_gpu_is_held_to_the_cpu_on_the_device_and_in_the_precision_asked_for(platform, capsys, monkeypatch):
    asked = []
    monkeypatch.setattr(forces, "FORCES", {})
    monkeypatch.setattr(report.device, "checks", lambda where: asked.append(where) or {"stale": lambda: 0.01})
    code, printed = check(capsys, "--platform", "OpenCL", "--device", "0", "--precision", "Mixed")
    assert code == 1 and "OpenCL against CPU" in printed and "Failed: 1" in printed
    assert (asked[0].place["DeviceIndex"], asked[0].properties) == ("0", {"Precision": "mixed"})
    assert "has no device 99" in check(capsys, "--platform", "OpenCL", "--device", "99")[1]
    assert "needs its GPU platform" in check(capsys, "--device", "0")[1]
    assert "one of single, mixed, double" in check(capsys, "--precision", "half")[1]
