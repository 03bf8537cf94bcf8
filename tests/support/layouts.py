"""Small systems in each layout that force fields give OpenMM, and OpenMM's own energy of a pair of molecules."""

import copy
from pathlib import Path

import numpy as np
import openmm
import parmed
from openmm import app, unit
from scipy.spatial.transform import Rotation

import openmm_kb
from openmm_kb.builders.assemble import assemble

REFERENCE = openmm.Platform.getPlatformByName("Reference")
OPENMM_DATA = Path(app.__file__).parent / "data"
TRICLINIC = np.array([[3.0, 0, 0], [0.9, 2.8, 0], [-1.1, 1.2, 2.6]])


def scattered(shapes, seed=0, spacing=0.75):
    """Each molecule's coordinates, turned at random, near its own point of a cubic grid."""
    random = np.random.default_rng(seed)
    side = int(np.ceil(len(shapes) ** (1 / 3) - 1e-9))
    placed = [
        Rotation.random(random_state=random).apply(shape - shape.mean(0))
        + spacing * (point + random.uniform(0, 0.1, 3))
        for shape, point in zip(shapes, np.array(list(np.ndindex(side, side, side))), strict=False)
    ]
    return np.vstack(placed)


def mixture(acids=4, methanols=4, box=None, seed=0, spacing=0.75):
    kinds = [(openmm_kb.load_molecule(name), n) for name, n in (("benzoic-acid", acids), ("methanol", methanols)) if n]
    topology, system = assemble(kinds, box, cutoff=0.7)
    return topology, system, scattered([m.positions for m, n in kinds for _ in range(n)], seed, spacing)


def context_of(system, positions, platform=REFERENCE):
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
    context.setPositions(positions)
    context.computeVirtualSites()
    return context


def energy(context, positions):
    context.setPositions(positions)
    return context.getState(energy=True).getPotentialEnergy().value_in_unit(unit.kilojoule_per_mole)


def without_charges(system):
    system = copy.deepcopy(system)
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce):
            for k in range(force.getNumParticles()):
                force.setParticleParameters(k, 0, *force.getParticleParameters(k)[1:])
            for k in range(force.getNumExceptions()):
                a, b, _, sigma, epsilon = force.getExceptionParameters(k)
                force.setExceptionParameters(k, a, b, 0, sigma, epsilon)
    return system


def isolated_pair_energy(context, positions, i, j):
    """E(together) − E(apart), with every other molecule far away. The System must have no cutoff."""
    molecules = sorted(map(list, context.getMolecules()), key=min)
    apart = positions.copy()
    for k, atoms in enumerate(molecules):
        if k not in (i, j):
            apart[atoms, 2] += 3e4 * (k + 1)
    together = energy(context, apart)
    apart[molecules[j], 2] -= 3e4
    return together - energy(context, apart)


def gromacs_top(rule, nbfix=False, copies=6):
    """A made-up three-site molecule with GROMOS bonds and angles. Its numbers serve tests only."""
    sigma_epsilon = {"CA": (0.37, 0.8), "OA": (0.3, 0.7), "HA": (0.1, 0.05), "fix": (0.29, 1.9)}
    v = {k: f"{4 * e * s**6} {4 * e * s**12}" if rule == 1 else f"{s} {e}" for k, (s, e) in sigma_epsilon.items()}
    fix = f"[ nonbond_params ]\nCA OA 1 {v['fix']}\n" if nbfix else ""
    return f"""[ defaults ]
1 {rule} yes 1.0 1.0
[ atomtypes ]
CA CA 6 15.035 0 A {v["CA"]}
OA OA 8 15.999 0 A {v["OA"]}
HA HA 1 1.008 0 A {v["HA"]}
{fix}[ moleculetype ]
TRI 3
[ atoms ]
1 CA 1 TRI C 1 0.25 15.035
2 OA 1 TRI O 1 -0.65 15.999
3 HA 1 TRI H 1 0.40 1.008
[ bonds ]
1 2 2 0.15 8e6
2 3 2 0.1 1.5e7
[ angles ]
1 2 3 2 109.5 450
[ system ]
test
[ molecules ]
TRI {copies}
"""


def gromacs_system(folder, reader, rule, nbfix):
    """Six such molecules, as "openmm" or "parmed" builds them."""
    text = gromacs_top(rule, nbfix)
    if reader == "parmed":  # which has no GROMOS terms
        text = text.replace("2 0.15 8e6", "1 0.15 2e5").replace("2 0.1 1.5e7", "1 0.1 2e5").replace("2 109", "1 109")
    (path := folder / "tri.top").write_text(text)
    file = app.GromacsTopFile(str(path)) if reader == "openmm" else parmed.load_file(str(path))
    return file.createSystem()


TRI = np.array([[0.15, 0, 0], [0, 0, 0], [-0.0334, 0.0943, 0]])


def waters_and_ions(files, model, waters=5):
    forcefield = app.ForceField(*files)
    pdb = app.PDBFile(str(OPENMM_DATA / f"{model}.pdb"))
    modeller = app.Modeller(pdb.topology, pdb.positions)
    modeller.delete(list(pdb.topology.residues())[waters:])
    topology = modeller.topology
    shapes = np.split(np.array(modeller.positions.value_in_unit(unit.nanometer)), waters)
    if len(files) > 1:
        for symbol in ("Na", "Cl"):
            residue = topology.addResidue(symbol.upper(), topology.addChain())
            topology.addAtom(symbol, app.Element.getBySymbol(symbol), residue)
            shapes.append(np.zeros((1, 3)))
    topology.setPeriodicBoxVectors(None)
    system = forcefield.createSystem(topology)
    state = context_of(system, scattered(shapes, spacing=0.35)).getState(positions=True)
    return topology, system, state.getPositions(asNumpy=True).value_in_unit(unit.nanometer)


def beads(n, charges=None, masses=None, box=None, sigma=0.3, epsilon=20.0):
    """Single-atom molecules, residues A and B in turn."""
    system, force, topology = openmm.System(), openmm.NonbondedForce(), app.Topology()
    chain = topology.addChain()
    for k in range(n):
        system.addParticle(40.0 if masses is None else masses[k])
        force.addParticle(0 if charges is None else charges[k], sigma, epsilon)
        topology.addAtom("Ar", app.element.argon, topology.addResidue("AB"[k % 2], chain))
    if box is not None:
        system.setDefaultPeriodicBoxVectors(*box)
        force.setNonbondedMethod(force.CutoffPeriodic)
    system.addForce(force)
    return topology, system
