"""Rock salt, whose sums over the lattice are known in closed form."""

import numpy as np
import openmm
from openmm import app
from support.crystals import cif_text, read_cif

import openmm_kb as kb

SPACING = 0.282  # nm from Na to Cl
MADELUNG = 1.7475645946


def ion(symbol, charge, sigma, epsilon):
    element = app.Element.getBySymbol(symbol)
    topology, system, force = app.Topology(), openmm.System(), openmm.NonbondedForce()
    topology.addAtom(symbol, element, topology.addResidue(symbol.upper(), topology.addChain()))
    system.addParticle(element.mass)
    force.addParticle(charge, sigma, epsilon)
    system.addForce(force)
    return kb.Molecule(symbol.upper(), topology, system, np.zeros((1, 3)))


def ions():
    """Joung and Cheatham's (2008), for TIP3P."""
    return [ion("Na", 1, 0.2439, 0.3658), ion("Cl", -1, 0.4478, 0.1489)]


def rock_salt(folder):
    atoms = [("Na1", 0, 0, 0), ("Cl1", 0.5, 0.5, 0.5)]
    return read_cif(folder, cif_text([20 * SPACING] * 3 + [90] * 3, atoms, "_symmetry_space_group_name_H-M 'F m -3 m'"))


def coulomb_work_of_100():
    """In mJ/m², from the potential above a chequerboard of charges."""
    odd = np.arange(-15, 16, 2)
    k = np.pi * np.hypot(*np.meshgrid(odd, odd))
    per_ion = sum(n * (-1) ** (n + 1) * (2 * np.pi * np.exp(-k * n) / k).sum() for n in range(1, 12))
    return per_ion * 138.935458 / SPACING / (2 * SPACING**2) * 1.660539
