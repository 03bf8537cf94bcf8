"""The mixing functions against the paper's formulas, and in a cleaved System."""

from math import factorial

import numpy as np
import openmm
import pytest
from scipy.integrate import quad
from support import tethered_pair as pair
from support.layouts import context_of, energy

import openmm_kb as kb
from openmm_kb.forces.mixing import end_power


def printed_error_function(lam, alpha=10.5**0.5):
    return alpha / np.sqrt(np.pi) * quad(lambda x: np.exp(-(alpha**2) * (x - 0.5) ** 2), 0, lam)[0]


def printed_polynomial(lam, k):
    terms = (factorial(k - 1 + i) / factorial(k - 1) / factorial(i) * lam**i for i in range(k))
    return 1 - (1 - lam) ** k * sum(terms)


PRINTED = {
    "linear": (lambda x: x, [1, 1]),
    "nonlinear": (lambda x: 1 - (1 - x) ** 6, [1, 6]),
    "Non-linear:3": (lambda x: 1 - (1 - x) ** 3, [1, 3]),
    "trigonometric": (lambda x: (1 + np.sin(np.pi * (x - 0.5))) / 2, [2, 2]),
    "error function": (lambda x: printed_error_function(x) / printed_error_function(1), [1, 1]),
    "error-function:4": (lambda x: printed_error_function(x, 2) / printed_error_function(1, 2), [1, 1]),
    "polynomial": (lambda x: printed_polynomial(x, 6), [6, 6]),
    "polynomial:1": (lambda x: x, [1, 1]),
    "polynomial:30": (lambda x: printed_polynomial(x, 30), [30, 30]),
    "power:3": (lambda x: x**3, [3, 1]),
}


@pytest.mark.parametrize("name", PRINTED)
def test_values_derivatives_and_expressions(name):
    rule, (printed, powers), points = kb.mixing_rule(name), PRINTED[name], np.linspace(0, 1, 11)
    assert (rule.value(0.0), rule.value(1.0)) == (0, 1)
    assert rule.value(points) == pytest.approx([printed(x) for x in points], abs=1e-12)
    slopes = [(printed(x + 1e-5) - printed(x - 1e-5)) / 2e-5 for x in points]
    assert rule.derivative(points) == pytest.approx(slopes, abs=1e-6)
    assert [end_power(rule, end) for end in (0, 1)] == powers
    assert kb.mixing_rule(str(rule)) == rule

    system, force = openmm.System(), openmm.CustomExternalForce(f"2*{rule.expression('x')}")
    force.addParticle(system.addParticle(1))
    system.addForce(force)
    context = context_of(system, [[0, 0, 0]])
    assert [energy(context, [[x, 0, 0]]) for x in points] == pytest.approx(2 * rule.value(points), abs=1e-12)


def test_the_printed_error_function_falls_short():
    assert printed_error_function(1) == pytest.approx(0.978, abs=5e-4)


@pytest.mark.parametrize("name", ["cubic", "", None, "linear:2", "polynomial:2.5", "nonlinear:0", "error-function:nan"])
def test_other_names_are_refused(name):
    with pytest.raises(kb.InputError, match="mixing"):
        kb.mixing_rule(name)


@pytest.mark.parametrize("backend", ["openmm", "numba"])
@pytest.mark.parametrize("name", ["linear", "nonlinear", "trigonometric", "error function", "polynomial"])
def test_cleaving_takes_every_rule(name, backend):
    cleaved = pair.cleaved(backend, mixing=name)
    context, energies = context_of(cleaved.system, cleaved.positions), []
    for lam in (0, 0.3):
        context.setParameter(cleaved.parameter, lam)
        energies.append(energy(context, cleaved.positions))
    across = pair.pair_energies(pair.GAP).sum()
    assert energies[1] - energies[0] == pytest.approx(PRINTED[name][0](0.3) * across, rel=1e-4)
    assert cleaved.cross_energies(context).total == pytest.approx(across, rel=1e-4)
    with pytest.raises(kb.InputError, match="n or mixing"):
        pair.cleaved(backend, mixing=name, n=3)
