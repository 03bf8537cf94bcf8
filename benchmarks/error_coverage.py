"""Do the error bars cover the truth, on easy and on hard cases with known answers? Takes about four minutes.

z is the deviation over the reported error. Among runs with no warning, 90 % should lie within two errors and the RMS z
should be at most 1.25. At most 10 % of easy runs should warn. The cases are in tests/support/hard.

    python benchmarks/error_coverage.py [--seed N] [--only Windows]
"""

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.hard.measure import CASES, EASY, summary

REPEATS = {"Means": 500, "Windows": 80, "Profiles": 120, "Likelihoods": 150, "Committor histograms": 500}


def figures(scores: list[tuple[np.ndarray, np.ndarray]]) -> str:
    warn, within, rms = summary(scores)
    _, all_within, _ = summary([(z, np.zeros_like(warned)) for z, warned in scores])
    missed = np.concatenate([(np.abs(z) > 2).mean(axis=1) * ~warned for z, warned in scores]).mean()
    quiet = "– | –" if np.isnan(rms) else f"{100 * within:.0f} | {rms:.2f}"
    return f"{100 * warn:.0f} | {quiet} | {100 * missed:.1f} | {100 * all_within:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=2024)
    parser.add_argument("--only", choices=list(REPEATS), nargs="+", default=list(REPEATS))
    options = parser.parse_args()
    for estimator in options.only:
        print(f"\n### {estimator}, {REPEATS[estimator]} runs a case\n")
        print("| Fault | Case | Warn, % | Rest: within 2, % | Rest: RMS z | Silent misses, % | All: within 2, % |")
        print("|---|---|---|---|---|---|---|")
        found = {}
        for case in (case for case in CASES if case.estimator == estimator):
            found[case] = case.scores(REPEATS[estimator], options.seed)
            print(f"| {case.fault} | {case.name}{' †' * case.new} | {figures([found[case]])} |", flush=True)
        groups = {
            "All easy": [case for case in found if case.fault == EASY],
            "All hard": [case for case in found if case.fault != EASY],
            "All hard †": [case for case in found if case.fault != EASY and case.new],
        }
        for name, cases in groups.items():
            print(f"| **{name}** | | {figures([found[case] for case in cases])} |", flush=True)


if __name__ == "__main__":
    main()
