"""The droplet or crystallite that the options of `openmm-kb cluster` describe."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from openmm_kb.aggregation.bias.liquids import WantedLiquid, check_species
from openmm_kb.aggregation.clusters.cluster import Cluster, check_atoms, cut_droplet
from openmm_kb.aggregation.clusters.crystallite import cut_crystallite
from openmm_kb.aggregation.clusters.embedding import checked_extent, embed_cluster
from openmm_kb.builders.assemble import assemble
from openmm_kb.builders.files import read_coordinates
from openmm_kb.builders.liquid import LiquidLike
from openmm_kb.builders.packing import liquid_volume
from openmm_kb.builders.templates import Molecule, as_stored, begun_by_first_release, load_molecule, named_apart
from openmm_kb.builders.water import load_solvent
from openmm_kb.cli.inputs import molecule_sources
from openmm_kb.core.errors import InputError
from openmm_kb.crystals.cif.read import read_crystal
from openmm_kb.crystals.match import match_crystal
from openmm_kb.crystals.shape import wulff_shape
from openmm_kb.forces.clp import with_clp

_LIQUID_VOLUME, _LIQUID_COUNT = 16.0, 64  # the least nm³ and molecules of a box; its images supply any more


def _by_face(entries: list[str] | None, option: str) -> dict[str, float] | None:
    """Entries such as 001=1.2."""
    values: dict[str, float] = {}
    for entry in entries or []:
        face, _, value = entry.partition("=")
        if face in values or not re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", value):
            raise InputError(f"{option} takes each face once, with a positive number, as in 001=1.2; got {entry!r}")
        values[face] = float(value)
    return values or None


@dataclass(frozen=True)
class StartOptions:
    """The command's options of the same names. `sources` has its molecules, with those given as SMILES."""

    sources: list[str]
    count: int | None
    coordinates: Path | None
    forcefield: list[str] | None
    liquid: Path | None
    liquid_temperature: float | None
    liquid_duration: float
    crystal: str | None
    face: list[str] | None
    wulff: list[str] | None
    dimers: bool
    centre: tuple[float, float, float] | None
    solvent: str | None
    solvent_count: int | None
    solvent_radius: float | None
    solvent_side: float | None
    clp: Path | None
    species: list[str] | None
    temperature: float
    pressure: float
    out: Path

    def __post_init__(self) -> None:
        if self.crystal is None:
            self._refuse("needs --crystal", "face", "wulff", "dimers", "centre")
            if self.count is None or self.count < 2 or len(self.sources) != 1:
                raise InputError(
                    "a droplet needs one kind of molecule and a --count of two or more; a crystallite needs --crystal"
                )
        else:
            self._refuse("is for a droplet, not for --crystal", "liquid", "liquid_temperature")
        if self.liquid is not None:
            self._refuse("has no use with --liquid", "liquid_temperature")
        if len(self.sources) != 1:
            self._refuse("is for a single molecule", "coordinates")
        if self.solvent is None:
            self._refuse("needs --solvent", "solvent_count", "solvent_radius", "solvent_side")
        elif list(self.extent.values()).count(None) != 2:
            raise InputError("--solvent needs one of --solvent-count, --solvent-radius and --solvent-side")

    def _refuse(self, why: str, *names: str) -> None:
        for name in names:
            if getattr(self, name) is not None and getattr(self, name) is not False:
                raise InputError(f"--{name.replace('_', '-')} {why}")

    @property
    def extent(self) -> dict[str, Any]:
        """Of the solvent, as `embed_cluster` takes it."""
        return {"count": self.solvent_count, "radius": self.solvent_radius, "side": self.solvent_side}


class Start:
    """Loads and checks all that the options name, and builds nothing that takes long.

    Attributes:
        liquids: Those that have to be built: the droplet's and the solvent's.
        contents: Lines on what a crystal was taken to hold.
        problems: The doubts about a crystal that bear on its energies.
    """

    def __init__(self, options: StartOptions) -> None:
        self._options = options
        self.contents: list[str] = []
        self.problems: tuple[str, ...] = ()
        ready = molecule_sources([*options.sources, options.solvent], options.forcefield, options.coordinates)
        *sources, solvent = (as_stored(source, options.out) for source in ready)
        self._bare: Cluster | WantedLiquid
        if options.crystal is not None:
            self._bare = self._crystallite(options.crystal, sources)
            kinds = list(self._bare.molecules)
        else:
            kinds = [load_molecule(sources[0])]
            self._bare = self._droplet(kinds[0])
        self._bath = None
        if solvent is not None:
            taken = [residue.name for kind in kinds for residue in kind.topology.residues()]
            kinds += named_apart([load_solvent(solvent, kinds[0])], taken)
            checked_extent(kinds[-1], **options.extent)
            self._bath = self._wanted("solvent", kinds[-1], options.temperature)
        self.liquids = [part for part in (self._bare, self._bath) if isinstance(part, WantedLiquid)]

        check_species(kinds, options.species)
        if options.clp is not None:  # one molecule of each kind shows a wrong table
            topology, system = assemble([(kind, 1) for kind in kinds], None)
            with_clp(system, options.clp, topology)

    def _crystallite(self, file: str, sources: list[Any]) -> Cluster:
        options, cell = self._options, read_crystal(file)
        if cell._record.symmetry_found and begun_by_first_release(options.out):  # which took a file in P1 as it stood
            cell = cell.without_symmetry(cell.box, cell.molecules)
        energies, faces = _by_face(options.wulff, "--wulff"), _by_face(options.face, "--face")
        shape = None if energies is None else wulff_shape(cell, energies)
        matched = match_crystal(cell, sources or None)
        self.contents, self.problems = matched.describe()[:1], matched.problems
        centre = options.centre or (0, 0, 0)
        return cut_crystallite(
            cell, matched, options.count, faces=faces, shape=shape, dimers=options.dimers, centre=centre
        )

    def _droplet(self, molecule: Molecule) -> Cluster | WantedLiquid:
        options, count = self._options, self._options.count or 0
        check_atoms(count * molecule.system.getNumParticles())
        if options.liquid is None:
            temperature = options.temperature if options.liquid_temperature is None else options.liquid_temperature
            return self._wanted("liquid", molecule, temperature)
        positions, box = read_coordinates(options.liquid)
        if box is None:
            raise InputError(f"{options.liquid} has no periodic box, so it is no liquid to cut from")
        return cut_droplet((molecule, positions, box), count)

    def _wanted(self, folder: str, molecule: Molecule, temperature: float) -> WantedLiquid:
        options, count = self._options, max(_LIQUID_COUNT, round(_LIQUID_VOLUME / liquid_volume(molecule)))
        conditions = {
            "temperature": temperature,
            "pressure": options.pressure,
            "equilibration": options.liquid_duration,
        }
        return WantedLiquid(options.out / folder, molecule, count, **conditions)

    def cluster(self, liquid_for: Callable[[WantedLiquid], LiquidLike]) -> Cluster:
        """The cluster in its solvent, with the forces of any table of coefficients."""
        options, cluster = self._options, self._bare
        if isinstance(cluster, WantedLiquid):
            cluster = cut_droplet(liquid_for(cluster), options.count or 0)
        if self._bath is not None:
            cluster = embed_cluster(cluster, liquid_for(self._bath), **options.extent)
        if options.clp is not None:
            cluster = replace(cluster, system=with_clp(cluster.system, options.clp, cluster.topology))
        return cluster
