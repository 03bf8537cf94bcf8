"""SHELX files, against the same structures as CIF."""

import re

import numpy as np
import pytest
from support.crystals import cell_in_angstroms, cif_path, cif_text, read_cif, real_crystal, same_structure

import openmm_kb as kb
from openmm_kb.crystals.cif.builtin import KNOWN_CRYSTALS

pytestmark = pytest.mark.filterwarnings("error::openmm_kb.KBWarning")

HEAD = "TITL cell\nCELL 0.71073 10 10 10 90 90 90\nLATT -1\nSFAC H O\n"
WATER = "O1 2 0.1 0.1 0.1 11 0.05\nH1 1 0.196 0.1 0.1 11 -1.5\nH2 1 0.076 0.193 0.1 11 -1.5\n"


def read_res(folder, text, name="test.res"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return kb.read_crystal(folder / name)


def benzoic_acid():
    """As a refinement leaves it."""
    lines = [
        "TITL benzoic acid in P2(1)/c\n    created by a refinement\nREM R1 = 0.04 =",
        "CELL 0.71073 5.5 5.128 21.95 90 97.37 90\nZERR 4 0.001 0.001 0.002 0 0.01 0\nLATT 1",
        "SYMM -X, 0.5+Y, 0.50000-Z\nSFAC C H\nSFAC O 3.05 13.3 2.29 5.7 1.55 0.32 0.87 32.9 0.25 0 0 0 =\n 0.7 16",
        "UNIT 28 24 8\nTEMP -173\nL.S. 10\nDFIX_1 0.84 O1 H6\nOMIT 1 0 0\nWGHT 0.05 0.1\nFVAR 0.5",
        "FRAG 17 1 1 1 90 90 90\nC1 1 0 0 0\nFEND",
    ]
    for site in KNOWN_CRYSTALS["benzoic_acid"].sites:
        atom = f"{site.label} {'CHO'.index(site.symbol) + 1} {' '.join(map(str, site.fractional))} 11.00000"
        if site.symbol == "H":
            lines.append(f"AFIX 43\n{atom} -1.2 ! riding\nAFIX 0")
        else:
            lines.append(f"{atom} 0.03 0.02 =\n    0.02 0.001 0.002 0.001")
    return "\n".join([*lines, "HKLF 4\nEND\nWGHT 0.04 0.2\nQ1 1 0.5 0.5 0.5 11 0.05 0.3\n"])


@pytest.mark.parametrize(
    "save",
    [
        str,
        str.lower,
        lambda text: text.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        lambda text: ("Benzoesäure, 100 K\n" + text.replace(" ", "\t")).encode("utf-16"),
        lambda text: text[: text.index("HKLF")].replace("-0.", "−0."),
    ],
)
def test_a_refinements_file_as_people_save_it(tmp_path, save):
    crystal = read_res(tmp_path, save(benzoic_acid()), "acid.INS")
    assert same_structure(crystal, kb.read_crystal("benzoic_acid"), 1e-6)
    assert (crystal.space_group, crystal.temperature) == ("P 1 21/c 1", 100.15)


def test_the_res_file_inside_a_real_cif(tmp_path, data):
    text = re.search(r"^TITL.*?^END", cif_path(data, "dmso").read_text(), re.MULTILINE | re.DOTALL).group()
    assert same_structure(read_res(tmp_path, text, "no suffix"), real_crystal(data, "dmso"), 1e-3)


@pytest.mark.parametrize(
    ("lattice", "group"),
    [(-1, "P 1"), (1, "-P 1"), (-2, "I 1"), (4, "-F 1"), (5, "-A 1"), (-6, "B 1"), (7, "-C 1"), (-3, "R 3")],
)
def test_centring_and_the_inversion_centre(tmp_path, lattice, group):
    cell = (12, 12, 12, 90, 90, 120)
    symm = "SYMM -Y, X-Y, Z\nSYMM -X+Y, -X, Z\n" if group == "R 3" else ""
    atoms = [("Ar1", 0.21, 0.08, 0.13), ("Ar2", 0.41, 0.29, 0.37)]
    rows = "".join(f"{label} 1 {x} {y} {z}\n" for label, x, y, z in atoms)
    found = read_res(tmp_path, f"CELL 1 {' '.join(map(str, cell))}\nLATT {lattice}\n{symm}SFAC AR\n{rows}")
    assert same_structure(found, read_cif(tmp_path, cif_text(cell, atoms, f"_space_group_name_Hall '{group}'")))


def test_fixed_coordinates_and_special_positions_are_not_disorder(tmp_path):
    text = "CELL 1 8 8 8 90 90 90\nSFAC C O\nUNIT 1 2\nC1 1 10.5 10.5 9.5 10.5\nO1 2 0.645 0.5 0.5 11\n"
    crystal = read_res(tmp_path, text)
    assert [molecule.formula for molecule in crystal.molecules] == ["CO2"]
    assert crystal.centres[0] == pytest.approx([0.4] * 3)


@pytest.mark.parametrize(("variable", "major"), [(0.7, "A"), (0.2, "B")])
@pytest.mark.parametrize("on_the_part", [False, True])
def test_free_variables_choose_the_major_part(tmp_path, variable, major, on_the_part):
    text = HEAD + f"FVAR 1.3 {variable}\n"
    for part, letter, code in ((1, "A", 21), (2, "B", -21)):
        text += f"PART {part} {code if on_the_part else ''}\nMOVE 0 0 {0.05 * part} 1\n"
        text += re.sub(r"(?m)^(\w+)", rf"\1{letter}", WATER if on_the_part else WATER.replace(" 11 ", f" {code} "))
    with pytest.warns(kb.KBWarning, match=rf"Filled: O1{major} \({max(variable, 1 - variable):.0%}\)"):
        [molecule] = read_res(tmp_path, text).molecules
    assert molecule.positions[:, 2] == pytest.approx([{"A": 0.15, "B": 0.2}[major]] * 3)


def test_unit_shows_missing_hydrogens_and_missing_operations(tmp_path):
    with pytest.warns(kb.KBWarning, match="hydrogens are missing.*C28H20O8"):
        read_res(tmp_path, re.sub(r"(?m)^H6 .*\n", "", benzoic_acid()))
    with pytest.warns(kb.KBWarning, match="UNIT line states C28H24O8 in the cell, but its atoms make C14H12O4"):
        read_res(tmp_path, re.sub(r"SYMM.*\n", "", benzoic_acid()))


def test_several_structures(tmp_path):
    with pytest.warns(kb.KBWarning, match="holds 2 structures; the first"):
        crystal = read_res(tmp_path, HEAD + WATER + "END\n" + benzoic_acid())
    assert np.allclose(cell_in_angstroms(crystal)[:3], 10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WATER, "no line starts with CELL"),
        (HEAD + "HKLF 4\n", "lists no atoms"),
        (HEAD.replace("0.71073 ", "") + WATER, "line 2: CELL must be followed by 7 numbers"),
        (HEAD + WATER.replace("0.196", "0,196"), "line 6: '0,196' after H1 is not a number"),
        (HEAD + WATER + "H3 1 0.5", "line 8: H3 must be followed by 4"),
        (HEAD + "N1 3 0 0 0", "element number 3, and SFAC lists 2"),
        (HEAD + "O1 2 0 0 0 21", "free variable 2"),
        (HEAD + "AFIX 43\nH1 1 0 0 0 11 -1.2", "not yet placed the riding hydrogen H1"),
        (HEAD.replace("LATT -1", "LATT 9"), "LATT 9 is unknown"),
        (HEAD.replace("LATT -1", "+group.txt"), "includes group.txt"),
        (HEAD + "SYMM -Y, X, Z\n" + WATER, "do not form a group"),
        (HEAD + "SYMM -X, 0.4+Y, Z\n", "shifts by 0.4"),
        (HEAD + "\n" * 200_000, "200,000 lines"),
    ],
    ids=lambda value: value if len(value) < 45 and "\n" not in value else "",
)
def test_refusals_name_the_line_and_the_cause(tmp_path, text, message):
    with pytest.raises(kb.InputError, match=rf"test\.res.*{message}"):
        read_res(tmp_path, text)
