"""Harmonic wells that stiffen threefold, under each mixing rule, beside the closed form (3N/2) kT ln 3.

python benchmarks/harmonic_change.py
"""

import numpy as np
import openmm

import openmm_kb as kb
from openmm_kb.core.units import BOLTZMANN

ATOMS, TEMPERATURE = 20, 300


def wells(stiffness: float) -> openmm.System:
    """Exclusions make the atoms one molecule."""
    system, pairs = openmm.System(), openmm.NonbondedForce()
    springs = openmm.CustomExternalForce(f"{stiffness / 2}*((x-site)^2+y^2+z^2)")
    springs.addPerParticleParameter("site")
    for atom in range(ATOMS):
        springs.addParticle(system.addParticle(12), [atom])
        pairs.addParticle(0, 1, 0)
    for atom in range(1, ATOMS):
        pairs.addException(0, atom, 0, 1, 0)
    system.addForce(pairs)
    system.addForce(springs)
    return system


def main() -> None:
    print(f"Exact: {1.5 * ATOMS * BOLTZMANN * TEMPERATURE * np.log(3):.2f} kJ/mol")
    positions = np.outer(range(ATOMS), [1, 0, 0])
    settings = {"duration": 40, "equilibration": 2, "timestep": 0.04, "interval": 5, "friction": 8}
    for seed, rule in enumerate(("linear", "nonlinear", "trigonometric", "error-function", "polynomial")):
        mixed = kb.mix_solutes(wells(400), positions, range(ATOMS), wells(1200), mixing=rule, soft_core=False)
        result = kb.mixing_free_energy(
            mixed, temperature=TEMPERATURE, seed=seed, workers=1, platform="Reference", progress=False, **settings
        )
        print(f"{mixed.mixing}: {result.uncorrected}; MBAR {result.integral.mbar}; correction {result.correction}")


if __name__ == "__main__":
    main()
