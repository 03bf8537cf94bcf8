"""Every command takes every kind of topology, with the force field that it needs."""

import numpy as np
import pytest
from support.commands import cli
from support.tops import FIELD, WATER, WATER_SHAPE, write_top

PSF = """PSF EXT

1 !NTITLE
* made up

3 !NATOM
1 A 1 SOL OW OT -0.834 15.999 0
2 A 1 SOL HW1 HT 0.417 1.008 0
3 A 1 SOL HW2 HT 0.417 1.008 0

2 !NBOND: bonds
1 2 1 3

1 !NTHETA: angles
2 1 3

0 !NPHI\n\n\n0 !NIMPHI\n\n\n0 !NDON\n\n\n0 !NACC\n\n\n0 !NNB\n\n0 0 0\n\n1 0 !NGRP NST2\n0 0 0
"""
PRM = """ATOMS\nMASS -1 OT 15.999 O\nMASS -1 HT 1.008 H\nBONDS\nOT HT 450 0.9572\nANGLES\nHT OT HT 55 104.52
NONBONDED\nOT 0 -0.15 1.77\nHT 0 -0.05 0.22\nEND\n"""
CIF = """data_made_up
_cell_length_a 3.4\n_cell_length_b 3.6\n_cell_length_c 7.2
_cell_angle_alpha 90\n_cell_angle_beta 90\n_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'P -1'
loop_\n_atom_site_label\n_atom_site_type_symbol\n_atom_site_fract_x\n_atom_site_fract_y\n_atom_site_fract_z
O1 O 0.2 0.2 0.25\nH1 H 0.4815 0.2 0.25\nH2 H 0.1294 0.4574 0.25
"""
KINDS = {
    "top": [],
    "itp": ["--forcefield", "field.itp"],
    "psf": ["--forcefield", "field.prm"],
    "pdb": ["--forcefield", "tip3p.xml"],
    "gro": ["--forcefield", "tip3p.xml"],
}
RUN = ["--temperature", 300, "--out", "out", "--dry-run"]
COMMANDS = {
    "aggregates": ["one.gro", "--species", "SOL", "--out", "out", "--quiet", "--topology"],
    "decompose": ["one.gro", "--species", "SOL", "--out", "out", "--quiet", "--topology"],
    "parameters": ["--out", "out", "--format", "openmm"],
    "surface": ["cell.cif", "--static", "--face", "001", "--molecule"],
    "bias": ["--window", -20, -10, "--count", 300, *RUN],
    "cluster": ["--count", 10, *RUN],
    "solvation": ["--solvent", "water", *RUN],
}


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_top(tmp_path / "one.top", None, "SOL 1")
    atoms = list(zip(["OW", "HW1", "HW2"], WATER_SHAPE + np.ones(3), strict=True))
    gro = "".join(f"    1SOL  {name:>5}    1{x:8.3f}{y:8.3f}{z:8.3f}\n" for name, (x, y, z) in atoms)
    pdb = "".join(
        f"HETATM    1 {name:<4} SOL     1    {10 * x:8.3f}{10 * y:8.3f}{10 * z:8.3f}\n" for name, (x, y, z) in atoms
    )
    texts = {"one.gro": f"water\n3\n{gro}3 3 3\n", "one.pdb": pdb, "one.itp": WATER, "field.itp": FIELD}
    for name, text in (texts | {"one.psf": PSF, "field.prm": PRM, "cell.cif": CIF}).items():
        (tmp_path / name).write_text(text)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_takes_each_kind(command, kind, files, capsys):
    assert not cli(command, *COMMANDS[command], f"one.{kind}", *KINDS[kind]), capsys.readouterr().err
