"""The change of a terephthalic acid crystallite from form I to form II: chapters 2 to 4 of the aimless-shooting thesis.

Give a CIF file of form I with its hydrogens. A restraint on b/c makes a first path, shots of fixed length run at
constant energy in vacuum, and about a thousand order parameters are ranked. The best lattice parameter then gets the
histogram test and a free-energy profile. The defaults need a GPU or a cluster. Run it again to resume.

    python examples/terephthalic_acid.py form_I.cif --out six --platform CUDA
    python examples/terephthalic_acid.py form_I.cif --out eight --size 8 --restrain b/c@b-c-4 --length 60 --shots 1600
"""

import argparse
import itertools
import math
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import openmm
from nucleation import kept
from openmm import app, unit

import openmm_kb as kb

TEMPERATURE, TIMESTEP, CUTOFF = 300.0, 0.001, 1.4  # K, ps, nm
PHENYL_RADIUS = 0.1  # nm, in place of CHARMM's R_min/2 for the ring's hydrogens
FORMS = {"I": (1.55, math.inf), "II": (0.0, 1.15)}  # of a molecule's own b/c

# CHARMM's types as in benzoic acid, and the charges of table 2-2 for the molecule's two halves. The table does not say
# which side of the ring C2 is on; build_crystal takes the one of lower energy.
ATOMS = {
    "C1": ("CG2R61", 0.0701, 0.0823),
    "C2": ("CG2R61", -0.1515, -0.1541),
    "C3": ("CG2R61", -0.2009, -0.1919),
    "C4": ("CG2O2", 0.6462, 0.6307),
    "H1": ("HGP1", 0.4391, 0.4424),
    "H2": ("HGR61", 0.1463, 0.1482),
    "H3": ("HGR61", 0.1764, 0.1704),
    "O1": ("OG311", -0.5568, -0.5582),
    "O2": ("OG2D1", -0.5722, -0.5665),
}
HALF_BONDS = ["C1 C2", "C1 C3", "C1 C4", "C2 H2", "C3 H3", "C4 O1", "C4 O2", "O1 H1"]


def residue_xml() -> str:
    root = ElementTree.Element("ForceField")
    residue = ElementTree.SubElement(ElementTree.SubElement(root, "Residues"), "Residue", name="TPA")
    bonds = [("C2", "C3A"), ("C3", "C2A")]
    for half, suffix in enumerate(("", "A")):
        for name, (kind, *charges) in ATOMS.items():
            ElementTree.SubElement(residue, "Atom", name=name + suffix, type=kind, charge=str(charges[half]))
        bonds += [(first + suffix, second + suffix) for first, second in map(str.split, HALF_BONDS)]
    for first, second in bonds:
        ElementTree.SubElement(residue, "Bond", atomName1=first, atomName2=second)
    return ElementTree.tostring(root, encoding="unicode")


def force_field(molecule: kb.CrystalMolecule) -> object:
    """The crystal's molecule with its parameters, by way of a PDB file and a residue template."""
    topology = app.Topology()
    residue = topology.addResidue("TPA", topology.addChain())
    atoms = [topology.addAtom(f"{e}{i}", app.Element.getBySymbol(e), residue) for i, e in enumerate(molecule.elements)]
    for first, second in molecule.bonds:
        topology.addBond(atoms[first], atoms[second])
    with tempfile.TemporaryDirectory() as folder:
        pdb, xml = Path(folder, "tpa.pdb"), Path(folder, "tpa.xml")
        app.PDBFile.writeFile(topology, molecule.positions * unit.nanometer, str(pdb))
        xml.write_text(residue_xml(), encoding="utf-8")
        return kb.load_molecule(pdb, forcefield=["charmm36.xml", xml])


def shrink_ring_hydrogens(
    topology: app.Topology, force: openmm.NonbondedForce, one_four: openmm.CustomBondForce
) -> None:
    """Give them the thesis's radius, in their 1-4 terms too. A pair's σ is the mean of its two atoms'."""
    growth = np.zeros(topology.getNumAtoms())
    for bond in topology.bonds():
        hydrogen, other = sorted(bond, key=lambda atom: atom.element.atomic_number)
        if (hydrogen.element.symbol, other.element.symbol) == ("H", "C"):
            charge, sigma, epsilon = force.getParticleParameters(hydrogen.index)
            new = 2 * PHENYL_RADIUS / 2 ** (1 / 6)
            force.setParticleParameters(hydrogen.index, charge, new, epsilon)
            growth[hydrogen.index] = new - sigma / unit.nanometer
    for index in range(one_four.getNumBonds()):
        i, j, (sigma, epsilon) = one_four.getBondParameters(index)
        one_four.setBondParameters(index, i, j, [sigma + (growth[i] + growth[j]) / 2, epsilon])


def chain_cell(crystal: kb.Crystal) -> np.ndarray:
    """The thesis's axes, as rows: a along the hydrogen-bonded chain, then the shortest steps b > c between chains."""
    (molecule,) = crystal.molecules
    oxygens = molecule.positions[np.array(molecule.elements) == "O"]
    steps = np.array([step for step in itertools.product(range(-3, 4), repeat=3) if any(step)]) @ crystal.box
    steps = steps[np.argsort(np.linalg.norm(steps, axis=1), kind="stable")]
    a = min(steps, key=lambda step: np.linalg.norm(oxygens[:, None] + step - oxygens, axis=2).min())
    steps = steps[steps @ a <= 0]
    cells = (np.array([a, b, c]) for index, b in enumerate(steps) for c in steps[:index])
    return next(cell for cell in cells if math.isclose(abs(np.linalg.det(cell)), crystal.volume, rel_tol=1e-6))


def crystallite(crystal: kb.Crystal, size: int) -> tuple[app.Topology, openmm.System, np.ndarray]:
    """size × size chains of `size` molecules in vacuum, in the order of np.ndindex. Nothing is constrained."""
    if [molecule.formula for molecule in crystal.molecules] != ["C8H6O4"]:
        raise SystemExit(f"{crystal!r} must have one molecule of C8H6O4 in its cell, hydrogens included")
    molecule = force_field(crystal.molecules[0])
    topology, system, periodic = kb.build_crystal(crystal, molecule, repeats=[size] * 3, cutoff=0.1, constraints=False)
    (nonbonded,) = (force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))
    nonbonded.setNonbondedMethod(nonbonded.NoCutoff)
    topology.setPeriodicBoxVectors(None)
    (one_four,) = (force for force in system.getForces() if isinstance(force, openmm.CustomBondForce))
    shrink_ring_hydrogens(topology, nonbonded, one_four)
    shifts = np.indices([size] * 3).reshape(3, -1).T @ chain_cell(crystal)
    return topology, system, (shifts[:, None] + periodic[: len(crystal.molecules[0])]).reshape(-1, 3)


def order_parameters(system: openmm.System, size: int) -> tuple[kb.LatticeParameters, dict[str, object]]:
    lattice = kb.LatticeParameters(system, np.arange(size**3).reshape(size, size, size))
    return lattice, {"": lattice, "chains": lattice.twist("a"), "form": lattice.polymorphs(FORMS)}


def equilibrated(simulation: app.Simulation, positions: np.ndarray, time: float, seed: int) -> list[kb.Frame]:
    integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, 5.0, TIMESTEP)
    integrator.setRandomNumberSeed(seed)
    warm = app.Simulation(simulation.topology, simulation.system, integrator, simulation.context.getPlatform())
    warm.context.setPositions(positions)
    warm.minimizeEnergy(maxIterations=100)
    warm.context.setVelocitiesToTemperature(TEMPERATURE, seed)
    warm.step(round(time / TIMESTEP))
    return [kb.Frame(warm.context.getState(positions=True).getPositions(asNumpy=True) / unit.nanometer)]


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cif", type=Path, help="form I")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--size", type=int, default=6, help="molecules along each edge")
    parser.add_argument(
        "--basins", type=float, nargs=2, default=[1.55, 1.4], help="b/c: A is above one, B below the other"
    )
    parser.add_argument("--restrain", default="b/c", help="the ratio that the first path is steered along")
    parser.add_argument("--target", type=float, default=1.05, help="where the restraint ends")
    parser.add_argument("--equilibration", type=float, default=50, help="ps, at the start and in each window")
    parser.add_argument("--steering", type=float, default=8000, help="ps of the first path")
    parser.add_argument("--length", type=float, default=30, help="ps of a shot's whole path")
    parser.add_argument("--shots", type=int, default=4000)
    parser.add_argument("--points", type=int, default=250, help="of the histogram, 20 shots each; 0 leaves it out")
    parser.add_argument("--windows", type=int, default=16, help="of the profile; 0 leaves it out")
    parser.add_argument("--window-time", type=float, default=1000, help="ps")
    parser.add_argument("--platform", default="CPU", help="such as CUDA")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--seed", type=int, default=1)
    return parser.parse_args(arguments)


def main(arguments: list[str] | None = None) -> None:
    args = parse(arguments)
    out, common = args.out, {"temperature": TEMPERATURE, "seed": args.seed, "workers": args.workers}
    topology, system, positions = crystallite(kb.read_crystal(args.cif), args.size)
    lattice, candidates = order_parameters(system, args.size)
    ratio, restrained = lattice["b/c"], lattice[args.restrain]
    a, b = kb.Basin(ratio, low=args.basins[0]), kb.Basin(ratio, high=args.basins[1])
    if not a.contains(positions):
        raise SystemExit(f"b/c is {ratio(positions):.3f}, outside basin A: is {args.cif} form I?")

    # Wolf's sum without damping is a shifted force, so energy is conserved with the thesis's cutoff.
    platform = openmm.Platform.getPlatformByName(args.platform)
    backend = "numba" if args.platform in ("CPU", "Reference") else "openmm"
    cut = kb.with_wolf(system, backend=backend, alpha=0, coulomb_cutoff=CUTOFF, lj_cutoff=CUTOFF, soft_core=None)
    simulation = app.Simulation(topology, cut, openmm.VerletIntegrator(TIMESTEP), platform)

    def first_path() -> list[kb.Frame]:
        (start,) = equilibrated(simulation, positions, args.equilibration, args.seed)
        if not a.contains(start.positions):
            raise SystemExit(f"b/c fell to {ratio(start.positions):.3f} unforced; raise --size, or change --basins")
        steps = round(args.steering / TIMESTEP)
        options = {"steps": steps, "frames": min(steps, 800), "force_constant": 500 * unit.kilocalorie_per_mole}
        return kb.steered_path(
            simulation, restrained, args.target, start=start, temperature=TEMPERATURE, seed=args.seed, **options
        )

    path = kept(out / "path.npz", first_path)
    legs = {"length": args.length / 2, **common}
    start = kept(out / "start.npz", lambda: [kb.find_start(simulation, path, a, b, **legs)])
    options = {"shots": args.shots, "flexible": False, "length": args.length, "order_parameters": candidates}
    run = kb.shoot(simulation, a, b, out=out / "shots", start=start, **options, **common)
    fit = kb.maximize_likelihood(run.cvs, run.reached_b, chains=run.chain)
    fit.plot(out / "likelihood.png")
    print(f"{run}\n\n{fit.table()}\n\n{fit}\n")

    best = next(entry for entry in fit.ranking if len(entry.names) == 1 and entry.names[0] in lattice.names)
    name, state = best.names[0], best.transition_state
    folder = out / f"after-{len(run)}-shots"
    if args.points and state is None:
        print("No lattice parameter predicts the outcomes, so there is no surface to test.")
    elif args.points:
        options = {"value": state.value, "points": args.points, "moves": 1 + args.points // 50}
        surface = kb.sample_surface(simulation, lattice[name], run, out=folder / "surface", **options, **common)
        test = kb.shoot_committors(simulation, surface, a, b, out=folder / "committors", **legs).histogram_test()
        kb.plot_committors({f"{name} = {state}": test}, out / "committors.png")
        print(f"Histogram test at {name} = {state}\n{test}\n")
    if args.windows:
        values = [lattice[name](frame.positions) for frame in path]
        centres = np.linspace(min(values), max(values), args.windows)
        options = {"start": path, "duration": args.window_time, "equilibration": args.equilibration}
        profile = kb.umbrella_sampling(simulation, lattice[name], centres, out=folder / "profile", **options, **common)
        profile.plot(out / "profile.png", label=name)
        print(f"Free energy along {name}\n{profile}")


if __name__ == "__main__":
    main()
