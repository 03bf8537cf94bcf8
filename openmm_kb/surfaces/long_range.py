"""What the cutoffs and Wolf's sum leave out of a cleaved cell's energy, in any one configuration.

The slab's energy is the bulk's less that across the cut between two half-spaces, each a stack of copies of the cell.
So neither the slab's thickness nor the field of its dipole enters.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import openmm

from openmm_kb.core.units import COULOMB, NM, Floats
from openmm_kb.crystals.ewald import EwaldSplit
from openmm_kb.forces.cut import CutPlane
from openmm_kb.forces.hamiltonian import Hamiltonian
from openmm_kb.kernels.cluster_list import Plane
from openmm_kb.surfaces.pair_histogram import POINTS, pair_histograms

_REACH = 1.3  # nm, of the Ewald sums' pairs in a cell of _VOLUME; in others it grows so that both sums cost alike
_VOLUME = 25.0  # nm³
_NEAREST = 0.01  # nm


class Across(NamedTuple):
    """Lennard-Jones and Coulomb energies across the cut in kJ/mol: with the cutoffs, and what those leave out."""

    truncated: Floats
    tails: Floats


@dataclass(frozen=True, eq=False)
class LongRange:
    """The full force field less the one that is sampled. `charges` are the Hamiltonian's, without rounding errors.

    Lennard-Jones forces end at the cutoff with no impulse, so dynamics samples the potential that is shifted to zero
    there. The energies that are integrated are not shifted: they hold a step of u(r_c) for each pair.
    """

    hamiltonian: Hamiltonian
    charges: Floats
    cut: CutPlane
    box: Floats

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.hamiltonian, self.charges, self.cut, self.box)

    @functools.cached_property
    def _cell(self) -> Floats:
        """The box with the cut's axis last."""
        return np.roll(self.box, 2 - self.cut.axis, axis=0)

    @functools.cached_property
    def _ewald(self) -> EwaldSplit:
        balanced = _REACH * (abs(np.linalg.det(self.box)) / _VOLUME) ** (1 / 6)
        return EwaldSplit(self.hamiltonian.model, self.charges, max(1.001 * self.hamiltonian.cutoff, balanced))

    @functools.cached_property
    def _potentials(self) -> dict[str, Floats]:
        """Each as an array (POINTS, 3), to be multiplied with a histogram."""
        ewald, wolf, cutoff = self._ewald, self.hamiltonian.wolf, self.hamiltonian.lj_cutoff
        r = np.maximum(np.linspace(0, ewald.reach, POINTS), _NEAREST)
        inside, coulomb = r < cutoff, wolf.energy(r)
        beyond = [np.maximum(r, cutoff) ** -power - ewald.smooth(r, power) for power in (12, 6)]
        return {
            "truncated": np.column_stack([inside / r**12, inside / -(r**6), coulomb]),
            "steps": np.column_stack([inside / cutoff**12, inside / -(cutoff**6), 0 * r]),
            "missing": np.column_stack([beyond[0], -beyond[1], COULOMB * ewald.screened(r, 1) - coulomb]),
        }

    def _placed(self, positions: Floats) -> Floats:
        """With every atom on the side on which it was when the crystal was cleaved."""
        moves = Plane(self.cut.axis, self.cut.heights).moves(positions, self.box)
        return positions - np.rint(moves)[:, None] * self._cell[2]

    def _histograms(self, placed: Floats) -> Floats:
        return pair_histograms(placed, self._cell, self.hamiltonian.model, self.charges, self._ewald.reach)

    def _energies(self, histogram: Floats, potential: str) -> Floats:
        repulsion, dispersion, coulomb = (histogram * self._potentials[potential]).sum(axis=0)
        return np.array([repulsion + dispersion, coulomb])

    def across(self, positions: Floats) -> Across:
        placed = self._placed(positions)
        pairs = self._histograms(placed)[1]
        missing = self._energies(pairs, "missing") + self._ewald.layers(placed, self._cell).across
        return Across(self._energies(pairs, "truncated"), missing - self._energies(pairs, "steps"))

    def steps_across(self, positions: Floats) -> float:
        """The sum of u(r_c) over the pairs that meet across the cut, in kJ/mol."""
        return float(self._energies(self._histograms(self._placed(positions))[1], "steps")[0])

    def of_bulk(self, positions: Floats) -> Floats:
        """Lennard-Jones and Coulomb in kJ/mol, up to a constant that the slab shares."""
        pairs = self._histograms(positions)[0]
        return self._energies(pairs, "missing") + self._ewald.bulk(positions, self._cell)

    def of_slab(self, positions: Floats) -> Floats:
        placed = self._placed(positions)
        layers = self._ewald.layers(placed, self._cell)
        every, across = self._histograms(placed)
        return self._energies(every - across, "missing") + layers.bulk - layers.across

    def observe(self, bulk: bool, context: openmm.Context) -> Floats:
        positions = context.getState(positions=True).getPositions(asNumpy=True).value_in_unit(NM)
        return self.of_bulk(positions) if bulk else self.of_slab(positions)
