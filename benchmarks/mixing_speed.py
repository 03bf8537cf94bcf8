"""A step in a mixed window beside a plain step, and beside openmmtools' alchemical System if that is installed.

    python benchmarks/mixing_speed.py [MOLECULE] [--waters 1000]

Short blocks of steps alternate between the Systems. Each ratio is the median over the rounds.
"""

import argparse
import importlib.util
import time
from collections.abc import Callable

import numpy as np
import openmm

import openmm_kb as kb
from openmm_kb.builders.water import water

TEMPERATURE, INTERVAL = 298.15, 50


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("molecule", nargs="?", default="benzene")
    parser.add_argument("--waters", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--out", help="a folder in which to keep the solution")
    options = parser.parse_args()
    solute = kb.load_molecule(options.molecule)
    liquid = kb.build_liquid(
        solute, 1, solvent=water(), solvent_count=options.waters, density=1, equilibration=0.2, out=options.out, seed=1
    )
    atoms = range(solute.system.getNumParticles())

    def stepper(system: openmm.System, prepare: Callable[[openmm.Context], object] = id) -> openmm.Context:
        integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, 1, 0.002)
        context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("CPU"))
        context.setPositions(liquid.positions)
        context.setVelocitiesToTemperature(TEMPERATURE, 1)
        prepare(context)
        integrator.step(5)
        return context

    soft = kb.mix_solutes(liquid.system, liquid.positions, b=atoms)
    plain = kb.mix_solutes(liquid.system, liquid.positions, b=atoms, soft_core=False, mixing="polynomial")
    contexts = {
        "plain": stepper(liquid.system),
        "soft core, Lennard-Jones stage": stepper(soft.system, lambda context: soft.set_lambda(context, 0.375)),
        "soft core, Coulomb stage": stepper(soft.system, lambda context: soft.set_lambda(context, 0.875)),
        "no soft core": stepper(plain.system, lambda context: plain.set_lambda(context, 0.5)),
    }
    if importlib.util.find_spec("openmmtools"):
        from openmmtools import alchemy

        region = alchemy.AlchemicalRegion(alchemical_atoms=atoms)
        theirs = alchemy.AbsoluteAlchemicalFactory().create_alchemical_system(liquid.system, region)
        for stage, sterics, charges in (("Lennard-Jones", 0.5, 0.0), ("Coulomb", 1.0, 0.5)):
            state = alchemy.AlchemicalState(lambda_sterics=sterics, lambda_electrostatics=charges)
            contexts[f"openmmtools, {stage} stage"] = stepper(theirs, state.apply_to_context)

    steps, times = 10, {name: [] for name in [*contexts, "a sample"]}
    for _ in range(options.rounds):
        for name, context in contexts.items():
            start = time.perf_counter()
            context.getIntegrator().step(steps)
            times[name].append((time.perf_counter() - start) / steps)
        start = time.perf_counter()
        soft.derivatives(contexts["soft core, Coulomb stage"], 0.875)
        times["a sample"].append(time.perf_counter() - start)
    threads = contexts["plain"].getPlatform().getPropertyValue(contexts["plain"], "Threads")
    print(f"{len(atoms)} of {len(liquid.positions)} atoms, {threads} threads")
    for name, each in times.items():
        low, ratio, high = np.percentile(np.divide(each, times["plain"]), [25, 50, 75])
        print(f"{name:<34}{1e3 * np.median(each):7.2f} ms {ratio:6.2f} (quartiles {low:.2f} to {high:.2f})")
    print(f"A sample is taken every {INTERVAL} steps by default.")


if __name__ == "__main__":
    main()
