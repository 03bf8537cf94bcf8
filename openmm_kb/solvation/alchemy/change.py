"""A solute whose atoms stay and whose force field changes: its internal terms, mixed, in solution and in vacuum."""

import re
from collections.abc import Mapping
from xml.etree import ElementTree

import numpy as np
import openmm

from openmm_kb.core.errors import InputError
from openmm_kb.core.internals import bare
from openmm_kb.core.pair_model import PairModel
from openmm_kb.core.units import Ints
from openmm_kb.solvation.alchemy.pairs import internal_pairs
from openmm_kb.solvation.alchemy.path import WEIGHTS

# The forces that are a list of terms, and the attributes that hold atoms' indices once they are serialized.
_LISTS = frozenset(
    """CMAPTorsionForce CustomAngleForce CustomBondForce CustomCompoundBondForce CustomExternalForce CustomTorsionForce
    HarmonicAngleForce HarmonicBondForce PeriodicTorsionForce RBTorsionForce""".split()  # noqa: SIM905
)
_TERMS = ("Bonds", "Angles", "Torsions", "Particles", "Constraints")
_ATOM = re.compile(r"p\d*|[ab][1-4]|index")


def _tree(value: openmm.Force | openmm.System) -> ElementTree.Element:
    return ElementTree.fromstring(openmm.XmlSerializer.serialize(value))


def _text(tree: ElementTree.Element) -> str:
    return ElementTree.canonicalize(ElementTree.tostring(tree), strip_text=True)


def _atoms(term: ElementTree.Element) -> set[int]:
    return {int(value) for key, value in term.items() if _ATOM.fullmatch(key)}


def is_held(system: openmm.System, model: PairModel, solute: Ints) -> bool:
    """Whether a molecule has a fixed atom, or a term that ties it to anything but itself."""
    own = set(solute.tolist())
    if any(bare(system.getParticleMass(atom)) == 0 and not system.isVirtualSite(atom) for atom in own):
        return True
    forces = (force for index, force in enumerate(system.getForces()) if index not in model.forces)
    terms = (_atoms(term) for force in forces for term in _tree(force).iter())
    return any(atoms & own and (len(atoms) == 1 or atoms - own) for atoms in terms)


def _part(force: openmm.Force, solute: set[int], inside: bool) -> str:
    """The serialized force with only the terms that lie wholly in the solute, or only the others; empty for none."""
    tree = _tree(force)
    if type(force).__name__ not in _LISTS:
        return "" if inside else _text(tree)
    terms = next(child for child in tree if child.tag in _TERMS)
    terms[:] = [term for term in terms if (_atoms(term) <= solute) == inside]
    return _text(tree) if len(terms) else ""


def _parts(system: openmm.System, model: PairModel, solute: Ints) -> tuple[list[str], list[str]]:
    """All the solute's internal terms, and the System's other forces but for the nonbonded ones."""
    forces = [force for index, force in enumerate(system.getForces()) if index not in model.forces]
    own = _part(internal_pairs(model, solute), atoms := set(solute.tolist()), True)
    inside, outside = ([_part(force, atoms, side) for force in forces] for side in (True, False))
    return list(filter(None, [*inside, own])), list(filter(None, outside))


def _skeleton(system: openmm.System, atoms: Ints | None = None) -> ElementTree.Element:
    """The serialized System without its forces; with `atoms`, only those and their constraints."""
    tree = _tree(system)
    particles, constraints, forces = (tree.findall(tag)[0] for tag in ("Particles", "Constraints", "Forces"))
    forces.clear()
    if atoms is not None:
        particles[:] = [particles[atom] for atom in atoms]
        constraints[:] = [term for term in constraints if _atoms(term) <= set(atoms.tolist())]
    return tree


def _renumbered(tree: ElementTree.Element, numbers: Mapping[int, int]) -> str:
    for element in (each for child in tree if child.tag in _TERMS for each in child.iter()):
        element.attrib |= {key: str(numbers[int(value)]) for key, value in element.items() if _ATOM.fullmatch(key)}
    return _text(tree)


def _check_same_solvent(systems: list[openmm.System], models: list[PairModel], solvent: Ints) -> None:
    def frame(system: openmm.System) -> list[str]:
        tree = _skeleton(system)
        sites = [_text(site) for particle in tree.findall("Particles/*") for site in particle]
        return sites + sorted(map(_text, tree.findall("Constraints/*")))

    def pairs(model: PairModel, kinds: Ints) -> list[np.ndarray]:
        special = model.exceptions
        rows = np.column_stack([special.pairs, special.charge_products, special.c12, special.c6])
        rows = np.unique(rows[np.isin(special.pairs, solvent).any(axis=1)], axis=0)
        excluded = model.exclusions[np.isin(model.exclusions, solvent).any(axis=1)]
        return [model.charges[solvent], model.powers()[:, kinds[:, None], kinds], rows, excluded]

    if frame(systems[0]) != frame(systems[1]):
        raise InputError(
            "the second System has other constraints or virtual sites, which cannot be mixed; leave those bonds "
            "flexible, or give A and B as two molecules of one System"
        )
    kinds = np.unique([model.types[solvent] for model in models], axis=1)
    for first, second in zip(*map(pairs, models, kinds), strict=True):
        if first.shape != second.shape or not np.allclose(first, second, rtol=1e-7, atol=0):
            raise InputError("the second System changes nonbonded terms of the solvent; only the atoms `a` may differ")


class SoluteChange:
    """Two Systems that differ only in the terms of the `solute`."""

    def __init__(self, systems: list[openmm.System], models: list[PairModel], solute: Ints, solvent: Ints) -> None:
        _check_same_solvent(systems, models, solvent)
        (first, rest), (second, other) = (_parts(*each, solute) for each in zip(systems, models, strict=True))
        if sorted(rest) != sorted(other):
            raise InputError(
                "the second System differs in a force or a term that does not lie wholly within the atoms `a`; "
                "make it as a copy of the first, and change only the solute's parameters"
            )
        self._system, self._solute, self._rest, self._common = systems[0], solute, rest, []
        for text in list(first):
            if text in second:
                self._common.append(text)
                first.remove(text)
                second.remove(text)
        self._changed = first, second
        defaults: dict[str, str] = {}
        for text in first + second:
            for parameter in ElementTree.fromstring(text).findall("GlobalParameters/*"):
                name, value = parameter.attrib["name"], parameter.attrib["default"]
                if defaults.setdefault(name, value) != value:
                    raise InputError(
                        f"the global parameter {name!r} differs between the two Systems, but can have only one value; "
                        "make it a parameter of each term"
                    )

    @property
    def changes_internal_terms(self) -> bool:
        return any(self._changed)

    def _forces(self, group: int, numbers: Mapping[int, int] | None) -> list[openmm.Force]:
        def load(text: str) -> openmm.Force:
            text = text if numbers is None else _renumbered(ElementTree.fromstring(text), numbers)
            return openmm.XmlSerializer.deserialize(text)

        forces = list(map(load, self._common))
        if self.changes_internal_terms:
            mixed = openmm.CustomCVForce("")
            terms: list[str] = []
            for weight, default, texts in zip(WEIGHTS, (0.0, 1.0), self._changed, strict=True):
                mixed.addGlobalParameter(weight, default)
                for text in texts:
                    mixed.addCollectiveVariable(name := f"internal{len(terms)}", load(text))
                    terms.append(f"{weight}*{name}")
            mixed.setEnergyFunction("+".join(terms))
            mixed.setName("SoluteInternalChange")
            mixed.setForceGroup(group)
            forces.append(mixed)
        return forces

    def bonded_forces(self, group: int) -> list[openmm.Force]:
        """Every force of the solution but the nonbonded ones. The terms that change are in `group`."""
        return [*map(openmm.XmlSerializer.deserialize, self._rest), *self._forces(group, None)]

    def in_vacuum(self, group: int) -> openmm.System:
        """The solute alone."""
        numbers = {atom: k for k, atom in enumerate(self._solute.tolist())}
        system = openmm.XmlSerializer.deserialize(_renumbered(_skeleton(self._system, self._solute), numbers))
        for force in self._forces(group, numbers):
            system.addForce(force)
        return system
