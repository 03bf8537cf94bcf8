"""Short runs that come before shooting: measuring the basins, and forcing a first path between them.

All use Langevin dynamics with the Simulation's time step, on a copy of its System.
"""

import copy
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import openmm

from openmm_kb.core.couplings import is_bath
from openmm_kb.core.errors import InputError, KBWarning, SimulationError
from openmm_kb.core.frames import Frame, Thinned
from openmm_kb.core.internals import bare
from openmm_kb.core.units import BOLTZMANN, KELVIN, Floats, Scalar, count, positive
from openmm_kb.order.basins import Basin, BasinPair, plain_number
from openmm_kb.order.parameters import OrderParameters, evaluate, force_of, select
from openmm_kb.runs.progress import Progress
from openmm_kb.runs.seeds import derive_seed, some_seed
from openmm_kb.runs.workers import Workers
from openmm_kb.sampling.dynamics import Dynamics, Engine, context_of, temperature_of

_FRICTION = 5.0  # 1/ps, to carry off the heat of forcing
_STIFFEST = 0.3  # the default restraint's angular frequency times the time step
_MOVE_EVERY = 5  # steps


def _thermostatted(simulation: Any, kelvin: float, system: openmm.System | None = None) -> Dynamics:
    own = context_of(simulation).getIntegrator()
    if isinstance(own, openmm.BrownianIntegrator):
        integrator = openmm.BrownianIntegrator(kelvin, own.getFriction(), own.getStepSize())
    elif bare(own.getStepSize()) > 0:
        integrator = openmm.LangevinMiddleIntegrator(kelvin, _FRICTION, own.getStepSize())
    else:
        raise InputError(f"the Simulation's {type(own).__name__} has no time step; use one with a fixed step")
    integrator.setConstraintTolerance(own.getConstraintTolerance())
    integrator.setIntegrationForceGroups(own.getIntegrationForceGroups())
    return Dynamics.of(simulation, system=system, integrator=integrator)


def _launched(dynamics: Dynamics, start: Frame, seed: int) -> tuple[Engine, Frame]:
    engine = dynamics.engine(seed)
    start = engine.constrained(start)
    engine.launch(start, engine.draw_velocities(start))
    return engine, start


def _frames(engine: Engine, number: int, interval: int, bar: Progress) -> Iterator[Frame]:
    for _ in range(number):
        frame = engine.advance(interval)
        engine.check_speeds()
        bar.advance(interval)
        yield frame


def measure_basins(
    simulation: Any,
    order_parameters: OrderParameters,
    in_a: Any,
    in_b: Any,
    *,
    steps: int = 5000,
    interval: int = 10,
    sigmas: float = 3.0,
    temperature: Scalar | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> tuple[Basin, Basin]:
    """Basins A and B: the mean ± `sigmas` standard deviations of each order parameter, in a run from each state.

    `order_parameters` is one function or a mapping of them. The first fifth of each run is dropped.
    """
    dynamics = _thermostatted(simulation, temperature_of(simulation, temperature))
    starts = {"A": dynamics.start(simulation, in_a, "in_a"), "B": dynamics.start(simulation, in_b, "in_b")}
    number, seed = count(steps, "steps") // count(interval, "interval"), some_seed(seed)
    if number < 25 or plain_number(sigmas, "sigmas") <= 0:
        raise InputError("sigmas must be positive, and steps at least 25 intervals")
    if callable(order_parameters) and not isinstance(order_parameters(starts["A"].positions, starts["A"].box), Mapping):
        order_parameters = {"the order parameter": order_parameters}
    names = evaluate(order_parameters, starts["A"].positions, starts["A"].box)
    if not names:
        raise InputError("order_parameters is empty")
    functions = {name: select(order_parameters, name) for name in names}
    basins = []
    with Workers(1), Progress("Measuring basins", 2 * number * interval, show=progress) as bar:
        for label, start in starts.items():
            engine, _ = _launched(dynamics, start, derive_seed(seed, label))
            rows = [evaluate(order_parameters, f.positions, f.box) for f in _frames(engine, number, interval, bar)]
            ranges = [
                _range(function, np.array([row[name] for row in rows[number // 5 :]]), sigmas, f"{name} in {label}")
                for name, function in functions.items()
            ]
            basins.append(reduce(Basin.__and__, ranges))
    BasinPair(*basins)
    return basins[0], basins[1]


def _range(function: Any, values: Floats, sigmas: float, what: str) -> Basin:
    if not np.isfinite(values).all():
        raise InputError(f"{what} is sometimes NaN or infinite, so it cannot define a basin")
    if period := getattr(function, "period", None):
        centre = np.angle(np.exp(2j * np.pi * values / period).mean()) * period / (2 * np.pi)
        values = centre + (values - centre + period / 2) % period - period / 2
    first, *_, last = np.array_split(values, 4)
    if abs(first.mean() - last.mean()) > 3 * (first.std() + last.std()) > 0:
        warnings.warn(
            f"{what} drifted from {first.mean():.4g} to {last.mean():.4g}, so the run may have left its basin; "
            "equilibrate the start, or use fewer steps",
            KBWarning,
            stacklevel=2,
        )
    reach = sigmas * values.std(ddof=1)
    if period and 2 * reach >= period:
        raise InputError(f"{what} spreads over its whole period, so it cannot define a basin; leave it out")
    return Basin(function, values.mean() - reach, values.mean() + reach)


def steered_path(
    simulation: Any,
    coordinate: Any,
    end: Scalar,
    *,
    start: Any = None,
    steps: int = 10_000,
    frames: int = 200,
    force_constant: Scalar | None = None,
    temperature: Scalar | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> list[Frame]:
    """The start and `frames` more frames of a run in which a harmonic restraint drags a coordinate steadily to `end`.

    `coordinate` is an order parameter with a gradient, or an OpenMM Force whose energy is the coordinate. A periodic
    one is dragged the way that `end` says: add a period to go the other way round. The restraint is ½ k (q − q₀)²;
    by default k is as stiff as the time step safely allows, but no stiffer than holds q to 1 % of the distance.
    """
    system = copy.deepcopy(context_of(simulation).getSystem())
    force = copy.deepcopy(coordinate) if isinstance(coordinate, openmm.Force) else force_of(coordinate, system)
    period, end = getattr(coordinate, "period", None), plain_number(end, "end")
    steps, frames = count(steps, "steps"), count(frames, "frames")
    if steps < frames or math.isinf(end):
        raise InputError("end must be finite, and steps at least as many as frames")
    if force_constant is not None and not 0 < plain_number(force_constant, "force_constant") < math.inf:
        raise InputError("force_constant must be positive and finite")
    system.addForce(_restraint(force, period, simulation.context.getIntegrator().getIntegrationForceGroups()))
    dynamics = _thermostatted(simulation, temperature_of(simulation, temperature), system)
    start = dynamics.start(simulation, start)
    with Workers(1), Progress("Steering", steps, show=progress) as bar:
        engine, start = _launched(dynamics, start, derive_seed(some_seed(seed), "steer"))
        context = engine.context
        restraint = context.getSystem().getForce(system.getNumForces() - 1)
        (first,) = restraint.getCollectiveVariableValues(context)
        if abs(end - first) < 1e-7:
            raise InputError(f"the coordinate is already at {end:g}; start from the other state")
        if force_constant is None:
            force_constant = _stiffest(engine, first, period)
            if not isinstance(force, openmm.RMSDForce):  # which needs more to squeeze out the thermal motion
                force_constant = min(force_constant, BOLTZMANN * dynamics.temperature * (100 / (end - first)) ** 2)
        context.setParameter("kb_steer_k", plain_number(force_constant, "force_constant"))
        path, done = [start], 0
        for stop in np.linspace(0, steps, frames + 1)[1:].round().astype(int).tolist():
            while done < stop:
                stride = min(_MOVE_EVERY, stop - done)
                done += stride
                context.setParameter("kb_steer_centre", first + (end - first) * done / steps)
                frame = engine.advance(stride)
                bar.advance(stride)
            engine.check_speeds()
            path.append(frame)
        (last,) = restraint.getCollectiveVariableValues(context)
    lag = (last - end + period / 2) % period - period / 2 if period else last - end
    if abs(lag) > 0.25 * abs(end - first):
        message = f"the coordinate went from {first:.4g} to {last:.4g}, not {end:.4g}; raise force_constant or steps"
        warnings.warn(message, KBWarning, stacklevel=2)
    return path


def _restraint(force: openmm.Force, period: float | None, groups: int) -> openmm.Force:
    wrapped = f"d - {float(period)!r}*floor(d/{float(period)!r} + 0.5)" if period else "d"
    restraint = openmm.CustomCVForce(f"0.5*kb_steer_k*({wrapped})^2; d = q - kb_steer_centre")
    restraint.addCollectiveVariable("q", force)
    restraint.addGlobalParameter("kb_steer_k", 0.0)
    restraint.addGlobalParameter("kb_steer_centre", 0.0)
    restraint.setForceGroup(next(group for group in range(32) if groups >> group & 1))
    return restraint


def _stiffest(engine: Engine, value: float, period: float | None) -> float:
    """The force constant at which the restraint's own vibration is still well resolved by the time step."""
    offset, pull = period / 4 if period else 1.0, 1000.0
    engine.context.setParameter("kb_steer_centre", value + offset)
    free = engine.forces()
    engine.context.setParameter("kb_steer_k", pull / offset)
    mobility = float((((engine.forces() - free) / pull) ** 2 * engine.inverse_masses).sum())
    if not mobility > 1e-12:
        raise InputError("the coordinate has no gradient at the start, so a restraint cannot move it")
    timestep = engine.dynamics.timestep
    if isinstance(engine.integrator, openmm.BrownianIntegrator):
        return _STIFFEST * bare(engine.integrator.getFriction()) / (timestep * mobility)
    return (_STIFFEST / timestep) ** 2 / mobility


def targeted_path(
    simulation: Any,
    target: Any,
    *,
    atoms: Sequence[int] | None = None,
    start: Any = None,
    steps: int = 10_000,
    frames: int = 200,
    force_constant: Scalar | None = None,
    temperature: Scalar | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> list[Frame]:
    """A `steered_path` that brings the best-fit RMSD of `atoms` from the configuration `target` down to zero.

    By default the atoms are all but hydrogens, virtual sites and water.
    """
    dynamics = _thermostatted(simulation, temperature_of(simulation, temperature))
    if target is None:
        raise InputError("target must be a configuration")
    target = dynamics.start(simulation, target, "target")
    if atoms is None:
        left_out = {
            atom.index
            for atom in simulation.topology.atoms()
            if atom.residue.name == "HOH" or (atom.element is not None and atom.element.atomic_number == 1)
        }
        atoms = [index for index in np.flatnonzero(dynamics.masses).tolist() if index not in left_out]
    atoms = [count(atom, "each of atoms", 0) for atom in atoms]
    if len(set(atoms)) < max(3, len(atoms)) or max(atoms) >= len(dynamics.masses):
        raise InputError(f"atoms must be at least three different indices below {len(dynamics.masses)}")
    return steered_path(
        simulation,
        openmm.RMSDForce(target.positions, atoms),
        0.0,
        start=start,
        steps=steps,
        frames=frames,
        force_constant=force_constant,
        temperature=temperature,
        seed=seed,
        progress=progress,
    )


def melting_path(
    simulation: Any,
    temperature: Scalar,
    until: Basin,
    *,
    start: Any = None,
    steps: int = 100_000,
    interval: int = 50,
    frames: int = 500,
    seed: int | None = None,
    progress: bool = True,
) -> list[Frame]:
    """A run at a high `temperature` and constant volume, as far as its first frame in the basin `until`.

    It checks every `interval` steps, keeps at most `frames` evenly spaced frames, and gives up after `steps`.
    """
    if not isinstance(until, Basin):
        raise InputError(f"until must be the Basin of the melt, not {until!r}")
    system = copy.deepcopy(context_of(simulation).getSystem())
    for index in reversed(range(system.getNumForces())):
        if is_bath(system.getForce(index)):
            system.removeForce(index)
    dynamics = _thermostatted(simulation, positive(temperature, KELVIN, "temperature"), system)
    start, path = dynamics.start(simulation, start), Thinned(count(frames, "frames", 3) - 1)
    number = math.ceil(count(steps, "steps") / count(interval, "interval"))
    if until.contains(start.positions, start.box):
        raise InputError("the start already lies in the basin `until`; start from the crystal")
    with Workers(1), Progress("Melting", number * interval, show=progress) as bar:
        engine, start = _launched(dynamics, start, derive_seed(some_seed(seed), "melt"))
        path.append(start)
        for frame in _frames(engine, number, interval, bar):
            if until.contains(frame.positions, frame.box):
                bar.update(total=bar.done)
                return [*path.frames, frame]
            path.append(frame)
    raise SimulationError(f"{steps} steps at {dynamics.temperature:g} K never reached {until}; raise either of them")
