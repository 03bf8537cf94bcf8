"""Time correlations against direct sums, and diffusion and rotation against closed forms."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.rigid_molecules import placed, topology_of, walk, walk_rotation_time

import openmm_kb as kb
from openmm_kb.aggregation.structure import correlations

QUICK = {"symmetry": False, "atom_pairs": {}, "pair_stride": 10**6, "progress": False}


def motion(frames, shape="argon", **options):
    count = len(frames[0].positions) // topology_of(shape).getNumAtoms()
    return kb.trajectory_structure(frames, topology_of(shape, count), **(QUICK | {"frame_time": 0.5} | options))


def argon_walk(seed, molecules=60, frames=100, diffusion=0.002, **options):
    rng = np.random.default_rng(seed)
    return walk("argon", molecules, frames, rng, diffusion=diffusion, rotation=0, frame_time=0.5, **options)


@pytest.mark.parametrize("frames", [8, 31])
def test_fft_gives_the_direct_sums(frames, monkeypatch):
    monkeypatch.setattr(correlations, "_BLOCK", 2 * frames)
    series = np.random.default_rng(0).normal(size=(frames, 5, 3)).cumsum(axis=0) + 100
    ends = [(series[lag:], series[: frames - lag]) for lag in range(frames // 2 + 1)]
    products, squares = (
        [f(a, b).sum(axis=2).mean(axis=0) for a, b in ends] for f in (np.multiply, lambda a, b: (a - b) ** 2)
    )
    np.testing.assert_allclose(correlations.autocorrelation(series), products)
    np.testing.assert_allclose(correlations.squared_displacement(series), squares)


def test_brownian_rings():
    frames = walk("benzene", 150, 300, np.random.default_rng(1), diffusion=0.002, rotation=0.1, frame_time=0.5)
    result = motion(frames, "benzene")
    assert abs(result.diffusion.value - 0.002 * 149 / 150) < 4 * result.diffusion.error < 0.0005
    assert list(result.rotation_times) == ["normal", "C0-C3"]
    for time in result.rotation_times.values():
        assert abs(time.value - walk_rotation_time(0.1, 0.5)) < 4 * time.error < 1.5
    assert result.notes == ()


def test_errors_match_the_scatter_between_runs():
    rng = np.random.default_rng(2)
    paths = rng.normal(size=(60, 200, 20, 3)).cumsum(axis=0)
    estimates = [
        correlations.diffusion(np.arange(3.0, 16), correlations.squared_displacement(paths[:, k])[3:16])[0]
        for k in range(200)
    ]
    assert np.std([d.value for d in estimates]) / np.mean([d.error for d in estimates]) == pytest.approx(1, abs=0.25)


def test_steady_spin_about_the_normal():
    turns = [Rotation.from_rotvec([[0, 0, 0.1 * k]] * 2) for k in range(60)]
    frames = [kb.Frame(placed("benzene", np.eye(3)[:2], turn)) for turn in turns]
    result = motion(frames, "benzene", axes={"ring": ("C0", "C3", "C1", "C4"), "bond": (0, "H6")})
    np.testing.assert_allclose(result.curves["rotation ring"].y, 1, atol=1e-6)
    np.testing.assert_allclose(result.curves["rotation bond"].y, np.cos(0.1 * np.arange(31)), atol=1e-6)
    assert result.rotation_times["bond"].value == pytest.approx(5 * np.arccos(0.2), rel=0.01)
    assert np.isnan(result.rotation_times["ring"].value)
    assert "no rotation time for ring" in str(result)


def test_a_changing_box_adds_nothing_however_far_the_molecules_have_gone():
    frames = argon_walk(3, 200, breathing=0.003)
    images = np.random.default_rng(3).integers(-50, 50, (200, 3))
    far = [kb.Frame(f.positions + images @ f.box, f.box) for f in frames]
    wrapped = [kb.Frame(f.positions % f.box[0, 0], f.box) for f in frames]
    first, second = (motion(version).diffusion for version in (far, wrapped))
    assert first.value == pytest.approx(second.value, rel=1e-9)
    assert abs(first.value - 0.002) < 4 * first.error < 0.0005


def test_a_triclinic_box_and_a_drift_change_nothing():
    frames, box = argon_walk(4), np.array([[3, 0, 0], [1.2, 2.8, 0], [-1.4, 1.1, 2.5]])
    moved = [kb.Frame((f.positions + 0.05 * k) @ np.linalg.inv(box) % 1 @ box, box) for k, f in enumerate(frames)]
    np.testing.assert_allclose(motion(moved).curves["msd"].y, motion(frames).curves["msd"].y, atol=1e-10)


def test_tethered_and_removed_molecules_are_left_out():
    frames = argon_walk(5, diffusion=0.0005)
    expected = motion([kb.Frame(f.positions[2:]) for f in frames])
    spoiled = [kb.Frame(f.positions.copy()) for f in frames]
    for k, frame in enumerate(spoiled):
        frame.positions[0] += 8 * (k % 2)
        frame.positions[1] += 100 * (k >= 50)
    result = motion(spoiled, tethered=[0], removed=[1], pair_stride=25)
    assert result.diffusion.value == pytest.approx(expected.diffusion.value, rel=1e-9)
    assert result["molecules"].tolist() == [60, 60, 59, 59]
    with pytest.warns(kb.KBWarning) as caught:
        assert motion(spoiled, removed=[1]).diffusion.error > 0
    assert "strayed from the cluster, 1 in all" in str(caught[-1].message)


def test_fit_and_discard_choose_the_lags_and_frames():
    frames = argon_walk(6)
    result = motion(argon_walk(7) + frames, fit=(2, 10), discard=0.5)
    curve = motion(frames).curves["msd"]
    assert result.fit == (2, 10)
    assert result.diffusion.value == pytest.approx(np.polyfit(curve.x[4:21], curve.y[4:21], 1)[0] / 6)


def test_rattling_in_place_is_not_called_diffusion():
    rng = np.random.default_rng(8)
    sites = rng.uniform(0, 3, (30, 3))
    result = motion([kb.Frame(sites + rng.normal(0, 0.03, sites.shape), 3 * np.eye(3)) for _ in range(40)])
    with pytest.warns(kb.KBWarning, match="not diffusive"):
        assert abs(result.diffusion.value) < 1e-4


def test_what_cannot_be_measured_is_nan_with_the_reason():
    frames = argon_walk(9, frames=20)
    for result, reason in [
        (motion(frames, frame_time=None), "give frame_time"),
        (motion(frames[:5]), "at least 8 frames"),
        (motion(frames, tethered=range(60)), "every molecule"),
        (motion(frames, fit=(100, 200)), "fewer than two lags"),
        (motion(argon_walk(9, frames=20, diffusion=1)), "half the box"),
    ]:
        assert np.isnan(result.diffusion.value)
        assert reason in str(result)
