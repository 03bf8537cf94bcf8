"""Three faces of naphthalene at 200 K, and one of them again with n = 2 in place of n = 4."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import openmm_kb as kb

# With n = 2 the surfaces press into each other's cores at far smaller λ than with n = 4.
SQUARE_WINDOWS = [0, 0.0005, 0.002, 0.007, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cif")
    parser.add_argument("molecule")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--duration", type=float, default=8.0, help="ps in each window; raise it to carry on")
    parser.add_argument("--coulomb-cutoff", type=float, default=1.2, help="nm; the paper's 1.4 takes twice as long")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    shared: dict[str, Any] = {"temperature": 200, "equilibration": 1.5, "target_error": 2.0}
    shared |= {"duration": arguments.duration, "coulomb_cutoff": arguments.coulomb_cutoff, "workers": arguments.workers}

    faces = ["001", "110", "20-1"]
    quartic = kb.crystal_surfaces(
        arguments.cif,
        arguments.molecule,
        faces,
        windows=11,
        cell_duration=40,
        pressure=1.0,
        out=arguments.out / "n4",
        seed=1,
        **shared,
    )
    print(quartic, flush=True)
    assert quartic.equilibrium is not None
    mean = quartic.equilibrium.crystal
    square = kb.crystal_surfaces(
        mean,
        arguments.molecule,
        ["001"],
        n=2,
        windows=SQUARE_WINDOWS,
        cell_duration=0,
        out=arguments.out / "n2",
        seed=2,
        **shared,
    )
    print(square)
    a, b = square["001"].gamma, quartic["001"].gamma
    print("\nγ(001), n = 2 less n = 4:", kb.Estimate(a.value - b.value, float(np.hypot(a.error, b.error)), a.unit))


if __name__ == "__main__":
    main()
