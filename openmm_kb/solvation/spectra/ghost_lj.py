"""New Lennard-Jones parameters for some atoms, in whichever force the force field keeps them."""

import copy
import warnings
from dataclasses import dataclass

import numpy as np
import openmm

from openmm_kb.core.errors import InputError, KBWarning, UnsupportedForceError
from openmm_kb.core.formulas import expand, powers_of_r
from openmm_kb.core.internals import bare
from openmm_kb.core.molecules import Molecules
from openmm_kb.core.pair_model import PairModel, lennard_jones, mix
from openmm_kb.core.read_pair_model import force_label, read_pair_model
from openmm_kb.core.units import Bools, Floats, Ints

PAIR_SCALING_NAME = "GhostPairScaling"
SECOND_SYSTEM = "build the ghost state as a second System instead"
_TOLERANCE = 1e-5  # force-field files round their tables


def _carriers(system: openmm.System, model: PairModel) -> dict[int, PairModel]:
    """The forces that hold Lennard-Jones terms, by index, each with its own model."""
    alone = {k: read_pair_model(system, skip=set(model.forces) - {k}) for k in model.forces}
    return {k: each for k, each in alone.items() if each.c12.any() or each.c6.any()}


def table_force(like: openmm.Force, types: Ints, c12: Floats, c6: Floats, exclusions: Ints) -> openmm.Force:
    """A force with these tables, and with the cutoff, switching and dispersion correction of `like`."""
    force = openmm.CustomNonbondedForce("acoef(type1, type2)/r^12 - bcoef(type1, type2)/r^6")
    force.addPerParticleParameter("type")
    for name, table in (("acoef", c12), ("bcoef", c6)):
        force.addTabulatedFunction(name, openmm.Discrete2DFunction(*table.shape, table.ravel().tolist()))
    for kind in types.tolist():
        force.addParticle([kind])
    for pair in exclusions.tolist():
        force.addExclusion(*pair)
    standard = isinstance(like, openmm.NonbondedForce)
    force.setNonbondedMethod(
        force.CutoffPeriodic if like.usesPeriodicBoundaryConditions() else like.getNonbondedMethod()
    )
    force.setCutoffDistance(like.getCutoffDistance())
    force.setUseSwitchingFunction(like.getUseSwitchingFunction())
    force.setSwitchingDistance(like.getSwitchingDistance())
    force.setUseLongRangeCorrection(like.getUseDispersionCorrection() if standard else like.getUseLongRangeCorrection())
    force.setForceGroup(like.getForceGroup())
    force.setName(like.getName())
    return force


def _combined(own: Floats, geometric: bool) -> Floats:
    """Tables of c12 and c6 from each type's own two."""
    if geometric:
        return np.sqrt(np.abs(own[:, :, None] * own[:, None, :]))
    return np.array(mix(*_sigma_epsilon(own)))


def _sigma_epsilon(own: Floats) -> tuple[Floats, Floats]:
    well = (own > 0).all(axis=0)
    c12, c6 = np.where(well, own, 1.0)
    return well * (c12 / c6) ** (1 / 6), well * c6**2 / (4 * c12)


def _on_rule(model: PairModel, geometric: bool) -> Bools:
    tables = np.array([model.c12, model.c6])
    return np.isclose(_combined(tables.diagonal(0, 1, 2), geometric), tables, rtol=_TOLERANCE, atol=0).all(axis=0)


def _is_geometric(force: openmm.CustomNonbondedForce, model: PairModel) -> bool | None:
    """Whether σ combines by its geometric mean or by its arithmetic one; None if the force does not show which."""
    votes = int(_on_rule(model, True).sum()) - int(_on_rule(model, False).sum())
    if votes or force.getNumTabulatedFunctions():
        return votes > 0 if votes else None
    trial, probe = openmm.System(), copy.deepcopy(force)  # all σ are alike, so ask the formula about another
    row = force.getParticleParameters(int(model.c12.diagonal()[model.types].argmax()))
    probe.addParticle([value * (1.2 + 0.3 * k) for k, value in enumerate(row)])
    for _ in range(probe.getNumParticles()):
        trial.addParticle(1.0)
    trial.addForce(probe)
    return next((rule for rule in (True, False) if _on_rule(read_pair_model(trial), rule).all()), None)


def one_four_forces(system: openmm.System) -> dict[int, tuple[Ints, Floats]]:
    """The CustomBondForces that are 12-6 Lennard-Jones terms, by index, with their pairs and their c12 and c6."""
    found = {}
    for index, force in enumerate(system.getForces()):
        if not isinstance(force, openmm.CustomBondForce) or not force.getNumBonds():
            continue
        if not (powers := powers_of_r(force.getEnergyFunction())) or max(powers) >= 0:
            continue
        if force.getNumGlobalParameters() or set(powers) - {-12, -6}:
            raise UnsupportedForceError(f"cannot change the pair terms in {force_label(force)}; {SECOND_SYSTEM}")
        rows = np.array([[a, b, *p] for a, b, p in map(force.getBondParameters, range(force.getNumBonds()))])
        names = {force.getPerBondParameterName(k): column for k, column in enumerate(rows.T[2:])}
        series = expand(force.getEnergyFunction(), names, {})
        c12, c6 = (np.broadcast_to(series.get(power, 0.0), len(rows)) for power in (-12, -6))
        found[index] = rows[:, :2].astype(np.int64), np.array([c12, -c6])
    return found


@dataclass(frozen=True)
class _Change:
    """Each atom's σ and ε before and after, and the pairs of `types` that follow the mixing rule."""

    before: Floats
    after: Floats
    geometric: bool
    types: Ints
    on_rule: Bools

    def factors(self, a: Ints, b: Ints) -> tuple[Floats, Floats]:
        """The factors on σ and on ε of these pairs."""
        sigma, epsilon = np.divide(self.after, self.before, out=np.ones_like(self.after), where=self.before > 0)
        if self.geometric:
            size = np.sqrt(sigma[a] * sigma[b])
        else:
            old, new = (each[0, a] + each[0, b] for each in (self.before, self.after))
            size = np.divide(new, old, out=np.ones_like(new), where=old > 0)
        follows = self.on_rule[self.types[a], self.types[b]]
        return np.where(follows, size, 1.0), np.where(follows, np.sqrt(epsilon[a] * epsilon[b]), 1.0)


class AtomicParameters:
    """`values` holds each atom's σ and ε as two rows; `apply` writes new ones into the System, in place."""

    def __init__(self, system: openmm.System, model: PairModel) -> None:
        carriers = _carriers(system, model)
        if len(carriers) > 1:
            names = " and ".join(force_label(system.getForce(k)) for k in carriers)
            raise UnsupportedForceError(
                f"{names} both hold Lennard-Jones terms, so an atom has no one σ; {SECOND_SYSTEM}"
            )
        self._system = system
        self._index, self._model = next(iter(carriers.items()), (model.forces[0], model))
        force = system.getForce(self._index)
        self._own = np.array([self._model.c12.diagonal(), self._model.c6.diagonal()])[:, self._model.types]
        if isinstance(force, openmm.NonbondedForce):
            rows = map(force.getParticleParameters, range(force.getNumParticles()))
            self.values = np.array([[bare(sigma), bare(epsilon)] for _, sigma, epsilon in rows]).T
        else:
            self.values = np.array(_sigma_epsilon(self._own))

    def apply(self, atoms: Ints, values: Floats) -> None:
        force, after = self._system.getForce(self._index), self.values.copy()
        after[:, atoms] = values
        if len(odd := atoms[self._own[:, atoms].any(axis=0) & (self.values[1, atoms] == 0)]):
            raise InputError(f"atom {odd[0]} has a potential without a well, so no σ or ε to change; {SECOND_SYSTEM}")
        if isinstance(force, openmm.NonbondedForce):
            for atom in atoms.tolist():
                force.setParticleParameters(atom, force.getParticleParameters(atom)[0], *after[:, atom])
            change = _Change(self.values, after, False, np.zeros_like(self._model.types), np.ones((1, 1), dtype=bool))
        else:
            change = self._replace_table(force, atoms, after)
        self._scale_one_four(change, atoms)

    def _replace_table(self, force: openmm.CustomNonbondedForce, atoms: Ints, after: Floats) -> _Change:
        model, geometric = self._model, _is_geometric(force, self._model)
        if geometric is None and not np.array_equal(after[0], self.values[0]):
            raise InputError(f"{force_label(force)} does not show the rule by which σ combines; {SECOND_SYSTEM}")
        geometric, own = bool(geometric), self._own.copy()
        own[:, atoms] = lennard_jones(*after[:, atoms])
        _, examples, types = np.unique(np.vstack([model.types, own]), axis=1, return_index=True, return_inverse=True)
        old, on_rule = np.ix_(model.types[examples], model.types[examples]), _on_rule(model, geometric)
        shift = _combined(own[:, examples], geometric) - _combined(self._own[:, examples], geometric)
        if fixed := int(np.triu((shift != 0).any(axis=0) & ~on_rule[old]).sum()):
            warnings.warn(
                f"{fixed} pairs of atom types with a changed atom have Lennard-Jones terms of their own (NBFIX), "
                f"which stay as they are; to change those too, use the pair scales or {SECOND_SYSTEM}",
                KBWarning,
                stacklevel=5,
            )
        c12, c6 = np.array([model.c12[old], model.c6[old]]) + shift * on_rule[old]
        self._system.addForce(table_force(force, types.ravel(), c12, c6, model.exclusions))
        self._system.removeForce(self._index)
        return _Change(self.values, after, geometric, model.types, on_rule)

    def _scale_one_four(self, change: _Change, atoms: Ints) -> None:
        chosen = set(atoms.tolist())
        for force in self._system.getForces():
            for k in range(force.getNumExceptions() if isinstance(force, openmm.NonbondedForce) else 0):
                a, b, product, sigma, epsilon = force.getExceptionParameters(k)
                if bare(epsilon) and {a, b} & chosen:
                    size, depth = change.factors(np.array([a]), np.array([b]))
                    force.setExceptionParameters(k, a, b, product, sigma * size[0], epsilon * depth[0])
        for index, (pairs, (c12, c6)) in reversed(one_four_forces(self._system).items()):
            size, depth = change.factors(*pairs.T)
            if (size != 1).any() or (depth != 1).any():
                old, new = self._system.getForce(index), openmm.CustomBondForce("c12/r^12 - c6/r^6")
                new.addPerBondParameter("c12")
                new.addPerBondParameter("c6")
                for pair, *row in zip(pairs.tolist(), c12 * depth * size**12, c6 * depth * size**6, strict=True):
                    new.addBond(*pair, row)
                new.setUsesPeriodicBoundaryConditions(old.usesPeriodicBoundaryConditions())
                new.setForceGroup(old.getForceGroup())
                new.setName(old.getName())
                self._system.addForce(new)
                self._system.removeForce(index)


def add_pair_scaling(system: openmm.System, molecules: Molecules, atoms: Ints, sigma: float, epsilon: float) -> None:
    """Multiply σ and ε between these atoms and those of other molecules, by adding a force with the difference."""
    others = np.flatnonzero(~np.isin(molecules.of_atom, molecules.of_atom[atoms]))
    added = False
    for index, model in _carriers(system, read_pair_model(system)).items():
        like = system.getForce(index)
        if isinstance(like, openmm.NonbondedForce) and like.getNonbondedMethod() == like.LJPME:
            raise InputError("LJPME has no parameters for single pairs; use sigma_scale and epsilon_scale, or PME")
        acting = (model.c12 != 0) | (model.c6 != 0)
        partners = others[acting[model.types[atoms]].any(axis=0)[model.types[others]]]
        if len(partners):
            c12, c6 = (epsilon * sigma**12 - 1) * model.c12, (epsilon * sigma**6 - 1) * model.c6
            force = table_force(like, model.types, c12, c6, model.exclusions)
            force.addInteractionGroup(atoms.tolist(), partners.tolist())
            force.setName(PAIR_SCALING_NAME)
            system.addForce(force)
            added = True
    if not added:
        raise InputError("the atoms have no Lennard-Jones terms with other molecules, so there are no pairs to scale")
