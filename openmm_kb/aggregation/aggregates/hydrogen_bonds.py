"""The hydrogen-bond network between molecules: its clusters and its cycles."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from openmm import app

from openmm_kb.aggregation.aggregates.cycles_kernel import count_cycles
from openmm_kb.core.box import half_width
from openmm_kb.core.errors import InputError
from openmm_kb.core.molecules import Molecules, components, index_pairs
from openmm_kb.core.names import named_atoms
from openmm_kb.core.units import Bools, Floats, Ints
from openmm_kb.kernels.point_pairs import point_pairs

_POLAR = (7, 8)
_PACK = np.array([1, 2**20, 2**40])


@dataclass(frozen=True, eq=False)
class Network:
    bonds: Ints  # (n, 2): the hydrogen and the acceptor
    labels: Ints  # each molecule's cluster, or −1 if it is not selected
    cycles: Ints  # by number of molecules
    cycles_alone: Ints


class HydrogenBonds:
    """A hydrogen on N or O, closer than `distance` to an acceptor in another molecule; both molecules selected."""

    def __init__(
        self,
        topology: app.Topology,
        molecules: Molecules,
        selected: Bools,
        distance: float,
        acceptors: str | Iterable[str] | None,
        max_cycle: int,
    ) -> None:
        self._molecules, self._selected, self._distance, self._max_cycle = molecules, selected, distance, max_cycle
        self._elements = np.array([atom.element.atomic_number if atom.element else 0 for atom in topology.atoms()])
        self._acceptors = selected[molecules.of_atom]
        if acceptors is None:
            self._acceptors &= np.isin(self._elements, _POLAR)
        else:
            names = np.array([atom.name for atom in topology.atoms()])
            wanted = [acceptors] if isinstance(acceptors, str) else list(acceptors)
            if not wanted or not all(named_atoms(topology, [name])[self._acceptors].any() for name in wanted):
                known = ", ".join(np.unique(names[self._acceptors]))
                raise InputError(f"acceptors must be atom names out of {known}; got {wanted}")
            self._acceptors &= named_atoms(topology, wanted)
        self._hydrogens: Bools | None = None

    def _polar_hydrogens(self, whole: Floats) -> Bools:
        """Each hydrogen sits on the nearest heavy atom that it is linked to; the others are 1-3 and 1-4 partners."""
        links = np.vstack([self._molecules.bonds, self._molecules.bonds[:, ::-1]])
        links = links[(self._elements[links[:, 0]] == 1) & (self._elements[links[:, 1]] > 1)]
        links = links[np.argsort(np.linalg.norm(whole[links[:, 0]] - whole[links[:, 1]], axis=1))]
        hydrogens, nearest = np.unique(links[:, 0], return_index=True)
        polar = np.zeros(len(whole), dtype=bool)
        polar[hydrogens] = np.isin(self._elements[links[nearest, 1]], _POLAR)
        return polar & self._selected[self._molecules.of_atom]

    def _find(self, whole: Floats, box: Floats | None, selected: Bools) -> tuple[Ints, Ints]:
        """The bonds, and the packed image of each acceptor."""
        if self._hydrogens is None:
            self._hydrogens = self._polar_hydrogens(whole)
        atoms = np.flatnonzero((self._hydrogens | self._acceptors) & selected[self._molecules.of_atom])
        if not len(atoms):
            return index_pairs([]), np.zeros(0, np.int64)
        if self._distance > half_width(box):
            raise InputError(f"a hydrogen-bond distance of {self._distance:g} nm is more than half the box's width")
        pairs, deltas = point_pairs(whole[atoms], box, self._distance)
        bonds, deltas = atoms[np.vstack([pairs, pairs[:, ::-1]])], np.vstack([deltas, -deltas])
        hydrogen, acceptor = bonds.T
        of_atom = self._molecules.of_atom
        keep = self._hydrogens[hydrogen] & self._acceptors[acceptor] & (of_atom[hydrogen] != of_atom[acceptor])
        moved = (deltas - whole[acceptor] + whole[hydrogen])[keep]
        images = np.zeros_like(moved) if box is None else moved @ np.linalg.inv(box)
        return bonds[keep], np.rint(images).astype(np.int64) @ _PACK

    def network(self, whole: Floats, box: Floats | None, present: Bools | None = None) -> Network:
        """The network in a frame of whole molecules."""
        selected = self._selected if present is None else self._selected & present
        bonds, shifts = self._find(whole, box, selected)
        size = len(self._molecules)
        edges = np.unique(np.column_stack([self._molecules.of_atom[bonds], shifts]), axis=0)
        clusters = components(edges[:, :2], size)
        counts = np.zeros((2, self._max_cycle + 1), np.int64)
        starts = np.searchsorted(edges[:, 0], np.arange(size + 1))
        count_cycles(starts, edges[:, 1].copy(), edges[:, 2].copy(), np.bincount(clusters)[clusters], counts)
        labels = np.full(size, -1)
        labels[selected] = np.unique(clusters[selected], return_inverse=True)[1]
        return Network(bonds, labels, *counts)
