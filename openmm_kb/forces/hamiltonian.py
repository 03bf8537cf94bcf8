"""A System's nonbonded forces, sorted into those to rebuild with Wolf electrostatics and the user's own."""

import math
import warnings
from dataclasses import dataclass

import openmm
from openmm import unit

from openmm_kb.core.computations import MOLECULAR_FORCE_NAME
from openmm_kb.core.errors import InputError, KBWarning, UnsupportedForceError
from openmm_kb.core.pair_model import CLP_FORCE_NAME, PairModel
from openmm_kb.core.read_pair_model import force_label, is_nonbonded, read_pair_model
from openmm_kb.core.units import NM, Scalar, positive
from openmm_kb.forces.soft_core import SoftCore
from openmm_kb.forces.wolf import Wolf

PAIR_FORCE_NAME = "WolfPairForce"
CORRECTION_NAME = "DispersionCorrection"
_FAINT_DAMPING = 0.4  # α·cutoff; the usual values of α, given in Å⁻¹ by mistake, fall below it


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """Soft-core Lennard-Jones plus Wolf electrostatics, whichever backend computes them.

    A term in r⁻⁴ counts as part of Lennard-Jones throughout.
    """

    model: PairModel
    wolf: Wolf
    lj_cutoff: float
    soft_core: SoftCore | None
    periodic: bool
    group: int

    @property
    def charged(self) -> bool:
        return bool(self.model.charges.any())

    @property
    def has_lj(self) -> bool:
        return bool(self.model.c12.any() or self.model.c6.any() or self.model.c4 is not None)

    @property
    def cutoff(self) -> float:
        """The longest cutoff that matters."""
        return max(self.charged * self.wolf.cutoff, self.has_lj * self.lj_cutoff) or 0.1

    def tail_moment(self, power: int) -> float:
        """The sum over all ordered pairs of atoms of ∫ u_LJ(r)·r^power dr beyond the cutoff; see `PairModel`."""
        return self.model.tail_moment(power, self.lj_cutoff)


def force_range(force: openmm.Force) -> float:
    """A nonbonded force's cutoff, or infinity."""
    return math.inf if force.getNonbondedMethod() == force.NoCutoff else force.getCutoffDistance().value_in_unit(NM)


def check_original(system: openmm.System) -> None:
    """Refuse a System whose nonbonded forces have been rebuilt already."""
    if not isinstance(system, openmm.System):
        raise InputError(f"system must be an openmm.System, not {type(system).__name__}")
    makers = {PAIR_FORCE_NAME: "cleave() or with_wolf()", MOLECULAR_FORCE_NAME: "with_molecular_cutoff()"}
    for force in system.getForces():
        if maker := makers.get(force.getName()):
            raise InputError(f"this System already comes from {maker}; pass the original System instead")


def warn_of_fixed_parameters(model: PairModel, owner: str, stacklevel: int) -> None:
    if model.parameters:
        warnings.warn(
            f"the global parameters of {owner} are fixed at their defaults, {dict(model.parameters)}; "
            "setting them in a Context no longer changes charges or Lennard-Jones terms",
            KBWarning,
            stacklevel=stacklevel,
        )


def own_forces(system: openmm.System) -> list[int]:
    """The indices of the CustomNonbondedForces that keep their own expression and cutoff.

    The others are how OpenMM stores a force field's Lennard-Jones terms: plain 12-6, without global parameters, beside
    a NonbondedForce with the same cutoff. The force that `with_clp` adds is one of those too.
    """
    check_original(system)
    forces = system.getForces()
    ranges = [force_range(force) for force in forces if isinstance(force, openmm.NonbondedForce)]

    def is_own(index: int) -> bool:
        if force_range(forces[index]) not in ranges or forces[index].getNumGlobalParameters():
            return True
        try:
            clp = forces[index].getName() == CLP_FORCE_NAME
            read_pair_model(system, skip=set(range(len(forces))) - {index}, polarization=clp)
        except UnsupportedForceError:
            return True
        return False

    return [k for k, force in enumerate(forces) if isinstance(force, openmm.CustomNonbondedForce) and is_own(k)]


def read_hamiltonian(
    system: openmm.System,
    alpha: Scalar,
    coulomb_cutoff: Scalar,
    lj_cutoff: Scalar,
    soft_core: SoftCore | None,
    *,
    polarization: bool = False,
) -> tuple[Hamiltonian | None, list[int]]:
    """The part to rebuild, or None if the user's own forces are all there is, and the indices of those.

    A Coulomb-London-Pauli force is refused unless the caller says with `polarization` that it handles the model's `c4`.
    """
    wolf, lj_cutoff = Wolf(alpha=alpha, cutoff=coulomb_cutoff), positive(lj_cutoff, NM, "lj_cutoff")
    if soft_core is not None and not isinstance(soft_core, SoftCore):
        raise InputError(f"soft_core must be a SoftCore, or None for no core, not {soft_core!r}")
    if soft_core is not None and soft_core.coulomb_radius >= wolf.cutoff:
        raise InputError(f"the soft core's coulomb_radius must be less than the Coulomb cutoff of {wolf.cutoff:g} nm")
    if not unit.is_quantity(alpha) and 0 < wolf.alpha * wolf.cutoff < _FAINT_DAMPING:
        warnings.warn(
            f"alpha = {wolf.alpha:g} per nm hardly damps at all; if you meant per Å, pass {10 * wolf.alpha:g}",
            KBWarning,
            stacklevel=3,
        )
    own = own_forces(system)
    if own and len(own) == sum(map(is_nonbonded, system.getForces())):
        return None, own
    model = read_pair_model(system, skip=own, polarization=polarization)
    forces = [system.getForce(index) for index in model.forces]
    standard = next(force for force in forces if isinstance(force, openmm.NonbondedForce))
    warn_of_fixed_parameters(model, force_label(standard), stacklevel=4)
    if lj_cutoff < 2 * (sigma := model.sigma().diagonal().max()):
        warnings.warn(
            f"lj_cutoff is {lj_cutoff:g} nm, less than twice the largest σ ({sigma:.3g} nm); it replaces the System's "
            "own cutoff, so pass a longer one",
            KBWarning,
            stacklevel=3,
        )
    periodic = standard.usesPeriodicBoundaryConditions()
    return Hamiltonian(model, wolf, lj_cutoff, soft_core, periodic, standard.getForceGroup()), own


def corrects_dispersion(system: openmm.System, model: PairModel) -> bool:
    """Whether the forces that hold the System's Lennard-Jones terms account for those beyond the cutoff."""
    forces = [system.getForce(index) for index in model.forces]
    if custom := [force for force in forces if isinstance(force, openmm.CustomNonbondedForce)]:
        return any(force.getUseLongRangeCorrection() for force in custom)
    return forces[0].getUseDispersionCorrection() or forces[0].getNonbondedMethod() == openmm.NonbondedForce.LJPME


def dispersion_forces(
    system: openmm.System, model: PairModel, cutoff: float, periodic: bool, wanted: bool | None
) -> list[openmm.Force]:
    """The correction for a uniform fluid beyond the cutoff, if it is `wanted`; by default, if the System has one."""
    if wanted and not periodic:
        raise InputError("an isolated System has no dispersion correction; leave dispersion_correction out")
    if not (periodic and corrects_dispersion(system, model) if wanted is None else wanted):
        return []
    correction = openmm.CustomVolumeForce(f"{2 * math.pi * model.tail_moment(2, cutoff)!r}/v")
    correction.setName(CORRECTION_NAME)
    return [correction]
