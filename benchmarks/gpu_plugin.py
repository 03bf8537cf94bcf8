"""What the GPU plugin adds to a PME run of 432 benzoic acids, and how that grows with size. Needs the plugin.

    python benchmarks/gpu_plugin.py [--platform OpenCL] [--cache DIR]

One application is timed alone, on atoms that stand still, since it is less than the noise between two whole runs.
`--rounds` compares whole runs as well.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import openmm
import openmm_kb_gpu
from openmm import app

import openmm_kb
from openmm_kb.builders.assemble import assemble
from openmm_kb.builders.liquid import Liquid
from openmm_kb.checks.plugin import INTERVAL, Parts, seconds, started, step_times
from openmm_kb.core.platforms import choose_platform

WINDOW = (-20, -15)


def repeated(liquid: Liquid, repeats: tuple[int, int, int]) -> Parts:
    shifts = np.array(list(np.ndindex(repeats))) @ liquid.box
    contents = [(liquid.molecules[0], liquid.counts[0] * len(shifts))]
    topology, system = assemble(contents, liquid.box * np.array(repeats)[:, None])
    return topology, system, (liquid.positions + shifts[:, None]).reshape(-1, 3)


def bias_alone(parts: Parts, platform: openmm.Platform, precision: str) -> app.Simulation:
    """A Simulation whose step is one application and nothing else."""
    topology, source, positions = parts
    system, periodic = openmm.System(), openmm.HarmonicBondForce()
    for atom in range(source.getNumParticles()):
        system.addParticle(source.getParticleMass(atom))
    system.setDefaultPeriodicBoxVectors(*source.getDefaultPeriodicBoxVectors())
    periodic.setUsesPeriodicBoundaryConditions(True)
    system.addForce(periodic)
    openmm_kb_gpu.add_kinetic_bias(system, topology, 1, WINDOW, pair_system=source, max_share=None)
    integrator = openmm.CustomIntegrator(0.001)
    integrator.addUpdateContextState()
    simulation = started((topology, system, positions), integrator, platform, {"Precision": precision})
    simulation.step(2)  # compiles the kernels, and lets the pair list grow
    return simulation


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--platform", default="OpenCL")
    parser.add_argument("--precision", nargs="+", default=["single", "mixed", "double"])
    parser.add_argument("--rounds", type=int, default=0, help="of whole runs, in single precision")
    parser.add_argument("--cache", type=Path, help="keep the liquid here")
    options = parser.parse_args()
    platform = choose_platform(options.platform)
    with tempfile.TemporaryDirectory() as scratch:
        out = (options.cache or Path(scratch)) / "BZA"
        liquid = openmm_kb.build_liquid(
            "benzoic-acid", 432, temperature=350, density=1.12, equilibration=1, out=out, seed=1, progress=False
        )
    small, large = repeated(liquid, (1, 1, 1)), repeated(liquid, (5, 2, 1))
    print(f"432 benzoic acids, bias every {INTERVAL} steps (targets: at most 5 %, and 12 × at ten times the size)")
    for precision in options.precision:
        plain = started(small, openmm.LangevinMiddleIntegrator(350, 1, 0.001), platform, {"Precision": precision})
        plain.step(2)
        runs = (plain, 3), (bias_alone(small, platform, precision), 10), (bias_alone(large, platform, precision), 2)
        step, once, tenfold = np.median([[seconds(*run) for run in runs] for _ in range(7)], axis=0)
        print(
            f"  {precision}: a plain step {1e3 * step:.1f} ms, one application {1e3 * once:.2f} ms, which adds "
            f"{once / (INTERVAL * step):.1%}; ten times the size {tenfold / once:.1f} ×",
            flush=True,
        )
    if options.rounds:
        times = step_times(small, platform, WINDOW, options.rounds)
        for name, added in zip(("plugin", "reporter"), times[:, 1:].T / times[:, 0] - 1, strict=True):
            print(f"  whole runs: the {name} adds {added.mean():.1%} ± {added.std(ddof=1) / len(added) ** 0.5:.1%}")


if __name__ == "__main__":
    main()
