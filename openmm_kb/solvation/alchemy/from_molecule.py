"""From one molecule's files to its solvation free energy."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.builders.assemble import assemble
from openmm_kb.builders.build_liquid import build_liquid
from openmm_kb.builders.packing import liquid_volume
from openmm_kb.builders.templates import Molecule, load_molecule
from openmm_kb.builders.water import load_solvent, water
from openmm_kb.core.errors import InputError
from openmm_kb.core.molecules import particle_masses
from openmm_kb.core.platforms import choose_platform
from openmm_kb.core.read_pair_model import read_pair_model
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import BAR, KELVIN, NM, PS, Floats, Scalar, checked_timestep, count, number, positive
from openmm_kb.forces.mixing import Mixing, mixing_rule
from openmm_kb.runs.directory import RunDirectory
from openmm_kb.runs.seeds import derive_seed
from openmm_kb.runs.workers import Workers, WorkersLike
from openmm_kb.sampling.windows.settings import WindowSettings
from openmm_kb.solvation.alchemy.free_energy import sample_mixed
from openmm_kb.solvation.alchemy.mixed_system import MAX_SOLUTE, ROUNDING, MixedSystem, mix_solutes
from openmm_kb.solvation.alchemy.report import SolvationEnergy

_SWITCH, _SHORTEST = 0.1, 0.5  # nm: the width of the switching function, and the least cutoff
_HYDROGEN = 3.0  # dalton
_ROOM = 2.4  # cutoffs; the first guess at a liquid's volume may be a fifth too large


def _label(source: FilePath | Molecule, loaded: Molecule | None = None) -> str:
    if isinstance(source, Molecule):
        return source.name
    if loaded is not None and str(source).strip().lower() == "water":
        return "TIP3P water" if loaded is water(charmm=False) else "CHARMM's TIP3P water"
    return Path(source).name


def _shape(molecule: Molecule) -> Floats:
    if molecule.positions is None:
        raise InputError(f"molecule {molecule.name} has no coordinates; name a coordinate file for it")
    return molecule.positions


def _span(molecule: Molecule) -> float:
    return float(np.linalg.norm(_shape(molecule) - _shape(molecule)[:, None], axis=2).max())


def _size(solutes: list[Molecule], solvent: Molecule, copies: int | None, cutoff: float) -> tuple[int, float]:
    """The number of solvent molecules, and about the side of their box."""
    each = liquid_volume(solvent)
    if abs(charge := read_pair_model(solvent.system, polarization=True).charges.sum()) > ROUNDING:
        raise InputError(f"the solvent has a net charge of {charge:+.3f} e; build its System for mix_solutes yourself")
    if cutoff < _SHORTEST:
        raise InputError(f"cutoff must be at least {_SHORTEST} nm, not {cutoff:g}")
    if (atoms := max(solute.system.getNumParticles() for solute in solutes)) > MAX_SOLUTE:
        raise InputError(f"the solute has {atoms} atoms; the limit is {MAX_SOLUTE}")
    span = max(map(_span, solutes))
    default = math.ceil(max(_ROOM * cutoff, 2 * cutoff + span) ** 3 / each)
    copies = default if copies is None else count(copies, "solvent_count")
    if (side := (copies * each) ** (1 / 3)) < (least := cutoff + max(cutoff, span)):
        raise InputError(
            f"{copies} solvent molecules fill a box of about {side:.2f} nm, but the cutoff and the solute need "
            f"{least:.2f} nm; use more (the default is {default}), or a shorter cutoff"
        )
    return copies, side


def _weigh_hydrogens(topology: app.Topology, system: openmm.System) -> None:
    """Move mass from heavy atoms to their hydrogens. No free energy depends on it, and it allows a longer step."""
    masses = particle_masses(system)
    for bond in topology.bonds():
        for light, heavy in (bond, bond[::-1]):
            gain, left = _HYDROGEN - masses[light.index], masses[heavy.index]
            if light.element == app.element.hydrogen and 0 < gain < _HYDROGEN and left - gain > _HYDROGEN:
                masses[[light.index, heavy.index]] += gain, -gain
    for atom, mass in enumerate(masses.tolist()):
        system.setParticleMass(atom, mass)


def _mixed(
    contents: list[tuple[Molecule, int]], positions: Floats, box: Floats, cutoff: float, **path: Any
) -> MixedSystem:
    """`contents` are B, the solvent and perhaps A; `positions` are those of the first two."""
    topology, system = assemble(contents, box, cutoff=cutoff)
    _weigh_hydrogens(topology, system)
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce | openmm.CustomNonbondedForce):
            force.setUseSwitchingFunction(True)
            force.setSwitchingDistance(cutoff - _SWITCH)
    a, b = range(len(positions), system.getNumParticles()), range(contents[0][0].system.getNumParticles())
    positions = np.vstack([positions, *(_shape(molecule) for molecule, _ in contents[2:])])
    return mix_solutes(system, positions, a or None, b, **path)


def solvation_free_energy(
    molecule: FilePath | Molecule,
    solvent: FilePath | Molecule = "water",
    *,
    relative_to: FilePath | Molecule | None = None,
    temperature: Scalar = 298.15,
    pressure: Scalar = 1.01325,
    out: FilePath | None = None,
    target_error: float | None = None,
    mixing: str | Mixing = "linear",
    soft_core: bool = True,
    solvent_count: int | None = None,
    cutoff: Scalar = 1.0,
    liquid_duration: Scalar = 50.0,
    windows: int | Sequence[float] = WindowSettings.windows,
    duration: Scalar = 100.0,
    equilibration: Scalar = 5.0,
    max_duration: Scalar | None = None,
    interval: int = 50,
    timestep: Scalar | None = None,
    seed: int | None = None,
    workers: WorkersLike = None,
    platform: str | openmm.Platform | None = None,
    progress: bool = True,
) -> SolvationEnergy:
    """ΔG in kJ/mol of taking `molecule` from an ideal gas into `solvent`, at the same concentration in both.

    Molecules are names or files as in `load_molecule`, or its results; "water" is TIP3P. With `relative_to`, the result
    is this molecule's ΔG less that one's. The solution is built and run for `liquid_duration` ps as by `build_liquid`,
    mixed as by `mix_solutes`, and sampled as by `mixing_free_energy`. The same call with the same `out` resumes.

    >>> print(solvation_free_energy("methanol.prmtop", "water", target_error=0.4, out="methanol"))
    """
    settings = WindowSettings(
        windows=windows,
        duration=duration,
        equilibration=equilibration,
        timestep=(0.004 if soft_core else 0.002) if timestep is None else timestep,
        interval=interval,
        friction=1.0,
        target_error=target_error,
        max_duration=max_duration,
    )
    checked_timestep(settings.timestep)
    kelvin, bar = positive(temperature, KELVIN, "temperature"), number(pressure, BAR, "pressure")
    cutoff, liquid_duration = positive(cutoff, NM, "cutoff"), positive(liquid_duration, PS, "liquid_duration")
    name = None if platform is None else choose_platform(platform).getName()
    solutes = [load_molecule(each) for each in (molecule, relative_to) if each is not None]
    liquid, path = load_solvent(solvent, solutes[0]), {"mixing": mixing_rule(mixing), "soft_core": soft_core}
    copies, side = _size(solutes, liquid, solvent_count, cutoff)
    others = [(each, 1) for each in solutes[1:]]
    # This trial refuses what cannot be mixed, before the long work starts.
    trial = np.vstack([_shape(solutes[0]), _shape(liquid)])
    _mixed([(solutes[0], 1), (liquid, 1), *others], trial, side * np.eye(3), cutoff, **path)

    inputs = {"solutes": [each.system for each in solutes], "solvent": liquid.system, "solvent_count": copies}
    inputs |= {"temperature": kelvin, "pressure": bar, "cutoff": cutoff, "liquid_duration": liquid_duration}
    with (
        Workers(workers, platform=name, tasks=2 * len(settings.schedule())) as pool,
        RunDirectory(out, "solvation", inputs, seed) as run,
    ):
        built = build_liquid(
            solutes[0],
            1,
            solvent=liquid,
            solvent_count=copies,
            temperature=kelvin,
            pressure=bar,
            equilibration=liquid_duration,
            cutoff=cutoff,
            out=run.path / "liquid",
            seed=derive_seed(run.seed, "liquid"),
            platform=name,
            progress=progress,
        )
        mixed = _mixed([(solutes[0], 1), (liquid, copies), *others], built.positions, built.box, cutoff, **path)
        title = f"{_label(molecule)} in {copies} molecules of {_label(solvent, liquid)}"
        title += "" if relative_to is None else f", relative to {_label(relative_to)},"
        return sample_mixed(
            mixed, run, settings, kelvin, bar, title=title, workers=pool, platform=name, progress=progress
        )
