"""The Hamiltonian as OpenMM's custom forces, which run on every platform."""

import re

import numpy as np
import openmm

from openmm_kb.core.pair_model import PairModel, mix
from openmm_kb.core.units import COULOMB, Floats
from openmm_kb.forces.cut import PROBE_COULOMB, PROBE_LJ, CutPlane
from openmm_kb.forces.hamiltonian import PAIR_FORCE_NAME, Hamiltonian, force_range
from openmm_kb.forces.pair_terms import switch_start
from openmm_kb.forces.soft_core import core_series, lj_core_radii, polynomial
from openmm_kb.forces.wolf import excluded_expression, self_energy


def _mixing_rule(model: PairModel) -> tuple[str, dict[str, Floats]] | None:
    """Definitions of σ and ε and the values that they need for each type, if the tables follow a mixing rule."""
    if model.c4 is not None:
        return None
    sigma, epsilon = (table.diagonal() for table in model.sigma_epsilon())
    sigma = np.where(sigma > 0, sigma, 0.1)
    for geometric in (False, True):
        if np.allclose(mix(sigma, epsilon, geometric), (model.c12, model.c6), rtol=1e-9, atol=0):
            rule = f"sigma=size1{'*' if geometric else '+'}size2; epsilon=depth1*depth2"
            return rule, {"size": np.sqrt(sigma) if geometric else sigma / 2, "depth": np.sqrt(epsilon)}
    return None


def _lennard_jones(hamiltonian: Hamiltonian, force: openmm.CustomNonbondedForce) -> tuple[str, dict[str, Floats]]:
    """The expression with its definitions, and the per-particle values for each type. Tables go into `force`."""
    model, core = hamiltonian.model, hamiltonian.soft_core
    if rule := _mixing_rule(model):
        return f"{'4*epsilon*((sigma/r)^6-1)*(sigma/r)^6' if core is None else core.expression()}; {rule[0]}", rule[1]
    tables = {"repulsion": model.c12, "attraction": model.c6}
    energy = "repulsion/r^12-attraction/r^6"
    if core is not None:
        edge = lj_core_radii(core, model)
        tables = {"repulsion": model.c12 / edge**12, "attraction": model.c6 / edge**6, "scale": edge**-2}
        inside = f"repulsion*{polynomial(core_series(-12), 'x')}-attraction*{polynomial(core_series(-6), 'x')}"
        outside = "(repulsion*y-attraction)*y"
        if model.c4 is not None:
            tables["polarization"] = model.c4 / edge**4
            inside, outside = f"{inside}-polarization*{polynomial(core_series(-4), 'x')}", f"{outside}-polarization/x^2"
        energy = f"select(step(1-x), {inside}, {outside}); y=(1/x)^3; x=scale*r^2"
    elif model.c4 is not None:
        tables["polarization"], energy = model.c4, f"{energy}-polarization/r^4"
    for name, table in tables.items():
        force.addTabulatedFunction(f"{name}_of", openmm.Discrete2DFunction(*table.shape, table.ravel().tolist()))
        energy += f"; {name}={name}_of(type1, type2)"
    return energy, {"type": np.arange(len(model.c12), dtype=float)}


def _pair_force(hamiltonian: Hamiltonian, cut: CutPlane | None) -> openmm.CustomNonbondedForce:
    model, wolf = hamiltonian.model, hamiltonian.wolf
    force = openmm.CustomNonbondedForce("")
    terms, definitions, values = [], [], {"charge": model.charges}

    def add(name: str, energy: str, cutoff: float, probe: str) -> None:
        weight = "" if cut is None else cut.weight_expression(probe) + "*"
        terms.append(weight + (name if cutoff == hamiltonian.cutoff else f"step({cutoff!r}-r)*{name}"))
        definitions.append(f"{name}={energy}")

    if hamiltonian.charged:
        energy = wolf.expression(soft_core=hamiltonian.soft_core)
        add("coulomb", f"charge1*charge2*{energy}", wolf.cutoff, PROBE_COULOMB)
    if hamiltonian.has_lj:
        energy, by_type = _lennard_jones(hamiltonian, force)
        values |= {name: column[model.types] for name, column in by_type.items()}
        add("lj", energy, hamiltonian.lj_cutoff, PROBE_LJ)
    force.setEnergyFunction("; ".join(["+".join(terms) or "0", *definitions]))
    for name in values:
        force.addPerParticleParameter(name)
    for row in np.column_stack(list(values.values())).tolist():
        force.addParticle(row)
    for pair in model.exclusions.tolist():
        force.addExclusion(*pair)
    force.setNonbondedMethod(force.CutoffPeriodic if hamiltonian.periodic else force.CutoffNonPeriodic)
    force.setCutoffDistance(hamiltonian.cutoff)
    if cut is not None:
        cut.attach(force)
    return force


def bond_force(energy: str, pairs: np.ndarray, values: dict[str, Floats], periodic: bool) -> openmm.CustomBondForce:
    force = openmm.CustomBondForce(energy)
    for name in values:
        force.addPerBondParameter(name)
    for pair, row in zip(pairs.tolist(), np.column_stack(list(values.values())).tolist(), strict=True):
        if any(row):
            force.addBond(*pair, row)
    force.setUsesPeriodicBoundaryConditions(periodic)
    return force


def portable_forces(hamiltonian: Hamiltonian, cut: CutPlane | None) -> list[openmm.Force]:
    """The pair force, and the terms of excluded pairs, of exceptions and of each charge with itself."""
    model, special, periodic = hamiltonian.model, hamiltonian.model.exceptions, hamiltonian.periodic
    forces = {PAIR_FORCE_NAME: _pair_force(hamiltonian, cut)}
    if len(special.pairs):
        values = {"qq": COULOMB * special.charge_products, "c12": special.c12, "c6": special.c6}
        forces["WolfExceptions"] = bond_force("qq/r+c12/r^12-c6/r^6", special.pairs, values, periodic)
    if (products := model.charges[model.exclusions].prod(axis=1)).any():
        energy = f"qq*{excluded_expression(hamiltonian.wolf)}"
        forces["WolfExclusions"] = bond_force(energy, model.exclusions, {"qq": products}, periodic)
    if hamiltonian.charged:
        forces["WolfSelfEnergy"] = openmm.CustomExternalForce(repr(self_energy(hamiltonian.wolf, model.charges)))
        forces["WolfSelfEnergy"].addParticle(0, [])
    for name, force in forces.items():
        force.setName(name)
    return list(forces.values())


def _with_own_cutoff(force: openmm.CustomNonbondedForce, longest: float) -> str:
    """The force's expression with its cutoff and switching function written in, for use up to `longest`.

    Beyond `longest`, only the long-range correction reads it. There it holds all that was cut off, stretched outwards
    and scaled so that its integral over space is the same.
    """
    cutoff, switch, expression = force_range(force), switch_start(force), force.getEnergyFunction()
    corrected = force.getUseLongRangeCorrection() and force.usesPeriodicBoundaryConditions()
    r = "r_own" if corrected else "r"
    energy, separator, definitions = re.sub(r"\br\b", r, expression).partition(";")
    fade = (
        "1" if switch is None else polynomial([1, 0, 0, -10, 15, -6], f"max(0, ({r}-{switch!r})/{cutoff - switch!r})")
    )
    if not corrected:
        energy = energy if switch is None else f"({energy})*{fade}"
        return f"select(step(r-{cutoff!r}), 0, {energy}){separator}{definitions}"
    shrink = (cutoff if switch is None else switch) / longest
    statements = [
        f"({energy})*select(is_tail, {shrink**3!r}*(1-part_kept), part_kept)",
        definitions.strip("; "),
        f"part_kept=select(step(r_own-{cutoff!r}), 0, {fade})",
        f"r_own=select(is_tail, {shrink!r}*r, r)",
        f"is_tail=step(r-{longest * (1 + 1e-6)!r})",  # a little further, so that rounding brings no real pair there
    ]
    return "; ".join(filter(None, statements))


def share_cutoff(system: openmm.System, group: int) -> None:
    """Give a group's custom pair forces one cutoff, as GPUs demand, by moving the shorter ones into the expressions."""
    forces = [
        force
        for force in system.getForces()
        if isinstance(force, openmm.CustomNonbondedForce)
        and force.getForceGroup() == group
        and force.getNonbondedMethod() != force.NoCutoff
    ]
    longest = max(map(force_range, forces))
    for force in forces:
        if force_range(force) != longest:
            force.setEnergyFunction(_with_own_cutoff(force, longest))
            force.setUseSwitchingFunction(False)
            force.setCutoffDistance(longest)
