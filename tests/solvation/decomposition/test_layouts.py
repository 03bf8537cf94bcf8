import functools
import itertools

import numpy as np
import openmm
import parmed
import pytest
from openmm import app
from support import layouts
from support.layouts import context_of, energy, mixture, scattered
from support.zeroing import assert_as_by_hand, in_a_box, standard_force

import openmm_kb
from openmm_kb import EnergyDecomposition
from openmm_kb.builders.builtin import _charmm

BOX = np.diag([1.85, 1.9, 2.0])
METHODS = ["NoCutoff", "CutoffNonPeriodic", "CutoffPeriodic", "Ewald", "PME", "LJPME"]


def assert_layout(system, positions):
    assert_as_by_hand(in_a_box(system, BOX), positions, BOX)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_with_a_net_charge(method):
    _, system, positions = mixture(2, 3, spacing=0.65)
    system = in_a_box(system, BOX)
    standard_force(system).setNonbondedMethod(getattr(openmm.NonbondedForce, method))
    standard_force(system).setParticleParameters(0, 1.0, 0.3, 0.5)
    assert_as_by_hand(system, positions, BOX if system.usesPeriodicBoundaryConditions() else None)


def test_charmm_xml():
    topology, _, positions = mixture(2, 2, spacing=0.65)
    assert_layout(_charmm().createSystem(topology), positions)


@pytest.mark.parametrize(
    ("files", "model"),
    [
        (["charmm36.xml", "charmm36/water.xml"], "tip3p"),
        (["amber14/protein.ff14SB.xml", "amber14/tip4pew.xml"], "tip4pew"),
        (["tip5p.xml"], "tip5p"),
    ],
)
def test_ions_constraints_and_virtual_sites(files, model):
    assert_layout(*layouts.waters_and_ions(files, model)[1:])


@pytest.mark.parametrize(
    ("reader", "rule", "nbfix"),
    [*itertools.product(["openmm"], (1, 2, 3), (False, True)), ("parmed", 2, True), ("parmed", 3, False)],
)
def test_gromacs_rules(tmp_path, reader, rule, nbfix):
    system = layouts.gromacs_system(tmp_path, reader, rule, nbfix)
    assert_layout(system, scattered([layouts.TRI] * 6, spacing=0.45))


@pytest.mark.parametrize("nbfix", [False, True])
def test_amber_prmtop(data, tmp_path, nbfix):
    one = parmed.load_file(str(data / "molecules/dmso.prmtop"), str(data / "molecules/dmso.inpcrd"))
    three = one * 3
    if nbfix:
        parmed.tools.changeLJPair(three, "@1", "@2", 3.0, 0.9).execute()
    three.write_parm(str(tmp_path / "three.prmtop"))
    system = app.AmberPrmtopFile(str(tmp_path / "three.prmtop")).createSystem()
    assert_layout(system, scattered([one.coordinates / 10] * 3, spacing=0.6))


@pytest.mark.parametrize(
    ("convert", "tolerance"),
    [
        (functools.partial(openmm_kb.with_wolf, coulomb_cutoff=0.9, lj_cutoff=0.8), 2e-6),
        (functools.partial(openmm_kb.with_wolf, coulomb_cutoff=0.8, lj_cutoff=0.9, backend="numba"), 2e-3),
        (functools.partial(openmm_kb.with_molecular_cutoff, cutoff=0.92), 2e-3),
    ],
)
@pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")
def test_systems_of_our_own(convert, tolerance):
    _, system, positions = mixture(2, 3, BOX, spacing=0.6)
    bonded = [force for force in system.getForces() if isinstance(force, openmm.HarmonicBondForce)]

    def with_bonds(part):  # The molecules, and so their centres, must stay what they are.
        if not any(isinstance(force, openmm.HarmonicBondForce) for force in part.getForces()):
            part.addForce(links := openmm.HarmonicBondForce())
            for force in bonded:
                for k in range(force.getNumBonds()):
                    links.addBond(*force.getBondParameters(k)[:2], 0.1, 0)
        return convert(part)

    result = assert_as_by_hand(system, positions, BOX, with_bonds, tolerance, total=tolerance / 100)
    assert all("[" in name for name in result.rows)


@pytest.mark.parametrize(
    "convert",
    [
        lambda system: system,
        functools.partial(openmm_kb.with_wolf, coulomb_cutoff=5, lj_cutoff=5, alpha=0.5),
        functools.partial(openmm_kb.with_molecular_cutoff, cutoff=5),
    ],
)
def test_the_four_terms_of_coulomb_london_pauli(convert):
    _, system, positions = mixture(0, 3, spacing=0.5)
    a, b, c = 2e-3, 1e-3, 4e-7
    system = convert(openmm_kb.with_clp(system, {("X", "X"): (a, b, c)}, ["X"] * 18))
    result = EnergyDecomposition(system, {"one": range(6)}).compute(positions, None)
    r = np.linalg.norm(positions[:6, None] - positions[6:], axis=2)
    expected = {"polarization": -a * (r**-4).sum(), "dispersion": -b * (r**-6).sum(), "repulsion": c * (r**-12).sum()}
    between = result.between("one", "other")
    assert {term: between.terms[term] for term in expected} == pytest.approx(expected, rel=1e-5)
    assert between.lj == pytest.approx(sum(expected.values()), rel=1e-5)
    assert result.total == pytest.approx(energy(context_of(system, positions), positions), rel=1e-5)
    assert result.rows["dispersion[one]"] == 0 != result.rows["lj[one]"]
