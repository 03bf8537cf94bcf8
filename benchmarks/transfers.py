"""What would starve a GPU, counted for each driver: Contexts, and arrays of all atoms to or from the host.

    python benchmarks/transfers.py [--platform OpenCL] [DRIVER ...]

The counts depend on a driver's intervals, which are left at their defaults, and not on the size of the System. So 27
argon atoms will do. Workers are threads, so that one process sees all that they do. Only the public interface is used:
put another version first on PYTHONPATH to count for that.
"""

import argparse
import sys
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app

import openmm_kb as kb

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support.counting import counting

STEP, KELVIN = 0.01, 80.0
BOX = 1.2 * np.eye(3)
GRID = 0.4 * np.array(list(np.ndindex(3, 3, 3))) + 0.2
GAP = kb.Distance(0, 1)
NEAR, FAR = kb.Basin(GAP, high=0.355), kb.Basin(GAP, low=0.45)
QUIET: dict[str, Any] = {"seed": 1, "progress": False}
HERE: dict[str, Any] = {"workers": 1, **QUIET}


def argon() -> tuple[app.Topology, openmm.System]:
    topology, system, force = app.Topology(), openmm.System(), openmm.NonbondedForce()
    chain = topology.addChain()
    for index in range(len(GRID)):
        topology.addAtom("Ar", app.element.argon, topology.addResidue("CUB" if index < 9 else "AR", chain))
        system.addParticle(39.95)
        force.addParticle(0, 0.3405, 1.5 if index < 9 else 0.996)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(0.55)
    system.addForce(force)
    system.setDefaultPeriodicBoxVectors(*BOX)
    topology.setPeriodicBoxVectors(BOX)
    return topology, system


def windows(interval: int, step: float = STEP) -> dict[str, Any]:
    """Three windows, with one block of 20 samples in each sweep."""
    return {"windows": 3, "duration": 40 * interval * step, "equilibration": 40 * step, "timestep": step}


def faces(platform: str, workers: int) -> None:
    """Three Systems share the workers. The interval is 1 and not the default, so only the Contexts are of interest."""
    model = {"coulomb_cutoff": 0.69, "lj_cutoff": 0.69, "alpha": 2.5, "temperature": 100, "cell_duration": 0.2}
    sampling = {"windows": 5, "duration": 0.04, "timestep": 0.001, "equilibration": 0.004, "interval": 1}
    with ThreadPoolExecutor(workers) as pool:
        options: dict[str, Any] = {"platform": platform, "workers": pool, **model, **sampling, **QUIET}
        kb.crystal_surfaces("benzene", "benzene", ["010", "100", "001"], **options)


def drivers(platform: str, out: Path) -> dict[str, Callable[[], object]]:
    topology, system = argon()
    integrator = openmm.LangevinMiddleIntegrator(KELVIN, 1, STEP)
    own = app.Simulation(topology, system, integrator, openmm.Platform.getPlatform(platform))
    own.context.setPositions(GRID)
    path = np.array([GRID] * 5)
    path[:, 1, 2] += np.linspace(-0.06, 0.06, 5)
    swapped = GRID[[0, 4, 2, 3, 1, *range(5, len(GRID))]]
    melted = kb.Basin(lambda positions, box: np.abs(positions - GRID).max(), low=1.0)
    there: dict[str, Any] = {"temperature": KELVIN, "platform": platform, **HERE}
    biased: dict[str, Any] = {"window": (-1.0, -0.5), "timestep": STEP, "duration": 20, "equilibration": 1, **there}
    biased["frame_time"] = 500 * STEP  # the default of run_cluster, in steps
    cleaved = kb.cleave(system, GRID, lj_cutoff=0.55, coulomb_cutoff=0.55, compare_forces=False)
    return {
        "shoot": lambda: kb.shoot(own, NEAR, FAR, out=out / "shots", shots=16, **HERE),
        "shoot_committors": lambda: kb.shoot_committors(own, [GRID] * 3, NEAR, FAR, shots=10, **HERE),
        "find_start": lambda: kb.find_start(own, path, NEAR, FAR, **HERE),
        "sample_surface": lambda: kb.sample_surface(
            own, GAP, GRID, value=0.4, tolerance=0.02, points=2, chains=1, moves=2, **HERE
        ),
        "measure_basins": lambda: kb.measure_basins(own, GAP, GRID, swapped, steps=500, sigmas=1e-6, **QUIET),
        "steered_path": lambda: kb.steered_path(own, GAP, 0.5, steps=1000, frames=20, **QUIET),
        "targeted_path": lambda: kb.targeted_path(own, path[0], steps=1000, frames=20, force_constant=100, **QUIET),
        "melting_path": lambda: kb.melting_path(own, 300, melted, **QUIET),
        "umbrella_sampling": lambda: kb.umbrella_sampling(
            own, GAP, [0.38, 0.42], duration=1000 * STEP, equilibration=40 * STEP, **HERE
        ),
        "equilibrium_path_sampling": lambda: kb.equilibrium_path_sampling(
            own, GAP, [0.38, 0.42], moves=40, equilibration_moves=0, **HERE
        ),
        "spectral_shifts": lambda: kb.spectral_shifts(
            own, kb.ghost_system(system, [0], pair_epsilon_scale=1.1), cycles=1, replicas=2, dwell=500 * STEP, **HERE
        ),
        "mixing_free_energy": lambda: kb.mixing_free_energy(
            kb.mix_solutes(system, GRID, b=[0]), **windows(50), **there
        ),
        "surface_free_energy": lambda: kb.surface_free_energy(
            cleaved, **windows(25, 0.002), **{**there, "temperature": 5}
        ),
        "compare_bias": lambda: kb.compare_bias(topology, system, GRID, BOX, pressure=None, **biased),
        "run_cluster": lambda: kb.run_cluster(topology, system, GRID, BOX, species="CUB", pressure=None, **biased),
        "build_liquid": lambda: kb.build_liquid(
            "methanol", 40, cutoff=0.5, equilibration=1.0, platform=platform, **QUIET
        ),
        "crystal_surfaces, 4 workers": lambda: faces(platform, 4),
        "crystal_surfaces, 8 workers": lambda: faces(platform, 8),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="DRIVER", help="the start of a driver's name; by default all")
    parser.add_argument("--platform", default="OpenCL")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", kb.KBWarning)  # the runs are too short for their results
    print("| Driver | Contexts | Steps | Per 1,000 steps: positions | velocities | forces | uploads | in all |")
    print("|---|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as out:
        for name, run in drivers(arguments.platform, Path(out)).items():
            if arguments.names and not name.startswith(tuple(arguments.names)):
                continue
            with counting(arguments.platform) as counts:
                run()
            transfers = (counts.positions, counts.velocities, counts.forces, counts.uploads, counts.transfers)
            rates = " | ".join(f"{1000 * number / counts.steps:.0f}" for number in transfers)
            print(f"| `{name}` | {counts.contexts} | {counts.steps} | {rates} |", flush=True)


if __name__ == "__main__":
    main()
