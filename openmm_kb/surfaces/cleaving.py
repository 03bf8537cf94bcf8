"""Switch off the interactions across one face of the box, which turns a bulk crystal into a slab."""

import logging
import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import openmm

from openmm_kb.core.box import state_box, volume
from openmm_kb.core.computations import original_system
from openmm_kb.core.errors import InputError, KBWarning, SimulationError
from openmm_kb.core.molecules import Molecules, find_molecules
from openmm_kb.core.platforms import warn_of_missed_pairs
from openmm_kb.core.units import KJ_MOL, NM, Floats, Scalar, count, freeze, vectors
from openmm_kb.crystals.cut_problems import negative_problems
from openmm_kb.crystals.ewald import neutral_charges
from openmm_kb.crystals.lattice_energy import MJ_M2
from openmm_kb.forces.cut import ACTIVE, PARAMETER, PROBE_COULOMB, PROBE_LJ, CutPlane, assign_sides, width
from openmm_kb.forces.hamiltonian import Hamiltonian, read_hamiltonian
from openmm_kb.forces.mixing import Mixing, cleaving_rule
from openmm_kb.forces.soft_core import SoftCore
from openmm_kb.forces.wolf_system import DEFAULT_CORE, longest_cutoff, rebuilt
from openmm_kb.kernels.cluster_list import Plane
from openmm_kb.runs.contexts import probe_context, scratch_context
from openmm_kb.surfaces.agreement import ForceAgreement, compare_with_ewald
from openmm_kb.surfaces.cleaving_checks import charge_problems, check_forces, check_pairs, checked_box
from openmm_kb.surfaces.long_range import LongRange

_POOR_AGREEMENT = 0.1
_LONGEST_MOVE = 1 / 3  # box lengths; at a half, an atom could belong to either side
_HARMLESS = 0.85  # cutoffs; a few pairs this far apart carry too little energy for their side to matter


class CrossEnergies(NamedTuple):
    """The parts of U_bulk − U_slab, with the cutoffs.

    Attributes:
        lj: Lennard-Jones, in kJ/mol. A term in r⁻⁴ and the user's own pair force count here.
        coulomb: By Wolf's sum, in kJ/mol.
    """

    lj: float
    coulomb: float

    @property
    def total(self) -> float:
        """U_bulk − U_slab, in kJ/mol."""
        return self.lj + self.coulomb


@dataclass(frozen=True, eq=False)
class CleavedSystem:
    """A System with a global parameter that is 1 for the bulk and 0 for the slab. It can be pickled.

    Attributes:
        system: The System, with Wolf electrostatics and truncated Lennard-Jones terms.
        parameter: The name of the global parameter, λ.
        area: That of both new faces, in nm².
        axis: The box vector that leaves the cut: 0, 1 or 2.
        backend: "openmm" or "numba".
        mixing: The function f(λ) that scales the pairs across the cut.
        lj_tail: What Lennard-Jones beyond the cutoff would add to γ at uniform density, in kJ/mol/nm², without a term
            in r⁻⁴. `surface_free_energy` sums the crystal's own.
        force_agreement: Wolf's forces against PME's, if the original System used an Ewald sum; otherwise None.
        box: The box vectors, in nm.
        positions: Those given, in nm, with each molecule whole and on its side.
        problems: Why the work of this cut is no surface energy: a polar slab, a net charge, or halves that repel.
    """

    system: openmm.System = field(repr=False)
    parameter: str
    area: float
    axis: int
    backend: str
    mixing: Mixing
    lj_tail: float
    force_agreement: ForceAgreement | None
    box: Floats = field(repr=False)
    positions: Floats = field(repr=False)
    _cut: CutPlane = field(repr=False)
    _groups: frozenset[int] = field(repr=False)
    _charged: bool = field(repr=False)
    _custom_cutoff: float = field(repr=False)  # the longest among the forces that tell sides by heights
    problems: tuple[str, ...] = ()
    _long_range: LongRange | None = field(default=None, repr=False)  # None if the user's own forces are all there is
    _static_tails: tuple[float, float] | None = field(default=None, repr=False)  # mJ/m²; None in pickles of 0.1.0

    def __post_init__(self) -> None:
        freeze(self)

    def cross_energies(self, context: openmm.Context) -> CrossEnergies:
        """U_bulk − U_slab at the positions in a Context of `system`, at any λ. The Context is left as it was.

        ∂U/∂λ is ``mixing.derivative(λ) * total``, and U(λ) − U(0) is ``mixing.value(λ) * total``.

        Args:
            context: A Context of `system`, in the box that was cleaved.

        Returns:
            Its Lennard-Jones and Coulomb parts.

        Raises:
            SimulationError: If the box has changed, or atoms have moved too far to tell their sides.
        """
        if ACTIVE not in context.getParameters():
            raise InputError("this Context does not belong to a cleaved System; create it from the result's `system`")
        self._check_sides(context.getState(positions=True))
        if self._custom_cutoff:
            warn_of_missed_pairs(self.system, context.getPlatform().getName())

        def energy(**parameters: float) -> float:
            for name, value in parameters.items():
                context.setParameter(name, value)
            return context.getState(energy=True, groups=set(self._groups)).getPotentialEnergy().value_in_unit(KJ_MOL)

        try:
            rest = energy(**{ACTIVE: 0})
            lj = energy(**{PROBE_LJ: 1}) - rest
            coulomb = energy(**{PROBE_LJ: 0, PROBE_COULOMB: 1}) - rest if self._charged else 0.0
        finally:
            for name, value in ((ACTIVE, 1), (PROBE_LJ, 0), (PROBE_COULOMB, 0)):
                context.setParameter(name, value)
        return CrossEnergies(lj, coulomb)

    def _check_sides(self, state: openmm.State) -> None:
        if not np.allclose(state_box(state), self.box, rtol=0, atol=1e-5 * self.box.max()):
            raise SimulationError(
                "the Context's box is not the one that was cleaved, so the area would be wrong; "
                "pass that box to cleave(), and use no barostat"
            )
        positions = state.getPositions(asNumpy=True).value_in_unit(NM)
        if not np.isfinite(positions).all():
            raise SimulationError("the positions hold NaN: the simulation has blown up; shorten the timestep")
        moves = Plane(self.axis, self._cut.heights).moves(positions, self.box)
        moves -= np.rint(moves)
        atom, thickness = int(np.abs(moves).argmax()), width(self.box, self.axis)
        if abs(moves[atom]) > _LONGEST_MOVE or (
            self._custom_cutoff and self._cut.closest_mistake(moves) * thickness < _HARMLESS * self._custom_cutoff
        ):
            raise SimulationError(
                f"atom {atom} has moved {abs(moves[atom]) * thickness:.2f} nm across the layers, too far to tell which "
                f"pairs meet through the cut in a cell {thickness:.2f} nm thick. If the crystal melts or sublimes, "
                "lower the temperature; otherwise use a thicker cell"
            )


def _whole(system: openmm.System, molecules: Molecules, positions: Floats, box: Floats) -> Floats:
    """Whole molecules with their virtual sites recomputed, since files leave those anywhere."""
    sites = np.array([system.isVirtualSite(atom) for atom in range(len(positions))])
    if not sites.any():
        return molecules.whole(positions, box)
    real = Molecules(molecules.atom_masses, molecules.bonds[~sites[molecules.bonds].any(axis=1)])
    context = scratch_context(system)
    context.setPeriodicBoxVectors(*box)
    context.setPositions(real.whole(positions, box))
    context.computeVirtualSites()
    return molecules.whole(context.getState(positions=True).getPositions(asNumpy=True).value_in_unit(NM), box)


def _cleave_own(force: openmm.CustomNonbondedForce, cut: CutPlane) -> None:
    energy, separator, definitions = force.getEnergyFunction().partition(";")
    force.setEnergyFunction(f"{cut.weight_expression(PROBE_LJ)}*({energy}){separator}{definitions}")
    cut.attach(force)


def _agreement(
    system: openmm.System, hamiltonian: Hamiltonian, positions: Floats, box: Floats
) -> ForceAgreement | None:
    standard = next(force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))
    if not hamiltonian.charged or standard.getNonbondedMethod() not in (standard.Ewald, standard.PME, standard.LJPME):
        return None
    agreement = compare_with_ewald(hamiltonian, positions, box)
    logging.getLogger("openmm_kb").info("%s", agreement)
    if agreement.relative > _POOR_AGREEMENT:
        warnings.warn(f"{agreement}; try a longer coulomb_cutoff or another alpha", KBWarning, stacklevel=3)
    return agreement


def static_cross_energies(cleaved: CleavedSystem, platform: str | openmm.Platform | None) -> CrossEnergies:
    context = probe_context(cleaved.system, platform)
    context.setPositions(cleaved.positions)
    context.computeVirtualSites()
    return cleaved.cross_energies(context)


def _with_static_energies(
    cleaved: CleavedSystem, hamiltonian: Hamiltonian | None, molecules: Molecules, own: bool
) -> CleavedSystem:
    """With the tails of the crystal as it stands, and what its static energies show to be wrong."""
    long_range, problems = None, []
    truncated = tails = np.zeros(2)
    if hamiltonian is not None and (hamiltonian.charged or hamiltonian.has_lj):
        charges = hamiltonian.model.charges
        problems = charge_problems(molecules, charges, cleaved.positions, cleaved.box, cleaved.axis)
        long_range = LongRange(hamiltonian, neutral_charges(charges, molecules.of_atom), cleaved._cut, cleaved.box)
        truncated, tails = long_range.across(cleaved.positions)
    if own or (hamiltonian is not None and hamiltonian.model.c4 is not None):
        truncated = np.array(static_cross_energies(cleaved, "CPU"))
    truncated, tails = (-MJ_M2 * energies / cleaved.area for energies in (truncated, tails))
    lj, coulomb = truncated + tails
    problems += negative_problems(lj, coulomb, truncated.sum())
    return replace(
        cleaved, problems=tuple(problems), _long_range=long_range, _static_tails=(float(tails[0]), float(tails[1]))
    )


def cleave(
    system: openmm.System,
    positions: Any,
    axis: int = 2,
    backend: str = "openmm",
    *,
    box: Any = None,
    n: int = 4,
    mixing: str | Mixing | None = None,
    alpha: Scalar = 0.75,
    coulomb_cutoff: Scalar = 1.4,
    lj_cutoff: Scalar = 1.2,
    soft_core: SoftCore | None = DEFAULT_CORE,
    compare_forces: bool = True,
    threads: int | None = None,
) -> CleavedSystem:
    """A copy of the System with U = λⁿ·U_bulk + (1 − λⁿ)·U_slab + U_intra.

    This is the path of Di Pasquale and Davidchack (2022), doi:10.1021/acs.jpca.2c00604. Each molecule goes to the side
    of its centre of mass, and stays with it. Electrostatics becomes Wolf's, as in `with_wolf`. A CustomNonbondedForce
    of the user's own keeps its expression and its cutoff, on either backend.

    Args:
        system: A periodic crystal without a barostat. It is not changed.
        positions: In nm, with the box's boundary between two layers of molecules.
        axis: The cut is the face of the box that the other two vectors span. Default: 2.
        backend: "openmm" for custom forces on any platform, or "numba" for the tuned CPU kernel. Default: "openmm".
        box: The box vectors, in nm. Default: the System's.
        n: The power of λ. Default: 4.
        mixing: Another function than λⁿ, as `mixing_rule` takes it. Default: none.
        alpha: Wolf's damping, in nm⁻¹. A salt needs about 2.5/`coulomb_cutoff`. Default: 0.75.
        coulomb_cutoff: In nm. Default: 1.4.
        lj_cutoff: In nm. Default: 1.2.
        soft_core: Keeps overlapping atoms' energies finite; None for no core. Default: `SoftCore()`.
        compare_forces: Whether to compare Wolf's forces with PME's. Default: True.
        threads: For the numba backend. Default: OPENMM_CPU_THREADS, or else every core.

    Returns:
        The `CleavedSystem`, for `surface_free_energy` or for dynamics of your own.

    Raises:
        InputError: If the box is too small for the cutoffs, or the cut would break a bond.
        UnsupportedForceError: If a nonbonded force is not periodic, or is of a kind that cannot be cleaved.

    Warns:
        KBWarning: If the slab is polar or charged, or its halves repel each other.

    Example:
        >>> _, system, positions = kb.build_crystal("benzene", "benzene", face="010", cutoff=0.8)
        >>> cleaved = kb.cleave(system, positions, coulomb_cutoff=0.8, lj_cutoff=0.8, compare_forces=False)
        >>> cleaved.parameter, cleaved.problems
        ('lambda_cleave', ())
    """
    if (axis := count(axis, "axis", 0)) > 2:
        raise InputError(f"axis must be 0, 1 or 2, not {axis}")
    system, mixing = original_system(system), cleaving_rule(n, mixing)
    hamiltonian, own = read_hamiltonian(system, alpha, coulomb_cutoff, lj_cutoff, soft_core, polarization=True)
    molecules = find_molecules(system)
    positions = vectors(positions, NM, "positions", system.getNumParticles())
    check_forces(system, hamiltonian, own)
    custom_cutoff = longest_cutoff(system, None if backend == "numba" else hamiltonian, own)
    box = system.getDefaultPeriodicBoxVectors() if box is None else box
    box = checked_box(box, axis, longest_cutoff(system, hamiltonian, own), by_heights=custom_cutoff > 0)

    positions, _ = molecules.checked(positions, box)
    placed = assign_sides(molecules, _whole(system, molecules, positions, box), box, axis)
    cut = CutPlane(axis, placed @ np.linalg.inv(box)[:, axis], mixing)
    if hamiltonian is not None:
        check_pairs(hamiltonian, cut, placed, box)
    result = rebuilt(system, hamiltonian, cut, backend, threads)
    result.setDefaultPeriodicBoxVectors(*box)
    replaced = () if hamiltonian is None else hamiltonian.model.forces
    for index in own:
        _cleave_own(result.getForce(index - sum(other < index for other in replaced)), cut)

    groups = {system.getForce(index).getForceGroup() for index in own}
    tail, agreement = 0.0, None
    if hamiltonian is not None:
        groups.add(hamiltonian.group)
        tail = -math.pi / 2 * hamiltonian.tail_moment(3) / volume(box) ** 2
        if hamiltonian.model.c4 is not None:
            warnings.warn(
                "the term in r^-4 adds to γ without limit as lj_cutoff grows, so lj_tail leaves it out; "
                f"state the cutoff of {hamiltonian.lj_cutoff:g} nm with the result",
                KBWarning,
                stacklevel=2,
            )
        agreement = _agreement(system, hamiltonian, placed, box) if compare_forces else None
    cleaved = CleavedSystem(
        system=result,
        parameter=PARAMETER,
        area=2 * volume(box) / width(box, axis),
        axis=axis,
        backend=backend,
        mixing=mixing,
        lj_tail=tail,
        force_agreement=agreement,
        box=box,
        positions=placed,
        _cut=cut,
        _groups=frozenset(groups),
        _charged=hamiltonian is not None and hamiltonian.charged,
        _custom_cutoff=custom_cutoff,
    )
    cleaved = _with_static_energies(cleaved, hamiltonian, molecules, bool(own))
    for problem in cleaved.problems:
        warnings.warn(problem, KBWarning, stacklevel=2)
    return cleaved
