"""Oriented cells hold the same crystal, with the face on top, in a box that OpenMM takes."""

import numpy as np
import openmm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.crystals import cif_text, distances_within, read_cif, real_crystal

import openmm_kb as kb
from openmm_kb.crystals.faces import as_face
from openmm_kb.crystals.oriented import oriented_cell

FACES = st.tuples(*[st.integers(-3, 3)] * 3).filter(any).map(as_face)


def check(crystal, face, offset):
    cell = oriented_cell(crystal, face, offset, 1.0, 1.2)
    openmm.System().setDefaultPeriodicBoxVectors(*cell.box)  # raises unless the box is in reduced form
    assert (np.diag(cell.box) >= np.array([1.0, 1.0, 1.2]) - 1e-9).all()
    assert cell.density == pytest.approx(crystal.density)

    # The last cell's molecules are those of the crystal, turned by a proper rotation that takes the normal to +z.
    z = len(crystal.molecules)
    for old, new in zip(crystal.molecules, cell.molecules[-z:], strict=True):
        arms, turned = old.positions - old.centre, new.positions - new.centre
        normal = np.linalg.solve(crystal.box, face)
        assert turned[:, 2] == pytest.approx(arms @ normal / np.linalg.norm(normal), abs=1e-9)
        if len(old) > 2:
            assert np.cross(turned[0], turned[-1])[2] == pytest.approx(
                np.cross(arms[0], arms[-1]) @ normal / np.linalg.norm(normal), abs=1e-9
            )
        near = [distances_within(c.positions, c.box, m.positions[:1], 0.6137) for c, m in ((crystal, old), (cell, new))]
        assert near[1] == pytest.approx(near[0], abs=1e-9)
        layers = new.centre[2] * np.linalg.norm(normal) - (old.centre @ normal - offset)
        assert layers == pytest.approx(round(layers), abs=1e-9)
    assert (cell.centres[:, 2] >= 0).all() and (cell.centres[:, 2] < cell.box[2, 2]).all()


@pytest.mark.parametrize("name", ["naphthalene", "terephthalic", "urea"])
def test_any_face_of_a_real_crystal(data, name):
    crystal = real_crystal(data, name)
    given(FACES)(lambda face: check(crystal, face, 0.137))()


@pytest.mark.parametrize(
    ("cell", "group", "site"),
    [
        ((5.3, 5.3, 5.3, 90, 90, 90), "Fm-3m", (0, 0, 0)),
        ((3.8, 3.8, 6.2, 90, 90, 120), "P63/mmc", (1 / 3, 2 / 3, 0.25)),
    ],
)
def test_lattices_on_the_edge_of_reduced_form(tmp_path, cell, group, site):
    crystal = read_cif(tmp_path, cif_text(cell, [("Ar", *site)], f"_symmetry_space_group_name_H-M {group}"))
    for indices in np.ndindex(4, 4, 3):
        if indices != (1, 1, 0):
            check(crystal, as_face(np.array(indices) - [1, 1, 0]), 0.137)


def test_build_crystal_sizes_its_box_for_the_cutoff(data):
    crystal, molecule = real_crystal(data, "naphthalene"), data / "molecules/naphthalene.prmtop"
    for options, least in (({}, 1.6), ({"face": "2,0,-1", "thickness": 3}, [1.6, 1.6, 3])):
        topology, system, positions = kb.build_crystal(crystal, molecule, cutoff=0.8, **options)
        box = np.array([row._value for row in system.getDefaultPeriodicBoxVectors()])
        assert (np.diag(box) >= least).all()
        assert len(positions) == system.getNumParticles() == topology.getNumAtoms()
        assert len(positions) / np.linalg.det(box) == pytest.approx(36 / crystal.volume)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"repeats": (1, 1, 1)}, "less than twice the cutoff"),
        ({"repeats": (100, 100, 100)}, "limit is 2,000,000"),
        ({"face": "111", "cutoff": 14}, "lengths are in nm"),
        ({"face": "111", "repeats": (4, 4, 4)}, "not both"),
        ({"thickness": 3}, "needs a face"),
        ({"face": "111", "thickness": 1}, "at least twice the cutoff"),
        ({"face": "111:2"}, "there is no cut 2"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(kb.InputError, match=message):
        kb.build_crystal("benzene", data / "molecules/benzene.prmtop", **options)
