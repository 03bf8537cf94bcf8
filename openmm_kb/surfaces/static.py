"""A first answer from the rigid crystal: the lattice energy, each face's energies, and three shapes."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Scalar
from openmm_kb.crystals.cif.read import as_crystal
from openmm_kb.crystals.crystal import Crystal, hill_formula
from openmm_kb.crystals.cuts import Cut, LatticeSums, faces_or_default
from openmm_kb.crystals.faces import Face, FaceLike, as_face, equivalent_faces, face_name
from openmm_kb.crystals.match import MatchedCrystal, MoleculeSources, match_crystal
from openmm_kb.crystals.shape import Shape, bfdh_shape, widest_faces, wulff_shape
from openmm_kb.surfaces.static_report import describe, save

_CANDIDATES = 60  # forms
_SLIVERS = (0.001, 0.003, 0.006, 0.01)  # of the area: a rigid crystal has a tiny facet for almost every form


@dataclass(frozen=True, eq=False, repr=False)
class StaticSurfaces:
    """The energies and shapes of a rigid crystal, with no cutoff. It prints as a table.

    Attributes:
        crystal: The crystal as it was summed, with the force field's atoms.
        lattice_energy: The energy between the molecules, in kJ/mol of `formula_unit`.
        formula_unit: The smallest set of molecules that has the cell's composition, as a formula.
        cuts: For each face, its distinct `Cut` objects by rank. The face of lowest `total` comes first.
        attachment_energies: For each face, the lattice energy less that of one growth slice, at the cut where that
            is weakest; in kJ/mol of `formula_unit`, and negative.
        bfdh: The shape by the BFDH rule, from the spacings alone.
        growth: The shape in which each face grows as fast as its attachment energy is large. None if there is none.
        wulff: The equilibrium shape, from each face's lowest `total`. None if the faces do not enclose one.
        force_field: The force field's name.
        smiles: Those of the molecules that were perceived; empty if files gave the force field.
        notes: What else a reader should know.
        problems: Every reason for doubt, of the structure and of the faces.
    """

    crystal: Crystal
    lattice_energy: float
    formula_unit: str
    cuts: Mapping[Face, tuple[Cut, ...]]
    attachment_energies: Mapping[Face, float]
    bfdh: Shape
    growth: Shape | None
    wulff: Shape | None
    force_field: str
    smiles: tuple[str, ...]
    notes: tuple[str, ...]
    problems: tuple[str, ...]

    def __repr__(self) -> str:
        return describe(self)

    def plot(self, file: FilePath | None = None) -> Any:
        """The three shapes side by side, with their faces labelled.

        Args:
            file: Where to save the picture. Default: nowhere.

        Returns:
            A matplotlib Figure.
        """
        from openmm_kb.crystals.shape_plot import plot_shapes

        shapes = {"BFDH": self.bfdh, "Growth (attachment energy)": self.growth, "Equilibrium (Wulff)": self.wulff}
        return plot_shapes(shapes, f"{self.crystal.name}, rigid, in {self.force_field}", file)

    def save(self, out: FilePath) -> str:
        """Write summary.txt, cuts.csv, shapes.png, and each shape as a mesh (.obj) and as a CIF's faces.

        Args:
            out: A folder. If it holds anything but this same result, the next free one of out-2, out-3, … is taken.

        Returns:
            The folder that was written.
        """
        return save(self, out)


def _distinct_forms(crystal: Crystal, faces: list[Any]) -> list[Face]:
    found: list[Face] = []
    for given in faces:
        face = (
            given.face
            if isinstance(given, Cut)
            else as_face(given.partition(":")[0] if isinstance(given, str) else given)
        )
        alike = [other for other in found if other in equivalent_faces(crystal, face)]
        if not alike:
            found.append(face)
        elif alike[0] != face:
            message = f"({face_name(face)}) is the same surface as ({face_name(alike[0])}), and is left out"
            warnings.warn(message, KBWarning, stacklevel=4)
    return found


def _attachment_energy(sums: LatticeSums, cuts: tuple[Cut, ...]) -> float:
    """At the best cut. One without a dipole goes first, as it does for γ."""
    alike = [cut for cut in cuts if cut.polar == cuts[0].polar]
    return max(sums.energies.attachment_energy(cut.face, cut.offset) for cut in alike)


def _shape(crystal: Crystal, distances: dict[Face, float], least_shares: Sequence[float]) -> Shape | None:
    """Forms with no more than each of `least_shares` of the area are dropped in turn, while the rest enclose it."""
    shape = None
    with suppress(InputError):
        shape = wulff_shape(crystal, distances)
        for least in least_shares:
            kept = [face for face, share in shape.area_fractions.items() if share.value > least]
            shape = wulff_shape(crystal, {face: distances[face] for face in kept})
    return shape


def _names(cuts: list[Cut]) -> str:
    return ", ".join(f"({cut.name})" for cut in cuts)


def _problems(best: list[Cut], ionic: bool) -> list[str]:
    """One sentence for each kind, since a crystal often has many faces of one kind."""
    problems = []
    if polar := [cut for cut in best if cut.polar]:
        text = (
            f"{_names(polar)}: the slab is polar. Its two faces differ, and the energy of its dipole's field grows "
            "with its thickness, so a real face reconstructs or gathers charge. γ leaves that field out"
        )
        problems.append(
            text + (", and between layers of ions means little: the shapes lack these faces" if ionic else "")
        )
    if negative := [cut for cut in best if cut.total < 0]:
        cause = next(problem for problem in negative[0].problems if "negative" in problem)
        problems.append(f"{_names(negative)}: left out of the shapes. On ({negative[0].name}), {cause}")
    if flat := [cut for cut in best if cut._splits_contacts]:
        problems.append(
            f"{_names(flat)}: every flat cut breaks strong contacts, such as a dimer's, and a corrugated one costs "
            "over 10 % less. Take γ and the attachment energy's size as upper bounds for these faces"
        )
    return problems


def _formula_unit(matched: MatchedCrystal, units: int) -> str:
    return hill_formula(sorted(filter(None, matched.crystal.elements))[::units])


def static_surfaces_of(matched: MatchedCrystal, faces: Any, potential: Mapping[str, Scalar]) -> StaticSurfaces:
    """The work of `static_surfaces`, for a crystal that has its force field."""
    crystal, sums = matched.crystal, LatticeSums(matched, **potential)
    bfdh = bfdh_shape(crystal)
    asked = [*bfdh.faces, *widest_faces(crystal, _CANDIDATES)] if faces is None else faces_or_default(crystal, faces)
    cuts = {face: sums.cuts(face) for face in _distinct_forms(crystal, asked)}
    cuts = dict(sorted(cuts.items(), key=lambda item: item[1][0].total))
    attachment = {face: _attachment_energy(sums, each) for face, each in cuts.items()}
    ionic, lattice_energy = sums.energies.ionic, float(sums.energies.lattice_energy().sum())

    sound = [face for face, (best, *_) in cuts.items() if best.total > 0 and not (ionic and best.polar)]
    growth = _shape(
        crystal, {face: -attachment[face] for face in sound if attachment[face] < 0}, [0] if faces is None else []
    )
    wulff = _shape(crystal, {face: cuts[face][0].total for face in sound}, _SLIVERS if faces is None else [])
    if faces is None:
        shown = {face for shape in (bfdh, growth, wulff) if shape for face in shape.faces}
        shown |= {face for face, (best, *_) in cuts.items() if best.total < 0 and not best.polar}
        note = f"Of the {len(cuts)} forms with the widest spacings, those on a shape are listed. "
        note += "Forms under 1 % are left off the Wulff shape"
        cuts = {face: each for face, each in cuts.items() if face in shown}
    else:
        note = "The growth and Wulff shapes are of the listed faces alone"
    problems = _problems([each[0] for each in cuts.values()], ionic)
    if lattice_energy > 0:
        problems.insert(0, "the lattice energy is positive: this force field does not bind the structure as it stands")
    for problem in problems:
        warnings.warn(problem, KBWarning, stacklevel=3)
    return StaticSurfaces(
        crystal=crystal,
        lattice_energy=lattice_energy,
        formula_unit=_formula_unit(matched, sums.energies.formula_units),
        cuts=cuts,
        attachment_energies={face: attachment[face] for face in cuts},
        bfdh=bfdh,
        growth=growth,
        wulff=wulff,
        force_field=matched.force_field,
        smiles=matched.smiles,
        notes=(note,),
        problems=(*matched.problems, *problems),
    )


def static_surfaces(
    crystal: Crystal | FilePath,
    molecules: MoleculeSources | None = None,
    faces: Sequence[FaceLike] | None = None,
    *,
    alpha: Scalar = 0.75,
    coulomb_cutoff: Scalar = 1.4,
    lj_cutoff: Scalar = 1.2,
) -> StaticSurfaces:
    """The lattice energy, each face's static surface energy and attachment energy, and the crystal's shapes.

    All are Ewald sums over the rigid crystal as given, without relaxation or entropy, and take seconds. The growth
    shape is that of Hartman and Bennema (1980), doi:10.1016/0022-0248(80)90075-5.

    Args:
        crystal: A `Crystal`, a CIF file or a built-in crystal's name.
        molecules: The force field: for each species, what `load_molecule` takes or returns. Default: OpenFF Sage,
            for the molecules that are perceived in the crystal.
        faces: Miller indices, each as "001", "2,0,-1" or (2, 0, -1). Default: of the 60 forms with the widest
            spacings, those that appear on one of the three shapes; forms under 1 % of the Wulff shape are left off it.
        alpha: Wolf's damping in nm⁻¹. Like the cutoffs, it changes `Cut.gamma` and no converged energy. Default: 0.75.
        coulomb_cutoff: In nm. Default: 1.4.
        lj_cutoff: In nm. Default: 1.2.

    Returns:
        A `StaticSurfaces`, which prints as a table and can `plot` and `save` itself.

    Raises:
        InputError: If the molecules do not match the crystal, or the cell has a net charge.

    Warns:
        KBWarning: For each of the result's `problems`.

    Example:
        >>> result = kb.static_surfaces("benzene", "benzene", ["111", "010"])
        >>> round(result.cuts[0, 1, 0][0].total)
        99
    """
    potential = {"alpha": alpha, "coulomb_cutoff": coulomb_cutoff, "lj_cutoff": lj_cutoff}
    return static_surfaces_of(match_crystal(as_crystal(crystal), molecules), faces, potential)
