"""The (111) surface of the Broughton-Gilmer fcc crystal, from the user's own CustomNonbondedForce.

The documentation of the LAMMPS CLEAVING package gives 2.15605 ε/σ² for the unrelaxed surface at density 1.05603,
and 2.095 ± 0.007 at T* = 0.1. With σ = 1 nm, ε = 1 kJ/mol and m = 1 dalton, OpenMM's units are the reduced ones.

    python examples/broughton_gilmer.py --out broughton_gilmer
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import openmm
from openmm import unit

import openmm_kb as kb

DENSITY = 1.05603
KELVIN = (1 * unit.kilojoule_per_mole / unit.MOLAR_GAS_CONSTANT_R).value_in_unit(unit.kelvin)  # ε/k
MJ_M2 = 1e24 / 6.02214076e23  # ε/σ²
POTENTIAL = "select(step(2.3 - r), 4*(r^-12 - r^-6) + 0.016132, 3136.6*r^-12 - 68.069*r^-6 - 0.083312*r^2 + 0.74689)"


def crystal(cells: tuple[int, int, int]) -> tuple[openmm.System, np.ndarray]:
    """An fcc crystal with (111) layers normal to z, from cells of three layers of two atoms; z = 0 lies in a gap."""
    cell = (np.sqrt(2) / DENSITY) ** (1 / 3) * np.sqrt([1, 3, 6])
    basis = [(half, (half + layer / 3) % 1, (layer + 0.5) / 3) for layer in range(3) for half in (0, 0.5)]
    positions = np.array([np.add(corner, site) for corner, site in itertools.product(np.ndindex(cells), basis)]) * cell
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*np.diag(cell * cells))
    force = openmm.CustomNonbondedForce(POTENTIAL)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(2.5)
    for _ in positions:
        system.addParticle(1.0)
        force.addParticle([])
    system.addForce(force)
    return system, positions


def reduced(estimate: kb.Estimate) -> kb.Estimate:
    return kb.Estimate(estimate.value / MJ_M2, estimate.error / MJ_M2, "ε/σ²")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--quick", action="store_true", help="a small crystal and a short run")
    parser.add_argument("--n", type=int, default=4, help="the power in f = λⁿ")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()

    cleaved = kb.cleave(*crystal((5, 3, 3) if options.quick else (5, 3, 4)), n=options.n)
    print(f"Unrelaxed: {kb.static_surface_energy(cleaved, platform='Reference') / MJ_M2:.5f} ε/σ² (published: 2.15605)")
    length = {"windows": 5, "duration": 0.8, "equilibration": 0.8, "interval": 2, "friction": 10, "workers": 1}
    if not options.quick:
        length = {"windows": 13, "duration": 20, "equilibration": 3, "interval": 10, "workers": options.workers}
    result = kb.surface_free_energy(
        cleaved,
        temperature=0.1 * KELVIN,
        timestep=0.01,
        target_error=None if options.quick else 0.001 * MJ_M2,
        out=options.out,
        seed=options.seed,
        **length,
    )
    print(f"T* = 0.1: {reduced(result.gamma)} (published: 2.095 ± 0.007)")
    print(f"By MBAR: {reduced(result.mbar)}; hysteresis {reduced(result.hysteresis)}")
    result.plot(options.out / "integrands.png")


if __name__ == "__main__":
    main()
