"""What the kinetic bias adds to an accelerated PME run on the CPU platform, and how it grows with size.

    python benchmarks/kinetic_bias.py [--cache DIR]

Blocks of steps with and without the reporter alternate in one Simulation, so that both see the same machine.
"""

import argparse
import statistics
import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app

import openmm_kb
from openmm_kb.builders.assemble import assemble
from openmm_kb.builders.templates import Molecule

INTERVAL, WINDOW = 10, (-20, -15)


def water() -> Molecule:
    forcefield = app.ForceField("tip3p.xml")
    box = app.Modeller(app.Topology(), [])
    box.addSolvent(forcefield, numAdded=1)
    positions = np.array(box.positions.value_in_unit(openmm.unit.nanometer))
    return Molecule("HOH", box.topology, forcefield.createSystem(box.topology), positions)


def simulation_of(molecule: Molecule, liquid: Any, repeats: tuple[int, int, int]) -> app.Simulation:
    shifts = np.array(list(np.ndindex(repeats))) @ liquid.box
    topology, system = assemble([(molecule, liquid.counts[0] * len(shifts))], liquid.box * np.array(repeats)[:, None])
    integrator = openmm.LangevinMiddleIntegrator(350, 1, 0.001)
    simulation = app.Simulation(
        topology, openmm_kb.accelerate(system), integrator, openmm.Platform.getPlatformByName("CPU")
    )
    simulation.context.setPositions((liquid.positions + shifts[:, None]).reshape(-1, 3))
    simulation.context.setVelocitiesToTemperature(350, 1)
    return simulation


class Timed(openmm_kb.KineticBiasReporter):
    spent = 0.0

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        start = time.process_time()
        super().report(simulation, state)
        self.spent += time.process_time() - start


def overhead(simulation: app.Simulation, blocks: int) -> None:
    bias = Timed(INTERVAL, WINDOW)
    simulation.reporters = [bias]
    simulation.step(2 * INTERVAL)
    bias.spent = 0.0
    times: list[list[float]] = [[], []]
    for block in range(2 * blocks):
        simulation.reporters = [bias] * (block % 2)
        start = time.process_time()
        simulation.step(INTERVAL)
        times[block % 2].append(time.process_time() - start)
    plain, biased = np.array(times)
    ratios = biased / plain - 1
    error = 1.2533 * 1.4826 * np.median(np.abs(ratios - np.median(ratios))) / blocks**0.5
    print(f"  a plain step {1e3 * plain.mean() / INTERVAL:.2f} ms, one application {1e3 * bias.spent / blocks:.2f} ms")
    print(f"  added: {bias.spent / plain.sum():.1%} inside the reporter, {np.median(ratios):.1%} ± {error:.1%} in all")


def cost(simulation: app.Simulation) -> tuple[float, float]:
    """Seconds for one application, and the peak bytes of setting up and applying."""
    state = simulation.context.getState()
    tracemalloc.start()
    bias = openmm_kb.KineticBiasReporter(INTERVAL, WINDOW)
    bias.report(simulation, state)
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = []
    for _ in range(15):
        simulation.step(1)
        start = time.process_time()
        bias.report(simulation, state)
        times.append(time.process_time() - start)
    return statistics.median(times), memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="keep the liquids here")
    parser.add_argument("--blocks", type=int, default=80)
    options = parser.parse_args()
    cases = [
        ("benzoic acid", openmm_kb.load_molecule("benzoic-acid"), 432, 1.12, 15),
        ("water", water(), 2000, 0.98, 15),
    ]
    with tempfile.TemporaryDirectory() as scratch:
        for name, molecule, count, density, target in cases:
            out = (options.cache or Path(scratch)) / molecule.name
            liquid = openmm_kb.build_liquid(
                molecule, count, temperature=350, density=density, equilibration=1, out=out, seed=1, progress=False
            )
            if options.blocks:
                print(f"{count} × {name}, bias every {INTERVAL} steps (target: at most {target} %)")
                small = simulation_of(molecule, liquid, (1, 1, 1))
                overhead(small, options.blocks)
                small.reporters = []
                time_ratio, memory_ratio = np.divide(cost(simulation_of(molecule, liquid, (5, 2, 1))), cost(small))
                print(
                    f"  ten times the size: {time_ratio:.1f} × time, {memory_ratio:.1f} × memory (target: at most 12)"
                )


if __name__ == "__main__":
    main()
