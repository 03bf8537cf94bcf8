"""One System that holds solute A at λ = 0 and solute B at λ = 1 (Cazade et al., 2011, equations 8 to 14)."""

import copy
import itertools
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import openmm
from openmm import unit

from openmm_kb.core.computations import original_system
from openmm_kb.core.errors import InputError, KBWarning, UnsupportedForceError
from openmm_kb.core.molecules import Molecules, find_molecules, index_pairs
from openmm_kb.core.pair_model import PairModel
from openmm_kb.core.read_pair_model import read_pair_model
from openmm_kb.core.units import Floats, Ints, count, freeze, number
from openmm_kb.forces.mixing import Mixing, end_power, mixing_rule
from openmm_kb.runs.integrators import acting_groups, name_of
from openmm_kb.solvation.alchemy.change import SoluteChange, is_held
from openmm_kb.solvation.alchemy.pairs import PAIR_FORCE, TAIL_FORCE, Reach, SoluteSolvent, internal_pairs
from openmm_kb.solvation.alchemy.path import CHARGES, WEIGHTS, SolutePath, stages

MAX_SOLUTE = 500  # atoms; every pair of them becomes a term of its own
ROUNDING = 0.005  # e; a change of net charge this small is the rounding of a file's charges
_TETHER = 1000.0  # kJ/mol/nm²
_NONE = np.zeros(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class MixedSystem:
    """A System that `set_lambda` takes from solute A, at 0, to solute B, at 1, where it starts. It can be pickled.

    Attributes:
        system: The mixed System. The solutes' pairs with the solvent are in the force group of its NonbondedForce.
        mixing: The function f(λ).
        soft_core: Whether Lennard-Jones goes through a soft core.
        positions: Those given, in nm, with whole molecules, and with A moved onto B if they are two molecules.
        box: The box vectors as rows, in nm; None for an isolated System.
        vacuum: The same change of the solute alone, if its internal terms change; otherwise None.
        problems: Why the integrand will diverge, if it will.
    """

    system: openmm.System = field(repr=False)
    mixing: Mixing
    soft_core: bool
    positions: Floats = field(repr=False)
    box: Floats | None = field(repr=False)
    vacuum: "MixedSystem | None" = field(repr=False)
    problems: tuple[str, ...]
    _path: SolutePath = field(repr=False)
    _recorded_group: int | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        freeze(self)

    def _checked(self, context: openmm.Context, lam: float) -> float:
        if not isinstance(context, openmm.Context) or not {*CHARGES, *WEIGHTS} & set(context.getParameters()):
            raise InputError("this is not a Context of a mixed System; create it from the result's `system`")
        if not 0 <= (lam := number(lam, unit.dimensionless, "λ")) <= 1:
            raise InputError(f"λ must be from 0 to 1, not {lam:g}")
        return lam

    def _recorded_system(self) -> openmm.System:
        """The System as a run's manifest has it: with the solute's pairs in a force group of their own."""
        system = copy.deepcopy(self.system)
        for force in system.getForces():
            if self._recorded_group is not None and force.getName() in (PAIR_FORCE, TAIL_FORCE):
                force.setForceGroup(self._recorded_group)
        return system

    def set_lambda(self, context: openmm.Context, lam: float) -> None:
        """Put a Context at a value of λ, by its global parameters.

        Args:
            context: A Context of `system`.
            lam: λ, from 0 to 1.
        """
        self._path.apply(context, self._checked(context, lam))
        group, integrator = self._path.internal_group, context.getIntegrator()
        if group is not None and not acting_groups(integrator) >> group & 1:
            warnings.warn(
                f"the solute's internal terms are in force group {group}, which {name_of(integrator)} leaves out as it "
                "is set up; add that group to its groups",
                KBWarning,
                stacklevel=2,
            )

    def derivatives(self, context: openmm.Context, lam: float) -> dict[str, float]:
        """∂U/∂λ at the Context's positions. The Context is left as it was.

        Args:
            context: A Context of `system`.
            lam: λ, from 0 to 1. It need not be the Context's own.

        Returns:
            The parts of ∂U/∂λ in kJ/mol, by name.
        """
        slopes = self._path.derivatives(self._checked(context, lam), self._path.observe(context)[None])
        return dict(zip(self._path.components, slopes[0].tolist(), strict=True))


def _solute(atoms: Any, name: str, molecules: Molecules) -> Ints:
    if atoms is None:
        return _NONE
    if isinstance(atoms, str | openmm.System) or not np.iterable(atoms):
        raise InputError(f"{name} must list the atom indices of one molecule, or be None; got {atoms!r:.60}")
    chosen = np.unique([count(atom, f"each atom of {name}", 0) for atom in atoms])
    if not len(chosen) or chosen[-1] >= len(molecules.of_atom):
        raise InputError(f"{name} must list atoms from 0 to {len(molecules.of_atom) - 1}, or be None for no solute")
    whole = np.flatnonzero(molecules.of_atom == molecules.of_atom[chosen[0]])
    if not np.array_equal(chosen, whole):
        raise InputError(
            f"{name} must be exactly one whole molecule; that of atom {chosen[0]} has {len(whole)} atoms, "
            f"from {whole[0]} to {whole[-1]}"
        )
    if len(chosen) > MAX_SOLUTE:
        raise InputError(f"{name} has {len(chosen)} atoms; the limit for a solute is {MAX_SOLUTE}")
    return chosen


def _model(system: openmm.System) -> PairModel:
    if any(force.getName() == PAIR_FORCE for force in system.getForces()):
        raise InputError("this System already comes from mix_solutes(); pass the original System instead")
    model = read_pair_model(system, polarization=True)
    if model.parameters:
        raise UnsupportedForceError(
            f"the nonbonded forces depend on the global parameters {', '.join(model.parameters)}, which cannot be "
            "mixed; put their values into the particles' own parameters"
        )
    return model


def _check_net_charge(first: float, second: float) -> None:
    if abs(second - first) > ROUNDING:
        raise InputError(
            f"the net charge would change from {first:+.3f} e to {second:+.3f} e. The result would depend on the box "
            "and on the convention for the potential, and is not corrected for that; change the solute into another "
            "of the same charge, or make its charges sum to zero"
        )


def _take_out(force: openmm.NonbondedForce, charges: list[tuple[Ints, Floats]], pairs: Ints) -> None:
    """Leave the solutes only their charges, each on its own scale, and nothing within or between them."""
    for k in range(force.getNumExceptions()):
        i, j, *_ = force.getExceptionParameters(k)
        if any(i in atoms and j in atoms for atoms, _ in charges):
            force.setExceptionParameters(k, i, j, 0.0, 1.0, 0.0)
    for i, j in pairs.tolist():
        force.addException(i, j, 0.0, 1.0, 0.0)
    for name, default, (atoms, values) in zip(CHARGES, (0.0, 1.0), charges, strict=True):
        if values.any():
            force.addGlobalParameter(name, default)
        for atom, charge in zip(atoms.tolist(), values.tolist(), strict=True):
            force.setParticleParameters(atom, 0.0, 0.01, 0.0)
            if charge:
                force.addParticleParameterOffset(name, atom, charge, 0.0, 0.0)


def _take_out_custom(force: openmm.CustomNonbondedForce, solutes: Ints, pairs: Ints) -> None:
    energy, separator, definitions = force.getEnergyFunction().partition(";")
    force.setEnergyFunction(f"select(mix_solvent1*mix_solvent2, {energy}, 0){separator}{definitions}")
    force.addPerParticleParameter("mix_solvent")
    for atom, flag in enumerate(np.isin(np.arange(force.getNumParticles()), solutes, invert=True).tolist()):
        force.setParticleParameters(atom, [*force.getParticleParameters(atom), float(flag)])
    for pair in pairs.tolist():
        force.addExclusion(*pair)


def _tether(a: Ints, b: Ints) -> openmm.Force:
    """Holds A and B in one cavity. It binds a free molecule at either end, with the same free energy at both."""
    force = openmm.CustomCentroidBondForce(2, f"{_TETHER / 2}*((x1-x2)^2+(y1-y2)^2+(z1-z2)^2)")
    force.addBond([force.addGroup(atoms.tolist(), [1.0] * len(atoms)) for atoms in (a, b)], [])
    force.setName("SoluteTether")
    return force


def _free_groups(system: openmm.System) -> list[int]:
    """Two force groups for the mixed terms alone."""
    used = {force.getForceGroup() for force in system.getForces()}
    used |= {f.getReciprocalSpaceForceGroup() for f in system.getForces() if isinstance(f, openmm.NonbondedForce)}
    if len(free := sorted(set(range(32)) - used)) < 2:
        raise InputError("mixing needs two of the 32 force groups for itself; put the System's forces into fewer")
    return free[-2:]


def _divergence(mixing: Mixing, solutes: list[SoluteSolvent | None]) -> tuple[str, ...]:
    """Where a repulsion grows from nothing as λⁿ, the integrand goes as λ^(n/4 − 1)."""
    a, b = (set(solute.atoms.tolist()) if solute else set() for solute in solutes)
    ends = [end for end, grown in enumerate((b - a, a - b)) if grown and end_power(mixing, end) < 4]
    return tuple(
        f"without a soft core, {mixing} mixing makes the integrand diverge at λ = {end}, where atoms vanish, so the "
        "integral does not converge; use the soft core, or polynomial mixing"
        for end in ends
    )


def mix_solutes(
    system: openmm.System,
    positions: Any,
    a: Any = None,
    b: Any = None,
    *,
    box: Any = None,
    mixing: str | Mixing = "linear",
    soft_core: bool = True,
) -> MixedSystem:
    """A copy of the System in which the solvent feels only solute A at λ = 0, and only solute B at λ = 1.

    Every atom outside the two solutes is solvent.

    Args:
        system: The solution, with each solute in it.
        positions: Of the solution with B in it, or with A if there is no B, in nm.
        a: The atom indices of one whole molecule. Default: none, so that B appears.
        b: Likewise; or a second System, the same but for the parameters of the atoms `a`. Default: none, so that A
            vanishes.
        box: The box vectors as rows, in nm. Default: the System's.
        mixing: The function f(λ), or its name as in `mixing_rule`. Default: "linear".
        soft_core: Whether Lennard-Jones goes through a soft core while the charges are off. Without it the potential is
            (1 − f)·V_A + f·V_B + V_solvent. Default: True.

    Returns:
        The mixed System, with its starting positions and the means to set λ.

    Raises:
        InputError: If a solute is not one whole molecule, the net charge would change, or the positions are in a wrong
            unit.
        UnsupportedForceError: For LJPME, implicit solvent, and other forces that are not plain pairs.

    References:
        Cazade, Bordat, Baraille, Brown, Smith and Todorov, Mol. Simul. 37, 43 (2011); for the soft core, Beutler et
        al., Chem. Phys. Lett. 222, 529 (1994).

    Example:
        >>> system, force = openmm.System(), openmm.NonbondedForce()
        >>> for _ in range(2):  # argon atoms
        ...     _ = system.addParticle(39.95), force.addParticle(0.0, 0.34, 1.0)
        >>> _ = system.addForce(force)
        >>> positions = [[0, 0, 0], [0.34 * 2 ** (1 / 6), 0, 0]]  # at the bottom of their well
        >>> mixed = kb.mix_solutes(system, positions, b=[0])
        >>> mixed.soft_core, mixed.problems
        (True, ())
    """
    system, b = original_system(system), original_system(b)
    rule, molecules = mixing_rule(mixing), find_molecules(system)
    if not isinstance(soft_core, bool):
        raise InputError(f"soft_core must be True or False, not {soft_core!r}")
    if (same_atoms := isinstance(b, openmm.System)) and (a is None or b.getNumParticles() != len(molecules.of_atom)):
        raise InputError("with a second System as b, it needs the same particles as the first, and a lists the solute")
    atoms = [_solute(a, "a", molecules), _solute(a if same_atoms else b, "b", molecules)]
    if not same_atoms and np.array_equal(atoms[0], atoms[1]):
        raise InputError("give the atoms of a solute as a or as b, or two different molecules as both")
    solutes = np.union1d(*atoms)
    solvent = np.setdiff1d(np.arange(system.getNumParticles()), solutes)
    model = _model(system)
    models = [model, _model(b) if same_atoms else model]
    reach = Reach.of(system, model)
    if same_atoms and Reach.of(b, models[1]) != reach:
        raise InputError("the second System has another cutoff, switching function or long-range correction")
    if any((np.isin(model.exclusions, own).sum(axis=1) == 1).any() for own in atoms):
        raise InputError("a solute has exclusions or exceptions with other molecules; remove them")
    charges = [(own, each.charges[own]) for own, each in zip(atoms, models, strict=True)]
    if np.isfinite(reach.cutoff):
        _check_net_charge(*(values.sum() for _, values in charges))
    box = system.getDefaultPeriodicBoxVectors() if box is None else box
    positions, box = molecules.checked(positions, box if system.usesPeriodicBoundaryConditions() else None)
    placed = np.array(molecules.whole(positions, box))

    result, (recorded_group, internal_group) = copy.deepcopy(system), _free_groups(system)
    if box is not None:
        result.setDefaultPeriodicBoxVectors(*box)
    known = set(map(tuple, model.exclusions[np.isin(model.exclusions, solutes).all(axis=1)].tolist()))
    added = index_pairs(pair for pair in itertools.combinations(solutes.tolist(), 2) if pair not in known)
    coulomb_groups: set[int] = set()
    # On a GPU the solute's pairs stay fresh only beside the force that rebuilds the main list; see pair_lists.
    pair_group = system.getForce(model.forces[0]).getForceGroup()
    for force in map(result.getForce, model.forces):
        if isinstance(force, openmm.NonbondedForce):
            _take_out(force, charges, added)
            pair_group = force.getForceGroup()
            coulomb_groups = {force.getForceGroup(), force.getReciprocalSpaceForceGroup()} - {-1}
        else:
            _take_out_custom(force, solutes, added)

    change = SoluteChange([system, b], models, solutes, solvent) if same_atoms else None
    if change:
        for index in sorted(set(range(system.getNumForces())) - set(model.forces), reverse=True):
            result.removeForce(index)
        forces = change.bonded_forces(internal_group)
    else:
        forces = [force for own in atoms if (force := internal_pairs(model, own)).getNumBonds()]
        if all(map(len, atoms)):
            if any(is_held(system, model, own) for own in atoms):
                raise InputError("A and B are tied to each other, so neither may be restrained or fixed; free them")
            forces.append(_tether(*atoms))
            placed[atoms[0]] += placed[atoms[1]].mean(axis=0) - placed[atoms[0]].mean(axis=0)
    sides = [
        SoluteSolvent(each, own, solvent, reach, soft_core) if len(own) else None
        for own, each in zip(atoms, models, strict=True)
    ]
    for side, weight, default in zip(sides, WEIGHTS, (0.0, 1.0), strict=True):
        for force in side.forces(weight, default, np.vstack([model.exclusions, added])) if side else ():
            force.setForceGroup(pair_group)
            forces.append(force)
    for force in forces:
        result.addForce(force)

    vacuum = None
    if change and change.changes_internal_terms:
        alone = SolutePath(stages(False, False, False), rule, (None, None), frozenset(), internal_group)
        vacuum = MixedSystem(change.in_vacuum(internal_group), rule, False, placed[solutes], None, None, (), alone)
    path = SolutePath(
        stages(bool(charges[0][1].any()), bool(charges[1][1].any()), soft_core),
        rule,
        (sides[0], sides[1]),
        frozenset(coulomb_groups),
        internal_group if vacuum else None,
    )
    problems = () if soft_core else _divergence(rule, sides)
    return MixedSystem(result, rule, soft_core, placed, box, vacuum, problems, path, recorded_group)
