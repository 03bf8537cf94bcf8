"""How well Wolf electrostatics reproduces the forces of an Ewald sum."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import openmm

from openmm_kb.core.pair_model import Exceptions
from openmm_kb.core.units import KJ_MOL, NM, Floats
from openmm_kb.forces.hamiltonian import Hamiltonian
from openmm_kb.forces.portable import portable_forces
from openmm_kb.runs.contexts import probe_context

_EWALD_TOLERANCE = 1e-4  # far below the difference that is measured


@dataclass(frozen=True)
class ForceAgreement:
    """Wolf's electrostatic forces on the atoms against those of PME, in one configuration.

    Good forces do not make a good energy across a cut: that is what `SurfaceEnergy.coulomb_tail` corrects.

    Attributes:
        rms_difference: The root mean square over the atoms of the difference, in kJ/mol/nm.
        rms_force: That of PME's forces, in kJ/mol/nm.
        largest_difference: The largest difference on one atom, in kJ/mol/nm.
    """

    rms_difference: float
    rms_force: float
    largest_difference: float

    @property
    def relative(self) -> float:
        """The RMS difference as a fraction of PME's RMS force; NaN if symmetry makes all those forces vanish."""
        return self.rms_difference / self.rms_force if self.rms_force > 1 else np.nan

    def __str__(self) -> str:
        share = "" if np.isnan(self.relative) else f" ({self.relative:.1%} of {self.rms_force:.4g})"
        return (
            f"Wolf and PME electrostatic forces differ by {self.rms_difference:.3g} kJ/mol/nm RMS{share}, "
            f"and by {self.largest_difference:.3g} at most"
        )


def _forces(forces: list[openmm.Force], positions: Floats, box: Floats) -> Floats:
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*box)
    for _ in positions:
        system.addParticle(1.0)
    for force in forces:
        system.addForce(force)
    # Reference would miss pairs in a triclinic box. One thread gives the same figures every time.
    context = probe_context(system, "CPU", {"Threads": "1"})
    context.setPositions(positions)
    return context.getState(forces=True).getForces(asNumpy=True).value_in_unit(KJ_MOL / NM)


def compare_with_ewald(hamiltonian: Hamiltonian, positions: Floats, box: Floats) -> ForceAgreement:
    """Both methods on the charges alone. Exceptions are left out, because they are the same in both."""
    model, none = hamiltonian.model, np.zeros(0)
    ewald = openmm.NonbondedForce()
    ewald.setNonbondedMethod(ewald.PME)
    ewald.setCutoffDistance(min(1.0, hamiltonian.wolf.cutoff))
    ewald.setEwaldErrorTolerance(_EWALD_TOLERANCE)
    ewald.setExceptionsUsePeriodicBoundaryConditions(True)
    for charge in model.charges.tolist():
        ewald.addParticle(charge, 1.0, 0.0)
    for pair in model.exclusions.tolist():
        ewald.addException(*pair, 0.0, 1.0, 0.0)
    no_exceptions = Exceptions(model.exclusions[:0], none, none, none)
    charges = dataclasses.replace(model, c12=0 * model.c12, c6=0 * model.c6, c4=None, exceptions=no_exceptions)
    wolf = portable_forces(dataclasses.replace(hamiltonian, model=charges), None)
    expected = _forces([ewald], positions, box)
    difference = np.linalg.norm(_forces(wolf, positions, box) - expected, axis=1)
    rms_force = np.sqrt(3 * np.mean(expected**2))
    return ForceAgreement(float(np.sqrt(np.mean(difference**2))), float(rms_force), float(difference.max()))
