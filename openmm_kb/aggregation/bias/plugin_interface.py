"""All that a native implementation of the kinetic bias, such as openmm-kb-gpu, may use of this package.

A plugin imports nothing else from inside openmm_kb, and calls `require` first. Within one `VERSION`, names are only
added: none goes, and none changes its meaning. Every 0.x release from 0.2.0 on provides version 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.aggregation.bias.reporter import LOG_COLUMNS, LOG_VERSION
from openmm_kb.aggregation.bias.settings import BiasSettings
from openmm_kb.core.errors import InputError
from openmm_kb.core.molecules import Molecules, check_atom_count, find_molecules
from openmm_kb.core.pair_model import BIAS_FORCE_NAME as FORCE_NAME
from openmm_kb.core.tables import CsvLog
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Floats, Ints
from openmm_kb.forces.pair_energies import DEFAULT_CUTOFF, PairSums

__all__ = ["FORCE_NAME", "LOG_COLUMNS", "LOG_VERSION", "VERSION", "BiasDescription", "describe", "require", "start_log"]

VERSION = 1


def require(version: int) -> None:
    """Raises ImportError unless this package provides that version of the interface."""
    if version != VERSION:
        older = "openmm-kb" if version > VERSION else "the plugin"
        raise ImportError(
            f"the plugin needs version {version} of openmm-kb's interface, not {VERSION}; upgrade {older}"
        )


@dataclass(frozen=True, eq=False)
class BiasDescription:
    """A bias as plain numbers in OpenMM's units. A "site" is an atom's place in `atoms`.

    Attributes:
        interval: The bias acts after each step n that is a multiple of this, ...
        steps_on, steps_off: ... if (n − 1) mod (steps_on + steps_off) < steps_on.
        lower, upper: The window, whose ends are not in it. `lower` may be −∞.
        cutoff: Between centres of mass.
        follows_box: Whether the cutoff shrinks to half the box's width. Otherwise a narrower box is an error.
        max_share: As in `KineticBiasReporter`; None for no limit.
        selected: The numbers of the molecules whose pairs count, rising.
        starts: Molecule m has the sites from `starts[m]` up to `starts[m + 1]`.
        atoms: Each site's atom in the System.
        parents: For each site an earlier one of its molecule, to which it is bonded; a first site has itself.
        charges, types: Of each site.
        coefficients: (types, types, 3): c12, c6 and c4 of c12/r¹² − c6/r⁶ − c4/r⁴.
        special_sites: (n, 2): pairs of sites in two molecules with a potential of their own. The lower site comes
            first, and the rows are in its order.
        special_values: (n, 4): their product of charges, c12, c6 and c4.
        parameters: The global parameters on which all these depend, with the values that they had.
    """

    interval: int
    steps_on: int
    steps_off: int
    lower: float
    upper: float
    cutoff: float
    follows_box: bool
    max_share: float | None
    selected: Ints
    starts: Ints
    atoms: Ints
    parents: Ints
    charges: Floats
    types: Ints
    coefficients: Floats
    special_sites: Ints
    special_values: Floats
    parameters: dict[str, float]


def _walk(molecules: Molecules) -> Ints:
    """The atoms, molecule by molecule, each after the atom that joins it to its molecule's first."""
    ancestors = molecules.parents
    depths = (ancestors != np.arange(len(ancestors))).astype(np.int64)
    while depths[ancestors].any():
        depths, ancestors = depths + depths[ancestors], ancestors[ancestors]
    return np.lexsort((depths, molecules.of_atom))


def describe(
    system: openmm.System,
    topology: app.Topology,
    interval: int,
    window: Any,
    *,
    pair_system: openmm.System | None = None,
    **options: Any,
) -> BiasDescription:
    """What a `KineticBiasReporter` with these arguments would do, with its refusals and its warnings about them.

    Args:
        system: The System that will run. It is not changed.
        topology: Its Topology.
        interval, window: As for the reporter.
        pair_system: The System to take pair energies from. Default: `system`.
        **options: The reporter's `species`, `molecules`, `cutoff`, `schedule` and `max_share`.
    """
    settings = BiasSettings.checked(interval, window, **options)
    if not isinstance(system, openmm.System) or not isinstance(topology, app.Topology):
        given = f"{type(system).__name__} and {type(topology).__name__}"
        raise InputError(f"the bias takes a System and then its Topology, not {given}")
    check_atom_count(topology, system.getNumParticles())
    source = system if pair_system is None else pair_system
    sums = PairSums(source, find_molecules(source), settings.cutoff)
    model, molecules = sums.model, sums.molecules
    selected = settings.select(molecules, topology)
    atoms = _walk(molecules)
    sites = np.argsort(atoms)
    special_atoms, special_values = sums.special
    order = np.argsort(sites[special_atoms[:, 0]], kind="stable")
    return BiasDescription(
        interval=settings.interval,
        steps_on=settings.on_and_off[0],
        steps_off=settings.on_and_off[1],
        lower=settings.window.lower,
        upper=settings.window.upper,
        cutoff=settings.cutoff or DEFAULT_CUTOFF,
        follows_box=settings.cutoff is None,
        max_share=settings.max_share,
        selected=np.flatnonzero(selected),
        starts=molecules.starts,
        atoms=atoms,
        parents=sites[molecules.parents[atoms]],
        charges=model.charges[atoms],
        types=model.types[atoms],
        coefficients=np.moveaxis(model.powers(), 0, -1),
        special_sites=sites[special_atoms[order]],
        special_values=special_values[order].reshape(-1, 4),
        parameters={name: float(value) for name, value in model.parameters.items()},
    )


def start_log(file: FilePath, append: bool) -> None:
    """Begins or continues a log as the reporter does. The plugin then appends rows of `LOG_COLUMNS`, `LOG_VERSION`."""
    CsvLog(file, LOG_COLUMNS, LOG_VERSION, append)
