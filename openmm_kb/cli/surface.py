"""openmm-kb surface: from a CIF file to γ(hkl) and the crystal's shape."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from openmm_kb.cli.options import Platform, Quiet, Scheduler, Seed, WorkerCount, workers_or_scheduler
from openmm_kb.core.errors import InputError

RULES = "linear, nonlinear[:K], trigonometric, error-function[:ALPHA²] or polynomial[:K]"


def _static_table(crystal: Any, molecules: list[str], faces: list[str] | None, potential: dict[str, Any]) -> str:
    from openmm_kb.core.tables import aligned_text
    from openmm_kb.crystals.cuts import list_cuts
    from openmm_kb.crystals.faces import layer_spacing
    from openmm_kb.crystals.shape import bfdh_shape, wulff_shape

    found = list_cuts(crystal, molecules, faces and [face.partition(":")[0] for face in faces], **potential)
    rows = [["face", "static γ", "LJ", "Coulomb", "layers (nm)", "gap (nm)", "dipole (D/nm²)"]]
    for face, cuts in found.items():
        for cut in cuts:
            energies = [f"{energy:.1f}" for energy in (cut.gamma, cut.lj, cut.coulomb)]
            lengths = [f"{length:.3f}" for length in (layer_spacing(crystal, face), cut.gap)]
            rows.append([f"({cut.name})", *energies, *lengths, f"{abs(cut.dipole):.2f}"])
    try:
        shape = str(wulff_shape(crystal, {face: cuts[0].gamma for face, cuts in found.items()}))
    except InputError as error:
        shape = f"none, as {error}"
    heading = "Work of parting the rigid crystal, in mJ/m², for each distinct cut"
    return f"{heading}\n{aligned_text(rows)}\n\nWulff shape of these: {shape}\nBFDH shape: {bfdh_shape(crystal)}"


def command(
    crystal: Annotated[str, Argument(help="A CIF file, or the built-in benzoic-acid or benzene.")],
    molecule: Annotated[
        list[str] | None,
        Option(help="The force field: a prmtop or top of one molecule, or a built-in name. Once for each species."),
    ] = None,
    face: Annotated[
        list[str] | None,
        Option(help="Miller indices, as 001 or 2,0,-1; 001:2 takes the second cut. Repeatable. [default: BFDH faces]"),
    ] = None,
    temperature: Annotated[float | None, Option(help="In K.")] = None,
    out: Annotated[Path | None, Option(help="The run directory. The same command resumes in it.")] = None,
    static: Annotated[bool, Option("--static", help="Only list the cuts with their static energies.")] = False,
    target_error: Annotated[float | None, Option(help="Sample until each γ has this error, in mJ/m².")] = None,
    block: Annotated[str | None, Option(help="The CIF's data block. [default: the first structure]")] = None,
    pressure: Annotated[float, Option(help="In bar.")] = 1.01325,
    cell_duration: Annotated[float, Option(help="ps at constant pressure; 0 keeps the file's cell.")] = 150.0,
    thickness: Annotated[float | None, Option(help="Least slab thickness in nm. [default: 2 cutoffs + 0.4]")] = None,
    n: Annotated[int, Option(help="The power of λ that scales the interactions across the cut.")] = 4,
    mixing: Annotated[str | None, Option(metavar="RULE", help=f"In place of that power: {RULES}.")] = None,
    alpha: Annotated[float, Option(help="Damping of the electrostatics, in 1/nm.")] = 0.75,
    coulomb_cutoff: Annotated[float, Option(help="In nm.")] = 1.4,
    lj_cutoff: Annotated[float, Option(help="In nm.")] = 1.2,
    windows: Annotated[int, Option(help="Values of λ to begin with.")] = 17,
    duration: Annotated[float, Option(help="ps sampled in each window, half in each sweep.")] = 20.0,
    equilibration: Annotated[float, Option(help="ps before each half.")] = 2.0,
    max_duration: Annotated[
        float | None, Option(help="Most ps in a window, under --target-error. [default: 20 durations]")
    ] = None,
    interval: Annotated[int, Option(help="Steps between samples.")] = 25,
    timestep: Annotated[float | None, Option(help="In ps. [default: 0.002, or 0.0005 without constraints]")] = None,
    constraints: Annotated[bool, Option(help="Fix the lengths of bonds to hydrogen.")] = True,
    seed: Seed = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    platform: Platform = None,
    quiet: Quiet = False,
) -> None:
    """Surface free energies of a crystal's faces by cleaving, and its Wulff shape."""
    pool = workers_or_scheduler(workers, scheduler)
    if not static and (temperature is None or out is None):
        raise InputError("give --temperature and --out, or --static for the instant estimate")

    from openmm_kb.crystals.cif.read import read_crystal

    structure = read_crystal(crystal, block=block)
    if not molecule and Path(crystal).is_file():
        formulas = " and ".join(dict.fromkeys(each.formula for each in structure.molecules))
        raise InputError(f"give the force field of {formulas} with --molecule")
    molecules = molecule or [crystal]
    potential: dict[str, Any] = {"alpha": alpha, "coulomb_cutoff": coulomb_cutoff, "lj_cutoff": lj_cutoff}
    print(structure, flush=True)
    if static:
        print(_static_table(structure, molecules, face or None, potential))
        return

    from openmm_kb.surfaces.crystal_surfaces import crystal_surfaces

    result = crystal_surfaces(
        structure,
        molecules,
        face or None,
        temperature=temperature,
        out=out,
        target_error=target_error,
        pressure=pressure,
        cell_duration=cell_duration,
        thickness=thickness,
        n=n,
        mixing=mixing,
        windows=windows,
        duration=duration,
        equilibration=equilibration,
        max_duration=max_duration,
        interval=interval,
        timestep=timestep,
        constraints=constraints,
        seed=seed,
        workers=pool,
        platform=platform,
        progress=not quiet,
        **potential,
    )
    print(f"{result}\n\nTables and plots are in {out}")
