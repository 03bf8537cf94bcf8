"""Each driver under each of OpenMM's integrators and barostats: a closed form's result, or the true refusal."""

import functools

import numpy as np
import openmm
import pytest
from scipy.special import ndtr
from support import small_systems as small
from support.integrators import BAROSTATS, INTEGRATORS, integrator_for
from support.layouts import beads
from support.small_systems import DOWN, UP, WIDTH
from support.two_dimensions import KT, MASS, TEMPERATURE, x_of

import openmm_kb as kb
from openmm_kb.core.timeseries import mean_estimate

pytestmark = pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")  # the runs are short

NO_EQUILIBRIUM = {
    **dict.fromkeys(("VariableVerlet", "VariableLangevin"), "fixed time step, but a Variable.* has a variable one"),
    **dict.fromkeys(("DrudeLangevin", "DrudeNoseHoover", "DrudeSCF"), "Drude particles"),
    "QTB": "quantum energy",
    "RPMD": "ring polymer",
}
NO_REVERSAL = {
    **NO_EQUILIBRIUM,
    "NoseHoover": "cannot be reversed in time.*variables of its own",
    **dict.fromkeys(("CustomVerlet", "CustomOverdamped"), "CustomIntegrator cannot be reversed in time"),
}
QUIET = {"seed": 1, "progress": False}
OPTIONS = {"temperature": TEMPERATURE, **QUIET}
ORIGIN = np.zeros((1, 3))


def external(expression, group=0):
    force = openmm.CustomExternalForce(expression)
    force.addParticle(0)
    force.setForceGroup(group)
    return force


def particle(name, sign):
    """In a well (+1) or on a barrier (−1). A strong pull in group 3 is left out of the dynamics, where it can be."""
    system = openmm.System()
    system.addParticle(MASS)
    for group in (0, 1):
        system.addForce(external(f"{sign * KT}*0.25*(x/{WIDTH})^2", group))
    system.addForce(external("300*x", 3))
    integrator = integrator_for(name, system, TEMPERATURE, 0.4 if name == "Brownian" else 0.02)
    if not name.startswith("MTS"):  # which name their groups
        integrator.setIntegrationForceGroups(0b11)
    return small.simulation_of(system, ORIGIN, integrator)


def at(x):
    return np.array([[x, 0.0, 0.0]])


def holds_the_well(profile):
    """The chance of x above one width, against that of x below minus one, and against the middle."""
    low, middle, high = (-2 * WIDTH, -WIDTH), (-WIDTH, WIDTH), (WIDTH, 2 * WIDTH)
    rise = -KT * np.log((ndtr(2) - ndtr(1)) / (ndtr(1) - ndtr(-1)))
    for estimate, right in ((profile.difference(low, high), 0.0), (profile.difference(middle, high), rise)):
        assert abs(estimate.value - right) < 4 * estimate.error < 8


def umbrella(name):
    centres = WIDTH * np.linspace(-2, 2, 5)
    duration = 400 if name == "Brownian" else 20
    options = {"duration": duration, "equilibration": duration / 20, "interval": 5, "workers": 1, **OPTIONS}
    holds_the_well(kb.umbrella_sampling(particle(name, 1), external("x"), centres, **options))


def basins(name):
    """Both runs sample the one well, so they are told apart by y, along which the particle only diffuses."""
    coordinates = {"x": x_of, "y": lambda positions, box: positions[0, 1]}
    a, _ = kb.measure_basins(particle(name, 1), coordinates, ORIGIN, [[0, 100, 0]], steps=3000, sigmas=1, **OPTIONS)
    assert [a.contains(np.array([[x, y, 0]]), None) for x, y in middle_and_beyond(a)] == [True, True, False, False]


def middle_and_beyond(basin):
    y = np.mean(basin.bounds[1])
    return [(x * WIDTH, y) for x in (-0.6, 0.6, -1.4, 1.4)]


def steered(name):
    path = kb.steered_path(particle(name, 1), external("x"), 0.5, steps=500, frames=10, force_constant=4e3, **OPTIONS)
    assert path[-1].positions[0, 0] == pytest.approx(0.5 * 4e3 / (4e3 + KT / WIDTH**2), abs=0.1)


def melting(name):
    """The pull that is left out would hold the particle far below the basin."""
    path = kb.melting_path(particle(name, 1), 400, kb.Basin(x_of, low=2 * WIDTH), steps=5000, interval=5, **QUIET)
    assert path[-1].positions[0, 0] >= 2 * WIDTH


def committors(name):
    found = kb.shoot_committors(particle(name, -1), at(0.6 * WIDTH), DOWN, UP, shots=150, workers=1, **OPTIONS)
    assert found.values[0] == pytest.approx(ndtr(0.6), abs=4 * np.sqrt(0.2 / 150))


def start(name):
    path = [at(x) for x in WIDTH * np.linspace(-5, 5, 41)]
    assert abs(kb.find_start(particle(name, -1), path, DOWN, UP, workers=1, **OPTIONS).positions[0, 0]) < 1.1 * WIDTH


def shooting(name):
    run = kb.shoot(particle(name, -1), DOWN, UP, out="shots", shots=80, chains=1, workers=1, **OPTIONS)
    assert run.reached_b.mean() == pytest.approx(0.5, abs=0.3) and run.accepted.any()


def surface(name):
    options = {"points": 40, "chains": 1, "moves": 1, "tolerance": 2 * WIDTH, "interval": 3, "workers": 1}
    points = kb.sample_surface(particle(name, 1), x_of, ORIGIN, **options, **OPTIONS)
    assert abs(np.mean([frame.positions[0, 0] for frame in points])) < 0.7 * WIDTH


def path_sampling(name):
    centres = WIDTH * np.linspace(-2, 2, 3)
    moves = 1000 if name == "Brownian" else 200  # its paths hardly leave their starts
    options = {"moves": moves, "equilibration_moves": 5, "interval": 4, "frames": 3, "workers": 1, **OPTIONS}
    holds_the_well(kb.equilibrium_path_sampling(particle(name, 1), x_of, centres, **options))


DRIVERS = {
    **dict.fromkeys((umbrella, basins, steered, melting), NO_EQUILIBRIUM),
    **dict.fromkeys((committors, start, shooting, surface, path_sampling), NO_REVERSAL),
}


def case(driver, name):
    """Those that run are slow tests, but for the integrators whose handling is our own work."""
    quick = name in DRIVERS[driver] or name in ("MTSLangevin", "Compound")
    return pytest.param(driver, name, id=f"{driver.__name__}-{name}", marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(("driver", "name"), [case(driver, name) for driver in DRIVERS for name in INTEGRATORS])
def test_each_integrator(driver, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name not in DRIVERS[driver]:
        driver(name)
        return
    with pytest.raises(kb.InputError, match=DRIVERS[driver][name]):
        driver(name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", INTEGRATORS)
def test_transitions_are_seen_under_each_integrator(name):
    simulation = particle(name, 1)
    watcher = kb.TransitionReporter(None, 5, kb.Basin(x_of, high=-0.9), kb.Basin(x_of, low=0.9))
    simulation.reporters.append(watcher)
    if name == "RPMD":
        with pytest.raises(kb.InputError, match="TransitionReporter cannot follow"):
            simulation.step(1)
        return
    for x in (-3, 3):
        simulation.context.setPositions(at(x))
        watcher.report(simulation, None)
        simulation.context.setStepCount(simulation.currentStep + 5)
    assert [each.origin for each in watcher.transitions] == ["A"]


ATOMS = 30
BAR = ATOMS * KT / 27 / 0.0602214076  # at which the likeliest volume is 27 nm³


def ideal_gas(barostat, kelvin=TEMPERATURE):
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*3 * np.eye(3))
    for _ in range(ATOMS):
        system.addParticle(40)
    system.addForce(openmm.CustomVolumeForce("3*(log(ax/by)^2+log(ax/cz)^2)"))  # or the shape would wander for ever
    system.addForce(BAROSTATS[barostat](BAR, kelvin, 1))
    return small.simulation_of(system, np.random.default_rng(1).uniform(0, 3, (ATOMS, 3)), small.langevin())


def volume(positions, box):
    return np.prod(np.diag(box))


@functools.cache
def plain_power(barostat):
    """n is the number of atoms. The flexible barostat weighs boxes otherwise, so its own ⟨V⟩ = (n + 1) kT / P says."""
    if barostat != "flexible":
        return kb.Estimate(ATOMS, 0.0)
    simulation, volumes = ideal_gas(barostat), []
    simulation.integrator.setRandomNumberSeed(1)
    simulation.system.getForce(1).setRandomNumberSeed(1)
    simulation.context.reinitialize(preserveState=True)
    for _ in range(2100):
        simulation.integrator.step(25)
        volumes.append(simulation.context.getState().getPeriodicBoxVolume()._value)
    return mean_estimate(np.array(volumes[100:]) * ATOMS / 27 - 1)


@pytest.mark.slow
@pytest.mark.parametrize("barostat", BAROSTATS)
@pytest.mark.parametrize("method", ["umbrella", "path sampling"])
def test_the_profile_of_an_ideal_gases_volume(barostat, method):
    """F(V) = PV − n kT ln V."""
    centres, options = [18, 24, 30, 36], {"bins": np.arange(17, 38.0, 2), "workers": 1, **QUIET}
    if method == "umbrella":
        coordinate, options = openmm.CustomVolumeForce("v"), {"duration": 60, "equilibration": 1, **options}
        profile = kb.umbrella_sampling(ideal_gas(barostat), coordinate, centres, **options)
    else:
        profile = kb.equilibrium_path_sampling(ideal_gas(barostat), volume, centres, moves=1000, interval=20, **options)
    power = plain_power(barostat)
    for other in (18, 36):
        estimate, lever = profile.difference(26, other), KT * np.log(other / 26)
        right = ATOMS * KT * (other - 26) / 27 - power.value * lever
        assert abs(estimate.value - right) < 4 * np.hypot(estimate.error, power.error * lever) < 5


@pytest.mark.parametrize("barostat", BAROSTATS)
def test_shots_and_first_paths_carry_the_box_along(barostat, tmp_path):
    simulation, small_box, large_box = ideal_gas(barostat), kb.Basin(volume, high=24), kb.Basin(volume, low=31)
    path = kb.steered_path(simulation, openmm.CustomVolumeForce("v"), 36, force_constant=5, steps=500, **QUIET)
    assert volume(None, path[-1].box) == pytest.approx(36, abs=3)
    run = kb.shoot(simulation, small_box, large_box, out=tmp_path, shots=24, chains=1, workers=1, **QUIET)
    assert run.accepted.any() and len({volume(None, run.frame(shot).box) for shot in range(24)}) > 1
    melt = kb.melting_path(simulation, 400, kb.Basin(x_of, low=path[0].positions[0, 0] + 0.05), **QUIET)
    assert np.array_equal(melt[-1].box, 3 * np.eye(3))


def test_a_barostat_at_another_temperature_is_warned_of():
    with pytest.warns(kb.KBWarning, match="MonteCarloBarostat works at 350 K but the dynamics at 300 K"):
        kb.steered_path(ideal_gas("isotropic", 350), openmm.CustomVolumeForce("v"), 30, force_constant=5, steps=200)


TWISTS = [small.twisted(angle) for angle in np.linspace(-1.5, 1.5, 12)]
GIVEN_POSITIONS = {
    "shoot": lambda s, x, out: kb.shoot(s, small.LEFT, small.RIGHT, start=x[6], out=out, shots=4),
    "committors": lambda s, x, out: kb.shoot_committors(s, x, small.LEFT, small.RIGHT, out=out),
    "find_start": lambda s, x, out: kb.find_start(s, x, small.LEFT, small.RIGHT),
    "surface": lambda s, x, out: kb.sample_surface(s, small.TORSION, x, out=out),
    "basins": lambda s, x, out: kb.measure_basins(s, small.TORSION, x[0], x[-1]),
    "steered": lambda s, x, out: kb.steered_path(s, small.TORSION, 1.3, start=x[0]),
    "targeted": lambda s, x, out: kb.targeted_path(s, x[-1]),
    "melting": lambda s, x, out: kb.melting_path(s, 900, small.RIGHT, start=x[0]),
    "umbrella": lambda s, x, out: kb.umbrella_sampling(s, small.TORSION, [0, 0.5], start=x, out=out),
    "path sampling": lambda s, x, out: kb.equilibrium_path_sampling(s, small.TORSION, [0, 0.5], start=x, out=out),
}


@pytest.mark.parametrize("driver", GIVEN_POSITIONS)
def test_positions_in_angstroms_are_refused(driver, tmp_path):
    with pytest.raises(kb.InputError, match="ngström"):
        GIVEN_POSITIONS[driver](small.chain(), 10 * np.array(TWISTS), tmp_path / "run")
    assert not list(tmp_path.iterdir())


def tethered(masses=(0, 12, 0)):
    """Atom 1 on a spring from atom 0."""
    system, spring = openmm.System(), openmm.CustomBondForce(f"{KT}*0.5*(r/{WIDTH})^2")
    for mass in masses:
        system.addParticle(mass)
    spring.addBond(0, 1)
    system.addForce(spring)
    return small.simulation_of(system, np.array([[0, 0, 0], [0.05, 0, 0], [1, 0, 0]]), small.langevin(0.02))


def test_a_profile_from_a_frozen_atom():
    options = {"duration": 60, "interval": 5, "bins": np.arange(0.04, 0.17, 0.02), "workers": 1, **QUIET}
    profile = kb.umbrella_sampling(tethered(), kb.Distance(0, 1), [0.05, 0.1, 0.15], **options)
    estimate = profile.difference(0.07, 0.15)
    assert (
        abs(estimate.value - KT * ((0.15**2 - 0.07**2) / (2 * WIDTH**2) - 2 * np.log(15 / 7))) < 4 * estimate.error < 3
    )


def test_what_frozen_atoms_make_impossible_is_refused():
    with pytest.raises(kb.InputError, match="only on atoms that a mass of zero freezes"):
        kb.umbrella_sampling(tethered(), kb.Distance(0, 2), [0.9, 1.0])
    with pytest.raises(kb.InputError, match="only on atoms that a mass of zero freezes"):
        kb.steered_path(tethered(), kb.Distance(0, 2), 0.5, force_constant=100)
    with pytest.raises(kb.InputError, match="every atom has a mass of zero"):
        kb.shoot_committors(tethered((0, 0, 0)), np.eye(3), DOWN, UP)
    starts = [[[0, 0, 0], [0.05, 0, 0], [far, 0, 0]] for far in (1.0, 1.1)]
    with pytest.raises(kb.InputError, match=r"atom 2 is frozen .* in different places"):
        kb.umbrella_sampling(tethered(), kb.Distance(0, 1), [0.05, 0.1], start=starts)


def argon():
    topology, system = beads(125, box=2 * np.eye(3), sigma=0.34, epsilon=1.0)
    system.getForce(0).setCutoffDistance(0.8)
    return topology, system, 0.4 * np.array(list(np.ndindex(5, 5, 5)), dtype=float)


@pytest.mark.slow
def test_an_accelerated_simulation_gives_the_same_path():
    topology, system, positions = argon()
    ends = []
    for each in (system, kb.accelerate(system)):
        simulation = small.simulation_of(each, positions, small.langevin(), "CPU", topology)
        ends.append(kb.steered_path(simulation, kb.Distance(0, 1), 0.6, steps=50, frames=1, **QUIET)[-1].positions)
    assert kb.Distance(0, 1)(ends[1]) == pytest.approx(0.6, abs=0.03)
    assert ends[0] == pytest.approx(ends[1], abs=1e-4)


@pytest.mark.parametrize("platform", ["OpenCL"], indirect=True)
def test_an_external_force_that_a_gpu_would_see_wrapped_is_refused(platform):
    topology, system, positions = argon()
    simulation = small.simulation_of(system, positions - 0.1, small.langevin(), "CPU", topology)
    with pytest.raises(kb.InputError, match="atom 0 starts outside it; write it with periodicdistance"):
        kb.umbrella_sampling(simulation, external("x"), [0, 0.1], platform="OpenCL")
    simulation.context.setPositions(positions + 0.1)
    with pytest.warns(kb.KBWarning, match="jumps if"), pytest.raises(kb.InputError, match="workers must be"):
        kb.umbrella_sampling(simulation, external("x"), [0, 0.1], platform="OpenCL", workers="none")
