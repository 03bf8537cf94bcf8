"""A second parameter set for some atoms, given as changes."""

import copy
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import openmm
from openmm import unit

from openmm_kb.core.computations import original_system
from openmm_kb.core.errors import InputError, KBWarning, UnsupportedForceError
from openmm_kb.core.internals import bare
from openmm_kb.core.molecules import Molecules, find_molecules
from openmm_kb.core.pair_model import PairModel
from openmm_kb.core.read_pair_model import force_label, read_pair_model
from openmm_kb.core.units import KJ_MOL, NM, Floats, Ints, number, positive
from openmm_kb.solvation.spectra.ghost_bonded import change_bonded, terms
from openmm_kb.solvation.spectra.ghost_lj import (
    PAIR_SCALING_NAME,
    SECOND_SYSTEM,
    AtomicParameters,
    add_pair_scaling,
    one_four_forces,
)
from openmm_kb.solvation.spectra.vacuum_gap import atom_indices


def _per_atom(value: Any, in_unit: Any, name: str, atoms: int) -> Floats:
    """One number for each atom, from as many or from one for all."""
    if isinstance(value, Mapping):
        raise InputError(f"{name} must be one number, or a list with one for each of atoms")
    several = isinstance(bare(value), Iterable) and not isinstance(value, str)
    values = np.array([number(each, in_unit, name) for each in (value if several else [value] * atoms)])
    if len(values) != atoms:
        raise InputError(f"{name} has {len(values)} values, but there are {atoms} atoms")
    return values


class _Exclusions:
    """Tells excluded pairs, which never interact, from 1-4 pairs whose terms happen to be zero."""

    def __init__(self, system: openmm.System, model: PairModel, molecules: Molecules) -> None:
        listed = [pairs for pairs, _ in one_four_forces(system).values()]
        self.interacting = set(map(frozenset, np.vstack([model.exceptions.pairs, *listed]).tolist()))
        ends = [atoms[::2] for _, _, atoms, _ in terms(system, 3)]
        self.near = set(map(frozenset, molecules.bonds.tolist() + ends)) - self.interacting


def _one_four_factor(model: PairModel, pair: tuple[int, int]) -> float:
    """The factor on 1-4 Coulomb terms, if the force field has just one."""
    products = model.charges[model.exceptions.pairs].prod(axis=1)
    factors = model.exceptions.charge_products[products != 0] / products[products != 0]
    if not len(factors) or np.ptp(factors) > 1e-4:
        raise InputError(
            f"the 1-4 pair {pair} has no Coulomb term in the ground state, and other pairs show no one factor for it; "
            f"{SECOND_SYSTEM}"
        )
    return float(np.median(factors))


def _change_charges(system: openmm.System, model: PairModel, molecules: Molecules, atoms: Ints, new: Floats) -> None:
    force = next((force for force in system.getForces() if isinstance(force, openmm.NonbondedForce)), None)
    if force is None:
        raise UnsupportedForceError(f"the System has no NonbondedForce to hold charges; {SECOND_SYSTEM}")
    before, after, known = model.charges, model.charges.copy(), _Exclusions(system, model, molecules)
    after[atoms] = new
    for atom in atoms.tolist():
        force.setParticleParameters(atom, after[atom], *force.getParticleParameters(atom)[1:])
    for k in range(force.getNumExceptions()):
        a, b, product, *rest = force.getExceptionParameters(k)
        old, wanted = before[a] * before[b], after[a] * after[b]
        if wanted == old or (pair := frozenset((a, b))) in known.near:
            continue
        if not old and (bare(product) or pair not in known.interacting):
            raise InputError(f"an uncharged atom hides how the charges of atoms {a} and {b} interact; {SECOND_SYSTEM}")
        factor = bare(product) / old if old else _one_four_factor(model, (a, b))
        force.setExceptionParameters(k, a, b, factor * wanted, *rest)
    for other in system.getForces():
        if isinstance(other, openmm.CustomExternalForce) and any(
            other.getPerParticleParameterName(k).lower() in ("q", "charge")
            for k in range(other.getNumPerParticleParameters())
        ):
            message = f"{force_label(other)} has charges of its own, which stay as they are; change them in the result"
            warnings.warn(message, KBWarning, stacklevel=3)


def _change_atomic(
    system: openmm.System, model: PairModel, molecules: Molecules, atoms: Ints, given: list[Any], scales: list[Any]
) -> None:
    parameters = AtomicParameters(system, model)
    values = parameters.values[:, atoms]
    for row, name, in_unit, value, scale in zip(values, ("sigma", "epsilon"), (NM, KJ_MOL), given, scales, strict=True):
        if value is not None and scale is not None:
            raise InputError(f"give {name} or {name}_scale, not both")
        if value is not None:
            row[:] = _per_atom(value, in_unit, name, len(atoms))
        if scale is not None:
            row *= _per_atom(scale, unit.dimensionless, f"{name}_scale", len(atoms))
        if (row < 0).any():
            raise InputError(f"{name} cannot be negative; a scale is a factor, such as 0.95 for 5 % less")
    if len(gained := atoms[(parameters.values[1, atoms] == 0) & (values[1] > 0)]):
        if given[0] is None:
            raise InputError(f"atom {gained[0]} has no Lennard-Jones terms in the ground state, so give sigma as well")
        near = _Exclusions(system, model, molecules).near
        for a, b in model.exclusions[np.isin(model.exclusions, gained).any(axis=1)].tolist():
            if frozenset((a, b)) not in near:
                raise InputError(f"atoms {a} and {b} have no 1-4 Lennard-Jones term to scale; {SECOND_SYSTEM}")
    parameters.apply(atoms, values)


def ghost_system(
    system: openmm.System,
    atoms: Iterable[int] | None = None,
    *,
    charges: Any = None,
    sigma: Any = None,
    epsilon: Any = None,
    sigma_scale: Any = None,
    epsilon_scale: Any = None,
    pair_sigma_scale: float = 1.0,
    pair_epsilon_scale: float = 1.0,
    bonded: Mapping[tuple[int, ...], Mapping[str, Any]] | None = None,
) -> openmm.System:
    """A copy of the System with other parameters for some atoms, such as those of an excited state.

    Each of the five arguments for the atoms' own parameters is one number, or one for each of `atoms`. Pairs follow by
    the force field's mixing rule, and 1-4 terms in proportion.

    Args:
        system: The ground state.
        atoms: The indices of the atoms whose nonbonded terms change. Default: none, if only `bonded` is given.
        charges: New charges, in e. Default: unchanged.
        sigma: New σ, in nm. Default: unchanged.
        epsilon: New ε, in kJ/mol. Default: unchanged.
        sigma_scale: Factors on σ. Default: none.
        epsilon_scale: Factors on ε. Default: none.
        pair_sigma_scale: A factor on σ of each pair of one of `atoms` with an atom of another molecule. Default: 1.
        pair_epsilon_scale: Likewise on ε. Default: 1.
        bonded: New values for bonds, angles and torsions, by their atoms and OpenMM's names, as in {(0, 1): {"length":
            0.145}}. Default: none.

    Returns:
        The ghost state, an ordinary System.

    Raises:
        InputError: If nothing is changed, or the ground state does not show how a change should act.
        UnsupportedForceError: If a nonbonded force is not plain Coulomb or Lennard-Jones.

    References:
        Cazade, Bordat, Baraille, Brown, Smith and Todorov, Mol. Simul. 37, 43 (2011).

    Example:
        >>> pyridine = kb.load_molecule("pyridine")
        >>> excited = kb.ghost_system(pyridine.system, [0, 2], epsilon_scale=1.07)
    """
    if not isinstance(system, openmm.System):
        raise InputError(f"system must be an openmm.System, not {type(system).__name__}")
    system = original_system(system)
    pair_scales = (
        positive(pair_sigma_scale, unit.dimensionless, "pair_sigma_scale"),
        positive(pair_epsilon_scale, unit.dimensionless, "pair_epsilon_scale"),
    )
    atomic = any(value is not None for value in (sigma, epsilon, sigma_scale, epsilon_scale))
    nonbonded = atomic or charges is not None or pair_scales != (1, 1)
    if not nonbonded and not bonded:
        raise InputError("nothing is changed; give charges, Lennard-Jones parameters or bonded terms")
    result = copy.deepcopy(system)
    if bonded:
        change_bonded(result, bonded)
    if not nonbonded:
        return result
    chosen = atom_indices(atoms, system.getNumParticles(), "atoms")  # type: ignore[arg-type]
    if any(force.getName() == PAIR_SCALING_NAME for force in system.getForces()):
        raise InputError("this System already has pair scales; make all other changes first, and scale pairs once")
    model, molecules = read_pair_model(system), find_molecules(system)
    if model.parameters:
        raise UnsupportedForceError(
            f"the nonbonded forces depend on the global parameters {', '.join(model.parameters)}; "
            "put their values into the particles' parameters"
        )
    if charges is not None:
        new = _per_atom(charges, unit.elementary_charge, "charges", len(chosen))
        _change_charges(result, model, molecules, chosen, new)
    if atomic:
        _change_atomic(result, model, molecules, chosen, [sigma, epsilon], [sigma_scale, epsilon_scale])
    if pair_scales != (1, 1):
        add_pair_scaling(result, molecules, chosen, *pair_scales)
    return result
