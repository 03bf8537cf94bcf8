"""The symmetry index of all pairs of 1,000 benzenes, with 12 numberings each, beside plain NumPy. One thread.

python benchmarks/symmetry_speed.py
"""

import statistics
import sys
import time
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import openmm_kb as kb

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.rigid_molecules import masses_of, placed, plain_index, ring_numberings, topology_of

COUNT, PLAIN_ROWS, ROUNDS = 1000, 20, 3


def main() -> None:
    rng, topology, masses = np.random.default_rng(0), topology_of("benzene", COUNT), masses_of(topology_of("benzene"))
    rigid = placed("benzene", rng.uniform(0, 5.3, (COUNT, 3)), Rotation.random(COUNT, rng))
    positions = rigid + rng.normal(0, 0.004, rigid.shape)
    molecules, orders = positions.reshape(COUNT, 12, 3), ring_numberings()

    def analysed(frame: np.ndarray, **options: object) -> float:
        return kb.trajectory_structure(kb.Frame(frame, 5.3 * np.eye(3)), topology, progress=False, **options)["G"][0]

    def plain() -> float:
        return np.mean([plain_index(molecules[k], molecules, masses, orders) for k in range(PLAIN_ROWS)])

    jobs = {
        "vibrating": (lambda: analysed(positions, axes={}, atom_pairs={}), 1),
        "rigid": (lambda: analysed(rigid, axes={}, atom_pairs={}), 1),
        "vibrating, with the default axes and atom pairs": (lambda: analysed(positions), 1),
        f"plain NumPy, scaled from {PLAIN_ROWS * COUNT:,} pairs": (plain, (COUNT - 1) / 2 / PLAIN_ROWS),
    }
    analysed(positions)
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(ROUNDS):
        for name, (job, scale) in jobs.items():
            start = time.perf_counter()
            job()
            seconds[name].append(scale * (time.perf_counter() - start))
    *_, slowest = medians = [statistics.median(values) for values in seconds.values()]
    for name, median in zip(jobs, medians, strict=True):
        print(f"{name}: {median:.2f} s a frame, {slowest / median:.1f} times as fast as plain NumPy")


if __name__ == "__main__":
    main()
