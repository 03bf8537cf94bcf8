"""The symmetry index against its definition, exact relations and perfect crystals."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openmm import app, unit
from scipy.spatial.transform import Rotation
from support.crystals import real_crystal
from support.rigid_molecules import (
    SHAPES,
    add_molecules,
    crystal_frame,
    masses_of,
    plain_index,
    ring_numberings,
    sums_on,
    topology_of,
)

import openmm_kb as kb

OPERATIONS = {"translation": (1, 1, 1), "mirror": (1, -1, 1), "twofold": (-1, 1, -1), "inversion": (-1, -1, -1)}
seeds = st.integers(0, 2**32)


def anyhow(rng, *molecules):
    """The molecules turned together, and each moved by itself."""
    turn = Rotation.random(None, rng)
    return [turn.apply(molecule) + rng.normal(size=3) for molecule in molecules]


@given(seeds)
def test_it_is_the_definition(seed):
    rng = np.random.default_rng(seed)
    (a, b), masses = rng.normal(0, 0.2, (2, 9, 3)), rng.uniform(1, 30, 9)
    g = kb.symmetry_index(a, b, masses)
    assert type(g) is float
    assert g == pytest.approx(plain_index(a, b, masses), abs=1e-12)
    assert kb.symmetry_index(10 * a * unit.angstrom, b.tolist(), masses * unit.dalton) == pytest.approx(g)


def test_a_rigid_turn_is_no_symmetry():
    a = np.random.default_rng(0).normal(0, 0.2, (9, 3))
    assert kb.symmetry_index(a, Rotation.from_rotvec([0, 0, 90], degrees=True).apply(a), np.ones(9)) > 0.1


@pytest.mark.parametrize("relation", OPERATIONS)
@given(seeds)
def test_each_relation_is_named(relation, seed):
    rng = np.random.default_rng(seed)
    a, masses = rng.normal(0, 0.2, (7, 3)), rng.uniform(1, 30, 7)
    pair = anyhow(rng, a, a * OPERATIONS[relation])
    assert kb.symmetry_index(*pair, masses) < 1e-11
    assert kb.symmetry_relation(*pair, masses) == relation


@pytest.mark.parametrize("shape", SHAPES)
def test_exact_relations_give_zero_with_degenerate_and_nearly_degenerate_axes(shape):
    rng, masses = np.random.default_rng(1), masses_of(topology_of(shape))
    # Tilted by 45°, a ring is perpendicular to its image, and the pair has two equal moments though it is not flat.
    tilts = [[0, 0, 0], [0, 0, 17], [45, 0, 0], [45.001, 0, 0], [90, 0, 0], [0.01, 0, 0], *rng.normal(0, 90, (3, 3))]
    for tilt in tilts:
        for distortion in (0, 1e-12, 1e-8, 1e-5, 3e-4, 1e-2):
            a = SHAPES[shape][1] + distortion * rng.normal(size=(len(masses), 3))
            a = Rotation.from_rotvec(tilt, degrees=True).apply(Rotation.from_rotvec([0, 0, 0.1]).apply(a))
            for signs in OPERATIONS.values():
                assert kb.symmetry_index(*anyhow(rng, a, a * signs), masses) < 1e-8, (tilt, distortion, signs)


@pytest.mark.parametrize("shape", ["benzene", "chloroform", "methane"])
def test_coordinates_rounded_as_in_a_pdb_file_still_give_nearly_zero(shape):
    rng, masses = np.random.default_rng(2), masses_of(topology_of(shape))
    for tilt in ([0, 0, 17], [45, 0, 0]):
        a = Rotation.from_rotvec(tilt, degrees=True).apply(SHAPES[shape][1])
        for signs in OPERATIONS.values():
            assert kb.symmetry_index(*np.round(anyhow(rng, a, a * signs), 4), masses) < 3e-3


@pytest.mark.parametrize("shape", ["benzene", "chloroform", "methane"])
@pytest.mark.parametrize("numbered", [False, True])
def test_orientation_and_order_of_the_pair_do_not_matter(shape, numbered):
    rng, topology = np.random.default_rng(3), topology_of(shape)
    a, masses = SHAPES[shape][1], masses_of(topology)
    options = {"topology": topology} if numbered else {}
    own_axis = [0, 0, 0.3] if shape == "benzene" else [0.2, 0.2, 0.2]
    for turn in (own_axis, [1.11, 1.11, 0], *rng.normal(size=(3, 3))):
        b = Rotation.from_rotvec(turn).apply(a)
        pairs = [(a, b), (b, a), anyhow(rng, a, b), anyhow(rng, -b, -a)]
        assert np.ptp([kb.symmetry_index(*pair, masses, **options) for pair in pairs]) < 1e-9
        assert len({kb.symmetry_relation(*pair, masses, **options) for pair in pairs}) == 1


def test_two_degenerate_axes_give_the_lowest_of_a_scan():
    a, masses = SHAPES["benzene"][1], masses_of(topology_of("benzene"))
    b = Rotation.from_rotvec([0, 0, 0.7]).apply(a) * 1.1
    scan, _ = sums_on(Rotation.from_rotvec(np.outer(np.linspace(0, 1.6, 20001), [0, 0, 1])).as_matrix(), a, b)
    assert np.ptp(scan) > 1e-3
    assert kb.symmetry_index(a, b, masses) == pytest.approx(scan.min(), abs=1e-5)


def test_benzene_has_its_twelve_numberings():
    rng, topology = np.random.default_rng(4), topology_of("benzene")
    masses = masses_of(topology)
    a, b = (anyhow(rng, SHAPES["benzene"][1] + rng.normal(0, 0.005, (12, 3)))[0] for _ in range(2))
    expected = plain_index(a, b, masses, ring_numberings())
    assert expected < plain_index(a, b, masses) - 0.01
    for order in ring_numberings():
        assert kb.symmetry_index(a, b[order], masses, topology=topology) == pytest.approx(expected, abs=1e-12)
    assert kb.symmetry_index(a, b, masses, topology=topology_of("benzene", 3)) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("elements", "bonds", "numberings"),
    [
        ("HCHHCHHCHHH", [(1, 4), (4, 7), (1, 0), (1, 2), (1, 3), (4, 5), (4, 6), (7, 8), (7, 9), (7, 10)], 144),
        ("CCFHFHHF", [(0, 1), (0, 2), (0, 4), (0, 3), (1, 5), (1, 6), (1, 7)], 4),
        ("OHH", [(0, 1), (0, 2)], 2),
    ],
)
def test_twins_give_the_lowest_over_every_automorphism(elements, bonds, numberings):
    rng, topology, graph = np.random.default_rng(5), add_molecules(app.Topology(), elements, bonds), nx.Graph(bonds)
    matcher = nx.isomorphism.GraphMatcher(graph, graph)
    orders = [[mapping[k] for k in range(len(elements))] for mapping in matcher.isomorphisms_iter()]
    orders = [order for order in orders if "".join(elements[k] for k in order) == elements]
    assert len(orders) == numberings
    for a, b in rng.normal(0, 0.2, (5, 2, len(elements), 3)):
        expected = plain_index(a, b, masses_of(topology), orders)
        assert kb.symmetry_index(a, b, masses_of(topology), topology=topology) == pytest.approx(expected, abs=1e-12)


def test_a_long_chain_with_billions_of_numberings():
    rng = np.random.default_rng(6)
    bonds = [(k, k + 1) for k in range(31)] + [(k // 2, 32 + k) for k in range(64)]
    topology = add_molecules(app.Topology(), "C" * 32 + "H" * 64, bonds)
    a = rng.normal(0, 0.3, (96, 3))
    order = np.concatenate([np.arange(32)[::-1], rng.permuted(np.arange(32, 96).reshape(32, 2)[::-1], axis=1).ravel()])
    assert kb.symmetry_index(*anyhow(rng, a, a[order] * [1, 1, -1]), masses_of(topology), topology=topology) < 1e-11


def test_a_virtual_site_is_left_out():
    topology = add_molecules(app.Topology(), "OHH", [(0, 1), (0, 2)])
    topology.addAtom("M", None, next(topology.residues()))
    a, b = np.random.default_rng(7).normal(0, 0.1, (2, 4, 3))
    expected = plain_index(a[:3], b[:3], np.array([16, 1, 1]), [[0, 1, 2], [0, 2, 1]])
    assert kb.symmetry_index(a, b, [16, 1, 1, 0], topology=topology) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["benzoic", "benzene", "urea", "naphthalene", "dmso", "paracetamol"])
def test_perfect_crystals_have_zero(data, name):
    topology, frame = crystal_frame(real_crystal(data, name).supercell((2, 1, 1)))
    result = kb.trajectory_structure(frame, topology, progress=False)
    assert result["G"][0] < 1e-9
    if name == "benzoic":  # P2₁/c: of the 7 partners of each molecule, 1 is a translate and 2 are of each other kind
        shares = {kind: 7 * share.value for kind, share in result.relations.items()}
        assert shares == pytest.approx({"translation": 1, "inversion": 2, "twofold": 2, "mirror": 2})


def test_bad_input():
    a, masses = SHAPES["methane"][1], [12, 1, 1, 1, 1]
    hub = add_molecules(app.Topology(), "C" + "H" * 7, [(0, k) for k in range(1, 8)])
    for arguments, options, message in [
        ((a, a[:4], masses), {}, "b has shape"),
        ((a, a * np.nan, masses), {}, "NaN"),
        ((a, a, masses[:4]), {}, "4 entries"),
        ((a, a, 12), {}, "each of the 5 atoms"),
        ((a, a, [0] * 5), {}, "at least two"),
        ((a, a, [12, 1, 1, 1, -1]), {}, "negative"),
        ((a, a, masses), {"topology": topology_of("benzene")}, "0 kinds of molecule with 5 atoms"),
        ((a, a, masses), {"topology": add_molecules(app.Topology(), "CHHHH", [])}, "bonds do not join"),
        ((np.ones((8, 3)), np.ones((8, 3)), np.ones(8)), {"topology": hub}, "too many"),
    ]:
        with pytest.raises(kb.InputError, match=message):
            kb.symmetry_index(*arguments, **options)
