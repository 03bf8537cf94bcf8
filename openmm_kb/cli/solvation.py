"""openmm-kb solvation: from one molecule's files to its solvation free energy."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from openmm_kb.cli.options import ForceFields, Platform, Quiet, Scheduler, Seed, WorkerCount, workers_or_scheduler
from openmm_kb.cli.surface import RULES
from openmm_kb.core.errors import InputError


def _loaded(source: str | None, forcefield: list[str] | None, coordinates: Path | None = None) -> Any:
    """The name or the file itself, unless it needs the other files."""
    from openmm_kb.builders.templates import load_molecule

    if source is None or not (coordinates or (forcefield and _is_pdb(source))):
        return source
    return load_molecule(source, coordinates=coordinates, forcefield=forcefield if _is_pdb(source) else None)


def _is_pdb(source: str | None) -> bool:
    return source is not None and source.lower().endswith(".pdb")


def command(
    molecule: Annotated[str, Argument(help="A prmtop, top or pdb file of one molecule, or a built-in name.")],
    solvent: Annotated[str, Option(metavar="water|NAME|FILE", help="TIP3P water, or a molecule likewise.")] = "water",
    relative_to: Annotated[
        str | None, Option(metavar="NAME|FILE", help="Change this solute into MOLECULE, for the difference.")
    ] = None,
    coordinates: Annotated[Path | None, Option(help="MOLECULE's. [default: the file of the same stem]")] = None,
    forcefield: ForceFields = None,
    out: Annotated[
        Path | None, Option(help="The run's folder. The same command resumes it. [default: MOLECULE-in-SOLVENT]")
    ] = None,
    temperature: Annotated[float, Option(help="In K.")] = 298.15,
    pressure: Annotated[float, Option(help="In bar.")] = 1.01325,
    target_error: Annotated[float | None, Option(help="Sample until the error is this, in kJ/mol.")] = None,
    mixing: Annotated[str, Option(metavar="RULE", help=f"f(λ): {RULES}.")] = "linear",
    soft_core: Annotated[bool, Option(help="Without it, the two potentials are simply mixed.")] = True,
    solvent_count: Annotated[
        int | None, Option(help="Molecules. [default: a cutoff's depth around the solute]")
    ] = None,
    cutoff: Annotated[float, Option(help="In nm.")] = 1.0,
    liquid_duration: Annotated[float, Option(help="ps to equilibrate the packed solution.")] = 50.0,
    windows: Annotated[int, Option(help="Values of λ to begin with.")] = 17,
    duration: Annotated[float, Option(help="ps sampled in each window, half in each sweep.")] = 100.0,
    equilibration: Annotated[float, Option(help="ps before each half.")] = 5.0,
    max_duration: Annotated[
        float | None, Option(help="Most ps in a window, under --target-error. [default: 20 durations]")
    ] = None,
    interval: Annotated[int, Option(help="Steps between samples.")] = 50,
    timestep: Annotated[float | None, Option(help="In ps. [default: 0.004, or 0.002 without the soft core]")] = None,
    seed: Seed = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    platform: Platform = None,
    quiet: Quiet = False,
) -> None:
    """The free energy of solvation of one molecule, with its integrand and running integral."""
    pool = workers_or_scheduler(workers, scheduler)
    if forcefield and not any(map(_is_pdb, (molecule, solvent, relative_to))):
        raise InputError("--forcefield is for molecules in PDB files, and there is none; leave it out")
    if out is None:
        solutes = "-from-".join(Path(source).stem for source in (molecule, relative_to) if source)
        out = Path(f"{solutes}-in-{Path(solvent).stem}")

    from openmm_kb.solvation.alchemy.from_molecule import solvation_free_energy

    result = solvation_free_energy(
        _loaded(molecule, forcefield, coordinates),
        _loaded(solvent, forcefield),
        relative_to=_loaded(relative_to, forcefield),
        temperature=temperature,
        pressure=pressure,
        out=out,
        target_error=target_error,
        mixing=mixing,
        soft_core=soft_core,
        solvent_count=solvent_count,
        cutoff=cutoff,
        liquid_duration=liquid_duration,
        windows=windows,
        duration=duration,
        equilibration=equilibration,
        max_duration=max_duration,
        interval=interval,
        timestep=timestep,
        seed=seed,
        workers=pool,
        platform=platform,
        progress=not quiet,
    )
    print(f"{result}\n\nTables and plots are in {out}")
