"""The Coulomb-London-Pauli form, qq/R − A/R⁴ − B/R⁶ + C/R¹², between the molecules of a System."""

import copy
import itertools
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.core.computations import original_system
from openmm_kb.core.errors import InputError, KBWarning, UnsupportedForceError
from openmm_kb.core.molecules import check_atom_count
from openmm_kb.core.names import standard_atom, standard_residue
from openmm_kb.core.pair_model import CLP_FORCE_NAME, zero_crossing
from openmm_kb.core.read_pair_model import MAX_TYPES, read_pair_model
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Floats, Ints
from openmm_kb.forces.clp_table import Table, read_clp_table
from openmm_kb.forces.hamiltonian import check_original, corrects_dispersion
from openmm_kb.forces.molecular_cutoff import checked_molecules
from openmm_kb.forces.portable import bond_force
from openmm_kb.kernels.molecular_force import inner_pairs

TERMS = {
    "polarization": "-clp_a(type1, type2)/r^4",
    "dispersion": "-clp_b(type1, type2)/r^6",
    "repulsion": "clp_c(type1, type2)/r^12",
}
_PLAUSIBLE = (0.1, 1.0)  # nm; the largest atoms' size. Å taken for nm, or the reverse, puts it outside


def _names(atom: app.Atom) -> tuple[str, ...]:
    """What a table may call an atom, the most specific first. OpenMM's standard names serve too, such as HOH:O."""
    residue, standard = atom.residue.name, standard_atom(atom)
    return f"{residue}:{atom.name}", f"{standard_residue(residue)}:{standard}", atom.name, standard


def _labels(types: app.Topology | Iterable[Any], table: Table, atoms: int) -> list[str]:
    if isinstance(types, app.Topology):
        check_atom_count(types, atoms)
        known = set(itertools.chain(*table))
        return [next((name for name in _names(atom) if name in known), atom.name) for atom in types.atoms()]
    if isinstance(types, str | Mapping) or not isinstance(types, Iterable):
        raise InputError(f"types must be a Topology or a list with each atom's type, not a {type(types).__name__}")
    if len(labels := list(map(str, types))) != atoms:
        raise InputError(f"types has {len(labels)} entries but the System has {atoms} particles; give one for each")
    return labels


def _some(items: list[str]) -> str:
    return "; ".join(items[:8]) + (f"; and {len(items) - 8} more" if len(items) > 8 else "")


def _tables(labels: list[str], table: Table) -> tuple[Ints, Floats]:
    """Each atom's type, numbered in order of appearance, and A, B and C for each pair of types."""
    numbers = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    known = set(itertools.chain(*table))
    if unknown := [label for label in numbers if label not in known]:
        raise InputError(
            f"the table has no type {_some(unknown)}. Its types are {_some(sorted(known))}; letter case counts"
        )
    if len(numbers) > MAX_TYPES:
        raise InputError(f"the atoms have {len(numbers)} types; the limit is {MAX_TYPES}")
    pairs = itertools.combinations_with_replacement(sorted(numbers), 2)
    if missing := [", ".join(pair) for pair in pairs if pair not in table]:
        raise InputError(f"the table has no row for {_some(missing)}. There is no mixing rule: list every pair")
    values = np.array([[table[min(a, b), max(a, b)] for b in numbers] for a in numbers]).transpose(2, 0, 1)
    sigma = zero_crossing(*values[::-1]).max()
    if sigma and not _PLAUSIBLE[0] < sigma < _PLAUSIBLE[1]:
        warnings.warn(
            f"the largest pair's potential crosses zero at {sigma:.3g} nm, which is no size of an atom; "
            "check the table's units",
            KBWarning,
            stacklevel=3,
        )
    return np.array([numbers[label] for label in labels]), values


def _table_force(types: Ints, tables: Floats, exclusions: Ints) -> openmm.CustomNonbondedForce:
    force = openmm.CustomNonbondedForce("+".join(f"({term})" for term in TERMS.values()))
    force.setName(CLP_FORCE_NAME)
    for name, values in zip(("clp_a", "clp_b", "clp_c"), tables, strict=True):
        force.addTabulatedFunction(name, openmm.Discrete2DFunction(*values.shape, values.ravel().tolist()))
    force.addPerParticleParameter("type")
    for kind in types.tolist():
        force.addParticle([kind])
    for pair in exclusions.tolist():
        force.addExclusion(*pair)
    return force


def _copy_range(force: openmm.CustomNonbondedForce, standard: openmm.NonbondedForce, switched: openmm.Force) -> None:
    if standard.usesPeriodicBoundaryConditions():
        force.setNonbondedMethod(force.CutoffPeriodic)
    elif standard.getNonbondedMethod() != standard.NoCutoff:
        force.setNonbondedMethod(force.CutoffNonPeriodic)
    force.setCutoffDistance(standard.getCutoffDistance())
    if standard.getNonbondedMethod() not in (standard.NoCutoff, standard.LJPME) and switched.getUseSwitchingFunction():
        force.setUseSwitchingFunction(True)
        force.setSwitchingDistance(switched.getSwitchingDistance())


def with_clp(
    system: openmm.System, table: FilePath | Mapping[Any, Any], types: app.Topology | Iterable[Any]
) -> openmm.System:
    """A copy of the System with −A/R⁴ − B/R⁶ + C/R¹² between molecules, in place of Lennard-Jones.

    The charges, the cutoff, the long-range methods and the terms inside a molecule stay the System's.

    Args:
        system: A System with fixed charges and Lennard-Jones terms. It is not changed.
        table: A CSV file that states its units, or a mapping from each pair of types to (A, B, C) in kJ/mol and nm.
            No coefficients are built in, and there is no mixing rule.
        types: Each atom's type, or a Topology. Then the type is "RESIDUE:NAME" if the table has that, or else the
            atom's name.

    Returns:
        The new System.

    Raises:
        InputError: If the table lacks a type or a pair of types.
        UnsupportedForceError: If the System has a nonbonded force of another kind.

    References:
        Gavezzotti, New J. Chem. 35, 1360 (2011), for the Coulomb-London-Pauli form.

    Example:
        >>> topology, system, _ = kb.build_crystal("benzene", "benzene")
        >>> clp = kb.with_clp(system, "coefficients.csv", topology)  # doctest: +SKIP
    """
    system = original_system(system)
    check_original(system)
    coefficients = read_clp_table(table)
    numbers, tables = _tables(_labels(types, coefficients, system.getNumParticles()), coefficients)
    model = read_pair_model(system, polarization=True, switched=True)
    if model.parameters:
        raise UnsupportedForceError(
            f"the nonbonded forces depend on the global parameters {', '.join(model.parameters)}; "
            "pass a System without them"
        )
    pairs, terms = inner_pairs(model, checked_molecules(system, model))
    result = copy.deepcopy(system)
    forces = {index: result.getForce(index) for index in model.forces}
    custom = [index for index, force in forces.items() if isinstance(force, openmm.CustomNonbondedForce)]
    if len(custom) == len(forces):
        raise UnsupportedForceError("the System has no NonbondedForce to take the charges from; add one")
    (standard,) = (force for index, force in forces.items() if index not in custom)

    added = [_table_force(numbers, tables, np.vstack([model.exclusions, pairs]))]
    _copy_range(added[0], standard, forces[custom[0]] if custom else standard)
    added[0].setUseLongRangeCorrection(standard.usesPeriodicBoundaryConditions() and corrects_dispersion(system, model))
    if standard.getNonbondedMethod() == standard.LJPME:
        standard.setNonbondedMethod(standard.PME)
    for atom, charge in enumerate(model.charges.tolist()):
        standard.setParticleParameters(atom, charge, 1.0, 0.0)
    for pair, product in zip(pairs.tolist(), terms[:, 0].tolist(), strict=True):
        standard.addException(*pair, product, 1.0, 0.0)
    if terms[:, 1:].any():
        values = dict(zip(("c12", "c6", "c4"), terms[:, 1:].T, strict=True))
        periodic = standard.getExceptionsUsePeriodicBoundaryConditions()
        added.append(bond_force("c12/r^12-c6/r^6-c4/r^4", pairs, values, periodic))
        added[1].setName("IntramolecularPairs")
    for force in added:
        force.setForceGroup(standard.getForceGroup())
        result.addForce(force)
    for index in reversed(custom):
        result.removeForce(index)
    return result
