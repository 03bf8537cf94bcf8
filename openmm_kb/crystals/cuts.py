"""The distinct cuts between a crystal's molecular layers, and their static surface energies."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_kb.builders.assemble import assemble
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.read_pair_model import read_pair_model
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import AVOGADRO, NM, Floats, Ints, Scalar, count, positive
from openmm_kb.crystals.cif.cell_contents import periodic_pairs
from openmm_kb.crystals.cif.read import as_crystal
from openmm_kb.crystals.crystal import Crystal
from openmm_kb.crystals.faces import Face, FaceLike, as_face, face_name, reciprocal, spacing
from openmm_kb.crystals.match import MatchedCrystal, MoleculeSources, match_crystal
from openmm_kb.crystals.oriented import layer_of_molecules
from openmm_kb.crystals.shape import bfdh_faces
from openmm_kb.forces.wolf import Wolf

MJ_M2 = 1e24 / AVOGADRO  # mJ/m² in one kJ/mol/nm²
_DEBYE = 48.03204  # in one e·nm
_ONE_LAYER = 0.002  # nm: centres of mass this close in height cannot be cut apart
_LONGEST_CUTOFF = 6  # nm
_POLAR = 0.05  # D/nm² in one layer


@dataclass(frozen=True)
class Cut:
    """A plane parallel to `face`, `offset` lattice spacings above the origin, in a `gap` (nm) between centres of mass.

    `gamma`, `lj` and `coulomb` (mJ/m²) are the work of parting the rigid lattice there, per new area. `dipole` is
    that of one lattice layer along the normal, in D/nm². `rank` is 1 for the face's cut of lowest energy.
    `corrugated` is what `gamma` falls to if single molecules may change sides, as when a dimer is kept whole.
    """

    face: Face
    rank: int
    offset: float
    gap: float
    lj: float
    coulomb: float
    dipole: float
    corrugated: float

    @property
    def gamma(self) -> float:
        return self.lj + self.coulomb

    @property
    def polar(self) -> bool:
        return abs(self.dipole) > _POLAR

    @property
    def name(self) -> str:
        """The face, and the rank unless it is the lowest cut: "001" or "001:2"."""
        return face_name(self.face) + (f":{self.rank}" if self.rank > 1 else "")

    @property
    def problems(self) -> tuple[str, ...]:
        """Why γ of this cut may not be that of the real face."""
        polar = (
            f"the slab is polar, with {abs(self.dipole):.2f} D/nm² in each layer. Its two faces differ, γ is their "
            "mean, and it depends on the Coulomb cutoff, which screens the slab's field"
        )
        flat = (
            "every flat cut breaks strong contacts, such as a dimer's: the best has a static energy of "
            f"{self.gamma:.0f} mJ/m², a corrugated one {self.corrugated:.0f}. Take γ as an upper bound for this face"
        )
        return (polar,) * self.polar + (flat,) * (self.rank == 1 and self.corrugated < 0.9 * self.gamma)


def _same_gap(crystal: Crystal, face: Face, offset: float, middle: float, gap: float) -> bool:
    """Whether the plane at `offset`, or a symmetry copy of it, lies in the gap of that middle and width (nm)."""
    images = np.array(face) @ crystal.rotations
    signs = (images == face).all(axis=1).astype(int) - (-images == face).all(axis=1)
    copies = (signs * offset + crystal.translations @ face)[signs != 0]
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
    """The energy of each molecule of one cell with each neighbour, from which every cut's energy follows at once."""

    def __init__(
        self, matched: MatchedCrystal, alpha: Scalar = 0.75, coulomb_cutoff: Scalar = 1.4, lj_cutoff: Scalar = 1.2
    ) -> None:
        wolf, lj_cutoff = Wolf(alpha=alpha, cutoff=coulomb_cutoff), positive(lj_cutoff, NM, "lj_cutoff")
        if (reach := max(wolf.cutoff, lj_cutoff)) > _LONGEST_CUTOFF:
            raise InputError(f"a cutoff of {reach:g} nm is over the limit of {_LONGEST_CUTOFF} nm; 12 Å is 1.2 nm")
        self.crystal = crystal = matched.crystal
        model = read_pair_model(assemble([(matched.species[kind], 1) for kind in matched.kinds], None)[1])
        owner = np.repeat(np.arange(len(crystal.molecules)), [len(molecule) for molecule in crystal.molecules])
        fractional = crystal.positions @ np.linalg.inv(crystal.box)
        i, j, shifts, r = periodic_pairs(fractional, crystal.box, reach)
        apart = (owner[i] != owner[j]) | shifts.any(axis=1)
        i, j, shifts, r = i[apart], j[apart], shifts[apart], r[apart]
        if not len(r):
            raise InputError(f"the molecules of {crystal.name} have no neighbour within the cutoff of {reach:g} nm")
        types = model.types[i], model.types[j]
        lj = (model.c12[types] / r**12 - model.c6[types] / r**6) * (r < lj_cutoff)
        coulomb = model.charges[i] * model.charges[j] * wolf.energy(r)
        pairs, pair = np.unique(np.column_stack([owner[i], owner[j], shifts]), axis=0, return_inverse=True)
        self._first, self._second, self._shifts = pairs[:, 0], pairs[:, 1], pairs[:, 2:]
        self._energies = np.array([np.bincount(pair, lj), np.bincount(pair, coulomb)])
        self._dipole = model.charges @ (crystal.positions - crystal.centres[owner])
        self._charges = np.bincount(owner, model.charges).round(2)  # without the rounding errors of charge tables
        if abs(self._charges.sum()) > 0.05:
            raise InputError(
                f"the unit cell has a net charge of {self._charges.sum():+.2f} e; check the force field's charges, "
                "and that the structure lists every counter-ion"
            )

    def _work(self, face: Face, layers: Ints) -> Floats:
        """Lennard-Jones and Coulomb work to part the layers, in mJ/m². Each pair is listed twice; two faces form."""
        crossings = np.abs(layers[self._second] + self._shifts @ face - layers[self._first])
        return -MJ_M2 * (self._energies @ crossings) * spacing(self.crystal, face) / (4 * self.crystal.volume)

    def _corrugated(self, face: Face, layers: Ints) -> float:
        """The least work that moving one molecule after another into the next layer leads to."""
        energies = self._energies.sum(axis=0) * (self._first != self._second)
        layers = layers.copy()
        for _ in layers:
            apart = layers[self._second] + self._shifts @ face - layers[self._first]
            gains = np.array([np.bincount(self._first, energies * (abs(apart - s) - abs(apart))) for s in (1, -1)])
            down, molecule = np.unravel_index(gains.argmax(), gains.shape)
            if gains.max() < 1e-6:
                break
            layers[molecule] += -1 if down else 1
        return float(self._work(face, layers).sum())

    def cuts(self, face: FaceLike) -> tuple[Cut, ...]:
        """The face's distinct cuts, the lowest in energy first."""
        crystal, face = self.crystal, as_face(face)
        d = spacing(crystal, face)
        normal, area = reciprocal(crystal, face) * d, crystal.volume / d
        rows = []
        for offset, gap in _distinct_gaps(crystal, face):
            layers = layer_of_molecules(crystal, face, offset)
            lj, coulomb = self._work(face, layers).tolist()
            dipole = self._dipole @ normal + self._charges @ (crystal.centres @ normal - layers * d)
            rows.append((offset, gap, lj, coulomb, float(_DEBYE * dipole / area), self._corrugated(face, layers)))
        rows.sort(key=lambda row: (round(row[2] + row[3], 6), row[0]))
        return tuple(Cut(face, rank, *row) for rank, row in enumerate(rows, 1))

    def choose(self, face: FaceLike | Cut) -> Cut:
        """The cut that a face stands for: its lowest, or as in "001:2" the one of that rank. Warns of doubts."""
        cut = self._at_plane_of(face) if isinstance(face, Cut) else self._of_rank(face)
        _warn_of_doubts(cut)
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


def _warn_of_doubts(cut: Cut) -> None:
    for problem in cut.problems:
        warnings.warn(f"({cut.name}): {problem}", KBWarning, stacklevel=4)


def list_cuts(
    crystal: Crystal | FilePath,
    molecules: MoleculeSources,
    faces: Sequence[FaceLike] | None = None,
    *,
    alpha: Scalar = 0.75,
    coulomb_cutoff: Scalar = 1.4,
    lj_cutoff: Scalar = 1.2,
) -> dict[Face, tuple[Cut, ...]]:
    """Each face's distinct cuts with their static surface energies, the lowest first, and the lowest face first.

    The faces default to those of the BFDH shape. The energies are exact sums over the rigid crystal as given, with
    the pair potential of `cleave`; they leave out relaxation and entropy, and serve for ranking.

    >>> list_cuts("benzoic_acid", "benzoic-acid", ["001"])[0, 0, 1][0].gamma
    """
    crystal = as_crystal(crystal)
    sums = LatticeSums(match_crystal(crystal, molecules), alpha, coulomb_cutoff, lj_cutoff)
    by_face = {cuts[0].face: cuts for cuts in map(sums.cuts, faces_or_default(crystal, faces))}
    for cuts in by_face.values():
        _warn_of_doubts(cuts[0])
    return dict(sorted(by_face.items(), key=lambda item: item[1][0].gamma))


def faces_or_default(crystal: Crystal, faces: Any) -> list[Any]:
    """A list of faces from none (the BFDH rule), one or several."""
    if faces is None:
        return list(bfdh_faces(crystal))
    single = isinstance(faces, str | Cut) or not np.iterable(faces)
    listed = [faces] if single else list(faces)
    if not listed:
        raise InputError("the list of faces is empty; name some, or give None for those of the BFDH rule")
    return [listed] if len(listed) > 1 and all(isinstance(index, int | np.integer) for index in listed) else listed
