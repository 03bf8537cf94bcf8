"""A System's energy and temperature by species."""

import copy
import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from types import MappingProxyType

import numpy as np
import openmm
from openmm import app, unit

from openmm_kb.core.box import as_box, half_width
from openmm_kb.core.computations import original_system
from openmm_kb.core.errors import InputError, KBWarning, UnsupportedForceError
from openmm_kb.core.molecules import Molecules, find_molecules
from openmm_kb.core.platforms import Device, DeviceLike, as_device
from openmm_kb.core.read_pair_model import force_label, is_nonbonded
from openmm_kb.core.removed import as_removed
from openmm_kb.core.species import Species, SpeciesLike, resolve_species
from openmm_kb.core.units import NM, PS, Floats, Scalar, number, vectors
from openmm_kb.forces.hamiltonian import force_range
from openmm_kb.forces.pieces import COULOMB_TERM, KNOWN_TERMS, LJ_TERM, Piece, read_pieces
from openmm_kb.forces.species_forces import Members, paired, species_forces, species_pairs
from openmm_kb.solvation.decomposition.energies import Row, SpeciesEnergies, row_order
from openmm_kb.solvation.decomposition.named_groups import MAX_GROUPS, GroupEnergies, add_group, without_energy
from openmm_kb.solvation.decomposition.pair_sums import PairSums
from openmm_kb.solvation.decomposition.temperatures import SpeciesTemperatures, Temperature

_PAIR_FORCES = (openmm.NonbondedForce, openmm.CustomNonbondedForce)
_IMPLICIT_SOLVENTS = ("GBSAOBCForce", "CustomGBForce", "LCPOForce")
_REST = "rest"
_FAR = 1e9  # nm
_COARSE = 1.5  # the growth of a box at which the error of its old grid is some ten times the tolerance

Key = tuple[str, Members]


def _grouped(pieces: Iterable[Piece], species: Species) -> dict[Key, list[openmm.Force]]:
    """Undivided forces come first and so share a Context, as the parts of AMOEBA must."""
    groups: dict[Key, list[openmm.Force]] = {}
    for piece in sorted(pieces, key=lambda piece: piece.divisible):
        for members, force in species_forces(piece, species):
            groups.setdefault((piece.term, members), []).append(force)
    return groups


class _Rows:
    """Computes every row: sums over pairs here, unless a platform is named, and all else in OpenMM."""

    def __init__(self, system: openmm.System, pieces: list[Piece], species: Species, platform: Device | None) -> None:
        default_box = as_box(system.getDefaultPeriodicBoxVectors())
        assert default_box is not None
        self._sums = PairSums([] if platform else pieces, species, default_box)
        groups = _grouped(pieces if platform else self._sums.left, species)
        self._groups = GroupEnergies(system, groups, platform or Device("Reference"))
        self.defaults = self._sums.defaults | self._groups.defaults
        terms = {LJ_TERM, COULOMB_TERM, *self._sums.terms}
        keys = {*groups, *((term, members) for term in terms for *_, members in species_pairs(len(species)))}
        self.keys = sorted(keys, key=lambda key: row_order(*key))

    def compute(self, positions: Floats, box: Floats | None, parameters: Mapping[str, float]) -> dict[Key, float]:
        energies = dict.fromkeys(self.keys, 0.0) | self._groups.compute(positions, box, parameters)
        for term, matrix in self._sums.compute(positions, box, parameters).items():
            for members, value in paired(matrix).items():
                energies[term, members] += value
        return energies


def _check_forces(system: openmm.System) -> None:
    for force in system.getForces():
        if isinstance(force, _PAIR_FORCES) and force.getNumParticles() != system.getNumParticles():
            raise UnsupportedForceError(
                f"{force_label(force)} has {force.getNumParticles()} particles but the System has "
                f"{system.getNumParticles()}; add every particle to it"
            )


def copied(system: openmm.System) -> openmm.System:
    try:
        return copy.deepcopy(system)
    except Exception as error:
        raise UnsupportedForceError(
            f"cannot copy the System ({error}); a PythonForce needs a function defined at the top level of a module"
        ) from error


class EnergyDecomposition:
    """Splits the potential energy of a System, as it is now, by kind of term and by species.

    The energy between two species is E(a and b) − E(a) − E(b), with PME too, and the rows add up to OpenMM's energy.
    Atoms that are in no species form the species "other".

    Args:
        system: It is copied.
        species: A mapping from names to atom indices. With a topology, the atoms may also be a residue name, a
            substance (formula:C2H6O, smiles:CCO, like:0, or a molecule from `load_molecule`) or an mdtraj selection;
            and `species` may be a list of these, or None for each residue name and substance.
        topology: Needed to select atoms other than by index. Default: none.
        platform: Where OpenMM is to compute every row. Default: none, and all is computed on the CPU in double
            precision.

    Raises:
        InputError: If a selection matches nothing, species overlap, or the System's box is too small for its cutoff.

    Warns:
        KBWarning: If a residue name covers two substances, or a pair force is neither Coulomb nor Lennard-Jones.

    References:
        Cazade, Bordat, Baraille, Brown, Smith and Todorov, Mol. Simul. 37, 43 (2011).

    Example:
        >>> system, force = openmm.System(), openmm.NonbondedForce()
        >>> for _ in range(2):  # argon atoms
        ...     _ = system.addParticle(39.95), force.addParticle(0.0, 0.34, 1.0)
        >>> _ = system.addForce(force)
        >>> positions = [[0, 0, 0], [0.34 * 2 ** (1 / 6), 0, 0]]  # at the bottom of their well
        >>> energies = kb.EnergyDecomposition(system, {"a": [0], "b": [1]}).compute(positions)
        >>> round(energies.between("a", "b").lj, 6)
        -1.0
    """

    def __init__(
        self,
        system: openmm.System,
        species: SpeciesLike,
        *,
        topology: app.Topology | None = None,
        platform: DeviceLike = None,
    ) -> None:
        system = original_system(system)
        self._species = resolve_species(system, species, topology)
        self._platform = None if platform is None else as_device(platform)
        _check_forces(system)
        self._system = copied(system)
        self._pieces = read_pieces(self._system)
        for piece in self._pieces:
            solvent = type(piece.force).__name__ in _IMPLICIT_SOLVENTS
            if piece.term not in KNOWN_TERMS and is_nonbonded(piece.force) and not solvent:
                message = f"{force_label(piece.force)} is not a plain Coulomb or Lennard-Jones term, so its energy is"
                warnings.warn(f"{message} in neither lj nor coulomb, but under {piece.term!r}", KBWarning, stacklevel=2)
        self._periodic = system.usesPeriodicBoundaryConditions()
        periodic = [p.force for p in self._pieces if p.force.usesPeriodicBoundaryConditions() and not p.beyond]
        cutoffs = [force_range(force) for force in periodic if isinstance(force, _PAIR_FORCES)]
        cutoffs += [p.molecular.cutoff for p in self._pieces if p.molecular and p.molecular.periodic]
        self._cutoff = max(cutoffs, default=0.0)
        self._follows_box = any(
            isinstance(f, openmm.NonbondedForce) and f.getNonbondedMethod() >= f.Ewald and not f.getPMEParameters()[1]
            for f in periodic
        )
        self._default_widths = np.diag(vectors(system.getDefaultPeriodicBoxVectors(), NM, "the default box"))
        if self._cutoff > self._default_widths.min() / 2:
            raise InputError(
                f"the System's default box is {self._default_widths.min():.4g} nm wide, less than twice its cutoff of "
                f"{self._cutoff:g} nm; give it its real box with setDefaultPeriodicBoxVectors"
            )
        self._rows = _Rows(self._system, self._pieces, self._species, self._platform)
        self._defaults = self._rows.defaults
        self._names = {key: Row(key[0], tuple(self.species[k] for k in key[1])).name for key in self._rows.keys}
        self._without: tuple[bytes, _Rows] | None = None

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the species, with "other" last if any atom was left out."""
        return self._species.names

    @property
    def rows(self) -> tuple[str, ...]:
        """The names of the rows of every result."""
        return tuple(self._names.values())

    @cached_property
    def _molecules(self) -> Molecules:
        return find_molecules(self._system)

    @cached_property
    def _thermometer(self) -> SpeciesTemperatures:
        return SpeciesTemperatures(self._system, self._molecules, self._species)

    def _configuration(self, positions: Floats, box: Floats | None) -> tuple[Floats, Floats | None]:
        positions, box = self._molecules.checked(positions, box)
        if np.abs(positions).max() > _FAR:
            raise InputError("a position is huge; if it comes from a simulation, that simulation has blown up")
        if self._periodic and box is None:
            raise InputError("the System is periodic, so box must be its three box vectors, not None")
        return positions, box if self._periodic else None

    def _check_box(self, box: Floats) -> None:
        if self._cutoff > half_width(box) * (1 + 1e-9):
            raise InputError(
                f"the box is {2 * half_width(box):.4g} nm wide, less than twice the cutoff of {self._cutoff:g} nm"
            )
        if self._follows_box and (growth := (np.diag(box) / self._default_widths).max()) > _COARSE:
            self._follows_box = False
            warnings.warn(
                f"the box is {growth:.1f} times as wide as the System's default box, from which OpenMM sizes its Ewald "
                "sum, so the Coulomb energy is coarse; give the System this box with setDefaultPeriodicBoxVectors",
                KBWarning,
                stacklevel=3,
            )

    def _rows_without(self, removed: list[int]) -> _Rows:
        """The removed molecules are one more species, whose rows have no name."""
        gone = as_removed(self._molecules, removed)[self._molecules.of_atom]
        if self._without is None or self._without[0] != gone.tobytes():
            species = Species((*self.species, ""), np.where(gone, len(self.species), self._species.labels))
            self._without = gone.tobytes(), _Rows(self._system, self._pieces, species, self._platform)
        return self._without[1]

    def compute(
        self,
        positions: Floats,
        box: Floats | None = None,
        *,
        parameters: Mapping[str, Scalar] | None = None,
        removed: Iterable[int] = (),
    ) -> SpeciesEnergies:
        """The energies in one configuration.

        Args:
            positions: One row for each atom, in nm, with whole molecules.
            box: The box vectors as rows, in nm. Default: none, for an isolated System.
            parameters: Values of global parameters, as from `context.getParameters()`. Default: the System's.
            removed: The numbers of molecules to leave out. Default: none.

        Returns:
            Every row, in kJ/mol.

        Raises:
            InputError: If the positions are in a wrong unit, or the box is missing or too small.
        """
        positions, box = self._configuration(positions, box)
        if box is not None:
            self._check_box(box)
        values = dict(self._defaults)
        for name, value in dict(parameters or {}).items():
            if name in values:
                bare = value.value_in_unit_system(unit.md_unit_system) if unit.is_quantity(value) else value
                values[name] = number(bare, unit.dimensionless, name)
            elif not name.startswith(("MonteCarlo", "Andersen", "RPMDMonteCarlo", "Membrane")):
                raise InputError(f"the System has no global parameter {name!r}; it has {', '.join(values) or 'none'}")
        rows = self._rows_without(gone) if (gone := list(removed)) else self._rows
        energies = rows.compute(positions, box, values)
        named = {name: energies.get(key, 0.0) for key, name in self._names.items()}
        return SpeciesEnergies(self.species, MappingProxyType(named))

    def temperatures(
        self, positions: Floats, velocities: Floats, box: Floats | None = None, *, removed: Iterable[int] = ()
    ) -> Mapping[str, Temperature]:
        """Each species' temperature, with its translational, rotational and internal parts.

        Args:
            positions: One row for each atom, in nm, with whole molecules.
            velocities: Likewise, in nm/ps.
            box: The box vectors as rows, in nm. Default: none, for an isolated System.
            removed: The numbers of molecules to leave out. Default: none.

        Returns:
            A Temperature for each species' name.
        """
        positions, box = self._configuration(positions, box)
        velocities = vectors(velocities, NM / PS, "velocities", len(positions))
        return self._thermometer.compute(positions, velocities, box, ~as_removed(self._molecules, removed))

    def force_groups(self, rows: Iterable[str] | None = None) -> tuple[openmm.System, Mapping[str, int]]:
        """A new System with the same energy and forces, in which each row is a force group.

        Args:
            rows: Up to 31 names of rows; all others share the group "rest". Default: every row.

        Returns:
            The System, and the number of each row's group.

        Raises:
            InputError: If the rows need more than OpenMM's 32 groups.
        """
        chosen = list(self.rows if rows is None else dict.fromkeys([rows] if isinstance(rows, str) else rows))
        if unknown := [name for name in chosen if name not in self.rows]:
            raise InputError(f"there is no row {unknown[0]!r}; choose among {', '.join(self.rows)}")
        names = chosen if len(chosen) == len(self.rows) else [_REST, *chosen]
        if len(names) > MAX_GROUPS:
            raise InputError(
                f"{len(chosen)} rows need {len(names)} force groups, and OpenMM has {MAX_GROUPS}; list at most "
                f"{MAX_GROUPS - 1} in rows=, use fewer species, or use compute(), which has no such limit"
            )
        numbers = {name: group for group, name in enumerate(names)}
        system = without_energy(self._system)
        for key, forces in _grouped(self._pieces, self._species).items():
            for force in forces:
                force.setName(self._names[key])
            add_group(system, numbers.get(self._names[key], 0), forces)
        return system, MappingProxyType(numbers)
