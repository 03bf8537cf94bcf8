"""Pure liquids and solutions: packed, relaxed and equilibrated."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import openmm
from openmm import app, unit

from openmm_kb.builders.assemble import Contents, assemble
from openmm_kb.builders.liquid import MAX_ATOMS, Liquid
from openmm_kb.builders.packing import liquid_volume, pack
from openmm_kb.builders.templates import Molecule, load_molecule
from openmm_kb.builders.water import load_solvent
from openmm_kb.core import units
from openmm_kb.core.box import state_box, volume
from openmm_kb.core.errors import InputError, KBWarning, SimulationError
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.molecules import particle_masses
from openmm_kb.core.platforms import choose_platform
from openmm_kb.core.text import FilePath
from openmm_kb.core.timeseries import mean_estimate
from openmm_kb.core.units import AVOGADRO, BAR, G_CM3, KELVIN, NM, PS, Floats, Scalar, positive
from openmm_kb.runs.directory import RunDirectory
from openmm_kb.runs.minimize import minimize
from openmm_kb.runs.progress import Progress
from openmm_kb.runs.seeds import derive_seed

_MOLAR = 1e24 / AVOGADRO  # mol/L in one molecule/nm³
_TIMESTEP, _SAMPLE_STEPS = 0.002, 50
_TRIAL_PS = 10.0


@dataclass(frozen=True)
class _Conditions:
    temperature: float
    pressure: float
    equilibration: float
    cutoff: float


def _equilibrate(
    contents: Contents, size: float, conditions: _Conditions, seed: int, platform: openmm.Platform, progress: bool
) -> dict[str, Any]:
    """Pack into a cube of this volume, minimize, and run at constant pressure."""
    side = size ** (1 / 3)
    _, system = assemble(contents, side * np.eye(3), cutoff=conditions.cutoff)
    barostat = openmm.MonteCarloBarostat(conditions.pressure, conditions.temperature, 10)
    barostat.setRandomNumberSeed(derive_seed(seed, "barostat"))
    system.addForce(barostat)
    integrator = openmm.LangevinMiddleIntegrator(conditions.temperature, 2.0, _TIMESTEP)
    integrator.setRandomNumberSeed(derive_seed(seed, "integrator"))
    samples = math.ceil(conditions.equilibration / (_TIMESTEP * _SAMPLE_STEPS) - 1e-9)
    volumes, mass = [], particle_masses(system).sum()
    with Progress("Packing and equilibrating", samples * _SAMPLE_STEPS, show=progress) as bar:
        context = openmm.Context(system, integrator, platform)
        context.setPositions(pack(contents, side, derive_seed(seed, "packing")))
        context.computeVirtualSites()
        try:
            minimize(context, 50, 100.0)
            context.setVelocitiesToTemperature(conditions.temperature, derive_seed(seed, "velocities"))
            for _ in range(samples):
                integrator.step(_SAMPLE_STEPS)
                volumes.append(volume(state_box(context.getState())))
                bar.advance(_SAMPLE_STEPS, note=f"{G_CM3 * mass / volumes[-1]:.3f} g/cm³")
            state = context.getState(positions=True, enforcePeriodicBox=True)
        except openmm.OpenMMException as error:
            remedy = "use more molecules or a shorter cutoff" if "box size" in str(error) else "check the force field"
            raise SimulationError(f"the liquid failed while equilibrating ({error}); {remedy}") from error
    return {
        "positions": units.vectors(state.getPositions(asNumpy=True), NM, "the liquid"),
        "box": state_box(state),
        "volumes": np.array(volumes[len(volumes) // 2 :] or [size]),
        "counts": np.array([copies for _, copies in contents]),
    }


def _solvent_count(count: int, molarity: float, solute_volume: float, solvent_volume: float) -> int:
    needed = round(count * (_MOLAR / molarity - solute_volume) / solvent_volume)
    if needed < 1:
        raise InputError(
            f"{molarity:g} M leaves no room for solvent: the pure solute is {_MOLAR / solute_volume:.1f} M"
        )
    return needed


def distinct_solvent(solvent: FilePath | Molecule, solute: Molecule) -> Molecule:
    """The solvent, renamed if it has the solute's residue name, so that `species` can tell them apart."""
    molecule = load_solvent(solvent, solute)
    if molecule.name != solute.name:
        return molecule
    return load_molecule(molecule, name="SLV" if solute.name != "SLV" else "SV2")


def _check_size(contents: Contents) -> None:
    if (atoms := sum(copies * molecule.system.getNumParticles() for molecule, copies in contents)) > MAX_ATOMS:
        raise InputError(f"that liquid would have {atoms:,} atoms; the limit is {MAX_ATOMS:,}")


def _result(kinds: list[Molecule], arrays: dict[str, Any], cutoff: float) -> Liquid:
    counts = tuple(arrays["counts"].tolist())
    topology, system = assemble(list(zip(kinds, counts, strict=True)), arrays["box"], cutoff=cutoff)
    concentration = 1 / arrays["volumes"]
    mean = mean_estimate(concentration) if len(concentration) > 1 else Estimate(concentration[0], math.nan)
    if len(concentration) >= 20:
        first, second = (half.mean() for half in np.array_split(concentration, 2))
        if abs(second - first) > max(0.02 * mean.value, 1.5 * concentration.std()):
            message = f"the density still drifted by {second / first - 1:+.1%}; lengthen the equilibration"
            warnings.warn(message, KBWarning, stacklevel=3)
    density, molarity = (
        Estimate(float(scale * mean.value), float(scale * mean.error), name)
        for scale, name in ((G_CM3 * particle_masses(system).sum(), "g/cm³"), (_MOLAR * counts[0], "mol/L"))
    )
    return Liquid(topology, system, arrays["positions"], arrays["box"], counts, density, molarity, tuple(kinds))


def write_system(run: RunDirectory, topology: app.Topology, system: openmm.System, positions: Floats) -> None:
    """topology.pdb and system.xml, which the command line reads back."""
    with run.writing("topology.pdb") as path, path.open("w") as file:
        app.PDBFile.writeFile(topology, positions * NM, file)
    run.write_text("system.xml", openmm.XmlSerializer.serialize(system))


def build_liquid(
    molecule: FilePath | Molecule,
    count: int,
    *,
    solvent: FilePath | Molecule | None = None,
    solvent_count: int | None = None,
    molarity: Scalar | None = None,
    temperature: Scalar = 298.15,
    pressure: Scalar = 1.01325,
    density: Scalar | None = None,
    equilibration: Scalar = 50.0,
    cutoff: Scalar = 1.0,
    out: FilePath | None = None,
    seed: int | None = None,
    platform: str | openmm.Platform | None = None,
    progress: bool = True,
) -> Liquid:
    """`count` molecules, alone or in a `solvent` given by `solvent_count` or by the solute's `molarity` in mol/L.

    Molecules are names or files as in `load_molecule`, or its results. They are packed at `density` (g/cm³; estimated
    by default), minimized, and run for `equilibration` ps at constant `pressure` (bar). With `out`, the liquid is
    stored there, and the same call later returns it at once.
    """
    conditions = _Conditions(
        positive(temperature, KELVIN, "temperature"),
        units.number(pressure, BAR, "pressure"),
        units.number(equilibration, PS, "equilibration"),
        positive(cutoff, NM, "cutoff"),
    )
    if conditions.equilibration < 0:
        raise InputError(f"equilibration must be zero or more ps, not {conditions.equilibration:g}")
    if (solvent is not None) != (solvent_count is not None) + (molarity is not None):
        raise InputError("a solution needs a solvent and one of solvent_count and molarity; a pure liquid needs none")
    platform = choose_platform(platform)
    kinds, counts = [load_molecule(molecule)], [units.count(count, "count")]
    if solvent is not None:
        kinds.append(distinct_solvent(solvent, kinds[0]))
    masses = np.array([particle_masses(kind.system).sum() for kind in kinds])
    if density is None:
        volumes = np.array([liquid_volume(kind) for kind in kinds])
    else:
        density = positive(density, unit.gram / unit.centimeter**3, "density")
        volumes = G_CM3 * masses / density
    if molarity is not None:
        molarity = positive(molarity, unit.molar, "molarity")
        counts.append(_solvent_count(count, molarity, *volumes))
    elif solvent is not None:
        counts.append(units.count(solvent_count, "solvent_count"))
    contents = list(zip(kinds, counts, strict=True))
    _check_size(contents)
    assemble([(kind, 1) for kind in kinds], (volumes @ counts) ** (1 / 3) * np.eye(3), cutoff=conditions.cutoff)

    inputs = {"molecules": [kind.system for kind in kinds], "counts": counts, "molarity": molarity, "density": density}
    with RunDirectory(out, "liquid", inputs | vars(conditions), seed) as run:
        if not run.exists("liquid.npz"):
            if molarity is not None and conditions.equilibration:  # a trial measures the volume that was guessed
                short = replace(conditions, equilibration=min(_TRIAL_PS, conditions.equilibration))
                trial = _equilibrate(contents, volumes @ counts, short, run.seed, platform, progress)
                volumes *= trial["volumes"].mean() / (volumes @ counts)
                counts[1] = _solvent_count(count, molarity, *volumes)
                contents = list(zip(kinds, counts, strict=True))
            arrays = _equilibrate(contents, volumes @ counts, conditions, run.seed, platform, progress)
            run.write_arrays("liquid.npz", **arrays)
        liquid = _result(kinds, run.read_arrays("liquid.npz"), conditions.cutoff)
        if out is not None:
            write_system(run, liquid.topology, liquid.system, liquid.positions)
    if molarity is not None and abs(liquid.molarity.value / molarity - 1) > 0.03:
        message = f"the solution came to {liquid.molarity}, not {molarity:g}; lengthen the equilibration"
        warnings.warn(message, KBWarning, stacklevel=2)
    return liquid
