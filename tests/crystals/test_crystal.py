import gemmi
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import openmm_kb as kb
from openmm_kb.crystals.crystal import box_of_cell, cell_parameters, hill_formula


def test_box_agrees_with_gemmi():
    cell = [0.5, 0.7, 1.1, 72, 104, 87]
    assert box_of_cell(cell) == pytest.approx(np.array(gemmi.UnitCell(*cell).orth.mat.tolist()).T)
    assert cell_parameters(box_of_cell(cell)) == pytest.approx(cell)


def test_hill_formula():
    assert hill_formula(["Cl", "H", "Br", "C", "H"]) == "CH2BrCl"
    assert hill_formula(["H", "Cl"]) == "ClH"


def test_supercell():
    crystal = kb.read_crystal("benzoic_acid")
    large = crystal.supercell((2, 1, 3))
    assert large.density == pytest.approx(crystal.density)
    assert large.centres[4:8] == pytest.approx(crystal.centres + crystal.box[2])
    assert (len(large.molecules), large.bonds.max(), large.space_group) == (24, 24 * 15 - 1, "P 1")
    with pytest.raises(kb.InputError, match="three whole numbers"):
        crystal.supercell(2)


def test_strain_keeps_molecules_rigid_and_centres_fractional():
    crystal = kb.read_crystal("benzoic_acid")
    strained = crystal.with_box(box_of_cell(crystal.cell * [1.05, 0.98, 1, 1, 1.04, 1]))
    assert strained.centres @ np.linalg.inv(strained.box) == pytest.approx(crystal.centres @ np.linalg.inv(crystal.box))
    assert pdist(strained.molecules[1].positions) == pytest.approx(pdist(crystal.molecules[1].positions))
    with pytest.raises(kb.InputError, match="handedness"):
        crystal.with_box(-crystal.box)


def test_symmetry_fixes_two_angles_of_a_monoclinic_cell():
    crystal = kb.read_crystal("benzoic_acid")
    box = crystal.symmetrized(box_of_cell([0.5, 0.6, 2, 91, 100, 88]))
    assert cell_parameters(box) == pytest.approx([0.5, 0.6, 2, 90, 100, 90])
