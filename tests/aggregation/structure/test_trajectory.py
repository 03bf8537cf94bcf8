"""The structure analysis against brute force and closed forms, from frames, from files and live."""

import csv
import itertools

import mdtraj
import numpy as np
import openmm
import pytest
from openmm import app
from scipy.spatial.transform import Rotation
from support.rigid_molecules import SHAPES, add_molecules, masses_of, placed, topology_of
from support.small_systems import simulation_of, waters

import openmm_kb as kb
from openmm_kb.core.chemistry.molecular_volume import molecular_volume

BOX = np.array([[2.6, 0, 0], [0.8, 2.5, 0], [-0.9, 0.7, 2.4]])


def analyse(frames, topology, system=None, **options):
    return kb.trajectory_structure(frames, topology, system, progress=False, **options)


def nearest(deltas):
    images = np.array(list(itertools.product((-1, 0, 1), repeat=3))) @ BOX
    return np.linalg.norm(deltas[..., None, :] + images, axis=-1).min(axis=-1)


def in_ball(rng, count, radius):
    return Rotation.random(count, rng).apply([radius, 0, 0]) * rng.random((count, 1)) ** (1 / 3)


def test_one_species_of_a_mixture_against_brute_force():
    rng, n = np.random.default_rng(0), 25
    topology = add_molecules(app.Topology(), ["Ar"], [], 10, "AR")
    add_molecules(topology, SHAPES["benzene"][0], SHAPES["benzene"][2], n, "BNZ")
    centres, turns, argon = rng.random((n, 3)) @ BOX, Rotation.random(n, rng), rng.random((10, 3)) @ BOX
    rings = placed("benzene", centres, turns)
    broken = np.vstack([argon, rings]) @ np.linalg.inv(BOX) % 1 @ BOX
    pairs = {"Ar-C": ("resname AR", "element C"), "C-any": ("element C", "resname BNZ")}
    result = analyse(
        kb.Frame(broken, BOX), topology, species="BNZ", atom_pairs=pairs, bin_width=0.1, contact_distance=1
    )

    edges, (i, j) = np.arange(13) / 10, np.triu_indices(n, 1)
    distances = nearest(centres[i] - centres[j])
    shells = 4 / 3 * np.pi * np.diff(edges**3) / np.linalg.det(BOX)
    atoms = (broken[10:]).reshape(n, 12, 3)
    for name, found in {
        "rdf": distances,
        "rdf Ar-C": nearest(argon[:, None, None] - atoms[:, :6]),
        "rdf C-any": nearest(atoms[[*i, *j], :6, None] - atoms[[*j, *i], None]),
    }.items():
        np.testing.assert_allclose(result.curves[name].y, np.histogram(found, edges)[0] / found.size / shells)
    assert result["contacts"][0] == (distances < 1).sum()

    one, rings = topology_of("benzene"), rings.reshape(n, 12, 3)
    g = np.array(
        [kb.symmetry_index(rings[a], rings[b], masses_of(one), topology=one) for a, b in zip(i, j, strict=True)]
    )
    normals = turns.apply([0, 0, 1])
    angles = np.degrees(np.arccos(np.abs((normals[i] * normals[j]).sum(axis=1))))
    counts = np.histogram(distances, edges)[0]
    for name, values in {"g_distance": g, "angle normal": angles}.items():
        np.testing.assert_allclose(
            (result.curves[name].y * counts)[counts > 0], np.histogram(distances, edges, weights=values)[0][counts > 0]
        )
    np.testing.assert_array_equal(
        result.angles["normal"], np.histogram2d(distances, angles, (edges, range(0, 91, 10)))[0]
    )
    assert result["G"][0] == pytest.approx(g.mean())
    density = result.curves["g_distribution"].y
    np.testing.assert_allclose(density, np.histogram(g, 0.002 * np.arange(len(density) + 1), density=True)[0])


def test_an_ideal_gas_in_a_changing_box_gives_one_within_the_errors():
    rng = np.random.default_rng(1)
    frames = [kb.Frame(rng.uniform(0, side, (80, 3)), side * np.eye(3)) for side in [3, *rng.uniform(2.2, 3.2, 99)]]
    result = analyse(frames, topology_of("argon", 80), bin_width=0.1, symmetry=False)
    curve = result.curves["rdf"]
    assert len(curve.x) == 15
    assert 0.4 < np.sqrt(np.mean(((curve.y - 1) / curve.error)[1:] ** 2)) < 1.9
    assert np.isnan(result.mean("contacts").value)
    assert "no contacts" in str(result)


def test_molecular_volume_of_two_overlapping_spheres():
    r, d = 0.17, 0.15
    lens = np.pi * (4 * r + d) * (2 * r - d) ** 2 / 12
    found = molecular_volume([6, 6, 0], np.array([[0, 0, 0], [0.09, 0.12, 0], [1, 1, 1]]))
    assert found == pytest.approx(8 / 3 * np.pi * r**3 - lens, rel=0.01)


@pytest.mark.filterwarnings("ignore:some molecules lie as far away")
def test_a_uniform_ball_alone_with_vapour_and_across_a_box():
    rng, n, topology = np.random.default_rng(2), 300, topology_of("argon", 300)
    radius = 0.188 * (n / 0.6) ** (1 / 3)
    balls = [in_ball(rng, n, radius) for _ in range(20)]
    options = {"bin_width": 0.1, "symmetry": False, "atom_pairs": {}}
    result = analyse(balls, topology, **options)
    assert result.mean("radius").value == pytest.approx(radius, rel=0.02)
    x = result.curves["rdf"].x[3:] / radius
    np.testing.assert_allclose(result.curves["rdf"].y[3:], 1 - 3 * x / 4 + x**3 / 16, rtol=0.07)
    np.testing.assert_allclose(result.curves["rdf_sphere"].y[3:], 1, rtol=0.07)
    far = analyse(balls[:1], topology, max_distance=2 * radius, **options).curves["rdf_sphere"]
    assert far.x[np.isfinite(far.y)].max() == pytest.approx(1.46 * radius, abs=0.1)
    split = analyse([kb.Frame(ball % 7, 7 * np.eye(3)) for ball in balls], topology, cluster=True, **options)
    np.testing.assert_allclose(split["radius"], result["radius"])
    np.testing.assert_allclose(split.curves["rdf"].y, result.curves["rdf"].y)
    balls[0][:3] += 1000
    assert analyse(balls[0], topology, **options)["radius"][0] == pytest.approx(result["radius"][0], rel=0.02)


def four_waters():
    simulation = waters(openmm.VerletIntegrator(0.002))
    simulation.topology = add_molecules(app.Topology(), ["O", "H", "H", None], [(0, 1), (0, 2)], 4)
    return simulation


@pytest.fixture(scope="module")
def droplet(tmp_path_factory):
    """Four-site waters, with the first one thrown out and removed."""
    folder, simulation = tmp_path_factory.mktemp("droplet"), four_waters()
    state = simulation.context.getState(positions=True)
    positions = state.getPositions(asNumpy=True)._value
    velocities = np.zeros_like(positions)
    velocities[:3] = 25 * (positions[0] - positions.mean(axis=0))
    simulation.context.setVelocities(velocities)
    live = kb.StructureReporter(folder / "live.csv", 20)
    evaporation = kb.EvaporationReporter(None, 11, mode="remove", radius=1.5)
    simulation.reporters += [evaporation, live, app.XTCReporter(str(folder / "run.xtc"), 20)]
    simulation.step(400)
    assert evaporation.removed.tolist() == [0]
    return folder, simulation, live.result()


def test_live_and_stored_agree(droplet):
    folder, simulation, live = droplet
    stored = analyse(folder / "run.xtc", simulation.topology, simulation.system, periodic=False, removed=[0])
    assert live["molecules"][[0, -1]].tolist() == [4, 3]
    for name, tolerance in {"time_ps": 1e-6, "molecules": 0, "contacts": 0, "G": 0.01, "cohesive_energy": 1.5}.items():
        np.testing.assert_allclose(stored[name], live[name], atol=tolerance)
    assert list(live.curves) == list(stored.curves)
    assert "rdf O-H" in live.curves
    np.testing.assert_allclose(stored.curves["msd"].y, live.curves["msd"].y, rtol=0.05, atol=1e-5)
    rows = list(csv.DictReader((folder / "live.csv").read_text().splitlines()))
    np.testing.assert_allclose([float(row["G"]) for row in rows], live["G"])
    assert [row["step"] for row in rows[:2]] == ["20", "40"]


def test_cohesive_energy_is_openmms_per_molecule_that_is_left(droplet):
    _, simulation, live = droplet
    energy = simulation.context.getState(energy=True).getPotentialEnergy()._value
    assert energy < -5
    assert live["cohesive_energy"][-1] == pytest.approx(energy / 3, abs=1e-3)


def test_a_run_that_goes_back_in_time_gives_no_motion():
    simulation, live = four_waters(), kb.StructureReporter(None, 2, energy=False)
    with pytest.raises(kb.InputError, match="no step yet"):
        live.result()
    simulation.reporters.append(live)
    for _ in range(2):
        simulation.context.setTime(0)
        simulation.step(10)
    assert "must be evenly spaced" in str(live.result())
    other = simulation_of(openmm.XmlSerializer.clone(simulation.system), np.zeros((16, 3)), openmm.VerletIntegrator(1))
    with pytest.raises(kb.InputError, match="follows one System"):
        live.describeNextReport(other)


def test_saving_loses_nothing(droplet, tmp_path):
    result = droplet[2]
    (tmp_path / "structure-summary.csv").write_text("mine")
    with pytest.warns(kb.KBWarning, match="kept as"):
        result.save(tmp_path)
    assert (tmp_path / "structure-summary.csv.1").read_text() == "mine"
    assert (tmp_path / "structure.png").read_bytes().startswith(b"\x89PNG")
    summary, curves, angles = (
        list(csv.DictReader((tmp_path / f"structure-{name}.csv").read_text(encoding="utf-8").splitlines()))
        for name in ("summary", "curves", "angles")
    )
    assert {row["quantity"]: row["value"] for row in summary}["G"] == f"{result.mean('G').value:.10g}"
    np.testing.assert_allclose([float(row["y"]) for row in curves if row["curve"] == "msd"], result.curves["msd"].y)
    assert sum(int(row["pairs"]) for row in angles) == sum(counts.sum() for counts in result.angles.values()) > 0
    for array in (result["G"], result.curves["rdf"].y, *result.angles.values()):
        assert not array.flags.writeable


def test_an_mdtraj_trajectory_in_memory():
    rng, topology = np.random.default_rng(3), topology_of("argon", 30)
    xyz = rng.uniform(0, 3, (4, 30, 3)).astype(np.float32)
    loaded = mdtraj.Trajectory(
        xyz, mdtraj.Topology.from_openmm(topology), None, np.full((4, 3), 3), np.full((4, 3), 90)
    )
    expected = analyse([kb.Frame(frame, 3 * np.eye(3)) for frame in xyz[::2]], topology)
    assert analyse(loaded, topology, stride=2)["contacts"].tolist() == expected["contacts"].tolist()


def test_bad_input():
    topology = topology_of("benzene", 2)
    positions = placed("benzene", np.eye(3)[:2], Rotation.identity(2))
    for options, message in [
        ({"axes": {"a": ("C0", "X")}}, "occurs once in C0 C1"),
        ({"axes": {"a": ("C0", "C0")}}, "two different atoms"),
        ({"axes": {"a": ("C0", "C3", "H6")}}, "nearly on a line"),
        ({"axes": ("C0", "C1")}, "must map a label"),
        ({"atom_pairs": {"a": ("element N", "element C")}}, "matches no atom"),
        ({"atom_pairs": {"a": ("C", "H")}}, "no mdtraj selection"),
        ({"atom_pairs": [("element C", "element C")]}, "must map a label"),
        ({"bin_width": 1e-9}, "bins"),
        ({"fit": (5, 1)}, "shortest and the longest"),
        ({"discard": 1}, "fraction"),
        ({"cluster": False}, "isolated"),
        ({"periodic": True}, "has no box"),
        ({"removed": [2]}, "from 0 to 1"),
    ]:
        with pytest.raises(kb.InputError, match=message):
            analyse(positions, topology, **options)
    with pytest.raises(kb.InputError, match="choose one with species, from the residue names AR, MOL"):
        analyse(np.vstack([positions, [2, 2, 2]]), add_molecules(topology, ["Ar"], [], 1, "AR"))


def test_a_fixed_density_is_exact():
    frames = [kb.Frame(xyz, 3 * np.eye(3)) for xyz in np.random.default_rng(4).uniform(0, 3, (20, 7, 3))]
    density = analyse(frames, topology_of("argon", 7)).mean("density")
    assert (density.value, density.error) == (pytest.approx(7 * 39.948 / 27 / 602.214, rel=1e-4), 0)
