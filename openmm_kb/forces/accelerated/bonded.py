"""Angles, torsions and listed pairs such as 1-4 terms, which OpenMM's CPU platform computes slowly."""

from collections.abc import Callable
from typing import Any

import numpy as np
import openmm
from numpy.polynomial.chebyshev import poly2cheb

from openmm_kb.core.formulas import expand
from openmm_kb.core.read_pair_model import parameter_table
from openmm_kb.core.units import Floats, Ints
from openmm_kb.forces.accelerated.term import Term, Unsuitable
from openmm_kb.kernels.bonded_forces import angle_forces, torsion_forces
from openmm_kb.kernels.driving import part_of
from openmm_kb.kernels.excluded_forces import plain_forces

_MAX_PERIODICITY = 12
# Row n holds cosⁿ(φ − π) as a series in cos mφ.
_RYCKAERT_BELLEMANS = np.array([np.pad(poly2cheb([0] * n + [(-1) ** n]), (0, 5 - n)) for n in range(6)])


class Listed(Term):
    """A row of `atoms` and a row of `terms` for each of a kernel's terms."""

    def __init__(self, kernel: Callable[..., float], atoms: Floats | Ints, terms: Floats, periodic: bool) -> None:
        self._kernel, self.periodic = kernel, periodic
        self.atoms, self.terms = np.ascontiguousarray(atoms, dtype=np.int64), np.ascontiguousarray(terms, dtype=float)

    def share(self, thread: int, threads: int, forces: Floats) -> float:
        rows = (part_of(each, thread, threads) for each in (self.atoms, self.terms))
        return self._kernel(*self.frame, *rows, forces)


def _angles(force: openmm.HarmonicAngleForce) -> tuple[Any, ...]:
    rows = parameter_table(force.getAngleParameters, force.getNumAngles(), 5)
    return angle_forces, rows[:, :3], rows[:, 3:]


def _periodic_torsions(force: openmm.PeriodicTorsionForce) -> tuple[Any, ...]:
    """The terms on the same four atoms become one series."""
    rows = parameter_table(force.getTorsionParameters, force.getNumTorsions(), 7)
    rows = rows[rows[:, 6] != 0]
    periodicity, phase, height = rows[:, 4].astype(int), rows[:, 5], rows[:, 6]
    if ((periodicity < 0) | (periodicity > _MAX_PERIODICITY)).any():
        raise Unsuitable(f"a periodicity is not between 0 and {_MAX_PERIODICITY}")
    atoms, which = np.unique(rows[:, :4], axis=0, return_inverse=True)
    series = np.zeros((len(atoms), periodicity.max(initial=0) + 1, 2))
    np.add.at(series[:, 0, 0], which.ravel(), height)
    np.add.at(series, (which.ravel(), periodicity), np.column_stack([height * np.cos(phase), height * np.sin(phase)]))
    return torsion_forces, atoms, series.reshape(len(atoms), 2 * series.shape[1])


def _ryckaert_bellemans(force: openmm.RBTorsionForce) -> tuple[Any, ...]:
    rows = parameter_table(force.getTorsionParameters, force.getNumTorsions(), 10)
    series = np.zeros((len(rows), 12))
    series[:, ::2] = rows[:, 4:] @ _RYCKAERT_BELLEMANS
    return torsion_forces, rows[:, :4], series


def _listed_pairs(force: openmm.CustomBondForce) -> tuple[Any, ...]:
    if force.getNumGlobalParameters() or not force.getNumBonds():
        raise Unsuitable("it has global parameters, or no terms")
    rows = np.array([[a, b, *values] for a, b, values in map(force.getBondParameters, range(force.getNumBonds()))])
    names = {force.getPerBondParameterName(k): column for k, column in enumerate(rows.T[2:])}
    try:
        series = expand(force.getEnergyFunction(), names, {})
    except ValueError as error:
        raise Unsuitable(str(error)) from None
    if not set(series) <= {-1, -6, -12}:
        raise Unsuitable("it is no Coulomb or Lennard-Jones term")
    coulomb, c12, c6 = (np.broadcast_to(series.get(power, 0.0), len(rows)) for power in (-1, -12, -6))
    return plain_forces, rows[:, :2], np.column_stack([coulomb, c12, -c6])


BONDED_READERS: dict[type, Callable[[Any], tuple[Any, ...]]] = {
    openmm.HarmonicAngleForce: _angles,
    openmm.PeriodicTorsionForce: _periodic_torsions,
    openmm.RBTorsionForce: _ryckaert_bellemans,
    openmm.CustomBondForce: _listed_pairs,
}


def bonded_term(force: openmm.Force) -> Listed:
    """For a force of one of the classes in BONDED_READERS."""
    kernel, atoms, terms = BONDED_READERS[type(force)](force)
    return Listed(kernel, atoms, terms, force.usesPeriodicBoundaryConditions())
