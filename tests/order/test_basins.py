import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openmm import unit
from support.two_dimensions import x_of, y_of

from openmm_kb import Basin, Frame, InputError, Outcome, Torsion
from openmm_kb.order.basins import BasinPair


def at(x, y=0.0):
    return np.array([[x, y, 0.0]])


def test_ends_are_included_and_units_converted():
    basin = Basin(x_of, 10 * unit.angstrom, 2.0)
    assert [basin.contains(at(x)) for x in (0.99, 1, 2, 2.01, math.nan)] == [False, True, True, False, False]


def test_both_conditions_must_hold():
    corner = Basin(x_of, low=1) & Basin(y_of, high=0)
    assert [corner.contains(at(*xy)) for xy in ((2, -1), (2, 1), (0, -1))] == [True, False, False]
    assert corner.bounds == [(1, math.inf), (-math.inf, 0)]
    with pytest.raises(InputError, match="with `&`"):
        _ = Basin(x_of, low=1) and Basin(y_of, high=0)


def arc(low, width):
    return Basin(x_of, low, low + width, period=360), {degree % 360 for degree in range(low, low + width + 1)}


ARCS = st.builds(arc, st.integers(-400, 400), st.integers(0, 359))


@given(ARCS, ARCS)
def test_periodic_ranges_against_sets_of_whole_degrees(first, second):
    (a, in_a), (b, in_b) = first, second
    assert {degree % 360 for degree in range(-180, 180) if a.contains(at(degree))} == in_a
    if in_a & in_b:
        with pytest.raises(InputError, match="overlap"):
            BasinPair(a, b)
    else:
        assert BasinPair(a, b).locate(Frame(at(min(in_b)))) is Outcome.B


def test_overlap():
    with pytest.raises(InputError, match="the basins overlap: A is"):
        BasinPair(Basin(x_of, high=1), Basin(x_of, low=1))
    apart_in_y = BasinPair(Basin(x_of, 0, 2) & Basin(y_of, high=0), Basin(x_of, 1, 3) & Basin(y_of, low=1))
    assert apart_in_y.locate(Frame(at(1.5, 0.5))) is Outcome.UNDECIDED
    unrelated = BasinPair(Basin(x_of, high=0), Basin(y_of, low=1))
    with pytest.raises(InputError, match="one configuration lies both in A"):
        unrelated.locate(Frame(at(-1, 2)))


def test_a_shared_order_parameter_is_evaluated_once():
    calls = []

    def costly(positions, box):
        calls.append(1)
        return 0.0

    BasinPair(Basin(costly, high=-1), Basin(costly, low=1)).locate(Frame(at(0)))
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Basin("phi", 0, 1), "needs a function"),
        (lambda: Basin(x_of), "finite low"),
        (lambda: Basin(x_of, 2, 1), "above high"),
        (lambda: Basin(x_of, math.nan), "low must be a number"),
        (lambda: Basin(Torsion(0, 1, 2, 3), 50, 100), "radians"),
        (lambda: Basin(lambda p, b: {"size": 1}, 0).contains(at(0)), "not a family; pick one of size"),
        (lambda: Basin(lambda p, b: p[0], 0).contains(at(0)), "one plain number"),
        (lambda: BasinPair(Basin(x_of, 0), x_of), "b must be a Basin"),
    ],
)
def test_bad_basins(make, message):
    with pytest.raises(InputError, match=message):
        make()
