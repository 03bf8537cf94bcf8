"""The restraint that keeps a cluster's shape while it equilibrates, wherever it lies in a periodic box."""

import copy

import numpy as np
import openmm
from scipy.spatial import KDTree

from openmm_kb.core.box import minimum_image
from openmm_kb.core.molecules import Molecules
from openmm_kb.core.platforms import wrap_together
from openmm_kb.core.units import Bools, Floats

_STIFFNESS = 2000.0  # kJ/mol/nm² for each held atom; about that of a molecular crystal
_HYDROGEN = 3.5  # daltons; no hydrogen is heavier, unless its mass has been repartitioned


def held_atoms(molecules: Molecules, members: Bools) -> Bools:
    """The heavy atoms of these molecules; all that move, in a model that has only light ones."""
    moving = members[molecules.of_atom] & (molecules.atom_masses > 0)
    heavy = moving & (molecules.atom_masses > _HYDROGEN)
    return heavy if heavy.any() else moving


def _neighbours(points: Floats, reach: float) -> int:
    tree = KDTree(points)
    return int(tree.count_neighbors(tree, reach))


def gathering_images(molecules: Molecules, members: Bools, positions: Floats, box: Floats) -> Floats:
    """For each atom, the whole box vectors to add that put the `members` in one piece. Most often all are zero.

    Trajectories and coordinate files wrap each molecule on its own, and so split a cluster at the box's faces.
    """
    centres, inverse = molecules.centres(positions)[members], np.linalg.inv(box)
    middle = np.angle(np.exp(2j * np.pi * centres @ inverse).sum(axis=0)) / (2 * np.pi)
    fractions = centres @ inverse - middle
    choices = [centres, (fractions - np.rint(fractions) + middle) @ box]
    choices.append(middle @ box + minimum_image(centres - middle @ box, box))
    reach = 2 * float(np.median(KDTree(choices[-1]).query(choices[-1], 2)[0][:, 1]))
    gathered = max(choices, key=lambda points: _neighbours(points, reach))  # the first of equals
    images = np.zeros((len(molecules), 3))
    images[members] = np.rint((gathered - centres) @ inverse)
    return images[molecules.of_atom]


def with_hold(system: openmm.System, positions: Floats, atoms: Bools) -> openmm.System:
    """A copy of the System in which those atoms keep their arrangement, but may move and turn together."""
    indices = np.flatnonzero(atoms).tolist()
    force = openmm.CustomCVForce(f"{_STIFFNESS / 2 * len(indices)!r}*rmsd^2")
    force.addCollectiveVariable("rmsd", openmm.RMSDForce(positions, indices))
    system = copy.deepcopy(system)
    system.addForce(force)
    wrap_together(system, indices)
    return system
