"""A PDB or gro file with OpenMM's ForceField XML, and a serialized System. Nothing in the XML is ever run."""

import contextlib
import io
import itertools
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import openmm
from openmm import app

from openmm_kb.builders.pair_rules import Coefficients, PairRules
from openmm_kb.builders.readers.coordinates import NamedAtoms
from openmm_kb.builders.readers.elements import bonds_by_distance
from openmm_kb.builders.readers.plain import LIMIT_MB, bond_indices, reading, rebuilt, system_options
from openmm_kb.core.errors import InputError, KBWarning, UnsupportedForceError
from openmm_kb.core.internals import residue_template
from openmm_kb.core.text import read_text
from openmm_kb.core.units import Floats

_LARGEST_RESIDUE = 2000  # atoms, for bonds by distance


def _read_xml(path: Path) -> ElementTree.Element:
    text = re.sub(r"^\s*<\?xml.*?\?>", "", read_text(path, LIMIT_MB))
    if "<!ENTITY" in text:
        raise ValueError("it defines XML entities")
    return ElementTree.fromstring(text)


def read_system(path: Path) -> openmm.System:
    with reading(path, "a serialized System"):
        text = ElementTree.tostring(_read_xml(path), encoding="unicode")  # one spelling, to check and then to load
        if "PythonForce" in text:
            raise ValueError(
                "it holds a PythonForce, whose pickled code would be run; save the System as it was before "
                "accelerate(), with_wolf() or the like"
            )
        if not isinstance(system := openmm.XmlSerializer.deserialize(text), openmm.System):
            raise ValueError(f"it holds a {type(system).__name__}")
    return system


def _check_text(root: ElementTree.Element, path: Path) -> None:
    for element in root.iter():
        # OpenMM passes this attribute to eval.
        evaluated = element.get("useDispersionCorrection", "True").strip() not in ("True", "False", "0", "1")
        if evaluated or element.tag in ("Script", "InitializationScript"):
            raise InputError(
                f"{path} holds a Python script, which OpenMM would run; if you trust it, build the System with "
                "openmm.app.ForceField yourself and pass that"
            )
    atoms = root.findall("NonbondedForce/Atom")
    if any(atom.get("type", "").startswith("opls_") and float(atom.get("epsilon", 0)) for atom in atoms):
        warnings.warn(
            f"{path} has OPLS types, but OpenMM combines their σ by the arithmetic mean, and OPLS by the geometric; "
            "for OPLS's own energies, give the molecule's GROMACS itp and gro in its place",
            KBWarning,
            stacklevel=2,
        )


def _force_field(files: Sequence[str]) -> app.ForceField:
    """OpenMM's own files by name, and the user's, with all that they include, as checked text."""
    names = list(files)
    sources: list[Any] = []
    seen = set()
    for name in names:
        if (path := Path(name)).resolve() in seen:
            continue
        seen.add(path.resolve())
        if not path.is_file():
            sources.append(name)
            continue
        with reading(path, "ForceField XML"):
            root = _read_xml(path)
            _check_text(root, path)
            for include in root.findall("Include"):
                beside = path.parent / include.attrib["file"]
                names.append(str(beside) if beside.is_file() else include.attrib["file"])
                root.remove(include)
        sources.append(io.BytesIO(ElementTree.tostring(root)))
    with reading(", ".join(names), "ForceField XML"):
        return app.ForceField(*sources)


class _TypeRecorder:
    """A generator for a ForceField that adds no force, and notes the type that each atom was given."""

    def __init__(self) -> None:
        self.types: list[str] = []

    def createForce(self, system: openmm.System, data: Any, *_: Any) -> None:
        self.types = [data.atomType[atom] for atom in data.atoms]


def _coefficients(sigma: float, epsilon: float) -> Coefficients:
    return 4 * epsilon * sigma**12, 4 * epsilon * sigma**6


class NamedSource:
    """A residue that comes without bonds gets those of the force field's residue of its name, or else by distance."""

    def __init__(self, atoms: NamedAtoms, forcefield: Sequence[str], find_bonds: bool = True) -> None:
        self._atoms, self._recorder = atoms, _TypeRecorder()
        self._forcefield = _force_field(forcefield) if forcefield else None
        if self._forcefield:
            self._forcefield.registerGenerator(self._recorder)
        bonded = {a.residue for a, b in atoms.topology.bonds() if a.residue is b.residue}
        bare = [
            r for r in atoms.topology.residues() if find_bonds and r not in bonded and 1 < len(r) <= _LARGEST_RESIDUE
        ]
        linked = {atom.residue for bond in atoms.topology.bonds() for atom in bond}
        for residue in bare:
            self._add_bonds(list(residue.atoms()))
        for first, second in itertools.pairwise(bare):
            if first.chain is second.chain and not {first, second} & linked:
                self._link(first, second)
        every = list(atoms.topology.atoms())
        self.topology = rebuilt(every, atoms.names, [atom.element for atom in every], bond_indices(atoms.topology))
        self.topology.setPeriodicBoxVectors(atoms.topology.getPeriodicBoxVectors())

    def _add_bonds(self, atoms: list[app.Atom]) -> None:
        residue_name = self._atoms.names[atoms[0].index][0]
        names = [self._atoms.names[atom.index][1] for atom in atoms]
        template = None
        if self._forcefield:
            with contextlib.suppress(KeyError, UnsupportedForceError):
                template = residue_template(self._forcefield, residue_name)
        if template is not None and sorted(names) == sorted(atom.name for atom in template.atoms):
            places = [names.index(atom.name) for atom in template.atoms]
            bonds = [(places[a], places[b]) for a, b in template.bonds]
            for place, atom in zip(places, template.atoms, strict=True):
                atoms[place].element = atom.element
        else:
            bonds = bonds_by_distance(atoms, self._atoms.positions, self._atoms.box)
        for a, b in bonds:
            self._atoms.topology.addBond(atoms[a], atoms[b])

    def _link(self, first: app.Residue, second: app.Residue) -> None:
        """Two residues in a row may be parts of one molecule."""
        heavy = [atom for atom in (*first.atoms(), *second.atoms()) if atom.element is not app.element.hydrogen]
        for a, b in bonds_by_distance(heavy, self._atoms.positions, self._atoms.box):
            if heavy[a].residue is not heavy[b].residue:
                self._atoms.topology.addBond(heavy[a], heavy[b])

    def system(self, box: Floats | None, flexible: bool) -> openmm.System:
        assert self._forcefield is not None
        topology = self._atoms.topology
        return self._forcefield.createSystem(topology, **system_options(topology, box, flexible))

    def rules(self, atoms: Sequence[int]) -> PairRules | None:
        """The NBFIX terms of these atoms, once the System is made."""
        assert self._forcefield is not None
        generators = self._forcefield.getGenerators()
        tables = [each for each in generators if isinstance(each, app.forcefield.LennardJonesGenerator)]
        if not tables:
            return None
        table, types = tables[0], tuple(self._recorder.types[atom] for atom in atoms)
        known = table.ljTypes.paramsForType
        partners = [name for name in {*table.nbfixTypes1, *table.nbfixTypes2} if name in known]
        special = {(a, b): _coefficients(*term) for a in set(types) for b in partners if (term := table.getNBFIX(a, b))}
        own = {name: _coefficients(known[name]["sigma"], known[name]["epsilon"]) for name in set(types).union(*special)}
        return PairRules(False, types, own, special)
