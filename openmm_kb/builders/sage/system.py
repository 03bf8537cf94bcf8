"""One molecule's Topology and System from Sage's table, as the SMIRNOFF specification prescribes."""

import math
from collections import Counter
from collections.abc import Iterable

import openmm
from openmm import app
from rdkit import Chem

from openmm_kb.builders.sage.charges import partial_charges
from openmm_kb.builders.sage.chemistry import REMEDY, check_covered, group_name, smiles_of, standard_form
from openmm_kb.builders.sage.table import Atoms, assigned, matches, rows
from openmm_kb.core.errors import InputError

_Terms = dict[Atoms, tuple[float, ...]]
_CHAINS = {"bond": "[*:1]~[*:2]", "angle": "[*:1]~[*:2]~[*:3]", "proper": "[*:1]~[*:2]~[*:3]~[*:4]", "vdw": "[*:1]"}
_WORDS = {"proper": "torsion", "vdw": "atom"}


def _terms(form: Chem.Mol, order: list[int], kind: str) -> _Terms:
    """The terms of one kind, by the user's atom indices. Every bond, angle, torsion and atom must have one."""
    found = assigned(form, kind)
    for atoms in matches(form, _CHAINS[kind]) if kind in _CHAINS else ():
        if min(atoms, atoms[::-1]) not in found:
            raise InputError(
                f"Sage has no parameters for the {_WORDS.get(kind, kind)} {group_name(form, atoms)} "
                f"(atoms {', '.join(str(order[k] + 1) for k in atoms)}) of {smiles_of(form)}; {REMEDY}"
            )
    return dict(sorted((tuple(order[k] for k in atoms), values) for atoms, values in found.items()))


def _torsion_force(propers: _Terms, impropers: _Terms) -> openmm.PeriodicTorsionForce:
    """An improper acts three times, once about each pair of its outer atoms; the table has a third of its height."""
    terms = list(propers.items())
    for (centre, a, b, c), values in impropers.items():
        terms += [((centre, *outer), values) for outer in ((a, b, c), (b, c, a), (c, a, b))]
    force = openmm.PeriodicTorsionForce()
    for atoms, values in terms:
        for k in range(0, len(values), 3):
            force.addTorsion(*atoms, round(values[k]), values[k + 1], values[k + 2])
    return force


def _nonbonded_force(charges: Iterable[float], lennard_jones: _Terms, bonds: Iterable[Atoms]) -> openmm.NonbondedForce:
    force = openmm.NonbondedForce()
    for charge, values in zip(charges, lennard_jones.values(), strict=True):
        force.addParticle(charge, *values)
    scales = {row.label: row.values[0] for row in rows("scale")}
    force.createExceptionsFromBonds(list(bonds), scales["Electrostatics"], scales["vdW"])
    return force


def sage_system(mol: Chem.Mol) -> openmm.System:
    """The molecule in vacuum, with no cutoff. Water is rigid, and nothing else is constrained."""
    form, order = standard_form(mol)
    check_covered(Chem.RenumberAtoms(form, sorted(range(len(order)), key=order.__getitem__)))
    bonds, angles, propers, impropers, lennard_jones, constraints = (
        _terms(form, order, kind) for kind in ("bond", "angle", "proper", "improper", "vdw", "constraint")
    )
    charges = [charge for _, charge in sorted(zip(order, partial_charges(form).tolist(), strict=True))]

    system = openmm.System()
    for atom in mol.GetAtoms():
        system.addParticle(atom.GetMass() if atom.GetIsotope() else _element(atom).mass)
    for atoms, (length,) in constraints.items():
        system.addConstraint(*atoms, length)
    stretch, bend = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce()
    if not constraints:
        for atoms, values in bonds.items():
            stretch.addBond(*atoms, *values)
        for atoms, (angle, stiffness) in angles.items():
            bend.addAngle(*atoms, min(angle, math.pi), stiffness)
    for force in (stretch, bend, _torsion_force(propers, impropers), _nonbonded_force(charges, lennard_jones, bonds)):
        system.addForce(force)
    return system


def _element(atom: Chem.Atom) -> app.Element:
    return app.Element.getByAtomicNumber(atom.GetAtomicNum())


def sage_topology(mol: Chem.Mol, name: str | None) -> app.Topology:
    """One residue, whose atoms are numbered by element: C1, C2, O1. Water and ions have the PDB's names."""
    symbols = [atom.GetSymbol() for atom in mol.GetAtoms()]
    seen: Counter[str] = Counter()
    names = []
    for symbol in symbols:
        seen[symbol] += 1
        names.append(f"{symbol}{seen[symbol]}")
    usual = "MOL"
    if len(symbols) == 1:
        usual = names[0] = symbols[0].upper()
    elif sorted(symbols) == ["H", "H", "O"]:
        usual, names[symbols.index("O")] = "HOH", "O"
    topology = app.Topology()
    residue = topology.addResidue(name or usual, topology.addChain())
    atoms = [
        topology.addAtom(label, _element(atom), residue) for label, atom in zip(names, mol.GetAtoms(), strict=True)
    ]
    for bond in mol.GetBonds():
        topology.addBond(atoms[bond.GetBeginAtomIdx()], atoms[bond.GetEndAtomIdx()])
    return topology
