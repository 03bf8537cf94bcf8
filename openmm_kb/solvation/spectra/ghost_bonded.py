"""New parameters for single bonds, angles and torsions."""

from collections.abc import Iterator, Mapping
from typing import Any

import openmm
from openmm import unit

from openmm_kb.core.errors import InputError
from openmm_kb.core.internals import bare
from openmm_kb.core.units import number
from openmm_kb.solvation.spectra.vacuum_gap import atom_indices

_WORDS = {2: "Bond", 3: "Angle", 4: "Torsion"}
# The atoms in each force's terms, and its parameters' names in OpenMM; a custom force states its own.
_FORCES: dict[str, tuple[int, tuple[str, ...] | None]] = {
    "HarmonicBondForce": (2, ("length", "k")),
    "HarmonicAngleForce": (3, ("angle", "k")),
    "PeriodicTorsionForce": (4, ("periodicity", "phase", "k")),
    "RBTorsionForce": (4, ("c0", "c1", "c2", "c3", "c4", "c5")),
    "CustomBondForce": (2, None),
    "CustomAngleForce": (3, None),
    "CustomTorsionForce": (4, None),
}
Term = tuple[openmm.Force, int, list[int], dict[str, Any]]


def terms(system: openmm.System, size: int) -> Iterator[Term]:
    """Each term of `size` atoms: its force, its index there, its atoms and its parameters by name."""
    word = _WORDS[size]
    for force in system.getForces():
        atoms, fixed = _FORCES.get(type(force).__name__, (0, None))
        if atoms == size:
            names = fixed or [
                getattr(force, f"getPer{word}ParameterName")(k)
                for k in range(getattr(force, f"getNumPer{word}Parameters")())
            ]
            for k in range(getattr(force, f"getNum{word}s")()):
                row = getattr(force, f"get{word}Parameters")(k)
                yield force, k, row[:size], dict(zip(names, row[size:] if fixed else row[size], strict=True))


def _value(new: Any, old: Any, name: str) -> float:
    if unit.is_quantity(old):
        return number(new, old.unit, name)
    return number(new.value_in_unit_system(unit.md_unit_system) if unit.is_quantity(new) else new, None, name)


def _matching(candidates: list[Term], atoms: tuple[int, ...], changes: Mapping[str, Any]) -> Term:
    word = _WORDS[len(atoms)].lower()
    if not candidates:
        raise InputError(f"the System has no {word} term on the atoms {atoms}, in that order or its reverse")
    found = [term for term in candidates if set(changes) <= set(term[3])]
    if len(found) > 1 and "periodicity" in changes:
        found = [term for term in found if term[3]["periodicity"] == changes["periodicity"]] or found
    if len(found) != 1:
        listed = "; ".join(
            ", ".join(f"{name}={bare(value):g}" for name, value in term[3].items()) for term in candidates
        )
        raise InputError(
            f"{len(found)} {word} terms on the atoms {atoms} have the parameters {', '.join(changes)}, where one "
            f"must; they are: {listed}. Among several torsion terms, `periodicity` picks one"
        )
    return found[0]


def change_bonded(system: openmm.System, bonded: Mapping[tuple[int, ...], Mapping[str, Any]]) -> None:
    """Set the named parameters of the terms on these atoms, in place."""
    if not isinstance(bonded, Mapping) or not all(
        isinstance(atoms, tuple) and len(atoms) in _WORDS and isinstance(changes, Mapping) and changes
        for atoms, changes in bonded.items()
    ):
        raise InputError('bonded must map tuples of 2, 3 or 4 atoms to parameters, as in {(0, 1): {"length": 0.145}}')
    keys = [tuple(atom_indices(atoms, system.getNumParticles(), "a bonded term").tolist()) for atoms in bonded]
    found: dict[tuple[int, ...], list[Term]] = {min(atoms, atoms[::-1]): [] for atoms in keys}
    for size in {len(atoms) for atoms in keys}:
        for term in terms(system, size):
            found.get(min(tuple(term[2]), tuple(term[2][::-1])), []).append(term)
    rigid = {frozenset(system.getConstraintParameters(k)[:2]) for k in range(system.getNumConstraints())}
    for atoms, changes in zip(keys, bonded.values(), strict=True):
        if len(atoms) < 4 and {frozenset((atoms[k - 1], atoms[k])) for k in range(len(atoms))} <= rigid:
            raise InputError(f"the atoms {atoms} are held by constraints; build the System without, to change the term")
        force, index, own, values = _matching(found[min(atoms, atoms[::-1])], atoms, changes)
        values |= {name: _value(new, values[name], f"{name} of {atoms}") for name, new in changes.items()}
        row = list(values.values())
        if isinstance(force, openmm.PeriodicTorsionForce):
            if row[0] != int(row[0]):
                raise InputError(f"the periodicity of {atoms} must be a whole number, not {row[0]}")
            row[0] = int(row[0])
        custom = _FORCES[type(force).__name__][1] is None
        getattr(force, f"set{_WORDS[len(atoms)]}Parameters")(index, *own, *([row] if custom else row))
