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

from openmm_kb import InputError
from openmm_kb.aggregation.bias import plugin_interface
from openmm_kb_gpu._library import library, pointer

INTERFACE_VERSION = 1
FORMAT_VERSION = 1

plugin_interface.require(INTERFACE_VERSION)


def _force(bias: plugin_interface.BiasDescription) -> openmm.Force:
    """The force is made from XML, so the plugin needs no Python bindings."""
    fields: dict[str, Any] = {
        "version": FORMAT_VERSION,
        "interval": bias.interval,
        "stepsOn": bias.steps_on,
        "stepsOff": bias.steps_off,
        "lower": max(bias.lower, -sys.float_info.max),
        "upper": bias.upper,
        "cutoff": bias.cutoff,
        "followsBox": int(bias.follows_box),
        "maxShare": bias.max_share or 0,
        "selected": bias.selected,
        "starts": bias.starts,
        "atoms": bias.atoms,
        "parents": bias.parents,
        "types": bias.types,
        "charges": bias.charges,
        "numTypes": len(bias.coefficients),
        "coefficients": bias.coefficients,
        "specialSites": bias.special_sites,
        "specialValues": bias.special_values,
    }
    attributes = {name: " ".join(map(str, np.ravel(value).tolist())) for name, value in fields.items()}
    root = ElementTree.Element("Force", attributes, type=plugin_interface.FORCE_NAME)
    for name, value in bias.parameters.items():
        ElementTree.SubElement(root, "Parameter", name=name, value=str(value))
    return openmm.XmlSerializer.deserialize(ElementTree.tostring(root, encoding="unicode"))


def add_kinetic_bias(
    system: openmm.System,
    topology: app.Topology,
    interval: int,
    window: Any,
    *,
    species: str | Iterable[str] | None = None,
    molecules: Iterable[int] | None = None,
    cutoff: Any = None,
    schedule: tuple[int, int] | None = None,
    max_share: float | None = 1.0,
    log: str | os.PathLike[str] | None = None,
    append: bool = False,
    pair_system: openmm.System | None = None,
) -> int:
    """Adds the bias of `openmm_kb.KineticBiasReporter` to `system`, as a force that runs on the device.

    The pair model is read at once, so call this when the System is complete, and before the Simulation is made. The
    warnings that the reporter gives during a run appear on standard error.

    Args:
        system: Gets the force. Copies of it keep the bias, but write no log.
        topology: The System's Topology.
        interval: The steps between applications.
        window: (lower, upper) in kJ/mol. Upper is negative, and lower may be None.
        species: Only pairs of two such molecules count, as in the reporter. Default: all molecules.
        molecules: In place of `species`, molecule numbers. Default: all.
        cutoff: Between centres of mass, in nm. Default: 1.5, or half the box's width if that is less.
        schedule: (steps on, steps off), repeated from step zero. Default: always on.
        max_share: The most that a receiver gets, in units of the receivers' mean kinetic energy, or None for no
            limit. Default: 1.
        log: The path of a CSV file, which gets a row for each application. Default: none.
        append: Whether to continue an existing log. Default: False.
        pair_system: The System to take pair energies from. Default: `system`.

    Returns:
        The force's index in the System.

    Raises:
        InputError: For a bad argument, or a System that holds a bias already. The System is then unchanged.

    Example:
        >>> openmm_kb_gpu.add_kinetic_bias(system, topology, 10, window=(-20, -15))  # doctest: +SKIP
    """
    if isinstance(system, openmm.System) and library.kb_has_bias(pointer(system)):
        raise InputError("the System already holds a kinetic bias; remove that force, or start from a new System")
    if log is not None and not isinstance(log, str | os.PathLike):
        raise InputError(f"the plugin's log must be a file's path, not {type(log).__name__}")
    bias = plugin_interface.describe(
        system, topology, interval, window, species=species, molecules=molecules, cutoff=cutoff, schedule=schedule,
        max_share=max_share, pair_system=pair_system,
    )  # fmt: skip
    force = _force(bias)
    if log is not None:
        plugin_interface.start_log(log, append)
        library.kb_set_log(pointer(force), os.fsencode(Path(log).absolute()))
    return system.addForce(force)
