"""Which of the partly filled hydrogen sites on ordered atoms to fill, so that every molecule is whole."""

import itertools

import gemmi
import numpy as np
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Floats, Ints
from openmm_kb.crystals.cif.pairs import periodic_pairs
from openmm_kb.crystals.cif.stated import Site

Atoms = list[tuple[Site, Floats]]

_LONGEST_BOND = 0.145  # nm from a hydrogen to its atom
_CLOSEST = 0.15  # nm between hydrogens of two atoms, as in the two halves of one hydrogen bond
_COSINES = np.cos(np.radians([150, 82]))  # the angle between two hydrogens of one atom lies between these
_ONE_POINT = 0.002  # nm
_SECONDS = 20


def _fractional(atoms: Atoms) -> Floats:
    return np.array([position for _, position in atoms]).reshape(-1, 3)


def _without_repeats(atoms: Atoms, box: Floats) -> Atoms:
    i, j, _, _ = periodic_pairs(_fractional(atoms), box, _ONE_POINT)
    repeated = set(i[i > j].tolist())
    return [atom for k, atom in enumerate(atoms) if k not in repeated]


def _nearest(points: Atoms, targets: Atoms, box: Floats, reach: float) -> tuple[Ints, Floats]:
    """For each point, the nearest target within `reach` nm, or −1, and the vector from that target to the point."""
    fractional = _fractional(points + targets)
    i, j, shifts, distances = periodic_pairs(fractional, box, reach)
    nearest, arms = np.full(len(points), -1), np.zeros((len(points), 3))
    pairs = np.flatnonzero((i < len(points)) & (j >= len(points)))
    for k in pairs[np.argsort(-distances[pairs])]:
        nearest[i[k]] = j[k] - len(points)
        arms[i[k]] = (fractional[i[k]] - fractional[j[k]] - shifts[k]) @ box
    return nearest, arms


def _sharing_groups(heavy: Atoms, shares: Floats, box: Floats) -> Ints:
    """A number for each atom. Atoms with a fraction of a hydrogen have the same if they are at most two bonds apart."""
    radii = np.array([0.1 * gemmi.Element(site.symbol).covalent_r for site, _ in heavy])
    radii[[gemmi.Element(site.symbol).is_metal for site, _ in heavy]] = -1
    i, j, _, distances = periodic_pairs(_fractional(heavy), box, 0.2)
    bonded = distances < radii[i] + radii[j] + 0.04
    bonds = csr_array((np.ones(bonded.sum()), (i[bonded], j[bonded])), shape=(len(heavy),) * 2)
    near = coo_array(bonds + bonds @ bonds)
    fraction = np.abs(shares - shares.round()) > 0.1
    both = fraction[near.row] & fraction[near.col]
    return connected_components(csr_array((near.data[both], (near.row[both], near.col[both])), shape=near.shape))[1]


def _limits(sites: Atoms, parents: Ints, arms: Floats, heavy: Atoms, box: Floats) -> list[tuple[list[int], int]]:
    """Sets of sites, each with the most of them that can be filled together."""
    shares = np.bincount(parents, [site.occupancy for site, _ in sites], len(heavy)).astype(float)
    groups = _sharing_groups(heavy, shares, box)
    directions = arms / np.linalg.norm(arms, axis=1, keepdims=True)
    limits = []
    for parent in np.unique(parents):
        own = np.flatnonzero(parents == parent).tolist()
        limits.append((own, int(np.ceil(shares[parent] - 0.1))))
        for a, b in itertools.combinations(own, 2):
            if not _COSINES[0] < directions[a] @ directions[b] < _COSINES[1]:
                limits.append(([a, b], 1))
    for group in np.unique(groups[parents]):
        limits.append((np.flatnonzero(groups[parents] == group).tolist(), int(shares[groups == group].sum() + 0.55)))
    i, j, _, _ = periodic_pairs(_fractional(sites), box, _CLOSEST)
    return limits + [([a, b], 1) for a, b in zip(i.tolist(), j.tolist(), strict=True) if parents[a] < parents[b]]


def _most_valuable(values: Floats, limits: list[tuple[list[int], int]]) -> Ints:
    rows = np.repeat(np.arange(len(limits)), [len(members) for members, _ in limits])
    columns = np.concatenate([members for members, _ in limits])
    matrix = csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(limits), len(values)))
    bounds = LinearConstraint(matrix, 0, [most for _, most in limits])
    options = {"time_limit": _SECONDS, "mip_rel_gap": 0}
    result = milp(-values, constraints=bounds, integrality=1, bounds=(0, 1), options=options)
    if result.x is None:
        raise InputError("no ordered arrangement of its partly filled hydrogen sites was found; give an ordered model")
    return np.flatnonzero(result.x > 0.5)


def with_ordered_hydrogens(atoms: Atoms, partial: Atoms, box: Floats) -> Atoms:
    """The cell's atoms, with as many of the `partial` sites filled as occupancies and geometry allow together.

    `atoms` holds a first choice among those sites, made one site at a time, which stands if it is as good as any.
    """
    open_sites = {site for site, _ in partial}
    fixed = [atom for atom in atoms if atom[0] not in open_sites]
    heavy = [atom for atom in fixed if not atom[0].is_hydrogen]
    if not heavy or not partial:
        return atoms
    heavy, partial = _without_repeats(heavy, box), _without_repeats(partial, box)
    parents, arms = _nearest(partial, heavy, box, _LONGEST_BOND)
    bonded = (parents >= 0) & arms.any(axis=1)
    if not bonded.any():
        return atoms
    sites = list(itertools.compress(partial, bonded))
    first, _ = _nearest([atom for atom in atoms if atom[0] in open_sites], sites, box, _ONE_POINT)
    values = 100 + np.array([site.occupancy for site, _ in sites]) + np.isin(np.arange(len(sites)), first)
    chosen = _most_valuable(values, _limits(sites, parents[bonded], arms[bonded], heavy, box))
    if set(chosen) == set(first):
        return atoms
    return fixed + [sites[k] for k in chosen]
