"""A molecule type's particles, constraints and bonded forces, and its pair model."""

import math
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.builders.gromacs.molecule_type import MoleculeType, Term
from openmm_kb.builders.readers.torsions import mend_periodicities
from openmm_kb.core.molecules import index_pairs
from openmm_kb.core.pair_model import Exceptions, PairModel

PAIRS_FORCE_NAME = "LennardJonesExceptions"
_WRAPPED = "0.5*k*d^2; d=x-turn*floor(x/turn+0.5); x=theta-theta0; turn=6.283185307179586"
_CUSTOM = {  # the kind of term, its energy, and its parameters
    "GROMOSBondForce": ("Bond", "0.25*k*(r^2-r0^2)^2", ("r0", "k")),
    "MorseBondForce": ("Bond", "depth*(1-exp(-beta*(r-r0)))^2", ("r0", "depth", "beta")),
    PAIRS_FORCE_NAME: ("Bond", "A/r^12-C/r^6", ("C", "A")),
    "GROMOSAngleForce": ("Angle", "0.5*k*(cos(theta)-cos(theta0))^2", ("theta0", "k")),
    "HarmonicTorsionForce": ("Torsion", _WRAPPED, ("theta0", "k")),
}


class _Forces(dict[str, Any]):
    """Forces by name, each made when it is first used."""

    def __missing__(self, name: str) -> Any:
        if name in _CUSTOM:
            word, energy, parameters = _CUSTOM[name]
            self[name] = getattr(openmm, f"Custom{word}Force")(energy)
            self[name].setName(name)
            for parameter in parameters:
                getattr(self[name], f"addPer{word}Parameter")(parameter)
        else:
            self[name] = getattr(openmm, name)()
        return self[name]


def _check_sites(kind: MoleculeType, term: Term) -> None:
    """grompp drops some terms that a site's construction holds constant, by rules that depend on its version."""
    sites = [atom for atom in term.atoms if atom in kind.sites]
    if sites and set(term.atoms) <= set(sites).union(*(kind.sites[site][1] for site in sites)):
        raise term.line.refusal(
            "this term joins a virtual site only to atoms that it is made from, and grompp may drop it; "
            "remove it, or make it a bond of function 5"
        )


def _add_bonds(kind: MoleculeType, forces: _Forces, system: openmm.System, flexible: bool) -> None:
    fixed = {}
    for term in kind.terms("bonds"):
        function, atoms, values, _ = term
        on_site = any(atom in kind.sites for atom in atoms)
        if function == 5 or (on_site and not values[1]):
            continue
        _check_sites(kind, term)
        to_hydrogen = any(kind.elements[atom] is app.element.hydrogen for atom in atoms)
        if to_hydrogen and not flexible and not on_site and function != 6:
            fixed[frozenset(atoms)] = values[0]
        elif function in (1, 6):
            forces["HarmonicBondForce"].addBond(*atoms, *values)
        else:
            forces["GROMOSBondForce" if function == 2 else "MorseBondForce"].addBond(*atoms, values)
    for term in kind.terms("constraints") + kind.settles():
        if any(atom in kind.sites for atom in term.atoms):
            raise term.line.refusal("a virtual site cannot be constrained")
        fixed[frozenset(term.atoms)] = term.values[0]
    for pair, length in fixed.items():
        system.addConstraint(*sorted(pair), length)


def _add_angles(kind: MoleculeType, forces: _Forces) -> None:
    for term in kind.terms("angles"):
        function, atoms, (degrees, k, *urey_bradley), _ = term
        if any([k, *urey_bradley[1:]]):
            _check_sites(kind, term)
        if function == 2:
            forces["GROMOSAngleForce"].addAngle(*atoms, [math.radians(degrees), k])
        else:
            forces["HarmonicAngleForce"].addAngle(*atoms, math.radians(degrees), k)
        if any(urey_bradley[1:]):
            forces["HarmonicBondForce"].addBond(atoms[0], atoms[2], *urey_bradley)


def _add_dihedrals(kind: MoleculeType, forces: _Forces) -> None:
    for term in kind.terms("dihedrals"):
        function, atoms, values, line = term
        if not any(values if function in (3, 5) else values[1:2]):
            continue
        _check_sites(kind, term)
        if function == 2:
            degrees = values[0] - 360 if values[0] > 180 else values[0]
            forces["HarmonicTorsionForce"].addTorsion(*atoms, [math.radians(degrees), values[1]])
        elif function == 3:
            forces["RBTorsionForce"].addTorsion(*atoms, *values)
        elif function == 5:
            f1, f2, f3, f4 = values
            series = f2 + (f1 + f3) / 2, (3 * f3 - f1) / 2, 4 * f4 - f2, -2 * f3, -4 * f4, 0
            forces["RBTorsionForce"].addTorsion(*atoms, *series)
        elif values[2].is_integer():
            forces["PeriodicTorsionForce"].addTorsion(*atoms, int(values[2]), math.radians(values[0]), values[1])
        else:
            raise line.refusal("the multiplicity must be a whole number")


def _add_maps(kind: MoleculeType, forces: _Forces) -> None:
    indices: dict[tuple[Any, int], int] = {}
    for line in kind.section("cmap"):
        atoms = kind.indices(line, range(5))
        grid = kind.parameters.cmap([kind.atoms[atom].type for atom in atoms])
        if grid is None:
            raise line.refusal("no [ cmaptypes ] has these atoms' types; maps by residue are not supported")
        if (grid.file, grid.number) not in indices:
            size = grid.whole(6)
            if size != grid.whole(7) or size % 2 or size < 2 or len(grid.words) != 8 + size**2:
                raise grid.refusal("a map must be a full square of even size")
            # GROMACS starts each angle at -180°, and OpenMM at 0 with the first angle changing fastest.
            energies = np.roll(np.reshape(grid.numbers(8, size**2), (size, size)), size // 2, axis=(0, 1))
            indices[grid.file, grid.number] = forces["CMAPTorsionForce"].addMap(size, energies.T.ravel())
        forces["CMAPTorsionForce"].addTorsion(indices[grid.file, grid.number], *atoms[:4], *atoms[1:])


def _pair_model(kind: MoleculeType, forces: _Forces) -> PairModel:
    """A listed pair whose term has no well, and so no σ and ε, goes to a force of its own."""
    names = list(dict.fromkeys(atom.type for atom in kind.atoms))
    c12, c6 = np.array([[kind.parameters.between(a, b) for a in names] for b in names]).transpose(2, 0, 1)
    excluded = kind.exclusions()
    special = kind.special_pairs(excluded)
    for pair, row in special.items():
        if row[1:].any() and row[1:].min() <= 0:
            forces[PAIRS_FORCE_NAME].addBond(*pair, [row[2], row[1]])
            row[1:] = 0
    pairs = np.array(list(special), dtype=np.int64).reshape(-1, 2)
    exceptions = Exceptions(pairs, *np.reshape(list(special.values()), (-1, 3)).T)
    charges = np.array([atom.charge for atom in kind.atoms])
    types = np.array([names.index(atom.type) for atom in kind.atoms])
    return PairModel(charges, types, c12, c6, index_pairs(sorted(excluded | set(special))), exceptions, (), {})


def molecule_parts(kind: MoleculeType, flexible: bool) -> tuple[openmm.System, PairModel]:
    """A System with all but the nonbonded forces, and the model of those. Bonds to hydrogen are fixed or `flexible`."""
    kind.check()
    system, forces = openmm.System(), _Forces()
    for atom in kind.atoms:
        system.addParticle(atom.mass)
    for index, (line, _) in kind.sites.items():
        system.setVirtualSite(index, kind.site(line))
    _add_bonds(kind, forces, system, flexible)
    _add_angles(kind, forces)
    _add_dihedrals(kind, forces)
    _add_maps(kind, forces)
    model = _pair_model(kind, forces)
    for force in forces.values():
        system.addForce(force)
    mend_periodicities(system)
    return system, model
