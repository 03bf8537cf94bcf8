"""An aromatic solute in methanol, with the excited state that Cazade et al. gave to dicyanoanthracene.

    python examples/spectral_shifts.py --out benzene/
    python examples/spectral_shifts.py --solute naphthalene.prmtop --solvent methanol.prmtop --out naphthalene/

Between the solute's heavy atoms and the solvent, the Lennard-Jones wells are 7 % deeper and 5 % wider in the excited
state. The same command resumes, and more --cycles or --replicas extend the run.
"""

import argparse
import copy
from pathlib import Path

import openmm
from openmm import app

import openmm_kb

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--out", type=Path, required=True)
parser.add_argument("--solute", default="benzene", help="a built-in molecule, or a prmtop or top file")
parser.add_argument("--solvent", default="methanol")
parser.add_argument("--count", type=int, default=120, help="solvent molecules")
parser.add_argument("--epsilon", type=float, default=1.07, help="factor on the pairs' well depths")
parser.add_argument("--sigma", type=float, default=1.05, help="factor on the pairs' diameters")
parser.add_argument("--cycles", type=int, default=15, help="for each replica")
parser.add_argument("--replicas", type=int, default=4)
parser.add_argument("--dwell", type=float, default=6.0, help="ps in each state")
parser.add_argument("--lines", type=Path, help="the solute's absorption lines in vacuum, to plot their spectrum")
parser.add_argument("--platform", default="CPU")
parser.add_argument("--workers", type=int)
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--quick", action="store_true", help="a tiny run, only to see that it works")
options = parser.parse_args()
if options.quick:
    options.count, options.cycles, options.replicas, options.dwell = 30, 4, 1, 0.08
lines = options.lines and openmm_kb.read_lines(options.lines)

liquid = openmm_kb.build_liquid(
    options.solute,
    1,
    solvent=options.solvent,
    solvent_count=options.count,
    cutoff=0.55 if options.quick else 0.9,
    equilibration=0.1 if options.quick else 25,
    out=options.out / "liquid",
    platform=options.platform,
    seed=options.seed,
)
system = copy.deepcopy(liquid.system)
system.addForce(openmm.MonteCarloBarostat(1.01325, 298.15, 50))
integrator = openmm.LangevinMiddleIntegrator(298.15, 0.5, 0.002)
simulation = app.Simulation(liquid.topology, system, integrator, openmm.Platform.getPlatformByName(options.platform))
simulation.context.setPositions(liquid.positions)

solute = next(liquid.topology.chains()).atoms()
heavy = [atom.index for atom in solute if atom.element is not None and atom.element.atomic_number > 1]
excited = openmm_kb.ghost_system(system, heavy, pair_epsilon_scale=options.epsilon, pair_sigma_scale=options.sigma)
shifts = openmm_kb.spectral_shifts(
    simulation,
    excited,
    cycles=options.cycles,
    replicas=options.replicas,
    dwell=options.dwell,
    interval=10,
    out=options.out / "cycles",
    seed=options.seed,
    workers=options.workers,
)
print(shifts)
if lines:
    shifts.plot(options.out / "spectrum.png", lines=lines)

observed, ground, relaxed = shifts.time_dependent(), shifts.linear_response(), shifts.linear_response("excited")
print("\nTime (ps)   after excitation   linear response of the ground and of the excited state (cm⁻¹)")
for k in sorted({min(round(time / shifts.spacing), len(ground.x) - 1) for time in (0, 0.1, 0.2, 0.5, 1, 1.5)}):
    cells = (openmm_kb.Estimate(curve.y[k], curve.error[k]) for curve in (observed, ground, relaxed))
    print(f"{observed.x[k]:9.2f}", *(f"{cell!s:>18}" for cell in cells))
