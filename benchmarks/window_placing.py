"""Does placing a row of windows' samples by their variance lower the error, and leave the answer as it was?

Both arms take the same number of samples: on a model with a closed form, and on the (001) face of fcc argon, where
`max_duration=duration` keeps the windows even.

    python benchmarks/window_placing.py [--repeats N]
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import openmm

import openmm_kb as kb

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.hard.windows import Row

SAMPLING = {"windows": 9, "duration": 14.4, "equilibration": 1, "timestep": 0.02, "interval": 2}


def argon() -> kb.CleavedSystem:
    cell, repeats = 0.535, (3, 3, 4)
    basis = 0.25 + np.array([[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
    positions = cell * np.concatenate([corner + basis for corner in np.ndindex(repeats)])
    system, force = openmm.System(), openmm.NonbondedForce()
    system.setDefaultPeriodicBoxVectors(*cell * np.diag(repeats))
    for _ in positions:
        system.addParticle(39.95)
        force.addParticle(0, 0.3405, 0.996)
    force.setNonbondedMethod(force.CutoffPeriodic)
    system.addForce(force)
    return kb.cleave(system, positions, lj_cutoff=0.8, backend="numba")


def report(system: str, even: bool, found: list[kb.Estimate]) -> None:
    values, errors = np.array([(each.value, each.error) for each in found]).T
    error, scatter = np.sqrt(np.mean(errors**2)), values.std(ddof=1)
    mean = kb.Estimate(values.mean(), max(error, scatter) / np.sqrt(len(found)))
    placing = "even" if even else "by variance"
    print(f"| {system} | {placing} | {len(found)} | {mean} | {error:.3f} | {scatter:.3f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=6, help="of argon; the model gets 20 times as many")
    repeats = parser.parse_args().repeats
    warnings.simplefilter("ignore", kb.KBWarning)
    print("| System | Samples | Runs | Mean | RMS of the reported errors | Scatter of the runs |")
    print("|---|---|---|---|---|---|")
    model, rng = Row(power=4, skewed=2, width=0.5), np.random.default_rng(0)
    for even in (True, False):
        found = [model.integrand(model.sample(rng, even))[0].integral for _ in range(20 * repeats)]
        report(f"Model, exactly {model.exact():.4f}", even, found)
    cleaved, options = argon(), {"temperature": 20, "workers": 1, "platform": "CPU", "progress": False, **SAMPLING}
    for even in (True, False):
        limit, seeds = SAMPLING["duration"] if even else None, range(even * repeats, (even + 1) * repeats)
        runs = [kb.surface_free_energy(cleaved, seed=seed, max_duration=limit, **options) for seed in seeds]
        report("Argon (001), mJ/m²", even, [run.gamma for run in runs])


if __name__ == "__main__":
    main()
