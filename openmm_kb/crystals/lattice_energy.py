"""Energies of a rigid crystal: of the lattice, across a cut, and of a growth slice."""

import functools
import math

import numpy as np

from openmm_kb.builders.assemble import assemble
from openmm_kb.core.errors import InputError
from openmm_kb.core.read_pair_model import read_pair_model
from openmm_kb.core.units import AVOGADRO, COULOMB, Floats, Ints
from openmm_kb.crystals.cif.pairs import periodic_pairs
from openmm_kb.crystals.cut_problems import ION
from openmm_kb.crystals.ewald import EwaldSplit, LayerEnergies, neutral_charges
from openmm_kb.crystals.faces import Face, like_layers, reciprocal, spacing
from openmm_kb.crystals.match import MatchedCrystal
from openmm_kb.crystals.oriented import plane_basis
from openmm_kb.forces.wolf import Wolf

MJ_M2 = 1e24 / AVOGADRO  # mJ/m² in one kJ/mol/nm²
DEBYE = 48.03204  # in one e·nm
_LONGEST_CUTOFF = 6  # nm
_SHORTEST_REACH = 1.2  # nm, of the Ewald sums' pairs


def has_ions(matched: MatchedCrystal) -> bool:
    return any(abs(read_pair_model(assemble([(one, 1)], None)[1]).charges.sum()) > ION for one in matched.species)


class LatticeEnergies:
    """The energy of each molecule of one cell with each neighbour, with the cutoffs and without.

    Energies come as Lennard-Jones and Coulomb. `layers` says in which lattice layer each molecule lies, and so where
    the cut is. A formula unit is the smallest set of molecules that has the cell's composition.
    """

    def __init__(self, matched: MatchedCrystal, wolf: Wolf, lj_cutoff: float) -> None:
        if (cutoff := max(wolf.cutoff, lj_cutoff)) > _LONGEST_CUTOFF:
            raise InputError(f"a cutoff of {cutoff:g} nm is over the limit of {_LONGEST_CUTOFF} nm; 12 Å is 1.2 nm")
        self.crystal = crystal = matched.crystal
        self.formula_units = math.gcd(*np.bincount(matched.kinds).tolist())
        model = read_pair_model(assemble([(matched.species[kind], 1) for kind in matched.kinds], None)[1])
        self._owner = owner = np.repeat(np.arange(len(crystal.molecules)), list(map(len, crystal.molecules)))
        self._positions = crystal.positions
        net = np.bincount(owner, model.charges).round(2)  # without the rounding errors of charge tables
        if abs(net.sum()) > ION:
            raise InputError(
                f"the unit cell has a net charge of {net.sum():+.2f} e; check the force field's charges, "
                "and that the structure lists every counter-ion"
            )
        self.ionic = bool(np.abs(net).max() > ION)
        self._ewald = ewald = EwaldSplit(model, neutral_charges(model.charges, owner), max(cutoff, _SHORTEST_REACH))

        i, j, shifts, r = periodic_pairs(self._positions @ np.linalg.inv(crystal.box), crystal.box, ewald.reach)
        apart = (owner[i] != owner[j]) | shifts.any(axis=1)
        i, j, shifts, r = i[apart], j[apart], shifts[apart], r[apart]
        if not (r < cutoff).any():
            raise InputError(f"the molecules of {crystal.name} have no neighbour within the cutoff of {cutoff:g} nm")
        c12, c6 = (table[model.types[i], model.types[j]] for table in (model.c12, model.c6))
        truncated = (c12 / r**12 - c6 / r**6) * (r < lj_cutoff), model.charges[i] * model.charges[j] * wolf.energy(r)
        screened = (
            c12 * ewald.screened(r, 12) - c6 * ewald.screened(r, 6),
            COULOMB * ewald.charges[i] * ewald.charges[j] * ewald.screened(r, 1),
        )
        keys = np.column_stack([owner[i], owner[j], shifts - shifts.min()])
        _, first, pair = np.unique(np.ravel_multi_index(tuple(keys.T), keys.max(axis=0) + 1), True, True)
        self._first, self._second, self._shifts = owner[i[first]], owner[j[first]], shifts[first]
        # Each pair of molecules is listed in both orders, so each entry takes half.
        self._truncated = np.array([np.bincount(pair, energies) for energies in truncated]) / 2
        self._screened = np.array([np.bincount(pair, energies) for energies in screened]) / 2

    def _steps(self, face: Face, layers: Ints, order: int = 1) -> Ints:
        """How many layers up each pair's second molecule lies, with `order` layers to a lattice spacing."""
        return layers[self._second] + order * (self._shifts @ face) - layers[self._first]

    def _stacked(self, face: Face, layers: Ints) -> tuple[Floats, Floats]:
        """The atoms of the one layer above the cut, and a box whose first two rows lie in it."""
        box = plane_basis(face, self.crystal.box) @ self.crystal.box
        return self._positions - layers[self._owner, None] * box[2], box

    def _smooth(self, face: Face, layers: Ints, molecules: Ints | None = None) -> LayerEnergies:
        atoms = None if molecules is None else np.flatnonzero(np.isin(self._owner, molecules))
        return self._ewald.layers(*self._stacked(face, layers), atoms)

    @functools.cached_property
    def _smooth_bulk(self) -> Floats:
        return self._ewald.bulk(self._positions, self.crystal.box)

    def _per_new_area(self, face: Face, across: Floats) -> Floats:
        return -MJ_M2 * across * spacing(self.crystal, face) / (2 * self.crystal.volume)

    def truncated_work(self, face: Face, layers: Ints) -> Floats:
        """The work to part the layers with Wolf's sum and the cutoffs, in mJ/m² of both new faces."""
        return self._per_new_area(face, self._truncated @ np.abs(self._steps(face, layers)))

    def work(self, face: Face, layers: Ints) -> Floats:
        """The same with no cutoff."""
        across = self._screened @ np.abs(self._steps(face, layers)) + self._smooth(face, layers).across
        return self._per_new_area(face, across)

    def dipole(self, face: Face, layers: Ints) -> float:
        """That of one layer along the normal, in D/nm²."""
        moment = self._ewald.charges @ self._stacked(face, layers)[0] @ reciprocal(self.crystal, face)
        return float(DEBYE * moment * spacing(self.crystal, face) ** 2 / self.crystal.volume)

    def corrugated(self, face: Face, layers: Ints) -> Ints:
        """The layers after one molecule after another has moved into the next, as long as that lowers the work."""
        energies = self._truncated.sum(axis=0) * (self._first != self._second)
        layers = layers.copy()
        for _ in layers:
            steps = self._steps(face, layers)
            changes = (energies * (abs(steps - move) - abs(steps)) for move in (1, -1))
            gains = np.array([np.bincount(self._first, change) for change in changes])
            down, molecule = np.unravel_index(gains.argmax(), gains.shape)
            if gains.max() < 1e-6:
                break
            layers[molecule] += -1 if down else 1
        return layers

    def lattice_energy(self) -> Floats:
        """The energy between the molecules, in kJ/mol of formula units, with no field inside the crystal."""
        ewald, model = self._ewald, self._ewald.model
        within = np.zeros(2)
        for molecule in range(len(self.crystal.molecules)):
            atoms = np.flatnonzero(self._owner == molecule)
            r = np.linalg.norm(self._positions[atoms, None] - self._positions[atoms], axis=-1)
            types, charges = np.ix_(model.types[atoms], model.types[atoms]), ewald.charges[atoms]
            within[0] += np.sum(model.c12[types] * ewald.smooth(r, 12) - model.c6[types] * ewald.smooth(r, 6)) / 2
            within[1] += COULOMB * charges @ ewald.smooth(r, 1) @ charges / 2
        energy = self._screened.sum(axis=1) + self._smooth_bulk - within
        return energy / self.formula_units

    def attachment_energy(self, face: Face, offset: float) -> float:
        """The lattice energy less that of a slice from this cut to the next like it, in kJ/mol of formula units."""
        order = like_layers(self.crystal, face)
        heights = self.crystal.centres @ reciprocal(self.crystal, face) - offset
        layers, within = np.divmod(np.floor(order * heights).astype(np.int64), order)
        between = self._screened @ (self._steps(face, order * layers + within, order) != 0)
        one_slice = self._smooth(face, layers, np.flatnonzero(within == within[0])).layer
        energy = between + self._smooth_bulk - order * one_slice
        return float(energy.sum() / self.formula_units)
