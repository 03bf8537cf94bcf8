"""One molecule's Sage parameters as a file for OpenMM's `ForceField`, with a type for each atom."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import openmm

from openmm_kb.builders.export.terms import force_of, plain_system
from openmm_kb.builders.templates import Molecule
from openmm_kb.core.internals import bare


def _add(parent: Element, tag: str, types: Sequence[str] = (), **values: Any) -> Element:
    attributes = {f"type{k}": name for k, name in enumerate(types, 1)}
    for key, value in values.items():
        attributes[key] = value if isinstance(value, str) else f"{bare(value):.12g}"
    return SubElement(parent, tag, attributes)


def _add_torsions(root: Element, molecule: Molecule, force: openmm.PeriodicTorsionForce, types: list[str]) -> None:
    """Of an improper's three terms one is written, from which the ordering "smirnoff" makes the others."""
    bonded = {frozenset(atom.index for atom in bond) for bond in molecule.topology.bonds()}
    terms = defaultdict(list)
    for k in range(force.getNumTorsions()):
        *atoms, periodicity, phase, height = force.getTorsionParameters(k)
        terms[tuple(atoms)].append({"periodicity": periodicity, "phase": phase, "k": height})
    section = _add(root, "PeriodicTorsionForce", ordering="smirnoff")
    centres = set()
    for atoms, series in terms.items():
        values = {f"{key}{k}": value for k, term in enumerate(series, 1) for key, value in term.items()}
        if all(frozenset(atoms[k : k + 2]) in bonded for k in range(3)):
            _add(section, "Proper", [types[atom] for atom in atoms], **values)
        elif atoms[0] not in centres:
            centres.add(atoms[0])
            _add(section, "Improper", [types[atom] for atom in atoms], **values)


def force_field_xml(molecule: Molecule) -> str:
    from openmm_kb.builders.sage.table import rows  # RDKit is imported only for those who need it

    system, atoms = plain_system(molecule), list(molecule.topology.atoms())
    types = [f"{molecule.name}-{atom.name}" for atom in atoms]
    root = Element("ForceField")
    SubElement(SubElement(root, "Info"), "Source").text = f"{molecule.force_field}, for {molecule.smiles}"
    listed, residue = _add(root, "AtomTypes"), _add(_add(root, "Residues"), "Residue", name=molecule.name)
    for atom, kind in zip(atoms, types, strict=True):
        mass = system.getParticleMass(atom.index)
        _add(listed, "Type", name=kind, element=atom.element.symbol, mass=mass).set("class", kind)
        _add(residue, "Atom", name=atom.name, type=kind)
    for first, second in molecule.topology.bonds():
        _add(residue, "Bond", atomName1=first.name, atomName2=second.name)

    stretch, section = force_of(system, openmm.HarmonicBondForce), _add(root, "HarmonicBondForce")
    for *ends, length, stiffness in map(stretch.getBondParameters, range(stretch.getNumBonds())):
        _add(section, "Bond", [types[atom] for atom in ends], length=length, k=stiffness)
    bend, section = force_of(system, openmm.HarmonicAngleForce), _add(root, "HarmonicAngleForce")
    for *ends, angle, stiffness in map(bend.getAngleParameters, range(bend.getNumAngles())):
        _add(section, "Angle", [types[atom] for atom in ends], angle=angle, k=stiffness)
    _add_torsions(root, molecule, force_of(system, openmm.PeriodicTorsionForce), types)

    scales = {row.label: row.values[0] for row in rows("scale")}
    section = _add(root, "NonbondedForce", coulomb14scale=scales["Electrostatics"], lj14scale=scales["vdW"])
    nonbonded = force_of(system, openmm.NonbondedForce)
    for index, kind in enumerate(types):
        charge, sigma, epsilon = nonbonded.getParticleParameters(index)
        _add(section, "Atom", type=kind, charge=charge, sigma=sigma, epsilon=epsilon)
    indent(root)
    return tostring(root, encoding="unicode") + "\n"
