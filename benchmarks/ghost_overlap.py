"""Whether a finished run of spectral_shifts sampled both of its states correctly.

    python benchmarks/ghost_overlap.py RUN_DIRECTORY

For any two states in equilibrium, ln[P_ground(ΔE) / P_excited(ΔE)] = (ΔE − ΔG)/kT. The slope, fitted by logistic
regression to the second half of each stay, so gives the temperature. Its error is a jackknife over cycles.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import optimize, special

from openmm_kb import Estimate
from openmm_kb.core.units import BOLTZMANN


def temperature(gaps: np.ndarray) -> float:
    ground, excited = gaps[:, 1].ravel() - gaps.mean(), gaps[:, 0].ravel() - gaps.mean()

    def cost(line: np.ndarray) -> float:
        return -np.mean(special.log_expit(np.polyval(line, ground)) + special.log_expit(-np.polyval(line, excited)))

    return 1 / (BOLTZMANN * optimize.minimize(cost, [0.1, 0.0]).x[0])


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("run", type=Path)
cycles = np.concatenate([np.load(path) for path in sorted(parser.parse_args().run.glob("replica-*/gaps.npy"))])
relaxed = cycles[:, :, cycles.shape[2] // 2 :].sum(axis=3)
without = [temperature(np.delete(relaxed, k, axis=0)) for k in range(len(relaxed))]
print(f"{len(relaxed)} cycles:", Estimate(temperature(relaxed), np.std(without) * np.sqrt(len(relaxed) - 1), "K"))
