"""A periodic liquid, and the endless liquid that its images make."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import openmm
from openmm import app

from openmm_kb.builders.templates import Molecule, force_field_names, load_molecule
from openmm_kb.core.box import as_box, minimum_image, volume
from openmm_kb.core.errors import InputError
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.molecules import find_molecules
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import NM, Floats, Ints, freeze, vectors

MAX_ATOMS = 1_000_000
_LONGEST_BOND = 0.3  # nm


@dataclass(frozen=True, eq=False)
class Liquid:
    """A liquid ready to run, as `build_liquid` returns it.

    Attributes:
        topology: The solute's molecules, then the solvent's.
        system: Has PME, the dispersion correction, constrained bonds to hydrogen, this box, and no barostat.
        positions: The last frame, in nm.
        box: Its box vectors as rows, in nm.
        counts: The number of the solute's molecules, then the solvent's.
        density: The mean over the second half of the equilibration, in g/cm³.
        molarity: The solute's mean concentration over the same time, in mol/L.
        molecules: One of each kind, as in `counts`.
        force_field: Where their parameters come from, in words.

    Example:
        >>> liquid = kb.build_liquid("water", 60, cutoff=0.5, equilibration=0, seed=1, progress=False)
        >>> liquid.counts, liquid.force_field
        ((60,), 'TIP3P')
    """

    topology: app.Topology
    system: openmm.System
    positions: Floats
    box: Floats
    counts: tuple[int, ...]
    density: Estimate
    molarity: Estimate
    molecules: tuple[Molecule, ...]

    def __post_init__(self) -> None:
        freeze(self)

    @property
    def force_field(self) -> str:
        return force_field_names(self.molecules)

    def __repr__(self) -> str:
        parts = " and ".join(f"{n} {molecule.name}" for molecule, n in zip(self.molecules, self.counts, strict=True))
        return (
            f"Liquid of {parts}, {len(self.positions):,} atoms ({self.force_field})\n"
            f"  density {self.density}, {self.molecules[0].name} at {self.molarity}"
        )


LiquidLike: TypeAlias = Liquid | tuple[FilePath | Molecule, Any, Any]


def _whole_copies(molecule: Molecule, positions: Floats, box: Floats) -> tuple[Floats, Floats]:
    """The centres of mass of consecutive copies of a molecule, and each copy in one piece about its centre."""
    one = find_molecules(molecule.system)
    copies = np.array([one.whole(copy, box) for copy in positions.reshape(-1, len(one.atoms), 3)])
    for a, b in molecule.topology.bonds():
        if (length := np.linalg.norm(copies[:, a.index] - copies[:, b.index], axis=1).max()) > _LONGEST_BOND:
            raise InputError(
                f"a {a.name}-{b.name} bond of {molecule.name} is {length:.2f} nm long in the liquid; positions must "
                "be in nm, molecule after molecule, each in the order of the molecule's own atoms"
            )
    centres = one.atom_masses @ copies / one.masses[0]
    return centres, copies - centres[:, None]


class EndlessLiquid:
    """One frame of a liquid, repeated through space. Molecule m of the frame is a `molecules[kinds[m]]`."""

    def __init__(self, liquid: LiquidLike) -> None:
        if isinstance(liquid, Liquid):
            self.molecules, counts, positions, box = liquid.molecules, liquid.counts, liquid.positions, liquid.box
        elif isinstance(liquid, tuple) and len(liquid) == 3 and (given := as_box(liquid[2])) is not None:
            self.molecules, positions, box = (load_molecule(liquid[0]),), vectors(liquid[1], NM, "positions"), given
            size = self.molecules[0].system.getNumParticles()
            if not len(positions) or len(positions) % size:
                raise InputError(f"{len(positions)} atoms are no whole number of {self.molecules[0].name}, of {size}")
            counts = (len(positions) // size,)
            find_molecules(self.molecules[0].system).checked(positions[:size], box)
        else:
            raise InputError("a liquid is the result of build_liquid, or (molecule, positions, box) of a pure one")
        sizes = np.array([molecule.system.getNumParticles() for molecule in self.molecules])
        blocks = np.split(positions, np.cumsum(sizes * counts)[:-1])
        parts = [_whole_copies(molecule, block, box) for molecule, block in zip(self.molecules, blocks, strict=True)]
        self.box, self.kinds = box, np.repeat(np.arange(len(counts)), counts)
        self._centres = np.concatenate([centres for centres, _ in parts])
        self._shapes = [shape for _, shapes in parts for shape in shapes]
        self.molecule_volume = volume(box) / len(self.kinds)
        self._atom_density = len(positions) / volume(box)

    def radius_of(self, count: int) -> float:
        """Of the sphere that holds that many molecules on average."""
        return float(3 * count * self.molecule_volume / (4 * np.pi)) ** (1 / 3)

    def around(self, origin: Floats, radius: float) -> tuple[Ints, Floats]:
        """The molecules with centres within `radius` of `origin`, nearest first, and those centres relative to it."""
        if (atoms := 4.19 * radius**3 * self._atom_density) > 8 * MAX_ATOMS:
            raise InputError(f"that takes {atoms:,.0f} atoms of liquid, and the limit is {MAX_ATOMS:,}; lengths are nm")
        nearest = minimum_image(self._centres - origin, self.box)
        inverse = np.linalg.inv(self.box)
        reach = np.floor(radius * np.linalg.norm(inverse, axis=0) + np.abs(nearest @ inverse).max(axis=0)).astype(int)
        shifts = (np.indices(2 * reach + 1).reshape(3, -1).T - reach) @ self.box
        centres = (shifts[:, None] + nearest).reshape(-1, 3)
        distances = np.linalg.norm(centres, axis=1)
        order = np.argsort(distances, kind="stable")[: np.count_nonzero(distances <= radius)]
        return order % len(nearest), centres[order]

    def placed(self, numbers: Ints, centres: Floats) -> list[Floats]:
        """The positions of each of those molecules, at those centres."""
        return [self._shapes[m] + centre for m, centre in zip(numbers.tolist(), centres, strict=True)]
