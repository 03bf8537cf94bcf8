"""Solvents, among which "water" is the TIP3P that suits the solute."""

from openmm_kb.builders.kinds import ForceFieldFiles
from openmm_kb.builders.templates import Molecule, MoleculeLike, is_water, load_molecule, water, water_for

__all__ = ["load_solvent", "water"]


def load_solvent(solvent: MoleculeLike, solute: Molecule, *, forcefield: ForceFieldFiles = None) -> Molecule:
    """As `load_molecule`, but "water" is in CHARMM's variant beside a solute from CHARMM."""
    if is_water(solvent) and not forcefield:
        return water_for([solute])
    return load_molecule(solvent, forcefield=forcefield)
