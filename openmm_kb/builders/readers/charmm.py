"""A CHARMM PSF with its topology, parameter and stream files."""

import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import openmm
from openmm import app

from openmm_kb.builders.pair_rules import Coefficients, PairRules
from openmm_kb.builders.readers.elements import chemical_bonds, elements_by_mass
from openmm_kb.builders.readers.plain import (
    LIMIT_MB,
    bond_indices,
    box_rows,
    plain_copy,
    reading,
    rebuilt,
    system_options,
)
from openmm_kb.core.errors import InputError
from openmm_kb.core.internals import bare
from openmm_kb.core.text import existing_file, read_text
from openmm_kb.core.units import NM, Floats

PARAMETERS_LIMIT_MB = 50  # for each file
_KCAL = 4.184
_LISTED = re.compile(r"(?:stream +|open .* name +)?(\S+\.(?:rtf|prm|par|str|inp))", re.IGNORECASE)


def _parameter_files(names: Sequence[str]) -> Iterator[tuple[Path, str]]:
    """Each file with its text. One that only lists others, as CHARMM-GUI's toppar.str does, stands for those."""
    for path in map(existing_file, names):
        text = read_text(path, PARAMETERS_LIMIT_MB)
        lines = (line.partition("!")[0].strip() for line in text.split("\n"))
        listed = [found[1] for line in lines if (found := _LISTED.fullmatch(line))]
        for name in listed:
            yield path.parent / name, read_text(path.parent / name, PARAMETERS_LIMIT_MB)
        if not listed or re.search(r"(?im)^\s*(MASS|BONDS|RESI)\b", text):
            yield path, text


def _role(path: Path, text: str) -> int:
    """0 for a topology file, 1 for a parameter file and 2 for a stream, which is also the order to read them in."""
    if re.search(r"(?im)^\s*read +(rtf|para)", text):
        return 2
    if re.search(r"(?im)^\s*(RESI|PRES)\b", text):
        return 0
    return 0 if path.suffix.lower() in (".rtf", ".top") else 1


def _parameter_set(names: Sequence[str]) -> app.CharmmParameterSet:
    parameters = app.CharmmParameterSet()
    readers = parameters.readTopologyFile, parameters.readParameterFile, parameters.readStreamFile
    for path, text in sorted(_parameter_files(names), key=lambda file: _role(*file)):
        with reading(path, "CHARMM parameters"), plain_copy(text, path.name) as copy, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # later files replace parameters, as they do in CHARMM
            try:
                readers[_role(path, text)](copy)
            except RuntimeError as error:
                raise ValueError(f"{error}; give the files with the MASS lines of its types too") from None
    return parameters


def _coefficients(epsilon: float, distance: float) -> Coefficients:
    """From the depth in kcal/mol and the distance of the minimum in Å."""
    depth, sixth = abs(epsilon) * _KCAL, (distance / 10) ** 6
    return depth * sixth**2, 2 * depth * sixth


class CharmmSource:
    def __init__(self, path: Path, forcefield: Sequence[str]) -> None:
        text = read_text(path, LIMIT_MB).lstrip()
        self._path, self._files, self._drude = path, forcefield, "DRUDE" in text.partition("\n")[0]
        with reading(path, "a CHARMM PSF"), plain_copy(text, path.name) as copy, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of molecules that are not contiguous, which we do not need
            self._psf = app.CharmmPsfFile(copy)
            atoms, bonds = list(self._psf.topology.atoms()), bond_indices(self._psf.topology)
            rows = text.partition("!NATOM")[2].split("\n")[1 : len(atoms) + 1]
            names = [(words[3], words[4]) for words in map(str.split, rows)]
        masses = [bare(atom.mass) for atom in self._psf.atom_list]
        elements = elements_by_mass(masses, [name for _, name in names], [None] * len(atoms), bonds)
        self.topology = rebuilt(atoms, names, elements, chemical_bonds(bonds, elements))

    def system(self, box: Floats | None, flexible: bool) -> openmm.System:
        """In a box it has the dispersion correction, like the System of every other file."""
        if self._drude:
            raise InputError(f"{self._path} has Drude particles; only fixed charges are supported")
        self._parameters = _parameter_set(self._files)
        options = system_options(app.Topology(), box, flexible)
        if box is not None:
            self._psf.setBox(*(length * NM for length in box.diagonal().tolist()))
        system = self._psf.createSystem(self._parameters, flexibleConstraints=False, **options)
        for force in system.getForces():
            force.setForceGroup(0)
            if box is not None and isinstance(force, openmm.NonbondedForce):
                force.setUseDispersionCorrection(True)
            elif box is not None and isinstance(force, openmm.CustomNonbondedForce):
                force.setUseLongRangeCorrection(True)
        if box is not None:
            system.setDefaultPeriodicBoxVectors(*box_rows(box))
        return system

    def rules(self, atoms: Sequence[int]) -> PairRules:
        """The NBFIX terms of these atoms, once the System is made."""
        types = tuple(self._psf.atom_list[atom].type.name for atom in atoms)
        known = self._parameters.atom_types_str
        fixes = self._parameters.nbfix_types.items()
        special = {pair: _coefficients(*term) for pair, term in fixes if set(pair) & set(types)}
        names = [name for name in set(types).union(*special) if name in known and known[name].epsilon is not None]
        own = {name: _coefficients(known[name].epsilon, 2 * known[name].rmin) for name in names}
        return PairRules(False, types, own, special)
