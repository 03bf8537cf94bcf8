"""One solute's Lennard-Jones terms with the solvent, and its nonbonded terms with itself."""

import math
from dataclasses import dataclass

import numpy as np
import openmm

from openmm_kb.core.box import half_width, minimum_image, volume
from openmm_kb.core.errors import UnsupportedForceError
from openmm_kb.core.internals import bare
from openmm_kb.core.pair_model import PairModel
from openmm_kb.core.units import COULOMB, NM, Floats, Ints
from openmm_kb.solvation.alchemy.cores import BeutlerCore, PlainCore

PAIR_FORCE, TAIL_FORCE = "SoluteSolvent", "SoluteDispersionCorrection"
_SIGMA = 0.3  # nm; the size of the core of a pair that has no well
_POWERS = (12, 6, 4)


def _signed(model: PairModel) -> Floats:
    """The tables of the coefficient of each of the inverse powers."""
    return model.powers() * np.array([1, -1, -1])[:, None, None]


@dataclass(frozen=True)
class Reach:
    """How a System ends its Lennard-Jones terms. `switch` equals `cutoff` where there is no switching function."""

    periodic: bool
    cutoff: float
    switch: float
    corrected: bool

    @classmethod
    def _of_force(cls, force: openmm.Force) -> "Reach":
        if force.getNonbondedMethod() == force.NoCutoff:
            return cls(False, math.inf, math.inf, False)
        periodic, cutoff = force.usesPeriodicBoundaryConditions(), force.getCutoffDistance().value_in_unit(NM)
        switch = force.getSwitchingDistance().value_in_unit(NM) if force.getUseSwitchingFunction() else cutoff
        standard = isinstance(force, openmm.NonbondedForce)
        corrected = force.getUseDispersionCorrection() if standard else force.getUseLongRangeCorrection()
        return cls(periodic, cutoff, switch, periodic and corrected)

    @classmethod
    def of(cls, system: openmm.System, model: PairModel) -> "Reach":
        forces, holders = [system.getForce(index) for index in model.forces], []
        for force in forces:
            if not isinstance(force, openmm.NonbondedForce):
                holders.append(force)
            elif force.getNonbondedMethod() == force.LJPME:
                raise UnsupportedForceError("LJPME cannot be mixed; use PME with the dispersion correction")
            elif any(bare(force.getParticleParameters(k)[2]) for k in range(force.getNumParticles())):
                holders.append(force)
        first, *others = {cls._of_force(force) for force in holders or forces}
        if others:
            raise UnsupportedForceError(
                "the forces that hold Lennard-Jones terms differ in their cutoff, switching function or long-range "
                "correction; give them all the same"
            )
        return first

    def fade(self, r: Floats) -> Floats:
        """OpenMM's switching function, inside the cutoff."""
        if self.switch == self.cutoff:
            return np.ones_like(r)
        t = np.maximum(0, (r - self.switch) / (self.cutoff - self.switch))
        return 1 - t**3 * (10 - 15 * t + 6 * t**2)

    def lost(self, power: int) -> float:
        """The integral over all space of the part of r^−power that is cut off."""
        nodes, weights = np.polynomial.legendre.leggauss(24)
        half = (self.cutoff - self.switch) / 2
        r = self.switch + half * (nodes + 1)
        faded = half * weights @ ((1 - self.fade(r)) * r ** (2.0 - power))
        return 4 * math.pi * float(faded + self.cutoff ** (3 - power) / (power - 3))


class SoluteSolvent:
    """The Lennard-Jones terms between the `solute` and `solvent` atoms of a model, with their dispersion correction."""

    left_out = 0.0  # kJ/mol nm³: that correction times the volume, where the System has none

    def __init__(self, model: PairModel, solute: Ints, solvent: Ints, reach: Reach, soft_core: bool) -> None:
        powers = _POWERS[: 2 + (model.c4 is not None)]
        signed = _signed(model)[: len(powers)]
        self.reach, self.core, self._types = reach, (BeutlerCore if soft_core else PlainCore)(powers), model.types
        acts = np.abs(signed).sum(axis=0)
        # Only the atoms that have any such term: two thirds of water's have none.
        self.atoms = solute[acts[:, np.unique(model.types[solvent])].sum(axis=1)[model.types[solute]] > 0]
        self._solvent = solvent[acts[:, np.unique(model.types[solute])].sum(axis=1)[model.types[solvent]] > 0]
        sigma = np.where((sigma := model.sigma()) > 0, sigma, _SIGMA)
        self._tables = {"scale": sigma**-2, **{f"c{n}": c / sigma**n for n, c in zip(powers, signed, strict=True)}}
        self._tail = 0.0
        if reach.periodic:
            # As OpenMM counts them: every pair, each atom with itself too, times N/(N + 1).
            own, rest = (np.bincount(model.types[atoms], minlength=len(sigma)) for atoms in (solute, solvent))
            lost = np.tensordot([reach.lost(n) for n in powers], signed, 1)
            pairs = own @ lost @ (rest + own / 2) + own @ lost.diagonal() / 2
            tail = float(pairs * len(model.types) / (len(model.types) + 1))
            self._tail, self.left_out = (tail, 0.0) if reach.corrected else (0.0, tail)

    def forces(self, weight: str, default: float, exclusions: Ints) -> list[openmm.Force]:
        """The pairs and the dispersion correction, at the value of the global parameter `weight`."""
        forces: list[openmm.Force] = []
        if len(self.atoms):
            forces.append(self._pair_force(weight, exclusions))
        if self._tail:
            forces.append(openmm.CustomVolumeForce(f"{weight}*{self._tail!r}/v"))
            forces[-1].setName(TAIL_FORCE)
        for force in forces:
            force.addGlobalParameter(weight, default)
        return forces

    def _pair_force(self, weight: str, exclusions: Ints) -> openmm.CustomNonbondedForce:
        lookups = "; ".join(f"{name}={name}_of(type1, type2)" for name in self._tables)
        force = openmm.CustomNonbondedForce(f"{self.core.expression(weight)}; x=scale*r^2; {lookups}")
        force.setName(PAIR_FORCE)
        for name, table in self._tables.items():
            force.addTabulatedFunction(f"{name}_of", openmm.Discrete2DFunction(*table.shape, table.ravel().tolist()))
        force.addPerParticleParameter("type")
        for kind in self._types.tolist():
            force.addParticle([kind])
        for pair in exclusions.tolist():
            force.addExclusion(*pair)
        force.addInteractionGroup(self.atoms.tolist(), self._solvent.tolist())
        if math.isfinite(self.reach.cutoff):
            force.setNonbondedMethod(force.CutoffPeriodic if self.reach.periodic else force.CutoffNonPeriodic)
            force.setCutoffDistance(self.reach.cutoff)
            force.setUseSwitchingFunction(self.reach.switch < self.reach.cutoff)
            force.setSwitchingDistance(self.reach.switch)
        return force

    def terms(self, positions: Floats, box: Floats) -> Floats:
        """The core's terms, and then the dispersion correction at full weight."""
        own, solvent, cell = positions[self.atoms], self._solvent, box if self.reach.periodic else None
        if len(own):
            extent = self.reach.cutoff + np.linalg.norm(own - own[0], axis=1).max()
            if extent < half_width(cell):
                solvent = solvent[np.linalg.norm(minimum_image(positions[solvent] - own[0], cell), axis=1) < extent]
        r = np.linalg.norm(minimum_image(positions[solvent] - own[:, None], cell), axis=2)
        first, second = np.nonzero(r < self.reach.cutoff)
        r, kinds = r[first, second], (self._types[self.atoms[first]], self._types[solvent[second]])
        scale, *coefficients = (table[kinds] for table in self._tables.values())
        terms = self.core.terms(scale * r**2, self.reach.fade(r) * np.array(coefficients))
        return np.append(terms, self._tail / volume(box))

    def factors(self, weight: float) -> tuple[Floats, Floats]:
        """What multiplies the terms in the energy, and in its derivative by the weight."""
        energy, slope = self.core.factors(weight)
        return np.append(energy, weight), np.append(slope, 1.0)


def internal_pairs(model: PairModel, atoms: Ints) -> openmm.CustomBondForce:
    """Coulomb and Lennard-Jones terms within a molecule as they are in vacuum, with no cutoff."""
    special = model.exceptions
    excluded = set(map(tuple, model.exclusions[np.isin(model.exclusions, atoms).all(axis=1)].tolist()))
    rows, tables = {}, model.powers()
    for i, j in atoms[np.transpose(np.triu_indices(len(atoms), 1))].tolist():
        if (i, j) not in excluded:
            rows[i, j] = [model.charges[i] * model.charges[j], *tables[:, model.types[i], model.types[j]]]
    for k in np.flatnonzero(np.isin(special.pairs, atoms).all(axis=1)):
        rows[tuple(special.pairs[k].tolist())] = [special.charge_products[k], special.c12[k], special.c6[k], 0.0]
    force = openmm.CustomBondForce(f"{COULOMB!r}*qq/r+c12/r^12-c6/r^6-c4/r^4")
    force.setName("SoluteInternalPairs")
    for name in ("qq", "c12", "c6", "c4"):
        force.addPerBondParameter(name)
    for pair, row in rows.items():
        if any(row):
            force.addBond(*pair, list(map(float, row)))
    return force
