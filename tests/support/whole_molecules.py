"""Energies and forces between whole molecules by direct sums, and a Coulomb-London-Pauli table for tests."""

import itertools

import numpy as np
from support.cleaving import K, nonbonded

from openmm_kb.core.molecules import find_molecules

# Artificial coefficients (A, B, C) for the four atoms of `chains`. They describe no substance, and follow no rule.
LABELS = "HOCN"
ARTIFICIAL = {
    (LABELS[a], LABELS[b]): (2e-3 * (1 + a + 2 * b), 4e-4 * (a + b + a * b), 2e-7 * (1 + 3 * a * b + b))
    for a, b in itertools.combinations_with_replacement(range(4), 2)
}


def artificial_tables(atoms):
    """A, B and C for every pair of atoms of `chains`."""
    table = np.array([[ARTIFICIAL.get((a, b)) or ARTIFICIAL[b, a] for b in LABELS] for a in LABELS])
    kinds = np.arange(atoms) % 4
    return np.moveaxis(table[np.ix_(kinds, kinds)], 2, 0)


def between_molecules(system, positions, box, cutoff, tables=None):
    """The Coulomb, r⁻⁴, r⁻⁶ and r⁻¹² energies between whole molecules with centres within the cutoff, and the forces.

    The System has its parameters in a NonbondedForce; `tables` replaces Lennard-Jones by A, B and C for each pair.
    """
    force, molecules = nonbonded(system), find_molecules(system)
    q, sigma, epsilon = np.array([[x._value for x in force.getParticleParameters(i)] for i in range(len(positions))]).T
    sigma, epsilon = np.add.outer(sigma, sigma) / 2, np.sqrt(np.outer(epsilon, epsilon))
    a, b, c = (0 * sigma, 4 * epsilon * sigma**6, 4 * epsilon * sigma**12) if tables is None else tables
    owner, masses = molecules.of_atom, molecules.atom_masses
    centres = np.column_stack([np.bincount(owner, masses * x) / np.bincount(owner, masses) for x in positions.T])
    energies, forces = np.zeros(4), np.zeros_like(positions)
    for shift in np.zeros((1, 3)) if box is None else np.array(list(itertools.product((-1, 0, 1), repeat=3))) @ box:
        near = np.linalg.norm(centres[:, None] - centres - shift, axis=2) < cutoff
        np.fill_diagonal(near, False)
        i, j = np.nonzero(near[np.ix_(owner, owner)])
        delta = positions[i] - positions[j] - shift
        r = np.linalg.norm(delta, axis=1)
        terms = np.array([K * q[i] * q[j] / r, -a[i, j] / r**4, -b[i, j] / r**6, c[i, j] / r**12])
        energies += terms.sum(axis=1) / 2
        np.add.at(forces, i, ([1, 4, 6, 12] @ terms / r**2)[:, None] * delta)
    return energies, forces
