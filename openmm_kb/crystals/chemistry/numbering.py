"""A crystal's molecule given the atom order of the force-field molecule that has its bonding."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import networkx as nx
import numpy as np
import openmm

from openmm_kb.builders.templates import Molecule
from openmm_kb.core.errors import InputError
from openmm_kb.core.units import KJ_MOL, NM, Floats, Ints
from openmm_kb.crystals.crystal import CrystalMolecule, hill_formula
from openmm_kb.runs.contexts import scratch_context

_MOST_NUMBERINGS = 256


def _skeleton(elements: Sequence[str], bonds: Any, united: Sequence[int]) -> nx.Graph:
    """The atoms other than bonded hydrogens. Each lists its `hydrogens`, and its `kind` counts `united` ones too."""
    full = nx.Graph()
    full.add_nodes_from(atom for atom, symbol in enumerate(elements) if symbol)
    full.add_edges_from((a, b) for a, b in bonds if elements[a] and elements[b])
    graph = nx.Graph(full.subgraph([atom for atom in full if elements[atom] != "H"] or list(full)))
    for atom, data in graph.nodes.items():
        data["hydrogens"] = [other for other in full[atom] if other not in graph]
        data["kind"] = (elements[atom], len(data["hydrogens"]) + united[atom])
    return graph


def _skeleton_of(molecule: CrystalMolecule) -> nx.Graph:
    return _skeleton(molecule.elements, molecule.bonds.tolist(), [0] * len(molecule))


class Template:
    """A force-field molecule, ready to be compared with a crystal's."""

    def __init__(self, molecule: Molecule) -> None:
        self.molecule = molecule
        atoms = list(molecule.topology.atoms())
        system = molecule.system
        self.elements = tuple(
            a.element.symbol if a.element and not system.isVirtualSite(a.index) else "" for a in atoms
        )
        self.elements = tuple("H" if symbol == "D" else symbol for symbol in self.elements)
        self.labels = tuple(atom.name for atom in atoms)
        self.masses = np.array([system.getParticleMass(atom.index) / openmm.unit.dalton for atom in atoms])
        self.bonds = np.array([(a.index, b.index) for a, b in molecule.topology.bonds()], dtype=np.int64).reshape(-1, 2)
        united = [
            max(0, round((m - 12.011) / 1.008)) * (e == "C") for e, m in zip(self.elements, self.masses, strict=True)
        ]
        self.graph = _skeleton(self.elements, self.bonds.tolist(), united)
        self.formula = hill_formula([*filter(None, self.elements), *"H" * sum(united)])
        self.context = scratch_context(system)

    def numberings(self, graph: nx.Graph) -> Iterator[Ints]:
        """For each way to lay the skeletons on each other, the crystal molecule's atom for each of ours."""
        for mapping in itertools.islice(nx.vf2pp_all_isomorphisms(self.graph, graph, "kind"), _MOST_NUMBERINGS):
            order = np.zeros(len(self.elements), dtype=np.int64)
            for own, other in mapping.items():
                hydrogens = self.graph.nodes[own]["hydrogens"]
                order[[own, *hydrogens]] = [other, *graph.nodes[other]["hydrogens"][: len(hydrogens)]]
            yield order

    def fits(self, molecule: CrystalMolecule) -> bool:
        """Whether the atoms are joined alike."""
        return next(self.numberings(_skeleton_of(molecule)), None) is not None

    def energy(self, positions: Floats) -> float:
        self.context.setPositions(positions)
        self.context.computeVirtualSites()
        return round(self.context.getState(energy=True).getPotentialEnergy().value_in_unit(KJ_MOL), 6)

    def _positions(self) -> Floats:
        return np.array(self.context.getState(positions=True).getPositions(asNumpy=True).value_in_unit(NM))

    def fitted(self, positions: Floats) -> CrystalMolecule:
        """The molecule at those positions, with the hydrogens of each atom in their order of lowest energy."""
        for _, hydrogens in self.graph.nodes(data="hydrogens"):
            trials = []
            for order in itertools.permutations(hydrogens):
                trials.append(positions.copy())
                trials[-1][hydrogens] = positions[list(order)]
            positions = min(trials, key=self.energy) if len(trials) > 1 else positions
        self.energy(positions)
        return CrystalMolecule(self.elements, self._positions(), self.masses, self.bonds, self.labels)

    def inverted_centres(self, positions: Floats) -> list[str]:
        """The tetrahedral carbons that the force field's improper torsions would turn inside out."""
        centres = [
            (a, list(self.graph[a])[:3])
            for a, kind in self.graph.nodes(data="kind")
            if kind[0] == "C" and len(self.graph[a]) + kind[1] == 4 and kind[1] < 2
        ]
        if not centres or not any(isinstance(f, openmm.CustomTorsionForce) for f in self.molecule.system.getForces()):
            return []
        self.energy(positions)
        openmm.LocalEnergyMinimizer.minimize(self.context, maxIterations=300)
        pair = np.array([positions, self._positions()])
        return [self.labels[a] for a, arms in centres if np.linalg.det(pair[:, arms] - pair[:, [a]]).prod() < 0]


def _mismatch(molecule: CrystalMolecule, templates: list[Template]) -> InputError:
    offered = " and ".join(f"{template.formula} ({template.molecule.name})" for template in templates)
    message = f"the crystal's molecule {molecule.formula} does not match the force field's {offered}"
    heavy = sorted(symbol for symbol in molecule.elements if symbol != "H")
    if any(template.formula == molecule.formula for template in templates):
        return InputError(f"{message}: the same formula is bonded differently, as in an isomer or a tautomer")
    if any(sorted(symbol for symbol in t.elements if symbol not in ("H", "")) == heavy for t in templates):
        return InputError(f"{message}: they differ in hydrogens; the structure must list every hydrogen atom")
    return InputError(f"{message}; give one force-field molecule for each of its species")


def renumbered(molecule: CrystalMolecule, templates: list[Template]) -> tuple[int, CrystalMolecule]:
    """Of all numberings that fit the bonding, the lowest in energy: improper torsions tell mirror images apart."""
    graph = _skeleton_of(molecule)
    options = [(k, molecule.positions[order]) for k, t in enumerate(templates) for order in t.numberings(graph)]
    if not options:
        raise _mismatch(molecule, templates)
    kind, positions = min(options, key=lambda option: templates[option[0]].energy(option[1]))
    fitted = templates[kind].fitted(positions)
    if inverted := templates[kind].inverted_centres(fitted.positions):
        raise InputError(
            f"the force field of {templates[kind].molecule.name} and the crystal's {molecule.formula} differ in "
            f"handedness at {', '.join(inverted)}; give a force-field molecule for each stereoisomer in the crystal"
        )
    return kind, fitted
