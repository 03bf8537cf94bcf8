"""CHARMM's force switch, in a spelling like that of CHARMM-GUI's scripts."""

import numpy as np
import openmm
import pytest

import openmm_kb as kb
from openmm_kb.core.read_pair_model import read_pair_model

SWITCH = (
    "step(on-r)*(A*x6*x6-B*x6+B/(on*off)^3-A/(on*off)^6)+step(r-on)*step(off-r)*bent-step(r-on)*step(on-r)*bent;"
    "bent=A*off^6/(off^6-on^6)*(x6-1/off^6)^2-B*off^3/(off^3-on^3)*(x3-1/off^3)^2; x3=sqrt(x2)*x2; x6=x2*x2*x2;"
    "x2=1.0/(r*r); A=acoef(type1, type2)^2; B=bcoef(type1, type2); on=1.000000; off=1.200000;"
)
C12, C6 = np.array([[4e-6, 9e-7], [9e-7, 0]]), np.array([[2e-3, 7e-4], [7e-4, 0]])


def two_atoms(expression):
    system, charges, force = openmm.System(), openmm.NonbondedForce(), openmm.CustomNonbondedForce(expression)
    force.addPerParticleParameter("type")
    for name, table in (("acoef", np.sqrt(C12)), ("bcoef", C6)):
        force.addTabulatedFunction(name, openmm.Discrete2DFunction(2, 2, table.ravel()))
    for kind in range(2):
        system.addParticle(12), charges.addParticle(0, 0, 0), force.addParticle([kind])
    system.addForce(charges), system.addForce(force)
    return system


def test_analyses_see_the_plain_terms():
    system = two_atoms(SWITCH)
    assert read_pair_model(system, switched=True).c12 == pytest.approx(C12, rel=1e-12)
    energy = kb.PairEnergies(system).compute(np.array([[0, 0, 0], [0.4, 0, 0]]), None).total[0]
    assert energy == pytest.approx(9e-7 / 0.4**12 - 7e-4 / 0.4**6, rel=1e-5)


def test_what_would_lose_the_switch_says_so():
    with pytest.raises(kb.UnsupportedForceError, match="force switch, which this calculation cannot keep"):
        read_pair_model(two_atoms(SWITCH))


@pytest.mark.parametrize("main", ["step(0.37-r)*(A/r^12-B/r^6+0.1)", "step(on-r)*(A/r^12-B/r^6)+step(r-off)*r"])
def test_other_steps_are_not_taken_for_it(main):
    with pytest.raises(kb.UnsupportedForceError, match="is not CHARMM's force switch"):
        read_pair_model(two_atoms(main + ";" + SWITCH.partition(";")[2]), switched=True)
