"""Aggregation in one frame: clusters, cycles, contacts, cohesive energies and the relative motion of pairs."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.aggregation.aggregates.hydrogen_bonds import HydrogenBonds, Network
from openmm_kb.core.box import half_width, volume
from openmm_kb.core.chemistry.frozen import weighed_molecules
from openmm_kb.core.chemistry.selection import Selectors, select_species
from openmm_kb.core.computations import original_system
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.molecules import Molecules, check_atom_count, topology_molecules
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
from openmm_kb.forces.pair_energies import MoleculePairs, PairSums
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


@dataclass(frozen=True, eq=False, repr=False)
class AggregateFrame:
    """One frame's aggregates. What needs a System, velocities or forces is None without them (NaN in `values`).

    Attributes:
        values: The frame's row of the table, by column.
        hydrogen_bonds: (n, 2) atoms: the hydrogen and the acceptor.
        labels: Each molecule's cluster; −1 for solvent and for removed molecules.
        cluster_sizes: The molecules in each cluster, monomers included.
        cluster_lj, cluster_coulomb: The parts of each cluster's cohesive energy, in kJ/mol for one molecule.
        cycles: `cycles[n]` is the number of hydrogen-bonded cycles of n molecules.
        cycles_alone: Likewise, of those that are a whole cluster.
        pairs: All pairs within the cutoff, those of the solvent too.
        coupled: Which of the pairs are coupled solutes.
        speeds: Of each molecule's centre of mass, in nm/ps.
        relative_velocities: Of each pair along its line of centres, in nm/ps; positive for approach.
        relative_forces: Likewise, in kJ/mol/nm; positive for repulsion.
    """

    values: Mapping[str, float]
    hydrogen_bonds: Ints
    labels: Ints
    cluster_sizes: Ints
    cluster_lj: Floats | None
    cluster_coulomb: Floats | None
    cycles: Ints
    cycles_alone: Ints
    pairs: MoleculePairs | None
    coupled: Bools | None
    speeds: Floats | None
    relative_velocities: Floats | None
    relative_forces: Floats | None

    def __post_init__(self) -> None:
        freeze(self)

    def __repr__(self) -> str:
        counts = f"{len(self.hydrogen_bonds):,} hydrogen bonds, {self.values['clusters']:,} clusters"
        return f"<AggregateFrame: {counts}, the largest of {self.values['largest_cluster']:,} molecules>"

    def plot(self, file: FilePath | None = None) -> Any:
        """Solute pairs' energies against distance, and their speeds, relative velocities and forces against energy.

        Args:
            file: Where to save the picture. Default: nowhere.

        Returns:
            The matplotlib Figure.
        """
        from openmm_kb.aggregation.aggregates.plots import plot_pairs

        return plot_pairs({"": self}, file)


def molecules_of(topology: app.Topology, system: openmm.System | None) -> Molecules:
    """The molecules that an analysis works on: the System's, or without one the Topology's."""
    if not isinstance(topology, app.Topology):
        raise InputError(f"topology must be an openmm.app.Topology, not {type(topology).__name__}")
    molecules = topology_molecules(topology) if system is None else weighed_molecules(system, topology)
    check_atom_count(topology, len(molecules.atoms))
    return molecules


class Aggregates:
    """Finds the aggregates of the solute in a frame: hydrogen-bonded clusters and cycles, contacts and energies.

    The cohesive energies are sums of `PairEnergies` within the cutoff, for one molecule. They have no long-range part.

    Args:
        topology: Gives elements and residue names.
        system: Gives molecules, masses and pair energies. Default: none, and then there are no energies.
        species: The solute, u; the rest is solvent, v. Residue names, or substances as "formula:C2H6O", "smiles:CCO"
            or "like:0". Default: everything is solute.
        cutoff: For pair energies, in nm between centres of mass. Default: 1.5, or half the box's width if less.
        hbond_distance: The longest H···acceptor distance, in nm. Default: 0.268.
        acceptors: Atom names. Default: every N and O.
        coupled_energy: A solute pair with a lower energy, in kJ/mol, is coupled. Default: −15.
        coupled_distance: So is one with closer centres of mass, in nm. Default: 0.4.
        contact_distance: A solute pair with closer centres of mass, in nm, is a contact. Default: 1.2.
        max_cycle: The most molecules in a cycle that is counted, up to 24. Default: 12.

    Attributes:
        molecules: Which atoms form which molecule. `len()` counts them, `of_atom` has each atom's molecule, and
            `centres(positions)` gives the centres of mass of whole molecules.
        solute: For each molecule, whether it is of `species`.

    Raises:
        InputError: For a bad argument, or a Topology that does not fit the System.
        UnsupportedForceError: If the System's nonbonded forces give no pair energies.

    References:
        Lo Presti, Rizzato and Gavezzotti, "A Kinetic-Bias Model for the Dynamic Simulation of Molecular Aggregation".

    Example:
        >>> grain = kb.cut_crystallite("benzoic-acid", "benzoic-acid", 8, dimers=True)
        >>> frame = kb.Aggregates(grain.topology, grain.system).compute(grain.positions, None)
        >>> frame.values["cyclic_dimers"]
        4
    """

    def __init__(
        self,
        topology: app.Topology,
        system: openmm.System | None = None,
        *,
        species: Selectors = None,
        cutoff: Scalar | None = None,
        hbond_distance: Scalar = 0.268,
        acceptors: str | Iterable[str] | None = None,
        coupled_energy: Scalar = -15.0,
        coupled_distance: Scalar = 0.4,
        contact_distance: Scalar = 1.2,
        max_cycle: int = 12,
    ) -> None:
        self._coupled_energy = number(coupled_energy, KJ_MOL, "coupled_energy")
        self._coupled_distance = positive(coupled_distance, NM, "coupled_distance")
        self._contact_distance = positive(contact_distance, NM, "contact_distance")
        hbond_distance = positive(hbond_distance, NM, "hbond_distance")
        if count(max_cycle, "max_cycle", 3) > MAX_CYCLE:
            raise InputError(f"max_cycle is {max_cycle}; the limit is {MAX_CYCLE}, as the search grows exponentially")
        system = original_system(system)
        self.molecules = molecules_of(topology, system)
        self._energies = None if system is None else PairSums(system, self.molecules, cutoff)
        self.solute = select_species(self.molecules, topology, species)
        self._hydrogen_bonds = HydrogenBonds(
            topology, self.molecules, self.solute, hbond_distance, acceptors, max_cycle
        )
        self._real_atoms = np.array([not (system and system.isVirtualSite(k)) for k in range(topology.getNumAtoms())])
        self._warned = False

    def compute(
        self, positions: Any, box: Any, velocities: Any = None, forces: Any = None, *, present: Bools | None = None
    ) -> AggregateFrame:
        """One frame's aggregates.

        Args:
            positions: Of all atoms, (atoms, 3) in nm. Molecules may be split across the box's faces.
            box: The three box vectors as rows, in nm, or None for an isolated system.
            velocities: Of all atoms, in nm/ps, for the pairs' relative motion. Default: none.
            forces: On all atoms, in kJ/mol/nm, for the pairs' relative forces. Default: none.
            present: For each molecule, whether it counts; an `EvaporationReporter` may have removed some.
                Default: all count.

        Returns:
            The clusters, cycles, contacts and energies.

        Raises:
            InputError: If the positions are not in nm, or a distance is more than half the box's width.
        """
        molecules = self.molecules
        positions, box = molecules.checked(positions, box)
        present = np.ones(len(molecules), dtype=bool) if present is None else np.asarray(present)
        if present.shape != (len(molecules),) or present.dtype != bool:
            raise InputError(f"present must hold True or False for each of the {len(molecules)} molecules")
        solute = self.solute & present
        size = len(molecules.atoms)
        whole = molecules.whole(positions, box)
        network = self._hydrogen_bonds.network(whole, box, present)
        sizes = np.bincount(network.labels[solute])
        values = dict.fromkeys(COLUMNS, np.nan) | _network_counts(network, sizes)
        values["density"] = np.nan if box is None else G_CM3 * molecules.real_masses.sum() / volume(box)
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
            centre_velocities = molecules.centre_velocities(vectors(velocities, NM / PS, "velocities", size))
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
