"""Energies by species against openmm-nonbonded-slicing and OpenMM's total, both on the Reference platform.

    pip install openmm-nonbonded-slicing
    python benchmarks/decomposition_slicing.py

The system is the villin headpiece in water that comes with OpenMM. Three of its four species have a net charge.
"""

import copy
import itertools
from pathlib import Path

import nonbondedslicing
import openmm
from openmm import app, unit

import openmm_kb

REFERENCE = openmm.Platform.getPlatformByName("Reference")
pdb = app.PDBFile(str(Path(app.__file__).parent / "data" / "test.pdb"))
forcefield = app.ForceField("amber14-all.xml", "amber14/tip3p.xml")
lysine = next(residue for residue in pdb.topology.residues() if residue.name == "LYS")
species: dict[str, list[int]] = {"lysine": [], "protein": [], "water": [], "ions": []}
for atom in pdb.topology.atoms():
    kind = {"HOH": "water", "CL": "ions"}.get(atom.residue.name.upper(), "protein")
    species["lysine" if atom.residue is lysine else kind].append(atom.index)


def state_of(system: openmm.System) -> openmm.State:
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), REFERENCE)
    context.setPositions(pdb.positions)
    return context.getState(energy=True, parameterDerivatives=True)


def sliced(system: openmm.System) -> dict[tuple[str, str, str], float]:
    system, names = copy.deepcopy(system), list(species)
    index = next(k for k, force in enumerate(system.getForces()) if isinstance(force, openmm.NonbondedForce))
    force = nonbondedslicing.SlicedNonbondedForce(system.getForce(index), len(names))
    for subset, name in enumerate(names):
        for member in species[name]:
            force.setParticleSubset(member, subset)
    keys = [(term, a, b) for term in ("lj", "coulomb") for a, b in itertools.combinations_with_replacement(names, 2)]
    for term, a, b in keys:
        force.addGlobalParameter(parameter := f"{term}_{a}_{b}", 1.0)
        force.addScalingParameter(parameter, names.index(a), names.index(b), term == "coulomb", term == "lj")
        force.addEnergyParameterDerivative(parameter)
    system.removeForce(index)
    system.addForce(force)
    derivatives = state_of(system).getEnergyParameterDerivatives()
    return {key: derivatives["_".join(key)] for key in keys}


base = forcefield.createSystem(pdb.topology, app.PME, 1.0 * unit.nanometer, switchDistance=0.9 * unit.nanometer)
standard = next(force for force in base.getForces() if isinstance(force, openmm.NonbondedForce))
for method in ("CutoffPeriodic", "PME", "LJPME"):
    standard.setNonbondedMethod(getattr(standard, method))
    result = openmm_kb.EnergyDecomposition(base, species).compute(pdb.positions, pdb.topology.getPeriodicBoxVectors())
    total = state_of(base).getPotentialEnergy().value_in_unit(unit.kilojoule_per_mole)
    gaps = {key: getattr(result.between(*key[1:]), key[0]) - value for key, value in sliced(base).items()}
    print(f"{method}: the rows sum to {result.total:.4f} kJ/mol, {result.total / total - 1:+.1e} from OpenMM's")
    for term in ("lj", "coulomb"):
        worst = max((key for key in gaps if key[0] == term), key=lambda key: abs(gaps[key]))
        print(f"  {term}: the worst of ten slices is off by {gaps[worst]:+.1e} kJ/mol, for {' with '.join(worst[1:])}")
