"""The nonbonded forces of many copies of molecules, with the terms between species that their force fields state."""

import itertools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import openmm

from openmm_kb.builders.pair_rules import NEGLIGIBLE, Coefficients, PairRules, alike
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.pair_model import PairModel, mix
from openmm_kb.core.units import Floats, Ints

_REMEDY = "take them from one force field, or build the mixture's topology with that force field's own tools"


class Species(NamedTuple):
    name: str
    model: PairModel
    rules: PairRules | None
    copies: int


class _Terms(NamedTuple):
    """Each species' types, numbered through all; tables of c12 and c6; σ and ε if NonbondedForce's rule holds."""

    types: list[Ints]
    tables: Floats
    plain: Floats | None


class _Types(NamedTuple):
    """A species' types, told apart by their names too. `own` has two rows, c12 and c6, for the combination rule."""

    species: Species
    of_atom: Ints
    names: list[str]
    own: Floats
    tables: Floats


def _numbered(types: Sequence[Ints]) -> list[Ints]:
    offsets = itertools.accumulate((each.max() + 1 for each in types), initial=0)
    return [each + offset for each, offset in zip(types, offsets, strict=False)]


def _rule_parameters(model: PairModel, geometric: bool) -> tuple[Floats, Floats] | None:
    """Each type's σ and ε, if the mixing rule gives the model's tables from them."""
    sigma, epsilon = (np.diag(table) for table in model.sigma_epsilon())
    pairs = zip(mix(sigma, epsilon, geometric), (model.c12, model.c6), strict=True)
    return (sigma, epsilon) if all(np.allclose(mixed, own, rtol=1e-6, atol=0) for mixed, own in pairs) else None


def _by_one_rule(models: Sequence[PairModel], geometric: bool) -> _Terms | None:
    found = [parameters for model in models if (parameters := _rule_parameters(model, geometric))]
    if len(found) < len(models):
        return None
    sigma, epsilon = np.hstack(found)
    tables = np.array(mix(sigma, epsilon, geometric))
    return _Terms(
        _numbered([model.types for model in models]), tables, None if geometric else np.array([sigma, epsilon])
    )


def _combined(a: Floats, b: Floats, geometric: bool) -> Floats:
    """Tables of c12 and c6 between two sets of types."""
    if geometric:
        return np.sqrt(np.abs(a[:, :, None] * b[:, None, :]))
    both = np.hstack([a, b])
    well = (both > 0).all(axis=0)
    c12, c6 = np.where(well, both, 1.0)
    return np.array(mix(well * (c12 / c6) ** (1 / 6), well * c6**2 / (4 * c12)))[:, : a.shape[1], a.shape[1] :]


def _types(species: Species) -> _Types:
    """Rules that no longer describe the molecule's System, because the user has changed that, are set aside."""
    model, rules = species.model, species.rules
    if rules and len(rules.types) != len(model.types):
        return _types(species._replace(rules=None))
    keys = list(zip(model.types.tolist(), rules.types if rules else itertools.repeat(""), strict=False))
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    kinds, names = [kind for kind, _ in numbers], [name for _, name in numbers]
    tables = np.array([model.c12, model.c6])[:, kinds][:, :, kinds]
    own = tables.diagonal(0, 1, 2)
    if rules:
        own = np.array([rules.own[name] for name in names]).T
        stated = _combined(own, own, rules.geometric)
        for (i, a), (j, b) in itertools.product(enumerate(names), repeat=2):
            stated[:, i, j] = rules.stated(a, b) or stated[:, i, j]
        if not np.allclose(stated, tables, rtol=1e-5, atol=NEGLIGIBLE):
            return _types(species._replace(rules=None))
    return _Types(species, np.array([numbers[key] for key in keys]), names, own, tables)


def _follows(types: _Types, geometric: bool, but_special: bool = True) -> bool:
    follows = np.isclose(_combined(types.own, types.own, geometric), types.tables, rtol=1e-6, atol=0).all(axis=0)
    rules = types.species.rules
    if rules and but_special:
        if rules.geometric == geometric:
            return True
        follows |= np.array([[rules.stated(a, b) is not None for a in types.names] for b in types.names])
    return bool(follows.all())


def _common_rule(all_types: Sequence[_Types]) -> bool:
    """Whether σ combines by its geometric mean: as the files state, or else as the molecules' own terms show."""
    names = " and ".join(dict.fromkeys(types.species.name for types in all_types))
    stated = {types.species.rules.geometric for types in all_types if types.species.rules}
    fitting = [rule for rule in (False, True) if all(_follows(types, rule) for types in all_types)]
    chosen = [rule for rule in fitting if rule in stated] or fitting
    if not chosen or (len(chosen) == 2 and stated):
        raise InputError(
            f"{names} follow no common Lennard-Jones mixing rule, so the terms between them are unknown; {_REMEDY}"
        )
    if stated - {chosen[0]}:
        mean = "geometric" if chosen[0] else "arithmetic"
        message = f"{names} come with different mixing rules, and σ between them is the {mean} mean; {_REMEDY}"
        warnings.warn(message, KBWarning, stacklevel=2)
    return chosen[0]


def _special(first: _Types, second: _Types) -> dict[tuple[int, int], Coefficients]:
    """The terms that the first species' force field states with the types of the second."""
    rules, other = first.species.rules, second.species.rules
    if rules is None:
        return {}
    names = f"{first.species.name} and {second.species.name}"
    found: dict[tuple[int, int], Coefficients] = {}
    known = set()
    for j, (name, own) in enumerate(zip(second.names, map(tuple, second.own.T), strict=True)):
        if other and alike(rules.own.get(name, own), own):
            known.add(name)
            found |= {(i, j): term for i, a in enumerate(first.names) if (term := rules.stated(a, name))}
    if (
        other is None
        and rules.geometric
        and rules.partners()
        and not _follows(first, rules.geometric, but_special=False)
    ):
        raise InputError(
            f"the force field of {first.species.name} states its terms type by type, with no common mixing rule, so "
            f"those between {names} are unknown; {_REMEDY}"
        )
    for partner in sorted(rules.partners().intersection(rules.own) - known):
        resembles = any(own.all() and alike(rules.own[partner], tuple(own), 0.1) for own in second.own.T)
        if partner in second.names or (resembles and other is None):
            warnings.warn(
                f"the force field of {first.species.name} has special Lennard-Jones terms with its type {partner}, "
                f"which {second.species.name} only resembles, so {names} follow the mixing rule; {_REMEDY}",
                KBWarning,
                stacklevel=2,
            )
            break
    return found


def _as_stated(all_types: Sequence[_Types], geometric: bool) -> _Terms:
    blocks = {(k, k): types.tables for k, types in enumerate(all_types)}
    for (k, a), (m, b) in itertools.combinations(enumerate(all_types), 2):
        if a.species.model is b.species.model:
            blocks[k, m] = blocks[m, k] = a.tables
            continue
        block, special = _combined(a.own, b.own, geometric), _special(a, b)
        for (j, i), term in _special(b, a).items():
            if not alike(special.setdefault((i, j), term), term):
                raise InputError(
                    f"the files of {a.species.name} and {b.species.name} state different Lennard-Jones terms between "
                    f"the types {a.names[i]} and {b.names[j]}; {_REMEDY}"
                )
        for (i, j), term in special.items():
            block[:, i, j] = term
        blocks[k, m], blocks[m, k] = block, block.transpose(0, 2, 1)
    every = range(len(all_types))
    tables = np.block([[blocks[k, m] for m in every] for k in every])
    return _Terms(_numbered([types.of_atom for types in all_types]), tables, None)


def _same(a: _Terms, b: _Terms) -> bool:
    i, j = np.unique([np.hstack(a.types), np.hstack(b.types)], axis=1)
    return np.allclose(a.tables[:, i[:, None], i], b.tables[:, j[:, None], j], rtol=1e-5, atol=0)


def _lennard_jones(species: Sequence[Species]) -> _Terms:
    """In the simplest form that holds the stated terms; NonbondedForce's own is much the fastest."""
    models = [each.model for each in species]
    if len(models) == 1:
        stated = _Terms([models[0].types], np.array([models[0].c12, models[0].c6]), None)
    else:
        all_types = list(map(_types, species))
        stated = _as_stated(all_types, _common_rule(all_types))
    simpler = (_by_one_rule(models, geometric) for geometric in (False, True))
    return next((terms for terms in simpler if terms and _same(terms, stated)), stated)


def stated_tables(species: Sequence[Species]) -> Floats | None:
    """c12 and c6 between the types of all species; None if the molecules' Systems alone imply the same."""
    if len(species) < 2:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KBWarning)  # they are given when the System is built
        stated = _lennard_jones(species)
    models = [each.model for each in species]
    implied = _by_one_rule(models, geometric=False) or _by_one_rule(models, geometric=True)
    return None if implied and _same(implied, stated) else stated.tables


def _table_force(c12: Floats, c6: Floats) -> openmm.CustomNonbondedForce:
    force = openmm.CustomNonbondedForce("acoef(type1, type2)/r^12 - bcoef(type1, type2)/r^6")
    force.addPerParticleParameter("type")
    for name, table in (("acoef", c12), ("bcoef", c6)):
        force.addTabulatedFunction(name, openmm.Discrete2DFunction(*table.shape, table.ravel()))
    return force


def _exception_rows(model: PairModel) -> dict[tuple[int, int], tuple[float, float, float]]:
    rows = {(a, b): (0.0, 1.0, 0.0) for a, b in model.exclusions.tolist()}
    special = model.exceptions
    for (a, b), qq, c12, c6 in zip(
        special.pairs.tolist(), special.charge_products, special.c12, special.c6, strict=True
    ):
        rows[a, b] = (qq, (c12 / c6) ** (1 / 6), c6**2 / (4 * c12)) if c12 else (qq, 1.0, 0.0)
    return rows


def nonbonded_forces(species: Sequence[Species], cutoff: float | None) -> list[openmm.Force]:
    """With PME and the dispersion correction, or with no cutoff for None. Each molecule keeps its own 1-4 terms."""
    all_types, tables, plain = _lennard_jones(species)
    standard = openmm.NonbondedForce()
    table = _table_force(*tables) if plain is None else None
    for each, types in zip(species, all_types, strict=True):
        exceptions = _exception_rows(each.model)
        for _ in range(each.copies):
            offset = standard.getNumParticles()
            for charge, kind in zip(each.model.charges.tolist(), types.tolist(), strict=True):
                sigma, epsilon = (1.0, 0.0) if plain is None else plain[:, kind]
                standard.addParticle(charge, sigma or 1.0, epsilon)
                if table:
                    table.addParticle([kind])
            for (a, b), parameters in exceptions.items():
                standard.addException(a + offset, b + offset, *parameters)
                if table:
                    table.addExclusion(a + offset, b + offset)
    if cutoff is not None:
        standard.setNonbondedMethod(standard.PME)
        standard.setCutoffDistance(cutoff)
        if table:
            table.setNonbondedMethod(table.CutoffPeriodic)
            table.setCutoffDistance(cutoff)
            table.setUseLongRangeCorrection(True)
    return [standard, table] if table else [standard]
