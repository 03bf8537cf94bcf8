"""Rigid TIP3P water, from OpenMM's own force-field files."""

import functools
import math

import numpy as np
from openmm import app

from openmm_kb.builders.builtin import BUILT_IN
from openmm_kb.builders.templates import Molecule, load_molecule
from openmm_kb.core.text import FilePath


@functools.cache
def water(charmm: bool = False) -> Molecule:
    """CHARMM's variant has Lennard-Jones terms on the hydrogens too."""
    topology = app.Topology()
    residue = topology.addResidue("HOH", topology.addChain())
    oxygen = topology.addAtom("O", app.element.oxygen, residue)
    for name in ("H1", "H2"):
        topology.addBond(oxygen, topology.addAtom(name, app.element.hydrogen, residue))
    forcefield = app.ForceField("charmm36/water.xml" if charmm else "tip3p.xml")
    angle = math.radians(104.52)
    positions = 0.09572 * np.array([[0, 0, 0], [1, 0, 0], [math.cos(angle), math.sin(angle), 0]])
    return Molecule("HOH", topology, forcefield.createSystem(topology, removeCMMotion=False), positions)


def load_solvent(solvent: FilePath | Molecule, solute: Molecule) -> Molecule:
    """As `load_molecule`, but "water" is TIP3P, in CHARMM's variant beside a built-in solute."""
    if isinstance(solvent, str) and solvent.strip().lower() == "water":
        built_in = (key for key, entry in BUILT_IN.items() if entry.residue == solute.name)
        return water(charmm=any(load_molecule(key).system is solute.system for key in built_in))
    return load_molecule(solvent)
