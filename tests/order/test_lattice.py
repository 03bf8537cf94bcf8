import itertools
import math
import pickle

import numpy as np
import openmm
import pytest
from scipy.spatial.transform import Rotation
from support.order_forces import assert_force_matches

from openmm_kb import InputError, LatticeParameters
from openmm_kb.order.parameters import LinearCombination, select

CELL = np.array([[0.95, 0, 0], [0.1, 0.6, 0], [-0.1, 0.05, 0.4]])
MASSES = np.array([12.0, 16, 1, 3])
FLAT = np.array([[0.15, 0, 0], [-0.1, 0.06, 0], [0, -0.1, 0], [-0.05, -0.12, 0]])
FLAT -= MASSES @ FLAT / MASSES.sum()


def block(shape=(3, 4, 5), noise=0.0):
    """A System of flat four-atom molecules, their grid, and positions as (a, b, c, atom, 3)."""
    system = openmm.System()
    for molecule in range(math.prod(shape)):
        for mass in MASSES:
            system.addParticle(mass)
        bonds = system.getForce(0) if molecule else system.getForce(system.addForce(openmm.HarmonicBondForce()))
        for atom in range(3):
            bonds.addBond(4 * molecule + atom, 4 * molecule + atom + 1, 0.1, 0)
    positions = (np.moveaxis(np.indices(shape), 0, -1) @ CELL)[..., None, :] + FLAT
    positions += np.random.default_rng(0).normal(0, noise, positions.shape)
    return system, np.arange(math.prod(shape)).reshape(shape), positions


def angle(u, v):
    return math.acos(u @ v / np.linalg.norm(u) / np.linalg.norm(v))


def test_every_member_gives_the_cell_of_a_perfect_block():
    system, grid, positions = block((6, 6, 6))
    values = LatticeParameters(system, grid)(Rotation.random(rng=1).apply(positions.reshape(-1, 3)))
    a, b, c = np.linalg.norm(CELL, axis=1)
    expected = {"a": a, "b": b, "c": c, "a/b": a / b, "a/c": a / c, "b/c": b / c}
    expected |= {"alpha": angle(*CELL[1:]), "beta": angle(*CELL[::2]), "gamma": angle(*CELL[:2])}
    assert len(values) == 9 + 18 * 4 + 12 * 4 * 4 + 8 * 4 * 9
    assert values == pytest.approx({name: expected[name.partition("@")[0]] for name in values})


def test_regions_of_a_disordered_block_against_loops():
    system, grid, positions = block(noise=0.05)
    centres = MASSES @ positions / MASSES.sum()
    lattice = pickle.loads(pickle.dumps(LatticeParameters(system, grid)))
    values = lattice(positions.reshape(-1, 3))
    regions = {
        "": (range(3), range(4), range(5)),
        "@a=1": ([1], range(4), range(5)),
        "@b-c+3": (range(3), [0, 1, 2], [2, 3, 4]),
        "@a+b+c-2": ([1, 2], [2, 3], [0, 1]),
    }
    for suffix, (along_a, along_b, along_c) in regions.items():
        b = [centres[i, along_b[-1], k] - centres[i, along_b[0], k] for i in along_a for k in along_c]
        c = [centres[i, j, along_c[-1]] - centres[i, j, along_c[0]] for i in along_a for j in along_b]
        b_length = np.linalg.norm(b, axis=1).mean() / (len(along_b) - 1)
        c_length = np.linalg.norm(c, axis=1).mean() / (len(along_c) - 1)
        assert values["b" + suffix] == pytest.approx(b_length)
        assert values["b/c" + suffix] == pytest.approx(b_length / c_length)
        assert values["alpha" + suffix] == pytest.approx(angle(sum(b), sum(c)))
    assert {name: select(lattice, name)(positions.reshape(-1, 3), None) for name in lattice.names} == values


def test_wrapping_into_a_box_and_renumbering_change_nothing():
    system, grid, positions = block(noise=0.02)
    expected = LatticeParameters(system, grid)(positions.reshape(-1, 3))
    assert LatticeParameters(system, grid)(positions.reshape(-1, 3) % 3.0, 3 * np.eye(3)) == pytest.approx(expected)
    shuffled = np.random.default_rng(0).permutation(positions.reshape(-1, 4, 3)).reshape(-1, 3)
    assert LatticeParameters.find(system, shuffled, CELL)(shuffled) == pytest.approx(expected)


def test_cells_of_two_molecules():
    system, grid, positions = block((2, 2, 4))
    values = LatticeParameters(system, grid.reshape(2, 2, 2, 2))(positions.reshape(-1, 3) % 3.0, 3 * np.eye(3))
    assert values["c"] == pytest.approx(2 * np.linalg.norm(CELL[2]))


def test_lengths_ratios_and_angles_have_matching_forces(platform):
    system, grid, positions = block((3, 3, 4), noise=0.05)
    lattice = LatticeParameters(system, grid)
    terms = tuple(lattice[name] for name in ("a@c=1", "b/c@b-c+2", "beta@a+b-c-2"))
    assert_force_matches(
        LinearCombination(0.5, (1.0, 2.0, 3.0), terms), system, positions.reshape(-1, 3), None, platform
    )


def test_polymorph_labels_and_nucleus_against_a_flood_fill():
    system, grid, positions = block((4, 4, 5), noise=0.08)
    centres = MASSES @ positions / MASSES.sum()
    forms = LatticeParameters(system, grid).polymorphs({"I": (1.5, math.inf), "II": (0, 1.35)})

    def neighbours(site, axes):
        steps = [tuple(site + sign * np.eye(3, dtype=int)[axis]) for axis in axes for sign in (-1, 1)]
        return [other for other in steps if min(other) >= 0 and (np.array(other) < grid.shape).all()]

    expected = {}
    for site in np.ndindex(grid.shape):
        b, c = (np.mean([math.dist(centres[site], centres[o]) for o in neighbours(site, [axis])]) for axis in (1, 2))
        expected[site] = "I" if b / c > 1.5 else "II" if b / c < 1.35 else "interface"
    assert dict(np.ndenumerate(forms.labels(positions.reshape(-1, 3)))) == expected
    left, sizes = {site for site in expected if expected[site] == "II"}, []
    while left:
        cluster = [left.pop()]
        for site in cluster:
            cluster += (found := left & set(neighbours(site, range(3))))
            left -= found
        sizes.append(len(cluster))
    values = forms(positions.reshape(-1, 3))
    assert len(sizes) > 1 and (values["II_size"], values["II_count"]) == (max(sizes), sum(sizes))
    assert values["I_count"] + values["II_count"] + values["interface_count"] == grid.size


def test_twist_of_chains_turned_by_known_angles():
    system, grid, positions = block()
    twist = LatticeParameters(system, grid).twist("a")
    assert max(twist(positions.reshape(-1, 3)).values()) < 1e-7
    turned = positions.copy()
    for i, j, k in itertools.product(range(3), [0], range(5)):  # a half turn leaves a plane as it was
        turned[i, j, k] += Rotation.from_rotvec([0.1 * (i - 1) + math.pi * k, 0, 0]).apply(FLAT) - FLAT
    values = twist(turned.reshape(-1, 3))
    assert [values["twist@b=0"], values["twist@b=1"], values["twist"]] == pytest.approx([0.1, 0, 0.025], abs=1e-9)
    assert values["relative_twist@b=0"] == pytest.approx(0.1 * 2 / 3 / 2)
    positions[2, :2, :, :, 2] += 0.19
    positions[2, 2:, :, :, 2] -= 0.19
    assert twist["splay"](positions.reshape(-1, 3)) == pytest.approx(math.atan(0.1))


def test_bad_input():
    system, grid, positions = block((2, 2, 3))
    lattice = LatticeParameters(system, grid)
    for call, message in [
        (lambda: LatticeParameters(system, grid.ravel()), "3-dimensional"),
        (lambda: LatticeParameters(system, 4 * grid), "not atoms"),
        (lambda: LatticeParameters.find(system, positions.reshape(-1, 3), CELL / 2), "do not fill"),
        (lambda: lattice["c/b"], "nearest names"),
        (lambda: lattice(positions.reshape(-1, 3)[1:]), "shape"),
        (lambda: lattice.twist("x"), "'a', 'b' or 'c'"),
        (lambda: lattice.twist()((positions * [1, 0, 0] + positions[..., :1, :]).reshape(-1, 3)), "flat"),
        (lambda: lattice.polymorphs({"I": (1, 2), "II": (0, 1.5)}), "overlap"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    system.getForce(0).setUsesPeriodicBoundaryConditions(True)
    with pytest.raises(InputError, match="isolated"):
        lattice["b"].force(system)
