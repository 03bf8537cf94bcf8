"""What a GhostReporter every 50 steps adds to a PME run on the CPU platform.

    python benchmarks/ghost_speed.py [--blocks 10] [--cache DIR] [--accelerate]

One benzene in methanol. Each block is 50 steps and then one report from each reporter, each timed by itself. The
reporters only read from the Simulation, so their own time is all that they add.
"""

import argparse
import io
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import openmm
from openmm import app

import openmm_kb
from openmm_kb.builders.assemble import assemble
from openmm_kb.core.read_pair_model import read_pair_model
from openmm_kb.solvation.spectra.ghost_lj import table_force

INTERVAL = 50


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def measure(name: str, topology: app.Topology, system: openmm.System, positions: np.ndarray, blocks: int) -> None:
    integrator = openmm.LangevinMiddleIntegrator(298.15, 1, 0.002)
    stepped = openmm_kb.accelerate(system) if arguments.accelerate else system
    simulation = app.Simulation(topology, stepped, integrator, openmm.Platform.getPlatformByName("CPU"))
    simulation.context.setPositions(positions)
    atoms = [atom.index for atom in topology.atoms() if atom.element.symbol == "C"][:6]
    charges = -0.115 + 0.1 * np.cos(np.arange(6) * np.pi / 3)
    atomic = {"sigma_scale": 1.05, "epsilon_scale": 1.07}
    changes = {
        "pair scales": {"pair_sigma_scale": 1.05, "pair_epsilon_scale": 1.07},
        "charges": {"charges": charges},
        "σ and ε": atomic,
        "charges, σ, ε and a bond": {"charges": charges, **atomic, "bonded": {tuple(atoms[:2]): {"length": 0.143}}},
    }
    works = {"steps": partial(simulation.step, INTERVAL)}
    for label, options in changes.items():
        reporter = openmm_kb.GhostReporter(io.StringIO(), INTERVAL, openmm_kb.ghost_system(system, atoms, **options))
        works[label] = partial(reporter.report, simulation, None)
    rounds = [{label: seconds(work) for label, work in works.items()} for _ in range(blocks + 1)][1:]
    step = 1000 * statistics.median(each["steps"] for each in rounds) / INTERVAL
    print(f"{name}, {len(positions):,} atoms: {step:.2f} ms a step")
    for label in changes:
        shares = [100 * each[label] / each["steps"] for each in rounds]
        print(f"    {label}: adds {statistics.median(shares):.1f} % (from {min(shares):.1f} to {max(shares):.1f})")


def with_tables(system: openmm.System) -> openmm.System:
    """The same Lennard-Jones terms as tables in a custom force, which is how CHARMM's files give them."""
    model, result = read_pair_model(system), openmm.XmlSerializer.clone(system)
    standard = next(force for force in result.getForces() if isinstance(force, openmm.NonbondedForce))
    result.addForce(table_force(standard, model.types, model.c12, model.c6, model.exclusions))
    for atom, charge in enumerate(model.charges):
        standard.setParticleParameters(atom, charge, 1, 0)
    return result


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--blocks", type=int, default=10)
parser.add_argument("--cache", type=Path, help="a folder that keeps the liquid between runs")
parser.add_argument("--accelerate", action="store_true", help="run the accelerated System")
arguments = parser.parse_args()

small = openmm_kb.build_liquid(
    "benzene", 1, solvent="methanol", solvent_count=124, cutoff=0.9, equilibration=2, out=arguments.cache, seed=1
)
measure("NonbondedForce", small.topology, small.system, small.positions, arguments.blocks)
measure("Tables", small.topology, with_tables(small.system), small.positions, arguments.blocks)
kinds = [(openmm_kb.load_molecule("benzene"), 8), (openmm_kb.load_molecule("methanol"), 8 * 124)]
copies = small.positions + (np.array(list(np.ndindex(2, 2, 2))) @ small.box)[:, None]
large = np.vstack([copies[:, :12].reshape(-1, 3), copies[:, 12:].reshape(-1, 3)])
topology, system = assemble(kinds, 2 * small.box)
measure("NonbondedForce", topology, system, large, arguments.blocks)
measure("Tables", topology, with_tables(system), large, arguments.blocks)
