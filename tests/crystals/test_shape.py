"""Miller indices, and the Wulff and BFDH shapes."""

import itertools

import gemmi
import numpy as np
import pytest
from scipy.spatial import ConvexHull
from support.crystals import cell_in_angstroms, cif_text, read_cif, real_crystal

import openmm_kb as kb
from openmm_kb.crystals.faces import as_face, face_name, layer_spacing


def cubic(folder, group):
    text = cif_text((6, 6, 6, 90, 90, 90), [("Ar", 0, 0, 0)], f"_symmetry_space_group_name_H-M {group}")
    return read_cif(folder, text)


@pytest.mark.parametrize(
    "given", ["20-1", "2,0,-1", "(2 0 −1)", "4, 0, -2", "20-2-1", (2, 0, -1), np.array([2, 0, -1])]
)
def test_ways_to_write_a_face(given):
    assert as_face(given) == (2, 0, -1)


@pytest.mark.parametrize("given", ["000", "01", "1011", "1.5,0,0", "abc", "", (1.0, 0, 0), 110, "31,1,0"])
def test_what_is_not_a_face(given):
    with pytest.raises(kb.InputError, match="face"):
        as_face(given)


def test_names_read_back():
    for face in [(1, -1, 0), (12, 0, -1), (-1, 10, 1)]:
        assert as_face(face_name(face)) == face


@pytest.mark.parametrize("name", ["benzene", "naphthalene", "urea", "paracetamol"])
def test_layer_spacing_is_that_of_the_first_reflection_present(data, name):
    crystal = real_crystal(data, name)
    cell, group = gemmi.UnitCell(*cell_in_angstroms(crystal)), gemmi.SpaceGroup(crystal.space_group).operations()
    for face in {as_face(hkl) for hkl in itertools.product(range(-2, 3), repeat=3) if any(hkl)}:
        present = next(hkl for n in (1, 2) if not group.is_systematically_absent(hkl := [n * i for i in face]))
        assert layer_spacing(crystal, face) == pytest.approx(cell.calculate_d(present) / 10)


def test_regular_truncated_octahedron(tmp_path):
    shape = kb.wulff_shape(cubic(tmp_path, "Fm-3m"), {"111": 1.0, "100": 2 / 3**0.5, "110": 2.0})
    squares = 6 / (6 + 12 * 3**0.5)
    assert [share.value for share in shape.area_fractions.values()] == pytest.approx([1 - squares, squares, 0])
    assert sorted(len(polygon) for polygon in shape.polygons) == [0] * 12 + [4] * 6 + [6] * 8
    corners = np.concatenate(shape.polygons)
    assert ConvexHull(corners).volume == pytest.approx(1)
    assert shape.scale_to_reach(2 * corners) == pytest.approx(2)


def test_cuboid_and_the_errors_of_its_areas():
    gammas = {"100": kb.Estimate(50, 0.5), "010": 100, "001": 100}
    share = kb.wulff_shape(kb.read_crystal("benzene"), gammas).area_fractions[1, 0, 0]
    # Areas go as 1/γ, so the share is 1/(1 + γ/50), whose slope at 50 is −1/200. The spread is of 200 draws.
    assert share.value == pytest.approx(0.5)
    assert share.error == pytest.approx(0.5 / 200, rel=0.2)


@pytest.mark.parametrize(
    ("group", "faces"), [("Pm-3m", {(1, 0, 0)}), ("Im-3m", {(1, 1, 0)}), ("Fm-3m", {(1, 1, 1), (1, 0, 0)})]
)
def test_bfdh_shapes_of_the_cubic_lattices(tmp_path, group, faces):
    assert set(kb.bfdh_shape(cubic(tmp_path, group)).faces) == faces


@pytest.mark.parametrize("name", ["naphthalene", "benzoic", "terephthalic"])
def test_no_other_plane_cuts_the_bfdh_shape(data, name):
    crystal = real_crystal(data, name)
    shape = kb.bfdh_shape(crystal)
    corners = np.concatenate(shape.polygons)
    scale = shape.distances[0] * layer_spacing(crystal, shape.faces[0])
    for face in {as_face(hkl) for hkl in itertools.product(range(-3, 4), repeat=3) if any(hkl)}:
        normal = np.linalg.solve(crystal.box, face)
        assert (corners @ normal).max() / np.linalg.norm(normal) <= scale / layer_spacing(crystal, face) + 1e-9


@pytest.mark.parametrize(
    ("gammas", "message"),
    [
        ({"100": 1, "010": 1}, "do not enclose a shape; those of the BFDH rule do"),
        ({"111": 1, "1-11": 2}, "one form"),
        ({"111": -1}, "positive"),
        ({"111": float("nan")}, "positive"),
    ],
)
def test_refusals(gammas, message):
    with pytest.raises(kb.InputError, match=message):
        kb.wulff_shape(kb.read_crystal("benzene"), gammas)


def test_plot_shows_each_forms_share():
    shape = kb.wulff_shape(kb.read_crystal("benzene"), {"100": 1, "010": 2, "001": 2})
    [bars] = [axes for axes in shape.plot().axes if axes.name != "3d"]
    assert [bar.get_width() for bar in bars.patches] == pytest.approx([50, 25, 25])
