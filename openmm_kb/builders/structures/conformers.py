"""Positions for a molecule that has none, and for hydrogens that a file left out."""

import copy
import warnings

import numpy as np
import openmm
from rdkit import Chem, rdBase
from rdkit.Chem import rdDistGeom, rdMolDescriptors

from openmm_kb.builders.sage.chemistry import smiles_of
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.internals import bare, state_vectors
from openmm_kb.core.units import Floats
from openmm_kb.runs.contexts import scratch_context

MAX_EMBEDDED = 300  # atoms
_SEED = 1
_MOST_CONFORMERS, _WORK = 16, 40_000  # the number of conformers times the square of the atoms stays below the second


def bond_strain(system: openmm.System, positions: Floats) -> tuple[float, int, int]:
    """The largest relative departure of a bond from the force field's length, and that bond's atoms."""
    stretch = system.getForce(0)
    bonds = [stretch.getBondParameters(k)[:3] for k in range(stretch.getNumBonds())]
    bonds += map(system.getConstraintParameters, range(system.getNumConstraints()))
    strains = [(abs(np.linalg.norm(positions[a] - positions[b]) / bare(length) - 1), a, b) for a, b, length in bonds]
    return max(strains, default=(0.0, 0, 0))


def _minimized(context: openmm.Context, positions: Floats) -> tuple[float, Floats]:
    context.setPositions(positions)
    context.applyConstraints(1e-10)
    openmm.LocalEnergyMinimizer.minimize(context, 1.0, 1000)
    state = context.getState(positions=True, energy=True)
    return bare(state.getPotentialEnergy()), state_vectors(state, openmm.State.Positions)


def with_hydrogens_relaxed(system: openmm.System, positions: Floats, fixed: int) -> Floats:
    """The atoms after the first `fixed` at their energy minimum, and those where they were."""
    if system.getNumConstraints():
        moved = _minimized(scratch_context(system), positions)[1]
        return moved + positions[0] - moved[0] if fixed == 1 else positions
    held = copy.deepcopy(system)
    for atom in range(fixed):
        held.setParticleMass(atom, 0)
    return np.vstack([positions[:fixed], _minimized(scratch_context(held), positions)[1][fixed:]])


def _embedded(mol: Chem.Mol, count: int) -> Chem.Mol:
    mol = Chem.Mol(mol)
    Chem.SanitizeMol(mol)
    settings = rdDistGeom.ETKDGv3()
    settings.randomSeed, settings.maxIterations = _SEED, 100
    for settings.useRandomCoords in (False, True):
        with rdBase.BlockLogs():
            if rdDistGeom.EmbedMultipleConfs(mol, count, settings):
                return mol
    raise InputError(
        f"no three-dimensional structure was found for {smiles_of(mol)}; check its stereochemistry, or give an SDF "
        "file with coordinates"
    )


def isomer_at(mol: Chem.Mol, positions: Floats) -> Chem.Mol:
    """The molecule with the stereochemistry of these positions, in nm."""
    isomer, conformer = Chem.Mol(mol), Chem.Conformer(mol.GetNumAtoms())
    conformer.SetPositions(10 * np.asarray(positions, dtype=float))
    isomer.RemoveAllConformers()
    isomer.AddConformer(conformer)
    Chem.SanitizeMol(isomer)
    Chem.AssignStereochemistryFrom3D(isomer)
    for atom in isomer.GetAtoms():  # a phosphate's or a sulfonate's oxygens differ only in the drawing
        ends = [other for other in atom.GetNeighbors() if other.GetSymbol() == "O" and other.GetDegree() == 1]
        if len(ends) > 1:
            atom.SetChiralTag(Chem.ChiralType.CHI_UNSPECIFIED)
    return isomer


def _one_isomer(mol: Chem.Mol, what: str) -> Chem.Mol:
    """The molecule with a choice made for each stereocentre and double bond that it leaves open."""
    first = _embedded(mol, 1)
    isomer = isomer_at(first, first.GetConformer().GetPositions() / 10)
    if smiles_of(isomer) != smiles_of(mol):
        warnings.warn(
            f"{what} leaves a stereocentre or a double bond open, and {smiles_of(isomer)} was taken; "
            "to choose, write the SMILES with @ and /, or give a file with three-dimensional coordinates",
            KBWarning,
            stacklevel=2,
        )
    return isomer


def lowest_conformer(mol: Chem.Mol, system: openmm.System, what: str) -> Floats:
    """The lowest in energy of a few seeded conformers, each minimized in vacuum. Every call gives the same one."""
    size = mol.GetNumAtoms()
    if size == 1:
        return np.zeros((1, 3))
    if size > MAX_EMBEDDED:
        raise InputError(
            f"{what} has {size} atoms, and coordinates are generated for up to {MAX_EMBEDDED}; give an SDF file with "
            "three-dimensional coordinates"
        )
    isomer = _one_isomer(mol, what)
    choices = rdMolDescriptors.CalcNumRotatableBonds(isomer, strict=False) + rdMolDescriptors.CalcNumAliphaticRings(
        isomer
    )
    count = max(2, min(1 + 5 * choices, _MOST_CONFORMERS, _WORK // size**2))
    starts = [conformer.GetPositions() / 10 for conformer in _embedded(isomer, count).GetConformers()]
    context, wanted = scratch_context(system), smiles_of(isomer)
    minima = sorted((_minimized(context, start) for start in starts), key=lambda minimum: round(minimum[0], 1))
    for _, positions in minima:  # a hydrogen can fall onto an opposite charge, which has the lowest energy of all
        if bond_strain(system, positions)[0] < 0.15 and smiles_of(isomer_at(mol, positions)) == wanted:
            return positions
    return starts[0]
