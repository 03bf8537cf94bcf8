import math
import pickle

import mdtraj
import numpy as np
import openmm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openmm import unit
from scipy.spatial.transform import Rotation
from support.order_forces import assert_force_matches

from openmm_kb import Angle, Distance, InputError, Torsion, maximize_likelihood
from openmm_kb.order.parameters import evaluate, evaluate_rates, force_of, select

BOX = np.array([[2.0, 0, 0], [0.5, 2.1, 0], [-0.6, 0.7, 2.2]])
POSITIONS = np.random.default_rng(0).normal(0, 0.2, (8, 3))
SIMPLE = {"d": Distance(0, [1, 5, 6]), "angle": Angle(0, 1, [2, 7]), "phi": Torsion(0, 1, 2, 3, centre=2.5)}


def particles(box=None):
    system = openmm.System()
    for mass in range(1, 9):
        system.addParticle(mass)
    if box is not None:
        system.setDefaultPeriodicBoxVectors(*box)
        periodic = openmm.HarmonicBondForce()
        periodic.setUsesPeriodicBoundaryConditions(True)
        system.addForce(periodic)
    return system


def family(positions, box):
    return {"x": positions[0, 0], "y": positions[0, 1]}


@given(st.integers(0, 1000))
def test_values_agree_with_mdtraj_however_turned_or_wrapped(seed):
    rng = np.random.default_rng(seed)
    positions = rng.uniform(-0.25, 0.25, (4, 3))
    frame = mdtraj.Trajectory(positions[None], None)
    moved = Rotation.random(rng=rng).apply(positions) + rng.integers(-2, 3, (4, 3)) @ BOX
    assert Distance(0, 3)(moved, BOX) == pytest.approx(mdtraj.compute_distances(frame, [[0, 3]])[0, 0], abs=1e-5)
    assert Angle(0, 1, 2)(moved, BOX) == pytest.approx(mdtraj.compute_angles(frame, [[0, 1, 2]])[0, 0], abs=1e-4)
    torsion = mdtraj.compute_dihedrals(frame, [[0, 1, 2, 3]])[0, 0]
    assert Torsion(0, 1, 2, 3)(moved, BOX) == pytest.approx(torsion, abs=1e-4)
    assert Torsion(0, 1, 2, 3, centre=180 * unit.degree)(moved, BOX) == pytest.approx(torsion % math.tau, abs=1e-4)


def test_a_group_is_its_centroid_and_quantities_are_converted():
    expected = np.linalg.norm(POSITIONS[0] - POSITIONS[[1, 5, 6]].mean(axis=0))
    assert SIMPLE["d"](POSITIONS * 10 * unit.angstrom) == pytest.approx(expected)


def test_a_fitted_coordinate_and_its_terms_have_matching_forces(platform):
    rng = np.random.default_rng(1)
    cvs = {name: rng.normal(size=400) for name in SIMPLE}
    fit = maximize_likelihood(cvs, cvs["d"] - cvs["angle"] + cvs["phi"] > rng.logistic(size=400), bootstrap=0)
    coordinate = pickle.loads(pickle.dumps(fit.coordinate(SIMPLE)))
    positions = POSITIONS.copy()
    positions[0] += BOX[2] - BOX[0]
    assert len(fit.names) == 3 and SIMPLE["phi"](positions, BOX) > math.pi
    assert coordinate(positions, BOX) == pytest.approx(fit.r(evaluate(SIMPLE, positions, BOX)))
    assert_force_matches(coordinate, particles(BOX), positions, BOX, platform)
    assert_force_matches(coordinate, particles(), positions, None, openmm.Platform.getPlatformByName("Reference"))


def test_families_are_flattened_and_their_members_selected():
    both = {"d": SIMPLE["d"], "atom": family}
    values = evaluate(both, POSITIONS, None)
    assert list(values) == ["d", "atom.x", "atom.y"] and list(evaluate(family, POSITIONS, None)) == ["x", "y"]
    assert {name: select(both, name)(POSITIONS, None) for name in values} == values
    assert select(family, "y")(POSITIONS, None) == POSITIONS[0, 1]


def test_rates_are_time_derivatives_even_across_a_torsions_jump():
    positions = np.array([[1.0, 0, 0], [0, 0, 0], [0, 0, 1], [-1, 0, 1]])
    velocities = np.array([[0.3, 0, 0], [0, 0, 0], [0, 0, 0], [0, -2, 0]])
    rates = evaluate_rates({"phi": Torsion(0, 1, 2, 3), "d": Distance(0, 1)}, positions, velocities, None)
    assert rates == pytest.approx({"phi": 2, "d": 0.3}, rel=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Distance(1, 1), "must all differ"),
        (lambda: Distance(1, []), "at least one atom"),
        (lambda: Angle(0, 1, -2), "index"),
        (lambda: Torsion(0, 1, 2, 3, centre=180), "radians"),
        (lambda: Distance(0, 8)(POSITIONS), "there are 8 atoms"),
        (lambda: Distance(0, 8).force(particles()), "there are 8 atoms"),
        (lambda: evaluate({"d": 1.0}, POSITIONS, None), "must map names to functions"),
        (lambda: evaluate({"d": lambda x, box: x[0]}, POSITIONS, None), "plain number"),
        (lambda: evaluate(Distance(0, 1), POSITIONS, None), "needs a name"),
        (lambda: evaluate({"a": family, "a.x": SIMPLE["d"]}, POSITIONS, None), "both named"),
        (lambda: select(SIMPLE, "psi"), "'phi'"),
        (lambda: select(family, "z")(POSITIONS, None), "'x', 'y'"),
        (lambda: force_of(select(family, "x"), particles()), "'x' has no gradient"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
