"""What the cutoffs leave out of a cleaved System, at rest and at a temperature; and cuts that have no energy."""

import pickle
import zipfile
from pathlib import Path

import numpy as np
import openmm
import pytest
from support import salt
from support.crystals import TINY_POTENTIAL, TINY_SAMPLING, cif_text, read_cif, real_crystal

import openmm_kb as kb
from openmm_kb.sampling.windows.samples import WindowSamples
from openmm_kb.surfaces import tails

pytestmark = pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")
QUIET = {"seed": 1, "workers": 1, "progress": False}
SHORT = {"alpha": 2.0, "coulomb_cutoff": 0.8, "lj_cutoff": 0.7, "compare_forces": False}


@pytest.fixture(scope="module")
def dmso(data):
    crystal, molecule = real_crystal(data, "dmso"), kb.load_molecule(data / "molecules/dmso.prmtop")
    cut = kb.list_cuts(crystal, molecule, ["11-1"])[1, 1, -1][0]
    return cut, *kb.build_crystal(crystal, molecule, face=cut, cutoff=0.8)[1:]


def test_a_cleaved_cell_has_the_total_of_its_cut(dmso, platform):
    cut, system, positions = dmso
    cleaved = kb.cleave(system, positions, backend="openmm" if platform == "OpenCL" else "numba", **SHORT)
    assert kb.static_surface_energy(cleaved, platform=platform, tails=True) == pytest.approx(cut.total, abs=0.05)
    assert not cleaved.problems


def test_the_tails_do_not_depend_on_the_axis_or_on_wrapping():
    _, system, positions = kb.build_crystal("benzene", "benzene", repeats=(3, 2, 3), cutoff=0.8)
    [cuts] = kb.list_cuts("benzene", "benzene", ["010"], alpha=2.0, coulomb_cutoff=0.8, lj_cutoff=0.7).values()
    cleaved = kb.cleave(system, positions + np.array([0, 0.2, 0]), axis=1, **SHORT)
    assert cleaved._static_tails == pytest.approx([cuts[0].lj_tail, cuts[0].coulomb_tail], abs=0.03)
    missing = pickle.loads(pickle.dumps(cleaved))._long_range
    warm = cleaved.positions + np.random.default_rng(1).normal(0, 0.01, positions.shape)
    wrapped = (warm + 0.7) % np.diag(cleaved.box)
    for energy in (missing.of_bulk, missing.of_slab):
        assert energy(wrapped) == pytest.approx(energy(warm), abs=1e-4)


def test_what_a_warm_frame_lacks_is_pme_less_wolf(dmso):
    _, system, positions = dmso
    cleaved = kb.cleave(system, positions, backend="numba", **SHORT)
    whole = openmm.XmlSerializer.clone(system)
    [force] = [force for force in whole.getForces() if isinstance(force, openmm.NonbondedForce)]
    force.setEwaldErrorTolerance(1e-5)
    force.setCutoffDistance(0.7)  # the same Lennard-Jones terms
    platform = openmm.Platform.getPlatform("CPU")
    contexts = [openmm.Context(each, openmm.VerletIntegrator(0.001), platform) for each in (whole, cleaved.system)]
    found, expected = [], []
    for seed in range(3):
        moves = np.random.default_rng(seed).normal(0, 0.01 * seed, (len(positions) // 10, 3))
        warm = cleaved.positions + np.repeat(moves, 10, axis=0)
        for context in contexts:
            context.setPositions(warm)
        pme, wolf = (context.getState(energy=True).getPotentialEnergy()._value for context in contexts)
        expected.append(pme - wolf)
        found.append(cleaved._long_range.of_bulk(warm)[1])
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=0.1) and np.abs(np.diff(expected)).min() > 0.5


def test_the_second_cumulant_of_a_gaussian_difference_covers_its_free_energy():
    rng, kt, deviations = np.random.default_rng(1), 2.0, []
    for _ in range(100):
        noise = rng.standard_normal((2, 400, 2))
        for k in range(1, 400):
            noise[:, k] = 0.7 * noise[:, k - 1] + np.sqrt(1 - 0.7**2) * noise[:, k]
        rows = np.array([5.0, -3.0]) + noise @ np.array([[4.0, 1.0], [0.0, 2.0]])
        end, _ = tails.analyse_end(kt, 1.0, WindowSamples("λ", np.zeros(1), [tuple(rows)]))
        assert end.lj.value + end.coulomb.value == pytest.approx(end.total.value)
        deviations.append((end.total.value - (2 - (5**2 + 2**2) / (2 * kt))) / end.total.error)
    assert abs(np.mean(deviations)) < 0.4 and 0.7 < np.std(deviations) < 1.25


@pytest.mark.slow
def test_two_cutoffs_give_one_total_for_warm_argon(tmp_path):
    text = cif_text((5.32, 5.32, 5.32, 90, 90, 90), [("Ar1", 0, 0, 0)], "_symmetry_space_group_name_H-M 'F m -3 m'")
    argon = salt.ion("Ar", 0, 0.3405, 0.996)
    _, system, positions = kb.build_crystal(read_cif(tmp_path, text), argon, face="100", cutoff=1.0, thickness=2.1)
    options = {"duration": 16, "equilibration": 3, "timestep": 0.02, "interval": 5, "friction": 3, "windows": 9}
    found = []
    for cutoff, tail_duration in ((0.7, 100), (1.0, 30)):  # the short cutoff overlaps poorly with the whole force field
        cleaved = kb.cleave(system, positions, backend="numba", lj_cutoff=cutoff)
        options["tail_duration"] = tail_duration
        found.append(kb.surface_free_energy(cleaved, temperature=30, platform="CPU", **options, **QUIET))
    short, long = found
    error = np.hypot(short.total.error, long.total.error)
    assert abs(short.total.value - long.total.value) < 4 * error < (long.gamma.value - short.gamma.value) / 2


def salt_slab(folder, face):
    return kb.build_crystal(salt.rock_salt(folder), salt.ions(), face=face, cutoff=0.8)[1:]


def test_a_polar_cut_is_caught_by_cleave_and_reaches_the_result(tmp_path):
    system, positions = salt_slab(tmp_path, "111")
    with pytest.warns(kb.KBWarning, match="the slab is polar"):
        cleaved = kb.cleave(system, positions, backend="numba", **SHORT)
    assert any("negative" in problem and "Like charges" in problem for problem in cleaved.problems)
    with pytest.warns(kb.KBWarning, match="the slab is polar"):
        kb.static_surface_energy(cleaved)
    options = {
        "windows": 3,
        "duration": 0.004,
        "timestep": 0.0001,
        "interval": 1,
        "equilibration": 0,
        "tail_duration": 0,
    }
    result = kb.surface_free_energy(cleaved, temperature=300, platform="CPU", **options, **QUIET)
    assert "the slab is polar" in result.problems[0] and "static ones" in str(result)


def test_the_heats_dipole_is_not_taken_for_a_polar_cut(tmp_path):
    system, positions = salt_slab(tmp_path, "100")
    for seed in range(8):
        warm = positions + np.random.default_rng(seed).normal(0, 0.015, positions.shape)
        assert not kb.cleave(system, warm, **SHORT).problems


def test_a_net_charge_and_halves_that_repel_are_caught_by_cleave(dmso):
    _, system, positions = dmso
    box = np.array([row._value for row in system.getDefaultPeriodicBoxVectors()])
    with pytest.warns(kb.KBWarning, match="negative.*Atoms are too close"):
        kb.cleave(system, positions, box=box - np.diag([0, 0, 0.12]), **SHORT)
    charged = openmm.XmlSerializer.clone(system)
    [force] = [force for force in charged.getForces() if isinstance(force, openmm.NonbondedForce)]
    force.setParticleParameters(0, 1.5, *force.getParticleParameters(0)[1:])
    with pytest.warns(kb.KBWarning, match="net charge"):
        kb.cleave(charged, positions, **SHORT)


def test_a_users_own_force_that_repels_is_caught_by_cleave():
    system, force = openmm.System(), openmm.CustomNonbondedForce("1/r")
    system.setDefaultPeriodicBoxVectors(*3 * np.eye(3))
    force.setNonbondedMethod(force.CutoffPeriodic)
    for _ in range(2):
        system.addParticle(12)
        force.addParticle([])
    system.addForce(force)
    with pytest.warns(kb.KBWarning, match="γ is negative"):
        kb.cleave(system, [[0, 0, 0.2], [0, 0, 2.8]])


def test_a_run_of_the_first_release_has_static_tails_until_it_is_asked_for_more(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "stored" / "format-1-more.zip") as stored:
        stored.extractall(tmp_path)
    options = {"temperature": 100, "cell_duration": 0.5, "out": tmp_path / "crystal_surfaces", "workers": 1}
    options |= {"progress": False, "platform": "CPU"} | TINY_POTENTIAL | TINY_SAMPLING
    with pytest.warns(kb.KBWarning, match="static ones.*begun by version 0.1.0"):
        old = kb.crystal_surfaces("benzene", "benzene", ["010"], **options)["010"]
    new = kb.crystal_surfaces("benzene", "benzene", ["010"], tail_duration=0.1, **options)["010"]
    assert new.gamma == old.gamma and old.coulomb_tail.error == 0 < new.coulomb_tail.error
    assert old.coulomb_tail.value > 2 and new.total.value == pytest.approx(old.total.value, rel=0.05)

    cleaved = pickle.loads((tmp_path / "pickles" / "cleaved-numba").read_bytes())
    with pytest.warns(kb.KBWarning, match="lacks the Coulomb tail"):
        kb.static_surface_energy(cleaved, tails=True)


def test_an_accelerated_system_is_cleaved_as_its_original(dmso):
    _, system, positions = dmso
    plain, fast = (kb.cleave(each, positions, **SHORT) for each in (system, kb.accelerate(system)))
    assert fast._static_tails == pytest.approx(plain._static_tails)
    assert fast.system.getNumForces() == plain.system.getNumForces()


@pytest.mark.slow
def test_a_warm_salt_gets_its_own_damping_and_too_much_is_reported(tmp_path):
    crystal = salt.rock_salt(tmp_path)
    options = {"temperature": 300, "cell_duration": 0, "coulomb_cutoff": 1.0, "lj_cutoff": 1.0, "timestep": 0.005}
    options |= {"windows": 3, "duration": 0.5, "tail_duration": 4, "equilibration": 0.8, "interval": 5, **QUIET}
    arguments = crystal.with_box(1.025 * crystal.box), salt.ions(), ["100"]
    chosen, strong = (kb.crystal_surfaces(*arguments, alpha=alpha, **options) for alpha in (None, 3.9))
    assert "alpha = 2.5," in str(chosen)
    assert any("overlap too little" in problem and "alpha=2.5" in problem for problem in strong.problems)


def test_a_salts_cell_with_too_little_damping_is_doubted(tmp_path):
    options = {"temperature": 100, "duration": 0.5, "coulomb_cutoff": 0.9, "lj_cutoff": 0.9, **QUIET}
    with pytest.warns(kb.KBWarning, match="pressure of a crystal of ions.*alpha=2.8"):
        kb.equilibrate_crystal(salt.rock_salt(tmp_path), salt.ions(), **options)
