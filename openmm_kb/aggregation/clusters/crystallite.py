"""A crystallite: the whole molecules of a crystal that lie within a convex shape."""

import functools
import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, HalfspaceIntersection
from scipy.spatial.distance import cdist

from openmm_kb.aggregation.clusters.cluster import Cluster, bare_cluster, check_atoms
from openmm_kb.builders.templates import Molecule, load_molecule
from openmm_kb.core import units
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.internals import bare
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import NM, Floats, Ints, Scalar, positive
from openmm_kb.crystals.cif.read import as_crystal
from openmm_kb.crystals.crystal import Crystal, CrystalMolecule
from openmm_kb.crystals.faces import Face, as_face, equivalent_faces, face_name, reciprocal
from openmm_kb.crystals.match import MatchedCrystal, MoleculeSources, match_crystal
from openmm_kb.crystals.shape import Shape, bfdh_faces, bfdh_shape, encloses

_HYDROGEN_BOND = 0.268  # nm from H to N or O, as in Aggregates
_MOST_CELLS = 5_000_000
Unit = list[tuple[int, Floats]]  # what stays together: molecules of the cell, each with its lattice shift


def _named_planes(crystal: Crystal, faces: Mapping[Any, Scalar]) -> dict[Face, float]:
    """Each named plane's distance, which also serves the members of its form that are not named."""
    if not isinstance(faces, Mapping):
        raise InputError('faces must map each face to its distance from the centre in nm, as in {"001": 1.1, ...}')
    named = {as_face(face): positive(value, NM, f"the distance of face {face}") for face, value in faces.items()}
    if len(named) < len(faces):
        raise InputError("faces names one plane twice; (002) and (001), for example, are the same")
    if not encloses(crystal, list(named)):
        raise InputError(
            f"the faces {', '.join(map(face_name, named))} and their equivalents do not enclose a shape; "
            f"those of the BFDH rule do: {', '.join(map(face_name, bfdh_faces(crystal)))}"
        )
    return {plane: named[face] for face in reversed(named) for plane in equivalent_faces(crystal, face)} | named


def _shape_planes(shape: Shape) -> dict[Face, float]:
    if not isinstance(shape, Shape):
        raise InputError(f"shape must be the result of bfdh_shape or wulff_shape, not {type(shape).__name__}")
    return dict(zip(map(as_face, shape.planes), shape.distances.tolist(), strict=True))


def _polar(molecule: CrystalMolecule) -> tuple[Floats, Floats]:
    """The positions of the hydrogens on N or O, and of the N and O."""
    elements = np.array(molecule.elements)
    polar, bonds = np.isin(elements, ["N", "O"]), np.vstack([molecule.bonds, molecule.bonds[:, ::-1]])
    hydrogens = bonds[(elements[bonds[:, 0]] == "H") & polar[bonds[:, 1]], 0]
    return molecule.positions[hydrogens], molecule.positions[polar]


def _lattice_shifts(crystal: Crystal, points: Floats) -> Floats:
    """Lattice vectors, among them all that lie in the convex hull of the points."""
    fractions = points @ np.linalg.inv(crystal.box)
    low, high = np.floor(fractions.min(axis=0)), np.ceil(fractions.max(axis=0))
    if np.prod(high - low + 1) * len(crystal.molecules) > _MOST_CELLS:
        raise InputError("that shape is too large or too thin to cut; lengths are in nm")
    return (np.indices((high - low + 1).astype(int)).reshape(3, -1).T + low) @ crystal.box


def _partners(crystal: Crystal, first: int) -> Unit:
    """The molecules that both give a hydrogen bond to this one and take one from it."""
    hydrogens, acceptors = _polar(crystal.molecules[first])
    cube = _HYDROGEN_BOND * np.array(list(itertools.product((-1, 1), repeat=3)))
    found = []
    for other, (its_hydrogens, its_acceptors) in enumerate(map(_polar, crystal.molecules)):
        if len(hydrogens) and len(its_hydrogens):
            gaps = hydrogens[:, None, None] - its_acceptors[:, None] + cube
            for shift in _lattice_shifts(crystal, gaps.reshape(-1, 3)):
                given, taken = cdist(hydrogens, its_acceptors + shift), cdist(acceptors, its_hydrogens + shift)
                if max(given.min(), taken.min()) < _HYDROGEN_BOND and (other != first or shift.any()):
                    found.append((other, shift))
    return found


def _dimer_units(crystal: Crystal) -> list[Unit]:
    partners = [_partners(crystal, m) for m in range(len(crystal.molecules))]
    if not any(partners):
        raise InputError(f"no two molecules of {crystal.name} give each other hydrogen bonds, so it has no dimers")
    if (most := max(map(len, partners))) > 1:
        raise InputError(
            f"a molecule of {crystal.name} exchanges hydrogen bonds with {most} others, as in a chain or a sheet, "
            "so there are no separate dimers to keep whole"
        )
    return [[(m, np.zeros(3)), *own] for m, own in enumerate(partners) if not own or m < own[0][0]]


def _ranked(crystal: Crystal, groups: list[Unit], walls: Floats, origin: Floats, scale: float) -> tuple[Ints, Floats]:
    """The units whose centres have `walls @ x <= scale`, with their lattice shifts; the innermost come first."""
    weights = [[crystal.molecules[m].masses.sum() for m, _ in unit] for unit in groups]
    centres = -origin + np.array(
        [np.average([crystal.centres[m] + s for m, s in unit], 0, w) for unit, w in zip(groups, weights, strict=True)]
    )
    shifts = _lattice_shifts(crystal, (scale * _corners(walls)[:, None] - centres).reshape(-1, 3))
    points = (shifts[:, None] + centres).reshape(-1, 3)
    reach = functools.reduce(np.maximum, (points @ wall for wall in walls)).round(6)
    order = np.lexsort([np.linalg.norm(points, axis=1).round(6), reach])[: np.count_nonzero(reach <= scale)]
    return order % len(groups), shifts[order // len(groups)]


def _corners(walls: Floats) -> Floats:
    return HalfspaceIntersection(np.column_stack([walls, -np.ones(len(walls))]), np.zeros(3)).intersections


def _first(sizes: Ints, count: int) -> Ints:
    """The first units that hold exactly `count` molecules."""
    taken = np.flatnonzero(np.cumsum(sizes) <= count)
    if sizes[taken].sum() == count:
        return taken
    singles = np.flatnonzero(sizes[len(taken) :] == 1)
    if not len(singles):
        raise InputError(f"whole dimers make an even number of molecules; give a count of {count + 1}, not {count}")
    return np.append(taken, len(taken) + singles[0])


def _distinct(species: tuple[Molecule, ...]) -> list[Molecule]:
    """A second MOL becomes MO2, so that residue names tell the species apart."""
    names = [molecule.name for molecule in species]
    return [load_molecule(m, name=f"{m.name[:2]}{k + 1}") if m.name in names[:k] else m for k, m in enumerate(species)]


def _warn_of_charge(cluster: Cluster) -> None:
    force = next(force for force in cluster.system.getForces() if hasattr(force, "getNumExceptions"))
    charge = sum(bare(force.getParticleParameters(k)[0]) for k in range(force.getNumParticles()))
    if abs(charge) > 0.5:
        message = f"{cluster} has a net charge of {charge:+.0f} e; another count or centre may give a neutral one"
        warnings.warn(message, KBWarning, stacklevel=3)


def cut_crystallite(
    crystal: Crystal | FilePath,
    molecules: MoleculeSources | MatchedCrystal | None = None,
    count: int | None = None,
    *,
    faces: Mapping[Any, Scalar] | None = None,
    shape: Shape | None = None,
    dimers: bool = False,
    centre: Any = (0, 0, 0),
) -> Cluster:
    """A crystallite: the whole molecules whose centres of mass lie within a shape, by default the BFDH shape.

    Args:
        crystal: A Crystal, a CIF or SHELX file, or the name of a built-in crystal.
        molecules: The force field of each species, as in `build_crystal`. Default: the molecules are perceived from
            the crystal, and get OpenFF Sage's parameters.
        count: The shape grows until it holds exactly so many molecules. Default: as many as lie within `faces`.
        faces: Maps Miller indices to distances from the centre, in nm. A face stands for its whole form.
            Default: none.
        shape: In place of `faces`, a result of `wulff_shape`. Default: none.
        dimers: Whether two molecules that give each other hydrogen bonds are taken or left together, by their common
            centre of mass. Default: False.
        centre: The shape's centre, in fractions of the cell. Default: (0, 0, 0).

    Returns:
        The isolated crystallite, centred on the origin. It warns if that has a net charge.

    Raises:
        InputError: If neither `count` nor `faces` is given, the faces enclose nothing, or a molecule does not fit.

    References:
        Lo Presti, Rizzato and Gavezzotti, "A Kinetic-Bias Model for the Dynamic Simulation of Molecular Aggregation".

    Example:
        >>> kb.cut_crystallite("benzene", count=13).counts
        (13,)
        >>> slab = kb.cut_crystallite("benzene", "benzene", faces={"100": 1.2, "010": 1.5, "001": 0.5})
    """
    if isinstance(molecules, int | np.integer):
        raise InputError(f"the second argument gives the molecules' force field; write count={molecules}")
    if faces is not None and shape is not None:
        raise InputError("give faces or a shape, not both")
    if count is None and faces is None:
        raise InputError("give the count of molecules, or faces with their distances")
    count = None if count is None else units.count(count, "count")
    crystal = as_crystal(crystal)
    planes = _shape_planes(shape or bfdh_shape(crystal)) if faces is None else _named_planes(crystal, faces)
    normals = np.array([reciprocal(crystal, plane) for plane in planes])
    walls = normals / (np.linalg.norm(normals, axis=1) * list(planes.values()))[:, None]
    origin = units.vectors([centre], NM, "centre", 1)[0] @ crystal.box
    held = ConvexHull(_corners(walls)).volume / crystal.volume * len(crystal.molecules)
    check_atoms((count or held) * len(crystal.elements) / len(crystal.molecules))

    matched = molecules if isinstance(molecules, MatchedCrystal) else match_crystal(crystal, molecules)
    cell = matched.crystal
    groups = _dimer_units(cell) if dimers else [[(m, np.zeros(3))] for m in range(len(cell.molecules))]
    sizes = np.array([len(unit) for unit in groups])
    scale = 1.0 if count is None else 1.2 * (count / held) ** (1 / 3)
    which, shifts = _ranked(cell, groups, walls, origin, scale)
    if count is not None:
        while sizes[which].sum() < count + sizes.sum():
            scale *= 1.2
            which, shifts = _ranked(cell, groups, walls, origin, scale)
        taken = _first(sizes[which], count)
        which, shifts = which[taken], shifts[taken]
    if not len(which):
        raise InputError("no molecule's centre lies within those faces; their distances are in nm")
    members = [(m, own + shift) for k, shift in zip(which, shifts, strict=True) for m, own in groups[k]]
    positions = [cell.molecules[m].positions + shift for m, shift in members]
    cluster = bare_cluster(_distinct(matched.species), matched.kinds[[m for m, _ in members]], positions)
    _warn_of_charge(cluster)
    return cluster
