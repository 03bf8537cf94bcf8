"""Pure liquids and solutions: packed, relaxed and equilibrated."""

import math
import warnings
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.builders.assemble import assemble
from openmm_kb.builders.liquid import Liquid
from openmm_kb.builders.liquid_recipe import MOLAR, LiquidRecipe, checked_liquid, distinct_solvent
from openmm_kb.builders.templates import MoleculeLike, as_stored
from openmm_kb.core.errors import KBWarning
from openmm_kb.core.estimate import Estimate, scaled
from openmm_kb.core.molecules import particle_masses
from openmm_kb.core.platforms import choose_platform
from openmm_kb.core.text import FilePath
from openmm_kb.core.timeseries import mean_estimate
from openmm_kb.core.units import G_CM3, NM, Floats, Scalar
from openmm_kb.runs.directory import RunDirectory

__all__ = ["LiquidRecipe", "build_liquid", "checked_liquid", "distinct_solvent", "write_system"]


def _result(recipe: LiquidRecipe, arrays: dict[str, Any]) -> Liquid:
    counts = tuple(arrays["counts"].tolist())
    contents = list(zip(recipe.kinds, counts, strict=True))
    topology, system = assemble(contents, arrays["box"], cutoff=recipe.conditions.cutoff)
    concentration = 1 / arrays["volumes"]
    mean = mean_estimate(concentration) if len(concentration) > 1 else Estimate(concentration[0], math.nan)
    density = scaled(mean, G_CM3 * particle_masses(system).sum(), "g/cm³")
    molarity = scaled(mean, MOLAR * counts[0], "mol/L")
    if len(concentration) >= 20:
        first, second = (half.mean() for half in np.array_split(concentration, 2))
        if abs(second - first) > max(0.02 * mean.value, 1.5 * concentration.std()):
            message = f"the density still drifted by {second / first - 1:+.1%}; lengthen the equilibration"
            warnings.warn(message, KBWarning, stacklevel=3)
    return Liquid(topology, system, arrays["positions"], arrays["box"], counts, density, molarity, tuple(recipe.kinds))


def write_system(run: RunDirectory, topology: app.Topology, system: openmm.System, positions: Floats) -> None:
    """topology.pdb and system.xml, which the command line reads back."""
    with run.writing("topology.pdb") as path, path.open("w") as file:
        app.PDBFile.writeFile(topology, positions * NM, file)
    run.write_text("system.xml", openmm.XmlSerializer.serialize(system))


def build_liquid(
    molecule: MoleculeLike,
    count: int,
    *,
    solvent: MoleculeLike | None = None,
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
    """A pure liquid or a solution in a periodic cube, ready to run.

    The molecules are packed by Packmol, minimized, and run at constant pressure, with Langevin dynamics in steps of
    2 fs and a Monte Carlo barostat.

    Args:
        molecule: The liquid, or the solute: whatever `load_molecule` takes, such as a name, a file or `smiles:CCO`.
        count: The number of its molecules.
        solvent: Likewise, with either `solvent_count` or `molarity`. "water" is the TIP3P that suits the solute.
            Default: none.
        solvent_count: The number of solvent molecules. Default: none.
        molarity: The solute's concentration, in mol/L. A first run of up to 10 ps measures the volume, and the number
            of solvent molecules is corrected. Default: none.
        temperature: In K. Default: 298.15.
        pressure: In bar. Default: 1.01325.
        density: The density to pack at, in g/cm³. Default: estimated from atomic radii.
        equilibration: The length of the run, in ps. Default: 50.
        cutoff: Of the nonbonded terms, in nm. The box must be at least twice as wide. Default: 1.0.
        out: A folder for the liquid, with topology.pdb and system.xml. The same call then returns it at once.
            Default: none.
        seed: Of the packing and the dynamics. Default: drawn at random.
        platform: OpenMM's platform, or its name. Default: the fastest.
        progress: Whether to show a progress bar. Default: True.

    Returns:
        The liquid's Topology, System, last positions and box, and its mean density and molarity.

    Raises:
        InputError: If a molecule cannot be loaded, the box is too small for the cutoff, there are over 1,000,000
            atoms, or `out` holds another run.
        SimulationError: If the packing or the dynamics fails.

    Warns:
        KBWarning: If the density still drifts, the molarity is over 3 % off, or several ions have no counterions.

    References:
        Martínez, Andrade, Birgin and Martínez, "Packmol", J. Comput. Chem. 30, 2157 (2009).

    Example:
        >>> solution = kb.build_liquid(
        ...     "smiles:CC(N)=O", 1, solvent="water", solvent_count=60, cutoff=0.5, equilibration=0, progress=False
        ... )
        >>> solution.counts
        (1, 60)
    """
    platform = choose_platform(platform)
    recipe = checked_liquid(
        as_stored(molecule, out),
        count,
        solvent=as_stored(solvent, out),
        solvent_count=solvent_count,
        molarity=molarity,
        temperature=temperature,
        pressure=pressure,
        density=density,
        equilibration=equilibration,
        cutoff=cutoff,
    )
    with RunDirectory(out, "liquid", recipe.inputs(), seed) as run:
        if not run.exists("liquid.npz"):
            run.write_arrays("liquid.npz", **recipe.equilibrate(run.seed, platform, progress))
        liquid = _result(recipe, run.read_arrays("liquid.npz"))
        if out is not None:
            write_system(run, liquid.topology, liquid.system, liquid.positions)
    if recipe.molarity is not None and abs(liquid.molarity.value / recipe.molarity - 1) > 0.03:
        message = f"the solution came to {liquid.molarity}, not {recipe.molarity:g}; lengthen the equilibration"
        warnings.warn(message, KBWarning, stacklevel=2)
    return liquid
