"""openmm-kb decompose."""

import itertools
import math
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from openmm_kb.cli.options import (
    TOPOLOGY_KINDS,
    DryRun,
    EvaporationTable,
    ForceFields,
    Quiet,
    SystemFile,
    check_output,
    removed_molecules,
)
from openmm_kb.core.errors import InputError
from openmm_kb.core.internals import bare

_FILES = ("energies.csv", "summary.csv", "energies.png")
_SPECIES = (
    "A residue name, or a substance as formula:C2H6O, smiles:CCO or like:0; NAME= before one of these, before a "
    "selection in mdtraj's language, or before atoms counted from 0 as in 0-5,9. May be repeated."
)


def _atoms(text: str, size: int) -> str | list[int]:
    if not re.fullmatch(r"\d+(-\d+)?([, ]+\d+(-\d+)?)*", text):
        return text
    atoms: list[int] = []
    for part in re.split("[, ]+", text):
        first, last = int(part.partition("-")[0]), int(part.rpartition("-")[2])
        if not first <= last < size:
            raise InputError(f"--species has the atoms {part}; give rising numbers from 0 to {size - 1}")
        atoms += range(first, last + 1)
    return atoms


def _species(options: list[str], size: int) -> dict[str, Any] | None:
    named: dict[str, Any] = {}
    for option in options:
        match = re.fullmatch(r"\s*([^=<>!]+?)\s*=(?![=~])\s*(.*?)\s*", option)
        if option.strip().lower().startswith("smiles:"):  # whose = is a double bond
            match = None
        name = match[1] if match else option.strip()
        if name in named:
            raise InputError(f"--species names {name!r} twice; join the two selections with 'or'")
        named[name] = _atoms(match[2], size) if match else name
    return named or None


def _set_cutoff(system: Any, cutoff: float | None, periodic: bool) -> str:
    """Says how a System that was built from force-field files treats nonbonded terms."""
    if not periodic:
        if cutoff is not None:
            raise InputError("an isolated system has no cutoff here; leave out --cutoff, or pass the run's --system")
        return "no cutoff"
    for force in system.getForces():
        if hasattr(force, "setCutoffDistance"):
            cutoff = cutoff or bare(force.getCutoffDistance())
            force.setCutoffDistance(cutoff)
    return f"PME with a cutoff of {cutoff:.3g} nm"


def _report(series: Any, out: Path, discard: float, assumed: str | None) -> None:
    """Writes the means and the figure, and prints the means."""
    from openmm_kb.core.estimate import doubts_of, scaled
    from openmm_kb.core.tables import aligned_text, csv_text
    from openmm_kb.solvation.decomposition.energies import Row
    from openmm_kb.solvation.decomposition.series import SUMMARY_VERSION

    means = {name: series.mean(name, discard) for name in list(series.columns)[3:]}
    for pair in itertools.combinations_with_replacement(series.species, 2):
        means[Row("total", tuple(dict.fromkeys(pair))).name] = series.mean(pair, discard)
    means["total"] = series.mean("total", discard)
    rows = [[name, mean.value, mean.error, SUMMARY_VERSION] for name, mean in means.items()]
    (out / "summary.csv").write_bytes(csv_text([["quantity", "mean", "error", "format_version"], *rows]).encode())
    series.plot(out / "energies.png")
    print(aligned_text([name, scaled(mean)] for name, mean in means.items()))
    kept = len(series) - int(discard * len(series))
    print(f"\nMeans in kJ/mol over {kept} of {len(series)} frames, ± one standard error.")
    for doubt in doubts_of(means):
        print(f"Warning: {doubt}")
    if assumed:
        print(f"The energies assume {assumed}; --system takes the run's own settings.")
    if math.isnan(series["time_ps"][0]):
        print("The file gives no times, so the plot counts frames; --frame-time supplies them.")
    print(f"In {out}: {', '.join(_FILES)}.")


def command(
    trajectory: Annotated[Path, Argument(help="Any format that mdtraj reads, or a LAMMPS dump.")],
    topology: Annotated[Path, Option(help=f"The whole system: {TOPOLOGY_KINDS}.")],
    out: Annotated[Path, Option(help="The folder for tables and the figure.")],
    species: Annotated[list[str] | None, Option(metavar="NAME[=ATOMS]", help=_SPECIES)] = None,
    forcefield: ForceFields = None,
    system: SystemFile = None,
    periodic: Annotated[bool | None, Option("--periodic/--isolated", help="By default as the files say.")] = None,
    cutoff: Annotated[float | None, Option(min=0.1, help="nm, for a periodic force field; by default 1.")] = None,
    flexible: Annotated[bool, Option("--flexible", help="Bonds to hydrogen were not constrained.")] = False,
    evaporation: EvaporationTable = None,
    stride: Annotated[int, Option(help="Take every n-th frame.")] = 1,
    frame_time: Annotated[float | None, Option(help="ps between frames, for a file that gives no times.")] = None,
    discard: Annotated[float, Option(min=0, max=0.99, help="The first fraction of frames, left out of means.")] = 0.0,
    platform: Annotated[str | None, Option(help="An OpenMM platform, in place of double precision on the CPU.")] = None,
    quiet: Quiet = False,
    dry_run: DryRun = False,
) -> None:
    """Split the energy along a trajectory by kind of term and by species; by default, by residue name and substance."""
    from openmm_kb.builders.trajectories import looks_periodic, read_frames
    from openmm_kb.cli.inputs import atom_count, whole_system
    from openmm_kb.runs.plan import showing_plans
    from openmm_kb.solvation.decomposition.trajectory import trajectory_decomposition

    check_output(out, _FILES)
    removed = removed_molecules(evaporation)
    if system is not None:
        if forcefield or flexible or cutoff is not None:
            raise InputError("--system is taken as it is; leave out --forcefield, --cutoff and --flexible")
        atoms, forces, _, _ = whole_system(topology, system=system)
        assert forces is not None
        if periodic not in (None, forces.usesPeriodicBoundaryConditions()):
            raise InputError(f"{system} is {'not ' * periodic}periodic; leave out --periodic and --isolated")
        assumed = None
    else:
        first = next(read_frames(trajectory, atom_count(topology, forcefield)))
        periodic = looks_periodic(first) if periodic is None else periodic
        if periodic and first.box is None:
            raise InputError(f"{trajectory} has no box; use a format that keeps it")
        atoms, forces, _, _ = whole_system(
            topology, None, forcefield, box=first.box, isolated=not periodic, flexible=flexible
        )
        assert forces is not None
        if first.box is not None:
            forces.setDefaultPeriodicBoxVectors(*first.box)
        assumed = _set_cutoff(forces, cutoff, periodic) + ("" if flexible else ", and constrained bonds to hydrogen")
    named = _species(species or [], atoms.getNumAtoms())
    with showing_plans(dry_run=dry_run, quiet=quiet, out=out):
        series = trajectory_decomposition(
            trajectory, atoms, forces, named, file=out / "energies.csv", stride=stride, frame_time=frame_time,
            platform=platform, removed=removed, progress=not quiet,
        )  # fmt: skip
        _report(series, out, discard, assumed)
