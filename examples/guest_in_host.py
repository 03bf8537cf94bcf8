"""A tagged guest's energy with its host along a trajectory, as in figure 1 of Cazade et al. (2011).

    python examples/guest_in_host.py --out guest/
    python examples/guest_in_host.py --out guest/ --topology zeolite.pdb --system system.xml --guest "resid 1"

The paper's host is silicalite, for which we have no force field. The default here is a methanol molecule in a channel
along b, made by taking one row of dimers out of crystalline benzoic acid, with CHARMM36 parameters.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from matplotlib.figure import Figure
from openmm import app, unit

import openmm_kb
from openmm_kb.builders.files import read_files
from openmm_kb.core.platforms import choose_platform
from openmm_kb.core.species import select_atoms
from openmm_kb.runs.minimize import minimize
from openmm_kb.runs.progress import Progress

TIMESTEP, INTERVAL = 0.002, 100

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--out", type=Path, required=True)
parser.add_argument("--topology", type=Path, help="your own host and guest: a prmtop, a top or a pdb")
parser.add_argument("--coordinates", type=Path, help="by default the file beside the topology")
parser.add_argument("--forcefield", action="append", help="ForceField XML for a pdb; may be repeated")
parser.add_argument("--system", type=Path, help="a serialized System, in place of a force field")
parser.add_argument("--guest", default="MEO", help="a residue name or an mdtraj selection")
parser.add_argument("--host", help="the same; by default all other atoms")
parser.add_argument("--temperature", type=float, default=300, help="K")
parser.add_argument("--duration", type=float, default=150, help="ps; the first tenth is left out of the means")
parser.add_argument("--platform", help="by default a GPU if there is one")
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--quick", action="store_true", help="a tiny run, only to see that it works")
options = parser.parse_args()


def methanol_in_a_channel(repeats: tuple[int, int, int], cutoff: float) -> tuple[app.Topology, openmm.System, Any]:
    """The dimers sit on the lattice points, so the channel is the b axis."""
    cell = openmm_kb.read_crystal("benzoic_acid").supercell(repeats)
    shifts = -(cell.centres @ np.linalg.inv(cell.box)).round() @ cell.box
    molecules = [molecule.moved(shift) for molecule, shift in zip(cell.molecules, shifts, strict=True)]
    host = [molecule for molecule in molecules if np.hypot(*molecule.centre[::2]) > 0.4]
    methanol = openmm_kb.load_molecule("methanol")
    atoms = list(methanol.topology.atoms())
    guest = openmm_kb.CrystalMolecule(
        elements=tuple(atom.element.symbol for atom in atoms),
        positions=methanol.positions - methanol.positions.mean(axis=0),
        masses=np.array([atom.element.mass.value_in_unit(unit.dalton) for atom in atoms]),
        bonds=np.array([[a.index, b.index] for a, b in methanol.topology.bonds()]),
        labels=tuple(atom.name for atom in atoms),
    )
    crystal = cell.without_symmetry(cell.box, [*host, guest])
    return openmm_kb.build_crystal(crystal, ["benzoic-acid", methanol], repeats=(1, 1, 1), cutoff=cutoff)


def plot(host: np.ndarray, path: np.ndarray, times: np.ndarray, energy: Any, file: Path) -> None:
    figure = Figure(figsize=(8, 6.6), dpi=110, layout="constrained")
    panels = figure.subplot_mosaic("ab\ncc", height_ratios=[3, 2])
    for name, (u, v) in {"a": (0, 2), "b": (1, 2)}.items():
        panels[name].scatter(host[:, u], host[:, v], s=4, color="0.6", linewidths=0)
        panels[name].scatter(path[:, u], path[:, v], s=5, c=times, cmap="turbo", linewidths=0)
        panels[name].set(xlabel=f"{'xyz'[u]} (nm)", ylabel=f"{'xyz'[v]} (nm)", aspect="equal")
    panels["c"].plot(times, energy.total, color="0.7", lw=0.5, zorder=0)
    panels["c"].scatter(times, energy.total, s=6, c=times, cmap="turbo", linewidths=0, label="total")
    panels["c"].plot(times, energy.coulomb, color="black", lw=0.5, label="Coulomb")
    panels["c"].set(xlabel="time (ps)", ylabel="guest with host (kJ/mol)")
    panels["c"].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    figure.savefig(file)


def main() -> None:
    if options.out.exists() and any(options.out.iterdir()):
        raise openmm_kb.InputError(f"{options.out} is not empty; choose another folder")
    if options.topology:
        topology, system, positions, box = read_files(
            options.topology, options.coordinates, options.forcefield, system_file=options.system
        )
        if positions is None:
            raise openmm_kb.InputError(f"there are no coordinates beside {options.topology}; pass --coordinates")
        if box is not None:
            system.setDefaultPeriodicBoxVectors(*box)
    else:
        topology, system, positions = methanol_in_a_channel(*((3, 3, 1), 0.7) if options.quick else ((5, 4, 1), 0.9))
    guest = select_atoms(options.guest, system.getNumParticles(), topology, "--guest")
    others = np.setdiff1d(np.arange(system.getNumParticles()), guest)
    host = select_atoms(options.host or others, system.getNumParticles(), topology, "--host")
    masses = np.array([system.getParticleMass(int(atom)).value_in_unit(unit.dalton) for atom in guest])

    integrator = openmm.LangevinMiddleIntegrator(options.temperature, 0.5, TIMESTEP)
    integrator.setRandomNumberSeed(options.seed)
    simulation = app.Simulation(topology, system, integrator, choose_platform(options.platform))
    simulation.context.setPositions(positions)
    simulation.context.computeVirtualSites()
    minimize(simulation.context, 5 if options.quick else 200)
    simulation.context.setVelocitiesToTemperature(options.temperature, options.seed)

    options.out.mkdir(parents=True, exist_ok=True)
    interval, reports = (5, 6) if options.quick else (INTERVAL, max(4, round(options.duration / TIMESTEP / INTERVAL)))
    table = options.out / "energies.csv"
    simulation.reporters.append(openmm_kb.DecompositionReporter(table, interval, {"guest": guest, "host": host}))
    path, mean_positions = [], 0.0
    with Progress("Reports", reports) as bar:
        for _ in range(reports):
            simulation.step(interval)
            now = simulation.context.getState(positions=True).getPositions(asNumpy=True).value_in_unit(unit.nanometer)
            path.append(masses @ now[guest] / masses.sum())
            mean_positions = mean_positions + now / reports
            bar.advance()
    np.savetxt(options.out / "path.csv", path, "%.4f", ",", header="x_nm,y_nm,z_nm", comments="")

    series = openmm_kb.read_decomposition(table)
    series.plot(options.out / "energies.png")
    energy = series.between("guest", "host")
    plot(mean_positions[host], np.array(path), series["time_ps"], energy, options.out / "guest.png")
    print("guest with host:", series.mean(("guest", "host"), 0.1))
    for name in ("lj[guest|host]", "coulomb[guest|host]", *(c for c in series.columns if c.startswith("temperature"))):
        print(f"{name}: {series.mean(name, 0.1)}")
    print("range of the guest's centre along x, y and z:", np.ptp(path, axis=0).round(2), "nm")
    print(f"host's mean structure from its start: {np.std(mean_positions[host] - positions[host], axis=0).round(3)} nm")


try:
    main()
except openmm_kb.KBError as error:
    parser.exit(1, f"error: {error}\n")
