"""openmm-kb bias."""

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
    SystemFile,
    WorkerCount,
    window_limits,
    workers_or_scheduler,
)
from openmm_kb.core.errors import InputError


def show(result: object, out: Path) -> None:
    print(f"\n{result}\n\nIn {out}: summary.csv, aggregates.png, cluster-sizes.png, pairs.png,")
    print("and each run's trajectory (.xtc, for topology.pdb) and tables (.csv).")


def command(
    topology: Annotated[
        str, Argument(help="A prmtop, top or pdb file; with --count, one molecule or a built-in name.")
    ],
    window: Annotated[tuple[str, str], Option(metavar="LOWER UPPER", help="kJ/mol; LOWER may be 'none'.")],
    temperature: Annotated[float, Option(help="K.")],
    out: Out,
    duration: Annotated[float, Option(help="ps of each run. A greater duration extends a finished run.")] = 200.0,
    coordinates: Annotated[
        Path | None, Option(help="inpcrd, rst7, gro or pdb. By default beside the topology.")
    ] = None,
    forcefield: ForceFields = None,
    system: SystemFile = None,
    count: Annotated[int | None, Option(help="First build a liquid with this many of the molecule.")] = None,
    solvent: Annotated[str | None, Option(help="With --count: water, a built-in name, prmtop or top.")] = None,
    solvent_count: Annotated[int | None, Option(help="Molecules of the solvent.")] = None,
    molarity: Annotated[float | None, Option(help="mol/L of the solute, in place of --solvent-count.")] = None,
    species: Species = None,
    interval: Annotated[int, Option(help="Steps between applications of the bias.")] = 10,
    schedule: Annotated[tuple[int, int] | None, Option(metavar="ON OFF", help="Steps with and without it.")] = None,
    pressure: Annotated[float, Option(help="bar.")] = 1.01325,
    constant_volume: Annotated[bool, Option("--constant-volume", help="Use no barostat.")] = False,
    stochastic: Annotated[bool, Option("--stochastic", help="Stochastic rescaling, not weak coupling.")] = False,
    wolf: Annotated[bool, Option("--wolf", help="Wolf electrostatics: on a CPU, faster than PME.")] = False,
    timestep: Annotated[float, Option(help="ps.")] = 0.001,
    equilibration: Annotated[float, Option(help="ps, for a built liquid and again for each replica.")] = 10.0,
    frame_time: Annotated[float, Option(help="ps between frames.")] = 1.0,
    replicas: Annotated[int, Option(help="Independent pairs of runs; it takes three to judge an effect.")] = 1,
    seed: Seed = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    platform: Platform = None,
    quiet: Quiet = False,
) -> None:
    """Run a system without and with the kinetic bias, and compare its aggregates."""
    from openmm_kb.aggregation.bias.compare import checked_protocol, compare_bias
    from openmm_kb.builders.assemble import assemble
    from openmm_kb.builders.build_liquid import build_liquid, distinct_solvent
    from openmm_kb.builders.files import read_files
    from openmm_kb.builders.templates import load_molecule
    from openmm_kb.core.molecules import find_molecules, select_species
    from openmm_kb.runs.directory import RunFiles

    pool = workers_or_scheduler(workers, scheduler)
    settings: dict[str, Any] = {
        "window": window_limits(window), "interval": interval,
        "species": species or None, "schedule": schedule, "max_share": 1.0, "temperature": temperature,
        "pressure": None if constant_volume else pressure, "timestep": timestep, "stochastic": stochastic,
        "equilibration": equilibration, "frame_time": frame_time, "duration": duration, "replicas": replicas,
        "wolf": wolf,
    }  # fmt: skip
    checked_protocol(**settings)
    RunFiles(out.expanduser()).check_folder("bias")
    common: dict[str, Any] = {"seed": seed, "platform": platform, "progress": not quiet}
    if count is None:
        if solvent or solvent_count or molarity or not Path(topology).suffix:
            raise InputError("to build a liquid or a solution, say how many molecules with --count")
        atoms, forces, positions, box = read_files(topology, coordinates, forcefield, system_file=system)
        if positions is None:
            raise InputError(f"no coordinate file lies beside {topology}; name one with --coordinates")
        box = box if forces.usesPeriodicBoundaryConditions() else None
    else:
        if system is not None:
            raise InputError("--system gives a whole system; it cannot be used with --count")
        kinds = [load_molecule(topology, coordinates=coordinates, forcefield=forcefield)]
        kinds += [distinct_solvent(solvent, kinds[0])] if solvent else []
        sample_topology, sample = assemble([(kind, 1) for kind in kinds], None)
        select_species(find_molecules(sample), sample_topology, settings["species"])  # refuses a wrong name now
        settings["species"] = settings["species"] or sorted({r.name for r in kinds[0].topology.residues()})
        liquid = build_liquid(
            kinds[0], count, solvent=kinds[1] if solvent else None, solvent_count=solvent_count, molarity=molarity,
            temperature=temperature, pressure=pressure, equilibration=equilibration, out=out / "liquid", **common,
        )  # fmt: skip
        atoms, forces, positions, box = liquid.topology, liquid.system, liquid.positions, liquid.box
    show(compare_bias(atoms, forces, positions, box, **settings, **common, out=out, workers=pool), out)
