"""A request for a liquid, checked before any work: what goes into its box, what it will cost, and its dynamics."""

import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import openmm
from openmm import app, unit

from openmm_kb.builders.assemble import Contents, assemble, terms_between
from openmm_kb.builders.liquid import MAX_ATOMS
from openmm_kb.builders.packing import liquid_volume, pack, positions_of
from openmm_kb.builders.templates import Molecule, MoleculeLike, is_water, load_molecule, named_apart, water_for
from openmm_kb.builders.water import load_solvent
from openmm_kb.core import units
from openmm_kb.core.box import state_box, volume
from openmm_kb.core.errors import InputError, KBWarning, SimulationError
from openmm_kb.core.interrupts import raise_if_interrupted
from openmm_kb.core.molecules import particle_masses
from openmm_kb.core.read_pair_model import read_pair_model
from openmm_kb.core.units import AVOGADRO, BAR, G_CM3, KELVIN, NM, PS, Floats, Scalar, positive
from openmm_kb.runs.contexts import dynamics_context
from openmm_kb.runs.minimize import minimize
from openmm_kb.runs.plan import Stage, time_per_step
from openmm_kb.runs.progress import Progress
from openmm_kb.runs.seeds import derive_seed

MOLAR = 1e24 / AVOGADRO  # mol/L in one molecule/nm³
_TIMESTEP, _SAMPLE_STEPS, _BAROSTAT_STEPS = 0.002, 50, 10
_MEASURING_PS = 10.0
_TIMED_ATOMS = 10_000  # a larger liquid is timed on a sample of this size
_COOLINGS, _COOLING_STEPS = 8, 25  # a polar liquid gives off much heat just after it is packed
_BYTES_PER_ATOM = 900  # mostly system.xml

_Platform: TypeAlias = str | openmm.Platform | None


@dataclass(frozen=True)
class Conditions:
    temperature: float
    pressure: float
    equilibration: float
    cutoff: float


@contextmanager
def _explained_failure() -> Iterator[None]:
    try:
        yield
    except openmm.OpenMMException as error:
        raise_if_interrupted(error)
        remedy = "use more molecules or a shorter cutoff" if "box size" in str(error) else "check the force field"
        raise SimulationError(f"the liquid failed while equilibrating ({error}); {remedy}") from error


def _samples(duration: float) -> int:
    return math.ceil(duration / (_TIMESTEP * _SAMPLE_STEPS) - 1e-9)


def _solvent_count(count: int, molarity: float, solute_volume: float, solvent_volume: float) -> int:
    needed = round(count * (MOLAR / molarity - solute_volume) / solvent_volume)
    if needed < 1:
        raise InputError(f"{molarity:g} M leaves no room for solvent: the pure solute is {MOLAR / solute_volume:.1f} M")
    return needed


@dataclass(frozen=True, eq=False)
class LiquidRecipe:
    """The solute and perhaps a solvent, their numbers, and the volume in nm³ that is allowed for one of each."""

    kinds: list[Molecule]
    counts: list[int]
    volumes: Floats
    conditions: Conditions
    molarity: float | None
    density: float | None

    @property
    def contents(self) -> Contents:
        return list(zip(self.kinds, self.counts, strict=True))

    @property
    def atoms(self) -> int:
        return sum(copies * molecule.system.getNumParticles() for molecule, copies in self.contents)

    @property
    def side(self) -> float:
        return float(self.volumes @ self.counts) ** (1 / 3)

    @property
    def disk(self) -> float:
        return _BYTES_PER_ATOM * self.atoms

    @property
    def _measuring_time(self) -> float:
        """For a molarity, a first short run measures the volume that was guessed."""
        return 0.0 if self.molarity is None else min(_MEASURING_PS, self.conditions.equilibration)

    def inputs(self) -> dict[str, Any]:
        """All that the stored liquid depends on."""
        systems = [kind.system for kind in self.kinds]
        amounts = {"counts": self.counts, "molarity": self.molarity, "density": self.density}
        return {"molecules": systems, **amounts, **vars(self.conditions), **terms_between(self.kinds)}

    def _packed(self, seed: int) -> Floats:
        return pack(self.contents, self.side, derive_seed(seed, "packing"))

    def _started(self, packed: Floats, seed: int, platform: _Platform) -> openmm.Context:
        """Minimized, and ready to run at constant pressure."""
        temperature = self.conditions.temperature
        _, system = assemble(self.contents, self.side * np.eye(3), cutoff=self.conditions.cutoff)
        system.addForce(openmm.MonteCarloBarostat(self.conditions.pressure, temperature, _BAROSTAT_STEPS))
        integrator = openmm.LangevinMiddleIntegrator(temperature, 2.0, _TIMESTEP)
        context = dynamics_context(system, integrator, platform, seed=derive_seed(seed, "dynamics"))
        context.setPositions(packed)
        context.computeVirtualSites()
        minimize(context, 50, 100.0)
        context.setVelocitiesToTemperature(temperature, derive_seed(seed, "velocities"))
        return context

    def _run(self, duration: float, seed: int, platform: _Platform, progress: bool) -> dict[str, Any]:
        samples, volumes = _samples(duration), []
        mass = sum(copies * particle_masses(kind.system).sum() for kind, copies in self.contents)
        steps = samples * _SAMPLE_STEPS
        with Progress("Packing and equilibrating", steps, show=progress) as bar, _explained_failure():
            context = self._started(self._packed(seed), seed, platform)
            for _ in range(samples):
                context.getIntegrator().step(_SAMPLE_STEPS)
                volumes.append(volume(state_box(context.getState())))
                bar.advance(_SAMPLE_STEPS, note=f"{G_CM3 * mass / volumes[-1]:.3f} g/cm³")
            state = context.getState(positions=True, enforcePeriodicBox=True)
        return {
            "positions": units.vectors(state.getPositions(asNumpy=True), NM, "the liquid"),
            "box": state_box(state),
            "volumes": np.array(volumes[len(volumes) // 2 :] or [self.side**3]),
            "counts": np.array(self.counts),
        }

    def equilibrate(self, seed: int, platform: _Platform, progress: bool) -> dict[str, Any]:
        """The last positions and box, the volumes of the second half, and the counts."""
        recipe = self
        if self.molarity is not None and self._measuring_time:
            measured = self._run(self._measuring_time, seed, platform, progress)["volumes"].mean()
            volumes = self.volumes * measured / self.side**3
            counts = [self.counts[0], _solvent_count(self.counts[0], self.molarity, *volumes)]
            recipe = replace(self, volumes=volumes, counts=counts)
        return recipe._run(self.conditions.equilibration, seed, platform, progress)

    @functools.cached_property
    def _trials(self) -> list[tuple[Floats, Floats, float]]:
        """The positions and box of the trial start and the seconds that its packing took, once there is one."""
        return []

    def _trial_context(self, platform: _Platform) -> openmm.Context:
        start = time.perf_counter()
        packed = self._packed(0)
        seconds = time.perf_counter() - start
        with _explained_failure():
            context = self._started(packed, 0, platform)
            for turn in range(1, _COOLINGS + 1):
                context.getIntegrator().step(_COOLING_STEPS)
                context.setVelocitiesToTemperature(self.conditions.temperature, turn)
        positions = context.getState(positions=True).getPositions(asNumpy=True).value_in_unit(NM)
        self._trials[:] = [(np.array(positions), state_box(context.getState()), seconds)]
        return context

    def trial(self, platform: _Platform) -> tuple[app.Topology, openmm.System, Floats, Floats]:
        """Topology, System, positions and box, packed and cooled but not equilibrated, to time later stages on."""
        if not self._trials:
            self._trial_context(platform)
        positions, box, _ = self._trials[0]
        return *assemble(self.contents, box, cutoff=self.conditions.cutoff), positions.copy(), box.copy()

    def stage(self, platform: _Platform) -> Stage:
        """The equilibration as a part of a plan. Its time for a step includes a share of the packing."""
        steps = _SAMPLE_STEPS * (_samples(self._measuring_time) + _samples(self.conditions.equilibration))
        fraction = max(_TIMED_ATOMS / self.atoms, (2.2 * self.conditions.cutoff / self.side) ** 3)
        timed = self if fraction >= 1 else replace(self, counts=[math.ceil(fraction * n) for n in self.counts])

        def prepare() -> Callable[[], int]:
            context = timed._trial_context(platform)

            def stretch() -> int:
                context.getIntegrator().step(_BAROSTAT_STEPS)
                return _BAROSTAT_STEPS

            return stretch

        seconds = time_per_step(prepare)
        packing = timed._trials[0][2] * (2 if self._measuring_time else 1)
        seconds = (seconds + packing / max(steps, 1)) * self.atoms / timed.atoms
        return Stage("Packing and equilibrating the liquid", self.atoms, steps, seconds)


def distinct_solvent(solvent: MoleculeLike, solute: Molecule) -> Molecule:
    """The solvent, renamed if it shares a residue name with the solute, so that `species` can tell them apart."""
    return named_apart([load_solvent(solvent, solute)], [residue.name for residue in solute.topology.residues()])[0]


def _kinds(molecule: MoleculeLike, solvent: MoleculeLike | None) -> list[Molecule]:
    if solvent is None:
        return [load_molecule(molecule)]
    if is_water(molecule):
        solvent = load_molecule(solvent)
        molecule = water_for([solvent])
    solute = load_molecule(molecule)
    return [solute, distinct_solvent(solvent, solute)]


def _warn_of_net_charge(contents: Contents) -> None:
    """One ion alone is a usual solute. More of them repel each other, and no liquid is like that."""
    charges = [(round(read_pair_model(kind.system).charges.sum()), copies) for kind, copies in contents]
    total = sum(charge * copies for charge, copies in charges)
    if total and sum(copies for charge, copies in charges if charge) > 1:
        message = (
            f"the liquid has a net charge of {total:+d} e and no counterions, so its density and energy are those of "
            "no real liquid; use the neutral form of the molecule"
        )
        warnings.warn(message, KBWarning, stacklevel=4)


def checked_liquid(
    molecule: MoleculeLike,
    count: int,
    *,
    solvent: MoleculeLike | None = None,
    solvent_count: int | None = None,
    molarity: Scalar | None = None,
    temperature: Scalar = 298.15,
    pressure: Scalar = 1.01325,
    density: Scalar | None = None,
    equilibration: Scalar = 50.0,
    cutoff: Scalar = 1.0,
) -> LiquidRecipe:
    """Makes all the checks of `build_liquid` on these, its arguments. It runs nothing and writes nothing."""
    conditions = Conditions(
        positive(temperature, KELVIN, "temperature"),
        units.number(pressure, BAR, "pressure"),
        units.number(equilibration, PS, "equilibration"),
        positive(cutoff, NM, "cutoff"),
    )
    if conditions.equilibration < 0:
        raise InputError(f"equilibration must be zero or more ps, not {conditions.equilibration:g}")
    if (solvent is not None) != (solvent_count is not None) + (molarity is not None):
        raise InputError("a solution needs a solvent and one of solvent_count and molarity; a pure liquid needs none")
    kinds, counts = _kinds(molecule, solvent), [units.count(count, "count")]
    if density is None:
        volumes = np.array([liquid_volume(kind) for kind in kinds])
    else:
        density = positive(density, unit.gram / unit.centimeter**3, "density")
        volumes = G_CM3 * np.array([particle_masses(kind.system).sum() for kind in kinds]) / density
    if molarity is not None:
        molarity = positive(molarity, unit.molar, "molarity")
        counts.append(_solvent_count(count, molarity, *volumes))
    elif solvent is not None:
        counts.append(units.count(solvent_count, "solvent_count"))
    recipe = LiquidRecipe(kinds, counts, volumes, conditions, molarity, density)
    if recipe.atoms > MAX_ATOMS:
        raise InputError(f"that liquid would have {recipe.atoms:,} atoms; the limit is {MAX_ATOMS:,}")
    for kind in kinds:
        positions_of(kind)
    assemble([(kind, 1) for kind in kinds], recipe.side * np.eye(3), cutoff=conditions.cutoff)
    _warn_of_net_charge(recipe.contents)
    return recipe
