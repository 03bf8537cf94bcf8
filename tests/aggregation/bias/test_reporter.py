import csv
import io

import numpy as np
import openmm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openmm import app, unit
from support.layouts import REFERENCE, TRICLINIC, beads, context_of, isolated_pair_energy, mixture, waters_and_ions

from openmm_kb import InputError, KBWarning, KineticBiasReporter, PairEnergies, SimulationError, ThermostatReporter
from openmm_kb.aggregation.bias.equations import transfer

WELL = 0.3 * 2 ** (1 / 6)  # where two beads have −20 kJ/mol
R = 0.00831446261815324


def simulate(topology, system, positions, integrator=None, platform=REFERENCE):
    simulation = app.Simulation(topology, system, integrator or openmm.VerletIntegrator(0.001), platform)
    simulation.context.setPositions(positions)
    simulation.context.setVelocitiesToTemperature(300, 1)
    return simulation


def velocities(simulation):
    return simulation.context.getState(velocities=True).getVelocities(asNumpy=True)._value


def apply(reporter, simulation):
    before = velocities(simulation)
    reporter.report(simulation, None)
    return before, velocities(simulation)


def masses(system):
    return np.array([system.getParticleMass(k)._value for k in range(system.getNumParticles())])


def rows(log):
    return list(csv.DictReader(io.StringIO(log.getvalue())))


def dimers_and_singles(dimers, singles):
    positions = [[5.0 * k + d, 0, 0] for k in range(dimers) for d in (0, WELL)]
    positions += [[5.0 * k, 5, 0] for k in range(singles)]
    return simulate(*beads(len(positions)), np.array(positions))


def by_the_equations(molecules, energies, mass, v, lower, upper):
    """Equations 4 to 14, as printed."""
    kinetic = [sum(0.5 * mass[a] * v[a] @ v[a] for a in atoms) for atoms in molecules]
    g = {}
    for (i, j), e in energies.items():
        if lower < e < upper:
            for m in (i, j):
                g[m] = g.get(m, 1.0) * (1 - abs(e - upper) / abs(e))
    share = sum((1 - factor) * kinetic[m] for m, factor in g.items()) / (len(molecules) - len(g))
    new = v.copy()
    for m, atoms in enumerate(molecules):
        new[atoms] *= np.sqrt(g.get(m, 1 + share / kinetic[m]))
    return new, g


@pytest.mark.parametrize(
    ("window", "choice", "members"),
    [
        ((-4, -2), {}, range(20)),
        ((None, -2), {"species": ["BZA"]}, range(12)),
        ((-9, -1.5), {"molecules": range(3, 15)}, range(3, 15)),
    ],
)
def test_against_the_equations(window, choice, members):
    topology, system, positions = mixture(12, 8, spacing=0.68)
    context = context_of(system, positions)
    molecules = sorted(map(list, context.getMolecules()), key=min)
    near = PairEnergies(system, 1.0).compute(positions, None)
    energies = {
        (i, j): isolated_pair_energy(context, positions, i, j)
        for i, j in zip(near.i, near.j, strict=True)
        if i in members and j in members
    }
    log, mass = io.StringIO(), masses(system)
    reporter = KineticBiasReporter(1, window, cutoff=1.0, max_share=None, log=log, **choice)
    before, after = apply(reporter, simulate(topology, system, positions))
    lower = window[0] or -np.inf
    expected, g = by_the_equations(molecules, energies, mass, before, lower, window[1])
    inside = sum(lower < e < window[1] for e in energies.values())
    assert 2 * inside > len(g) > 2  # some molecule is in several pairs
    np.testing.assert_allclose(after, expected, rtol=1e-6)
    assert mass @ (after**2).sum(1) == pytest.approx(mass @ (before**2).sum(1), rel=1e-13)

    (row,) = rows(log)
    cold = np.concatenate([molecules[m] for m in g])
    freedom = sum(3 * 15 - 6 if m < 12 else 3 * 6 - 4 for m in g)
    assert (int(row["pairs"]), int(row["molecules_biased"])) == (inside, len(g))
    assert float(row["energy_moved_kj_mol"]) == pytest.approx(mass[cold] @ (before**2 - after**2)[cold].sum(1) / 2)
    assert float(row["temperature_biased_k"]) == pytest.approx(mass[cold] @ (after**2)[cold].sum(1) / freedom / R)


@given(st.integers(0, 10**6), st.integers(0, 30), st.sampled_from([None, 0.2, 1.0]))
def test_transfer_conserves_energy_and_respects_the_cap(seed, pairs, cap):
    random = np.random.default_rng(seed)
    kinetic = random.exponential(size=25) * (random.random(25) > 0.2)
    i, j = random.integers(0, 25, (2, pairs))
    result = transfer(i, j, random.uniform(0.05, 1, pairs), kinetic, cap)
    after = kinetic * result.factors
    assert after.sum() == pytest.approx(kinetic.sum(), rel=1e-13)
    assert (result.factors > 0).all() and (result.factors[result.biased] <= 1).all()
    if (receiving := ~result.biased & (kinetic > 0)).any():
        gains = (after - kinetic)[receiving]
        np.testing.assert_allclose(gains, gains.mean(), atol=1e-12)
        assert cap is None or gains.max() <= cap * kinetic[receiving].mean() + 1e-12


def test_easing_warns_once():
    simulation, reporter = dimers_and_singles(10, 1), KineticBiasReporter(1, (None, -2))
    with pytest.warns(KBWarning, match="20 of 21") as caught:
        before, after = apply(reporter, simulation)
        apply(reporter, simulation)
    assert len(caught) == 1 and reporter.eased == 2
    assert (after[-1] ** 2).sum() == pytest.approx(2 * (before[-1] ** 2).sum())
    np.testing.assert_allclose(after[:-1] / before[:-1], after[0, 0] / before[0, 0])


@pytest.mark.parametrize("resting", [0, 1])
def test_no_receiver(resting):
    simulation, reporter = dimers_and_singles(2, resting), KineticBiasReporter(1, (None, -10))
    simulation.context.setVelocities(velocities(simulation) * (np.arange(4 + resting) < 4)[:, None])
    with pytest.warns(KBWarning, match="did nothing"):
        np.testing.assert_array_equal(*apply(reporter, simulation))
    assert (reporter.skipped, reporter.applied) == (1, 0)


def test_molecules_at_rest():
    simulation = dimers_and_singles(1, 2)
    simulation.context.setVelocities(np.array([[1.0, 0, 0], [0, 0, 0], [0, 0, 0], [0, 1, 0]]))
    _, after = apply(KineticBiasReporter(1, (None, -10)), simulation)
    np.testing.assert_allclose((after**2).sum(1), [0.5, 0, 0, 1.5])


def test_schedule_and_log_survive_a_restart(tmp_path):
    log, saved = tmp_path / "bias.csv", io.BytesIO()
    for append, steps in ((False, 13), (True, 27)):
        simulation = dimers_and_singles(1, 3)
        if append:
            simulation.context.loadCheckpoint(saved.getvalue())
        simulation.reporters.append(KineticBiasReporter(4, (None, -10), schedule=(8, 8), log=log, append=append))
        simulation.step(steps)
        simulation.saveCheckpoint(saved)
    assert [int(row["step"]) for row in csv.DictReader(log.read_text().splitlines())] == [4, 8, 20, 24, 36, 40]


def test_an_existing_log_is_kept(tmp_path):
    log = tmp_path / "bias.csv"
    log.write_text("precious\n")
    with pytest.raises(InputError, match="other columns"):
        apply(KineticBiasReporter(1, (None, -10), log=log, append=True), dimers_and_singles(1, 3))
    with pytest.warns(KBWarning, match="kept as"):
        apply(KineticBiasReporter(1, (None, -10), log=log), dimers_and_singles(1, 3))
    assert (tmp_path / "bias.csv.1").read_text() == "precious\n"


def velocity_verlet():
    integrator = openmm.CustomIntegrator(0.001)
    integrator.addUpdateContextState()
    for variable, formula in (("v", "v+dt*f/m/2"), ("x", "x+dt*v"), ("v", "v+dt*f/m/2")):
        integrator.addComputePerDof(variable, formula)
    return integrator


INTEGRATORS = {
    "verlet": lambda: openmm.VerletIntegrator(0.001),
    "langevin": lambda: openmm.LangevinMiddleIntegrator(300, 1, 0.001),
    "nose-hoover": lambda: openmm.NoseHooverIntegrator(300, 1, 0.001),
    "custom": velocity_verlet,
}


class Spy:
    def __init__(self):
        self.seen = []

    def describeNextReport(self, simulation):
        return 5 - simulation.currentStep % 5, False, False, False, False

    def report(self, simulation, state):
        self.seen.append(velocities(simulation))


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_integrators_and_barostat(platform, integrator):
    if platform.getName() == "OpenCL" and integrator != "verlet":
        pytest.skip("each integrator costs seconds of compilation on PoCL")
    topology, system = beads(12, box=TRICLINIC)
    barostat = openmm.MonteCarloBarostat(1, 300, 2)
    barostat.setRandomNumberSeed(1)
    system.addForce(barostat)
    positions = np.array([[-WELL / 2, 0, 0], [WELL / 2, 0, 0], *[[k % 3, k // 3 * 0.6, 1] for k in range(10)]])
    simulation = simulate(topology, system, positions, INTEGRATORS[integrator](), platform)
    before, after = Spy(), Spy()
    simulation.reporters += [before, KineticBiasReporter(5, (None, -15)), after]
    simulation.step(20)
    assert len(after.seen) == 4
    for old, new in zip(before.seen, after.seen, strict=True):
        assert (new**2).sum() == pytest.approx((old**2).sum(), rel=1e-6 if platform.getName() == "OpenCL" else 1e-12)
        assert 0.74 < (new[:2] ** 2).sum() / (old[:2] ** 2).sum() < 0.8


@pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")
def test_order_of_reporters_does_not_matter():
    ends = []
    for order in (1, -1):
        simulation = simulate(*waters_and_ions(["tip4pew.xml"], "tip4pew", 8))
        table = app.StateDataReporter(io.StringIO(), 5, temperature=True)
        bias = KineticBiasReporter(5, (None, -5))
        simulation.reporters += [bias, table, ThermostatReporter(5, 200, tau=0.01)][::order]
        simulation.step(20)
        ends.append(velocities(simulation))
    np.testing.assert_allclose(*ends, atol=1e-9)
    unbiased = simulate(*waters_and_ions(["tip4pew.xml"], "tip4pew", 8))
    unbiased.reporters.append(ThermostatReporter(5, 200, tau=0.01))
    unbiased.step(20)
    assert np.abs(velocities(unbiased) - ends[0]).max() > 0.01


def test_follows_a_global_parameter():
    topology, system = beads(4)
    system.getForce(0).addGlobalParameter("off", 0)
    system.getForce(0).addParticleParameterOffset("off", 0, 0, 0, -20)
    simulation = simulate(topology, system, [[0, 0, 0], [WELL, 0, 0], [5, 0, 0], [9, 0, 0]])
    reporter = KineticBiasReporter(1, (None, -18))
    assert not np.array_equal(*apply(reporter, simulation))
    simulation.context.setParameter("off", 1)
    assert np.array_equal(*apply(reporter, simulation))


def test_window_takes_quantities():
    window = (None, -10 / 4.184 * unit.kilocalorie_per_mole)
    before, after = apply(KineticBiasReporter(1, window, max_share=None), dimers_and_singles(1, 3))
    np.testing.assert_allclose(after[0], before[0] * 0.5**0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"interval": 0}, "interval"),
        ({"interval": 2.5}, "interval"),
        ({"window": (-15, -20)}, "lower < upper"),
        ({"window": (-15, 0)}, "lower < upper < 0"),
        ({"window": (-15, None)}, "upper limit"),
        ({"window": -15}, "pair"),
        ({"species": ["a"]}, "A, B"),
        ({"species": []}, "residue names"),
        ({"molecules": [0, 9]}, "0 to 4"),
        ({"molecules": [0, 1], "species": "A"}, "not both"),
        ({"schedule": (5, 100)}, "fewer than the interval"),
        ({"log": "/no/such/folder/log.csv"}, "cannot write"),
    ],
)
def test_bad_arguments_stop_before_the_first_step(arguments, message):
    simulation = dimers_and_singles(1, 3)
    with pytest.raises(InputError, match=message):
        simulation.reporters.append(KineticBiasReporter(**{"interval": 10, "window": (-20, -15)} | arguments))
        simulation.step(10)
    assert simulation.currentStep == 0


def test_a_blown_up_run_is_named():
    simulation = dimers_and_singles(1, 3)
    simulation.context.setVelocities(np.full((5, 3), np.nan))
    with pytest.raises(SimulationError, match="blown up"):
        apply(KineticBiasReporter(1, (None, -10)), simulation)
