"""The numberings of a molecule's atoms that leave its bonding as it is."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np
from openmm import app

from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Floats, Ints

MOST_ORDERS = 2000
MOST_TWINS = 6


@dataclass(frozen=True, eq=False)
class Numberings:
    """Every numbering is a row of `orders`, followed by any shuffle within each set of twins.

    Twins are like atoms whose one bond is to the same atom, as in a methyl group. Each set finds its best shuffle by
    itself, so their product, which is in the millions for a steroid, is never listed.
    """

    atoms: Ints  # the molecule's atoms in the order used here: those without a twin, then each set of twins
    orders: Ints
    groups: Ints  # rows of start, size and number of shuffles: for the atoms without a twin, then for each set
    shuffles: Ints  # the first n! rows move only the first n entries


def single_numbering(atoms: int) -> Numberings:
    return Numberings(np.arange(atoms), np.arange(atoms)[None], np.array([[0, atoms, 1]]), np.zeros((1, 1), np.int64))


def bond_graphs(topology: app.Topology, masses: Floats, molecules: Sequence[Ints]) -> list[nx.Graph]:
    """For the first of these molecules, and each that differs from all before it: its bonds, and each atom's `kind`.

    Nodes are places in the molecule's list of atoms.
    """
    elements = [atom.element.symbol if atom.element else "" for atom in topology.atoms()]
    kinds = list(zip(elements, np.round(masses, 3).tolist(), strict=True))
    places = {atom: (m, k) for m, atoms in enumerate(molecules) for k, atom in enumerate(atoms.tolist())}
    bonds = defaultdict(set)
    for first, second in topology.bonds():
        a, b = places.get(first.index), places.get(second.index)
        if a and b and a[0] == b[0]:
            bonds[a[0]].add((min(a[1], b[1]), max(a[1], b[1])))
    distinct = dict.fromkeys(
        (tuple(kinds[atom] for atom in atoms), tuple(sorted(bonds[m]))) for m, atoms in enumerate(molecules)
    )
    graphs = [nx.Graph() for _ in distinct]
    for graph, (labels, edges) in zip(graphs, distinct, strict=True):
        graph.add_nodes_from((k, {"kind": kind}) for k, kind in enumerate(labels))
        graph.add_edges_from(edges)
    return graphs


def find_numberings(graph: nx.Graph) -> Numberings:
    """The automorphisms of one of `bond_graphs`."""
    if not nx.is_connected(graph):
        raise InputError(
            "the topology's bonds do not join the molecule's atoms, so its equivalent numberings are unknown; "
            "give a topology with bonds, such as a PDB file with CONECT records"
        )
    ends: dict[Hashable, list[int]] = defaultdict(list)
    for atom, kind in graph.nodes(data="kind"):
        ends[(next(iter(graph[atom])), kind) if graph.degree[atom] == 1 else atom].append(atom)
    singles = [atoms[0] for atoms in ends.values() if len(atoms) == 1]
    twins = [atoms for atoms in ends.values() if len(atoms) > 1]
    members = {atoms[0]: atoms for atoms in [*([atom] for atom in singles), *twins]}
    skeleton = nx.Graph(graph.subgraph(members))
    nx.set_node_attributes(skeleton, {a: (graph.nodes[a]["kind"], len(members[a])) for a in members}, "set")
    mappings = list(itertools.islice(nx.vf2pp_all_isomorphisms(skeleton, skeleton, "set"), MOST_ORDERS + 1))
    most = max(map(len, members.values()))
    if len(mappings) > MOST_ORDERS or most > MOST_TWINS:
        raise InputError(
            f"the molecule has too many equivalent numberings for the symmetry index: the limits are {MOST_ORDERS:,} "
            f"of its skeleton, and {MOST_TWINS} like atoms on one atom; analyse its structure with symmetry=False"
        )
    atoms = np.concatenate(list(members.values()))
    orders = np.argsort(atoms)[[[atom for own in members for atom in members[mapping[own]]] for mapping in mappings]]
    sizes = np.array([len(singles), *map(len, twins)])
    ways = [1, *(math.factorial(len(group)) for group in twins)]
    shuffles = most - 1 - np.array(list(itertools.permutations(range(most))))[:, ::-1]
    return Numberings(atoms, orders, np.column_stack([sizes.cumsum() - sizes, sizes, ways]), shuffles)
