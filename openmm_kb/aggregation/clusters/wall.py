"""A smooth spherical wall that keeps a cluster's vapour in."""

import copy
from typing import Any

import numpy as np
import openmm

from openmm_kb.core.errors import InputError
from openmm_kb.core.isolated import centre_of, check_isolated, lengths, main_cluster, outer_limit
from openmm_kb.core.molecules import find_molecules
from openmm_kb.core.units import KJ_MOL, NM, Scalar, positive

WALL_NAME = "SphericalWall"
_STRAIN = 50.0  # kJ/mol; a molecule that starts higher up the wall would be shot into the cluster


def with_wall(
    system: openmm.System, positions: Any, *, radius: Scalar | None = None, stiffness: Scalar = 100.0
) -> openmm.System:
    """Surrounds an isolated cluster with a smooth spherical wall, which keeps its vapour in.

    Beyond `radius` each molecule feels ½·stiffness·(d − radius)². Here d is the distance of its centre of mass from
    a fixed point, the cluster's centre of mass in `positions`.

    Args:
        system: A System without a periodic box. It is not changed.
        positions: Of all atoms at the start, in nm.
        radius: In nm. Default: 1.5 times the cluster's, and at least 0.5 nm beyond its outermost molecule.
        stiffness: In kJ/mol/nm². Default: 100.

    Returns:
        A copy of the System, with the wall.

    Raises:
        InputError: If the System is periodic, has a frozen atom or a wall, or a molecule starts far beyond the wall.

    Example:
        >>> grain = kb.cut_crystallite("benzene", "benzene", 13)
        >>> walled = kb.with_wall(grain.system, grain.positions, radius=2.0)
    """
    molecules = find_molecules(system)
    check_isolated(system, molecules, "a wall")
    if any(force.getName() == WALL_NAME for force in system.getForces()):
        raise InputError("the System has a wall already; start from the System without it")
    positions = molecules.checked(positions, None)[0]
    stiffness = positive(stiffness, KJ_MOL / NM**2, "stiffness")
    centres, members = molecules.centres(positions), main_cluster(molecules, positions)
    centre = centre_of(molecules, centres, members)
    distances = lengths(centres - centre)
    radius = outer_limit(distances[members], 1.5) if radius is None else positive(radius, NM, "radius")
    if distances.max() > radius + np.sqrt(2 * _STRAIN / stiffness):
        raise InputError(
            f"molecule {distances.argmax()} lies {distances.max():.3g} nm from the cluster's centre, far beyond the "
            f"wall at {radius:.3g} nm; give a larger radius"
        )

    squares = "+".join(f"({axis}1-({float(x)!r}))^2" for axis, x in zip("xyz", centre, strict=True))
    wall = openmm.CustomCentroidBondForce(1, f"{stiffness / 2!r}*(sqrt(max({squares}, {radius**2!r}))-{radius!r})^2")
    for atoms in np.split(molecules.atoms, molecules.starts[1:-1]):
        wall.addBond([wall.addGroup(atoms.tolist())])
    wall.setName(WALL_NAME)
    walled = copy.deepcopy(system)
    walled.addForce(wall)
    return walled
