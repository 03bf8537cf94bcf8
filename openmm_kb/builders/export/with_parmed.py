"""Amber's and GROMACS's files, which ParmEd writes."""

from pathlib import Path
from typing import Any

import numpy as np

from openmm_kb.builders.export.terms import plain_system
from openmm_kb.builders.templates import Molecule
from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Floats

_MARGIN = 1.5  # nm around the molecule in the gro file's box


def _parmed() -> Any:
    try:
        import parmed
    except ImportError:
        raise InputError(
            "Amber and GROMACS files are written by ParmEd, which is not installed; run "
            "`pip install parmed`, which needs a C++ compiler and is the extra openmm-kb[parmed]"
        ) from None
    return parmed


def _structure(molecule: Molecule, positions: Floats) -> Any:
    structure = _parmed().openmm.load_topology(molecule.topology, plain_system(molecule), xyz=10 * positions)
    structure.box = None
    structure.title = molecule.name
    return structure


def _bond_hydrogens(water: Any) -> None:
    """Amber keeps water rigid by a third bond, in place of the angle."""
    (angle,), bond = water.angles, water.bonds[0]
    kind = _parmed().BondType(bond.type.k, 2 * bond.type.req * np.sin(np.radians(angle.type.theteq) / 2))
    water.bond_types.append(kind)
    water.bond_types.claim()
    water.bonds.append(_parmed().Bond(angle.atom1, angle.atom3, type=kind))
    del water.angles[0]


def write_amber(molecule: Molecule, positions: Floats, stem: Path) -> None:
    structure = _structure(molecule, positions)
    if molecule.system.getNumConstraints():
        _bond_hydrogens(structure)
    structure = _parmed().amber.AmberParm.from_structure(structure)
    structure.save(f"{stem}.prmtop", format="amber")
    structure.save(f"{stem}.inpcrd", format="rst7")


def _with_exact_lengths(text: str, structure: Any) -> str:
    """ParmEd rounds bond lengths to 1e-5 nm, which moves a strained molecule's energy by 0.1 kJ/mol."""
    lengths = {frozenset((bond.atom1.idx + 1, bond.atom2.idx + 1)): bond.type.req / 10 for bond in structure.bonds}
    lines, section = text.splitlines(), ""
    for k, line in enumerate(lines):
        fields = line.split()
        if line.startswith("["):
            section = fields[1]
        elif section == "bonds" and len(fields) == 5 and fields[0].isdigit():
            lines[k] = line.replace(fields[3], f"{lengths[frozenset(map(int, fields[:2]))]:.9f}", 1)
    return "\n".join([*lines, ""])


def write_gromacs(molecule: Molecule, positions: Floats, stem: Path) -> None:
    """The atom types begin with the molecule's name, so that the files of several molecules can be joined."""
    structure = _structure(molecule, positions - positions.min(axis=0) + _MARGIN)
    structure.box = [10 * (np.ptp(positions, axis=0).max() + 2 * _MARGIN)] * 3 + [90.0] * 3
    names = [f"{molecule.name}_{atom.type}" for atom in structure.atoms]
    for atom, name in zip(structure.atoms, names, strict=True):
        atom.type = atom.atom_type.name = name
    top = Path(f"{stem}.top")
    structure.save(str(top), format="gromacs")
    structure.save(f"{stem}.gro", format="gro")
    text = top.read_text()
    body = _with_exact_lengths(text[text.index("[ defaults ]") :], structure)  # its heading has the user's name
    top.write_text(f"; {molecule.smiles or molecule.name}: {molecule.force_field}\n\n{body}", "utf-8")
