"""A System with Wolf electrostatics and soft cores, on either backend."""

import copy

import openmm

from openmm_kb.core.computations import original_system
from openmm_kb.core.errors import InputError
from openmm_kb.core.platforms import choose_platform
from openmm_kb.core.units import Scalar, count
from openmm_kb.forces.cut import CutPlane
from openmm_kb.forces.hamiltonian import Hamiltonian, dispersion_forces, force_range, read_hamiltonian
from openmm_kb.forces.portable import portable_forces, share_cutoff
from openmm_kb.forces.soft_core import SoftCore
from openmm_kb.forces.tuned import tuned_forces

BACKENDS = ("openmm", "numba")
DEFAULT_CORE = SoftCore()


def backend_for(platform: str | openmm.Platform | None) -> str:
    """The better backend on that platform. On Reference, custom forces also miss pairs in a triclinic box."""
    return "numba" if choose_platform(platform).getName() in ("CPU", "Reference") else "openmm"


def longest_cutoff(system: openmm.System, hamiltonian: Hamiltonian | None, own: list[int]) -> float:
    return max([0.0 if hamiltonian is None else hamiltonian.cutoff, *(force_range(system.getForce(k)) for k in own)])


def rebuilt(
    system: openmm.System, hamiltonian: Hamiltonian | None, cut: CutPlane | None, backend: str, threads: int | None
) -> openmm.System:
    """A copy of the System with the Hamiltonian's forces, last, in place of those that it was read from."""
    if backend not in BACKENDS:
        raise InputError(f"backend must be {' or '.join(map(repr, BACKENDS))}, not {backend!r}")
    threads = None if threads is None else count(threads, "threads")
    result = copy.deepcopy(system)
    for force in result.getForces():
        if cut is not None and isinstance(force, openmm.CustomNonbondedForce):
            force.setUseLongRangeCorrection(False)  # it would treat the slab as bulk
    if hamiltonian is not None:
        for index in sorted(hamiltonian.model.forces, reverse=True):
            result.removeForce(index)
        forces = tuned_forces(hamiltonian, cut, threads) if backend == "numba" else portable_forces(hamiltonian, cut)
        for force in forces:
            force.setForceGroup(hamiltonian.group)
            result.addForce(force)
        if backend == "openmm":
            share_cutoff(result, hamiltonian.group)
    return result


def with_wolf(
    system: openmm.System,
    *,
    backend: str = "openmm",
    alpha: Scalar = 0.75,
    coulomb_cutoff: Scalar = 1.4,
    lj_cutoff: Scalar = 1.2,
    soft_core: SoftCore | None = DEFAULT_CORE,
    dispersion_correction: bool | None = None,
    threads: int | None = None,
) -> openmm.System:
    """A copy of the System with Wolf electrostatics and truncated Lennard-Jones terms, periodic or isolated as it was.

    The cutoffs replace the System's cutoff and switching function. A CustomNonbondedForce of the user's own keeps its
    potential. The new forces take the force group of the NonbondedForce that they replace.

    Args:
        system: A System with fixed charges and Lennard-Jones or Coulomb-London-Pauli terms. It is not changed.
        backend: "openmm", the default, for custom forces that run on every platform; "numba" for the tuned CPU kernel.
        alpha: The damping in 1/nm, by default 0.75. See `Wolf`.
        coulomb_cutoff: In nm, by default 1.4.
        lj_cutoff: In nm, by default 1.2.
        soft_core: What keeps the potential finite at short range, by default `SoftCore()`. None for no core.
        dispersion_correction: Whether to add Lennard-Jones's tail. By default as in the System. Without it, this is
            the Hamiltonian that `cleave` has at λ = 1.
        threads: Those of the tuned kernel. By default OPENMM_CPU_THREADS, or else every core.

    Returns:
        The new System.

    Raises:
        UnsupportedForceError: If the System has a nonbonded force of another kind.

    References:
        Wolf, Keblinski, Phillpot and Eggebrecht, J. Chem. Phys. 110, 8254 (1999).

    Example:
        >>> _, system, _ = kb.build_crystal("benzene", "benzene", cutoff=1.4)
        >>> wolf = kb.with_wolf(system, backend="numba")
    """
    system = original_system(system)
    hamiltonian, _ = read_hamiltonian(system, alpha, coulomb_cutoff, lj_cutoff, soft_core, polarization=True)
    result = rebuilt(system, hamiltonian, None, backend, threads)
    if hamiltonian is None:
        return result
    model, cutoff = hamiltonian.model, hamiltonian.lj_cutoff
    for correction in dispersion_forces(system, model, cutoff, hamiltonian.periodic, dispersion_correction):
        correction.setForceGroup(hamiltonian.group)
        result.addForce(correction)
    return result
