"""The symmetry index of perfect crystals, and diffusion and rotation on random walks whose answers are known.

python benchmarks/structure_checks.py [CIF files]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import openmm_kb as kb

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.rigid_molecules import crystal_frame, topology_of, walk, walk_rotation_time

RUNS, MOLECULES, FRAMES, FRAME_TIME, DIFFUSION, ROTATION = 50, 100, 200, 0.5, 0.002, 0.1


def crystals(files: list[str]) -> None:
    rng = np.random.default_rng(0)
    print("Crystal, molecule: G in nm when perfect; with 0.005 nm of noise; with each molecule turned at random")
    for file in files:
        try:
            crystal = kb.read_crystal(file).supercell((2, 2, 2))
            formulas = dict.fromkeys(molecule.formula for molecule in crystal.molecules)
        except kb.InputError as error:
            print(f"{Path(file).stem}: {error}")
            continue
        for formula in formulas:
            topology, frame = crystal_frame(crystal, formula)
            perfect = Rotation.random(None, rng).apply(frame.positions)
            molecules = perfect.reshape(topology.getNumResidues(), -1, 3)
            turned = (molecules @ Rotation.random(len(molecules), rng).as_matrix()).reshape(-1, 3)
            frames = [perfect, perfect + rng.normal(0, 0.005, perfect.shape), turned]
            values = kb.trajectory_structure(frames, topology, progress=False)["G"]
            print(f"{Path(file).stem}, {formula}:", *(f"{value:.2g}" for value in values))


def walks(breathing: float) -> None:
    rng, topology, found = np.random.default_rng(1), topology_of("benzene", MOLECULES), []
    motion = {"diffusion": DIFFUSION, "rotation": ROTATION, "frame_time": FRAME_TIME, "breathing": breathing}
    for _ in range(RUNS):
        result = kb.trajectory_structure(
            walk("benzene", MOLECULES, FRAMES, rng, **motion),
            topology,
            frame_time=FRAME_TIME,
            pair_stride=FRAMES,
            symmetry=False,
            atom_pairs={},
            progress=False,
        )
        found.append([(e.value, e.error) for e in (result.diffusion, *result.rotation_times.values())])
    turning = walk_rotation_time(ROTATION, FRAME_TIME)
    exact = {"D": DIFFUSION * (1 - 1 / MOLECULES), "t(20), normal": turning, "t(20), in plane": turning}
    print(f"Box side varying by {breathing:.1%}: measured over exact; scatter between runs over the stated error")
    for (name, value), (values, errors) in zip(exact.items(), np.transpose(found, (1, 2, 0)), strict=True):
        ratio = kb.Estimate(values.mean() / value, values.std(ddof=1) / value / RUNS**0.5)
        print(f"{name}: {ratio}; {values.std(ddof=1) / errors.mean():.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", kb.KBWarning)
    crystals(sys.argv[1:])
    walks(0)
    walks(0.003)
