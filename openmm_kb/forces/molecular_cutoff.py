"""A System whose molecules interact whole, if their centres of mass lie within a cutoff."""

import copy
import threading
import warnings
from typing import Any

import numpy as np
import openmm

from openmm_kb.core.box import as_box, half_width
from openmm_kb.core.computations import MOLECULAR_FORCE_NAME, original_system
from openmm_kb.core.errors import InputError, KBWarning, UnsupportedForceError
from openmm_kb.core.internals import bare, state_vectors
from openmm_kb.core.molecules import Molecules, find_molecules
from openmm_kb.core.pair_model import PairModel
from openmm_kb.core.read_pair_model import read_pair_model
from openmm_kb.core.units import NM, Floats, Scalar, count, positive
from openmm_kb.forces.hamiltonian import check_original, dispersion_forces, warn_of_fixed_parameters
from openmm_kb.kernels.driving import default_threads
from openmm_kb.kernels.molecular_force import MolecularForce
from openmm_kb.kernels.molecule_pairs import molecule_kinds
from openmm_kb.kernels.pair_force import MAX_TABLE

MAX_MOLECULE = 1000  # atoms
_NEUTRAL = 0.05  # e; above the rounding errors of charge tables


class MolecularComputation:
    """The function of a PythonForce. Every Context of one System shares it, so it trusts nothing from the last call."""

    def __init__(
        self, model: PairModel, molecules: Molecules, cutoff: float, periodic: bool, threads: int | None
    ) -> None:
        self.model, self.molecules, self.cutoff, self.periodic = model, molecules, cutoff, periodic
        self._threads = threads
        self._lock = threading.Lock()
        self._force: MolecularForce | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        molecules = Molecules(self.molecules.atom_masses, self.molecules.bonds)  # without what it has cached
        return type(self), (self.model, molecules, self.cutoff, self.periodic, self._threads)

    def run_inputs(self) -> dict[str, Any]:
        """All that the forces depend on."""
        return {"model": self.model, "molecules": self.molecules, "cutoff": self.cutoff, "periodic": self.periodic}

    def __call__(self, state: openmm.State) -> tuple[float, Floats]:
        positions = state_vectors(state, state.Positions)
        box = np.array(bare(state.getPeriodicBoxVectors())) if self.periodic else None
        with self._lock:
            self._force = self._force or MolecularForce(self.model, self.molecules, self.cutoff)
            return self._force.compute(positions, box, self._threads or default_threads())


def checked_molecules(system: openmm.System, model: PairModel) -> Molecules:
    """The System's molecules, which must be small and share no exclusions."""
    molecules = find_molecules(system)
    if (largest := np.diff(molecules.starts).max()) > MAX_MOLECULE:
        raise InputError(
            f"a molecule has {largest:,} atoms, but forces between whole molecules are for those of at most "
            f"{MAX_MOLECULE:,}; use the System's own forces, or with_wolf()"
        )
    if len(between := model.exclusions[np.diff(molecules.of_atom[model.exclusions]).ravel() != 0]):
        raise UnsupportedForceError(
            f"atoms {between[0, 0]} and {between[0, 1]} have an exclusion or exception but lie in two molecules, "
            "which must interact whole; remove it"
        )
    return molecules


def with_molecular_cutoff(
    system: openmm.System,
    cutoff: Scalar = 1.5,
    *,
    dispersion_correction: bool | None = None,
    threads: int | None = None,
) -> openmm.System:
    """A copy of the System in which two molecules interact whole if their centres of mass lie within a cutoff.

    Plain Coulomb and Lennard-Jones or Coulomb-London-Pauli terms replace the System's cutoff, switching function and
    Ewald sum. All pairs inside a molecule count. The forces run in a compiled CPU kernel on every platform.

    Args:
        system: A System of molecules of at most 1,000 atoms, periodic or isolated. It is not changed.
        cutoff: In nm, by default 1.5.
        dispersion_correction: Whether to add the tail beyond the cutoff. By default as in the System.
        threads: Those of the kernel. By default OPENMM_CPU_THREADS, or else every core.

    Returns:
        The new System.

    Raises:
        InputError: If the cutoff is over half the box's width.
        UnsupportedForceError: If the System has a nonbonded force of another kind.

    Warns:
        KBWarning: If molecules carry a net charge, since the energy then jumps at the cutoff.

    References:
        Gavezzotti and Lo Presti, "Dynamic simulation of liquid molecular nanoclusters".

    Example:
        >>> _, system, _ = kb.build_crystal("benzene", "benzene", cutoff=1.2)
        >>> whole = kb.with_molecular_cutoff(system, 1.2)
    """
    cutoff, threads = positive(cutoff, NM, "cutoff"), None if threads is None else count(threads, "threads")
    system = original_system(system)
    check_original(system)
    model = read_pair_model(system, polarization=True, switched=True)
    molecules = checked_molecules(system, model)
    originals = [system.getForce(index) for index in model.forces]
    periodic, group = originals[0].usesPeriodicBoundaryConditions(), originals[0].getForceGroup()
    if any(force.usesPeriodicBoundaryConditions() != periodic for force in originals):
        raise UnsupportedForceError("only some of the System's nonbonded forces are periodic; make all or none so")
    group = next((force.getForceGroup() for force in originals if isinstance(force, openmm.NonbondedForce)), group)
    if periodic and cutoff > (half := half_width(as_box(system.getDefaultPeriodicBoxVectors()))) * (1 + 1e-9):
        raise InputError(
            f"the cutoff of {cutoff:g} nm is more than half the width of the System's box, {half:.4g} nm; "
            "shorten it, or use more molecules"
        )
    examples = np.unique(molecule_kinds(model, molecules), return_index=True)[1]
    if (np.diff(molecules.starts)[examples] + 16).sum() * len(model.c12) > MAX_TABLE:
        raise InputError(
            f"{len(examples)} kinds of molecule with {len(model.c12)} atom types are too many for the tuned path; "
            "use the System's own forces"
        )
    warn_of_fixed_parameters(model, "the nonbonded forces", stacklevel=3)
    if (ions := int((np.abs(molecules.sum(model.charges)) > _NEUTRAL).sum())) and len(molecules) > 1:
        warnings.warn(
            f"{ions} of the molecules carry a net charge, so the energy jumps widely where a pair crosses the cutoff; "
            "use a cutoff longer than the cluster, with_wolf() or PME",
            KBWarning,
            stacklevel=2,
        )
    force = openmm.PythonForce(MolecularComputation(model, molecules, cutoff, periodic, threads))
    force.setUsesPeriodicBoundaryConditions(periodic)
    force.setName(MOLECULAR_FORCE_NAME)
    result = copy.deepcopy(system)
    for index in sorted(model.forces, reverse=True):
        result.removeForce(index)
    for new in [force, *dispersion_forces(system, model, cutoff, periodic, dispersion_correction)]:
        new.setForceGroup(group)
        result.addForce(new)
    return result
