"""Which atoms form which molecule, and the molecules' centres, masses and degrees of freedom."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import openmm
from openmm import app, unit
from scipy import sparse
from scipy.sparse import csgraph

from openmm_kb.core.box import half_width, minimum_image
from openmm_kb.core.computations import molecular_computation
from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Bools, Floats, Ints, count, freeze


def index_pairs(pairs: Iterable[Iterable[int]]) -> Ints:
    """Distinct pairs as an (n, 2) array, sorted, with the smaller index first."""
    rows = np.sort(np.array(list(pairs), dtype=np.int64).reshape(-1, 2), axis=1)
    keys = np.unique(_keys(rows))
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF])


def _keys(pairs: Ints) -> Ints:
    return (pairs[:, 0] << 32) | pairs[:, 1]


def _graph(pairs: Ints, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(pairs)), pairs.T.astype(np.int32)), shape=(size, size))


def components(pairs: Ints, size: int) -> Ints:
    """The connected component of each of `size` nodes, numbered in order of each component's first node."""
    return csgraph.connected_components(_graph(pairs, size), directed=False)[1].astype(np.int64)


@dataclass(frozen=True, eq=False)
class Molecules:
    """Molecules, numbered in order of their first atom. Molecule m has `atoms[starts[m]:starts[m + 1]]`."""

    atom_masses: Floats
    bonds: Ints  # every link that holds a molecule together: constraints, Urey-Bradley and 1-4 terms too

    def __post_init__(self) -> None:
        freeze(self)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def of_atom(self) -> Ints:
        return components(self.bonds, len(self.atom_masses))

    @cached_property
    def atoms(self) -> Ints:
        return np.argsort(self.of_atom, kind="stable")

    @cached_property
    def starts(self) -> Ints:
        return np.concatenate([[0], np.cumsum(np.bincount(self.of_atom))])

    @cached_property
    def masses(self) -> Floats:
        return self.sum(self.atom_masses)

    @cached_property
    def _members(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(self.atoms)), self.atoms, self.starts))

    @cached_property
    def _weights(self) -> sparse.csr_array:
        weights = np.where(self.masses[self.of_atom] > 0, self.atom_masses, 1.0)
        weights /= self.sum(weights)[self.of_atom]
        return sparse.csr_array((weights[self.atoms], self.atoms, self.starts))

    @cached_property
    def _parents(self) -> Ints:
        """Each atom's neighbour on the way to the first atom of its molecule, which is its own parent."""
        root = len(self.atoms)
        firsts = self.atoms[self.starts[:-1]]
        graph = _graph(np.vstack([self.bonds, np.column_stack([firsts, np.full_like(firsts, root)])]), root + 1)
        parents = csgraph.breadth_first_order(graph, root, directed=False)[1][:root].astype(np.int64)
        parents[firsts] = firsts
        return parents

    def sum(self, per_atom: Floats) -> Floats:
        """The sum over each molecule's atoms."""
        return self._members @ per_atom

    def centres(self, per_atom: Floats) -> Floats:
        """Mass-weighted means, of whole molecules' positions or of velocities; plain means in a massless molecule."""
        return self._weights @ per_atom

    def kinetic_energies(self, velocities: Floats) -> Floats:
        return self.sum(0.5 * self.atom_masses * np.einsum("ax,ax->a", velocities, velocities))

    def whole(self, positions: Floats, box: Floats | None) -> Floats:
        """Positions with each molecule in one piece around its first atom: the argument itself if they already are."""
        parents = self._parents
        links = positions - positions.take(parents, axis=0)
        if box is None or np.abs(links).max() < half_width(box):
            return positions
        shifts = minimum_image(links, box) - links
        while ((grandparents := parents[parents]) != parents).any():
            shifts, parents = shifts + shifts[parents], grandparents
        return positions + shifts


def _listed_bonds(system: openmm.System) -> Iterator[list[int]]:
    for force in system.getForces():
        if isinstance(force, openmm.HarmonicBondForce | openmm.CustomBondForce):
            yield from (force.getBondParameters(k)[:2] for k in range(force.getNumBonds()))


def excluded_pairs(force: openmm.Force) -> Ints:
    """The pairs to which a force does not apply its ordinary pair potential."""
    if isinstance(force, openmm.NonbondedForce):
        return index_pairs(force.getExceptionParameters(k)[:2] for k in range(force.getNumExceptions()))
    if isinstance(force, openmm.CustomNonbondedForce):
        return index_pairs(force.getExclusionParticles(k) for k in range(force.getNumExclusions()))
    held = molecular_computation(force)
    return index_pairs([]) if held is None else held.model.exclusions


def _constrained_pairs(system: openmm.System) -> Ints:
    return index_pairs(system.getConstraintParameters(k)[:2] for k in range(system.getNumConstraints()))


def _site_links(system: openmm.System) -> Iterator[tuple[int, int]]:
    for atom in filter(system.isVirtualSite, range(system.getNumParticles())):
        site = system.getVirtualSite(atom)
        yield from ((atom, site.getParticle(k)) for k in range(site.getNumParticles()))


def particle_masses(system: openmm.System) -> Floats:
    return np.array([system.getParticleMass(k).value_in_unit(unit.dalton) for k in range(system.getNumParticles())])


def find_molecules(system: openmm.System) -> Molecules:
    """A System's molecules, joined by bonds, constraints and virtual sites.

    A bond whose atoms still feel each other's pair potential is a restraint and joins nothing, unless neither atom
    has any exclusion, as in a bead-spring model. Atoms that have no bond at all are joined by their exclusions.
    """
    if not isinstance(system, openmm.System) or system.getNumParticles() == 0:
        raise InputError(f"system must be an openmm.System with particles, not {type(system).__name__}")
    exclusions = np.vstack([index_pairs([]), *map(excluded_pairs, system.getForces())])
    listed = index_pairs(_listed_bonds(system))
    real = np.isin(_keys(listed), _keys(exclusions)) | ~np.isin(listed, exclusions).any(axis=1)
    bonds = np.vstack([listed[real], _constrained_pairs(system), index_pairs(_site_links(system))])
    unbonded = exclusions[~np.isin(exclusions, bonds).all(axis=1)]
    return Molecules(particle_masses(system), index_pairs(np.vstack([bonds, unbonded])))


def atom_degrees_of_freedom(system: openmm.System) -> Floats:
    """Three for each atom with mass, less half of each of its constraints."""
    moving = particle_masses(system) > 0
    return np.where(moving, 3.0 - 0.5 * np.bincount(_constrained_pairs(system).ravel(), minlength=len(moving)), 0.0)


def degrees_of_freedom(system: openmm.System) -> int:
    """The count that OpenMM's own temperature uses: three fewer if the centre of mass is held still."""
    held = any(isinstance(force, openmm.CMMotionRemover) for force in system.getForces())
    return round(atom_degrees_of_freedom(system).sum()) - 3 * held


def check_atom_count(topology: app.Topology, atoms: int) -> None:
    if topology.getNumAtoms() != atoms:
        raise InputError(f"the topology has {topology.getNumAtoms()} atoms but the System has {atoms}; they must match")


def select_species(molecules: Molecules, topology: app.Topology, species: str | Iterable[str] | None) -> Bools:
    """A mask of the molecules that hold a residue with one of these names; of all molecules for None."""
    if species is None:
        return np.ones(len(molecules), dtype=bool)
    check_atom_count(topology, len(molecules.atoms))
    wanted = [species] if isinstance(species, str) else list(species)
    names = [atom.residue.name for atom in topology.atoms()]
    known = sorted(set(names))
    if not wanted or any(name not in known for name in wanted):
        raise InputError(f"species must be residue names out of {', '.join(known)}; got {wanted}")
    mask = np.zeros(len(molecules), dtype=bool)
    mask[molecules.of_atom[np.isin(names, wanted)]] = True
    return mask


def select_indices(molecules: Molecules, indices: Iterable[int]) -> Bools:
    """A mask of the molecules with these numbers."""
    chosen = [count(index, "each of molecules", 0) for index in indices]
    if not chosen or max(chosen) >= len(molecules):
        raise InputError(f"molecules must list molecule numbers, not atoms, from 0 to {len(molecules) - 1}")
    return np.isin(np.arange(len(molecules)), chosen)
