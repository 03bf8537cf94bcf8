import itertools

import numpy as np
import openmm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

import openmm_kb
from openmm_kb import InputError, bfdh_shape, cut_crystallite, cut_droplet, embed_cluster, read_crystal, wulff_shape
from openmm_kb.core.molecules import find_molecules

BONDI = {"H": 0.12, "C": 0.17, "N": 0.155, "O": 0.152}


@pytest.fixture(scope="module")
def methanol(data):
    source = data / "molecules" / "methanol.prmtop"
    return openmm_kb.build_liquid(source, 40, cutoff=0.6, equilibration=0, seed=1, platform="Reference", progress=False)


@pytest.fixture(scope="module")
def benzene(data):
    return openmm_kb.load_molecule(data / "molecules" / "benzene.prmtop")


@pytest.fixture(scope="module")
def crystallite(benzene):
    return cut_crystallite("benzene", benzene, 13)


def centres(cluster):
    return find_molecules(cluster.system).centres(cluster.positions)


def lattice(box, reach):
    return np.array(list(itertools.product(range(-reach, reach + 1), repeat=3))) @ box


def assert_same_points(found, expected):
    """Apart from a translation."""
    assert len(found) == len(expected)
    assert cdist(found - found.mean(axis=0), expected - expected.mean(axis=0)).min(axis=0).max() < 1e-4


def longest_bond(cluster):
    return max(np.linalg.norm(np.subtract(*cluster.positions[[a.index, b.index]])) for a, b in cluster.topology.bonds())


@settings(max_examples=6)
@given(count=st.integers(1, 150), centre=st.tuples(*[st.floats(-3, 3)] * 3), skewed=st.booleans())
def test_a_droplet_is_the_nearest_whole_molecules(methanol, count, centre, skewed):
    box = methanol.box + skewed * np.array([[0, 0, 0], [0.6, 0, 0], [-0.5, 0.6, 0]])
    split = methanol.positions + np.random.default_rng(count).integers(-1, 2, methanol.positions.shape) @ box
    droplet = cut_droplet((methanol.molecules[0], split, box), count, centre=centre)
    every = (centres(methanol)[:, None] + lattice(box, 7)).reshape(-1, 3)
    assert_same_points(centres(droplet), every[np.argsort(np.linalg.norm(every - centre, axis=1))[:count]])
    assert longest_bond(droplet) < 0.16 and not droplet.system.usesPeriodicBoundaryConditions()
    np.testing.assert_allclose(centres(droplet).mean(axis=0), 0, atol=1e-9)


def test_a_droplet_of_a_solution_keeps_each_species_with_its_coordinates(methanol, benzene):
    solution = openmm_kb.build_liquid(
        benzene, 6, solvent=methanol.molecules[0], solvent_count=25, cutoff=0.6, equilibration=0, seed=1,
        platform="Reference", progress=False,
    )  # fmt: skip
    droplet = cut_droplet(solution, 40)
    assert sum(droplet.counts) == 40 and droplet.species == ("MOL", "SLV") and longest_bond(droplet) < 0.16


def test_named_faces_cut_the_block_that_they_bound(benzene):
    crystal = read_crystal("benzene")  # orthorhombic, so the faces are normal to x, y and z
    block = cut_crystallite(crystal, benzene, faces={"100": 0.8, "-100": 0.4, "010": 1.0, (0, 0, 2): 0.4})
    every = (crystal.centres[:, None] + lattice(crystal.box, 3)).reshape(-1, 3)
    assert_same_points(centres(block), every[((every > [-0.4, -1, -0.4]) & (every < [0.8, 1, 0.4])).all(axis=1)])


@pytest.mark.parametrize("energies", [None, {"001": 1.0, "110": 1.5, "20-1": 1.2}])
def test_a_shape_grows_to_exactly_the_count(data, energies):
    crystal = read_crystal(data / "crystals" / "naphthalene_cod2100603.cif")
    shape = wulff_shape(crystal, energies) if energies else bfdh_shape(crystal)
    middle = np.array([0.11, 0.23, 0.07])
    every = (crystal.centres[:, None] + lattice(crystal.box, 8)).reshape(-1, 3)
    reach = shape.scale_to_reach(every - middle @ crystal.box)
    count = int((reach < 2.4).sum())
    molecule = data / "molecules" / "naphthalene.prmtop"
    cut = cut_crystallite(crystal, molecule, count, shape=shape if energies else None, centre=middle)
    assert_same_points(centres(cut), every[reach < 2.4])
    assert count == pytest.approx(2.4**3 / crystal.volume * 2, rel=0.2) and longest_bond(cut) < 0.15
    assert cut_crystallite(crystal, molecule, count + 1, shape=shape, centre=middle).counts == (count + 1,)


def test_dimers_stay_whole_only_when_asked():
    def paired(dimers):
        cluster = cut_crystallite("benzoic-acid", "benzoic-acid", 40, dimers=dimers)
        assert cluster.counts == (40,)
        return 2 * openmm_kb.Aggregates(cluster.topology).compute(cluster.positions, None).values["cyclic_dimers"]

    assert paired(True) == 40 > paired(False)
    with pytest.raises(InputError, match="count of 42"):
        cut_crystallite("benzoic-acid", "benzoic-acid", 41, dimers=True)


def test_a_chain_of_hydrogen_bonds_is_no_dimer(data):
    from openmm_kb.aggregation.clusters.crystallite import _dimer_units

    with pytest.raises(InputError, match="with 2 others"):
        _dimer_units(read_crystal(data / "crystals" / "terephthalic_acid_II_P1.cif"))


def closest_approach(cluster, shifts, first):
    """The least distance over the sum of radii, from the atoms `first` to those of other molecules."""
    radii = np.array([BONDI[atom.element.symbol] for atom in cluster.topology.atoms()])
    owner = find_molecules(cluster.system).of_atom
    ratios = []
    for shift in shifts:
        ratio = cdist(cluster.positions[first], cluster.positions + shift) / (radii[first, None] + radii)
        ratios.append(ratio[(owner[first, None] != owner) | shift.any()].min())
    return min(ratios)


def test_a_sphere_of_solvent(crystallite, methanol):
    solvated = embed_cluster(crystallite, methanol, count=90)
    assert solvated.counts == (13, 90) and solvated.species == ("MOL",) and solvated.molecules[1].name == "SLV"
    np.testing.assert_array_equal(solvated.positions[:156], crystallite.positions)
    assert 0.75 <= closest_approach(solvated, np.zeros((1, 3)), slice(156)) < 0.8
    assert longest_bond(solvated) < 0.16 and solvated.box is None
    radius = np.linalg.norm(centres(solvated), axis=1).max()
    assert embed_cluster(crystallite, methanol, radius=radius + 1e-9).counts == (13, 90)
    every = (centres(methanol)[:, None] + lattice(methanol.box, 3)).reshape(-1, 3) - methanol.box.sum(axis=0) / 2
    outer = np.linalg.norm(crystallite.positions, axis=1).max() + 0.45  # beyond any overlap, nothing is left out
    shell = np.linalg.norm(centres(embed_cluster(crystallite, methanol, radius=outer + 0.2)), axis=1)
    assert (shell > outer).sum() == (np.abs(np.linalg.norm(every, axis=1) - outer - 0.1) < 0.1).sum() > 20


def test_a_box_of_solvent_has_no_overlap_across_its_faces(crystallite, methanol):
    boxed = embed_cluster(crystallite, methanol, side=2.5)
    assert closest_approach(boxed, [s for s in lattice(boxed.box, 1) if s.any()], slice(None)) >= 0.75
    assert closest_approach(boxed, np.zeros((1, 3)), slice(156)) >= 0.75
    np.testing.assert_allclose(pdist(boxed.positions[:156]), pdist(crystallite.positions))
    room = (2.5**3 - 13 * read_crystal("benzene").volume / 4) / np.linalg.det(methanol.box) * 40
    assert 0.6 * room < boxed.counts[1] < room  # the gaps at the faces weigh heavily in so small a cube
    context = openmm.Context(boxed.system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatform("Reference"))
    context.setPositions(boxed.positions)
    assert np.abs(context.getState(forces=True).getForces(asNumpy=True)._value[156:]).max() < 2e4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "count of molecules"),
        ({"faces": {"001": 1.0}}, "do not enclose"),
        ({"faces": {"111": 1.0, "222": 2.0}}, "twice"),
        ({"faces": {"111": -1.0}}, "positive"),
        ({"faces": {"111": 300.0}}, "limit"),
        ({"faces": {"111": 0.05}, "centre": (0.25, 0.25, 0.25)}, "no molecule"),
        ({"faces": ["111"]}, "must map"),
        ({"count": 10**9}, "limit"),
        ({"count": 10, "shape": "bfdh"}, "bfdh_shape"),
        ({"count": 10, "dimers": True}, "no dimers"),
    ],
)
def test_bad_crystallites_are_refused(benzene, options, message):
    with pytest.raises(InputError, match=message):
        cut_crystallite("benzene", benzene, **options)


def test_bad_droplets_and_solvents_are_refused(crystallite, methanol):
    molecule = methanol.molecules[0]
    for liquid, count, message in [
        (methanol, 10**9, "limit"),
        ((molecule, methanol.positions[:-1], methanol.box), 5, "whole number"),
        ((molecule, 10 * methanol.positions, 10 * methanol.box), 5, "must be in nm|in ångströms"),
        ((molecule, methanol.positions, None), 5, "build_liquid"),
    ]:
        with pytest.raises(InputError, match=message):
            cut_droplet(liquid, count)
    for options, message in [
        ({}, "one of"), ({"count": 5, "side": 4}, "one of"), ({"side": 2}, "periodic images"),
        ({"radius": 0.3}, "no solvent fits"), ({"radius": 40}, "limit"), ({"side": 40}, "limit"),
    ]:  # fmt: skip
        with pytest.raises(InputError, match=message):
            embed_cluster(crystallite, methanol, **options)
