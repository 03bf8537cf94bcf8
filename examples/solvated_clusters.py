"""The kinetic-bias paper's droplet and crystallite of benzoic acid in methanol, each without and with the bias.

    python examples/solvated_clusters.py droplet --out droplet/             # 48 + 300 molecules, 80 ps
    python examples/solvated_clusters.py crystallite --out crystallite/
    python examples/solvated_clusters.py droplet --full --out droplet/      # 116 + 1420 molecules, 150 ps
    python examples/solvated_clusters.py crystallite --full --out crystal/  # 150 + 1246 molecules, 150 ps

The window is (-20, -10) kJ/mol, every 10 steps of 1 fs. The same command resumes, and a greater --duration or
--replicas extends the run.
"""

import argparse
from pathlib import Path

import numpy as np

import openmm_kb

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("study", nargs="?", choices=["droplet", "crystallite"], default="crystallite")
parser.add_argument("--out", type=Path, required=True)
parser.add_argument("--full", action="store_true", help="the paper's sizes and duration")
parser.add_argument("--count", type=int, help="benzoic acid molecules")
parser.add_argument("--solvent-count", type=int, help="methanol molecules")
parser.add_argument("--duration", type=float, help="ps of each run")
parser.add_argument("--temperature", type=float, default=300, help="K; the paper states none for these runs")
parser.add_argument("--replicas", type=int, default=3)
parser.add_argument("--timestep", type=float, default=0.001, help="ps; the time between applications stays the paper's")
parser.add_argument("--workers", type=int)
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--quick", action="store_true", help="a tiny run, only to see that it works")
options = parser.parse_args()

count, solvent_count, duration, settling = 48, 300, 80.0, 1.0
if options.full:
    count, solvent_count, duration = (116, 1420, 150.0) if options.study == "droplet" else (150, 1246, 150.0)
if options.quick:
    count, solvent_count, duration, settling, options.replicas, options.workers = 8, 20, 0.1, 0.0, 1, 1
count = options.count or count

if options.study == "droplet":
    liquid = openmm_kb.build_liquid(
        "benzoic-acid", 432 if options.full else 64, temperature=350, equilibration=20 * settling,
        out=options.out / "liquid", seed=options.seed,
    )  # fmt: skip
    core = openmm_kb.cut_droplet(liquid, count)
else:
    # This centre lies between two layers of dimers. From the origin, the shape would hold only one.
    core = openmm_kb.cut_crystallite("benzoic-acid", "benzoic-acid", count, dimers=True, centre=(0, 0, 0.25))
methanol = openmm_kb.build_liquid(
    "methanol", 140 if options.quick else 216, temperature=options.temperature, equilibration=10 * settling,
    out=options.out / "solvent", seed=options.seed,
)  # fmt: skip
cluster = openmm_kb.embed_cluster(core, methanol, count=options.solvent_count or solvent_count)

result = openmm_kb.run_cluster(
    cluster.topology,
    cluster.system,
    cluster.positions,
    cluster.box,
    species=cluster.species,
    force_field=cluster.force_field,
    window=(-20, -10),
    interval=round(0.01 / options.timestep),
    temperature=options.temperature,
    duration=options.duration or duration,
    timestep=options.timestep,
    cutoff=1.5,
    evaporation_radius=4.0 if options.full else None,
    evaporation_factor=0.98,
    hold=True,
    equilibration=6 * settling,
    frame_time=0.02 if options.quick else 0.5,
    replicas=options.replicas,
    out=options.out / "runs",
    seed=options.seed,
    workers=options.workers,
)
print(result)
built = openmm_kb.trajectory_structure([core.positions], core.topology, core.system, progress=False)
for label, structures in (("As cut", [built]), ("First frame", [run.structure for run in result.unbiased])):
    contacts, symmetry = (np.mean([structure[name][0] for structure in structures]) for name in ("contacts", "G"))
    print(f"{label}: {contacts:.0f} contacts, G = {symmetry:.4f} nm")
