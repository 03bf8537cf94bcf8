"""The kinetic energy and degrees of freedom that count towards a Simulation's temperature."""

import numpy as np
from openmm import app

from openmm_kb.core.molecules import (
    Molecules,
    atom_degrees_of_freedom,
    degrees_of_freedom,
    find_molecules,
    particle_masses,
)
from openmm_kb.core.removed import cluster_status, present_molecules
from openmm_kb.core.units import Floats


class Thermometer:
    """Leaves out the molecules that have been removed, and the net motions that are held at zero."""

    def __init__(self, simulation: app.Simulation) -> None:
        self._masses, self._freedom = particle_masses(simulation.system), atom_degrees_of_freedom(simulation.system)
        self._held = round(self._freedom.sum()) - degrees_of_freedom(simulation.system)
        self._molecules: Molecules | None = None

    def read(self, simulation: app.Simulation, velocities: Floats) -> tuple[float, int]:
        masses, freedom = self._masses, self._freedom
        if (present := present_molecules(simulation)) is not None:
            self._molecules = self._molecules or find_molecules(simulation.system)
            counted = present[self._molecules.of_atom]
            masses, freedom = masses * counted, freedom * counted
        kinetic = 0.5 * float(masses @ np.einsum("ax,ax->a", velocities, velocities))
        return kinetic, round(freedom.sum()) - max(self._held, cluster_status(simulation).held)
