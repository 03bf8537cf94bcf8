"""Aggregation in one frame: clusters, cycles, contacts, cohesive energies and the relative motion of pairs."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import openmm
from openmm import app, unit

from openmm_kb.aggregation.aggregates.hydrogen_bonds import HydrogenBonds, Network
from openmm_kb.core.box import as_box, half_width, volume
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.molecules import Molecules, check_atom_count, index_pairs, select_species
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import (
    G_CM3,
    KJ_MOL,
    NM,
    PS,
    Bools,
    Floats,
    Ints,
    Scalar,
    count,
    freeze,
    number,
    positive,
    vectors,
)
from openmm_kb.forces.pair_energies import MoleculePairs, PairEnergies
from openmm_kb.kernels.point_pairs import point_pairs

MAX_CYCLE = 24
_PARTS = ("", "_lj", "_coulomb")
COLUMNS = (
    "density",
    "hydrogen_bonds",
    "clusters",
    "largest_cluster",
    *(f"cyclic_{size}{where}" for size in ("dimers", "trimers", "larger") for where in ("", "_alone")),
    "coupled_pairs",
    "contacts",
    *(f"e_{group}{part}" for group in ("uu", "uv", "vv", "largest_cluster") for part in _PARTS),
)


@dataclass(frozen=True, eq=False)
class AggregateFrame:
    """One frame's aggregates. What needs a System, velocities or forces is None without them (NaN in `values`)."""

    values: Mapping[str, float]  # the frame's row of the table
    hydrogen_bonds: Ints  # (n, 2) atoms: the hydrogen and the acceptor
    labels: Ints  # each molecule's cluster; −1 for solvent and for removed molecules
    cluster_sizes: Ints  # of each cluster, monomers included
    cluster_lj: Floats | None  # each cluster's cohesive energy per molecule
    cluster_coulomb: Floats | None
    cycles: Ints  # cycles[n] is the number with n molecules
    cycles_alone: Ints  # those that are a whole cluster
    pairs: MoleculePairs | None  # all within the cutoff, solvent too
    coupled: Bools | None  # which of the pairs are coupled solutes
    speeds: Floats | None  # of each molecule's centre of mass
    relative_velocities: Floats | None  # of each pair along its line of centres, positive for approach
    relative_forces: Floats | None  # positive for repulsion

    def __post_init__(self) -> None:
        freeze(self)

    def plot(self, file: FilePath | None = None) -> Any:
        """Solute pairs' energies against distance, and their speeds, relative velocities and forces against energy."""
        from openmm_kb.aggregation.aggregates.plots import plot_pairs

        return plot_pairs({"": self}, file)


def _molecules_from_bonds(topology: app.Topology) -> Molecules:
    bonds = [(first.index, second.index) for first, second in topology.bonds()]
    for residue in topology.residues():  # Virtual sites have no element and no bond.
        atoms = list(residue.atoms())
        bonds += [(atoms[0].index, atom.index) for atom in atoms[1:] if atom.element is None]
    masses = [atom.element.mass.value_in_unit(unit.dalton) if atom.element else 0.0 for atom in topology.atoms()]
    molecules = Molecules(np.array(masses), index_pairs(bonds))
    sizes = np.diff(molecules.starts)[molecules.of_atom]
    for atom in topology.atoms():
        if sizes[atom.index] == 1 and len(atom.residue) > 1:
            raise InputError(
                f"the topology has no bond to atom {atom.name} of residue {atom.residue.name}, so its molecules are "
                "unknown; give the System or force field too, or a PDB file with CONECT records"
            )
    return molecules


class Aggregates:
    """Finds the aggregates of the solute in a frame.

    Args:
        topology: gives elements and residue names.
        system: gives molecules, masses and pair energies. Without it there are no energies.
        species: residue names of the solute, u; the rest is solvent, v. By default everything is solute.
        cutoff: for pair energies, as in `PairEnergies`.
        hbond_distance: the longest H···acceptor distance.
        acceptors: atom names; by default every N and O.
        coupled_energy, coupled_distance: a solute pair below either is coupled.
        contact_distance: a solute pair with closer centres of mass is a contact.
        max_cycle: the most molecules in a cycle that is counted.
    """

    def __init__(
        self,
        topology: app.Topology,
        system: openmm.System | None = None,
        *,
        species: str | Iterable[str] | None = None,
        cutoff: Scalar | None = None,
        hbond_distance: Scalar = 0.268,
        acceptors: str | Iterable[str] | None = None,
        coupled_energy: Scalar = -15.0,
        coupled_distance: Scalar = 0.4,
        contact_distance: Scalar = 1.2,
        max_cycle: int = 12,
    ) -> None:
        if not isinstance(topology, app.Topology):
            raise InputError(f"topology must be an openmm.app.Topology, not {type(topology).__name__}")
        self._coupled_energy = number(coupled_energy, KJ_MOL, "coupled_energy")
        self._coupled_distance = positive(coupled_distance, NM, "coupled_distance")
        self._contact_distance = positive(contact_distance, NM, "contact_distance")
        hbond_distance = positive(hbond_distance, NM, "hbond_distance")
        if count(max_cycle, "max_cycle", 3) > MAX_CYCLE:
            raise InputError(f"max_cycle is {max_cycle}; the limit is {MAX_CYCLE}, as the search grows exponentially")
        self._energies = None if system is None else PairEnergies(system, cutoff)
        self._molecules = _molecules_from_bonds(topology) if self._energies is None else self._energies._molecules
        check_atom_count(topology, len(self._molecules.atoms))
        self._solute = select_species(self._molecules, topology, species)
        self._hydrogen_bonds = HydrogenBonds(
            topology, self._molecules, self._solute, hbond_distance, acceptors, max_cycle
        )
        self._real_atoms = np.array([not (system and system.isVirtualSite(k)) for k in range(topology.getNumAtoms())])
        self._warned = False

    def compute(self, positions: Any, box: Any, velocities: Any = None, forces: Any = None) -> AggregateFrame:
        """The frame's aggregates. `box` is None for an isolated system."""
        return self._compute(positions, box, velocities, forces, None)

    def _compute(self, positions: Any, box: Any, velocities: Any, forces: Any, present: Bools | None) -> AggregateFrame:
        molecules, box = self._molecules, as_box(box)
        present = np.ones(len(molecules), dtype=bool) if present is None else present
        solute = self._solute & present
        size = len(molecules.atoms)
        whole = molecules.whole(vectors(positions, NM, "positions", size), box)
        network = self._hydrogen_bonds.network(whole, box, present)
        sizes = np.bincount(network.labels[solute])
        values = dict.fromkeys(COLUMNS, np.nan) | _network_counts(network, sizes)
        values["density"] = np.nan if box is None else G_CM3 * molecules.masses.sum() / volume(box)
        values["contacts"] = self._contacts(molecules.centres(whole)[solute], box)

        pairs = coupled = cluster_lj = cluster_coulomb = speeds = approach = repulsion = None
        if self._energies is not None:
            pairs = _among(self._energies.compute(whole, box), present)
            solutes = solute[pairs.i].astype(int) + solute[pairs.j]
            coupled = (solutes == 2) & (
                (pairs.total < self._coupled_energy) | (pairs.distance < self._coupled_distance)
            )
            values["coupled_pairs"] = int(coupled.sum())
            n_u, n_v = solute.sum(), (present & ~solute).sum()
            for group, members, n in (("uu", solutes == 2, n_u), ("uv", solutes == 1, n_u), ("vv", solutes == 0, n_v)):
                values |= _split(group, pairs.lj[members].sum() / max(n, 1), pairs.coulomb[members].sum() / max(n, 1))
            inside = (solutes == 2) & (network.labels[pairs.i] == network.labels[pairs.j])
            owners = network.labels[pairs.i[inside]]
            cluster_lj, cluster_coulomb = (
                np.bincount(owners, energy[inside], len(sizes)) / sizes for energy in (pairs.lj, pairs.coulomb)
            )
            if (largest := sizes == sizes.max(initial=0)).any():
                values |= _split("largest_cluster", cluster_lj[largest].mean(), cluster_coulomb[largest].mean())
        if velocities is not None:
            centre_velocities = molecules.centres(vectors(velocities, NM / PS, "velocities", size))
            speeds = np.linalg.norm(centre_velocities, axis=1)
            approach = None if pairs is None else -_apart(pairs, centre_velocities)
        if forces is not None and pairs is not None:
            # OpenMM has already passed each virtual site's force on to the atoms that define it.
            on_atoms = vectors(forces, KJ_MOL / NM, "forces", size) * self._real_atoms[:, None]
            repulsion = _apart(pairs, molecules.sum(on_atoms))
        return AggregateFrame(
            MappingProxyType(values), network.bonds, network.labels, sizes, cluster_lj, cluster_coulomb,
            network.cycles, network.cycles_alone, pairs, coupled, speeds, approach, repulsion,
        )  # fmt: skip

    def _contacts(self, centres: Floats, box: Floats | None) -> float:
        if self._contact_distance <= half_width(box):
            return len(point_pairs(centres, box, self._contact_distance)[0]) if len(centres) else 0
        if not self._warned:
            self._warned = True
            warnings.warn(
                f"contacts are not counted: contact_distance, {self._contact_distance:g} nm, is more than half the "
                f"box's width, {half_width(box):.3g} nm; they need a wider box, or an analysis with a shorter one",
                KBWarning,
                stacklevel=3,
            )
        return np.nan


def _among(pairs: MoleculePairs, present: Bools) -> MoleculePairs:
    keep = present[pairs.i] & present[pairs.j]
    return pairs if keep.all() else MoleculePairs(**{name: values[keep] for name, values in vars(pairs).items()})


def _network_counts(network: Network, sizes: Ints) -> dict[str, float]:
    counts = {
        "hydrogen_bonds": len(network.bonds),
        "clusters": (sizes > 1).sum(),
        "largest_cluster": sizes.max(initial=0),
    }
    for where, cycles in (("", network.cycles), ("_alone", network.cycles_alone)):
        counts |= {f"cyclic_dimers{where}": cycles[2], f"cyclic_trimers{where}": cycles[3]}
        counts[f"cyclic_larger{where}"] = cycles[4:].sum()
    return {name: int(value) for name, value in counts.items()}


def _split(group: str, lj: float, coulomb: float) -> dict[str, float]:
    return {f"e_{group}{part}": float(value) for part, value in zip(_PARTS, (lj + coulomb, lj, coulomb), strict=True)}


def _apart(pairs: MoleculePairs, per_molecule: Floats) -> Floats:
    """The component of j's vector less i's along the line from i to j."""
    difference = per_molecule[pairs.j] - per_molecule[pairs.i]
    return np.einsum("px,px->p", difference, pairs.separation) / np.maximum(pairs.distance, 1e-300)
