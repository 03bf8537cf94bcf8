"""Every force of the package on one platform, against its formula."""

import functools
import itertools
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import openmm

from openmm_kb.aggregation.clusters.wall import with_wall
from openmm_kb.builders.templates import load_molecule
from openmm_kb.checks import specimen as formulas
from openmm_kb.checks.specimen import CUTOFF, LJ_CUTOFF, Specimen, reaction_field, with_core, wolf
from openmm_kb.core.platforms import DeviceLike, as_device, probe_context
from openmm_kb.core.units import COULOMB, KJ_MOL, NM, Floats
from openmm_kb.forces.clp import with_clp
from openmm_kb.forces.molecular_cutoff import with_molecular_cutoff
from openmm_kb.forces.wolf_system import with_wolf
from openmm_kb.nucleation.shooting.restraint import CENTRE, STIFFNESS, harmonic_restraint
from openmm_kb.order.geometry import Angle, Distance, Torsion
from openmm_kb.order.lattice import LatticeParameters
from openmm_kb.solvation.alchemy.mixed_system import mix_solutes
from openmm_kb.solvation.decomposition.analysis import EnergyDecomposition
from openmm_kb.solvation.spectra.ghost import ghost_system
from openmm_kb.surfaces.cleaving import cleave

TOLERANCE = 2e-4  # allows for single precision
_TRICLINIC = np.array([[2.3, 0, 0], [0.3, 2.2, 0], [-0.35, 0.25, 2.15]])
_STEP = 1e-7  # nm
_SMALL_ENERGY = 100.0  # kJ/mol; a sum below this is small only because its terms cancel
_WOLF: dict[str, Any] = {"alpha": formulas.ALPHA, "coulomb_cutoff": formulas.COULOMB_CUTOFF, "lj_cutoff": LJ_CUTOFF}

# Artificial, as are all coefficients here.
_GROMOS = """[ defaults ]
1 1 no 1.0 1.0
[ atomtypes ]
X 6 12.0 0.000 A 0 0
[ moleculetype ]
ART 3
[ atoms ]
{atoms}
[ bonds ]
1 2 2 0.15 7e6
2 3 1 0.15 3e5
3 4 2 0.15 7e6
[ angles ]
1 2 3 2 100 530
2 3 4 2 135 560
[ dihedrals ]
1 2 3 4 1 180 7.1 2
3 2 4 1 2 10 40
[ system ]
artificial
[ molecules ]
ART 1
""".format(atoms="\n".join(f"{k} X 1 ART C{k} 1 0 12.0" for k in range(1, 5)))


@dataclass(frozen=True)
class Case:
    """`energy` is what the force `groups` of `system` should have, once `prepare` has acted on its Context."""

    system: openmm.System
    positions: Floats
    energy: Callable[[Floats], float]
    prepare: Callable[[openmm.Context], object] = lambda context: None
    groups: int = -1


def _wolf_energy(s: Specimen, x: Floats, across: float = 1.0) -> Any:
    """With soft cores, and a factor on the pairs that meet through the box's xy face."""
    r, through = s.distances(x), s.images(x[s.j] - x[s.i])[:, 2] != 0
    pairs = s.qq * with_core(wolf, r, 0.1) + with_core(s.lj, r, s.sigmas / 2) * (r < LJ_CUTOFF)
    return pairs @ np.where(through, across, 1.0) + s.wolf_within_molecules(x)


def _wolf(s: Specimen, backend: str) -> Iterator[Case]:
    system, overlapping = with_wolf(s.system(), backend=backend, **_WOLF), s.positions.copy()
    overlapping[3:6] += overlapping[1] - overlapping[4] + 0.04
    for positions in (s.positions, overlapping):
        yield Case(system, positions, lambda x: _wolf_energy(s, x))


def _cleaving(s: Specimen, backend: str) -> Iterator[Case]:
    cleaved = cleave(s.system(), s.positions, 2, backend, **_WOLF)
    yield Case(
        cleaved.system,
        s.positions,
        lambda x: _wolf_energy(s, x, 0.8**4),
        lambda context: context.setParameter(cleaved.parameter, 0.8),
    )


def _clp(s: Specimen) -> Iterator[Case]:
    def coefficients(a: Any, b: Any) -> tuple[Any, Any, Any]:
        return 2e-3 * (1 + a + b), 4e-4 * (1 + a * b), 2e-7 * (1 + 3 * a * b)

    def energy(x: Floats) -> Any:
        r, (a, b, c) = s.distances(x), coefficients(s.kind[s.i], s.kind[s.j])
        return s.qq @ reaction_field(r) + (c / r**12 - b / r**6 - a / r**4) @ (r < CUTOFF)

    table = {(str(a), str(b)): coefficients(a, b) for a, b in itertools.combinations_with_replacement(np.arange(3), 2)}
    yield Case(with_clp(s.system(), table, s.kind), s.positions, energy)


def _molecular_cutoff(s: Specimen) -> Iterator[Case]:
    def energy(x: Floats) -> Any:
        centres = s.centres(x)[s.owner]
        images = s.images(centres[s.j] - centres[s.i])
        r = s.distances(x, images)
        return (COULOMB * s.qq / r + s.lj(r)) @ (s.distances(centres) < CUTOFF)

    yield Case(with_molecular_cutoff(s.system(), CUTOFF), s.positions, energy)


def _gromos(_: Specimen) -> Iterator[Case]:
    def energy(x: Floats) -> Any:
        r = [Distance(k, k + 1)(x) for k in range(3)]
        cosines = np.cos([Angle(0, 1, 2)(x), Angle(1, 2, 3)(x)]) - np.cos(np.radians([100, 135]))
        bonds = 7e6 / 4 * ((r[0] ** 2 - 0.15**2) ** 2 + (r[2] ** 2 - 0.15**2) ** 2) + 3e5 / 2 * (r[1] - 0.15) ** 2
        proper, improper = Torsion(0, 1, 2, 3)(x), Torsion(2, 1, 3, 0)(x) - np.radians(10)
        return bonds + cosines**2 @ (530 / 2, 560 / 2) + 7.1 * (1 - np.cos(2 * proper)) + 40 / 2 * improper**2

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "artificial.top").write_text(_GROMOS, encoding="utf-8")
        system = load_molecule(path).system
    yield Case(system, np.array([[-0.06, 0.13, 0.02], [0, 0, 0], [0.16, 0, 0], [0.22, -0.08, 0.1]]), energy)


def _solvation(s: Specimen) -> Iterator[Case]:
    """Lennard-Jones grows through its soft core until λ = 0.75, and then the charges do."""
    mixed, solvated = mix_solutes(s.system(), s.positions, b=[0, 1, 2]), s.between(s.owner == 0)

    def energy(x: Floats, lam: float) -> Any:
        r, weight, charge = s.distances(x), min(lam / 0.75, 1), max(4 * lam - 3, 0)
        y = (r / s.sigmas) ** 6 + (1 - weight) / 2
        lj = np.where(solvated, 4 * s.epsilons * weight * (1 / y**2 - 1 / y), s.lj(r))
        return lj @ (r < CUTOFF) + s.qq * np.where(solvated, charge, 1) @ reaction_field(r)

    overlapping = s.positions.copy()
    overlapping[:3] += overlapping[4] - overlapping[1] + 0.08
    for lam, positions in ((0.4, overlapping), (0.9, s.positions)):
        yield Case(
            mixed.system, positions, functools.partial(energy, lam=lam), functools.partial(mixed.set_lambda, lam=lam)
        )


def _species(s: Specimen) -> Iterator[Case]:
    odd = s.owner % 2 == 1
    system, groups = EnergyDecomposition(
        s.system(), {"a": np.flatnonzero(odd), "b": np.flatnonzero(~odd)}
    ).force_groups()

    def energy(x: Floats, coulomb: Any, lj: Any) -> Any:
        r = s.distances(x)
        return s.qq * coulomb @ reaction_field(r) + s.lj(r) * lj @ (r < CUTOFF)

    between, none = s.between(odd), 0 * s.qq
    for mask, coulomb, lj in (
        (1 << groups["coulomb[a|b]"], between, none),
        (1 << groups["lj[a|b]"], none, between),
        (-1, none + 1, none + 1),
    ):
        yield Case(system, s.positions, functools.partial(energy, coulomb=coulomb, lj=lj), groups=mask)


def _ghost(s: Specimen) -> Iterator[Case]:
    chosen = s.owner % 2 == 0
    charges, scaled = np.where(chosen, 1.5 * s.q, s.q), s.between(chosen)

    def energy(x: Floats) -> Any:
        r = s.distances(x)
        lj = formulas.lennard_jones(r, s.sigmas * (1 + 0.05 * scaled), s.epsilons * (1 + 0.07 * scaled))
        return charges[s.i] * charges[s.j] @ reaction_field(r) + lj @ (r < CUTOFF)

    system = ghost_system(
        s.system(), np.flatnonzero(chosen), charges=charges[chosen], pair_sigma_scale=1.05, pair_epsilon_scale=1.07
    )
    yield Case(system, s.positions, energy)


def _wall(_: Specimen) -> Iterator[Case]:
    s = Specimen(None)
    middle = s.centres(s.positions).mean(axis=0)

    def energy(x: Floats) -> Any:
        return 100 / 2 * (np.maximum(np.linalg.norm(s.centres(x) - middle, axis=1) - 1.0, 0) ** 2).sum()

    yield Case(with_wall(s.system(pairs=False), s.positions, radius=1.0, stiffness=100), s.positions, energy)


def _restraints(_: Specimen) -> Iterator[Case]:
    """Each order parameter has a value in NumPy and a force in OpenMM, which are written apart."""
    s = Specimen(None)
    system = s.system(pairs=False)
    lattice = LatticeParameters(system, s.grid)
    coordinates: list[Any] = [
        Distance([0, 1], 5),
        Angle(0, 4, 13),
        Torsion(0, 4, 13, 50),
        lattice["a"],
        lattice["gamma"],
    ]
    for coordinate in coordinates:
        system.addForce(harmonic_restraint(coordinate.force(system), None, 0))
    yield Case(
        system,
        s.positions,
        lambda x: sum(100 / 2 * (coordinate(x) + 0.5) ** 2 for coordinate in coordinates),
        lambda context: (context.setParameter(STIFFNESS, 100), context.setParameter(CENTRE, -0.5)),
    )


FORCES: dict[str, Callable[[Specimen], Iterator[Case]]] = {
    "Wolf and soft cores": functools.partial(_wolf, backend="openmm"),
    "Wolf and soft cores, numba": functools.partial(_wolf, backend="numba"),
    "cleaving": functools.partial(_cleaving, backend="openmm"),
    "cleaving, numba": functools.partial(_cleaving, backend="numba"),
    "cutoff on whole molecules": _molecular_cutoff,
    "Coulomb-London-Pauli": _clp,
    "GROMOS96 bonded terms": _gromos,
    "solute mixing": _solvation,
    "force groups by species": _species,
    "ghost state": _ghost,
    "wall": _wall,
    "restraints": _restraints,
}


def case_error(case: Case, context: openmm.Context) -> float:
    """The larger of the relative errors in the energy and in the forces.

    The forces are compared with the formula's slope along random directions, in which any atom's error shows.
    """
    context.setPositions(case.positions)
    case.prepare(context)
    state = context.getState(energy=True, forces=True, groups=case.groups)
    energy, forces = state.getPotentialEnergy().value_in_unit(KJ_MOL), state.getForces(True).value_in_unit(KJ_MOL / NM)
    directions = np.random.default_rng(1).normal(size=(4, *forces.shape))
    changes = [case.energy(case.positions - _STEP * d) - case.energy(case.positions + _STEP * d) for d in directions]
    slopes, expected = np.array(changes) / (2 * _STEP), case.energy(case.positions)
    in_forces = np.linalg.norm((directions * forces).sum(axis=(1, 2)) - slopes) / np.linalg.norm(slopes)
    return float(np.maximum(abs(energy - expected) / max(abs(expected), _SMALL_ENERGY), in_forces))


def force_error(name: str, where: DeviceLike) -> float:
    """The largest relative error of one of FORCES. The box is triclinic, but for Reference, which then misses pairs."""
    box = np.diag(np.diag(_TRICLINIC)) if as_device(where).platform == "Reference" else _TRICLINIC
    cases = list(FORCES[name](Specimen(box)))
    context = probe_context(cases[0].system, where)  # they share one System
    return float(np.max([case_error(case, context) for case in cases]))
