"""A top or an itp, with all that it includes: its molecule types, its Topology and its System."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import openmm
from openmm import app

from openmm_kb.builders.gromacs import parameters
from openmm_kb.builders.gromacs.lines import Line, Preprocessor, find_file
from openmm_kb.builders.gromacs.molecule_type import MoleculeType
from openmm_kb.builders.gromacs.system import molecule_parts
from openmm_kb.builders.nonbonded import Species, nonbonded_forces
from openmm_kb.builders.pair_rules import PairRules
from openmm_kb.builders.replicate import add_copies
from openmm_kb.core.errors import InputError

MAX_ATOMS = 5_000_000
_IGNORED = ("system", "implicitgenbornparams", "implicitsurfaceparams")
_OPLS = parameters.Defaults(3, True, 0.5, 0.5)

Contents = Sequence[tuple[MoleculeType, int]]


def _force_field_file(name: str, folder: Path) -> Path:
    """An itp, or the forcefield.itp of a folder such as oplsaa.ff."""
    inside = f"{name}/forcefield.itp" if Path(name).suffix.lower() == ".ff" else name
    file = find_file(inside, [Path(), folder])
    if file is None:
        raise InputError(f"there is no force field {name}; give its path, or name its folder in GMXLIB")
    return file


class Top:
    """`contents` follows [ molecules ]; a file without that section holds each of its molecule types once."""

    def __init__(self, path: Path, forcefield: Sequence[str] = ()) -> None:
        self.path = path
        self.parameters = parameters.Parameters()
        self.types: dict[str, MoleculeType] = {}
        self.preprocessor = Preprocessor(path.parent)
        files = [_force_field_file(name, path.parent) for name in forcefield]
        self.lines = [line for file in files for line in self.preprocessor.lines(file)]
        own = list(self.preprocessor.lines(path))
        beside = path.with_name("forcefield.itp")  # as CHARMM-GUI has it
        if not files and beside.is_file() and not any(line.section == "atomtypes" for line in own):
            self.preprocessor = Preprocessor(path.parent)
            self.lines = list(self.preprocessor.lines(beside))
            own = list(self.preprocessor.lines(path))
        self.lines += own
        self.contents = self._read(self.lines) or [(self.types[line.words[0]], 1) for line in _type_lines(own)]
        if not self.contents:
            raise InputError(f"{path} is no GROMACS topology, or holds no [ moleculetype ] that is used")
        if self.parameters.defaults is None:
            self._find_defaults()
        if (atoms := sum(len(kind.atoms) * copies for kind, copies in self.contents)) > MAX_ATOMS:
            raise InputError(f"{path} has {atoms} atoms; the limit is {MAX_ATOMS}")

    def _read(self, lines: Iterable[Line]) -> list[tuple[MoleculeType, int]]:
        contents, current, between = [], None, False
        for line in lines:
            between = between or line.section == "intermolecularinteractions"
            if not line.words or line.section in _IGNORED:
                continue
            if between:
                raise line.refusal("[ intermolecular_interactions ] are not supported")
            if line.section in parameters.SECTIONS:
                self.parameters.add(line)
            elif line.section == "moleculetype":
                if line.words[0] in self.types:
                    raise line.refusal("this molecule type is defined twice")
                current = self.types[line.words[0]] = MoleculeType(line, self.parameters)
            elif line.section == "molecules":
                kind = self.named(line.words[0])
                if kind is None or line.whole(1) < 0:
                    raise line.refusal("give the name of a [ moleculetype ] above, and its number of copies")
                contents.append((kind, line.whole(1)))
            elif current is None:
                raise line.refusal(f"[ {line.section} ] is not known, or needs a [ moleculetype ] before it")
            else:
                current.lines.setdefault(line.section, []).append(line)
        return [(kind, copies) for kind, copies in contents if copies]

    def _find_defaults(self) -> None:
        """acpype leaves [ defaults ] to the top of the same stem, and LigParGen to OPLS-AA."""
        top, types = self.path.with_suffix(".top"), self.parameters.atom_types
        if top != self.path and top.is_file():
            lines = Preprocessor(top.parent).lines(top)
            if line := next((line for line in lines if line.section == "defaults" and line.words), None):
                self.parameters.add(line)
                return
        if not types or not all(name.startswith("opls_") for name in types):
            raise InputError(
                f"{self.path} has no [ defaults ], so its combination rule and 1-4 scales are unknown; give the top "
                "that includes it, or name an itp's force field with --forcefield (forcefield=), such as gromos54a7.ff"
            )
        self.parameters.defaults = _OPLS

    def named(self, name: str) -> MoleculeType | None:
        """In any letter case, if that leaves no doubt."""
        alike = [kind for kind in self.types.values() if kind.name.lower() == name.lower()]
        return self.types.get(name, alike[0] if len(alike) == 1 else None)


def _type_lines(lines: Sequence[Line]) -> list[Line]:
    if any(line.section == "molecules" and line.words for line in lines):
        return []
    return [line for line in lines if line.section == "moleculetype" and line.words]


def rules_of(kind: MoleculeType) -> PairRules:
    return kind.parameters.rules([atom.type for atom in kind.atoms])


def topology_of(contents: Contents) -> app.Topology:
    """With the file's own names, and a chain for each molecule."""
    topology = app.Topology()
    for kind, copies in contents:
        for _ in range(copies):
            chain, last = topology.addChain(), None
            atoms = []
            for atom, element in zip(kind.atoms, kind.elements, strict=True):
                if atom.residue_number != last:
                    residue, last = topology.addResidue(atom.residue, chain), atom.residue_number
                atoms.append(topology.addAtom(atom.name, element, residue))
            for a, b in kind.bonds:
                topology.addBond(atoms[a], atoms[b])
    return topology


def system_of(contents: Contents, cutoff: float | None, flexible: bool) -> openmm.System:
    """With PME and the dispersion correction, or with no cutoff for None."""
    parts = {kind: molecule_parts(kind, flexible) for kind in dict(contents)}
    rules = {kind: rules_of(kind) for kind in parts}
    system = openmm.System()
    for kind, copies in contents:
        add_copies(system, parts[kind][0], copies)
    species = [Species(kind.name, parts[kind][1], rules[kind], copies) for kind, copies in contents]
    for force in nonbonded_forces(species, cutoff):
        system.addForce(force)
    return system
