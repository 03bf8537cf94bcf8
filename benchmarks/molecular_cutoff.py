"""The cutoff on whole molecules: its speed beside OpenMM's own CPU force, and what it does to energy conservation.

    python benchmarks/molecular_cutoff.py [speed] [drift] [--cores 2] [--rounds 5] [--keep FOLDER]

Rivals take turns, round after round, and each time is the median over the rounds. `--keep` stores the warmed droplets.
"""

import argparse
import copy
from functools import partial
from pathlib import Path

import numpy as np
import openmm
from wolf_speed import seconds_per_step, take_turns
from wolf_systems import start

import openmm_kb as kb
from openmm_kb.builders.assemble import assemble
from openmm_kb.core.molecules import degrees_of_freedom
from openmm_kb.core.units import BOLTZMANN, Floats

TIMESTEP, TEMPERATURE = 0.002, 300
DENSITIES = {"benzene": 0.87, "methanol": 0.79}


def droplet(name: str, count: int, cores: int, keep: Path | None) -> tuple[openmm.System, Floats]:
    """A droplet without cutoff, cut from a packed liquid and run for 4 ps with a strong thermostat."""
    system = assemble([(kb.load_molecule(name), count)], None)[1]
    file = None if keep is None else keep / f"{name}-{count}.npy"
    if file and file.exists():
        return system, np.load(file)
    liquid = kb.build_liquid(name, 200, density=DENSITIES[name], equilibration=0, seed=1, progress=False)
    integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, 10, TIMESTEP)
    tuned = kb.with_molecular_cutoff(system, threads=cores)
    context = start(tuned, kb.cut_droplet(liquid, count).positions, integrator, cores)
    integrator.step(2000)
    positions = context.getState(positions=True).getPositions(asNumpy=True)._value
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.save(file, positions)
    return system, positions


def with_atom_cutoff(system: openmm.System) -> openmm.System:
    """OpenMM's fastest form at this range: NonbondedForce, cut off atom by atom with a reaction field."""
    system = copy.deepcopy(system)
    (force,) = (force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))
    force.setNonbondedMethod(force.CutoffNonPeriodic)
    force.setCutoffDistance(1.5)
    return system


def speed(name: str, cores: int, rounds: int, keep: Path | None) -> None:
    system, positions = droplet(name, 1000, cores, keep)
    systems = {
        "with_molecular_cutoff": kb.with_molecular_cutoff(system, 1.5, threads=cores),
        "NonbondedForce, CutoffNonPeriodic": with_atom_cutoff(system),
    }
    rivals = {}
    for label, each in systems.items():
        context = start(each, positions, openmm.LangevinMiddleIntegrator(TEMPERATURE, 1, TIMESTEP), cores)
        context.getIntegrator().step(5)
        rivals[label] = partial(seconds_per_step, context, 100)
    print(f"1,000 molecules of {name}, {len(positions)} atoms, {cores} cores, whole steps")
    ours, theirs = take_turns(rivals, rounds)
    print(f"  {theirs / ours:.2f} times as fast (target: 2)")


def total_energy(context: openmm.Context) -> float:
    """The mean over 100 steps, without the leapfrog's own fluctuation."""
    totals = []
    for _ in range(50):
        context.getIntegrator().step(2)
        state = context.getState(energy=True)
        totals.append((state.getPotentialEnergy() + state.getKineticEnergy())._value)
    return float(np.mean(totals))


def drift(name: str, cores: int, keep: Path | None, blocks: int = 10, steps: int = 1000) -> None:
    """The total energy's change in each block of a run without thermostat, as a temperature: ΔE/(f·k)."""
    count = 3000 // kb.load_molecule(name).system.getNumParticles()
    system, positions = droplet(name, count, cores, keep)
    systems = {f"whole molecules, {r:g} nm": kb.with_molecular_cutoff(system, r, threads=cores) for r in (1.5, 2, 100)}
    systems["with_wolf"] = kb.with_wolf(system, backend="numba", threads=cores)
    print(f"{count} molecules of {name}, {blocks * steps * TIMESTEP:g} ps")
    for label, each in systems.items():
        integrator = openmm.VerletIntegrator(TIMESTEP)
        integrator.setConstraintTolerance(1e-7)
        context = start(each, positions, integrator, cores)
        totals = [total_energy(context)]
        for _ in range(blocks):
            integrator.step(steps - 100)
            totals.append(total_energy(context))
        changes = np.diff(totals) / (steps * TIMESTEP * degrees_of_freedom(system) * BOLTZMANN)
        print(f"  {label:28} {changes.mean():8.4f} ± {changes.std(ddof=1) / blocks**0.5:.4f} K/ps", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["speed", "drift"], help="speed, drift, or by default both")
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    if unknown := set(options.parts) - {"speed", "drift"}:
        parser.error(f"there is no part {unknown.pop()!r}")
    for name in DENSITIES:
        if "speed" in options.parts:
            speed(name, options.cores, options.rounds, options.keep)
        if "drift" in options.parts:
            drift(name, options.cores, options.keep)


if __name__ == "__main__":
    main()
