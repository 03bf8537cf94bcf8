"""openmm-kb cluster."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from openmm_kb.cli.options import (
    MOLECULE_KINDS,
    DryRun,
    ForceFields,
    Out,
    Platform,
    Quiet,
    Scheduler,
    Seed,
    Species,
    Temperature,
    WorkerCount,
    window_limits,
    workers_or_scheduler,
)
from openmm_kb.core.errors import InputError


def command(
    temperature: Temperature,
    out: Out,
    molecule: Annotated[
        list[str] | None,
        Argument(help=f"One for each species: {MOLECULE_KINDS}. A crystal needs none, and then gets OpenFF Sage."),
    ] = None,
    smiles: Annotated[list[str] | None, Option(help="A molecule as a SMILES; may be repeated.")] = None,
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
        str | None, Option(help="Cut a crystallite from this CIF or SHELX file or built-in crystal, in its BFDH shape.")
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
    solvent: Annotated[str | None, Option(help=f"water, or {MOLECULE_KINDS}.")] = None,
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
    dry_run: DryRun = False,
) -> None:
    """Build a droplet or a crystallite, run it with or without the kinetic bias, and analyse it."""
    arguments = dict(locals())
    from openmm_kb.aggregation.bias.liquids import WantedLiquid, announce_with_liquids
    from openmm_kb.aggregation.bias.protocol import Execution, gather
    from openmm_kb.aggregation.clusters.cluster import Cluster
    from openmm_kb.aggregation.clusters.run import ClusterSettings, cluster_study, finish_cluster
    from openmm_kb.cli.cluster_start import Start, StartOptions
    from openmm_kb.runs.directory import RunFiles
    from openmm_kb.runs.plan import showing_plans

    arguments |= {
        "sources": [*(molecule or []), *(f"smiles:{text}" for text in smiles or [])],
        "species": species or None,
        "window": window and window_limits(window),
        "evaporation": None if evaporation.lower() == "none" else evaporation.lower(),
        "hold": bool(crystal or solvent) if hold is None else hold,
        "workers": workers_or_scheduler(workers, scheduler),
        "progress": not quiet,
    }
    options, execution = gather(StartOptions, arguments), gather(Execution, arguments)
    settings = ClusterSettings.gathered(arguments, periodic=solvent_side is not None)
    if cutoff is not None and solvent_side is not None and 2 * cutoff > solvent_side:
        raise InputError(f"--solvent-side must be more than twice the cutoff, {2 * cutoff:g} nm, with room to shrink")
    RunFiles(out.expanduser()).check_folder("cluster")
    start = Start(options)
    for line in start.contents:
        print(line)

    def packed(liquid: WantedLiquid) -> Any:
        return liquid.recipe.kinds[0], *liquid.recipe.trial(platform)[2:]

    def study_of(cluster: Cluster) -> Any:
        own = replace(settings, protocol=settings.protocol.with_default_species(cluster.species))
        return cluster_study(cluster.topology, cluster.system, cluster.positions, cluster.box, own, execution)

    with showing_plans(dry_run=dry_run, quiet=quiet, out=out):
        announce_with_liquids(start.liquids, execution, lambda: study_of(start.cluster(packed))[0])
        cluster = start.cluster(lambda liquid: liquid.build(execution))
        print(cluster, flush=True)
        force_field = cluster.force_field if clp is None else f"{cluster.force_field}, with the coefficients of {clp}"
        study, analysis = study_of(cluster)
        print(f"\n{finish_cluster(study, analysis, force_field, start.problems)}")
        print(f"\nIn {out}: summary.csv, cluster.png, pairs.png, and for each run its trajectory")
        print("(.xtc, for topology.pdb), its tables (.csv) and a folder with its structure and dynamics.")
