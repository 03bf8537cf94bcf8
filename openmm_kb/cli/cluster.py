"""openmm-kb cluster."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from openmm_kb.cli.options import (
    ForceFields,
    Out,
    Platform,
    Quiet,
    Scheduler,
    Seed,
    Species,
    WorkerCount,
    window_limits,
    workers_or_scheduler,
)
from openmm_kb.core.errors import InputError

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


def _refuse(needed: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')} {needed}")


def _liquid(molecule: Any, **options: Any) -> Any:
    from openmm_kb.builders.build_liquid import build_liquid
    from openmm_kb.builders.packing import liquid_volume

    return build_liquid(molecule, max(_LIQUID_COUNT, round(_LIQUID_VOLUME / liquid_volume(molecule))), **options)


def _own_liquid(molecule: Any, file: Path) -> Any:
    from openmm_kb.builders.files import read_coordinates

    positions, box = read_coordinates(file)
    if box is None:
        raise InputError(f"{file} has no periodic box, so it is no liquid to cut from")
    return molecule, positions, box


def _check_names(kinds: list[Any], species: list[str] | None, clp: Path | None) -> None:
    """Refuse a wrong residue name or table now, on one molecule of each kind."""
    from openmm_kb.builders.assemble import assemble
    from openmm_kb.core.molecules import find_molecules, select_species
    from openmm_kb.forces.clp import with_clp

    topology, system = assemble([(kind, 1) for kind in kinds], None)
    select_species(find_molecules(system), topology, species)
    if clp is not None:
        with_clp(system, clp, topology)


def command(
    molecule: Annotated[
        list[str], Argument(help="A built-in name, or a prmtop, top or pdb of one molecule; one for each species.")
    ],
    temperature: Annotated[float, Option(help="K.")],
    out: Out,
    count: Annotated[int | None, Option(help="Molecules in the droplet or crystallite.")] = None,
    duration: Annotated[float, Option(help="ps of each run. A greater duration extends a finished run.")] = 100.0,
    coordinates: Annotated[Path | None, Option(help="Of the molecule. By default beside its file.")] = None,
    forcefield: ForceFields = None,
    liquid: Annotated[
        Path | None, Option(help="Cut the droplet from your own liquid: a gro, pdb or rst7 with a box.")
    ] = None,
    liquid_temperature: Annotated[float | None, Option(help="K, of the liquid that is built for a droplet.")] = None,
    liquid_duration: Annotated[float, Option(help="ps, for each liquid that is built.")] = 30.0,
    crystal: Annotated[
        str | None, Option(help="Cut a crystallite from this CIF file or built-in crystal, in its BFDH shape.")
    ] = None,
    face: Annotated[
        list[str] | None, Option(metavar="HKL=NM", help="Cut by faces at these distances, as 001=1.2; repeatable.")
    ] = None,
    wulff: Annotated[
        list[str] | None, Option(metavar="HKL=GAMMA", help="Cut the Wulff shape of these energies; repeatable.")
    ] = None,
    dimers: Annotated[bool, Option("--dimers", help="Keep the crystal's hydrogen-bonded dimers whole.")] = False,
    centre: Annotated[
        tuple[float, float, float] | None, Option(metavar="X Y Z", help="Of the crystallite, in fractions of the cell.")
    ] = None,
    solvent: Annotated[str | None, Option(help="water, a built-in name, or a prmtop or top.")] = None,
    solvent_count: Annotated[int | None, Option(help="Molecules in a sphere of solvent.")] = None,
    solvent_radius: Annotated[float | None, Option(help="nm, of a sphere of solvent.")] = None,
    solvent_side: Annotated[float | None, Option(help="nm, of a periodic cube of solvent.")] = None,
    clp: Annotated[Path | None, Option(help="A table of Coulomb-London-Pauli coefficients, by atom name.")] = None,
    cutoff: Annotated[
        float | None, Option(help="nm between whole molecules, on the tuned CPU path. [default: none, or PME]")
    ] = None,
    window: Annotated[
        tuple[str, str] | None, Option(metavar="LOWER UPPER", help="Add biased runs. kJ/mol; LOWER may be 'none'.")
    ] = None,
    unbiased: Annotated[bool, Option(help="With --window: also run without the bias.")] = True,
    species: Species = None,
    interval: Annotated[int, Option(help="Steps between applications of the bias.")] = 10,
    schedule: Annotated[tuple[int, int] | None, Option(metavar="ON OFF", help="Steps with and without it.")] = None,
    evaporation: Annotated[str, Option(help="tether, remove, wall or none.")] = "tether",
    evaporation_radius: Annotated[float | None, Option(help="nm. [default: 1.5 cluster radii; 2 for remove]")] = None,
    evaporation_factor: Annotated[float, Option(help="Scales the distance of a tethered molecule.")] = 0.9,
    align: Annotated[bool, Option("--align", help="Turn the cluster back onto its first frame.")] = False,
    hold: Annotated[
        bool | None, Option(help="Keep the cluster's shape while it equilibrates. [default: but for a bare droplet]")
    ] = None,
    pressure: Annotated[float, Option(help="bar, in a cube of solvent and for the liquids that are built.")] = 1.01325,
    stochastic: Annotated[bool, Option("--stochastic", help="Stochastic rescaling, not weak coupling.")] = False,
    timestep: Annotated[float, Option(help="ps.")] = 0.001,
    equilibration: Annotated[float, Option(help="ps for each replica, before its runs.")] = 10.0,
    frame_time: Annotated[float, Option(help="ps between frames.")] = 0.5,
    replicas: Annotated[int, Option(help="Independent runs; it takes three to judge an effect.")] = 1,
    seed: Seed = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    platform: Platform = None,
    quiet: Quiet = False,
) -> None:
    """Build a droplet or a crystallite, run it with or without the kinetic bias, and analyse it."""
    from openmm_kb.aggregation.clusters.cluster import check_atoms, cut_droplet
    from openmm_kb.aggregation.clusters.crystallite import cut_crystallite
    from openmm_kb.aggregation.clusters.embedding import checked_extent, embed_cluster, named_apart
    from openmm_kb.aggregation.clusters.run import checked_settings, run_cluster
    from openmm_kb.builders.templates import load_molecule
    from openmm_kb.builders.water import load_solvent
    from openmm_kb.crystals.cif.read import read_crystal
    from openmm_kb.crystals.shape import wulff_shape
    from openmm_kb.forces.clp import with_clp
    from openmm_kb.runs.directory import RunFiles

    pool = workers_or_scheduler(workers, scheduler)
    if crystal is None:
        _refuse("needs --crystal", face=face, wulff=wulff, dimers=dimers, centre=centre)
        if count is None or count < 2 or len(molecule) > 1:
            raise InputError("a droplet needs one kind of molecule and a --count of two or more")
    else:
        _refuse("is for a droplet, not for --crystal", liquid=liquid, liquid_temperature=liquid_temperature)
    if liquid is not None:
        _refuse("has no use with --liquid", liquid_temperature=liquid_temperature)
    if len(molecule) > 1:
        _refuse("is for a single molecule", coordinates=coordinates)
    if solvent is None:
        _refuse(
            "needs --solvent", solvent_count=solvent_count, solvent_radius=solvent_radius, solvent_side=solvent_side
        )
    elif [solvent_count, solvent_radius, solvent_side].count(None) != 2:
        raise InputError("--solvent needs one of --solvent-count, --solvent-radius and --solvent-side")
    settings: dict[str, Any] = {
        "window": window and window_limits(window),
        "unbiased": unbiased, "interval": interval, "species": species or None, "schedule": schedule, "cutoff": cutoff,
        "evaporation": None if evaporation.lower() == "none" else evaporation.lower(), "align": align,
        "evaporation_radius": evaporation_radius, "evaporation_factor": evaporation_factor, "temperature": temperature,
        "hold": bool(crystal or solvent) if hold is None else hold, "pressure": pressure, "timestep": timestep,
        "stochastic": stochastic, "equilibration": equilibration, "frame_time": frame_time, "duration": duration,
        "replicas": replicas,
    }  # fmt: skip
    checked_settings(periodic=solvent_side is not None, **settings)
    if cutoff is not None and solvent_side is not None and 2 * cutoff > solvent_side:
        raise InputError(f"--solvent-side must be more than twice the cutoff, {2 * cutoff:g} nm, with room to shrink")
    RunFiles(out.expanduser()).check_folder("cluster")

    kinds = [load_molecule(source, coordinates=coordinates, forcefield=forcefield) for source in molecule]
    check_atoms((count or 0) * min(kind.system.getNumParticles() for kind in kinds))
    cluster = None
    if crystal is not None:
        cell, energies = read_crystal(crystal), _by_face(wulff, "--wulff")
        shape = None if energies is None else wulff_shape(cell, energies)
        cluster = cut_crystallite(
            cell, kinds, count, faces=_by_face(face, "--face"), shape=shape, dimers=dimers, centre=centre or (0, 0, 0)
        )
        kinds = list(cluster.molecules)
    elif liquid is not None and count is not None:
        cluster = cut_droplet(_own_liquid(kinds[0], liquid), count)
    extent: dict[str, Any] = {"count": solvent_count, "radius": solvent_radius, "side": solvent_side}
    if solvent is not None:
        kinds += named_apart(
            [load_solvent(solvent, kinds[0])], [r.name for kind in kinds for r in kind.topology.residues()]
        )
        checked_extent(kinds[-1], **extent)
    _check_names(kinds, settings["species"], clp)

    common: dict[str, Any] = {"seed": seed, "platform": platform, "progress": not quiet}
    bulk = common | {"pressure": pressure, "equilibration": liquid_duration}
    if cluster is None:
        heat = temperature if liquid_temperature is None else liquid_temperature
        cluster = cut_droplet(_liquid(kinds[0], temperature=heat, out=out / "liquid", **bulk), count or 0)
    if solvent is not None:
        bath = _liquid(kinds[-1], temperature=temperature, out=out / "solvent", **bulk)
        cluster = embed_cluster(cluster, bath, **extent)
    print(cluster, flush=True)
    system = cluster.system if clp is None else with_clp(cluster.system, clp, cluster.topology)
    settings["species"] = settings["species"] or cluster.species
    result = run_cluster(
        cluster.topology, system, cluster.positions, cluster.box, **settings, **common, out=out,
        workers=pool,
    )  # fmt: skip
    print(f"\n{result}\n\nIn {out}: summary.csv, cluster.png, pairs.png, and for each run its trajectory")
    print("(.xtc, for topology.pdb), its tables (.csv) and a folder with its structure and dynamics.")
