"""The real masses of atoms that a System holds still by a mass of zero."""

import warnings
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import openmm
from openmm import app

from openmm_kb.core.errors import KBWarning
from openmm_kb.core.internals import bare
from openmm_kb.core.molecules import Molecules, check_atom_count, element_masses, find_molecules
from openmm_kb.core.units import Floats


def _atom_kinds(system: openmm.System, elements: Floats) -> list[Hashable]:
    columns: list[list[Hashable]] = [elements.tolist()]
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce | openmm.CustomNonbondedForce):
            columns.append([tuple(map(bare, force.getParticleParameters(k))) for k in range(force.getNumParticles())])
    return list(zip(*columns, strict=False))


def _from_free_twins(molecules: Molecules, kinds: list[Hashable]) -> Floats:
    """Each atom's mass; for a frozen one, that of the same atom in a molecule with the same parameters, or zero."""
    masses = molecules.atom_masses.copy()
    twins: dict[Hashable, list[np.ndarray]] = {}
    for atoms in molecules.members():
        twins.setdefault(tuple(kinds[atom] for atom in atoms), []).append(atoms)
    for group in map(np.array, twins.values()):
        own = masses[group]
        heaviest = own.max(axis=0)
        agreed = ((own == 0) | np.isclose(own, heaviest)).all(axis=0)
        masses[group] = np.where(own > 0, own, heaviest * agreed)
    return masses


def weighed_molecules(system: openmm.System, topology: app.Topology | None = None) -> Molecules:
    """`find_molecules`, with `real_masses` and centres of mass that count the frozen atoms.

    A frozen atom weighs what it does in a free molecule of the same kind, which is right for united atoms and
    repartitioned hydrogens too, or else what its element does. Where neither is known its real mass is NaN.
    """
    molecules = find_molecules(system)
    if not molecules.frozen.any():
        return molecules
    elements = np.zeros(len(molecules.atom_masses))
    if topology is not None and topology.getNumAtoms():
        check_atom_count(topology, len(elements))
        elements = element_masses(topology)
    masses = _from_free_twins(molecules, _atom_kinds(system, elements))
    masses = np.where(molecules.frozen & (masses == 0), elements, masses)
    unknown = molecules.frozen & (masses == 0)
    masses[unknown] = np.nan
    in_larger = unknown & (np.diff(molecules.starts)[molecules.of_atom] > 1)
    if in_larger.any():
        warnings.warn(
            f"atom {np.flatnonzero(in_larger)[0]} is frozen by a mass of zero, and neither an element nor a free "
            "molecule like it gives its real mass, so its molecule's centre is not the centre of mass; analyse a "
            "copy of the System with the real masses",
            KBWarning,
            stacklevel=3,
        )
    return Molecules(molecules.atom_masses, molecules.bonds, replace(molecules.details, real_masses=masses))
