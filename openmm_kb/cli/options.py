"""Options that mean the same in every command."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from typer import Option

from openmm_kb.core.errors import InputError, KBWarning

_COLDEST_LIKELY = 60.0  # K


def _kelvin(temperature: float | None) -> float | None:
    if temperature is not None and 0 < temperature < _COLDEST_LIKELY:
        message = f"temperatures are in kelvin; if you meant {temperature:g} °C, give {temperature + 273.15:g}"
        warnings.warn(message, KBWarning, stacklevel=2)
    return temperature


Temperature = Annotated[float, Option(help="In K.", callback=_kelvin)]
OptionalTemperature = Annotated[float | None, Option(help="In K.", callback=_kelvin)]
Out = Annotated[Path, Option(help="The run's folder. The same command resumes it.")]
Seed = Annotated[int | None, Option(help="For all random numbers. By default one is drawn, and recorded.")]
Platform = Annotated[str | None, Option(help="CPU, CUDA, OpenCL or Reference. By default a GPU if there is one.")]
WorkerCount = Annotated[int | None, Option(help="Processes. By default one for each core or GPU.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run on, in place of processes.")]
MOLECULE_KINDS = "a built-in name, smiles:TEXT, or an sdf, mol, mol2, prmtop, top, itp, psf or pdb file"
TOPOLOGY_KINDS = "a prmtop, top, itp, sdf, mol or mol2; or a psf, pdb or gro with --forcefield or --system"
_FORCE_FIELDS = "XML for a pdb, CHARMM's files for a psf, or a GROMACS force field for an itp; may be repeated."
ForceFields = Annotated[list[str] | None, Option(metavar="FILE", help=_FORCE_FIELDS)]
SystemFile = Annotated[Path | None, Option(help="A serialized OpenMM System, in place of a force field.")]
_SPECIES = "A solute: its residue name, or its substance as formula:C2H6O, smiles:CCO or like:0; may be repeated."
Species = Annotated[list[str] | None, Option(metavar="NAME", help=_SPECIES)]
EvaporationTable = Annotated[Path | None, Option(help="The run's evaporation CSV, to leave removed molecules out.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]
DryRun = Annotated[bool, Option("--dry-run", help="Check the inputs, print the plan and its cost, and stop.")]


def workers_or_scheduler(workers: int | None, scheduler: str | None) -> int | str | None:
    """The `workers` argument of a driver."""
    if scheduler is not None and workers is not None:
        raise InputError("give --workers or --scheduler, not both: a Dask cluster has its own workers")
    return scheduler or workers


def window_limits(window: tuple[str, str]) -> tuple[str | None, str]:
    """The `window` argument of a driver, which checks the numbers."""
    return None if window[0].lower() in ("none", "-inf") else window[0], window[1]


def removed_molecules(evaporation: Path | None) -> list[int]:
    from openmm_kb.aggregation.clusters.evaporation import read_evaporation

    return [] if evaporation is None else read_evaporation(evaporation).removed.tolist()


def check_output(out: Path, names: Iterable[str]) -> None:
    """For a command that does not resume."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; --out names a folder")
    if taken := [name for name in names if (out / name).exists()]:
        raise InputError(f"{out} already holds {taken[0]}; choose another folder, or remove it")
