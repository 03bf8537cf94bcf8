"""Residues and atoms answer to the user's own names, and to the standard ones that OpenMM gives them (SOL is HOH)."""

import functools
from collections.abc import Iterable
from importlib import resources
from xml.etree import ElementTree

import numpy as np
from openmm import app

from openmm_kb.core.units import Bools


def _aliases(element: ElementTree.Element) -> dict[str, str]:
    return {alias: element.attrib["name"] for key, alias in element.attrib.items() if key.startswith("alt")}


@functools.cache
def _tables() -> tuple[dict[str, str], dict[str, dict[str, str]]]:
    """The standard name for each alias of a residue, and for each alias of an atom in each standard residue."""
    root = ElementTree.fromstring(resources.files("openmm.app").joinpath("data/pdbNames.xml").read_bytes())
    residues: dict[str, str] = {}
    atoms: dict[str, dict[str, str]] = {}
    for residue in root:
        own = {**atoms.get("All", {}), **atoms.get(residue.get("type", ""), {})}
        for atom in residue:
            own |= _aliases(atom)
        atoms[residue.attrib["name"]] = own
        residues |= _aliases(residue)
    return residues, atoms


def standard_residue(name: str) -> str:
    """HOH for SOL, WAT or TIP3, and the like; any other name as it is."""
    return _tables()[0].get(name, name)


def standard_atom(atom: app.Atom) -> str:
    """O for a water's OW or OH2, and the like; any other name as it is."""
    return _tables()[1].get(standard_residue(atom.residue.name), {}).get(atom.name, atom.name)


def in_residues(topology: app.Topology, names: Iterable[str]) -> Bools:
    """A mask of the atoms in the residues with these names. A name that no residue has is taken as a standard one."""
    own = [atom.residue.name for atom in topology.atoms()]
    known, wanted = set(own), set(names)
    chosen = (wanted & known) | {name for name in known if standard_residue(name) in wanted - known}
    return np.array([name in chosen for name in own], dtype=bool)


def named_atoms(topology: app.Topology, names: Iterable[str]) -> Bools:
    """A mask of the atoms that have one of these names, as their own or as their standard name."""
    wanted = set(names)
    return np.array([atom.name in wanted or standard_atom(atom) in wanted for atom in topology.atoms()], dtype=bool)
