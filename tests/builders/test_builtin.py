import numpy as np
import openmm
import pytest
from support.layouts import context_of

import openmm_kb as kb
from openmm_kb.builders.builtin import BUILT_IN, _charmm
from openmm_kb.builders.templates import as_stored
from openmm_kb.builders.water import load_solvent
from openmm_kb.core.read_pair_model import read_pair_model


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_atom_type_is_cgenffs(name):
    """CGenFF's types have a G after the element, and those of CHARMM's other streams do not."""
    assert {atom.type[1] for atom in _charmm()._templates[BUILT_IN[name].template].atoms} == {"G"}


def test_pyridine_has_the_energy_of_cgenffs_own_file():
    """The value is that of PYR1 in charmm36_cgenff.xml of openmmforcefields 0.15.1."""
    pyridine = kb.load_molecule("pyridine")
    turns = np.radians([180, 120, 60, 0, 240, 300, 120, 60, 0, 300, 240])
    positions = (
        np.repeat([0.14, 0.25], [6, 5])[:, None] * np.c_[np.cos(turns), np.sin(turns), 0.1 * np.sin(3 + 2 * turns)]
    )
    energy = context_of(pyridine.system, positions).getState(energy=True).getPotentialEnergy()._value
    assert energy == pytest.approx(113.387, abs=1e-3)
    assert read_pair_model(pyridine.system).charges[0] == pytest.approx(-0.6)


def test_a_new_run_of_pyridine_resumes_as_cgenffs(tmp_path):
    kb.build_liquid("pyridine", 20, cutoff=0.5, equilibration=0, out=tmp_path, platform="CPU", progress=False)
    assert as_stored("pyridine", tmp_path) == "pyridine"


def test_water_suits_the_solute():
    assert load_solvent(" Water", kb.load_molecule("methanol", name="ABC")).force_field == "CHARMM's TIP3P"
    assert load_solvent("water", kb.load_molecule(smiles="CO")).force_field == "TIP3P"


@pytest.mark.slow
def test_liquid_pyridine_has_its_measured_cohesion():
    """Its enthalpy of vaporization, 40.2 kJ/mol, less RT. The protein stream's pyridine gives 45."""
    options = {"density": 0.978, "equilibration": 0, "cutoff": 0.9, "seed": 1, "platform": "CPU", "progress": False}
    liquid = kb.build_liquid("pyridine", 64, **options)
    integrator = openmm.LangevinMiddleIntegrator(298, 5, 0.002)
    integrator.setRandomNumberSeed(1)
    context = openmm.Context(liquid.system, integrator, openmm.Platform.getPlatformByName("CPU"))
    context.setPositions(liquid.positions)
    integrator.step(2500)
    pairs, energies = kb.PairEnergies(liquid.system), []
    for _ in range(10):
        integrator.step(100)
        positions = context.getState(positions=True).getPositions(asNumpy=True)
        energies.append(pairs.compute(positions, liquid.box).total.sum() / 64)
    assert -np.mean(energies) == pytest.approx(37.7, abs=4)
