"""Reading crystals: every real file, the same structures written in other ways, and files that must be refused."""

import re
from collections import Counter

import gemmi
import numpy as np
import pytest
from support.crystals import cell_in_angstroms, cif_path, cif_text, p1_atoms, read_cif, real_crystal, same_structure

import openmm_kb as kb

pytestmark = pytest.mark.filterwarnings("error::openmm_kb.KBWarning")

# The published contents and density of each file, the bonds in one cell, and what the reader must say.
REAL = {
    "benzoic_acid": ({"C7H6O2": 4}, 1.321, 60, None),
    "benzene": ({"C6H6": 4}, 1.070, 48, None),
    "urea": ({"CH4N2O": 2}, 1.368, 14, None),
    "naphthalene": ({"C10H8": 2}, 1.261, 38, None),
    "dmso": ({"C2H6OS": 4}, 1.311, 36, None),
    "paracetamol": ({"C8H9NO2": 4}, 1.338, 80, None),
    "fluorocytosine": ({"C4H4FN3O": 8, "H2O": 20}, 1.552, 144, None),
    "terephthalic": ({"C8H6O4": 1}, 1.579, 18, None),
    "disorder": ({"C8H8F2": 2}, 1.458, 36, r"major component.*Filled: F1A \(63%\).*Left out: F1B \(37%\)"),
    "noH": ({"C3NO": 4}, 1.049, 16, "hydrogens are missing.*C12N4O4.*C12H20N4O4"),
}
BOX = (10, 10, 10, 90, 90, 90)
WATER = [("O1", 0.1, 0.1, 0.1), ("H1", 0.196, 0.1, 0.1), ("H2", 0.076, 0.193, 0.1)]


def test_every_real_file_is_covered(data):
    assert {cif_path(data, name) for name in [*REAL, "MFI"]} == set((data / "crystals").glob("*.cif"))


@pytest.mark.parametrize("name", REAL)
def test_real_file(data, name):
    contents, density, bonds, message = REAL[name]
    if message:
        with pytest.warns(kb.KBWarning, match=message):
            crystal = kb.read_crystal(cif_path(data, name))
    else:
        crystal = kb.read_crystal(cif_path(data, name))
    assert Counter(molecule.formula for molecule in crystal.molecules) == contents
    assert crystal.density == pytest.approx(density, abs=0.001)
    assert len(crystal.bonds) == bonds
    lengths = np.linalg.norm(np.subtract(*crystal.positions[crystal.bonds.T]), axis=1)
    assert lengths.min() > 0.094 and lengths.max() < 0.185  # whole molecules, and no short X-ray bond left
    assert (np.abs(crystal.centres @ np.linalg.inv(crystal.box) - 0.5) < 0.5 + 1e-6).all()


@pytest.mark.parametrize("name", sorted(REAL.keys() - {"disorder"}))
def test_heavy_atoms_lie_where_gemmi_puts_them(data, name):
    crystal = real_crystal(data, name)
    sites = gemmi.read_small_structure(str(cif_path(data, name))).get_all_unit_cell_sites()
    theirs = np.array([site.fract.tolist() for site in sites if site.element.name != "H"])
    ours = (crystal.positions @ np.linalg.inv(crystal.box))[np.array(crystal.elements) != "H"]
    offsets = ours[:, None] - theirs
    assert len(ours) == len(theirs)
    assert np.abs(offsets - offsets.round()).max(axis=2).min(axis=0).max() < 1e-6


def test_framework_has_a_density_but_no_molecules(data):
    with pytest.warns(kb.KBWarning, match="endless framework"):
        crystal = kb.read_crystal(cif_path(data, "MFI"))
    assert crystal.density == pytest.approx(1.838, abs=0.001)
    with pytest.raises(kb.InputError, match=r"endless framework.*O192Si96"):
        _ = crystal.molecules
    with pytest.raises(kb.InputError, match="endless framework"):
        kb.build_crystal(crystal, data / "molecules/benzene.prmtop")


@pytest.mark.parametrize("name", ["benzoic_acid", "benzene"])
def test_built_in_crystal_is_the_published_one(data, name):
    assert same_structure(kb.read_crystal(name.replace("_", "-").upper()), real_crystal(data, name), 1e-6)


def test_conditions_of_the_experiment(data):
    crystal = real_crystal(data, "benzene")
    assert (crystal.temperature, crystal.pressure) == (295, 1500)


@pytest.mark.parametrize(
    ("basis", "symmetry"),
    [
        ([[1, 0, 0], [0, 1, 0], [0, 0, 1]], "_space_group_name_Hall '-P 2ybc'"),
        ([[1, 0, 0], [0, 1, 0], [0, 0, 1]], "_symmetry_space_group_name_H-M P2(1)/c"),
        ([[0, 0, 1], [0, -1, 0], [1, 0, 0]], "_symmetry_space_group_name_H-M 'P 21/a'"),
        ([[1, 0, 0], [0, 1, 0], [1, 0, 1]], "_space_group_name_H-M_alt P2_1/n"),
        ([[0, 0, 1], [1, 0, 0], [0, 1, 0]], "_space_group.name_H-M_alt 'P 1 1 21/a'"),
        ([[0, 1, 0], [0, 0, 1], [1, 0, 0]], "_symmetry_space_group_name_H-M 'P 21/b 1 1'"),
    ],
)
def test_other_settings(tmp_path, basis, symmetry):
    known = kb.read_crystal("benzoic_acid")
    box, molecule = np.array(basis) @ known.box, known.molecules[0]
    cell = cell_in_angstroms(known.with_box(box))
    atoms = [(label, *x) for label, x in zip(molecule.labels, molecule.positions @ np.linalg.inv(box), strict=True)]
    assert same_structure(read_cif(tmp_path, cif_text(cell, atoms, symmetry)), known)


def test_symmetry_copies_listed_twice_in_any_order(tmp_path):
    known = kb.read_crystal("benzene")
    rng = np.random.default_rng(1)
    atoms = [(label[0], *np.round(xyz + rng.integers(-2, 3, 3), 5)) for label, *xyz in p1_atoms(known)]
    atoms = [atoms[k] for k in rng.permutation(len(atoms))]
    text = cif_text(cell_in_angstroms(known), atoms, "_symmetry_space_group_name_H-M Pbca")
    assert same_structure(read_cif(tmp_path, text), known)


@pytest.mark.parametrize(
    ("cell", "group", "site", "copies"),
    [
        ((5.3, 5.3, 5.3, 90, 90, 90), "F m -3 m", (0, 0, 0), 4),
        ((3.8, 3.8, 6.2, 90, 90, 120), "P 63/m m c", (0.3333, 0.6667, 0.25), 2),
        ((4, 4, 11, 90, 90, 120), "R -3 m", (0, 0, 0), 3),
        ((4, 4, 4, 70, 70, 70), "R -3 m", (0, 0, 0), 1),
        ((9, 9, 9, 90, 90, 90), "F d -3 m:2", (0.125, 0.125, 0.125), 8),
    ],
)
def test_special_positions(tmp_path, cell, group, site, copies):
    crystal = read_cif(tmp_path, cif_text(cell, [("Ar1", *site)], f"_symmetry_space_group_name_H-M '{group}'"))
    assert [molecule.formula for molecule in crystal.molecules] == ["Ar"] * copies


def test_deuterium_is_hydrogen_with_its_own_mass(tmp_path, data):
    known = kb.read_crystal("benzene")
    atoms = [(label.replace("H", "D"), *xyz) for label, *xyz in p1_atoms(known)]
    heavy = read_cif(tmp_path, cif_text(cell_in_angstroms(known), atoms))
    assert same_structure(heavy, known)
    assert heavy.density / known.density == pytest.approx(84.15 / 78.11, rel=1e-3)
    assert kb.build_crystal(heavy, data / "molecules/benzene.prmtop", cutoff=0.5)[0].getNumAtoms() == 16 * 12 * 2


def test_labels_alone_give_elements(tmp_path):
    atoms = [("CA1", 0.5, 0.5, 0.5), ("CL1", 0.677, 0.5, 0.5), ("HO1", 0.464, 0.603, 0.5)]
    atoms += [("HB2", 0.464, 0.449, 0.589), ("Hg3", 0.464, 0.449, 0.411), ("Q1", 0.1, 0.1, 0.1)]
    assert [m.formula for m in read_cif(tmp_path, cif_text(BOX, atoms)).molecules] == ["CH3Cl"]


def test_several_blocks(tmp_path):
    text = "data_global\n_journal_year 2000\n" + cif_text(BOX, WATER, name="wet")
    assert read_cif(tmp_path, text).molecules[0].formula == "H2O"
    text += cif_text(BOX, [("Ar1", 0, 0, 0)], name="noble")
    with pytest.warns(kb.KBWarning, match=r"2 structures \(wet, noble\); the first"):
        assert read_cif(tmp_path, text).molecules[0].formula == "H2O"
    assert read_cif(tmp_path, text, block="NOBLE").molecules[0].formula == "Ar"
    with pytest.raises(kb.InputError, match="choose one of wet, noble"):
        read_cif(tmp_path, text, block="dry")


@pytest.mark.parametrize("marks", ["groups", "occupancies alone", "an assembly for each part"])
def test_major_component_wherever_it_is_listed(tmp_path, marks):
    minor = [(label + "B", x + 0.03, y, z + 0.05, 0.3, "B" if "each" in marks else "A", 1) for label, x, y, z in WATER]
    major = [(label + "A", x, y, z, 0.7, "A", 2) for label, x, y, z in WATER]
    extra = ("occupancy", "disorder_assembly", "disorder_group")[: 1 if "alone" in marks else 3]
    with pytest.warns(kb.KBWarning, match=r"Filled: O1A \(70%\)"):
        crystal = read_cif(tmp_path, cif_text(BOX, [a[: 4 + len(extra)] for a in minor + major], extra=extra))
    assert [molecule.labels for molecule in crystal.molecules] == [("O1A", "H1A", "H2A")]


def test_acid_proton_shared_equally_between_two_oxygens(tmp_path):
    known = kb.read_crystal("benzoic_acid")
    molecule, inverse = known.molecules[0], np.linalg.inv(known.box)
    at = dict(zip(molecule.labels, molecule.positions @ inverse, strict=True))
    toward = -at["O1"] - at["O2"]
    toward -= toward.round()  # from O2 along its hydrogen bond, across the dimer's inversion centre
    at["H7"] = at["O2"] + toward * 0.09 / np.linalg.norm(toward @ known.box)
    atoms = [(label, *xyz, 0.5 if label in ("H6", "H7") else 1) for label, xyz in at.items()]
    text = cif_text(cell_in_angstroms(known), atoms, "_symmetry_space_group_name_H-M P21/c", ["occupancy"])
    with pytest.warns(kb.KBWarning, match=r"Filled: H6 \(50%\). Left out: H7"):
        assert same_structure(read_cif(tmp_path, text), known)


def test_disorder_about_an_inversion_centre(tmp_path):
    atoms = [("C1", 0.03, 0, 0, 0.5, -1), ("O1", -0.083, 0, 0, 0.5, -1)]
    text = cif_text(BOX, atoms, "_symmetry_space_group_name_H-M P-1", ["occupancy", "disorder_group"])
    with pytest.warns(kb.KBWarning, match="overlapping symmetry copies"):
        assert [molecule.formula for molecule in read_cif(tmp_path, text).molecules] == ["CO"]


def test_missing_hydrogens_are_seen_without_a_formula(tmp_path):
    known = kb.read_crystal("benzene")
    carbons = [atom for atom in p1_atoms(known) if atom[0].startswith("C")]
    with pytest.warns(kb.KBWarning, match="hydrogens seem to be missing on C0"):
        read_cif(tmp_path, cif_text(cell_in_angstroms(known), carbons))


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: ("Benzoesäure, 25 °C\n\n" + text.rstrip()).encode("cp1252"),
        lambda text: re.sub(r"(?m)^(_\S+|loop_|data_)", lambda tag: tag[0].upper(), text).encode(),
        lambda text: re.sub(r"(?m)^_(cell|atom_site)_", r"_\1.", text).encode(),
        lambda text: text.replace(" -0.", "\t−0.").replace("\n", " \n\n").encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, data, save):
    (tmp_path / "saved.CIF").write_bytes(save(cif_path(data, "benzoic").read_text(encoding="utf-8")))
    assert same_structure(kb.read_crystal(tmp_path / "saved.CIF"), kb.read_crystal("benzoic_acid"), 1e-6)


def operations(*triplets):
    return "\n".join(["loop_", "_symmetry_equiv_pos_as_xyz", *triplets])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("ATOM      1  C   MOL\n", "not a CIF file"),
        ("data_x\n_cell_length_a 5\n", "no atoms"),
        (cif_text(BOX, WATER)[:-5], "syntax is broken"),
        (cif_text(BOX, WATER).replace("_cell_length_b 10", ""), "_cell_length_b is missing"),
        (cif_text(BOX, WATER).replace("0.196", "0,196"), "atom H1 is '0,196'"),
        (cif_text((10, 10, 10, 30, 30, 120), WATER), "do not make a cell"),
        (cif_text(BOX, WATER, ""), "states no space group"),
        (cif_text(BOX, WATER, "_space_group_IT_number 14"), "several settings"),
        (cif_text(BOX, WATER, "_symmetry_space_group_name_H-M Fd-3m"), "two origins"),
        (cif_text(BOX, WATER, "_symmetry_space_group_name_H-M Q7"), "'Q7' is unknown"),
        (cif_text(BOX, WATER, operations("x,y,z", "-y,x,z")), "do not form a group"),
        (cif_text(BOX, WATER, operations("x,y")), "cannot be read"),
        (cif_text((10, 10, 10, 90, 110, 90), WATER, "_symmetry_space_group_name_H-M P222"), "not have the symmetry"),
        (cif_text(BOX, [*WATER, ("N1", 0.1, 0.1, 0.1)]), "lie on one site"),
        (cif_text(BOX, [*WATER, ("O2", 0.1, 0.1, 0.16)]), "O1 and O2 are only 0.60 Å apart"),
        (cif_text(BOX, [("X1", 0, 0, 0)]), "element of atom 'X1'"),
        (cif_text(BOX, [("C1", 0, 0, 0)] * 600, "_symmetry_space_group_name_H-M Fm-3m"), "limits are 100,000"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_refusals_name_the_file_and_the_cause(tmp_path, text, message):
    with pytest.raises(kb.InputError, match=rf"test\.cif.*{message}"):
        read_cif(tmp_path, text)


def test_missing_file_lists_the_built_in_crystals():
    with pytest.raises(kb.InputError, match=r"no file urea\.cif.*benzoic_acid, benzene"):
        kb.read_crystal("urea.cif")
