"""The four terms of the Coulomb-London-Pauli energy between molecules, apart."""

import copy
import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import openmm

from openmm_kb.core.box import half_width, volume
from openmm_kb.core.computations import molecular_computation, original_system
from openmm_kb.core.errors import InputError
from openmm_kb.core.molecules import Molecules, find_molecules
from openmm_kb.core.pair_model import CLP_FORCE_NAME, Exceptions, PairModel
from openmm_kb.core.platforms import Device, DeviceLike, as_device, probe_context
from openmm_kb.core.read_pair_model import read_pair_model
from openmm_kb.core.units import KJ_MOL, Floats
from openmm_kb.forces.clp import TERMS
from openmm_kb.forces.hamiltonian import CORRECTION_NAME, force_range
from openmm_kb.kernels.molecular_force import MolecularForce, inner_pairs


class CLPTerms(NamedTuple):
    """The energy between all molecules, in kJ/mol.

    Attributes:
        coulomb: The sum of qq/R.
        polarization: That of −A/R⁴.
        dispersion: That of −B/R⁶.
        repulsion: That of C/R¹².
        total: The sum of the four.
    """

    coulomb: float
    polarization: float
    dispersion: float
    repulsion: float

    @property
    def total(self) -> float:
        return math.fsum(self)


def _one_term_each(model: PairModel) -> list[PairModel]:
    zero = 0 * model.c6
    none = dataclasses.replace(model, charges=0 * model.charges, c12=zero, c6=zero, c4=None)
    return [dataclasses.replace(none, **{name: getattr(model, name)}) for name in ("charges", "c4", "c6", "c12")]


class _WholeMolecules:
    """By the tuned kernel, for a System from `with_molecular_cutoff`."""

    def __init__(self, system: openmm.System, held: Any) -> None:
        model, none, self.cutoff = held.model, np.zeros(0), held.cutoff
        inside = np.vstack([model.exclusions, inner_pairs(model, held.molecules)[0]])
        models = _one_term_each(
            dataclasses.replace(model, exclusions=inside, exceptions=Exceptions(inside[:0], none, none, none))
        )
        self._forces = [MolecularForce(each, held.molecules, held.cutoff) for each in models]
        corrected = any(force.getName() == CORRECTION_NAME for force in system.getForces())
        self._tails = np.array([corrected * 2 * math.pi * each.tail_moment(2, held.cutoff) for each in models])

    def __call__(self, positions: Floats, box: Floats | None) -> list[float]:
        energies = np.array([force.compute(positions, box)[0] for force in self._forces])
        return (energies if box is None else energies + self._tails / volume(box)).tolist()


class _OwnForces:
    """By a Context with the System's own forces, one term in each force group."""

    def __init__(self, system: openmm.System, molecules: Molecules, device: Device) -> None:
        found = [system.getForce(index) for index in read_pair_model(system, polarization=True).forces]
        found.sort(key=lambda force: force.getName() == CLP_FORCE_NAME)
        if len(found) != 2 or not isinstance(found[0], openmm.NonbondedForce):
            raise InputError("the System's nonbonded forces are no longer those that with_clp() made; pass its result")
        forces = [copy.deepcopy(force) for force in (found[0], *[found[1]] * len(TERMS))]
        forces[0].setReciprocalSpaceForceGroup(-1)
        for k in range(forces[0].getNumExceptions()):
            forces[0].setExceptionParameters(k, *forces[0].getExceptionParameters(k)[:2], 0.0, 1.0, 0.0)
        for force, term in zip(forces[1:], TERMS.values(), strict=True):
            force.setEnergyFunction(term)
        split = openmm.System()
        split.setDefaultPeriodicBoxVectors(*system.getDefaultPeriodicBoxVectors())
        for _ in range(system.getNumParticles()):
            split.addParticle(1.0)
        for group, force in enumerate(forces):
            force.setForceGroup(group)
            split.addForce(force)
        self.cutoff, self._molecules = max(map(force_range, forces)), molecules
        self._context = probe_context(split, device)

    def __call__(self, positions: Floats, box: Floats | None) -> list[float]:
        if box is not None:
            self._context.setPeriodicBoxVectors(*box)
        self._context.setPositions(self._molecules.whole(positions, box))
        states = (self._context.getState(energy=True, groups={group}) for group in range(len(CLPTerms._fields)))
        return [state.getPotentialEnergy().value_in_unit(KJ_MOL) for state in states]


class CLPEnergies:
    """The Coulomb, polarization, dispersion and repulsion energies between the molecules of a System.

    Each has the System's own cutoff and long-range correction, so that they sum to its potential energy less the terms
    inside molecules.

    Args:
        system: From `with_clp`, with or without `with_molecular_cutoff`.
        platform: Where to compute, as a name or a Platform. By default the fastest.
        properties: The platform's properties, as for a Context. By default none are set.

    Raises:
        InputError: If the System does not come from `with_clp`.

    References:
        Gavezzotti, New J. Chem. 35, 1360 (2011).

    Example:
        >>> terms = kb.CLPEnergies(clp_system).compute(positions, box=None)  # doctest: +SKIP
    """

    def __init__(
        self,
        system: openmm.System,
        *,
        platform: DeviceLike = None,
        properties: Mapping[str, str] | None = None,
    ) -> None:
        system = original_system(system)
        forces = system.getForces() if isinstance(system, openmm.System) else []
        self._terms: _WholeMolecules | _OwnForces
        if held := next(filter(None, map(molecular_computation, forces)), None):
            read_pair_model(system, polarization=True, tuned=True)  # refuses any other nonbonded force
            self._terms, self._periodic = _WholeMolecules(system, held), held.periodic
        elif own := [force for force in forces if force.getName() == CLP_FORCE_NAME]:
            self._terms = _OwnForces(system, find_molecules(system), as_device(platform, properties))
            self._periodic = own[0].usesPeriodicBoundaryConditions()
        else:
            raise InputError(
                "system must come from with_clp(), with or without with_molecular_cutoff(); "
                "after cleave() or with_wolf(), pass the System from before that call"
            )
        self._molecules = find_molecules(system)

    def compute(self, positions: Any, box: Any) -> CLPTerms:
        """The four terms of one configuration.

        Args:
            positions: In nm, for each atom.
            box: The box vectors in nm, or None for an isolated System.

        Returns:
            The terms in kJ/mol.
        """
        positions, box = self._molecules.checked(positions, box)
        if self._periodic != (box is not None):
            raise InputError(
                "the System is periodic, so it needs a box" if box is None else "the System is isolated; pass box=None"
            )
        if box is not None and half_width(box) < self._terms.cutoff * (1 - 1e-9):
            raise InputError(f"the box must be at least twice the cutoff of {self._terms.cutoff:g} nm wide")
        return CLPTerms(*self._terms(positions, box))
