"""The distinct cuts between a crystal's molecular layers, and their static surface energies."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import NM, Scalar, count, positive
from openmm_kb.crystals.cif.read import as_crystal
from openmm_kb.crystals.crystal import Crystal
from openmm_kb.crystals.cut_problems import POLAR, negative_problems, polar_problem
from openmm_kb.crystals.faces import Face, FaceLike, as_face, face_name, spacing
from openmm_kb.crystals.lattice_energy import LatticeEnergies
from openmm_kb.crystals.match import MatchedCrystal, MoleculeSources, match_crystal
from openmm_kb.crystals.oriented import layer_of_molecules
from openmm_kb.crystals.shape import bfdh_faces
from openmm_kb.crystals.symmetry import face_images, face_phases
from openmm_kb.forces.wolf import Wolf

_ONE_LAYER = 0.002  # nm: centres of mass this close in height cannot be cut apart


@dataclass(frozen=True, repr=False)
class Cut:
    """A plane between a crystal's molecular layers, with the work of parting the rigid lattice there.

    The work is −U_across / 2A, where U_across is the energy of one half of the crystal with the other. `total` is that
    of the whole force field, by Ewald sums, and depends neither on the cutoffs nor on α. `gamma` is that of the
    truncated potential which `cleave` samples, and the two tails are the difference.

    Attributes:
        face: The Miller indices.
        rank: 1 for the face's cut of lowest `total`, 2 for the next. Polar cuts come after all others.
        offset: The plane's height above the origin, in lattice spacings.
        gap: The width of the gap between centres of mass in which it lies, in nm.
        lj: The Lennard-Jones work within its cutoff, in mJ/m².
        coulomb: The Coulomb work by Wolf's sum, in mJ/m².
        dipole: The dipole of one lattice layer along the normal, in D/nm².
        corrugated: What `gamma` falls to if single molecules may change sides, as when a dimer is kept whole, in mJ/m².
        lj_tail: What Lennard-Jones beyond the cutoff adds, in mJ/m².
        coulomb_tail: What the full electrostatics adds to Wolf's sum, in mJ/m².
        force_field: The force field's name.
        total: The converged static surface energy, `gamma + lj_tail + coulomb_tail`, in mJ/m².
        gamma: `lj + coulomb`, in mJ/m².
        polar: Whether `dipole` is over 0.05 D/nm².
        name: The face, and the rank unless it is 1: "001" or "001:2".
        problems: Why `total` may not be the energy of the real face.

    Example:
        >>> cut = kb.list_cuts("benzene", "benzene", ["010"])[0, 1, 0][0]
        >>> round(cut.coulomb + cut.coulomb_tail, 1)
        8.5
    """

    face: Face
    rank: int
    offset: float
    gap: float
    lj: float
    coulomb: float
    dipole: float
    corrugated: float
    lj_tail: float = 0.0
    coulomb_tail: float = 0.0
    force_field: str = ""
    _corrugated_tails: float = 0.0

    def __repr__(self) -> str:
        return (
            f"<Cut ({self.name}): total {self.total:.2f} mJ/m² = Lennard-Jones {self.lj:.2f} with a tail of "
            f"{self.lj_tail:.2f} + Coulomb {self.coulomb:.2f} with a tail of {self.coulomb_tail:.2f}"
            f"{'; polar' if self.polar else ''}>"
        )

    @property
    def total(self) -> float:
        """The converged static surface energy, in mJ/m²."""
        return self.gamma + self.lj_tail + self.coulomb_tail

    @property
    def gamma(self) -> float:
        """The static surface energy with Wolf's sum and the cutoffs, in mJ/m²."""
        return self.lj + self.coulomb

    @property
    def polar(self) -> bool:
        """Whether the layers have a dipole along the normal."""
        return abs(self.dipole) > POLAR

    @property
    def name(self) -> str:
        """The face, and the rank unless it is the lowest cut: "001" or "001:2"."""
        return face_name(self.face) + (f":{self.rank}" if self.rank > 1 else "")

    @property
    def _splits_contacts(self) -> bool:
        return self.rank == 1 and 0 < self.corrugated + self._corrugated_tails < 0.9 * self.total

    @property
    def problems(self) -> tuple[str, ...]:
        """Why γ of this cut may not be that of the real face."""
        found = []
        if self.polar:
            found.append(polar_problem(self.dipole, "in each layer"))
        found += negative_problems(self.lj + self.lj_tail, self.coulomb + self.coulomb_tail, self.gamma)
        if self._splits_contacts:
            corrugated = self.corrugated + self._corrugated_tails
            found.append(
                "every flat cut breaks strong contacts, such as a dimer's: the best has a static energy of "
                f"{self.total:.0f} mJ/m², a corrugated one {corrugated:.0f}. Take γ as an upper bound for this face"
            )
        return tuple(found)


def _same_gap(crystal: Crystal, face: Face, offset: float, middle: float, gap: float) -> bool:
    """Whether the plane at `offset`, or a symmetry copy of it, lies in the gap of that middle and width (nm)."""
    images = face_images(crystal, face)
    signs = (images == face).all(axis=1).astype(int) - (-images == face).all(axis=1)
    copies = (signs * offset + face_phases(crystal, face))[signs != 0]
    return bool((np.abs((copies - middle + 0.5) % 1 - 0.5) * spacing(crystal, face) < gap / 2).any())


def _distinct_gaps(crystal: Crystal, face: Face) -> list[tuple[float, float]]:
    """The middle (in spacings) and the width (nm) of each gap between layers; one of each set related by symmetry."""
    d = spacing(crystal, face)
    heights = np.sort(crystal.centres @ np.linalg.inv(crystal.box) @ face % 1)
    widths = np.diff(heights, append=heights[0] + 1)
    gaps: list[tuple[float, float]] = []
    for height, width in zip(heights, widths, strict=True):
        if width * d > _ONE_LAYER or width == widths.max():
            middle = (height + width / 2) % 1
            if not any(_same_gap(crystal, face, middle, *other) for other in gaps):
                gaps.append((float(middle), float(width * d)))
    return gaps


class LatticeSums:
    """A crystal's cuts with their energies. With `by_gamma` they are ranked as version 0.1.0 did, for its runs."""

    def __init__(
        self,
        matched: MatchedCrystal,
        alpha: Scalar = 0.75,
        coulomb_cutoff: Scalar = 1.4,
        lj_cutoff: Scalar = 1.2,
        *,
        by_gamma: bool = False,
    ) -> None:
        wolf = Wolf(alpha=alpha, cutoff=coulomb_cutoff)
        self.energies = LatticeEnergies(matched, wolf, positive(lj_cutoff, NM, "lj_cutoff"))
        self.crystal = matched.crystal
        self._force_field = matched.force_field
        self._by_gamma = by_gamma

    def _cut(self, face: Face, offset: float, gap: float) -> Cut:
        layers = layer_of_molecules(self.crystal, face, offset)
        truncated = self.energies.truncated_work(face, layers)
        lj, coulomb = truncated.tolist()
        lj_tail, coulomb_tail = (self.energies.work(face, layers) - truncated).tolist()
        dipole = self.energies.dipole(face, layers)
        return Cut(face, 0, offset, gap, lj, coulomb, dipole, lj + coulomb, lj_tail, coulomb_tail, self._force_field)

    def _ranked(self, cut: Cut, rank: int) -> Cut:
        """With its rank, and with the corrugated cut that it leads to."""
        flat = layer_of_molecules(self.crystal, cut.face, cut.offset)
        layers = self.energies.corrugated(cut.face, flat)
        if np.array_equal(layers, flat):
            return replace(cut, rank=rank, _corrugated_tails=cut.lj_tail + cut.coulomb_tail)
        corrugated = float(self.energies.truncated_work(cut.face, layers).sum())
        tails = float(self.energies.work(cut.face, layers).sum()) - corrugated
        return replace(cut, rank=rank, corrugated=corrugated, _corrugated_tails=tails)

    def cuts(self, face: FaceLike) -> tuple[Cut, ...]:
        """The face's distinct cuts, the lowest in energy first. A polar cut has no finite energy, and comes last."""
        face = as_face(face)
        cuts = [self._cut(face, offset, gap) for offset, gap in _distinct_gaps(self.crystal, face)]
        if self._by_gamma:
            cuts.sort(key=lambda cut: (round(cut.gamma, 6), cut.offset))
        else:
            cuts.sort(key=lambda cut: (cut.polar, round(cut.total, 4), cut.offset))
        return tuple(self._ranked(cut, rank) for rank, cut in enumerate(cuts, 1))

    def choose(self, face: FaceLike | Cut) -> Cut:
        """The cut that a face stands for: its lowest, or as in "001:2" the one of that rank. Warns of doubts."""
        cut = self._at_plane_of(face) if isinstance(face, Cut) else self._of_rank(face)
        warn_of_problems(cut)
        return cut

    def _at_plane_of(self, given: Cut) -> Cut:
        """Its rank is no guide: it may have been listed with other cutoffs, or in another cell."""
        for cut in self.cuts(given.face):
            if _same_gap(self.crystal, cut.face, given.offset, cut.offset, cut.gap):
                return cut
        raise InputError(
            f"the cut ({given.name}) runs through a layer of {self.crystal.name}; list this crystal's cuts"
        )

    def _of_rank(self, face: FaceLike) -> Cut:
        rank = 1
        if isinstance(face, str) and ":" in face:
            face, _, text = face.partition(":")
            rank = count(int(text) if text.strip().isdecimal() else text, f"the cut's rank in {face}:{text}")
        cuts = self.cuts(face)
        if rank > len(cuts):
            raise InputError(f"({cuts[0].name}) has {len(cuts)} distinct cut(s), so there is no cut {rank}")
        return cuts[rank - 1]


def warn_of_problems(cut: Cut) -> None:
    for problem in cut.problems:
        warnings.warn(f"({cut.name}): {problem}", KBWarning, stacklevel=4)


def list_cuts(
    crystal: Crystal | FilePath,
    molecules: MoleculeSources | None = None,
    faces: Sequence[FaceLike] | None = None,
    *,
    alpha: Scalar = 0.75,
    coulomb_cutoff: Scalar = 1.4,
    lj_cutoff: Scalar = 1.2,
) -> dict[Face, tuple[Cut, ...]]:
    """Each face's distinct cuts, with their static surface energies.

    A face can be cut in each gap between layers of centres of mass; cuts that symmetry makes alike are listed once.
    The energies are exact sums over the rigid crystal as given. They leave out relaxation and entropy, and serve for
    ranking. `static_surfaces` adds the lattice energy, attachment energies and shapes.

    Args:
        crystal: A `Crystal`, a CIF file or a built-in crystal's name.
        molecules: The force field: for each species, what `load_molecule` takes or returns. Default: OpenFF Sage,
            for the molecules that are perceived in the crystal.
        faces: Miller indices, each as "001", "2,0,-1" or (2, 0, -1). Default: those of the BFDH shape.
        alpha: Wolf's damping in nm⁻¹. Like the cutoffs, it changes `Cut.gamma` and not `Cut.total`. Default: 0.75.
        coulomb_cutoff: In nm. Default: 1.4.
        lj_cutoff: In nm. Default: 1.2.

    Returns:
        For each face, its `Cut` objects by rank. The face of lowest `total` comes first.

    Raises:
        InputError: If the molecules do not match the crystal, or the cell has a net charge.

    Warns:
        KBWarning: For each of the `problems` of a face's first cut, such as a dipole or a negative energy.

    Example:
        >>> [cut.name for cut in kb.list_cuts("benzoic_acid", "benzoic-acid", ["001"])[0, 0, 1]]
        ['001', '001:2']
    """
    crystal = as_crystal(crystal)
    sums = LatticeSums(match_crystal(crystal, molecules), alpha, coulomb_cutoff, lj_cutoff)
    by_face = {cuts[0].face: cuts for cuts in map(sums.cuts, faces_or_default(crystal, faces))}
    for cuts in by_face.values():
        warn_of_problems(cuts[0])
    return dict(sorted(by_face.items(), key=lambda item: item[1][0].total))


def faces_or_default(crystal: Crystal, faces: Any) -> list[Any]:
    """A list of faces from none (the BFDH rule), one or several."""
    if faces is None:
        return list(bfdh_faces(crystal))
    single = isinstance(faces, str | Cut) or not np.iterable(faces)
    listed = [faces] if single else list(faces)
    if not listed:
        raise InputError("the list of faces is empty; name some, or give None for those of the BFDH rule")
    return [listed] if len(listed) > 1 and all(isinstance(index, int | np.integer) for index in listed) else listed
