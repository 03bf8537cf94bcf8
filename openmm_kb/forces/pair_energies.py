"""Interaction energies between whole molecules."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm

from openmm_kb.core.box import half_width
from openmm_kb.core.chemistry.frozen import weighed_molecules
from openmm_kb.core.computations import original_system
from openmm_kb.core.errors import InputError
from openmm_kb.core.molecules import Molecules
from openmm_kb.core.read_pair_model import read_pair_model
from openmm_kb.core.units import COULOMB, NM, Bools, Floats, Ints, Scalar, freeze, positive
from openmm_kb.kernels.molecule_pairs import BLOCK, molecule_kinds, pair_sums
from openmm_kb.kernels.point_pairs import point_pairs

DEFAULT_CUTOFF = 1.5


@dataclass(frozen=True, eq=False, repr=False)
class MoleculePairs:
    """Pairs of molecules, with i < j and sorted. Each array has one entry for each pair, and `len()` counts them.

    Attributes:
        i, j: The molecules' numbers, from 0 in order of their first atom.
        distance: Between their centres of mass, in nm.
        lj: All of the energy that is not Coulomb, in kJ/mol.
        coulomb: The Coulomb energy, in kJ/mol.
        total: The sum of the two, in kJ/mol.
        separation: The vector from i's centre to the nearest image of j's, (pairs, 3) in nm.
    """

    i: Ints
    j: Ints
    distance: Floats
    lj: Floats
    coulomb: Floats
    total: Floats
    separation: Floats

    def __post_init__(self) -> None:
        freeze(self)

    def __len__(self) -> int:
        return len(self.i)

    def __repr__(self) -> str:
        if not len(self):
            return "<MoleculePairs: none>"
        return f"<MoleculePairs: {len(self):,}, from {self.total.min():.4g} to {self.total.max():.4g} kJ/mol>"


class PairEnergies:
    """Plain Coulomb plus Lennard-Jones between whole molecules whose centres of mass lie within the cutoff.

    It is each pair's energy in vacuum, whatever PME, reaction field or switching the dynamics use::

        E(i, j) = Σ_{a in i} Σ_{b in j} [ k·qa·qb/r + c12/r¹² − c6/r⁶ − c4/r⁴ ]

    The last term is the polarization of the Coulomb-London-Pauli form; results count it in `lj`.

    Args:
        system: Gives the molecules, charges and pair coefficients. It is read once, and not changed.
        cutoff: Between centres of mass, in nm. Default: 1.5, or half the box's width if that is less.
        parameters: Values for global parameters of the nonbonded forces. Default: the System's own.

    Raises:
        UnsupportedForceError: If a nonbonded force is not of this form.

    References:
        Lo Presti, Rizzato and Gavezzotti, "A Kinetic-Bias Model for the Dynamic Simulation of Molecular Aggregation".

    Example:
        >>> dimer = kb.cut_crystallite("benzoic-acid", "benzoic-acid", 2, dimers=True)
        >>> pairs = kb.PairEnergies(dimer.system).compute(dimer.positions, None)
        >>> len(pairs), bool(pairs.total[0] < -30)
        (1, True)
    """

    def __init__(
        self, system: openmm.System, cutoff: Scalar | None = None, *, parameters: Mapping[str, float] | None = None
    ) -> None:
        system = original_system(system)
        self._sums = PairSums(system, weighed_molecules(system), cutoff, parameters)

    def compute(self, positions: Any, box: Any) -> MoleculePairs:
        """Every pair within the cutoff, in double precision.

        Args:
            positions: Of all atoms, (atoms, 3) in nm. Molecules may be split across the box's faces.
            box: The three box vectors as rows, in nm, or None for an isolated system.

        Returns:
            The pairs, with their distances and energies.

        Raises:
            InputError: If the positions are not in nm, the cutoff is more than half the box's width, or two molecules
                have atoms in one place.
        """
        return self._sums.compute(positions, box)


class PairSums:
    """The work of `PairEnergies`, with all that the package's own reporters and analyses need of it.

    Attributes:
        model: The charges and coefficients.
        molecules: Which atoms form which molecule.
        kinds: A number for each molecule, the same for those with the same charges and types.
        special: The pairs of atoms in two molecules that have a potential of their own, lower molecule first, and
            for each its qq, c12, c6 and c4.
    """

    def __init__(
        self,
        system: openmm.System,
        molecules: Molecules,
        cutoff: Scalar | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        self._cutoff = None if cutoff is None else positive(cutoff, NM, "cutoff")
        self.model = model = read_pair_model(system, parameters, polarization=True, tuned=True)
        self.molecules = molecules
        charges, self._types = model.charges[molecules.atoms], model.types[molecules.atoms]
        tables = charges, model.c12, model.c6, model.c4
        self._tables = {t: [None if x is None else x.astype(t) for x in tables] for t in (np.float32, np.float64)}
        self.kinds = molecule_kinds(model, molecules)
        self._most_atoms = int(np.diff(molecules.starts).max())
        self._most_charge = float(np.abs(molecules.sum(model.charges)).max())
        # Only a table with no attractive r⁻¹² term lets distance rule a pair out.
        attractions = np.maximum(model.powers()[1:], 0).max(axis=2)
        if model.c12.min() < 0:
            attractions[0] = 1e18
        strongest = molecules.sum(np.sqrt(attractions.T)[model.types]).max(axis=0) ** 2
        self._most_dispersion, self._most_polarization = strongest.tolist()
        self.special = self._exceptions_between_molecules()

    def compute(self, positions: Any, box: Any) -> MoleculePairs:
        """Every pair within the cutoff, in double precision. `box` is None for an isolated system."""
        offsets, centres, box = self._frame(positions, box)
        return self._result(offsets, *point_pairs(centres, box, self.cutoff_in(box)))

    def below(self, positions: Any, box: Any, limit: float, selected: Bools) -> MoleculePairs:
        """The pairs of selected molecules that `compute` gives with a total below the negative `limit`, but faster.

        Pairs are ruled out by a bound on their energy, then by single precision; the rest get double precision.
        """
        offsets, centres, box = self._frame(positions, box)
        members = np.flatnonzero(selected)
        pairs, deltas = point_pairs(centres[members], box, self._reach(offsets, -limit, self.cutoff_in(box)))
        if len(members) < len(selected):
            pairs = members[pairs]
        if not len(self.special[0]):
            rounding = 1e-3 * (self._most_atoms + 10 * self._most_charge**2 - limit)  # a generous allowance
            maybe = ~(self._sums(offsets, pairs, deltas, np.float32).sum(axis=0) > limit + rounding)
            pairs, deltas = pairs[maybe], deltas[maybe]
        return self._result(offsets, pairs, deltas, limit)

    def _frame(self, positions: Any, box: Any) -> tuple[Floats, Floats, Floats | None]:
        """Atoms' offsets from their molecule's centre, the centres, and the checked box."""
        molecules = self.molecules
        positions, box = molecules.checked(positions, box)
        whole = molecules.whole(positions, box)
        centres = molecules.centres(whole)
        return whole - centres.take(molecules.of_atom, axis=0), centres, box

    def cutoff_in(self, box: Floats | None) -> float:
        if self._cutoff is None:
            return min(DEFAULT_CUTOFF, half_width(box))
        if self._cutoff > half_width(box) * (1 + 1e-12):
            raise InputError(
                f"the cutoff of {self._cutoff:g} nm is more than half the box's width, {half_width(box):.4g} nm; "
                "shorten it, or leave it out to follow the box"
            )
        return self._cutoff

    def _reach(self, offsets: Floats, depth: float, cutoff: float) -> float:
        """A distance, at most the cutoff, beyond which no pair's energy can be below −depth.

        With `gap` the least distance that two molecules' atoms can have, Taylor's theorem bounds the Coulomb sum by
        Q²/gap + 2QP/gap² + 2P²/gap³, where Q is a molecule's net charge and P is Σ|q||offset|.
        """
        if len(self.special[0]):
            return cutoff
        radii = np.sqrt(np.einsum("ax,ax->a", offsets, offsets))
        q, p = self._most_charge, self.molecules.sum(np.abs(self.model.charges) * radii).max()
        distances = cutoff * np.arange(1, 65) / 64
        gap = np.maximum(distances - 2 * radii.max(), 1e-9)
        bound = COULOMB * (q * q / gap + 2 * q * p / gap**2 + 2 * p * p / gap**3) + self._most_dispersion / gap**6
        bound += self._most_polarization / gap**4
        return float(distances[bound < depth].min(initial=cutoff))

    def _sums(self, offsets: Floats, pairs: Ints, deltas: Floats, precision: Any) -> Floats:
        """Rows of Lennard-Jones and Coulomb energies."""
        order: Any = slice(None)
        if self.kinds.any():
            order = np.argsort(self.kinds[pairs[:, 0]] * len(self.kinds) + self.kinds[pairs[:, 1]], kind="stable")
        block = max(8, min(BLOCK, 2**20 // self._most_atoms))
        charges, c12, c6, c4 = self._tables[precision]
        sums = np.zeros((2, len(pairs)))
        pair_sums(
            pairs[order], deltas[order], self.kinds, self.molecules.starts,
            offsets.take(self.molecules.atoms, axis=0).astype(precision), charges, self._types, c12, c6, c4,
            *np.empty((2, self._most_atoms, 3, block), precision), np.empty((2, block), precision), sums,
        )  # fmt: skip
        sums[1] *= COULOMB
        sums[:, order] = sums.copy()
        return sums

    def _exceptions_between_molecules(self) -> tuple[Ints, Floats]:
        """Excluded atom pairs that lie in two molecules, lower molecule first, and their own qq, c12, c6 and c4."""
        model, of_atom = self.model, self.molecules.of_atom
        atoms = model.exclusions[np.diff(of_atom[model.exclusions]).ravel() != 0]
        special = model.exceptions
        rows = np.column_stack([special.charge_products, special.c12, special.c6, 0 * special.c6])
        own = dict(zip(map(tuple, special.pairs.tolist()), rows, strict=True)) if len(atoms) else {}
        values = np.array([own.get((a, b), (0, 0, 0, 0)) for a, b in atoms.tolist()], float)
        return np.take_along_axis(atoms, of_atom[atoms].argsort(axis=1), axis=1), values

    def _apply_exceptions(self, offsets: Floats, pairs: Ints, deltas: Floats, sums: Floats) -> None:
        """Sum afresh each molecule pair that has exceptions; subtracting would fail where excluded atoms overlap."""
        model, molecules = self.model, self.molecules
        atoms, values = self.special
        owners, powers = molecules.of_atom[atoms], model.powers()
        for pair in np.unique(owners, axis=0):
            for row in np.flatnonzero((pairs == pair).all(axis=1)):
                a, b = (molecules.atoms[molecules.starts[m] : molecules.starts[m + 1]] for m in pair)
                types = np.ix_(model.types[a], model.types[b])
                table = np.dstack([np.outer(model.charges[a], model.charges[b]), *(power[types] for power in powers)])
                here = (owners == pair).all(axis=1)
                table[np.searchsorted(a, atoms[here, 0]), np.searchsorted(b, atoms[here, 1])] = values[here]
                active = table.any(axis=2)
                r = np.linalg.norm(offsets[b] + deltas[row] - offsets[a, None], axis=2)[active]
                qq, c12, c6, c4 = table[active].T
                sums[:, row] = np.sum(c12 / r**12 - c6 / r**6 - c4 / r**4), COULOMB * np.sum(qq / r)

    def _result(self, offsets: Floats, pairs: Ints, deltas: Floats, limit: float | None = None) -> MoleculePairs:
        sums = self._sums(offsets, pairs, deltas, np.float64)
        if len(self.special[0]):
            self._apply_exceptions(offsets, pairs, deltas, sums)
        total = sums.sum(axis=0)
        if not (finite := np.isfinite(total)).all():
            i, j = pairs[~finite][0]
            raise InputError(f"molecules {i} and {j} have atoms in the same place; check the positions and the box")
        order = np.argsort(pairs[:, 0] * len(self.kinds) + pairs[:, 1])
        if limit is not None:
            order = order[total[order] < limit]
        deltas = deltas[order]
        distance = np.sqrt(np.einsum("px,px->p", deltas, deltas))
        lj, coulomb = sums[:, order]
        return MoleculePairs(pairs[order, 0], pairs[order, 1], distance, lj, coulomb, total[order], deltas)
