"""The package's side of its interface to native plugins. The plugin's own tests hold the other side."""

import ast
import dataclasses
import tomllib
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement
from support.layouts import mixture

import openmm_kb as kb
from openmm_kb.aggregation.bias import plugin_interface

ROOT = Path(__file__).resolve().parents[3]
PLUGIN = ROOT / "plugins" / "kinetic_bias"


def test_version_1_keeps_its_names():
    fields = """interval steps_on steps_off lower upper cutoff follows_box max_share selected starts atoms parents
        charges types coefficients special_sites special_values parameters"""
    assert set(fields.split()) <= {field.name for field in dataclasses.fields(plugin_interface.BiasDescription)}
    assert (plugin_interface.FORCE_NAME, plugin_interface.LOG_VERSION) == ("KineticBiasForce", 1)
    plugin_interface.require(1)
    for version, older in ((0, "the plugin"), (2, "openmm-kb")):
        with pytest.raises(ImportError, match=f"upgrade {older}"):
            plugin_interface.require(version)


def test_the_description_alone_gives_the_pair_energies():
    topology, system, positions = mixture(2, 3, spacing=0.6)
    bias = plugin_interface.describe(system, topology, 10, (None, -2), species="BZA", schedule=(20, 5))
    assert (bias.steps_on, bias.steps_off, bias.lower, bias.selected.tolist()) == (20, 5, -np.inf, [0, 1])
    sites = np.arange(len(positions))
    assert (bias.parents <= sites).all() and (sites[bias.parents == sites] == bias.starts[:-1]).all()
    pairs = kb.PairEnergies(system).compute(positions, None)
    assert len(pairs) == 10
    for i, j, expected in zip(pairs.i, pairs.j, pairs.total, strict=True):
        a, b = sites[bias.starts[i] : bias.starts[i + 1], None], sites[bias.starts[j] : bias.starts[j + 1]]
        r = np.linalg.norm(positions[bias.atoms[a]] - positions[bias.atoms[b]], axis=2)
        c12, c6, c4 = np.moveaxis(bias.coefficients[bias.types[a], bias.types[b]], -1, 0)
        energy = 138.935458 * bias.charges[a] * bias.charges[b] / r + c12 / r**12 - c6 / r**6 - c4 / r**4
        assert energy.sum() == pytest.approx(expected, abs=1e-5)


def test_the_plugin_uses_nothing_else_and_accepts_this_version():
    for file in (PLUGIN / "openmm_kb_gpu").glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "openmm_kb":
                allowed = {"openmm_kb": kb.__all__, "openmm_kb.aggregation.bias": ["plugin_interface"]}
                assert {alias.name for alias in node.names} <= set(allowed.get(node.module, ())), file.name
            if isinstance(node, ast.Attribute):
                assert node.attr == "__name__" or not node.attr.startswith("_"), file.name
                assert ast.unparse(node.value) != "plugin_interface" or node.attr in plugin_interface.__all__
    own, plugin = (tomllib.loads((folder / "pyproject.toml").read_text())["project"] for folder in (ROOT, PLUGIN))
    assert own["version"] in Requirement(plugin["dependencies"][0]).specifier
