"""The built-in molecules' force field and Sage, on liquids and crystals, to be set beside experiment.

python benchmarks/force_fields.py liquids
python benchmarks/force_fields.py crystals benzene.cif urea.cif ...
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import openmm

import openmm_kb as kb
from openmm_kb.builders.assemble import assemble
from openmm_kb.core.internals import bare
from openmm_kb.core.timeseries import mean_estimate
from openmm_kb.core.units import Floats
from openmm_kb.crystals.match import match_crystal
from openmm_kb.runs.contexts import dynamics_context, probe_context

TEMPERATURE, RT, CUTOFF, TIMESTEP = 298.15, 2.479, 0.9, 0.002
LIQUIDS = {  # SMILES, molecules, and the density to pack at
    "methanol": ("CO", 120, 0.79),
    "benzene": ("c1ccccc1", 64, 0.87),
    "pyridine": ("c1ccncc1", 64, 0.98),
    "dmso": ("CS(C)=O", 72, 1.10),
}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("what", choices=["liquids", "crystals"])
parser.add_argument("files", nargs="*", type=Path)
parser.add_argument("--only", nargs="+", choices=LIQUIDS, default=list(LIQUIDS))
parser.add_argument("--duration", type=float, default=20, help="ps of each liquid, after half as long to settle")
parser.add_argument("--molecule", help="the crystals' force field; by default Sage")
options = parser.parse_args()


def sampled(system: openmm.System, positions: Floats, platform: str | None, duration: float, friction: float) -> Floats:
    """Potential energies and volumes, every 0.1 ps."""
    integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, friction, TIMESTEP)
    context = dynamics_context(system, integrator, platform, seed=1)
    context.setPositions(positions)
    context.setVelocitiesToTemperature(TEMPERATURE, 1)
    integrator.step(round(duration / 2 / TIMESTEP))
    rows = []
    for _ in range(round(10 * duration)):
        integrator.step(round(0.1 / TIMESTEP))
        state = context.getState(energy=True)
        rows.append((bare(state.getPotentialEnergy()), bare(state.getPeriodicBoxVolume())))
    return np.array(rows).T


def liquid(source: str, count: int, density: float) -> tuple[kb.Estimate, kb.Estimate]:
    """The density, and the enthalpy of vaporization into an ideal gas."""
    molecule = kb.load_molecule(source)
    built = kb.build_liquid(molecule, count, density=density, equilibration=0, cutoff=CUTOFF, seed=1, progress=False)
    built.system.addForce(openmm.MonteCarloBarostat(1.01325, TEMPERATURE, 20))
    energies, volumes = sampled(built.system, built.positions, None, options.duration, 5)
    gas = mean_estimate(sampled(assemble([(molecule, 1)], None)[1], molecule.positions, "Reference", 400, 10)[0])
    dense = mean_estimate(energies / count)
    enthalpy = kb.Estimate(gas.value - dense.value + RT, float(np.hypot(gas.error, dense.error)))
    return mean_estimate(density * np.linalg.det(built.box) / volumes), enthalpy


def minimum(system: openmm.System, positions: Floats, platform: str) -> float:
    context = probe_context(system, platform)
    context.setPositions(positions)
    openmm.LocalEnergyMinimizer.minimize(context, 1.0, 500)
    return bare(context.getState(energy=True).getPotentialEnergy())


def lattice_energy(path: Path) -> float:
    """For a crystal of one species. Its atoms relax in the file's cell, and one molecule relaxes in vacuum."""
    topology, system, positions = kb.build_crystal(path, options.molecule, constraints=False)
    (molecule,) = match_crystal(kb.read_crystal(path), options.molecule).species
    alone = minimum(molecule.system, positions[: molecule.system.getNumParticles()], "Reference")
    return alone - minimum(system, positions, "CPU") / topology.getNumResidues()


warnings.simplefilter("ignore", kb.KBWarning)
if options.what == "liquids":
    print("| Liquid | Force field | Density, g/cm³ | Enthalpy of vaporization, kJ/mol |")
    for name in options.only:
        smiles, count, density = LIQUIDS[name]
        for label, source in (("CGenFF", name), ("Sage", f"smiles:{smiles}")):
            print(f"| {name} | {label} | {' | '.join(map(str, liquid(source, count, density)))} |", flush=True)
for path in options.files:
    print(f"| {path.stem} | {lattice_energy(path):.1f} kJ/mol |", flush=True)
