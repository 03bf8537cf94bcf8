import itertools

import networkx as nx
import numpy as np
import openmm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openmm import app
from support.layouts import TRICLINIC, beads, context_of, energy, isolated_pair_energy, mixture, waters_and_ions

from openmm_kb import Aggregates, InputError, KBWarning


def hydroxyls(n):
    topology = app.Topology()
    chain = topology.addChain()
    for _ in range(n):
        residue = topology.addResidue("OH", chain)
        topology.addBond(*(topology.addAtom(name, app.Element.getBySymbol(name), residue) for name in "OH"))
    return topology


def pointing(oxygens, targets):
    """Hydroxyls whose hydrogens point at the targets."""
    oxygens, towards = np.array(oxygens, float), np.subtract(targets, oxygens)
    hydrogens = oxygens + 0.1 * towards / np.linalg.norm(towards, axis=1)[:, None]
    return np.stack([oxygens, hydrogens], axis=1).reshape(-1, 3)


def ring(n, centre):
    angles = 2 * np.pi * np.arange(n) / n
    oxygens = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]) * 0.175 / np.sin(np.pi / n) + centre
    return pointing(oxygens, np.roll(oxygens, -1, axis=0))


@pytest.mark.parametrize("box", [None, 4 * TRICLINIC])
def test_rings_alone_and_inside_a_cluster(box):
    trimer = ring(3, [3, 0, 0])
    tail = pointing([trimer[0] + [0, 0, 0.35]], [trimer[0]])
    lone = pointing([[0, 0, 3]], [[0, 0, 4]])
    positions = np.vstack([ring(2, [0, 0, 0]), trimer, tail, ring(5, [0, 3, 0]), lone])
    if box is not None:
        positions += np.random.default_rng(0).integers(-1, 2, positions.shape) @ box
    frame = Aggregates(hydroxyls(12)).compute(positions, box)
    assert frame.cluster_sizes.tolist() == [2, 4, 5, 1]
    assert frame.cycles[:7].tolist() == [0, 0, 1, 1, 0, 1, 0]
    assert frame.cycles_alone[:7].tolist() == [0, 0, 1, 0, 0, 1, 0]
    named = ["hydrogen_bonds", "clusters", "largest_cluster", "cyclic_trimers", "cyclic_trimers_alone", "cyclic_larger"]
    assert [frame.values[name] for name in named] == [11, 3, 5, 1, 0, 1]


@pytest.mark.parametrize("n", [2, 3, 8])
def test_a_chain_through_the_boundary_is_no_cycle(n):
    oxygens = np.outer(0.35 * np.arange(n), [1, 0, 0])
    positions = pointing(oxygens, oxygens + np.array([1, 0, 0]))
    frame = Aggregates(hydroxyls(n), contact_distance=0.3).compute(positions, np.diag([0.35 * n, 3, 3]))
    assert (len(frame.hydrogen_bonds), frame.cluster_sizes.tolist(), frame.cycles.sum()) == (n, [n], 0)


@given(st.integers(0, 10**6))
def test_random_networks_against_networkx(seed):
    random = np.random.default_rng(seed)
    n, box = 45, TRICLINIC / 2
    oxygens = random.random((n, 3)) @ box
    positions = pointing(oxygens, random.normal(0, 100, (n, 3)))
    frame = Aggregates(hydroxyls(n), max_cycle=5, contact_distance=0.6).compute(positions, box)

    graph, images = nx.DiGraph(), np.array(list(itertools.product(range(-2, 3), repeat=3)))
    graph.add_nodes_from(range(n))
    distances = np.linalg.norm(oxygens[None, :, None] + images @ box - positions[1::2, None, None], axis=3)
    graph.add_edges_from((a, b, {"image": images[k]}) for a, b, k in np.argwhere(distances < 0.268) if a != b)
    closed = [
        len(cycle)
        for cycle in nx.simple_cycles(graph, 5)
        if not sum(graph.edges[edge]["image"] for edge in nx.utils.pairwise(cycle, cyclic=True)).any()
    ]
    assert frame.cycles.tolist() == np.bincount(closed, minlength=6).tolist()
    assert sorted(frame.cluster_sizes) == sorted(map(len, nx.weakly_connected_components(graph)))


def test_energies_by_group_against_openmm():
    topology, system, positions = mixture(4, 4, spacing=0.7)
    frame = Aggregates(topology, system, species="BZA", cutoff=9, hbond_distance=0.62).compute(positions, None)
    context = context_of(system, positions)
    e = {pair: isolated_pair_energy(context, positions, *pair) for pair in itertools.combinations(range(8), 2)}
    for name, solutes in (("e_uu", 2), ("e_uv", 1), ("e_vv", 0)):
        expected = sum(value for (i, j), value in e.items() if (i < 4) + (j < 4) == solutes) / 4
        assert frame.values[name] == pytest.approx(expected, abs=1e-5)
        assert frame.values[f"{name}_lj"] + frame.values[f"{name}_coulomb"] == pytest.approx(frame.values[name])
    assert frame.labels[4:].tolist() == [-1] * 4 and 1 < frame.cluster_sizes.max() < 4
    for cluster, size in enumerate(frame.cluster_sizes):
        expected = sum(e[pair] for pair in itertools.combinations(np.flatnonzero(frame.labels == cluster), 2)) / size
        assert frame.cluster_lj[cluster] + frame.cluster_coulomb[cluster] == pytest.approx(expected, abs=1e-5)
    assert {atom.name for atom in topology.atoms() if atom.index in frame.hydrogen_bonds[:, 0]} == {"H8"}


def test_counts_and_signs_across_the_boundary():
    topology, system = beads(4, box=3 * np.eye(3))
    positions = np.array([[0.1, 0, 0], [2.81, 0, 0], [1.0, 0, 0], [1.34, 0, 0]])
    forces = context_of(system, positions).getState(forces=True).getForces(asNumpy=True)
    velocities = np.array([[-1.0, 5, 0], [2, 0, 0], [-1, 0, 0], [0, 0, 0]])
    frame = Aggregates(topology, system, coupled_distance=0.3).compute(positions, 3 * np.eye(3), velocities, forces)
    assert (frame.values["coupled_pairs"], frame.values["contacts"]) == (2, 4)
    assert frame.relative_velocities[frame.coupled] == pytest.approx([3, -1])
    too_close, too_far = frame.relative_forces[frame.coupled]
    assert too_close > 0 > too_far
    assert frame.values["density"] == pytest.approx(160 / 27 / 602.214076)


def test_force_is_the_gradient_on_the_whole_molecule():
    topology, system, positions = waters_and_ions(["tip4pew.xml"], "tip4pew", 2)
    context = context_of(system, positions)
    forces = context.getState(forces=True).getForces(asNumpy=True)
    frame = Aggregates(topology, system).compute(positions, None, forces=forces)
    step = np.outer(np.arange(8) >= 4, 1e-6 * frame.pairs.separation[0] / frame.pairs.distance[0])
    slope = (energy(context, positions + step) - energy(context, positions - step)) / 2e-6
    assert frame.relative_forces == pytest.approx([-2 * slope], rel=1e-5)


def test_acceptors_by_name():
    topology, system, positions = mixture(8, 0, spacing=0.6)
    names = np.array([atom.name for atom in topology.atoms()])
    every, carbonyl = (
        Aggregates(topology, system, hbond_distance=0.6, acceptors=acceptors).compute(positions, None).hydrogen_bonds
        for acceptors in (None, "O7")
    )
    assert set(names[every[:, 1]]) == {"O7", "O8"}
    assert set(map(tuple, carbonyl)) == set(map(tuple, every[names[every[:, 1]] == "O7"]))
    with pytest.raises(InputError, match="O7"):
        Aggregates(topology, system, acceptors=["O1"])


def test_contacts_in_a_small_box_are_not_miscounted():
    with pytest.warns(KBWarning, match="contacts"):
        assert np.isnan(Aggregates(hydroxyls(2)).compute(ring(2, [0, 0, 0]), 2 * np.eye(3)).values["contacts"])


def test_a_topology_without_bonds_is_refused():
    topology = app.Topology()
    residue = topology.addResidue("MOL", topology.addChain())
    for name in "OH":
        topology.addAtom(name, app.Element.getBySymbol(name), residue)
    with pytest.raises(InputError, match="CONECT"):
        Aggregates(topology)
    with pytest.raises(InputError, match="2 atoms"):
        Aggregates(topology, beads(3)[1])
    with pytest.raises(InputError, match="Topology"):
        Aggregates(openmm.System())
