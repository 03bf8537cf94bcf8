"""The forces of a System that couple it to a bath, and have no energy of their own."""

import openmm


def is_barostat(force: openmm.Force) -> bool:
    return type(force).__name__.endswith("Barostat")


def is_thermostat(force: openmm.Force) -> bool:
    return type(force).__name__.endswith("Thermostat")


def is_bath(force: openmm.Force) -> bool:
    """Whether the force is a barostat or a thermostat."""
    return is_barostat(force) or is_thermostat(force)


def barostats(system: openmm.System) -> list[openmm.Force]:
    return [force for force in system.getForces() if is_barostat(force)]
