"""Do the window sampler's error bars cover a closed form, and do its checks stay quiet when all is well?

Springs stiffen from 1 to 4 at kT = 1, so ΔF = (springs / 2) ln 4. Each coordinate is an autoregressive walk in exact
equilibrium, which leaves only the statistics to be tested. One spring gives strongly skewed samples.

    python benchmarks/window_errors.py
"""

import argparse
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from openmm_kb.core.frames import Frame
from openmm_kb.core.units import Floats
from openmm_kb.runs.directory import RunDirectory
from openmm_kb.sampling.windows.integration import Integral, integrate
from openmm_kb.sampling.windows.job import WindowJob
from openmm_kb.sampling.windows.sampler import sample_windows
from openmm_kb.sampling.windows.samples import Needs, WindowSamples
from openmm_kb.sampling.windows.settings import Budget, end_weighted

CORRELATION = 0.8


@dataclass(frozen=True)
class Springs:
    def enter(self, frame: Frame, origin: float, value: float, seed: int) -> Frame:
        return Frame(np.random.default_rng(seed).normal(size=frame.positions.shape))

    def sample(self, frame: Frame, value: float, samples: int, seed: int) -> tuple[Frame, Floats]:
        kicks = np.random.default_rng(seed).normal(size=(samples, frame.positions.size))
        walk, _ = lfilter([np.sqrt(1 - CORRELATION**2)], [1, -CORRELATION], kicks, 0, CORRELATION * frame.positions)
        return Frame(walk[-1:]), 1.5 * (walk**2).sum(axis=1, keepdims=True) / (1 + 3 * value)


def analyse(samples: WindowSamples) -> tuple[Integral, Needs]:
    return integrate(samples, lambda value, rows: value * rows[:, 0], lambda _, rows: rows, ["all"], 1.0)


def replica(springs: int, budget: Budget, seed: int) -> Integral:
    job = WindowJob("λ", end_weighted(13), Springs(), [(0.0, Frame(np.zeros((1, springs))))], analyse, {})
    with RunDirectory(None, "springs", {}, seed) as run:
        return sample_windows({"springs": job}, run, budget, workers=1, progress=False)["springs"].result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicas", type=int, default=100)
    replicas = parser.parse_args().replicas
    print("| Springs | Samples a window | Method | Mean z | RMS z | Within 2 errors | Runs with a warning |")
    print("|---|---|---|---|---|---|---|")
    for springs, budget in ((10, Budget(5, 5)), (10, Budget(15, 15)), (1, Budget(15, 15)), (10, Budget(3, 60, 0.09))):
        results = [replica(springs, budget, seed) for seed in range(replicas)]
        samples = f"to an error of {budget.target_error}" if budget.target_error else 40 * budget.blocks
        warned = np.mean([bool(each.problems) for each in results])
        for method, estimates in (("TI", [r.total.integral for r in results]), ("MBAR", [r.mbar for r in results])):
            z = np.array([(each.value - springs / 2 * np.log(4)) / each.error for each in estimates])
            figures = f"{z.mean():+.2f} | {np.sqrt(np.mean(z**2)):.2f} | {np.mean(np.abs(z) < 2):.1%} | {warned:.1%}"
            print(f"| {springs} | {samples} | {method} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
