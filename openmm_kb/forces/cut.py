"""Which pairs of atoms meet across the cut, and the weight that such a pair gets."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import openmm

from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.molecules import Molecules
from openmm_kb.core.units import Bools, Floats, Ints, freeze
from openmm_kb.forces.mixing import Mixing

PARAMETER = "lambda_cleave"
# For reading the cross energies: a factor on the whole pair potential, and added weights for its parts across the cut.
ACTIVE, PROBE_LJ, PROBE_COULOMB = "cleave_active", "cleave_probe_lj", "cleave_probe_coulomb"
DEFAULTS = {PARAMETER: 1.0, ACTIVE: 1.0, PROBE_LJ: 0.0, PROBE_COULOMB: 0.0}

_ON_PLANE = 1e-6  # box lengths; a layer that lies in the plane must not be split by rounding
_NARROW_GAP = 0.01  # nm


def width(box: Floats, axis: int) -> float:
    """The distance between the two box faces that the other two vectors span."""
    return float(1 / np.linalg.norm(np.linalg.inv(box)[:, axis]))


@dataclass(frozen=True, eq=False)
class CutPlane:
    """Each atom's height along `axis` when the crystal was cleaved, in box lengths.

    Two atoms within a cutoff of each other meet across the cut if their heights differ by more than a half. The cut
    therefore stays between the same molecules however the crystal drifts and however its coordinates are wrapped.
    """

    axis: int
    heights: Floats
    mixing: Mixing

    def __post_init__(self) -> None:
        freeze(self)

    def crosses(self, pairs: Ints) -> Bools:
        return np.abs(self.heights[pairs[:, 0]] - self.heights[pairs[:, 1]]) > 0.5

    def scale(self, parameters: Mapping[str, float]) -> float:
        """f(λ)."""
        return float(self.mixing.value(parameters[PARAMETER]))

    def weights(self, parameters: Mapping[str, float]) -> tuple[float, float, float]:
        """The weights of the pairs on one side, and of Lennard-Jones and Coulomb across the cut."""
        active = parameters[ACTIVE]
        across = active * self.scale(parameters)
        return active, across + parameters[PROBE_LJ], across + parameters[PROBE_COULOMB]

    def weight_expression(self, probe: str) -> str:
        """`weights` for a CustomNonbondedForce that `attach` has prepared."""
        across = f"{ACTIVE}*{self.mixing.expression(PARAMETER)}+{probe}"
        return f"select(step(abs(cleave_height1-cleave_height2)-0.5), {across}, {ACTIVE})"

    def attach(self, force: openmm.CustomNonbondedForce) -> None:
        """Give a force the heights and the global parameters."""
        force.addPerParticleParameter("cleave_height")
        for atom, height in enumerate(self.heights.tolist()):
            force.setParticleParameters(atom, [*force.getParticleParameters(atom), height])
        for name, value in DEFAULTS.items():
            force.addGlobalParameter(name, value)

    def closest_mistake(self, moves: Floats) -> float:
        """After these moves, how near two atoms can be through the side that their heights deny; in box lengths."""
        order = np.argsort(self.heights)
        heights = self.heights[order]
        now = heights + moves[order]
        first_across = np.searchsorted(heights, heights + 0.5, side="right")
        highest_direct = np.maximum.accumulate(now)[first_across - 1]
        lowest_across = np.append(np.minimum.accumulate(now[::-1])[::-1], np.inf)[first_across]
        return float(min((1 - highest_direct + now).min(), (lowest_across - now).min()))


def assign_sides(molecules: Molecules, whole: Floats, box: Floats, axis: int) -> Floats:
    """Whole molecules, moved along box vector `axis` so that each centre of mass lies inside the box."""
    normal = np.linalg.inv(box)[:, axis]
    centres = molecules.centres(whole) @ normal
    cells = np.floor(centres + _ON_PLANE)
    placed = whole - cells[molecules.of_atom, None] * box[axis]
    if (np.abs(np.diff((placed @ normal)[molecules.bonds], axis=1)) > 0.5).any():
        raise InputError(
            f"a molecule is bonded to its own periodic image along axis {axis}, so the cut would break bonds; "
            "cleave along another axis, or use a crystal of finite molecules"
        )
    if (gap := (1 - np.ptp(centres - cells)) * width(box, axis)) < _NARROW_GAP:
        warnings.warn(
            f"the cut runs through a layer of molecules (centres of mass on its two sides are {gap:.2g} nm apart), so "
            f"the faces will be ragged; shift the positions along axis {axis} to put the box boundary between layers",
            KBWarning,
            stacklevel=3,
        )
    return placed


Cut = CutPlane  # its name in the pickles and serialized Systems of version 0.1.0
