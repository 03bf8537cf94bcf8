"""What the net-motion and evaporation reporters add to a droplet on the tuned path, the fastest that we have.

    python benchmarks/cluster_reporters.py [--molecules 1000]

The reporters and the steps between them are timed in one run. Ten molecules are held outside the limit, so that every
report has work to do.
"""

import argparse
import time

import numpy as np
import openmm
from openmm import app

import openmm_kb

INTERVAL = 50


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--molecules", type=int, default=1000)
    parser.add_argument("--reports", type=int, default=15)
    options = parser.parse_args()
    liquid = openmm_kb.build_liquid("benzene", 150, equilibration=0, seed=1, progress=False)
    droplet = openmm_kb.cut_droplet(liquid, options.molecules)
    system = openmm_kb.with_molecular_cutoff(droplet.system, 1.5)
    limit = 1.5 * np.linalg.norm(droplet.positions, axis=1).max()
    for mode in ("tether", "remove"):
        integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.002)
        simulation = app.Simulation(droplet.topology, system, integrator, openmm.Platform.getPlatformByName("CPU"))
        positions = droplet.positions.reshape(-1, 12, 3).copy()
        directions = np.random.default_rng(1).normal(size=(10, 1, 3))
        outside = 1.5 * limit * directions / np.linalg.norm(directions, axis=2, keepdims=True)
        positions[-10:] += outside - positions[-10:].mean(axis=1, keepdims=True)
        simulation.context.setPositions(positions.reshape(-1, 3))
        reporters = [
            openmm_kb.NetMotionReporter(INTERVAL, align=True),
            openmm_kb.EvaporationReporter(None, INTERVAL, mode=mode, radius=limit, factor=0.99),
        ]
        marks = []
        for _ in range(options.reports + 1):
            start = time.perf_counter()
            integrator.step(INTERVAL)
            stepped = time.perf_counter()
            for reporter in reporters:
                reporter.report(simulation, None)
            marks.append((stepped - start, time.perf_counter() - stepped))
        steps, reports = np.median(marks[1:], axis=0)
        print(
            f"{mode}: a step {1e3 * steps / INTERVAL:.2f} ms, both reporters {1e3 * reports:.2f} ms; "
            f"every {INTERVAL} steps they add {reports / steps:.1%} (target: at most 2 %)"
        )


if __name__ == "__main__":
    main()
