"""Many copies of molecules as one Topology and one System."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.builders.nonbonded import Species, nonbonded_forces, stated_tables
from openmm_kb.builders.replicate import add_copies
from openmm_kb.builders.templates import Molecule
from openmm_kb.core.box import half_width
from openmm_kb.core.errors import InputError
from openmm_kb.core.read_pair_model import read_pair_model
from openmm_kb.core.units import Floats

Contents = Sequence[tuple[Molecule, int]]


def _topology(contents: Contents) -> app.Topology:
    topology = app.Topology()
    for molecule, copies in contents:
        chain = topology.addChain()
        for _ in range(copies):
            residues = {old: topology.addResidue(old.name, chain) for old in molecule.topology.residues()}
            atoms = [topology.addAtom(a.name, a.element, residues[a.residue]) for a in molecule.topology.atoms()]
            for first, second in molecule.topology.bonds():
                topology.addBond(atoms[first.index], atoms[second.index])
    return topology


def _bond_lengths(system: openmm.System) -> dict[frozenset[int], Any]:
    lengths: dict[frozenset[int], Any] = {}
    for force in system.getForces():
        if isinstance(force, openmm.HarmonicBondForce):
            lengths |= {frozenset(row[:2]): row[2] for row in map(force.getBondParameters, range(force.getNumBonds()))}
        elif isinstance(force, openmm.CustomBondForce):
            names = [force.getPerBondParameterName(k) for k in range(force.getNumPerBondParameters())]
            if "r0" in names:  # GROMOS
                rows = map(force.getBondParameters, range(force.getNumBonds()))
                lengths |= {frozenset(row[:2]): row[2][names.index("r0")] for row in rows}
    return lengths


def _with_hydrogen_constraints(molecule: Molecule) -> openmm.System:
    """The molecule's System with its bonds to hydrogen constrained. Their bond terms stay, and are then zero."""
    system = copy.deepcopy(molecule.system)
    lengths = _bond_lengths(system)
    for k in range(system.getNumConstraints()):
        lengths.pop(frozenset(system.getConstraintParameters(k)[:2]), None)
    bonds = list(molecule.topology.bonds())
    atoms = [atom for atom in molecule.topology.atoms() if atom.element]
    if sorted(atom.element.symbol for atom in atoms) == ["H", "H", "O"]:  # Amber closes a water's triangle with a bond
        bonds.append([atom for atom in atoms if atom.element.symbol == "H"])
    for bond in bonds:
        pair = frozenset(atom.index for atom in bond)
        if pair in lengths and any(atom.element and atom.element.atomic_number == 1 for atom in bond):
            system.addConstraint(*sorted(pair), lengths.pop(pair))
    return system


def _species(contents: Contents) -> list[Species]:
    models = {molecule: read_pair_model(molecule.system) for molecule, _ in contents}
    return [Species(molecule.name, models[molecule], molecule.rules, copies) for molecule, copies in contents]


def terms_between(molecules: Sequence[Molecule]) -> dict[str, Floats]:
    """For a run's inputs: what `assemble` takes from these molecules' files that their Systems do not hold."""
    tables = stated_tables(_species([(molecule, 1) for molecule in molecules]))
    return {} if tables is None else {"terms between species": tables.astype(np.float32)}


def assemble(
    contents: Contents, box: Floats | None, *, cutoff: float = 1.0, constraints: bool = True
) -> tuple[app.Topology, openmm.System]:
    """Each molecule repeated its number of times, in order.

    In a box the System has PME and the dispersion correction; for None it has no cutoff. `constraints` fixes the
    bonds to hydrogen. Each molecule keeps its own 1-4 terms, and those between species are as their files state.
    """
    if cutoff > half_width(box):
        raise InputError(
            f"the box is {2 * half_width(box):.2f} nm wide, less than twice the cutoff of {cutoff:g} nm; "
            "use more molecules or a shorter cutoff"
        )
    species = _species(contents)
    topology, system = _topology(contents), openmm.System()
    for molecule, copies in contents:
        add_copies(system, _with_hydrogen_constraints(molecule) if constraints else molecule.system, copies)
    for force in nonbonded_forces(species, None if box is None else cutoff):
        system.addForce(force)
    system.addForce(openmm.CMMotionRemover())
    if box is not None:
        rows = [openmm.Vec3(*row) for row in box.tolist()]
        system.setDefaultPeriodicBoxVectors(*rows)
        topology.setPeriodicBoxVectors(rows)
    return topology, system
