"""Naphthalene at 200 K: three faces with cutoffs of 1.0 nm, and (001) again with 1.2 nm and another damping."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import openmm_kb as kb

RUNS: dict[str, dict[str, Any]] = {
    "1.0": {"faces": ["001", "110", "20-1"], "alpha": 2.0, "coulomb_cutoff": 1.0, "lj_cutoff": 1.0, "seed": 1},
    "1.2": {"faces": ["001"], "alpha": 0.75, "coulomb_cutoff": 1.2, "lj_cutoff": 1.2, "seed": 2},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cif")
    parser.add_argument("molecule")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--duration", type=float, default=8.0, help="ps in each window; raise it to carry on")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    shared: dict[str, Any] = {"temperature": 200, "pressure": 1.0, "cell_duration": 40, "workers": arguments.workers}
    shared |= {"windows": 11, "equilibration": 1.5, "duration": arguments.duration}

    results = []
    for name, options in RUNS.items():
        result = kb.crystal_surfaces(arguments.cif, arguments.molecule, out=arguments.out / name, **options, **shared)
        print(f"With cutoffs of {name} nm\n{result}\n", flush=True)
        results.append(result["001"])
    for part in ("gamma", "total"):
        a, b = (getattr(result, part) for result in results)
        print(
            f"{part} of (001), 1.0 nm less 1.2 nm:", kb.Estimate(a.value - b.value, float(np.hypot(a.error, b.error)))
        )


if __name__ == "__main__":
    main()
