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

    results = {}
    for name, options in RUNS.items():
        out = arguments.out / name
        results[name] = kb.crystal_surfaces(arguments.cif, arguments.molecule, out=out, **options, **shared)
        print(f"With cutoffs of {name} nm\n{results[name]}\n", flush=True)
    cell = results["1.2"].equilibrium
    assert cell is not None
    options = shared | RUNS["1.0"] | {"faces": ["001"], "cell_duration": 0, "seed": 3}
    same_cell = kb.crystal_surfaces(cell.crystal, arguments.molecule, out=arguments.out / "same-cell", **options)
    print(f"With cutoffs of 1.0 nm, in the cell of 1.2 nm\n{same_cell}\n")
    for label, short in (("in its own cell", results["1.0"]), ("in the same cell", same_cell)):
        a, b = short["001"].total, results["1.2"]["001"].total
        difference = kb.Estimate(a.value - b.value, float(np.hypot(a.error, b.error)), a.unit)
        print(f"Total of (001), 1.0 nm {label} less 1.2 nm: {difference}")


if __name__ == "__main__":
    main()
