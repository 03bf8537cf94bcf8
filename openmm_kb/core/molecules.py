"""Which atoms form which molecule, and the molecules' centres, masses and degrees of freedom."""

from collections.abc import Iterable, Iterator
from dataclasses import InitVar, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import openmm
from openmm import app, unit
from scipy import sparse
from scipy.sparse import csgraph

from openmm_kb.core.box import as_box, half_width, minimum_image
from openmm_kb.core.chemistry.length_scale import LengthScale
from openmm_kb.core.computations import molecular_computation, original_system
from openmm_kb.core.errors import InputError
from openmm_kb.core.internals import bare
from openmm_kb.core.units import NM, Bools, Floats, Ints, count, freeze, vectors

_STIFF = 250.0  # kJ/mol; a harmonic bond with a larger k r0² stays near r0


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
class Details:
    """What a System or a Topology says of its molecules besides. No force depends on it, so no run records it."""

    pairs: Ints = field(default_factory=lambda: index_pairs([]))  # the bonds whose length is known
    lengths: Floats = field(default_factory=lambda: np.zeros(0))
    widths: Floats | None = None  # of the default box
    bead: float = 0.0  # nm; the Lennard-Jones diameter of the first particle
    frozen: Bools | None = None
    real_masses: Floats | None = None


@dataclass(frozen=True, eq=False)
class Molecules:
    """Molecules, numbered in order of their first atom. Molecule m has `atoms[starts[m]:starts[m + 1]]`."""

    atom_masses: Floats
    bonds: Ints  # every link that holds a molecule together: constraints, Urey-Bradley and 1-4 terms too
    known: InitVar[Details | None] = None  # not a field: the fields are in stored Systems and in runs' manifests

    def __post_init__(self, known: Details | None) -> None:
        freeze(self)
        if known is not None:
            object.__setattr__(self, "details", known)

    @cached_property
    def details(self) -> Details:
        return Details()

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
        """The masses that move, as the System has them."""
        return self.sum(self.atom_masses)

    @cached_property
    def frozen(self) -> Bools:
        """The atoms that a mass of zero holds still. Virtual sites are not among them."""
        return np.zeros(len(self.atom_masses), dtype=bool) if self.details.frozen is None else self.details.frozen

    @cached_property
    def free(self) -> Bools:
        """The molecules that have no frozen atom."""
        return np.bincount(self.of_atom, self.frozen) == 0

    @cached_property
    def real_masses(self) -> Floats:
        """What each atom weighs, for densities. A frozen atom's is NaN unless `weighed_molecules` has found it."""
        if self.details.real_masses is None:
            return np.where(self.frozen, np.nan, self.atom_masses)
        return self.details.real_masses

    @cached_property
    def _scale(self) -> LengthScale:
        details = self.details
        return LengthScale(details.pairs, details.lengths, details.widths, details.bead)

    @cached_property
    def _members(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(self.atoms)), self.atoms, self.starts))

    @cached_property
    def _weights(self) -> sparse.csr_array:
        masses = np.where(np.isnan(self.sum(self.real_masses))[self.of_atom], self.atom_masses, self.real_masses)
        weights = np.where(self.sum(masses)[self.of_atom] > 0, masses, 1.0)
        weights /= self.sum(weights)[self.of_atom]
        return sparse.csr_array((weights[self.atoms], self.atoms, self.starts))

    @cached_property
    def parents(self) -> Ints:
        """Each atom's neighbour on the way to the first atom of its molecule, which is its own parent."""
        root = len(self.atoms)
        firsts = self.atoms[self.starts[:-1]]
        graph = _graph(np.vstack([self.bonds, np.column_stack([firsts, np.full_like(firsts, root)])]), root + 1)
        parents = csgraph.breadth_first_order(graph, root, directed=False)[1][:root].astype(np.int64)
        parents[firsts] = firsts
        return parents

    def members(self) -> list[Ints]:
        """The atoms of each molecule."""
        return np.split(self.atoms, self.starts[1:-1])

    def sum(self, per_atom: Floats) -> Floats:
        """The sum over each molecule's atoms."""
        return self._members @ per_atom

    def centres(self, per_atom: Floats) -> Floats:
        """Mass-weighted means, of whole molecules' positions or of velocities; plain means in a massless molecule."""
        return self._weights @ per_atom

    def centre_velocities(self, velocities: Floats) -> Floats:
        """A frozen atom stands still, whatever velocity its Context holds for it."""
        return self.centres(velocities * ~self.frozen[:, None] if self.frozen.any() else velocities)

    def checked(self, positions: Any, box: Any, name: str = "positions") -> tuple[Floats, Floats | None]:
        """A user's positions and box as arrays in nm. Bare numbers in another unit are caught."""
        positions, box = vectors(positions, NM, name, len(self.atom_masses)), as_box(box)
        self._scale.check(positions, box, name)
        return positions, box

    def kinetic_energies(self, velocities: Floats) -> Floats:
        return self.sum(0.5 * self.atom_masses * np.einsum("ax,ax->a", velocities, velocities))

    def whole(self, positions: Floats, box: Floats | None) -> Floats:
        """Positions with each molecule in one piece around its first atom: the argument itself if they already are."""
        parents = self.parents
        links = positions - positions.take(parents, axis=0)
        if box is None or np.abs(links).max() < half_width(box):
            return positions
        shifts = minimum_image(links, box) - links
        while ((grandparents := parents[parents]) != parents).any():
            shifts, parents = shifts + shifts[parents], grandparents
        return positions + shifts


def _listed_bonds(system: openmm.System) -> Iterator[tuple[int, int, float]]:
    """Each bond's atoms, and the length that it keeps, or zero if it has none."""
    for force in system.getForces():
        if isinstance(force, openmm.HarmonicBondForce):
            for k in range(force.getNumBonds()):
                first, second, length, stiffness = map(bare, force.getBondParameters(k))
                yield first, second, length if stiffness * length**2 > _STIFF else 0.0
        elif isinstance(force, openmm.CustomBondForce):
            names = [force.getPerBondParameterName(k) for k in range(force.getNumPerBondParameters())]
            quartic = "r0" in names and "r^2-r0^2" in force.getEnergyFunction().replace(" ", "")  # GROMOS
            for k in range(force.getNumBonds()):
                first, second, values = force.getBondParameters(k)
                yield first, second, values[names.index("r0")] if quartic else 0.0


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
    system = original_system(system)
    exclusions = np.vstack([index_pairs([]), *map(excluded_pairs, system.getForces())])
    listed = np.array(list(_listed_bonds(system))).reshape(-1, 3)
    pairs = np.sort(listed[:, :2].astype(np.int64), axis=1)
    real = np.isin(_keys(pairs), _keys(exclusions)) | ~np.isin(pairs, exclusions).any(axis=1)
    fixed = [list(map(bare, system.getConstraintParameters(k))) for k in range(system.getNumConstraints())]
    links = np.vstack([listed[real], np.reshape(fixed, (-1, 3))])
    bonds = np.vstack([links[:, :2].astype(np.int64), index_pairs(_site_links(system))])
    unbonded = exclusions[~np.isin(exclusions, bonds).all(axis=1)]
    masses = particle_masses(system)
    return Molecules(masses, index_pairs(np.vstack([bonds, unbonded])), _details(system, masses, links))


def _details(system: openmm.System, masses: Floats, links: Floats) -> Details:
    frozen = masses == 0
    frozen[frozen] = [not system.isVirtualSite(atom) for atom in np.flatnonzero(frozen).tolist()]
    widths = None
    if system.usesPeriodicBoundaryConditions():
        widths = np.diag([bare(row) for row in system.getDefaultPeriodicBoxVectors()])
    bead = 0.0
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce) and force.getNumParticles():
            _, sigma, epsilon = map(bare, force.getParticleParameters(0))
            bead = sigma if epsilon else 0.0
    links = links[links[:, 2] > 0]
    return Details(links[:, :2].astype(np.int64), links[:, 2], widths, bead, frozen)


def element_masses(topology: app.Topology) -> Floats:
    """Zero for an atom without an element."""
    return np.array([bare(atom.element.mass) if atom.element else 0.0 for atom in topology.atoms()])


def covalent_lengths(atomic_numbers: Ints, pairs: Ints) -> Floats:
    """The usual length in nm of a single bond between each pair of atoms."""
    import gemmi

    numbers, kinds = np.unique(atomic_numbers, return_inverse=True)
    radii = np.array([gemmi.Element(number).covalent_r / 10 for number in numbers.tolist()])
    return radii[kinds[pairs]].sum(axis=1)


def topology_molecules(topology: app.Topology) -> Molecules:
    """The molecules of a Topology that comes with no System, joined by its bonds and weighed by its elements."""
    listed = index_pairs((first.index, second.index) for first, second in topology.bonds())
    sites = []
    for residue in topology.residues():  # Virtual sites have no element and no bond.
        atoms = list(residue.atoms())
        sites += [(atoms[0].index, atom.index) for atom in atoms[1:] if atom.element is None]
    numbers = np.array([atom.element.atomic_number if atom.element else 0 for atom in topology.atoms()])
    pairs = listed[(numbers[listed] > 0).all(axis=1) & (numbers[listed] > 1).any(axis=1)]
    box = topology.getPeriodicBoxVectors()
    widths = None if box is None else np.diag(vectors(box, NM, "the topology's box", 3))
    details = Details(pairs, covalent_lengths(numbers, pairs), widths)
    molecules = Molecules(element_masses(topology), np.vstack([listed, index_pairs(sites)]), details)
    sizes = np.diff(molecules.starts)[molecules.of_atom]
    for atom in topology.atoms():
        if sizes[atom.index] == 1 and len(atom.residue) > 1:
            raise InputError(
                f"the topology has no bond to atom {atom.name} of residue {atom.residue.name}, so its molecules are "
                "unknown; give the System or force field too, or a PDB file with CONECT records"
            )
    return molecules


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


def select_indices(molecules: Molecules, indices: Iterable[int]) -> Bools:
    """A mask of the molecules with these numbers."""
    chosen = [count(index, "each of molecules", 0) for index in indices]
    if not chosen or max(chosen) >= len(molecules):
        raise InputError(f"molecules must list molecule numbers, not atoms, from 0 to {len(molecules) - 1}")
    return np.isin(np.arange(len(molecules)), chosen)
