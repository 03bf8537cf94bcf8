"""GROMOS96 bonded terms from a GROMACS topology. The molecule and its constants are artificial."""

import numpy as np
import pytest
from support.cleaving import context_for, measure

import openmm_kb as kb
from openmm_kb.builders.assemble import assemble

TOP = """#define gb_a 0.15 {stiffness}
[ defaults ]
1 1 no 1.0 1.0
[ atomtypes ]
X 6 12.0 0.000 A 0 0
[ moleculetype ]
ART 3
[ atoms ]
1 X 1 ART C1 1 0 12.0
2 X 1 ART C2 1 0 12.0
3 X 1 ART C3 1 0 12.0
4 X 1 ART C4 1 0 12.0
[ bonds ]
1 2 {bond} gb_a
2 3 {bond} gb_a
3 4 {bond} gb_a
[ angles ]
1 2 3 2 111 530
2 3 4 2 120 560
[ dihedrals ]
1 2 3 4 1 0 5.9 3
1 2 3 4 1 180 7.1 2
2 1 3 4 4 180 3.3 1
3 2 4 1 2 10 40
[ system ]
artificial
[ molecules ]
ART 1
"""
SHAPE = np.array([[-0.06, 0.13, 0.02], [0, 0, 0], [0.16, 0, 0], [0.22, -0.08, 0.1]])


def torsion(a, b, c, d):
    first, second = np.cross(b - a, c - b), np.cross(c - b, d - c)
    return np.arctan2(np.linalg.norm(c - b) * (b - a) @ second, first @ second)


def equation_5(x, quartic):
    links = np.diff(x, axis=0)
    r = np.linalg.norm(links, axis=1)
    stretch = 7e6 / 4 * (r**2 - 0.15**2) ** 2 if quartic else 3e5 / 2 * (r - 0.15) ** 2
    cosines = -(links[1:] * links[:-1]).sum(axis=1) / (r[1:] * r[:-1])
    bend = np.array([530, 560]) / 2 * (cosines - np.cos(np.radians([111, 120]))) ** 2
    proper = 5.9 * (1 + np.cos(3 * torsion(*x))) + 7.1 * (1 - np.cos(2 * torsion(*x)))
    improper = 3.3 * (1 - np.cos(torsion(*x[[1, 0, 2, 3]]))) + 20 * (torsion(*x[[2, 1, 3, 0]]) - np.radians(10)) ** 2
    return stretch.sum() + bend.sum() + proper + improper


@pytest.mark.parametrize("quartic", [False, True], ids=["harmonic as printed", "quartic as in GROMOS96"])
def test_copies_of_a_topologys_molecule_have_its_bonded_terms(platform, quartic, tmp_path):
    (tmp_path / "art.top").write_text(TOP.format(bond=1 + quartic, stiffness=7e6 if quartic else 3e5))
    _, system = assemble([(kb.load_molecule(tmp_path / "art.top"), 2)], None)
    system = kb.with_molecular_cutoff(kb.with_clp(system, {("X", "X"): (1e-3, 1e-3, 1e-6)}, ["X"] * 8))
    positions = np.vstack([SHAPE, 2 - 1.03 * SHAPE])

    def expected(x):
        return equation_5(x[:4], quartic) + equation_5(x[4:], quartic)

    energy, forces = measure(context_for(system, positions, platform))
    steps = 1e-6 * np.eye(24).reshape(24, 8, 3)
    slopes = [(expected(positions - step) - expected(positions + step)) / 2e-6 for step in steps]
    assert energy == pytest.approx(expected(positions), rel=1e-4)
    assert forces.ravel() == pytest.approx(slopes, abs=0.3)
