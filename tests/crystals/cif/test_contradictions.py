"""Files whose operations contradict their group, Z or density, and half-filled hydrogen sites."""

from collections import Counter

import numpy as np
import pytest
from support.crystals import cell_in_angstroms, cif_text, p1_atoms, read_cif, same_structure

import openmm_kb as kb
from openmm_kb.crystals.cif.builtin import KNOWN_CRYSTALS
from openmm_kb.crystals.cif.pairs import periodic_pairs

pytestmark = pytest.mark.filterwarnings("error::openmm_kb.KBWarning")

ACID = kb.read_crystal("benzoic_acid")
ALL = ("x,y,z", "-x,-y,-z", "-x,1/2+y,1/2-z", "x,1/2-y,1/2+z")
Z, DENSITY = "_chemical_formula_sum 'C7 H6 O2'\n_cell_formula_units_Z 4", "_exptl_crystal_density_diffrn 1.321"


def acid(folder, name, operations, *stated, atoms=None):
    named = f"_symmetry_space_group_name_H-M '{name}'"
    atoms = atoms or [(site.label, *site.fractional) for site in KNOWN_CRYSTALS["benzoic_acid"].sites]
    symmetry = "\n".join([named, *stated, "loop_", "_symmetry_equiv_pos_as_xyz", *operations])
    return read_cif(folder, cif_text(cell_in_angstroms(ACID), atoms, symmetry))


@pytest.mark.parametrize("listed", [1, 2, 3])
@pytest.mark.parametrize("stated", ["", Z, DENSITY])
def test_a_short_list_gives_way_to_the_named_group(tmp_path, listed, stated):
    with pytest.warns(kb.KBWarning, match=f"{listed} of (its|the) 4"):
        assert same_structure(acid(tmp_path, "P 21/c", ALL[:listed], stated), ACID)


def test_a_short_list_is_right_if_all_atoms_are_listed(tmp_path):
    assert same_structure(acid(tmp_path, "P 21/c", ALL[:1], Z, atoms=p1_atoms(ACID)), ACID)


@pytest.mark.parametrize("name", ["P 1", "P 21/n", "C 2/c", "P b c a"])
def test_a_wrong_name_gives_way_to_the_list(tmp_path, name):
    with pytest.warns(kb.KBWarning, match="names the space group"):
        assert same_structure(acid(tmp_path, name, ALL, DENSITY), ACID)


@pytest.mark.parametrize(
    ("stated", "message"), [(Z, "Z = 4, but its atoms make 2"), (DENSITY, "1.321 g/cm³, but.*0.66")]
)
def test_name_and_list_are_both_short(tmp_path, stated, message):
    with pytest.warns(kb.KBWarning, match=message):
        acid(tmp_path, "P -1", ALL[:2], stated)


def test_a_z_of_other_units_is_no_fault(tmp_path):
    assert same_structure(acid(tmp_path, "P 21/c", ALL, Z.replace("Z 4", "Z 2"), DENSITY), ACID)


def disordered(folder, cell, group, atoms):
    with pytest.warns(kb.KBWarning, match="has disorder"):
        return read_cif(folder, cif_text(cell, atoms, f"_symmetry_space_group_name_H-M '{group}'", ["occupancy"]))


def angles_between_hydrogens(molecule):
    arms = molecule.positions[np.array(molecule.elements) == "H"] - molecule.positions[0]
    arms /= np.linalg.norm(arms, axis=1, keepdims=True)
    return np.degrees(np.arccos((arms @ arms.T)[np.triu_indices(len(arms), 1)]))


def test_eight_half_sites_make_one_tetrahedron(tmp_path):
    atoms = [("N1", 0, 0, 0, 1), ("H1", 0.146, 0.146, 0.146, 0.5), ("Br1", 0.5, 0.5, 0.5, 1)]
    ammonium, bromide = disordered(tmp_path, (4.06, 4.06, 4.06, 90, 90, 90), "P m -3 m", atoms).molecules
    assert (ammonium.formula, bromide.formula) == ("H4N", "Br")
    assert angles_between_hydrogens(ammonium) == pytest.approx([109.47] * 6, abs=0.01)


@pytest.mark.parametrize(
    ("cell", "group", "atoms", "waters"),
    [
        # Ideal tetrahedral nets with O···O of 2.76 Å, and a half-filled site 0.98 Å along each line.
        (
            (4.507, 4.507, 7.36, 90, 90, 120),
            "P 63/m m c",
            [("O", 1 / 3, 2 / 3, 0.0625, 1), ("H1", 1 / 3, 2 / 3, 0.1957, 0.5), ("H2", 0.4517, 0.9034, 0.0181, 0.5)],
            4,
        ),
        ((6.374, 6.374, 6.374, 90, 90, 90), "F d -3 m:1", [("O", 0, 0, 0, 1), ("H", 0.0888, 0.0888, 0.0888, 0.5)], 8),
    ],
)
def test_ice_obeys_the_ice_rules(tmp_path, cell, group, atoms, waters):
    ice = disordered(tmp_path, cell, group, atoms)
    assert Counter(molecule.formula for molecule in ice.molecules) == {"H2O": waters}
    hydrogens = ice.positions[np.array(ice.elements) == "H"] @ np.linalg.inv(ice.box)
    assert len(periodic_pairs(hydrogens, ice.box, 0.15)[0]) == 0


def test_a_methyl_group_on_six_sites_keeps_three(tmp_path):
    atoms = [("C1", 0, 0, 0, 1), ("Cl1", 0, 0, 0.178, 1), ("H1", 0.103, 0, -0.036, 0.5)]
    [molecule] = disordered(tmp_path, (10, 10, 10, 90, 90, 120), "P 6", atoms).molecules
    assert angles_between_hydrogens(molecule) == pytest.approx([109.6] * 3, abs=1)


def test_an_acid_on_a_mirror_keeps_one_proton(tmp_path):
    atoms = [("C1", 0, 0, 0, 1), ("H1", 0, 0, -0.109, 1), ("O1", 0.111, 0, 0.06, 1), ("H2", 0.111, 0, 0.158, 0.5)]
    [molecule] = disordered(tmp_path, (10, 10, 10, 90, 90, 90), "P m m 2", atoms).molecules
    assert molecule.formula == "CH2O2"


def test_sites_that_cannot_be_ordered_are_refused_with_that_cause(tmp_path):
    atoms = [("C1", 0, 0, 0, 1), ("Cl1", 0, 0, 0.175, 1), ("F1", 0.125, 0, -0.046, 0.5)]
    with pytest.raises(kb.InputError, match="do not show which of these partly filled sites belong together"):
        read_cif(tmp_path, cif_text((10, 10, 10, 90, 90, 120), atoms, "_space_group_name_H-M_alt P6", ["occupancy"]))
