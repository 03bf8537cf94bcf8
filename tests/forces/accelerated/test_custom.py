"""Compiled pair potentials against OpenMM's Reference platform."""

import numpy as np
import openmm
import pytest
from support.accelerated import assert_same, compare, context_of, lattice, measure, pair_forces, water

import openmm_kb as kb

pytestmark = pytest.mark.filterwarnings("error::openmm_kb.KBWarning")

BROUGHTON_GILMER = "select(step(2.3-r), 4*(r^-12-r^-6)+0.016132, 3136.6*r^-12-68.069*r^-6-0.083312*r^2+0.74689)"
EVERY_FUNCTION = """sqrt(r)*exp(-r) + log(r)*sin(r)/cos(x) + tan(x) + asin(x) + 2*acos(x) + atan(r) + sinh(x)*cosh(x)
    + tanh(r) + erf(r) + 3*erfc(x) + abs(r-1.6) + r*floor(r) + ceil(r)/r + min(r, 2)^3 - max(r^2, 3) + r^1.7 + 2^r + r^x
    + (r-3)^-3 + r^0.5 + r^0 + delta(r-r)*r + select(step(r-1.5), sqrt(r-1.4), -r); x=r/3"""


@pytest.mark.parametrize("expression", [BROUGHTON_GILMER, EVERY_FUNCTION], ids=["Broughton-Gilmer", "functions"])
def test_a_users_potential_while_the_atoms_move(expression):
    system, force, positions = lattice(expression, cells=7, spacing=0.8 if "erf" in expression else 1.1)
    for atom in range(0, 300, 3):
        force.addExclusion(atom, atom + 1)
    contexts, random = compare(system, positions, "Reference"), np.random.default_rng(1)
    for _ in range(6):
        positions = positions + random.normal(0, 0.012, positions.shape)
        for context in contexts:
            context.setPositions(positions)
        assert_same(measure(contexts[1]), measure(contexts[0]))


@pytest.mark.parametrize("groups", [[], [(range(5), range(3, 512))], [(range(400), range(100, 512)), ([0], [1, 500])]])
def test_parameters_groups_switching_and_the_long_range_correction(groups, platform):
    expression = "weight*(A*exp(-8*(r-1))-c(kind1, kind2)/(r^6+0.5*(1-weight))); A=sqrt(a1*a2)"
    system, force, positions = lattice(expression, cells=8, spacing=0.7)
    force.addGlobalParameter("weight", 0.5)
    force.addTabulatedFunction("c", openmm.Discrete2DFunction(2, 2, [1, 2, 2, 5]))
    for name in ("a", "kind"):
        force.addPerParticleParameter(name)
    for atom in range(len(positions)):
        force.setParticleParameters(atom, [1 + atom % 3, atom % 2])
    for first, second in groups:
        force.addInteractionGroup(first, second)
    force.addExclusion(0, 8)
    force.setUseLongRangeCorrection(True)
    force.setUseSwitchingFunction(True)
    force.setSwitchingDistance(2.0)
    slow = context_of(system, positions, "Reference")
    fast = context_of(kb.accelerate(system, threads=2), positions, platform)
    assert not pair_forces(fast.getSystem())
    for weight in (0.5, 1.0, 0.1):
        slow.setParameter("weight", weight)
        fast.setParameter("weight", weight)
        assert_same(measure(fast), measure(slow))


def test_lennard_jones_in_a_custom_force_joins_the_charges():
    """As in GROMACS's geometric rule, here with a shorter cutoff than the charges have."""
    _, system, positions = water()
    (standard,), custom = pair_forces(system), openmm.CustomNonbondedForce("A1*A2/r^12-C1*C2/r^6")
    custom.addPerParticleParameter("A")
    custom.addPerParticleParameter("C")
    for atom in range(len(positions)):
        standard.setParticleParameters(atom, standard.getParticleParameters(atom)[0], 1, 0)
        custom.addParticle([1.6e-3, 0.05] if atom % 3 == 0 else [1e-5, 0.001])
    for k in range(standard.getNumExceptions()):
        custom.addExclusion(*standard.getExceptionParameters(k)[:2])
    custom.setNonbondedMethod(custom.CutoffPeriodic)
    custom.setCutoffDistance(0.9)
    custom.setUseLongRangeCorrection(True)
    system.addForce(custom)
    compare(system, positions, scale=1e4)  # the repulsion of the hydrogens cancels the Coulomb energy


def test_a_mixed_system_along_its_path():
    _, system, positions = water()
    mixed = kb.mix_solutes(system, positions, b=[0, 1, 2])
    slow, fast = compare(mixed.system, positions)
    for lam in (0.0, 0.3, 0.8):
        for context in (slow, fast):
            mixed.set_lambda(context, lam)
        assert_same(measure(fast), measure(slow))
        assert mixed.derivatives(fast, lam) == pytest.approx(mixed.derivatives(slow, lam), abs=0.1)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda force: force.addEnergyParameterDerivative("k"), "gives derivatives"),
        (lambda force: force.setEnergyFunction("k*f(r)"), r"takes f\(\) of the distance"),
    ],
)
def test_what_cannot_be_compiled_stays_and_is_named(change, reason):
    system, force, positions = lattice("k*exp(-r)")
    force.addGlobalParameter("k", 2.0)
    force.addTabulatedFunction("f", openmm.Continuous1DFunction([3, 1, 0.5, 0], 0, 2.5))
    change(force)
    with pytest.warns(kb.KBWarning, match=f"CustomNonbondedForce stays with OpenMM: .*{reason}"):
        fast = kb.accelerate(system)
    assert_same(measure(context_of(fast, positions)), measure(context_of(system, positions)))
