"""Free energies of changes of solute against closed forms and quadrature."""

import csv
import json
from dataclasses import replace

import numpy as np
import openmm
import pytest
from scipy.integrate import trapezoid

import openmm_kb as kb
from openmm_kb.core.frames import Frame
from openmm_kb.core.units import BOLTZMANN, COULOMB
from openmm_kb.sampling.windows.settings import WindowSettings
from openmm_kb.solvation.alchemy import free_energy as solute_mixing

pytestmark = pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")
KT = BOLTZMANN * 300
STIFFNESS, GAP = 300.0, 0.3


@pytest.fixture
def unplotted(monkeypatch):
    monkeypatch.setattr(solute_mixing, "write_report", lambda *_: None)


def sampled(mixed, **options):
    dynamics = {"windows": 9, "duration": 12, "equilibration": 0.4, "timestep": 0.01, "interval": 15, "friction": 8}
    rest = {"temperature": 300, "seed": 1, "workers": 1, "platform": "Reference", "progress": False}
    return kb.mixing_free_energy(mixed, **{**dynamics, **rest, **options})


def assert_close(found, expected, largest_error):
    assert found.value == pytest.approx(expected, abs=4 * found.error)
    assert found.error < largest_error


def oscillators(stiffness, atoms=8):
    """One molecule, with each atom in a harmonic well of its own."""
    system, pairs, wells = openmm.System(), openmm.NonbondedForce(), openmm.CustomExternalForce("k*((x-a)^2+y^2+z^2)/2")
    wells.addPerParticleParameter("k")
    wells.addPerParticleParameter("a")
    for atom in range(atoms):
        wells.addParticle(system.addParticle(12), [stiffness, atom])
        pairs.addParticle(0, 1, 0)
        if atom:
            pairs.addException(0, atom, 0, 1, 0)
    system.addForce(pairs)
    system.addForce(wells)
    return system


@pytest.mark.parametrize("mixing", ["linear", "nonlinear:3", "trigonometric", "error-function", "polynomial"])
def test_a_harmonic_change_under_every_rule(mixing, unplotted):
    positions = np.outer(range(8), [1, 0, 0])
    mixed = kb.mix_solutes(oscillators(400), positions, range(8), oscillators(1200), mixing=mixing, soft_core=False)
    result, exact = sampled(mixed, windows=11, duration=6), 12 * KT * np.log(3)
    assert_close(result.uncorrected, exact, 0.04 * exact)
    assert_close(result.integral.mbar, exact, 0.04 * exact)
    assert_close(result.correction, -exact, 0.04 * exact)  # there is no solvent, so the cycle closes
    assert_close(result.free_energy, 0, 0.06 * exact)
    running = result.integral.total
    onward = 12 * KT * np.log(3 / (1 + 2 * mixed.mixing.value(result.integral.windows)))
    assert np.all(np.abs(running.running - onward) <= 4 * running.running_errors + 0.01 * exact)


def near_a_site(*solutes):
    """A fixed charged site as the solvent, and one-atom solutes (charge, σ, ε) with a spring on the first."""
    system, pairs = openmm.System(), openmm.NonbondedForce()
    for mass, parameters in ((0, (0.3, 0.3, 1.0)), *((12, each) for each in solutes)):
        system.addParticle(mass)
        pairs.addParticle(*parameters)
    spring = openmm.CustomExternalForce(f"{STIFFNESS / 2}*((x-{GAP})^2+y^2+z^2)")
    spring.addParticle(1)
    system.addForce(pairs)
    system.addForce(spring)
    return system


def coupling(charge, sigma, epsilon):
    r, size = np.linspace(1e-3, 1, 4000), (sigma + 0.3) / 2
    free = r * (np.exp(-STIFFNESS * (r - GAP) ** 2 / 2 / KT) - np.exp(-STIFFNESS * (r + GAP) ** 2 / 2 / KT))
    u = 4 * np.sqrt(epsilon) * ((size / r) ** 12 - (size / r) ** 6) + COULOMB * 0.3 * charge / r
    return -KT * np.log(np.average(np.exp(-u / KT), weights=free))


A, B, START = (0.04, 0.3, 1.0), (-0.08, 0.4, 2.0), [[0, 0, 0], [0.4, 0, 0]]


def test_a_solute_that_vanishes_and_polynomial_mixing(unplotted):
    mixed = kb.mix_solutes(near_a_site(A), START, a=[1], mixing="polynomial", soft_core=False)
    result = sampled(mixed, windows=11)
    assert_close(result.free_energy, -coupling(*A), 0.6)
    assert_close(result.mbar, -coupling(*A), 0.5)
    assert result.correction == kb.Estimate(0, 0, "kJ/mol") and result.vacuum is None


def test_linear_mixing_is_said_to_diverge(unplotted):
    mixed = kb.mix_solutes(near_a_site(B), START, b=[1], soft_core=False)
    with pytest.warns(kb.KBWarning, match="diverge at λ = 0"):
        result = sampled(mixed, windows=5, timestep=0.002, duration=2, interval=25)
    assert "diverge" in str(result) and result.integral.total.means[0] > 100 * abs(coupling(*B))
    assert abs(result.integral.total.running[1]) < 4 * abs(coupling(*B))  # which does not feel the end
    assert result.plot().axes[1].lines[0].get_ydata()[0] == result.free_energy.value


def test_a_bare_repulsion_grows_gently_from_an_overlap():
    mixed = kb.mix_solutes(near_a_site(B), [[0, 0, 0], [0.05, 0, 0]], b=[1], mixing="nonlinear", soft_core=False)
    weights = mixed.mixing.value(mixed._path.ramp(0, 0.1, 21))
    assert weights[1] < 1e-6 and (weights[2:] / weights[1:-1]).max() < 2.5 and weights[-1] == 1 - 0.9**6
    settings = WindowSettings(timestep=0.004, equilibration=2, friction=1)
    walker = solute_mixing.window_job(mixed, solute_mixing.Sampling(settings, 300, None, "Reference")).walker
    assert np.linalg.norm(walker.enter(Frame(mixed.positions), 0, 0.1, 1).positions[1]) > 0.2
    with pytest.raises(kb.SimulationError, match="blew up"):
        replace(walker, ramp=np.linspace).enter(Frame(mixed.positions), 0, 0.1, 1)


@pytest.fixture(scope="module")
def staged(tmp_path_factory):
    mixed, out = kb.mix_solutes(near_a_site(A), START, [1], near_a_site(B)), tmp_path_factory.mktemp("staged")
    return mixed, out, sampled(mixed, out=out, windows=11, duration=6, target_error=0.25)


def test_three_stages_reach_a_target_and_resume(staged, unplotted):
    mixed, out, result = staged
    for found in (result.free_energy, result.mbar):
        assert_close(found, coupling(*B) - coupling(*A), 0.25)
    parts = {name: part.integral for name, part in result.integral.components.items()}
    assert_close(parts["Coulomb of A"], coupling(0, *A[1:]) - coupling(*A), 0.15)
    assert_close(parts["Lennard-Jones"], coupling(0, *B[1:]) - coupling(0, *A[1:]), 0.25)
    assert_close(parts["Coulomb of B"], coupling(*B) - coupling(0, *B[1:]), 0.15)
    assert json.loads((out / "result.json").read_bytes())["free_energy"]["value"] == result.free_energy.value
    assert sampled(mixed, out=out, windows=11, duration=6, seed=None).free_energy == result.free_energy
    with pytest.raises(kb.InputError, match="mixing"):
        sampled(kb.mix_solutes(near_a_site(A), START, [1], near_a_site(B), mixing="polynomial"), out=out, windows=11)


def test_the_exported_tables_give_the_free_energy(staged):
    _, out, result = staged
    with (out / "alchemlyb/dHdl.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header[:7] == ["time", "coul-a-lambda", "vdw-lambda", "coul-lambda", "coul-a", "vdw", "coul"]
    table = np.array(rows, dtype=float)
    states, which = np.unique(table[:, 1:4], axis=0, return_inverse=True)
    means = np.array([table[which == k, 4:7].mean(axis=0) for k in range(len(states))])
    assert KT * trapezoid(means, states, axis=0).sum() == pytest.approx(result.free_energy.value, abs=0.2)
    energies = np.loadtxt(out / "alchemlyb/u_nk.csv", delimiter=",", skiprows=1)[:, 4:-1]
    steps = [-np.log(np.exp(-energies[which == k, k + 1]).mean()) for k in range(len(states) - 1)]
    assert KT * sum(steps) == pytest.approx(result.mbar.value, abs=0.6)
    with pytest.raises(kb.InputError, match="no finished solvation run"):
        kb.alchemlyb_tables(out / "windows")


def test_alchemlyb_reads_them(staged):
    estimators = pytest.importorskip("alchemlyb.estimators")
    _, out, result = staged
    u_nk, dhdl = kb.alchemlyb_tables(out)
    assert KT * estimators.MBAR().fit(u_nk).delta_f_.iloc[0, -1] == pytest.approx(result.mbar.value, abs=1e-3)
    assert KT * estimators.TI().fit(dhdl).delta_f_.iloc[0, -1] == pytest.approx(result.free_energy.value, abs=0.2)


def test_two_molecules_in_an_ideal_gas_at_constant_pressure(unplotted):
    """A solute that excludes a volume v from N atoms has the partition function ∫ V·(V − v)ᴺ·exp(−pV/kT) dV."""
    system, pairs = openmm.System(), openmm.CustomNonbondedForce("(size1*gas2+size2*gas1)/r^12")
    atoms, density, sizes = 16, 6.0, np.array([0.2, 0.36])
    system.setDefaultPeriodicBoxVectors(*1.42 * np.eye(3))
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(0.45)
    pairs.addPerParticleParameter("size")
    pairs.addPerParticleParameter("gas")
    for row in (*([KT * size**12, 0] for size in sizes), *[[0, 1]] * atoms):
        system.addParticle(4)
        pairs.addParticle(row)
    system.addForce(pairs)
    positions = np.vstack([np.zeros((2, 3)), np.random.default_rng(0).uniform(0.3, 1.1, (atoms, 3))])
    r = np.linspace(1e-3, 0.45, 2000)
    excluded = trapezoid(4 * np.pi * r**2 * (1 - np.exp(-((sizes[:, None] / r) ** 12))), r)
    exact = KT * np.diff(density * excluded - np.log((atoms + 1) / density + excluded)).item()
    mixed = kb.mix_solutes(system, positions, [0], [1])
    result = sampled(mixed, pressure=16.6054 * KT * density, windows=6, duration=12, interval=15, friction=1)
    assert_close(result.mbar, exact, 0.25 * exact)
    assert f"{16.6054 * KT * density:g} bar" in str(result)


def test_refusals(tmp_path):
    mixed = kb.mix_solutes(near_a_site(A), START, b=[1])
    with pytest.raises(kb.InputError, match="not periodic"):
        sampled(mixed, pressure=1, out=tmp_path / "run")
    with pytest.raises(kb.InputError, match="mix_solutes"):
        sampled(mixed.system)
    mixed.system.addForce(openmm.MonteCarloBarostat(1, 310))
    with pytest.raises(kb.InputError, match="310 K"):
        sampled(mixed)
    assert not (tmp_path / "run").exists()


def test_each_stage_gets_its_ends_and_a_middle():
    path = kb.mix_solutes(near_a_site(A), START, [1], near_a_site(B))._path
    assert path.schedule(np.array([0, 0.3, 1])).tolist() == [0, 0.1, 0.2, 0.3, 0.8, 0.9, 1]
    assert path.schedule(3).tolist() == [0, 0.1, 0.2, 0.5, 0.8, 0.9, 1]
    assert path.schedule(21) == pytest.approx(np.linspace(0, 1, 21))
