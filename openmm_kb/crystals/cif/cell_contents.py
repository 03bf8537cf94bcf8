"""From atom sites and symmetry operations to all atoms of the cell, with one component of any disorder."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Floats, Ints
from openmm_kb.crystals.cif.block import Site

SAME_SITE = 0.02  # nm: copies of an atom this close are one atom
_ALTERNATIVES = 0.115  # nm: partly occupied sites this close cannot both be filled
_ONE_ASSEMBLY = 0.26  # nm: reaches between alternative neighbours of one atom
_FULL, _TIE = 0.99, 0.005


def periodic_pairs(fractional: Floats, box: Floats, reach: float) -> tuple[Ints, Ints, Ints, Floats]:
    """All i, j, whole-cell shift of j and distance, within `reach` nm. Each pair comes in both orders."""
    cells = np.floor(fractional).astype(np.int64)
    inside = fractional - cells
    margin = reach * np.linalg.norm(np.linalg.inv(box), axis=0)
    span = np.ceil(margin).astype(np.int64)
    shifts = np.indices(2 * span + 1).reshape(3, -1).T - span
    images = inside[None] + shifts[:, None]
    image, atom = np.nonzero(((images > -margin) & (images < 1 + margin)).all(axis=2))
    near = KDTree(inside @ box).sparse_distance_matrix(KDTree(images[image, atom] @ box), reach, output_type="ndarray")
    i, j, shift = near["i"], atom[near["j"]], shifts[image[near["j"]]]
    other = (i != j) | shift.any(axis=1)
    return i[other], j[other], (shift + cells[i] - cells[j])[other], near["v"][other]


def _distances(a: Floats, b: Floats, box: Floats) -> Floats:
    """Between fractional positions; exact for the short distances that matter here."""
    offsets = a[:, None] - b[None]
    return np.linalg.norm((offsets - offsets.round()) @ box, axis=2)


def _assemblies(sites: list[Site], box: Floats) -> list[list[Site]]:
    """Disordered sites that are alternatives to each other: as the file marks them, or else by nearness."""
    fractional = np.array([site.fractional for site in sites])
    names = np.array([site.assembly for site in sites])
    linked = (names[:, None] == names) & ((names != "") | (_distances(fractional, fractional, box) < _ONE_ASSEMBLY))
    number, of_site = connected_components(linked)
    return [[site for site, k in zip(sites, of_site, strict=True) if k == n] for n in range(number)]


def _major_components(assembly: list[Site]) -> list[list[Site]]:
    """Sets of sites to fill together, in order of preference. The rest of the assembly is left empty."""
    groups = list(dict.fromkeys(site.group for site in assembly if site.group))
    if len(groups) > 1 and all(site.occupancy > _FULL for site in assembly):
        assembly = [replace(site, occupancy=1 / len(groups)) for site in assembly]
    top = max(site.occupancy for site in assembly)
    if len(assembly) == 1 and top < 0.5 - _TIE:
        return []
    kept = [site for site in assembly if site.occupancy >= min(top, 0.5) - _TIE]
    tied = [site for site in kept if site.occupancy <= 0.5 + _TIE]
    first = next((site.group for site in tied if site.group), None)
    together = [site for site in kept if site.occupancy > 0.5 + _TIE or site.group == first]
    return ([together] if together else []) + [[site] for site in tied if not site.group]


def _place_disordered(
    components: list[list[Site]], rotations: Ints, translations: Floats, box: Floats
) -> list[tuple[Site, Floats]]:
    """Each symmetry copy of each component, unless it would overlap one that is already placed."""
    placed: list[tuple[Site, Floats]] = []
    for component in components:
        fractional = np.array([site.fractional for site in component])
        for rotation, translation in zip(rotations, translations, strict=True):
            copy = fractional @ rotation.T + translation
            if placed:
                distances = _distances(copy, np.array([position for _, position in placed]), box)
                alike = np.array([[a.symbol == b.symbol for b, _ in placed] for a in component])
                same = ((distances < SAME_SITE) & alike).any(axis=1)
                bonded = np.array([[(a.symbol in "HD") != (b.symbol in "HD") for b, _ in placed] for a in component])
                if (distances < np.where(bonded, 0.06, _ALTERNATIVES))[~same].any():
                    continue
            placed.extend(zip(component, copy, strict=True))
    return placed


def _merge_copies(atoms: list[tuple[Site, Floats]], box: Floats) -> tuple[list[Site], Floats]:
    """One atom for each special position and each copy listed twice, at the mean of its copies."""
    fractional = np.array([position for _, position in atoms])
    offsets: dict[int, list[Floats]] = defaultdict(list)
    keep = np.ones(len(atoms), dtype=bool)
    for i, j, shift, _ in zip(*periodic_pairs(fractional, box, SAME_SITE), strict=True):
        a, b = atoms[i][0], atoms[j][0]
        if a.symbol != b.symbol and {a.symbol, b.symbol} != {"H", "D"}:
            raise InputError(f"atoms {a.label} and {b.label} lie on one site, both fully occupied; remove one")
        offsets[i].append(fractional[j] + shift - fractional[i])
        keep[i] &= i < j
    for i, others in offsets.items():
        fractional[i] += np.sum(others, axis=0) / (len(others) + 1)
    return [site for (site, _), kept in zip(atoms, keep, strict=True) if kept], fractional[keep]


def fill_cell(sites: list[Site], rotations: Ints, translations: Floats, box: Floats) -> tuple[list[Site], Floats, str]:
    """Each atom's site and fractional position, and a note on what was done about disorder ("" if there is none)."""
    disordered = [site for site in sites if site.occupancy < _FULL or site.group]
    ordered = [site for site in sites if not (site.occupancy < _FULL or site.group)]
    atoms = [
        (site, rotation @ site.fractional + translation)
        for rotation, translation in zip(rotations, translations, strict=True)
        for site in ordered
    ]
    note = ""
    if disordered:
        components = [part for assembly in _assemblies(disordered, box) for part in _major_components(assembly)]
        components.sort(key=lambda part: -round(min(site.occupancy for site in part), 2))
        placed = _place_disordered(components, rotations, translations, box)
        atoms += placed
        used = {(site.label, site.fractional) for site, _ in placed}
        kept, left = (
            ", ".join(
                f"{s.label} ({s.occupancy:.0%})" for s in disordered if ((s.label, s.fractional) in used) == state
            )
            for state in (True, False)
        )
        note = f"the structure has disorder, and its major component was taken. Filled: {kept or 'none'}. "
        note += f"Left out: {left or 'any overlapping symmetry copies'}"
    if not atoms:
        raise InputError("no atom site is even half occupied")
    return *_merge_copies(atoms, box), note
