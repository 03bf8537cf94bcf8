"""From a System and the reporter's options to the plugin's force."""

import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import openmm
from openmm import app

from openmm_kb.aggregation.bias.reporter import LOG_COLUMNS, LOG_VERSION, KineticBiasReporter
from openmm_kb.core.errors import InputError
from openmm_kb.core.molecules import Molecules, check_atom_count
from openmm_kb.core.pair_model import BIAS_FORCE_NAME
from openmm_kb.core.tables import CsvLog
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Ints, Scalar
from openmm_kb.forces.pair_energies import DEFAULT_CUTOFF, PairEnergies
from openmm_kb_gpu._library import library, pointer

FORMAT_VERSION = 1


def _walk(molecules: Molecules) -> Ints:
    """The atoms, molecule by molecule, each after the atom that joins it to its molecule's first."""
    ancestors = molecules._parents
    depths = (ancestors != np.arange(len(ancestors))).astype(np.int64)
    while depths[ancestors].any():
        depths, ancestors = depths + depths[ancestors], ancestors[ancestors]
    return np.lexsort((depths, molecules.of_atom))


def _pair_model(energies: PairEnergies) -> dict[str, Any]:
    model, molecules = energies._model, energies._molecules
    atoms = _walk(molecules)
    sites = np.argsort(atoms)
    special, values = sites[energies._special[0]], energies._special[1]
    order = np.argsort(special[:, 0], kind="stable")
    return {
        "starts": molecules.starts,
        "atoms": atoms,
        "parents": sites[molecules._parents[atoms]],
        "types": model.types[atoms],
        "charges": model.charges[atoms],
        "numTypes": len(model.c12),
        "coefficients": np.moveaxis(model.powers(), 0, -1),
        "specialSites": special[order],
        "specialValues": values[order],
    }


def _force(reporter: KineticBiasReporter, energies: PairEnergies, topology: app.Topology) -> openmm.Force:
    """The force that does what this reporter would. It is made from XML, so the plugin needs no Python bindings."""
    fields = {
        "version": FORMAT_VERSION,
        "interval": reporter._interval,
        "stepsOn": reporter._on,
        "stepsOff": reporter._off,
        "lower": max(reporter._lower, -sys.float_info.max),
        "upper": reporter._upper,
        "cutoff": reporter._cutoff or DEFAULT_CUTOFF,
        "followsBox": int(reporter._cutoff is None),
        "maxShare": reporter._max_share or 0,
        "selected": np.flatnonzero(reporter._select(energies._molecules, topology)),
        **_pair_model(energies),
    }
    attributes = {name: " ".join(map(str, np.ravel(value).tolist())) for name, value in fields.items()}
    root = ElementTree.Element("Force", attributes, type=BIAS_FORCE_NAME)
    for name, value in energies._model.parameters.items():
        ElementTree.SubElement(root, "Parameter", name=name, value=str(float(value)))
    return openmm.XmlSerializer.deserialize(ElementTree.tostring(root, encoding="unicode"))


def add_kinetic_bias(
    system: openmm.System,
    topology: app.Topology,
    interval: int,
    window: Any,
    *,
    species: str | Iterable[str] | None = None,
    molecules: Iterable[int] | None = None,
    cutoff: Scalar | None = None,
    schedule: tuple[int, int] | None = None,
    max_share: float | None = 1.0,
    log: FilePath | None = None,
    append: bool = False,
    pair_system: openmm.System | None = None,
) -> int:
    """Adds the bias of `KineticBiasReporter` to `system` as a force that runs on the device; returns its index.

    The options are the reporter's, with `pair_system` for its `system`. The pair model is read now, so call this when
    the System is complete, and before the Simulation is made. Copies of the System keep the bias but write no `log`.
    """
    reporter = KineticBiasReporter(
        interval, window, species=species, molecules=molecules, cutoff=cutoff, schedule=schedule, max_share=max_share
    )
    if not isinstance(system, openmm.System) or not isinstance(topology, app.Topology):
        given = f"{type(system).__name__} and {type(topology).__name__}"
        raise InputError(f"add_kinetic_bias takes a System and then its Topology, not {given}")
    if library.kb_has_bias(pointer(system)):
        raise InputError("the System already holds a kinetic bias; remove that force, or start from a new System")
    if log is not None and not isinstance(log, str | os.PathLike):
        raise InputError(f"the plugin's log must be a file's path, not {type(log).__name__}")
    energies = PairEnergies(system if pair_system is None else pair_system, cutoff)
    for atoms in (system.getNumParticles(), len(energies._molecules.atoms)):
        check_atom_count(topology, atoms)
    force = _force(reporter, energies, topology)
    if log is not None:
        CsvLog(log, LOG_COLUMNS, LOG_VERSION, append)  # writes the header; the force writes the rows
        library.kb_set_log(pointer(force), os.fsencode(Path(log).absolute()))
    return system.addForce(force)
