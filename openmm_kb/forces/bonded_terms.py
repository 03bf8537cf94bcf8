"""The terms of any bonded force: which atoms each joins, and a copy of the force with only some of them."""

import itertools
import re

import numpy as np
import openmm

from openmm_kb.core.units import Bools, Ints

# What the terms of each kind of force are called; None for those that go by the force's own name.
BONDED_KINDS = {
    "HarmonicBondForce": "bonds",
    "CustomBondForce": "bonds",
    "HarmonicAngleForce": "angles",
    "CustomAngleForce": "angles",
    "PeriodicTorsionForce": "torsions",
    "RBTorsionForce": "torsions",
    "CustomTorsionForce": "torsions",
    "CMAPTorsionForce": "cmap",
    "CustomCompoundBondForce": None,
}
_TERM = re.compile(r"<(?:Bond|Angle|Torsion|Particle) [^>]*/>")
_ATOM = re.compile(r' ([pab]\d+|index)="(\d+)"')


class BondedTerms:
    """One of BONDED_KINDS, or a CustomExternalForce. Forces cannot drop terms, so this works on their XML."""

    def __init__(self, force: openmm.Force) -> None:
        text = openmm.XmlSerializer.serialize(force)
        self._terms = _TERM.findall(text)
        start, end = (text.index(self._terms[0]), text.rindex(self._terms[-1])) if self._terms else (0, 0)
        self._head, self._tail = text[:start], text[end + sum(map(len, self._terms[-1:])) :]
        rows = [[int(atom) for _, atom in _ATOM.findall(term)] for term in self._terms]
        self.atoms: Ints = np.array(rows, dtype=np.int64).reshape(len(rows), len(rows[0]) if rows else 0)

    def keep(self, mask: Bools) -> openmm.Force:
        """A new force with the terms that the mask marks."""
        kept = "".join(self._terms[k] for k in np.flatnonzero(mask))
        return openmm.XmlSerializer.deserialize(self._head + kept + self._tail)


def angle_arms(system: openmm.System) -> set[tuple[int, int]]:
    """The bonds that the angle terms name, in both directions. No Urey-Bradley term or restraint is among them."""
    forces = [force for force in system.getForces() if BONDED_KINDS.get(type(force).__name__) == "angles"]
    angles = [angle for force in forces for angle in BondedTerms(force).atoms.tolist()]
    return {pair for a, b, c in angles for pair in ((a, b), (b, a), (b, c), (c, b))}


def improper_torsions(force: openmm.Force, atoms: Ints, arms: set[tuple[int, int]]) -> Bools:
    """Those with one atom bonded to the other three and not along a chain; all, if the potential is not periodic."""
    if isinstance(force, openmm.CustomTorsionForce) and not re.search(r"\b(cos|sin)\s*\(", force.getEnergyFunction()):
        return np.ones(len(atoms), dtype=bool)

    def is_improper(four: list[int]) -> bool:
        if all(pair in arms for pair in itertools.pairwise(four)):
            return False
        return any(sum((centre, atom) in arms for atom in four) == 3 for centre in four)

    return np.array([is_improper(four) for four in atoms.tolist()], dtype=bool)
