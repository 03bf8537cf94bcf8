"""A piece of a System's energy as OpenMM forces, one for each set of species that it joins."""

import copy
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import openmm

from openmm_kb.core.formulas import with_main
from openmm_kb.core.pair_model import PairModel
from openmm_kb.core.species import Species
from openmm_kb.core.units import Bools, Floats
from openmm_kb.forces.bonded_terms import BondedTerms
from openmm_kb.forces.molecular_cutoff import MolecularComputation
from openmm_kb.forces.pair_terms import custom_term, tail_matrix
from openmm_kb.forces.pieces import COULOMB_TERM, LJ_TERM, Piece

Members: TypeAlias = tuple[int, ...]  # species in rising order; none for an energy that cannot be divided


def species_pairs(size: int) -> Iterator[tuple[int, int, Members]]:
    for a, b in itertools.combinations_with_replacement(range(size), 2):
        yield a, b, (a,) if a == b else (a, b)


def paired(matrix: Floats) -> dict[Members, float]:
    """From sums over ordered pairs of species to unordered ones."""
    return {key: float(matrix[a, b] + (a != b) * matrix[b, a]) for a, b, key in species_pairs(len(matrix))}


def _only(force: openmm.NonbondedForce, term: str, atoms: Bools) -> openmm.NonbondedForce:
    """A copy with only the charges, or only the Lennard-Jones terms, of these atoms."""
    result = copy.deepcopy(force)
    result.setReciprocalSpaceForceGroup(-1)
    method = force.getNonbondedMethod()
    if term == COULOMB_TERM and method == force.LJPME:
        result.setNonbondedMethod(force.PME)
    elif term == LJ_TERM and method in (force.Ewald, force.PME):
        result.setNonbondedMethod(force.CutoffPeriodic)

    def kept(inside: bool, charge: Any, sigma: Any, epsilon: Any) -> tuple[Any, ...]:
        return charge if inside and term == COULOMB_TERM else 0, sigma, epsilon if inside and term == LJ_TERM else 0

    for k in range(force.getNumParticles()):
        result.setParticleParameters(k, *kept(atoms[k], *force.getParticleParameters(k)))
    for k in range(force.getNumParticleParameterOffsets()):
        name, atom, *scales = force.getParticleParameterOffset(k)
        result.setParticleParameterOffset(k, name, atom, *kept(atoms[atom], *scales))
    inside = []
    for k in range(force.getNumExceptions()):
        i, j, *values = force.getExceptionParameters(k)
        inside.append(atoms[i] and atoms[j])
        result.setExceptionParameters(k, i, j, *kept(inside[k], *values))
    for k in range(force.getNumExceptionParameterOffsets()):
        name, index, *scales = force.getExceptionParameterOffset(k)
        result.setExceptionParameterOffset(k, name, index, *kept(inside[index], *scales))
    return result


def _standard(piece: Piece, species: Species) -> Iterator[tuple[Members, openmm.Force]]:
    """The energy is a sum over pairs, also on a mesh; so that between two species is E(a and b) − E(a) − E(b)."""
    labels = species.labels
    alone = [_only(piece.force, piece.term, labels == a) for a in range(len(species))]
    for a, b, key in species_pairs(len(species)):
        if a == b:
            yield key, copy.deepcopy(alone[a])
            continue
        force = openmm.CustomCVForce("both-first-second")
        force.addCollectiveVariable("both", _only(piece.force, piece.term, np.isin(labels, key)))
        force.addCollectiveVariable("first", copy.deepcopy(alone[a]))
        force.addCollectiveVariable("second", copy.deepcopy(alone[b]))
        yield key, force


def _custom(force: openmm.CustomNonbondedForce, species: Species) -> Iterator[tuple[Members, openmm.Force]]:
    labelled, expression = copy.deepcopy(force), force.getEnergyFunction()
    name = f"kb_species_{force.getNumPerParticleParameters()}_"
    labelled.addPerParticleParameter(name)
    for atom, label in enumerate(species.labels.tolist()):
        labelled.setParticleParameters(atom, [*force.getParticleParameters(atom), label])
    for a, b, key in species_pairs(len(species)):
        result = copy.deepcopy(labelled)
        elsewhere = f"abs({name}1+{name}2-{a + b})+abs({name}1*{name}2-{a * b})"
        result.setEnergyFunction(with_main(expression, f"select({elsewhere}, 0, {expression.partition(';')[0]})"))
        yield key, result


@dataclass(frozen=True)
class _SignedSum:
    """The function of a PythonForce."""

    parts: tuple[tuple[int, MolecularComputation], ...]

    def run_inputs(self) -> dict[str, Any]:
        return {"parts": [(sign, part.run_inputs()) for sign, part in self.parts]}

    def __call__(self, state: openmm.State) -> tuple[float, Floats]:
        signs = [sign for sign, _ in self.parts]
        energies, forces = zip(*(part(state) for _, part in self.parts), strict=True)
        return float(np.dot(signs, energies)), np.tensordot(signs, forces, 1)


def _model_of(model: PairModel, atoms: Bools) -> PairModel:
    """The other atoms get no charge, and a new type that feels nothing."""
    c12, c6, c4 = np.pad(model.powers(), ((0, 0), (0, 1), (0, 1)))
    old, inside = model.exceptions, atoms[model.exceptions.pairs].all(axis=1)
    special = replace(old, charge_products=old.charge_products * inside, c12=old.c12 * inside, c6=old.c6 * inside)
    types = np.where(atoms, model.types, len(model.c12))
    return replace(model, charges=model.charges * atoms, types=types, c12=c12, c6=c6, c4=c4, exceptions=special)


def _molecular(whole: MolecularComputation, species: Species) -> Iterator[tuple[Members, openmm.Force]]:
    for a, b, key in species_pairs(len(species)):
        signs = [(1, key)] if a == b else [(1, key), (-1, (a,)), (-1, (b,))]
        models = [(sign, _model_of(whole.model, np.isin(species.labels, members))) for sign, members in signs]
        parts = [
            (sign, MolecularComputation(m, whole.molecules, whole.cutoff, whole.periodic, None)) for sign, m in models
        ]
        force = openmm.PythonForce(_SignedSum(tuple(parts)))
        force.setUsesPeriodicBoundaryConditions(whole.periodic)
        yield key, force


def _bonded(force: openmm.Force, species: Species) -> Iterator[tuple[Members, openmm.Force]]:
    terms = BondedTerms(force)
    if len(terms.atoms):
        rows, which = np.unique(np.sort(species.labels[terms.atoms], axis=1), axis=0, return_inverse=True)
        keys = [tuple(dict.fromkeys(row)) for row in rows.tolist()]
        for key in dict.fromkeys(keys):
            yield key, terms.keep(np.array([key == other for other in keys])[which.ravel()])


def species_forces(piece: Piece, species: Species) -> Iterator[tuple[Members, openmm.Force]]:
    """New forces whose energies add up to the piece's."""
    if not piece.divisible:
        yield (), copy.deepcopy(piece.force)
    elif piece.beyond is not None:
        matrix = tail_matrix(custom_term(piece.force), species.labels, len(species), piece.beyond)
        yield from ((key, openmm.CustomVolumeForce(f"{value!r}/v")) for key, value in paired(matrix).items())
    elif piece.molecular is not None:
        yield from _molecular(piece.molecular, species)
    elif isinstance(piece.force, openmm.NonbondedForce):
        yield from _standard(piece, species)
    elif isinstance(piece.force, openmm.CustomNonbondedForce):
        yield from _custom(piece.force, species)
    else:
        yield from _bonded(piece.force, species)
