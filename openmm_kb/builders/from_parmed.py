"""The molecules of a `parmed.Structure`. ParmEd is an extra, and is imported only when it is needed."""

import sys
from typing import Any

import numpy as np
from openmm import app

from openmm_kb.builders.files import FileMolecule
from openmm_kb.builders.readers.torsions import mend_periodicities
from openmm_kb.core.errors import InputError
from openmm_kb.core.molecules import find_molecules
from openmm_kb.core.units import NM

_REMEDY = "load it from a prmtop or a top, or give the molecule as a SMILES or an SDF file, for Sage's parameters"


def is_structure(source: object) -> bool:
    parmed = sys.modules.get("parmed")
    return parmed is not None and isinstance(source, parmed.Structure)


def _one_kind(part: Any, copies: int, box: Any) -> FileMolecule:
    part.box = None
    try:
        system = part.createSystem(nonbondedMethod=app.NoCutoff, constraints=None, removeCMMotion=False)
    except Exception as error:
        raise InputError(f"ParmEd cannot make a System of this Structure: {error}; {_REMEDY}") from error
    mend_periodicities(system)
    positions = None
    if part.coordinates is not None:
        positions = np.array(find_molecules(system).whole(part.coordinates / 10, box))
    return FileMolecule(part.topology, system, positions, None, "parameters of a ParmEd Structure", copies)


def structure_molecules(structure: Any) -> list[FileMolecule]:
    """Each kind of molecule in the Structure, which is left as it is."""
    if not structure.atoms or any(not atom.type for atom in structure.atoms):
        raise InputError(f"this ParmEd Structure has no force-field parameters; {_REMEDY}")
    box = None
    if structure.box is not None:
        box = np.array(structure.box_vectors.value_in_unit(NM))
    return [_one_kind(part, len(numbers), box) for part, numbers in structure.split()]
