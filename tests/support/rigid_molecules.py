"""Rigid molecules without a force field, their random walks, and the symmetry index in plain NumPy."""

import itertools

import networkx as nx
import numpy as np
from openmm import app
from scipy.spatial.transform import Rotation

import openmm_kb as kb

_RING = np.array([[np.cos(t), np.sin(t), 0] for t in np.arange(6) * np.pi / 3])
_CORNERS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5
_STAR = [(0, k) for k in range(1, 7)]
SHAPES = {  # elements, positions, bonds
    "benzene": (
        "CCCCCCHHHHHH",
        np.vstack([0.139 * _RING, 0.248 * _RING]),
        [(k, (k + 1) % 6) for k in range(6)] + [(k, k + 6) for k in range(6)],
    ),
    "chloroform": (
        ["C", "H", "Cl", "Cl", "Cl"],
        np.vstack([[0, 0, 0], 0.11 * _CORNERS[0], 0.176 * _CORNERS[1:]]),
        _STAR[:4],
    ),
    "methane": ("CHHHH", np.vstack([[0, 0, 0], 0.109 * _CORNERS]), _STAR[:4]),
    "SF6": ("SFFFFFF", 0.156 * np.vstack([[0, 0, 0], np.eye(3), -np.eye(3)]), _STAR),
    "OCS": ("COS", np.array([[0, 0, 0], [0, 0, -0.116], [0, 0, 0.156]]), _STAR[:2]),
    "argon": (["Ar"], np.zeros((1, 3)), []),
}


def add_molecules(topology, elements, bonds, copies=1, name="MOL"):
    chain = topology.addChain()
    for _ in range(copies):
        residue = topology.addResidue(name, chain)
        atoms = [
            topology.addAtom(f"{e}{k}", e and app.element.get_by_symbol(e), residue) for k, e in enumerate(elements)
        ]
        for a, b in bonds:
            topology.addBond(atoms[a], atoms[b])
    return topology


def topology_of(shape, copies=1):
    elements, _, bonds = SHAPES[shape]
    return add_molecules(app.Topology(), elements, bonds, copies)


def masses_of(topology):
    return np.array([atom.element.mass._value for atom in topology.atoms()])


def placed(shape, centres, turns):
    """Positions of copies with these centres of mass and rotations."""
    atoms, masses = SHAPES[shape][1], masses_of(topology_of(shape))
    atoms = atoms - masses @ atoms / masses.sum()
    return (centres[:, None] + atoms @ turns.as_matrix().transpose(0, 2, 1)).reshape(-1, 3)


def walk(shape, molecules, frames, rng, *, diffusion, rotation, frame_time, side=3.0, breathing=0.0):
    """Brownian motion in a cube whose side varies by `breathing`, stored as OpenMM holds it: never wrapped."""
    centres, turns = rng.uniform(0, side, (molecules, 3)), Rotation.random(molecules, rng)
    result, width = [], side
    for _ in range(frames):
        result.append(kb.Frame(placed(shape, centres, turns), width * np.eye(3)))
        new = side * (1 + breathing * rng.normal())
        centres = centres * new / width + rng.normal(0, (2 * diffusion * frame_time) ** 0.5, centres.shape)
        turns = Rotation.from_rotvec(rng.normal(0, (2 * rotation * frame_time) ** 0.5, centres.shape)) * turns
        width = new
    return result


def walk_rotation_time(rotation, frame_time):
    """When ⟨u·u⟩ falls to 0.2 under `walk`'s finite turns; ln 5 / (2 rotation) for small ones."""
    variance = 2 * rotation * frame_time
    return frame_time * np.log(0.2) / np.log((1 + 2 * (1 - variance) * np.exp(-variance / 2)) / 3)


def sums_on(axes, a, b):
    """g and the number of sign changes on given axes, the columns; every argument may be a stack."""
    minus, plus = (np.abs((a + sign * b) @ axes).mean(axis=-2) for sign in (-1, 1))
    return np.minimum(minus, plus).sum(axis=-1), (plus < minus).sum(axis=-1)


def plain_index(a, b, masses, numberings=(slice(None),)):
    """The definition, from the inertia tensor and with no care for degenerate axes; `b` may be a stack."""
    a, b = np.broadcast_arrays(*(x - (masses @ x)[..., None, :] / masses.sum() for x in (a, b)))
    second = sum(x.swapaxes(-1, -2) @ (masses[:, None] * x) for x in (a, b))
    axes = np.linalg.eigh(np.trace(second, axis1=-2, axis2=-1)[..., None, None] * np.eye(3) - second)[1]
    return np.min([sums_on(axes, a, b[..., order, :])[0] for order in numberings], axis=0)


def ring_numberings():
    """Benzene's twelve."""
    rings = [(start + sense * np.arange(6)) % 6 for start, sense in itertools.product(range(6), (1, -1))]
    return [np.concatenate([ring, ring + 6]) for ring in rings]


def crystal_frame(crystal, formula=None):
    """Topology and frame of a crystal's molecules of one formula, all in the atom order of the first."""

    def graph(molecule):
        result = nx.Graph(molecule.bonds.tolist())
        nx.set_node_attributes(result, dict(enumerate(molecule.elements)), "element")
        return result

    molecules = [m for m in crystal.molecules if formula in (None, m.formula)]
    first, positions = molecules[0], []
    for molecule in molecules:
        mapping = nx.vf2pp_isomorphism(graph(first), graph(molecule), "element")
        positions.append(molecule.positions[[mapping[k] for k in range(len(first))]])
    topology = add_molecules(app.Topology(), first.elements, first.bonds.tolist(), len(molecules))
    return topology, kb.Frame(np.vstack(positions), crystal.box)
