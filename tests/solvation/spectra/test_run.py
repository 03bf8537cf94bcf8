import csv
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openmm
import pytest
from support import layouts
from support.oscillators import PER_CM, REORGANISATION, SHIFT, STIFFNESS, oscillator, relaxation, well
from support.small_systems import simulation_of

from openmm_kb import EnergyGap, InputError, KBWarning, ghost_system, spectral_shifts

KT = 0.00831446 * 300 * PER_CM
SHORT = {"dwell": 0.2, "interval": 5, "seed": 3, "workers": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:.*(too few to give errors|still drifts)")


def run(simulation, ghost, **options):
    return spectral_shifts(simulation, ghost, **SHORT | options)


def within(curve, expected, sigmas=4.5):
    assert (np.abs(curve.y - expected) < sigmas * curve.error).all()


@pytest.fixture(scope="module")
def displaced():
    return run(oscillator(), well(SHIFT), dwell=5, interval=10, cycles=60, replicas=2).part("total")


def test_shifts_of_a_displaced_oscillator(displaced):
    for estimate, factor in ((displaced.absorption, 1), (displaced.emission, -1), (displaced.stokes, 2)):
        assert estimate.value == pytest.approx(factor * REORGANISATION, abs=4 * estimate.error)
        assert estimate.error < 0.05 * REORGANISATION
    assert not displaced.gaps[..., :2].any() and not displaced.problems
    for kind in ("absorption", "emission"):
        curve = displaced.distribution(kind)
        variance = np.cov(curve.x, aweights=curve.y, ddof=0)
        assert variance == pytest.approx(2 * REORGANISATION * KT, rel=0.2)


def test_its_relaxation_is_its_linear_response(displaced):
    for curve, sign in (
        (displaced.time_dependent(), 1),
        (displaced.time_dependent("ground"), -1),
        (displaced.linear_response(), 1),
        (displaced.linear_response("excited"), 1),
    ):
        within(curve, sign * REORGANISATION * (2 * relaxation(curve.x) - 1))
        assert curve.error.max() < 0.2 * REORGANISATION


def test_the_swap_falls_on_the_sample():
    """Cold, the path is the damped oscillator's own; half a step early it would be 8 % of the shift away."""
    result = run(oscillator(1e-9), well(SHIFT), dwell=0.5, interval=1, cycles=1, replicas=1).part("total")
    curve = result.time_dependent()
    np.testing.assert_allclose(curve.y / REORGANISATION, 2 * relaxation(curve.x) - 1, atol=0.006)


@pytest.mark.filterwarnings("ignore:the ghost changes")
def test_each_state_moves_under_its_own_forces(platform):
    """The gaps along the first leg are those along a plain run of the ghost System, and back in the ground state."""
    _, system, positions = layouts.mixture(1, 3, 1.6 * np.eye(3), spacing=0.6)
    system.removeForce(system.getNumForces() - 1)
    for k in reversed(range(system.getNumConstraints())):
        system.removeConstraint(k)
    changes = {
        "charges": [0.2, -0.4],
        "epsilon_scale": 2,
        "pair_sigma_scale": 1.1,
        "bonded": {(0, 1): {"length": 0.12}},
    }
    ghost = ghost_system(system, [0, 1], **changes)

    def cold(each, where):
        return simulation_of(each, positions, openmm.BrownianIntegrator(1e-12, 100, 2e-5), where)

    options = {"dwell": 4e-4, "interval": 10, "cycles": 1, "replicas": 1, "equilibration": 0}
    gaps = run(cold(system, platform), ghost, **options).gaps[0, 0]
    gap = EnergyGap(system, ghost, platform="Reference")
    for each, leg in zip((ghost, system), gaps, strict=True):
        plain = cold(each, "Reference")
        plain.step(20)
        positions = plain.context.getState(positions=True).getPositions(asNumpy=True)
        expected = gap.compute(positions, 1.6 * np.eye(3))
        np.testing.assert_allclose(leg[-1], [expected.coulomb, expected.lj, expected.intramolecular], atol=0.03)
        assert abs(leg[-1].sum() - leg[0].sum()) > 1


def test_a_barostat_sees_only_the_state_in_force():
    """In an ideal gas with a term p'V in the ghost, the mean volumes are (N + 1) kT/p and (N + 1) kT/(p + p')."""
    _, system = layouts.beads(9, box=3 * np.eye(3), epsilon=0)
    system.getForce(0).setCutoffDistance(0.1)
    system.addForce(openmm.MonteCarloBarostat(15, 300, 1))
    ghost, pressure = openmm.XmlSerializer.clone(system), 15 * 0.0602214
    ghost.addForce(openmm.CustomVolumeForce(f"{pressure}*v"))
    simulation = simulation_of(system, np.arange(27).reshape(9, 3) / 10, openmm.LangevinMiddleIntegrator(300, 1, 0.001))
    result = run(simulation, ghost, dwell=0.8, interval=20, cycles=10, replicas=1).part("total")
    for estimate, expected in ((result.absorption, 10 * KT), (result.emission, 5 * KT)):
        assert estimate.value == pytest.approx(expected, abs=5 * estimate.error)
        assert estimate.error < 0.08 * expected


def test_one_context_serves_all_swaps(monkeypatch):
    simulation, made, original = oscillator(platform="CPU"), [], openmm.Context.__init__
    monkeypatch.setattr(openmm.Context, "__init__", lambda *args: made.append(original(*args)))
    monkeypatch.setattr(openmm.Context, "reinitialize", lambda *args: pytest.fail("reinitialized"))
    run(simulation, well(SHIFT), cycles=3, replicas=2)
    assert len(made) == 1 and simulation.currentStep == 0


def test_resuming_and_workers_change_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "openmm_kb.solvation.spectra.result.SpectralShifts.plot", lambda self, path: path.write_text("picture")
    )
    with ThreadPoolExecutor(1) as executor:
        whole = run(oscillator(), well(SHIFT), cycles=5, replicas=3, workers=executor)
    assert len(np.unique(whole.gaps[:, :, 0, 0, 2])) == 15
    run(oscillator(), well(SHIFT), cycles=2, replicas=2, out=tmp_path)
    shutil.copy(tmp_path / "replica-1/state.npz", tmp_path / "early.npz")
    run(oscillator(), well(SHIFT), cycles=3, replicas=2, out=tmp_path)
    shutil.move(tmp_path / "early.npz", tmp_path / "replica-1/state.npz")  # as after a crash between the two writes
    resumed = run(oscillator(), well(SHIFT), cycles=5, replicas=3, out=tmp_path, relaxation=0.15)
    np.testing.assert_array_equal(resumed.gaps, whole.gaps)
    rows = {row["part"]: row for row in csv.DictReader((tmp_path / "summary.csv").read_text().splitlines())}
    assert float(rows["total"]["emission_per_cm"]) == pytest.approx(PER_CM * whole.gaps[:, :, 0, 3:].sum(-1).mean())
    with pytest.raises(InputError, match="These differ: ghost"):
        run(oscillator(), well(SHIFT, 2 * STIFFNESS), cycles=5, out=tmp_path)


def test_a_short_dwell_is_reported():
    with pytest.warns(KBWarning, match="still drifts"):
        run(oscillator(3), well(SHIFT), cycles=10, replicas=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dwell": 0.01}, "less than one interval"),
        ({"relaxation": 0.2}, "must lie within dwell"),
        ({"cycles": 0}, "cycles must be"),
        ({"cycles": 10**9}, "raise interval"),
        ({"equilibration": -1}, "zero or more"),
    ],
)
def test_bad_options(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        run(oscillator(), well(SHIFT), out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_a_thermostat_is_needed():
    system = well()
    with pytest.raises(InputError, match="each cycle releases heat"):
        run(simulation_of(system, np.zeros((1, 3)), openmm.VerletIntegrator(0.01)), well(SHIFT))
    system.addForce(openmm.AndersenThermostat(250, 5))
    simulation = simulation_of(system, np.zeros((1, 3)), openmm.VerletIntegrator(0.01))
    assert run(simulation, well(SHIFT), cycles=1).temperature == 250
