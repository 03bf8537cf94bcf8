"""A System's forces, cut into pieces that each hold one kind of energy."""

import copy
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import openmm

from openmm_kb.core.formulas import evaluate, powers_of_r, with_main, with_zeros
from openmm_kb.forces.bonded_terms import BONDED_KINDS, BondedTerms, angle_arms, improper_torsions
from openmm_kb.forces.hamiltonian import PAIR_FORCE_NAME, force_range
from openmm_kb.forces.pair_terms import custom_term, tail_matrix

COULOMB_TERM, LJ_TERM = "coulomb", "lj"
CLP_TERMS = {-4: "polarization", -6: "dispersion", -12: "repulsion"}
_WOLF_TABLES = {"polarization": "polarization", "dispersion": "attraction", "repulsion": "repulsion"}


@dataclass(frozen=True, eq=False)
class Piece:
    """`force` holds only the energy called `term`, except a NonbondedForce, which is in two pieces."""

    term: str
    force: openmm.Force
    divisible: bool = True  # whether each part of the energy belongs to certain atoms
    beyond: float | None = None  # the energy is that of this pair force beyond this distance, in a uniform fluid


def has_energy(force: openmm.Force) -> bool:
    return not type(force).__name__.endswith(("Barostat", "Thermostat", "CMMotionRemover"))


def _rewritten(force: openmm.Force, expression: str) -> openmm.Force:
    result = copy.deepcopy(force)
    result.setEnergyFunction(expression)
    return result


def _by_power(force: openmm.Force) -> list[Piece]:
    """A custom pair or bond force, if it is made of terms in r⁻¹, r⁻⁴, r⁻⁶ and r⁻¹² only."""
    expression = force.getEnergyFunction()
    powers = powers_of_r(expression) or {}
    names = {-1: COULOMB_TERM} | (CLP_TERMS if -4 in powers else {-6: LJ_TERM, -12: LJ_TERM})
    if not set(powers) <= set(names):
        return []
    sums: dict[str, list[str]] = {}
    for power, coefficient in powers.items():
        sums.setdefault(names[int(power)], []).append(f"{coefficient}/r^{-int(power)}")
    if len(sums) == 1:
        return [Piece(term, force) for term in sums]
    return [Piece(term, _rewritten(force, with_main(expression, "+".join(parts)))) for term, parts in sums.items()]


def _wolf_expressions(expression: str) -> dict[str, str]:
    """The parts of the expression that `portable_forces` writes, which is linear in each of these definitions."""
    defined = set(re.findall(r";\s*(\w+)=", expression))
    parts = {COULOMB_TERM: with_zeros(expression, "lj")} if "coulomb" in defined else {}
    if "polarization" in defined:
        for term, table in _WOLF_TABLES.items():
            parts[term] = with_zeros(expression, "coulomb", *set(_WOLF_TABLES.values()) - {table})
    elif "lj" in defined:
        parts[LJ_TERM] = with_zeros(expression, "coulomb")
    return parts


def _wolf_self_energy(force: openmm.Force, pairs: openmm.Force) -> list[Piece]:
    """One constant for the whole System, shared out as the squares of the charges."""
    squares = custom_term(pairs).values["charge"] ** 2
    shared = openmm.CustomExternalForce("share")
    shared.addPerParticleParameter("share")
    for atom, share in enumerate(evaluate(force.getEnergyFunction(), {}, {}) * squares / squares.sum()):
        shared.addParticle(atom, [share])
    return [Piece(COULOMB_TERM, shared)]


def _wolf_tail(force: openmm.Force, pairs: openmm.Force) -> list[Piece]:
    """The dispersion correction as the tail of the pair force, if that is what it is."""
    expression = pairs.getEnergyFunction()
    main = expression.partition(";")[0]
    stated = re.search(r"step\(([\d.]+)-r\)\*lj", main) or re.search(r"step\(r-([\d.]+)\)", main)
    cutoff = float(stated[1]) if stated else force_range(pairs)
    parts = _wolf_expressions(with_main(expression, "lj"))
    pieces = [Piece(t, _rewritten(pairs, part), beyond=cutoff) for t, part in parts.items() if t != COULOMB_TERM]
    labels = np.zeros(pairs.getNumParticles(), dtype=np.int64)
    total = sum(tail_matrix(custom_term(piece.force), labels, 1, beyond=cutoff).sum() for piece in pieces)
    return pieces if math.isclose(total, evaluate(force.getEnergyFunction(), {"v": 1.0}, {}), rel_tol=1e-8) else []


def _wolf_pieces(force: openmm.Force, pairs: openmm.Force) -> list[Piece]:
    match force.getName():
        case name if name == PAIR_FORCE_NAME:
            return [Piece(t, _rewritten(force, part)) for t, part in _wolf_expressions(force.getEnergyFunction()).items()]
        case "WolfExclusions":
            return [Piece(COULOMB_TERM, force)]
        case "WolfSelfEnergy":
            return _wolf_self_energy(force, pairs)
        case "DispersionCorrection" if isinstance(force, openmm.CustomVolumeForce):
            return _wolf_tail(force, pairs)
    return []


def _as_custom_forces(system: openmm.System) -> Iterator[openmm.Force]:
    yield from filter(has_energy, system.getForces())


def _torsions(force: openmm.Force, arms: set[tuple[int, int]]) -> list[Piece]:
    terms = BondedTerms(force)
    improper = improper_torsions(force, terms.atoms, arms)
    return [Piece("torsions", terms.keep(~improper)), Piece("impropers", terms.keep(improper))]


def read_pieces(system: openmm.System) -> list[Piece]:
    """Pieces whose energies add up to the System's. What is not recognised goes by the name of its force."""
    forces = list(_as_custom_forces(system))
    wolf = [f for f in forces if f.getName() == PAIR_FORCE_NAME and isinstance(f, openmm.CustomNonbondedForce)]
    arms = angle_arms(system)
    taken = {COULOMB_TERM, LJ_TERM, *CLP_TERMS.values(), *BONDED_KINDS.values(), "impropers", "total"}
    pieces = []
    for force in forces:
        kind = type(force).__name__
        if wolf and (found := _wolf_pieces(force, wolf[0])):
            pieces += found
        elif kind == "NonbondedForce":
            pieces += [Piece(LJ_TERM, force), Piece(COULOMB_TERM, force)]
        elif kind in ("CustomNonbondedForce", "CustomBondForce") and (found := _by_power(force)):
            pieces += found
        elif term := BONDED_KINDS.get(kind):
            pieces += _torsions(force, arms) if term == "torsions" else [Piece(term, force)]
        else:
            name = base = " ".join(force.getName().split()) or kind
            for number in range(2, len(taken) + 3):
                name = f"{base} {number}" if name in taken else name
            taken.add(name)
            pieces.append(Piece(name, force, divisible=kind in ("CustomNonbondedForce", *BONDED_KINDS)))
    return pieces
