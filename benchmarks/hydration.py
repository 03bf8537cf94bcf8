"""Hydration free energies beside FreeSolv's calculated values, from FreeSolv's own parameter files.

python benchmarks/hydration.py FOLDER_OF_PRMTOP_FILES OUT
"""

import argparse
import math
from pathlib import Path

import openmm_kb as kb

KCAL = 4.184
# FreeSolv 0.52 (Duarte Ramos Matos et al., J. Chem. Eng. Data 62, 1559, 2017), in kcal/mol.
FREESOLV = {"benzene": (-0.81, 0.02), "methanol": (-3.49, 0.02)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecules", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--target-error", type=float, default=0.15, help="in kcal/mol")
    parser.add_argument("--only", choices=FREESOLV)
    options = parser.parse_args()
    for name in [options.only] if options.only else FREESOLV:
        result = kb.solvation_free_energy(
            options.molecules / f"{name}.prmtop",
            "water",
            solvent_count=305,
            liquid_duration=20,
            duration=24,
            equilibration=3,
            target_error=KCAL * options.target_error,
            out=options.out / name,
            seed=1,
        )
        found, (value, error) = result.integral.total.integral, FREESOLV[name]
        apart = (found.value / KCAL - value) / math.hypot(found.error / KCAL, error)
        print(name, found, result.integral.mbar, f"{apart:+.1f} standard errors", flush=True)


if __name__ == "__main__":
    main()
