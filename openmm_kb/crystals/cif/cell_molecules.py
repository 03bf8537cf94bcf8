"""From the atoms of a cell to whole molecules, with checks of their chemistry."""

import itertools
from collections import Counter
from dataclasses import replace

import gemmi
import numpy as np

from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Floats, Ints
from openmm_kb.crystals.cif.pairs import periodic_pairs
from openmm_kb.crystals.cif.stated import Site
from openmm_kb.crystals.crystal import CrystalMolecule, hill_formula

_SLACK = 0.04  # nm beyond the sum of covalent radii
_IONS = ("Li", "Na", "K", "Rb", "Cs", "Mg", "Ca", "Sr", "Ba")  # force fields give these no bonds
_TO_HYDROGEN = {"C": 0.109, "N": 0.101, "O": 0.098}  # nm between nuclei; X-rays see the electrons, 0.01 nm closer
_NAMED = 8  # atoms in a message
_MOST_BONDS = {"C": 4, "N": 4, "O": 3}


def _remedy(sites: list[Site], if_unmarked: str) -> str:
    if any(site.occupancy < 1 for site in sites):
        return (
            "the occupancies do not show which of these partly filled sites belong together. Number each set in "
            "_atom_site_disorder_group (PART in SHELX), or give an ordered model"
        )
    return f"{if_unmarked} with occupancies and _atom_site_disorder_group"


def _neighbours(sites: list[Site], fractional: Floats, box: Floats) -> list[list[tuple[int, Ints]]]:
    """Each atom's bonded atoms, with the cell they are in. A hydrogen is bonded to its nearest atom only."""
    radii = np.array([0.1 * gemmi.Element(site.symbol).covalent_r for site in sites])
    hydrogen = np.array([site.symbol in ("H", "D") for site in sites])
    ion = np.array([site.symbol in _IONS for site in sites])
    i, j, shifts, distances = periodic_pairs(fractional, box, 2 * radii.max() + _SLACK)
    for k in np.flatnonzero(distances < np.where(hydrogen[i] | hydrogen[j], 0.05, 0.095))[:1]:
        raise InputError(
            f"atoms {sites[i[k]].label} and {sites[j[k]].label} are only {10 * distances[k]:.2f} Å apart; "
            + _remedy([sites[i[k]], sites[j[k]]], "check the cell and the space group, and mark any disorder")
        )
    bonded = np.flatnonzero((distances < radii[i] + radii[j] + _SLACK) & ~ion[i] & ~ion[j])
    neighbours: list[list[tuple[int, Ints]]] = [[] for _ in sites]
    for k in bonded[np.lexsort((distances[bonded], hydrogen[i[bonded]] & hydrogen[j[bonded]]))]:
        if i[k] <= j[k] and not any(hydrogen[atom] and neighbours[atom] for atom in (i[k], j[k])):
            neighbours[i[k]].append((int(j[k]), shifts[k]))
            if i[k] != j[k]:
                neighbours[j[k]].append((int(i[k]), -shifts[k]))
    for site, others in zip(sites, neighbours, strict=True):
        labels = [sites[k].label for k, _ in others if sites[k].symbol in ("H", "D", "C", "N", "O", "F", "Cl")]
        if len(labels) > _MOST_BONDS.get(site.symbol, len(labels)):
            raise InputError(
                f"atom {site.label} is bonded to {', '.join(labels)}, which is too many; "
                + _remedy([sites[k] for k, _ in others], "if these are alternative sites, mark the disorder")
            )
    return neighbours


def bonded_groups(sites: list[Site], fractional: Floats, box: Floats) -> tuple[list[CrystalMolecule], str]:
    """Bonded groups, whole and centred inside the cell, and the formula of one that is endless ("" if none is)."""
    neighbours = _neighbours(sites, fractional, box)
    cell_of: dict[int, Ints] = {}
    groups, endless = [], ""
    for first in range(len(sites)):
        if first in cell_of:
            continue
        cell_of[first] = np.zeros(3, dtype=np.int64)
        members, meets_its_image = [first], False
        for atom in members:
            for other, shift in neighbours[atom]:
                if other not in cell_of:
                    cell_of[other] = cell_of[atom] + shift
                    members.append(other)
                meets_its_image |= bool((cell_of[other] != cell_of[atom] + shift).any())
        members.sort()
        index = {atom: k for k, atom in enumerate(members)}
        bonds = sorted({(index[a], index[b]) for a in members for b, _ in neighbours[a] if a < b})
        masses = np.array([gemmi.Element(sites[atom].symbol).weight for atom in members])
        whole = fractional[members] + [cell_of[atom] for atom in members]
        group = CrystalMolecule(
            elements=tuple("H" if sites[atom].symbol == "D" else sites[atom].symbol for atom in members),
            positions=(whole % 1 if meets_its_image else whole) @ box,
            masses=masses,
            bonds=np.array(bonds, dtype=np.int64).reshape(-1, 2),
            labels=tuple(sites[atom].label for atom in members),
        )
        if meets_its_image:
            endless = group.formula
        else:
            group = _lengthen_bonds_to_hydrogen(group)
            group = group.moved(-np.floor(group.centre @ np.linalg.inv(box) + 1e-9) @ box)
        groups.append(group)
    return groups, endless


def _lengthen_bonds_to_hydrogen(molecule: CrystalMolecule) -> CrystalMolecule:
    positions = molecule.positions.copy()
    for heavy, hydrogen in [*molecule.bonds, *molecule.bonds[:, ::-1]]:
        if molecule.elements[hydrogen] == "H" and (usual := _TO_HYDROGEN.get(molecule.elements[heavy])):
            bond = positions[hydrogen] - positions[heavy]
            if (length := np.linalg.norm(bond)) < usual - 0.003:
                positions[hydrogen] = positions[heavy] + bond * usual / length
    return replace(molecule, positions=positions)


def _lacks_hydrogen(molecule: CrystalMolecule, atom: int) -> bool:
    """Whether a carbon's or oxygen's bonds leave an obvious place empty."""
    others = molecule.bonds[:, ::-1][molecule.bonds == atom]
    arms = molecule.positions[others] - molecule.positions[atom]
    lengths = np.linalg.norm(arms, axis=1)
    angles = sum(
        np.degrees(np.arccos(np.clip(a @ b, -1, 1))) for a, b in itertools.combinations(arms / lengths[:, None], 2)
    )
    if molecule.elements[atom] == "O":
        return len(others) == 0 or (len(others) == 1 and molecule.elements[others[0]] == "C" and lengths[0] > 0.138)
    if molecule.elements[atom] != "C":
        return False
    return bool([True, lengths.sum() > 0.125, angles < 150, angles < 340, False][min(len(others), 4)])


def composition_problem(molecules: list[CrystalMolecule], stated: Counter[str]) -> str:
    """What is missing, by the stated formula (in thousandths of an atom) and by the bonding; "" if nothing is."""
    found = Counter(symbol for molecule in molecules for symbol in molecule.elements)
    heavy = (set(found) | set(stated)) - {"H"}
    remedy = "Add them with a crystallographic program, or take another determination of the structure"
    differs = ""
    if stated_heavy := sum(stated[symbol] for symbol in heavy):
        units = sum(found[symbol] for symbol in heavy) / stated_heavy
        expected = Counter({symbol: round(units * n) for symbol, n in stated.items()})
        formulas = (
            f"holds {hill_formula(found.elements())}, but the stated formula makes {hill_formula(expected.elements())}"
        )
        if all(expected[symbol] == found[symbol] for symbol in heavy) and expected["H"] > found["H"]:
            return f"hydrogens are missing: the cell {formulas}. {remedy}"
        if +expected != found:
            differs = f"atoms may be missing or doubled: the cell {formulas}"
    bare = {m.labels[atom]: None for m in molecules for atom in range(len(m)) if _lacks_hydrogen(m, atom)}
    if bare and "C" in found:
        more = f" and {len(bare) - _NAMED} more" if len(bare) > _NAMED else ""
        return f"hydrogens seem to be missing on {', '.join(list(bare)[:_NAMED])}{more}. {remedy}"
    return differs
