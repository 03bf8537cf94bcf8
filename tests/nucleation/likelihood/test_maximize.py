import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openmm import unit
from scipy import optimize, special

from openmm_kb import InputError, KBWarning, maximize_likelihood

pytestmark = pytest.mark.filterwarnings("error")


def shots(n=2000, noise=5, seed=0):
    """r = 0.8 (b − 30)/0.5 − 0.6 (c − 0.002)/0.001, among useless candidates."""
    rng = np.random.default_rng(seed)
    cvs = {f"noise{i}": rng.normal(size=n) for i in range(noise)}
    cvs |= {"b": rng.normal(30.1, 0.5, n), "c": rng.normal(0.002, 0.001, n)}
    r = 1.6 * (cvs["b"] - 30) - 600 * (cvs["c"] - 0.002)
    return cvs, r, rng


def draw(rng, probability):
    return rng.random(len(probability)) < probability


def best_by_scipy(probability, outcome, start):
    def cost(theta):
        p = np.clip(probability(theta), 1e-300, 1 - 1e-16)
        return -np.sum(np.log(np.where(outcome, p, 1 - p)))

    found = optimize.minimize(cost, start, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})
    return found.x, -found.fun


def within(estimate, truth, errors=3):
    return abs(estimate.value - truth) < errors * estimate.error


def test_committor_model_finds_the_true_terms_and_the_same_maximum_as_scipy():
    cvs, r, rng = shots()
    reached_b = draw(rng, (1 + np.tanh(r)) / 2)
    fit = maximize_likelihood(cvs, reached_b)
    assert fit.names == ("b", "c")
    assert within(fit.coefficients["b"], 1.6) and within(fit.coefficients["c"], -600)

    def probability(t):
        return (1 + np.tanh(t[0] + t[1] * (cvs["b"] - 30) + 1000 * t[2] * cvs["c"])) / 2

    theta, log_likelihood = best_by_scipy(probability, reached_b, [0.1, 1, -1])
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-6)
    assert fit.committor(cvs) == pytest.approx(probability(theta), abs=1e-5)
    assert fit.r({name: state.value for name, state in fit.transition_state.items()}) == pytest.approx(0, abs=1e-9)
    assert pickle.loads(pickle.dumps(fit)).committor({"b": 30.0, "c": 0.002}) == pytest.approx(0.5, abs=0.04)
    starred = [line for line in fit.table().splitlines() if line.startswith("*")]
    assert len(starred) == 1 and "b, c" in starred[0]


@pytest.mark.parametrize(("p0", "sign"), [(0.57, 1), (0.57, -1), (1.0, 1)])
def test_transition_path_model(p0, sign):
    cvs, r, rng = shots(noise=2)
    reactive = draw(rng, p0 / np.cosh(r) ** 2)
    fit = maximize_likelihood(
        cvs, draw(rng, (1 + np.tanh(sign * r)) / 2), model="transition_path", reactive=reactive, bootstrap=100
    )
    assert fit.names == ("b", "c")
    assert within(fit.coefficients["b"], sign * 1.6) and fit.p0.value == pytest.approx(p0, abs=0.06)

    def probability(t):
        return np.sin(t[3]) ** 2 / np.cosh(t[0] + t[1] * (cvs["b"] - 30) + 1000 * t[2] * cvs["c"]) ** 2

    assert fit.log_likelihood == pytest.approx(best_by_scipy(probability, reactive, [1, 1.6, -0.6, 1])[1], abs=1e-3)


def test_inertial_model_and_its_average_over_velocities():
    cvs, r, rng = shots(noise=2)
    rates = {name: rng.normal(0, 4 * values.std(), len(r)) for name, values in cvs.items()}
    push = 1.6 * rates["b"] - 600 * rates["c"]
    reached_b = draw(rng, (1 + special.erf(r + 0.3 * push)) / 2)
    fit = maximize_likelihood(cvs, reached_b, model="inertial", rates=rates, bootstrap=100)
    assert fit.names == ("b", "c") and within(fit.velocity_coefficient, 0.3) and within(fit.coefficients["b"], 1.6)

    def probability(t):
        b, c = (cvs[name] + t[3] * rates[name] for name in "bc")
        return (1 + special.erf(t[0] + t[1] * (b - 30) + 1000 * t[2] * c)) / 2

    theta, log_likelihood = best_by_scipy(probability, reached_b, [1, 1.6, -0.6, 0.3])
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-5)
    assert fit.committor(cvs, rates=rates) == pytest.approx(probability(theta), abs=1e-4)
    point = {"b": 30.5, "c": 0.002}
    assert fit.committor(point) == pytest.approx(fit.committor(point, rates=rates).mean(), abs=0.02)


def test_errors_match_the_scatter_of_repeated_experiments():
    rng = np.random.default_rng(1)
    states, slopes, covered = [], [], 0
    for seed in range(100):
        b = rng.normal(30.3, 0.5, 300)
        reached_b = draw(rng, special.expit(3.2 * (b - 30)))
        fit = maximize_likelihood({"b": b}, reached_b, bootstrap=200 * (seed % 2), seed=seed)
        states.append((fit.transition_state["b"].value - 30) / fit.transition_state["b"].error)
        slopes.append((fit.coefficients["b"].value - 1.6) / fit.coefficients["b"].error)
        covered += fit.transition_interval["b"][0] < 30 < fit.transition_interval["b"][1]
        assert fit.ranking[0].transition_state == fit.transition_state["b"]
    assert np.std(states) == pytest.approx(1, abs=0.21) and np.std(slopes) == pytest.approx(1, abs=0.21)
    assert covered >= 89


def test_a_runner_up_has_the_error_that_it_would_have_alone():
    rng = np.random.default_rng(2)
    b, c = rng.normal(30.3, 0.5, (2, 1000))
    reached_b = draw(rng, special.expit(3 * (b + c - 60.5)))
    [row] = [row for row in maximize_likelihood({"b": b, "c": c}, reached_b).ranking[1:] if row.names == ("b",)]
    alone = maximize_likelihood({"b": b}, reached_b).transition_state["b"]
    assert row.transition_state.value == pytest.approx(alone.value)
    assert row.transition_state.error == pytest.approx(alone.error, rel=0.2)


@pytest.mark.parametrize("bootstrap", [0, 300])
def test_a_slow_hidden_variable_widens_the_errors_of_chains(bootstrap):
    rng = np.random.default_rng(2)

    def experiment():
        x = rng.normal(size=2000)
        return {"x": x}, draw(rng, special.expit(2 * x + np.repeat(rng.normal(0, 1.5, 100), 20)))

    scatter = np.std([maximize_likelihood(*experiment(), bootstrap=0).intercept.value for _ in range(60)])
    data = experiment()
    assert maximize_likelihood(*data, bootstrap=bootstrap).intercept.error < 0.6 * scatter
    chained = maximize_likelihood(*data, chains=np.zeros(2000), bootstrap=bootstrap)
    assert chained.intercept.error == pytest.approx(scatter, rel=0.35)


def test_relative_error_falls_as_the_root_of_the_shots():
    cvs, r, rng = shots(8000, noise=0)
    reached_b = draw(rng, special.expit(2 * r))
    few = maximize_likelihood({k: v[:500] for k, v in cvs.items()}, reached_b[:500], bootstrap=0)
    many = maximize_likelihood(cvs, reached_b, bootstrap=0)
    assert few.relative_error / many.relative_error == pytest.approx(4, rel=0.25)


def test_exhaustive_search_finds_a_pair_that_matters_only_together():
    rng = np.random.default_rng(3)
    common, signal = rng.normal(0, 100, 1000), rng.normal(size=1000)
    cvs = {"u": common + signal, "v": common, "weak": signal + rng.normal(0, 3, 1000)}
    reached_b = draw(rng, special.expit(2 * signal))
    assert maximize_likelihood(cvs, reached_b, 2, bootstrap=0).names == ("weak",)
    assert maximize_likelihood(cvs, reached_b, 2, search="exhaustive", bootstrap=0).names == ("u", "v")


def test_greedy_search_drops_a_term_made_needless_by_later_ones():
    cvs, r, rng = shots(4000, noise=0)
    cvs["proxy"] = r + rng.normal(0, 0.7, len(r))
    fit = maximize_likelihood(cvs, draw(rng, special.expit(2 * r)), bootstrap=0)
    assert next(entry.names for entry in fit.ranking if len(entry.names) == 1) == ("proxy",)
    assert fit.names == ("b", "c")


def test_a_term_is_chosen_just_above_the_threshold():
    """Two groups of 100 gain 200 (ln 2 + p ln p + q ln q). Undecided shots do not count toward N."""
    reached_b = np.concatenate([np.arange(100) < 41, np.arange(100) < 59, np.full(5000, np.nan)])
    gain = 200 * (math.log(2) + 0.41 * math.log(0.41) + 0.59 * math.log(0.59))
    fit = maximize_likelihood({"x": np.arange(5200) // 100}, reached_b, bootstrap=0)
    assert fit.names == ("x",) and fit.shots == 200
    assert fit.ranking[0].score == pytest.approx(gain - math.log(200) / 2, abs=2e-3)


def test_no_term_is_chosen_just_below_the_threshold():
    reached_b = np.concatenate([np.arange(100) < 42, np.arange(100) < 58])  # gains 2.57; ½ ln 200 is 2.65
    with pytest.warns(KBWarning, match="no candidate predicts"):
        fit = maximize_likelihood({"x": np.arange(200) // 100}, reached_b)
    assert fit.names == () and fit.relative_error == math.inf
    assert fit.committor({"x": np.zeros(3)}) == pytest.approx([0.5] * 3)
    with pytest.raises(InputError, match="no term"):
        fit.coordinate({})


def test_chance_is_suspected_among_many_useless_candidates():
    rng = np.random.default_rng(4)
    with pytest.warns(KBWarning, match="chance could explain"):
        fit = maximize_likelihood({f"q{i}": rng.normal(size=200) for i in range(400)}, rng.random(200) < 0.5)
    assert fit.names


def test_constant_collinear_and_missing_columns():
    cvs, r, rng = shots(noise=1)
    reached_b = draw(rng, special.expit(2 * r))
    clean = maximize_likelihood({k: v[5:] for k, v in cvs.items()}, reached_b[5:], bootstrap=0)
    cvs |= {"one": np.full(len(r), 0.1), "twin": 3 - 10 * cvs["b"], "gone": np.where(reached_b, np.nan, r)}
    cvs["noise0"][:5] = [np.nan, np.inf, np.nan, np.nan, -np.inf]
    with pytest.warns(KBWarning) as caught:
        fit = maximize_likelihood(cvs, reached_b, bootstrap=0)
    assert "5 of 2000 shots" in str(caught[0].message) and caught[0].filename == __file__
    assert fit.skipped.keys() == {"one", "twin", "gone"} and fit.skipped["twin"] == "a linear function of b"
    assert fit.coefficients == clean.coefficients


@pytest.mark.parametrize("search", ["greedy", "exhaustive"])
def test_a_sum_of_other_columns_is_never_fitted_beside_them(search):
    cvs, r, rng = shots(noise=0)
    cvs["sum"] = cvs["b"] + 1000 * cvs["c"]
    fit = maximize_likelihood(cvs, draw(rng, special.expit(2 * r)), search=search, bootstrap=0)
    assert max(len(entry.names) for entry in fit.ranking) == 2
    assert fit.r(cvs) == pytest.approx(r, abs=0.3)


@pytest.mark.parametrize("model", ["committor", "inertial"])
@pytest.mark.parametrize("ties", [False, True])
def test_perfect_separation_is_reported_and_gives_no_errors(ties, model):
    rng = np.random.default_rng(5)
    x = rng.integers(-3, 4, 300).astype(float) if ties else rng.normal(size=300)
    reached_b = np.where(x == 0, rng.random(300) < 0.5, x > 0)
    options = {"rates": {"x": rng.normal(size=300) * (x != 0)}} if model == "inertial" else {}
    with pytest.warns(KBWarning, match="perfectly separated by x"):
        fit = maximize_likelihood({"x": x}, reached_b, model=model, **options)
    assert fit.committor({"x": np.array([-1, 1])}) == pytest.approx([0, 1], abs=1e-6)
    assert math.isnan(fit.coefficients["x"].error) and fit.relative_error == math.inf
    assert "?" in str(fit) and fit.ranking[0].transition_state.value == pytest.approx(0, abs=0.05)


def test_a_steep_committor_is_not_mistaken_for_separation():
    rng = np.random.default_rng(6)
    x = rng.normal(size=3000)
    assert within(maximize_likelihood({"x": x}, draw(rng, special.expit(40 * x))).coefficients["x"], 20)


def test_a_wrapped_angle_is_pointed_out():
    rng = np.random.default_rng(7)
    x = rng.normal(0, 0.3, 500)
    with pytest.warns(KBWarning, match="omega look like an angle"):
        maximize_likelihood({"x": x, "omega": rng.normal(0, 0.2, 500) % math.tau}, draw(rng, special.expit(9 * x)))


@given(st.floats(-6, 6), st.floats(-1000, 1000), st.booleans())
def test_units_and_the_naming_of_basins_do_not_matter(exponent, shift, swap):
    cvs, r, rng = shots(300, noise=0)
    reached_b = draw(rng, special.expit(2 * r))
    changed = {"b": -(cvs["b"] + shift) * 10**exponent, "c": cvs["c"]}
    expected = maximize_likelihood(cvs, reached_b, bootstrap=0).committor(cvs)
    found = maximize_likelihood(changed, reached_b ^ swap, bootstrap=0).committor(changed)
    assert (1 - found if swap else found) == pytest.approx(expected, abs=1e-6)


def test_quantities_go_into_openmm_units():
    cvs, r, rng = shots(300, noise=0)
    fit = maximize_likelihood({"b": cvs["b"] * unit.angstrom}, draw(rng, special.expit(2 * r)))
    assert within(fit.transition_state["b"], 3.0)


X, Y = {"x": np.arange(20.0)}, np.arange(20) % 2


@pytest.mark.parametrize(
    ("cvs", "reached_b", "options", "message"),
    [
        ({}, Y, {}, "mapping"),
        (np.ones((20, 2)), Y, {}, "mapping"),
        ({"x": [1, 2]}, Y, {}, "has 2 values"),
        ({"x": ["a"] * 20}, Y, {}, "numbers only"),
        ({"x": np.ones(20)}, Y, {}, r"x \(constant\)"),
        (X, 2 * Y - 1, {}, "it holds -1"),
        (X, ["A", "B"] * 10, {}, "1 or True"),
        (X, np.ones(20), {}, "every shot reached B"),
        (X, [None] * 15 + [1, 0, 1, 0, 1], {}, "only 5 shots"),
        (X, Y, {"model": "inertial"}, "rates"),
        (X, Y, {"reactive": Y}, "transition_path"),
        (X, Y, {"search": "best"}, "greedy"),
        (X, Y, {"max_terms": 0}, "max_terms"),
        (X, Y, {"chains": [1]}, "chains"),
        (dict(enumerate(np.random.default_rng(0).random((300, 20)))), Y, {"search": "exhaustive"}, "limit"),
    ],
)
def test_bad_input(cvs, reached_b, options, message):
    with pytest.raises(InputError, match=message):
        maximize_likelihood(cvs, reached_b, **options)
