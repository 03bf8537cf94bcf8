"""From atom sites and symmetry operations to all atoms of the cell, with one component of any disorder."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Floats, Ints
from openmm_kb.crystals.cif.hydrogens import with_ordered_hydrogens
from openmm_kb.crystals.cif.pairs import periodic_pairs
from openmm_kb.crystals.cif.stated import Site

SAME_SITE = 0.02  # nm: copies of an atom this close are one atom
_ALTERNATIVES = 0.115  # nm: partly occupied sites this close cannot both be filled
_ONE_ASSEMBLY = 0.26  # nm: reaches between alternative neighbours of one atom
_FULL, _TIE = 0.99, 0.005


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
        assemblies = _assemblies(disordered, box)
        components = [part for assembly in assemblies for part in _major_components(assembly)]
        components.sort(key=lambda part: -round(min(site.occupancy for site in part), 2))
        atoms += _place_disordered(components, rotations, translations, box)
        hydrogens = [site for assembly in assemblies if all(s.is_hydrogen for s in assembly) for site in assembly]
        partial = [
            (site, position)
            for site in hydrogens
            if site.occupancy < _FULL
            for position in rotations @ site.fractional + translations
        ]
        atoms = with_ordered_hydrogens(atoms, partial, box)
        used = {(site.label, site.fractional) for site, _ in atoms}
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
