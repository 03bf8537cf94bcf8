"""What a DecompositionReporter with three species adds to a run on the CPU platform, every 500 steps.

    python benchmarks/decomposition.py [CASE...]

Blocks of steps and reports alternate in one Simulation, so that both see the same machine.
"""

import argparse
import io
import time
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit

import openmm_kb

INTERVAL, BLOCK = 500, 10
CASES = ("pme", "water", "accelerated", "wolf", "wolf-numba", "molecular")


def case_of(name: str) -> tuple[app.Topology, openmm.System, np.ndarray]:
    if name == "water":
        pdb = app.PDBFile(str(Path(app.__file__).parent / "data" / "tip3p.pdb"))
        system = app.ForceField("tip3p.xml").createSystem(pdb.topology, app.PME, 0.9 * unit.nanometer)
        return pdb.topology, system, pdb.positions
    topology, system, positions = openmm_kb.build_crystal("benzoic_acid", "benzoic-acid", repeats=(6, 6, 3))
    if name == "accelerated":
        system = openmm_kb.accelerate(system)
    if name.startswith("wolf"):
        system = openmm_kb.with_wolf(system, backend="numba" if name == "wolf-numba" else "openmm")
    return topology, openmm_kb.with_molecular_cutoff(system, 1.5) if name == "molecular" else system, positions


def measure(name: str, rounds: int) -> None:
    topology, system, positions = case_of(name)
    integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.002)
    simulation = app.Simulation(topology, system, integrator, openmm.Platform.getPlatformByName("CPU"))
    simulation.context.setPositions(positions)
    simulation.context.applyConstraints(1e-6)
    simulation.context.setVelocitiesToTemperature(300, 1)
    species = {"tagged": "resid 0", "half": f"resid 1 to {topology.getNumResidues() // 2}"}
    reporter = openmm_kb.DecompositionReporter(io.StringIO(), INTERVAL, species)
    times = []
    for _ in range(rounds + 1):
        start = time.process_time()
        simulation.step(BLOCK)
        middle = time.process_time()
        reporter.report(simulation, simulation.context.getState())
        times.append(((middle - start) / BLOCK, time.process_time() - middle))
    steps, reports = np.array(times[1:]).T
    added = np.percentile(reports / (INTERVAL * steps), [50, 0, 100])
    print(
        f"{name}, {system.getNumParticles()} atoms: a step {1e3 * np.median(steps):.1f} ms, a report "
        f"{1e3 * np.median(reports):.0f} ms, the first {times[0][1]:.1f} s; adds {added[0]:.1%} "
        f"({added[1]:.1%} to {added[2]:.1%}; target: at most 5 %)"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}")
    for case in options.cases or CASES:
        measure(case, options.rounds)
