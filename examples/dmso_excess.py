"""The excess free energy of liquid DMSO under each mixing rule (Cazade et al., Mol. Simul. 37, 43, 2011, figures 9-11).

One molecule is taken out of the pure liquid at constant pressure. The paper has −30.3 kJ/mol for its rigid model,
and quotes −29.7 from experiment. The force field here is CHARMM36, or that of your own file.

    python examples/dmso_excess.py --out dmso
"""

import argparse
import warnings
from pathlib import Path

import openmm_kb as kb

RULES = ("linear", "nonlinear:6", "trigonometric", "error-function", "polynomial:6")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("dmso"))
    parser.add_argument("--molecule", default="dmso", help="a built-in name, or a prmtop or top file")
    parser.add_argument("--count", type=int, default=120, help="molecules; the paper has 431")
    parser.add_argument("--cutoff", type=float, default=1.0, help="nm")
    parser.add_argument("--duration", type=float, default=100.0, help="ps in each window")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    options = parser.parse_args()
    settings = {
        "solvent_count": options.count - 1,
        "cutoff": options.cutoff,
        "liquid_duration": min(50.0, options.duration),
        "windows": 13,
        "duration": options.duration,
        "equilibration": options.duration / 8,
        "timestep": 0.004,
    }
    paths = {"soft core": ("linear", True), **{rule: (rule, False) for rule in RULES}}
    if options.quick:
        settings = {"solvent_count": 14, "cutoff": 0.5, "liquid_duration": 0.1, "windows": 3, "workers": 1}
        settings |= {"duration": 0.01, "equilibration": 0, "interval": 1, "timestep": 0.0002}
        paths = {"soft core": paths["soft core"]}

    results = {}
    for seed, (name, (mixing, soft_core)) in enumerate(paths.items()):
        out = options.out / name.replace(":", "-").replace(" ", "-")
        with warnings.catch_warnings(action="ignore", category=kb.KBWarning):  # they are printed with the result
            results[name] = kb.solvation_free_energy(
                options.molecule, options.molecule, mixing=mixing, soft_core=soft_core, out=out, seed=seed, **settings
            )
        print(f"{results[name]}\n", flush=True)
    kb.plot_integrands(results, options.out / "integrands.png")


if __name__ == "__main__":
    main()
