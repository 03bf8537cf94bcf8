"""Bulk liquids and droplets of benzene, chloroform, methanol and pyridine, beside the nanocluster paper's tables.

    python examples/nanodroplets.py --out droplets/ --chloroform chloroform.prmtop
    python examples/nanodroplets.py --out droplets/ --chloroform chloroform.prmtop --full

Chloroform is not built in, and is left out unless you give its file. The droplets have the paper's sizes; --full takes
its boxes and run lengths too. The same command resumes after the last finished run. Each run leaves a folder with its
trajectory, tables and plots.
"""

import argparse
import math
from pathlib import Path

import mdtraj
import numpy as np
import openmm
from openmm import app

import openmm_kb as kb

TEMPERATURE, TIMESTEP, FRAME_STEPS = 298.15, 0.002, 100
BOXES = {"benzene": (150, 250), "chloroform": (200, 432), "methanol": (300, 432), "pyridine": (160, 250)}
DROPLETS = {"benzene": (149, 278, 479), "chloroform": (102, 260, 514, 998), "methanol": (958,), "pyridine": (432,)}
AXES = {"chloroform": {"C-H": ("C1", "H1")}}
COLUMNS = "Density g/cm³", "Radius nm", "Cohesion kJ/mol", "t(20) ps", "D 10⁻⁹ m²/s", "Evaporation 1/ps"
# Gavezzotti and Lo Presti's molecular dynamics with AA-CLP, and the reference values that they quote.
PUBLISHED = {
    ("benzene", "experiment"): ("0.87", "", "34", "4.7, 3.0", "2.3", ""),
    ("benzene", "bulk"): ("0.917", "", "32.5", "6.7, 4.5", "", ""),
    ("benzene", 149): ("", "1.7", "24", "6.1", "", "0.09"),
    ("benzene", 278): ("", "2.1", "26", "5.7", "", "0.04"),
    ("benzene", 479): ("", "2.6", "27", "5.1", "4.2", "0.04"),
    ("chloroform", "experiment"): ("1.47", "", "31", "3.1-5.3", "2.3", ""),
    ("chloroform", "bulk"): ("1.451", "", "26.4", "4.7", "", ""),
    ("chloroform", 102): ("", "1.3", "16", "3.2", "", "0.05"),
    ("chloroform", 260): ("", "1.9", "20", "3.7", "", "0.08"),
    ("chloroform", 514): ("", "2.4", "22", "4.5", "", "0.08"),
    ("chloroform", 998): ("", "3.1", "26", "5.2", "3.4", "0.11"),
    ("methanol", "experiment"): ("0.79", "", "37", "15", "2.4", ""),
    ("methanol", "bulk"): ("0.799", "", "42.6", "20", "", ""),
    ("methanol", 958): ("", "", "", "20", "1.4", ""),
    ("pyridine", "experiment"): ("0.982", "", "40", "3.0", "1.88", ""),
    ("pyridine", "bulk"): ("1.040", "", "38.9", "9.1", "", ""),
    ("pyridine", 432): ("", "", "", "9.1", "2.8", ""),
}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--out", type=Path, required=True)
parser.add_argument("--chloroform", type=Path, help="a prmtop or top file of one molecule, with atoms C1 and H1")
parser.add_argument("--only", nargs="+", choices=BOXES, default=list(BOXES), help="these substances")
parser.add_argument("--full", action="store_true", help="the paper's boxes, and 100 ps after 100 ps of equilibration")
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--quick", action="store_true", help="a tiny run, only to see that it works")
options = parser.parse_args()
equilibration, length = (100, 100) if options.full else (20, 80)
if options.quick:
    equilibration, length, FRAME_STEPS, options.only, DROPLETS = 0.02, 0.08, 5, ["methanol"], {"methanol": (30,)}


def run(topology: app.Topology, system: openmm.System, positions: object, reporters: list, folder: Path) -> None:
    """Newton's equations with a weak global thermostat, which leaves diffusion and rotation as they are."""
    platform = openmm.Platform.getPlatformByName("CPU")
    simulation = app.Simulation(topology, system, openmm.VerletIntegrator(TIMESTEP), platform)
    simulation.context.setPositions(positions)
    simulation.context.setVelocitiesToTemperature(TEMPERATURE, options.seed)
    thermostat = kb.ThermostatReporter(25, TEMPERATURE, tau=0.5, stochastic=True, seed=options.seed)
    simulation.reporters += [thermostat, *reporters]
    simulation.step(round(equilibration / TIMESTEP))
    simulation.reporters.append(app.DCDReporter(str(folder / "unfinished.dcd"), FRAME_STEPS))
    simulation.step(round(length / TIMESTEP))
    simulation.reporters.clear()
    (folder / "unfinished.dcd").replace(folder / "run.dcd")


def analyse(name: str, built: object, folder: Path, evaporation: object = None) -> list[str]:
    result = kb.trajectory_structure(
        folder / "run.dcd",
        built.topology,
        built.system,
        frame_time=FRAME_STEPS * TIMESTEP,
        periodic=evaporation is None,
        removed=() if evaporation is None else evaporation.removed,
        axes=AXES.get(name),
        discard=0.5 if evaporation is None and not options.full else 0,  # the volume settles slowly
        pair_stride=5 if evaporation is None else 20,
        progress=False,
    )
    result.save(folder)

    def cell(estimate: kb.Estimate, scale: float = 1) -> str:
        return (
            "" if math.isnan(estimate.value) else str(kb.Estimate(scale * estimate.value, abs(scale) * estimate.error))
        )

    return [
        cell(result.mean("density")),
        cell(result.mean("radius")),
        cell(result.mean("cohesive_energy"), -1),
        ", ".join(cell(time) or "?" for time in result.rotation_times.values()),
        cell(result.diffusion, 1000),
        "" if evaporation is None else cell(evaporation.rate),
    ]


def show(name: str, size: str | int, cells: list[str]) -> None:
    published = PUBLISHED.get((name, size), [""] * len(cells))
    cells = [f"{ours} ({theirs})".strip() if theirs else ours for ours, theirs in zip(cells, published, strict=True)]
    print("|", " | ".join([name, str(size), *cells]), "|", flush=True)


print("|", " | ".join(["Substance", "Molecules", *COLUMNS]), "|\n" + "|---" * (2 + len(COLUMNS)) + "|")
for name in options.only:
    if (source := options.chloroform if name == "chloroform" else name) is None:
        continue
    out = options.out / f"{name}-{length:g}ps-seed{options.seed}"
    count = BOXES[name][options.full]
    warming = 20 if options.full else 0 if options.quick else 1  # ps of Langevin dynamics, which reaches stiff modes
    liquid = kb.build_liquid(
        source, count, equilibration=warming, out=out / "liquid", seed=options.seed, progress=False
    )
    if not (out / "run.dcd").exists():
        system = kb.with_wolf(liquid.system, backend="numba", alpha=2.0, coulomb_cutoff=1.2, lj_cutoff=1.2)
        barostat = openmm.MonteCarloBarostat(1.01325, TEMPERATURE, 25)
        barostat.setRandomNumberSeed(options.seed)
        system.addForce(barostat)
        run(liquid.topology, system, liquid.positions, [], out)
    show(name, "experiment", [""] * len(COLUMNS))
    show(name, "bulk", analyse(name, liquid, out))

    last = mdtraj.load_dcd(out / "run.dcd", mdtraj.Topology.from_openmm(liquid.topology))[-1]
    for size in DROPLETS[name]:
        droplet = kb.cut_droplet((source, last.xyz[0], np.diag(last.unitcell_lengths[0])), size)
        folder = out / f"droplet-{size}"
        if not (folder / "run.dcd").exists():
            folder.mkdir(exist_ok=True)
            keepers = [kb.NetMotionReporter(50), kb.EvaporationReporter(folder / "evaporation.csv", 50, mode="remove")]
            run(droplet.topology, kb.with_molecular_cutoff(droplet.system, 1.5), droplet.positions, keepers, folder)
        evaporation = kb.read_evaporation(folder / "evaporation.csv", discard=equilibration / (equilibration + length))
        show(name, size, analyse(name, droplet, folder, evaporation))
print("\nThe paper's values are in brackets. Its experimental cohesion is an enthalpy of vaporization.")
