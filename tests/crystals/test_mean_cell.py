"""The mean of a fluctuating cell, and the measures of disorder."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.crystals import real_crystal

import openmm_kb as kb
from openmm_kb.crystals.crystal import box_of_cell
from openmm_kb.crystals.mean_cell import mean_cell
from openmm_kb.crystals.site_disorder import LatticeSites

NOISE = np.array([0.002, 0.002, 0.002, 0.3, 0.3, 0.3])


def averaged(crystal, cells):
    noisy = cells + NOISE * np.random.default_rng(1).standard_normal(cells.shape)
    return mean_cell(crystal, np.arange(1.0, len(cells) + 1), np.array([box_of_cell(c) for c in noisy]), 200, 1, [])


def test_mean_cell_has_the_symmetry_and_leaves_out_the_start():
    crystal = kb.read_crystal("benzoic_acid")
    true = crystal.cell * [1.02, 1, 0.99, 1, 1.01, 1]
    result = averaged(crystal, np.array([crystal.cell] * 100 + [true] * 500))
    assert (np.abs(result.crystal.cell - true) < 4 * NOISE / 400**0.5).all()
    assert result.crystal.cell[[3, 5]] == pytest.approx(90, abs=1e-9)
    assert result.cell["a"].error == pytest.approx(0.002 / 400**0.5, rel=0.4)
    assert result.density.value == pytest.approx(
        crystal.density * crystal.volume / np.linalg.det(box_of_cell(true)), 1e-3
    )
    assert "+2.0 %" in str(result) and not result.problems
    assert result.plot().axes[0].lines[0].get_ydata()[100:].mean() == pytest.approx(2, abs=0.1)


def test_drift_is_a_problem():
    crystal = kb.read_crystal("benzoic_acid")
    [problem] = averaged(crystal, np.linspace(crystal.cell, crystal.cell * [1, 1.03, 1, 1, 1, 1], 600)).problems
    assert "b was still drifting (+1.0 %)" in problem


def test_disorder_counts_molecules_that_leave_or_turn(data):
    cell = real_crystal(data, "naphthalene").supercell((2, 2, 2))
    sites, molecules = LatticeSites(cell), cell.positions.reshape(16, 18, 3).copy()
    molecules[0] += cell.box[1]
    molecules[1] = 2 * cell.centres[1] - molecules[1]
    assert sites.disorder(1.03 * molecules.reshape(-1, 3) + 0.4, 1.03 * cell.box) == (0, 0)

    molecules[2:4] += [0.4, 0, 0]
    arms = molecules[5] - cell.centres[5]
    molecules[5] = cell.centres[5] + Rotation.from_rotvec(np.pi / 2 * np.linalg.svd(arms)[2][1]).apply(arms)
    assert sites.disorder(molecules.reshape(-1, 3), cell.box) == (2 / 16, 1 / 16)
