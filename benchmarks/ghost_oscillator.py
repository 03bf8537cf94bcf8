"""spectral_shifts on a displaced harmonic oscillator, against its closed form; and whether its errors are right.

    python benchmarks/ghost_oscillator.py [--runs 40]

Each run is independent. If the errors are right, the runs' deviations from the exact value, in units of their own
errors, have a root mean square of one.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

import openmm_kb

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.oscillators import REORGANISATION, SHIFT, oscillator, relaxation, well

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--runs", type=int, default=40)
runs = parser.parse_args().runs

warnings.simplefilter("ignore", openmm_kb.KBWarning)  # counted below
options = {"dwell": 6, "interval": 10, "cycles": 25, "replicas": 2, "workers": 1, "progress": False}
results = [openmm_kb.spectral_shifts(oscillator(), well(SHIFT), seed=k, **options).part("total") for k in range(runs)]

for name, factor in (("absorption", 1), ("emission", -1), ("stokes", 2)):
    values, errors = np.array([(getattr(each, name).value, getattr(each, name).error) for each in results]).T
    mean, exact = openmm_kb.Estimate(values.mean(), values.std(ddof=1) / runs**0.5), factor * REORGANISATION
    print(f"{name}: {mean} cm⁻¹, exact {exact:.1f}; rms z {np.sqrt(np.mean(((values - exact) / errors) ** 2)):.2f}")

for name, curves in {
    "after excitation": [each.time_dependent() for each in results],
    "linear response, ground": [each.linear_response() for each in results],
    "linear response, excited": [each.linear_response("excited") for each in results],
}.items():
    exact = REORGANISATION * (2 * relaxation(curves[0].x) - 1)
    values, errors = np.array([curve.y for curve in curves]), np.array([curve.error for curve in curves])
    mean = openmm_kb.Estimate(values[:, 3].mean(), values[:, 3].std(ddof=1) / runs**0.5)
    rms = np.sqrt(np.mean(((values - exact) / errors) ** 2))
    print(f"{name}, at {curves[0].x[3]:g} ps: {mean} cm⁻¹, exact {exact[3]:.1f}; rms z over all times {rms:.2f}")
print(f"runs that warned of a drift: {sum(bool(each.problems) for each in results)} of {runs}")
