"""What `cleave` refuses, or warns of, because it would make γ wrong without any other sign."""

import warnings

import numpy as np
import openmm
from scipy.spatial import cKDTree

from openmm_kb.core.box import as_box, half_width, minimum_image, volume
from openmm_kb.core.couplings import is_barostat
from openmm_kb.core.errors import InputError, KBWarning, UnsupportedForceError
from openmm_kb.core.molecules import Molecules
from openmm_kb.core.read_pair_model import force_label
from openmm_kb.core.units import COULOMB, NM, Floats, vectors
from openmm_kb.crystals.cut_problems import ION, POLAR, polar_problem
from openmm_kb.crystals.ewald import neutral_charges
from openmm_kb.crystals.lattice_energy import DEBYE
from openmm_kb.forces.cut import DEFAULTS, CutPlane, width
from openmm_kb.forces.hamiltonian import Hamiltonian
from openmm_kb.forces.soft_core import lj_core_radii

SPARE_WIDTH = 0.2  # cutoffs; what the cell needs beyond two of them, for the custom forces to know each pair's side
_WAVES = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [2, 1], [1, 2], [2, -1], [1, -2], [2, 0], [0, 2], [3, 1], [1, 3]])
_CLEAR = 5.0  # times the median size of the heat's dipoles
_HOTTEST_FIELD = 300.0  # kJ/mol: a field of more energy is not the heat's


def warn(message: str) -> None:
    """A warning that points at the call of `cleave`, from a function that it calls."""
    warnings.warn(message, KBWarning, stacklevel=4)


def check_forces(system: openmm.System, hamiltonian: Hamiltonian | None, own: list[int]) -> None:
    for force in system.getForces():
        if is_barostat(force):
            raise InputError(
                f"the System has a {force_label(force)}, but cleaving needs a fixed cell; "
                "remove it, and pass the mean cell of the equilibration as box"
            )
        names = (
            map(force.getGlobalParameterName, range(force.getNumGlobalParameters()))
            if hasattr(force, "getGlobalParameterName")
            else ()
        )
        if taken := sorted(set(names) & set(DEFAULTS)):
            raise InputError(
                f"{force_label(force)} already has the global parameter {taken[-1]!r}; "
                "pass the original System if this one was cleaved, or else rename the parameter"
            )
    for force in map(system.getForce, own if hamiltonian is None else [*own, *hamiltonian.model.forces]):
        if not force.usesPeriodicBoundaryConditions():
            raise UnsupportedForceError(
                f"{force_label(force)} is not periodic, so the System is no bulk crystal; "
                "create it with a periodic nonbonded method, such as PME or CutoffPeriodic"
            )
    for force in map(system.getForce, own):
        if force.getUseLongRangeCorrection():
            warn(
                f"the long-range correction of {force_label(force)} is dropped: it would treat the slab as bulk. "
                "γ is that of the potential cut off as it stands"
            )


def checked_box(box: object, axis: int, cutoff: float, by_heights: bool) -> Floats:
    """The reduced box. `by_heights` says that a custom force is to tell the pairs across the cut."""
    given = vectors(box, NM, "box", 3)
    result = as_box(given)
    assert result is not None
    if not np.allclose(np.linalg.inv(given)[:, axis], np.linalg.inv(result)[:, axis], atol=1e-4):
        raise InputError(f"reducing the box to OpenMM's form would change the face along axis {axis}; use axis=2")
    thickness = width(result, axis)
    if min(2 * half_width(result), thickness) < 2 * cutoff * (1 - 1e-9):
        raise InputError(
            f"the box is {' × '.join(f'{x:.3f}' for x in np.diag(result))} nm and {thickness:.3f} nm thick across the "
            f"cut, but each must be at least twice the cutoff of {cutoff:g} nm; use a larger cell or shorter cutoffs"
        )
    if by_heights and thickness < (2 + SPARE_WIDTH) * cutoff:
        warn(
            f"the cell is {thickness:.3f} nm thick, barely twice the cutoff: once atoms move, a pair could meet "
            f"through either face and be scaled wrongly. For dynamics use at least {(2 + SPARE_WIDTH) * cutoff:.2f} nm"
        )
    return result


def check_pairs(hamiltonian: Hamiltonian, cut: CutPlane, positions: Floats, box: Floats) -> None:
    """No excluded pair may span the cut, and the soft core must leave the bulk crystal as it is."""
    model, core = hamiltonian.model, hamiltonian.soft_core
    if len(spanning := model.exclusions[cut.crosses(model.exclusions)]):
        raise InputError(
            f"atoms {spanning[0, 0]} and {spanning[0, 1]} have an exclusion or exception but lie on opposite sides of "
            "the cut, or over half a cell apart; remove it, or use a thicker cell"
        )
    if core is None:
        return
    radii = lj_core_radii(core, model)
    inverse = np.linalg.inv(box)
    reach = max(radii.max(), core.coulomb_radius) * np.linalg.norm(inverse * np.diag(box), 2)
    tree = cKDTree(positions @ inverse % 1 % 1 * np.diag(box) * (1 - 1e-12), boxsize=np.diag(box))
    pairs = tree.query_pairs(reach, output_type="ndarray")
    pairs = pairs[~np.isin(pairs @ [len(positions), 1], model.exclusions @ [len(positions), 1])]
    r = np.linalg.norm(minimum_image(positions[pairs[:, 0]] - positions[pairs[:, 1]], box), axis=1)
    charged = model.charges[pairs].all(axis=1)
    if (inside := r < np.maximum(radii[*model.types[pairs].T], charged * core.coulomb_radius)).any():
        first, second = pairs[inside][r[inside].argmin()]
        warn(
            f"{inside.sum()} pairs of atoms lie inside the soft core in the bulk (atoms {first} and {second} are "
            f"{r[inside].min():.3f} nm apart); check that the positions belong to this box, or use a smaller core"
        )


def charge_problems(molecules: Molecules, charges: Floats, positions: Floats, box: Floats, axis: int) -> list[str]:
    """A net charge, or a dipole along the normal that is more than the heat's.

    Heat gives the whole slab a dipole like those of waves along its faces, of which a perfect crystal has none.
    """
    net = molecules.sum(charges).round(2).sum()  # without the rounding errors of charge tables
    if abs(net) > ION:
        return [
            f"the System has a net charge of {net:+.2f} e, with which no surface energy converges; "
            "check the force field's charges, and that every counter-ion is there"
        ]
    charges = neutral_charges(charges, molecules.of_atom)
    inverse, thickness = np.linalg.inv(box), width(box, axis)
    moments = molecules.sum(charges * (positions @ inverse[:, axis] - 0.5) * thickness)
    along = molecules.centres(positions) @ np.delete(inverse, axis, axis=1)
    noise = np.median(np.abs(moments @ np.exp(2j * np.pi * along @ _WAVES.T)))
    moment = abs(moments.sum())
    dipole, field = DEBYE * moment * thickness / volume(box), 2 * np.pi * COULOMB * moment**2 / volume(box)
    if dipole > POLAR * thickness and (moment > _CLEAR * noise or field > _HOTTEST_FIELD):
        return [polar_problem(dipole, "in all")]
    return []
