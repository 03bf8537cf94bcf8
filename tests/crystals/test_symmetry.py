"""A cell saved in P1 gets its symmetry back, in its own axes."""

import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.crystals import cif_text, read_cif, real_crystal

import openmm_kb as kb
from openmm_kb.crystals.crystal import cell_parameters
from openmm_kb.crystals.symmetry import face_images


def saved_in_p1(folder, crystal, basis=None, origin=0.0, noise=0.0):
    """The crystal in the cell whose edges are `basis` times its own, with every atom listed once."""
    box = crystal.box if basis is None else np.array(basis) @ crystal.box
    shifts = np.array(list(itertools.product(range(-2, 3), repeat=3))) @ crystal.box
    fractional = ((crystal.positions + shifts[:, None]).reshape(-1, 3) @ np.linalg.inv(box) + origin).round(7) % 1
    _, distinct = np.unique((fractional + 3e-4 / 7).round(4) % 1, axis=0, return_index=True)
    fractional += np.random.default_rng(0).uniform(-noise, noise, fractional.shape) @ np.linalg.inv(box)
    atoms = [(crystal.elements[k % len(crystal.elements)], *fractional[k]) for k in distinct]
    return read_cif(folder, cif_text(cell_parameters(box) * [10, 10, 10, 1, 1, 1], atoms))


def shares(crystal):
    fractions = sorted(share.value for share in kb.bfdh_shape(crystal).area_fractions.values())
    return [share for share in fractions if share > 1e-4]


@pytest.mark.filterwarnings("error::openmm_kb.KBWarning")
@pytest.mark.parametrize("name", ["naphthalene", "paracetamol", "urea", "benzene"])
def test_the_files_own_setting_and_faces_come_back(tmp_path, data, name):
    known = real_crystal(data, name)
    found = saved_in_p1(tmp_path, known, origin=np.array([0.13, 0.29, 0.41]), noise=2e-4)
    assert found.space_group == known.space_group
    assert set(kb.bfdh_shape(found).faces) == set(kb.bfdh_shape(known).faces)


@settings(max_examples=6, derandomize=True, deadline=None)
@given(order=st.sampled_from([(0, 1, 2), (1, 2, 0), (2, 0, 1)]), shear=st.integers(-1, 1), repeats=st.integers(1, 2))
def test_the_shape_is_the_same_in_any_cell(tmp_path_factory, order, shear, repeats):
    known = kb.read_crystal("benzene")
    basis = np.array([[repeats, 0, 0], [shear, 1, 0], [0, 0, 1]])[list(order)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kb.KBWarning)
        found = saved_in_p1(tmp_path_factory.mktemp("cell"), known, basis, 0.17)
    assert found.density == pytest.approx(known.density)
    assert shares(found) == pytest.approx(shares(known), abs=1e-4)


def salt(folder):
    atoms = [("Na", 0, 0, 0), ("Cl", 0.5, 0.5, 0.5)]
    return read_cif(folder, cif_text((5.64,) * 3 + (90,) * 3, atoms, "_symmetry_space_group_name_H-M Fm-3m"))


def test_a_supercell_says_what_its_indices_mean(tmp_path):
    with pytest.warns(
        kb.KBWarning, match=r"2 times the volume .*5.640, 5.640, 5.640 Å.* number 225.* is here \(2h, k, l\)"
    ):
        found = saved_in_p1(tmp_path, salt(tmp_path), np.diag([2, 1, 1]))
    assert {tuple(face) for face in np.abs(face_images(found, (2, 1, 0))).tolist()} == {(2, 1, 0), (2, 0, 1), (0, 1, 1)}


@pytest.mark.parametrize(
    ("basis", "message"), [(np.diag([1, 1, 2]), r"\(h, k, 2l\)"), (np.diag([2, 2, 2]), r"\(2h, 2k, 2l\)")]
)
def test_a_supercell_keeps_the_order_of_its_axes(tmp_path, data, basis, message):
    with pytest.warns(kb.KBWarning, match=message):
        saved_in_p1(tmp_path, real_crystal(data, "naphthalene"), basis)


def test_a_primitive_cell_has_the_conventional_cells_shape(tmp_path):
    known = salt(tmp_path)
    with pytest.warns(kb.KBWarning, match="1/4 times the volume"):
        found = saved_in_p1(tmp_path, known, (1 - np.eye(3)) / 2)
    assert shares(found) == pytest.approx(shares(known))


def test_a_cell_without_symmetry_gets_none(tmp_path):
    assert len(saved_in_p1(tmp_path, kb.read_crystal("benzene"), noise=0.008).rotations) == 1
