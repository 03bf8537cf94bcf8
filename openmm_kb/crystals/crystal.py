"""A crystal's unit cell: its box, its symmetry and its whole molecules."""

import functools
import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from openmm_kb.core.errors import InputError
from openmm_kb.core.units import G_CM3, NM, Floats, Ints, count, freeze, vectors


def hill_formula(elements: Iterable[str]) -> str:
    """Carbon, hydrogen, then the rest by alphabet: C7H6O2."""
    counts = Counter(elements)
    first = {"C": 0, "H": 1} if "C" in counts else {}
    order = sorted(counts, key=lambda symbol: (first.get(symbol, 2), symbol))
    return "".join(f"{symbol}{counts[symbol] if counts[symbol] > 1 else ''}" for symbol in order)


def cell_parameters(box: Floats) -> Floats:
    """a, b, c (nm) and α, β, γ (degrees) of a box whose rows are its edges, or of a stack of boxes."""
    lengths = np.linalg.norm(box, axis=-1)
    edges = box / lengths[..., None]
    cosines = np.sum(edges[..., [1, 0, 0], :] * edges[..., [2, 2, 1], :], axis=-1)
    return np.concatenate([lengths, np.degrees(np.arccos(cosines))], axis=-1)


def box_of_cell(cell: Sequence[float] | Floats) -> Floats:
    """The box, with a along x and b in the xy plane, of a, b, c (nm) and α, β, γ (degrees)."""
    alpha, beta, gamma = np.cos(np.radians(cell[3:])).round(15)
    cosines = np.array([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])
    return np.linalg.cholesky(cosines * np.outer(cell[:3], cell[:3])).astype(float)


def as_repeats(repeats: Any) -> tuple[int, int, int]:
    """Three counts of unit cells."""
    if np.shape(repeats) != (3,):
        raise InputError(f"repeats must be three whole numbers, such as (4, 4, 2), not {repeats!r}")
    a, b, c = (count(n, "each of repeats") for n in repeats)
    return a, b, c


@dataclass(frozen=True, eq=False)
class CrystalMolecule:
    """One whole molecule or ion of a `Crystal`. `len()` gives its number of atoms.

    Attributes:
        elements: Each atom's symbol. Deuterium has the element "H" and its own mass; a virtual site has "".
        positions: Shape (atoms, 3), in nm. The molecule is never split by the cell's faces.
        masses: In daltons.
        bonds: Pairs of indices into the atoms, shape (bonds, 2).
        labels: Each atom's name in the file.
    """

    elements: tuple[str, ...]
    positions: Floats
    masses: Floats
    bonds: Ints
    labels: tuple[str, ...]

    def __post_init__(self) -> None:
        freeze(self)

    def __len__(self) -> int:
        return len(self.elements)

    def __repr__(self) -> str:
        return f"<{self.formula} at {self.centre.round(3)} nm>"

    @property
    def formula(self) -> str:
        """In Hill's order, as "C7H6O2"."""
        return hill_formula(filter(None, self.elements))

    @property
    def centre(self) -> Floats:
        """The centre of mass, in nm."""
        return self.masses @ self.positions / self.masses.sum()

    def moved(self, shift: Floats) -> "CrystalMolecule":
        """The molecule at another place.

        Args:
            shift: The vector to add to each position, in nm.

        Returns:
            A moved copy.
        """
        return replace(self, positions=self.positions + shift)


@dataclass(frozen=True)
class FileRecord:
    """What reading a file showed about how far its structure can be trusted."""

    has_formula: bool = False
    incomplete: str = ""  # how the atoms fall short of the formula or of their bonding
    doubts: tuple[str, ...] = ()  # that bear on any energy of the structure
    disordered: bool = False
    symmetry_found: bool = False  # the file states P1


@dataclass(frozen=True, eq=False)
class Crystal:
    """One unit cell of whole molecules, as `read_crystal` returns it.

    Attributes:
        name: The file's name without its suffix, or that of a built-in crystal.
        box: The edges a, b and c as rows, in nm. Miller indices refer to these edges.
        rotations: Whole-number matrices, shape (operations, 3, 3). Operation i takes fractional coordinates x to
            `rotations[i] @ x + translations[i]`. The identity comes first.
        translations: Fractions of the edges, shape (operations, 3).
        space_group: The Hermann-Mauguin symbol of the file's own setting; for a file in P1, of the group found.
        temperature: That of the experiment, in K; None where the file states none.
        pressure: That of the experiment, in bar; None where the file states none.
    """

    name: str
    box: Floats
    _groups: tuple[CrystalMolecule, ...]  # the bonded groups of atoms, which are molecules unless they are endless
    rotations: Ints
    translations: Floats
    space_group: str = "P 1"
    temperature: float | None = None
    pressure: float | None = None
    _not_molecular: str = ""  # why the groups are not molecules
    _record: FileRecord = FileRecord()
    _supercell_operations: tuple[Floats, Floats] | None = None  # all of them, where some are not whole-number ones

    def __post_init__(self) -> None:
        freeze(self)

    def __repr__(self) -> str:
        counts = Counter(group.formula for group in self._groups)
        contents = " + ".join(f"{n} {formula}" for formula, n in counts.items())
        return f"<Crystal {self.name}: {self.space_group}, {contents}, {self.density:.3f} g/cm³>"

    @property
    def _operations(self) -> tuple[Any, Floats]:
        return self._supercell_operations or (self.rotations, self.translations)

    @property
    def molecules(self) -> tuple[CrystalMolecule, ...]:
        """The whole molecules of one cell. An endless framework has none, and raises InputError."""
        if self._not_molecular:
            raise InputError(self._not_molecular)
        return self._groups

    @property
    def cell(self) -> Floats:
        """a, b, c in nm and α, β, γ in degrees."""
        return cell_parameters(self.box)

    @property
    def volume(self) -> float:
        """In nm³."""
        return abs(float(np.linalg.det(self.box)))

    @property
    def density(self) -> float:
        """In g/cm³."""
        return G_CM3 * float(self.masses.sum()) / self.volume

    @property
    def elements(self) -> tuple[str, ...]:
        """The symbol of each atom of `positions`."""
        return tuple(symbol for group in self._groups for symbol in group.elements)

    @property
    def positions(self) -> Floats:
        """Of all atoms, molecule after molecule, in nm."""
        return np.concatenate([group.positions for group in self._groups])

    @property
    def masses(self) -> Floats:
        """Of each atom of `positions`, in daltons."""
        return np.concatenate([group.masses for group in self._groups])

    @property
    def bonds(self) -> Ints:
        """Pairs of indices into `positions`."""
        starts = itertools.accumulate(map(len, self._groups), initial=0)
        return np.concatenate([group.bonds + start for group, start in zip(self._groups, starts, strict=False)])

    @functools.cached_property
    def centres(self) -> Floats:
        """The molecules' centres of mass, in nm."""
        centres = np.array([molecule.centre for molecule in self.molecules])
        centres.flags.writeable = False
        return centres

    def supercell(self, repeats: Sequence[int]) -> "Crystal":
        """The cell repeated.

        Args:
            repeats: The numbers of cells along a, b and c.

        Returns:
            The larger cell, in P1. Molecules come cell after cell, and c runs fastest.
        """
        counts = as_repeats(repeats)
        shifts = np.indices(counts).reshape(3, -1).T @ self.box
        groups = [group.moved(shift) for shift in shifts for group in self._groups]
        return self.without_symmetry(self.box * np.array(counts)[:, None], groups)

    def without_symmetry(self, box: Floats, molecules: Iterable[CrystalMolecule]) -> "Crystal":
        """Another cell of the same substance.

        Args:
            box: Its edges as rows, in nm.
            molecules: Its contents.

        Returns:
            That cell, in P1.
        """
        identity = np.eye(3, dtype=np.int64)[None]
        return replace(
            self,
            box=box,
            _groups=tuple(molecules),
            rotations=identity,
            translations=np.zeros((1, 3)),
            space_group="P 1",
            _supercell_operations=None,
        )

    def with_box(self, box: Any) -> "Crystal":
        """The crystal strained into another box.

        Args:
            box: The new edges as rows, in nm.

        Returns:
            A crystal whose molecules are as rigid as before, and keep their fractional centres.

        Raises:
            InputError: The box is flat or of the other handedness.
        """
        box = vectors(box, NM, "box", 3).copy()
        deformation = np.linalg.solve(self.box, box)
        if np.linalg.det(deformation) <= 0:
            raise InputError("box must have a volume, and the handedness of the crystal's own box")
        turn, _ = scipy.linalg.polar(deformation)
        groups = [
            replace(m, positions=(m.positions - m.centre) @ turn + m.centre @ deformation) for m in self.molecules
        ]
        return replace(self, box=box, _groups=tuple(groups))

    def symmetrized(self, box: Floats) -> Floats:
        """A box given the crystal's symmetry, by averaging its metric over the rotations.

        Args:
            box: Edges as rows, in nm.

        Returns:
            The symmetric box in nm, with a along x and b in the xy plane.
        """
        rotations = self._operations[0]
        metric = np.mean(rotations.transpose(0, 2, 1) @ (box @ box.T) @ rotations, axis=0)
        return np.linalg.cholesky(metric).round(14)
