"""From a crystal structure and a force field to γ(hkl) and the Wulff shape."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import openmm

from openmm_kb.core.errors import InputError, KBWarning, SimulationError
from openmm_kb.core.platforms import choose_platform
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import BAR, PS, Floats, Scalar, number
from openmm_kb.crystals.cif.read import as_crystal
from openmm_kb.crystals.crystal import Crystal
from openmm_kb.crystals.cuts import Cut, LatticeSums, faces_or_default
from openmm_kb.crystals.dynamics import CrystalModel, blow_up, run_stretch
from openmm_kb.crystals.equilibrate import CellSettings, began_uncorrected, checked_repeats, equilibrate_in, lost_order
from openmm_kb.crystals.faces import FaceLike, equivalent_faces, face_name
from openmm_kb.crystals.match import MatchedCrystal, MoleculeSources, match_crystal
from openmm_kb.crystals.oriented import oriented_cell
from openmm_kb.crystals.shape import Shape, bfdh_faces, wulff_shape
from openmm_kb.crystals.site_disorder import LatticeSites
from openmm_kb.crystals.supercell import assemble_cell, by_species, check_size, slab_thickness
from openmm_kb.forces.mixing import Mixing, PowerMixing, cleaving_rule
from openmm_kb.forces.wolf_system import backend_for
from openmm_kb.runs.directory import RunDirectory
from openmm_kb.runs.progress import Progress
from openmm_kb.runs.seeds import derive_seed
from openmm_kb.runs.workers import Workers, WorkersLike
from openmm_kb.sampling.windows.sampler import warn_of
from openmm_kb.sampling.windows.settings import WindowSettings
from openmm_kb.sampling.windows.store import job_folder
from openmm_kb.surfaces.cleaving import CleavedSystem, cleave
from openmm_kb.surfaces.free_energy import SurfaceEnergy, surface_energies
from openmm_kb.surfaces.report import CrystalSurfaces, lowest_per_face, write_report

_START = "start.npz"
_AS_GIVEN = (
    "The cell was kept as given. Unless it is this force field's own at this temperature, the slab releases stress, "
    "and γ comes out too low"
)


@dataclass(frozen=True)
class _Slab:
    cleaved: CleavedSystem
    sites: LatticeSites


@dataclass(frozen=True)
class _SlabMaker:
    matched: MatchedCrystal
    model: CrystalModel
    thickness: float
    mixing: Mixing
    platform: openmm.Platform

    def make(self, cut: Cut, box: Floats, compare_forces: bool = False) -> _Slab:
        """The cut's cell, for the unit cell `box`. A strain keeps fractional centres, and so keeps the cut."""
        matched, width = self.matched, 2.002 * self.model.cutoff
        check_size(matched.crystal, width**2 * self.thickness)
        cell = oriented_cell(matched.crystal.with_box(box), cut.face, cut.offset, width, self.thickness)
        _, system = assemble_cell(matched, cell, self.model.cutoff, self.model.constraints)
        cell = by_species(matched, cell)
        options: dict[str, Any] = {"mixing": self.mixing, "compare_forces": compare_forces, **self.model.potential}
        return _Slab(cleave(system, cell.positions, backend=backend_for(self.platform), **options), LatticeSites(cell))


def _distinct_cuts(sums: LatticeSums, faces: Any) -> dict[str, Cut]:
    cuts: dict[str, Cut] = {}
    for cut in map(sums.choose, faces_or_default(sums.crystal, faces)):
        alike = [other for other in cuts.values() if other.face in equivalent_faces(sums.crystal, cut.face)]
        if same := [other.name for other in alike if other.rank == cut.rank]:
            warnings.warn(f"({cut.name}) is the same surface as ({same[0]}), and is left out", KBWarning, stacklevel=3)
        else:
            cut = sums.cuts(alike[0].face)[cut.rank - 1] if alike else cut
            cuts[cut.name] = cut
    return cuts


def _warm_starts(
    slabs: dict[str, _Slab], run: RunDirectory, maker: _SlabMaker, time: float, pool: Workers, progress: bool
) -> dict[str, Floats]:
    """A thermal frame of each face's cell, still uncleaved."""
    model, steps = maker.model, max(1, round(time / maker.model.timestep))
    todo = [name for name in slabs if not job_folder(run, name).exists(_START)]
    for name in todo:
        cleaved, seed = slabs[name].cleaved, derive_seed(run.seed, "start", name)
        start = {"positions": cleaved.positions, "box": cleaved.box}
        pool.submit(
            name, run_stretch, model.recipe(cleaved.system, maker.platform), start, model.temperature, 1, steps, seed
        )
    with Progress("Warming each face's cell", len(todo), show=progress and bool(todo)) as bar:
        for name, (state, _, failure) in pool.completed():
            if failure:
                raise blow_up(f"the cell of ({name})", failure)
            if cause := lost_order(slabs[name].sites.disorder(state["positions"], state["box"])):
                raise SimulationError(
                    f"before it was cleaved, the cell of ({name}) at {model.temperature:g} K {cause}. "
                    "Try a lower temperature, or another force field"
                )
            job_folder(run, name).write_arrays(_START, positions=state["positions"])
            bar.advance()
    return {name: job_folder(run, name).read_arrays(_START)["positions"] for name in slabs}


def _with_order_checked(energy: SurfaceEnergy, slab: _Slab, name: str) -> SurfaceEnergy:
    """The path is reversible only if molecules keep to their sites: look at the last frame of every window."""
    found = [slab.sites.disorder(f.positions, slab.cleaved.box) for pair in energy.frames.values() for f in pair]
    displaced, turned = (max(shares) for shares in zip((0.0, 0.0), *found, strict=True))
    if displaced == 0 and turned <= 0.1:
        return energy
    problem = (
        f"up to {displaced:.1%} of the molecules have left their sites and {turned:.1%} have turned: the surface "
        "reconstructs or melts, and γ may not be a reversible work. Check the hysteresis, or lower the temperature"
    )
    warn_of((problem,), name)
    return replace(energy, problems=(*energy.problems, problem))


def _shape(
    crystal: Crystal, cuts: dict[str, Cut], energies: dict[str, SurfaceEnergy]
) -> tuple[Shape | None, list[str]]:
    """The Wulff shape, and notes on what it lacks."""
    gammas = {face: energies[name].gamma for face, name in lowest_per_face(cuts, energies).items()}
    try:
        shape = wulff_shape(crystal, gammas)
    except InputError as error:
        return None, [f"There is no Wulff shape: {error}"]
    known = {other for face in gammas for other in equivalent_faces(crystal, face)}
    lacking = ", ".join(face_name(face) for face in bfdh_faces(crystal) if face not in known)
    return shape, [f"The areas are of these faces alone; the BFDH rule also expects {lacking}"] * bool(lacking)


def crystal_surfaces(
    crystal: Crystal | FilePath,
    molecules: MoleculeSources,
    faces: Sequence[FaceLike | Cut] | None = None,
    *,
    temperature: Scalar,
    out: FilePath | None = None,
    target_error: float | None = None,
    pressure: Scalar = 1.01325,
    cell_duration: Scalar = 150.0,
    repeats: Sequence[int] | None = None,
    thickness: Scalar | None = None,
    n: int = 4,
    mixing: str | Mixing | None = None,
    alpha: Scalar = 0.75,
    coulomb_cutoff: Scalar = 1.4,
    lj_cutoff: Scalar = 1.2,
    windows: int | Sequence[float] = WindowSettings.windows,
    duration: Scalar = WindowSettings.duration,
    equilibration: Scalar = WindowSettings.equilibration,
    max_duration: Scalar | None = None,
    interval: int = WindowSettings.interval,
    timestep: Scalar | None = None,
    constraints: bool = True,
    seed: int | None = None,
    workers: WorkersLike = None,
    platform: str | openmm.Platform | None = None,
    progress: bool = True,
) -> CrystalSurfaces:
    """γ, γ_LJ and γ_Coulomb of each of `faces` (by default those of the BFDH shape), and their Wulff shape.

    The cell is first equilibrated for `cell_duration` ps as by `equilibrate_crystal`; 0 keeps it as given. Each face
    is cleaved at its lowest cut ("001:2" takes the next) in a cell at least `thickness` nm high, and sampled as by
    `surface_free_energy`. With `out`, the same call resumes; faces, `duration` and `target_error` may then change.

    >>> result = crystal_surfaces("benzene", "benzene", ["111", "010"], temperature=200, out="run")
    >>> print(result["111"].gamma, result.shape)
    """
    model = CrystalModel.checked(temperature, timestep, constraints, alpha, coulomb_cutoff, lj_cutoff)
    settings = WindowSettings(
        windows=windows,
        duration=duration,
        equilibration=equilibration,
        timestep=model.timestep,
        interval=interval,
        target_error=target_error,
        max_duration=max_duration,
    )
    rule = cleaving_rule(n, mixing)
    pressure, cell_duration = number(pressure, BAR, "pressure"), number(cell_duration, PS, "cell_duration")
    if cell_duration < 0:
        raise InputError(f"cell_duration is {cell_duration:g} ps; it must be positive, or 0 to keep the cell as given")
    crystal, platform = as_crystal(crystal), choose_platform(platform)
    matched = match_crystal(crystal, molecules)
    repeats = checked_repeats(crystal, repeats, model.cutoff)
    cuts = _distinct_cuts(LatticeSums(matched, **model.potential), faces)
    maker = _SlabMaker(matched, model, slab_thickness(thickness, model.cutoff), rule, platform)
    # This trial also refuses a force field that cannot be cleaved, before the long work starts.
    agreement = maker.make(next(iter(cuts.values())), crystal.box, compare_forces=True).cleaved.force_agreement
    inputs = model.inputs(matched) | {"pressure": pressure, "cell_duration": cell_duration, "repeats": repeats}
    inputs |= {"thickness": maker.thickness, "windows": settings.schedule(), **settings.inputs()}
    inputs |= {"n": rule.n} if isinstance(rule, PowerMixing) else {"mixing": rule.expression("λ")}
    with RunDirectory(out, "crystal surfaces", inputs, seed) as run:
        equilibrium = None
        if cell_duration:
            equilibrium = equilibrate_in(
                run,
                crystal,
                matched,
                model,
                CellSettings(pressure, cell_duration, repeats, not began_uncorrected(run)),
                workers=workers,
                platform=platform,
                progress=progress,
            )
            crystal = equilibrium.crystal
        slabs = {name: maker.make(cut, crystal.box) for name, cut in cuts.items()}
        with Workers(workers, platform=platform, tasks=2 * len(settings.schedule()) * len(slabs)) as pool:
            energies = surface_energies(
                {name: slab.cleaved for name, slab in slabs.items()},
                run,
                settings,
                temperature=model.temperature,
                starts=_warm_starts(slabs, run, maker, 2 * settings.equilibration, pool, progress),
                workers=pool,
                platform=platform,
                progress=progress,
            )
        energies = {name: _with_order_checked(energies[name], slab, name) for name, slab in slabs.items()}
        shape, notes = _shape(crystal, cuts, energies)
        notes += [_AS_GIVEN] * (equilibrium is None)
        notes += [f"In the perfect crystal, {agreement}"] * bool(agreement)
        problems = [*(equilibrium.problems if equilibrium else ())]
        problems += [
            f"({name}): {text}" for name, cut in cuts.items() for text in (*cut.problems, *energies[name].problems)
        ]
        result = CrystalSurfaces(energies, cuts, equilibrium, shape, tuple(notes), tuple(problems))
        write_report(result, run)
    return result
