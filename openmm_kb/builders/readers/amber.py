"""An Amber prmtop, with its own names and with elements that agree with its masses."""

import re
from collections.abc import Sequence
from pathlib import Path

import openmm
from openmm import app

from openmm_kb.builders.readers.elements import chemical_bonds, elements_by_mass
from openmm_kb.builders.readers.plain import LIMIT_MB, bond_indices, plain_copy, reading, rebuilt, system_options
from openmm_kb.core.text import read_text
from openmm_kb.core.units import Floats


def _column(text: str, flag: str) -> list[str]:
    """The entries under a %FLAG, in the width that its %FORMAT gives; none if it is missing."""
    found = re.search(rf"^%FLAG +{flag} *\n(?:%COMMENT.*\n)*%FORMAT *\(\d+[a-zA-Z](\d+).*\n([^%]*)", text, re.MULTILINE)
    if found is None:
        return []
    width = int(found[1])
    rows = map(str.rstrip, found[2].split("\n"))
    return [row[start : start + width].strip() for row in rows for start in range(0, len(row), width)]


class AmberSource:
    def __init__(self, path: Path) -> None:
        text = read_text(path, LIMIT_MB).lstrip()
        with reading(path, "an Amber topology"), plain_copy(text, path.name) as copy:
            if "%FLAG" not in text:
                raise ValueError("it has no %FLAG sections")
            self._file = app.AmberPrmtopFile(copy)
            standard = self._file.topology
            atoms, bonds = list(standard.atoms()), bond_indices(standard)
            residues, names = _column(text, "RESIDUE_LABEL"), _column(text, "ATOM_NAME")
            if (len(residues), len(names)) != (standard.getNumResidues(), len(atoms)):
                residues, names = [each.name for each in standard.residues()], [atom.name for atom in atoms]
            numbers: Sequence[int | None] = list(map(int, _column(text, "ATOMIC_NUMBER"))) or [None] * len(atoms)
            elements = elements_by_mass(list(map(float, _column(text, "MASS"))), names, numbers, bonds)
        both = [(residues[atom.residue.index], name) for atom, name in zip(atoms, names, strict=True)]
        self.topology = rebuilt(atoms, both, elements, chemical_bonds(bonds, elements))
        self.topology.setPeriodicBoxVectors(standard.getPeriodicBoxVectors())

    def system(self, box: Floats | None, flexible: bool) -> openmm.System:
        return self._file.createSystem(**system_options(self._file.topology, box, flexible))

    def rules(self, atoms: Sequence[int]) -> None:
        """A prmtop states nothing about atoms that it does not hold."""
