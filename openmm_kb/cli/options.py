"""Options that mean the same in every command."""

from pathlib import Path
from typing import Annotated

from typer import Option

from openmm_kb.core.errors import InputError

Out = Annotated[Path, Option(help="The run's folder. The same command resumes it.")]
Seed = Annotated[int | None, Option(help="For all random numbers. By default one is drawn, and recorded.")]
Platform = Annotated[str | None, Option(help="CPU, CUDA, OpenCL or Reference. By default a GPU if there is one.")]
WorkerCount = Annotated[int | None, Option(help="Processes. By default one for each core or GPU.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run on, in place of processes.")]
ForceFields = Annotated[list[str] | None, Option(metavar="XML", help="ForceField XML for a PDB file; may be repeated.")]
SystemFile = Annotated[Path | None, Option(help="A serialized OpenMM System, in place of a force field.")]
Species = Annotated[list[str] | None, Option(metavar="NAME", help="A solute's residue name; may be repeated.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]


def workers_or_scheduler(workers: int | None, scheduler: str | None) -> int | str | None:
    """The `workers` argument of a driver."""
    if scheduler is not None and workers is not None:
        raise InputError("give --workers or --scheduler, not both: a Dask cluster has its own workers")
    return scheduler or workers
