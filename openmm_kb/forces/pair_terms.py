"""One pair potential as an expression with arrays of parameters, and its tail beyond the cutoff by species."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import openmm
from scipy import sparse

from openmm_kb.core.formulas import evaluate, free_names
from openmm_kb.core.read_pair_model import global_defaults
from openmm_kb.core.units import NM, Floats, Ints
from openmm_kb.forces.hamiltonian import force_range

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


@dataclass(frozen=True, eq=False)
class PairTerm:
    """An expression in `r`, in `constants`, and in each name of `values` with 1 or 2 after it."""

    expression: str
    values: Mapping[str, Floats]  # for each atom
    cutoff: float
    switch: float | None = None  # where OpenMM's switching function starts
    constants: Mapping[str, float] = field(default_factory=dict)
    tables: Mapping[str, Callable[..., Any]] = field(default_factory=dict)

    def unswitched(self, i: Any, j: Any, r: Floats) -> Floats:
        names: dict[str, Any] = {**self.constants, "r": r}
        for name in free_names(self.expression):
            if name[-1] in "12" and name[:-1] in self.values:
                names[name] = self.values[name[:-1]].take(i if name[-1] == "1" else j)
        energies, shape = evaluate(self.expression, names, self.tables), np.broadcast(i, j, r).shape
        return energies if np.shape(energies) == shape else np.full(shape, energies)

    def switched_off(self, r: Floats) -> Floats:
        """The fraction of the energy that the switching function takes away."""
        assert self.switch is not None
        t = np.maximum(r - self.switch, 0) / (self.cutoff - self.switch)
        return t * t * t * (10 + t * (6 * t - 15))

    def energies(self, i: Ints, j: Ints, r: Floats) -> Floats:
        """For pairs of atoms within the cutoff."""
        energies = self.unswitched(i, j, r)
        return energies if self.switch is None else energies * (1 - self.switched_off(r))


def switch_start(force: openmm.Force) -> float | None:
    used = force.getUseSwitchingFunction() and force.getNonbondedMethod() != force.NoCutoff
    return force.getSwitchingDistance().value_in_unit(NM) if used else None


def _lookup(function: openmm.Discrete2DFunction) -> Callable[[Floats, Floats], Floats]:
    width, _, values = function.getFunctionParameters()
    table = np.array(values)
    return lambda x, y: table.take((np.rint(x) + width * np.rint(y)).astype(np.intp))


def custom_term(force: openmm.CustomNonbondedForce) -> PairTerm:
    """The force's potential, at the defaults of its global parameters. Of its tables, only Discrete2D are read."""
    rows = np.array([force.getParticleParameters(k) for k in range(force.getNumParticles())], dtype=float)
    values = {force.getPerParticleParameterName(k): column.copy() for k, column in enumerate(rows.T)}
    tables = {
        force.getTabulatedFunctionName(k): _lookup(function)
        for k in range(force.getNumTabulatedFunctions())
        if isinstance(function := force.getTabulatedFunction(k), openmm.Discrete2DFunction)
    }
    expression = force.getEnergyFunction()
    return PairTerm(expression, values, force_range(force), switch_start(force), global_defaults(force), tables)


def tail_matrix(term: PairTerm, labels: Ints, size: int, beyond: float | None = None) -> Floats:
    """The long-range correction times the volume, for each ordered pair of species.

    By default it is OpenMM's, which counts each atom once with itself and then scales by N/(N + 1). With `beyond`, it
    is the plain 2π Σᵢⱼ ∫ u r² dr from that distance on.
    """
    x = (_NODES + 1) / 2
    r = (beyond or term.cutoff) / x
    weights = _WEIGHTS / 2 * r**3 / x
    if beyond is None and term.switch is not None:
        inside = term.switch + (term.cutoff - term.switch) * x
        lost = _WEIGHTS / 2 * (term.cutoff - term.switch) * inside**2 * term.switched_off(inside)
        r, weights = np.append(r, inside), np.append(weights, lost)
    used = [values for name, values in term.values.items() if {f"{name}1", f"{name}2"} & free_names(term.expression)]
    rows = np.column_stack([np.zeros(len(labels)), *used])
    _, examples, classes = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    counts = sparse.coo_array((np.ones(len(labels)), (labels, classes.ravel())), (size, len(examples))).toarray()
    integrals = np.array([term.unswitched(atom, examples[:, None], r) @ weights for atom in examples])
    matrix = 2 * math.pi * counts @ integrals @ counts.T
    if beyond is not None:
        return matrix
    return (matrix + 2 * math.pi * np.diag(counts @ integrals.diagonal())) * len(labels) / (len(labels) + 1)
