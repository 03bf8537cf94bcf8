"""A small made-up solid, and its energies straight from the formulas. They share no code with the forces."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import openmm
from scipy.spatial.transform import Rotation
from scipy.special import erfc

from openmm_kb.core.units import COULOMB, Bools, Floats

ALPHA, COULOMB_CUTOFF, LJ_CUTOFF, CUTOFF = 1.2, 0.85, 0.75, 0.8
_DIELECTRIC = 78.3
_SIDE = 4
_SHAPE = np.array([[0.1, 0, 0], [0, 0, 0], [-0.04, 0.11, 0]])
_ATOMS = {"mass": (4.0, 16.0, 12.0), "q": (0.4, -0.65, 0.25), "sigma": (0.15, 0.3, 0.33), "epsilon": (0.1, 0.7, 0.4)}


class Specimen:
    """Three-atom molecules, turned at random, on a lattice whose outer layers straddle the faces of the box."""

    def __init__(self, box: Floats | None) -> None:
        self.box, count = box, _SIDE**3
        sites = (np.array(list(np.ndindex(_SIDE, _SIDE, _SIDE))) + 0.15) / _SIDE
        centres = 2.1 * sites if box is None else sites @ box
        self.positions = (centres[:, None] + _SHAPE @ Rotation.random(count, 1).as_matrix()).reshape(-1, 3)
        self.mass, self.q, self.sigma, self.epsilon = (np.tile(values, count) for values in _ATOMS.values())
        self.owner, self.kind = np.divmod(np.arange(3 * count), 3)
        self.i, self.j = np.nonzero(self.owner[:, None] < self.owner)  # the pairs of atoms in two molecules
        self.grid = np.arange(count).reshape(_SIDE, _SIDE, _SIDE)

    def system(self, *, pairs: bool = True) -> openmm.System:
        """With a reaction field if there is a box. Nothing acts inside a molecule."""
        system, force = openmm.System(), openmm.NonbondedForce()
        for mass, *parameters in zip(self.mass, self.q, self.sigma, self.epsilon, strict=True):
            system.addParticle(mass)
            force.addParticle(*parameters if pairs else (0, 1, 0))
        for first in range(0, len(self.mass), 3):
            for a, b in itertools.combinations(range(first, first + 3), 2):
                force.addException(a, b, 0, 1, 0)
        if self.box is not None:
            system.setDefaultPeriodicBoxVectors(*self.box)
            force.setNonbondedMethod(force.CutoffPeriodic)
            force.setCutoffDistance(CUTOFF)
            force.setReactionFieldDielectric(_DIELECTRIC)
            force.setUseDispersionCorrection(False)
        system.addForce(force)
        return system

    def centres(self, x: Floats) -> Floats:
        return np.average(x.reshape(-1, 3, 3), axis=1, weights=_ATOMS["mass"])

    def images(self, delta: Floats) -> Floats:
        """How many of each box vector lead to the nearest image; right for those within the cutoffs."""
        return np.zeros_like(delta) if self.box is None else -np.rint(delta @ np.linalg.inv(self.box))

    def distances(self, x: Floats, images: Floats | None = None) -> Floats:
        delta = x[self.j] - x[self.i]
        if self.box is not None:
            delta += (self.images(delta) if images is None else images) @ self.box
        return np.linalg.norm(delta, axis=1)

    def between(self, atoms: Bools) -> Bools:
        """The pairs that join one of these atoms to one of the others."""
        return atoms[self.i] != atoms[self.j]

    @property
    def qq(self) -> Floats:
        return self.q[self.i] * self.q[self.j]

    @property
    def sigmas(self) -> Floats:
        return (self.sigma[self.i] + self.sigma[self.j]) / 2

    @property
    def epsilons(self) -> Floats:
        return np.sqrt(self.epsilon[self.i] * self.epsilon[self.j])

    def lj(self, r: Floats) -> Floats:
        return lennard_jones(r, self.sigmas, self.epsilons)

    def wolf_within_molecules(self, x: Floats) -> float:
        """What the excluded pairs keep, and each charge's self energy."""
        r = np.linalg.norm(x.reshape(-1, 3, 1, 3) - x.reshape(-1, 1, 3, 3), axis=3) + 1e-6 * np.eye(3)
        return float((np.outer(_ATOMS["q"], _ATOMS["q"]) * (wolf(r) - COULOMB / r)).sum() / 2)


def lennard_jones(r: Floats, sigma: Any, epsilon: Any) -> Floats:
    return 4 * epsilon * ((sigma / r) ** 12 - (sigma / r) ** 6)


def reaction_field(r: Floats) -> Floats:
    k = (_DIELECTRIC - 1) / (2 * _DIELECTRIC + 1) / CUTOFF**3
    return COULOMB * (1 / r - 1 / CUTOFF + k * (r**2 - CUTOFF**2)) * (r < CUTOFF)


def wolf(r: Floats) -> Floats:
    x = ALPHA * COULOMB_CUTOFF
    slope = (erfc(x) + 2 * x / np.sqrt(np.pi) * np.exp(-x * x)) / COULOMB_CUTOFF**2
    shifted = erfc(ALPHA * r) / r - erfc(x) / COULOMB_CUTOFF + slope * (r - COULOMB_CUTOFF)
    return COULOMB * shifted * (r < COULOMB_CUTOFF)


def with_core(potential: Callable[[Floats], Floats], r: Floats, radius: Any) -> Floats:
    """The potential, and below `radius` the even quartic that shares its value and two derivatives there."""
    h = 2e-4 * radius
    low, middle, high = (potential(radius + step * h + 0 * r) for step in (-1, 0, 1))
    slope, curvature = (high - low) / (2 * h), (high - 2 * middle + low) / h**2
    inside = r**2 - radius**2
    quartic = middle + slope / (2 * radius) * inside + (curvature - slope / radius) / (8 * radius**2) * inside**2
    return np.where(r < radius, quartic, potential(r))
