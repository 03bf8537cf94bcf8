"""The reader of coefficients. The numbers are artificial."""

import pytest
from openmm import unit

from openmm_kb import InputError
from openmm_kb.forces.clp_table import read_clp_table

HEADER = "type1,type2,A (kJ/mol Å^4),B (kJ/mol Å^6),C (kJ/mol Å^12)\n"
EXPECTED = (2.5e-3, 4e-4, 3e-7)


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "table.csv").write_bytes(text.encode(encoding))
    return read_clp_table(tmp_path / "table.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (HEADER + "O,H,25,400,3e5\n", "utf-8-sig"),
        ("My table\r\n\r\n" + (HEADER + "H,O,25,400,3E+05\n,,,,\n").replace(",", ";").replace("25", "25,0"), "cp1252"),
        (HEADER.replace(",", "\t") + "# a note\nH\tO\t25\t400\t3D5\nO\tH\t25\t400\t300000", "utf-16"),
        ("C [kJ nm¹² mol⁻¹],Type 1,note,TYPE_2,B (kJ/mol*nm**6),a (kJ A4/mol)\n3e-7,H,x,O,4e-4,25", "utf-8"),
        (HEADER.replace("kJ", "kcal") + f"H,O,{25 / 4.184},{400 / 4.184},{3e5 / 4.184}", "utf-8"),
    ],
)
def test_a_table_as_people_save_it(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == {("H", "O"): pytest.approx(EXPECTED, rel=1e-12, abs=0)}


def test_a_mapping_with_quantities():
    energy, length = unit.kilojoule_per_mole, unit.angstrom
    table = read_clp_table({("O", "H"): (25 * energy * length**4, 4e-4, 3e5 * energy * length**12)})
    assert table == {("H", "O"): pytest.approx(EXPECTED, rel=1e-12, abs=0)}
    with pytest.raises(InputError, match="A of"):
        read_clp_table({("O", "H"): (25 * energy * length**6, 0, 1)})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("type1,type2,A,B,C\nH,O,1,2,3", "must state its unit"),
        (HEADER.replace("^4", "^6") + "H,O,1,2,3", "must state its unit"),
        (HEADER.replace("/mol", "") + "H,O,1,2,3", "must state its unit"),
        ("H,O,1,2,3", "no header"),
        (HEADER.replace(",B ", ",D ") + "H,O,1,2,3", "no columns named B"),
        (HEADER, "no rows"),
        (HEADER + "H,O,1,2", "line 2"),
        (HEADER + "H,O,1,5,2,3", "line 2"),
        (HEADER + "H,O,1,nan,3", "'nan' in place of a number"),
        (HEADER + "H,O,1,2,1e999", "finite"),
        (HEADER + 'H,O,1,2,"300,000"', "decimals or thousands"),
        (HEADER + 'H,O,"1,5",2,300.000', "decimals or thousands"),
        (HEADER + "H,O,-1,2,3", "zero or more"),
        (HEADER + "H,O,1,2,0", "collapse"),
        (HEADER + "H,O,1,2,3\nO,H,1,2,4", "line 3.*twice"),
    ],
)
def test_a_table_that_is_wrong_or_ambiguous(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
