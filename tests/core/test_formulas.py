"""Energy expressions, held to OpenMM's own evaluation."""

import numpy as np
import openmm
import pytest

from openmm_kb.core.formulas import evaluate, expand, free_names, parse, powers_of_r, text, with_main


def by_openmm(expression, r, **values):
    system, force = openmm.System(), openmm.CustomBondForce(expression)
    for name, value in values.items():
        force.addGlobalParameter(name, value)
    force.addBond(system.addParticle(1), system.addParticle(1))
    system.addForce(force)
    context = openmm.Context(system, openmm.VerletIntegrator(1), openmm.Platform.getPlatform("Reference"))
    context.setPositions([[0, 0, 0], [r, 0, 0]])
    return context.getState(energy=True).getPotentialEnergy()._value


SERIES = [
    "4*e*(x^2-x); x=(s/r)^6",
    "-r^2+2^-r0*r^-6*e; r0=007",
    "e*(1/r-s)^3/sqrt(r*r)+2^3^0.5",
    "select(e-1, s/r^12, -1.5e-02/r^6)*lambda; lambda=atan2(s, e)",
]


@pytest.mark.parametrize("expression", [*SERIES, "erfc(s*r)/r+step(r-s)*min(r, e)+select(r-s, cosh(r), 1)"])
def test_values_and_text_are_openmms(expression):
    wanted = by_openmm(expression, 0.37, e=0.8, s=0.3)
    assert evaluate(expression, {"r": 0.37, "e": 0.8, "s": 0.3}, {}) == pytest.approx(wanted, rel=1e-12)
    assert by_openmm(with_main(expression, text(parse(expression))), 0.37, e=0.8, s=0.3) == pytest.approx(wanted)


@pytest.mark.parametrize("expression", SERIES)
def test_expansions_are_exact(expression):
    depths = np.array([0.8, 1.0])
    wanted = [by_openmm(expression, 0.37, e=depth, s=0.3) for depth in depths]
    numbers = expand(expression, {"e": depths, "s": 0.3}, {})
    assert sum(value * 0.37**power for power, value in numbers.items()) == pytest.approx(wanted, rel=1e-12)
    main = "+".join(f"{value}*r^({power})" for power, value in powers_of_r(expression).items())
    assert by_openmm(with_main(expression, main), 0.37, e=0.8, s=0.3) == pytest.approx(wanted[0], rel=1e-12)


def test_a_branch_that_no_pair_takes_may_have_any_form():
    expression = "select(soft, 1/(0.5+r^6), 2/r^6)"
    assert expand(expression, {"soft": np.zeros(3)}, {}) == {-6: 2}
    with pytest.raises(ValueError, match="powers of r"):
        expand(expression, {"soft": np.arange(3)}, {})


@pytest.mark.parametrize("expression", ["step(1-r)/r^6", "select(r-1, 1/r^6, 0)", "exp(-r)", "2^r", "1/(1+r)"])
def test_what_only_resembles_a_series_is_refused(expression):
    assert powers_of_r(expression) is None
    with pytest.raises(ValueError, match="powers of r"):
        expand(expression, {}, {})


def test_pieces_are_expanded_where_asked():
    expression = "step(1-r)/r^6+step(r-1)*exp(-r)"
    assert expand(expression, {}, {}, near=0.5) == {-6: 1}


@pytest.mark.parametrize("expression", ["r.real", "[r]", "r+", "'a'", "r if r else 1"])
def test_python_is_not_the_language(expression):
    with pytest.raises(ValueError, match="cannot"):
        evaluate(expression, {"r": 1.0}, {})


def test_unused_definitions_do_not_count():
    assert free_names("a*sqrt(r); a=b; c=d") == {"b", "r", "sqrt"}
