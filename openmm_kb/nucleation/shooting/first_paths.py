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

from openmm_kb.core.computations import original_system
from openmm_kb.core.couplings import is_bath
from openmm_kb.core.errors import InputError, KBWarning, SimulationError
from openmm_kb.core.frames import Frame, Thinned
from openmm_kb.core.internals import bare
from openmm_kb.core.names import standard_residue
from openmm_kb.core.units import BOLTZMANN, KELVIN, Floats, Scalar, count, positive
from openmm_kb.nucleation.shooting.restraint import (
    CENTRE,
    STIFFNESS,
    coordinate_force,
    restrained_system,
    restrained_value,
    values_at,
)
from openmm_kb.order.basins import Basin, BasinPair, plain_number
from openmm_kb.order.parameters import OrderParameters, evaluate, select
from openmm_kb.runs.progress import Progress
from openmm_kb.runs.seeds import derive_seed, some_seed
from openmm_kb.runs.workers import Workers
from openmm_kb.sampling.dynamics import Dynamics, Engine
from openmm_kb.sampling.langevin import thermostatted, time_step_of
from openmm_kb.sampling.temperatures import context_of, temperature_of

_STIFFEST = 0.3  # the default restraint's angular frequency times the time step
_MOVE_EVERY = 5  # steps
_CHECK_EVERY = 100  # steps between looks at the velocities


def _temperature(simulation: Any, given: Scalar | None, user: str) -> float:
    """An unsuitable integrator is named before a missing temperature is."""
    time_step_of(simulation, user)
    return temperature_of(simulation, given)


def _launched(dynamics: Dynamics, start: Frame, seed: int) -> tuple[Engine, Frame]:
    engine = dynamics.engine(seed)
    start = engine.constrained(start)
    engine.launch(start, engine.draw_velocities(start))
    return engine, start


def _frames(engine: Engine, number: int, interval: int, bar: Progress) -> Iterator[Frame]:
    for index in range(1, number + 1):
        frame = engine.advance(interval)
        if index * interval % _CHECK_EVERY < interval or index == number:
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

    The runs are Langevin dynamics, and the first fifth of each is dropped. A run that drifts is warned of.

    Args:
        simulation: An `openmm.app.Simulation`. It is copied, never stepped, and its reporters are not called.
        order_parameters: One function `f(positions, box)`, or a mapping of names to such functions.
        in_a: A configuration in state A: a Frame, a State or positions in nm.
        in_b: A configuration in state B.
        steps: The length of each run; at least 25 intervals. Default 5000.
        interval: Steps between samples. Default 10.
        sigmas: The half-width of each range, in standard deviations. Default 3.
        temperature: In K; needed only if the Simulation has no thermostat. By default the thermostat's.
        seed: Starts all random numbers. By default it is drawn at random.
        progress: Whether to show a progress bar. Default True.

    Returns:
        Basins A and B. Note their `bounds`, since a run is resumed only with the same ones.

    Raises:
        InputError: If the basins overlap, or an argument or the integrator is unfit.
        SimulationError: If the dynamics blow up.

    References:
        G. T. Beckham, A computational investigation of nucleation processes in organic crystals (thesis),
        section 2.3.4.

    Example:
        >>> a, b = kb.measure_basins(simulation, kb.Torsion(4, 6, 8, 14), in_a, in_b)  # doctest: +SKIP
    """
    dynamics = thermostatted(simulation, _temperature(simulation, temperature, "measure_basins"))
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
    """A first path, on which a harmonic restraint ½ k (q − q₀)² drags a coordinate q steadily to `end`.

    Args:
        simulation: An `openmm.app.Simulation`. It is copied, never stepped, and its reporters are not called.
        coordinate: An order parameter with a gradient, or an OpenMM Force whose energy is the coordinate.
        end: The last q₀, in the coordinate's unit. A periodic coordinate is dragged the way that `end` says: add a
            period to go the other way round.
        start: The first configuration: a Frame, a State or positions in nm. By default the Simulation's.
        steps: The length of the run. Default 10,000.
        frames: The number of frames to keep after the start. Default 200.
        force_constant: k, in kJ/mol over the square of the coordinate's unit. By default it is as stiff as the time
            step safely allows, but no stiffer than holds q to 1 % of the distance.
        temperature: In K; needed only if the Simulation has no thermostat. By default the thermostat's.
        seed: Starts all random numbers. By default it is drawn at random.
        progress: Whether to show a progress bar. Default True.

    Returns:
        The start and `frames` more frames of Langevin dynamics. A warning says if q fell far behind.

    Raises:
        InputError: If an argument is unfit, or the integrator has a variable step or is not classical.
        SimulationError: If the dynamics blow up.

    Example:
        >>> path = kb.steered_path(simulation, kb.Distance(0, 5), 0.8, steps=20_000)  # doctest: +SKIP
    """
    kelvin = _temperature(simulation, temperature, "steered_path")
    force = coordinate_force(coordinate, simulation.context.getSystem())
    period, end = getattr(coordinate, "period", None), plain_number(end, "end")
    steps, frames = count(steps, "steps"), count(frames, "frames")
    if steps < frames or math.isinf(end):
        raise InputError("end must be finite, and steps at least as many as frames")
    if force_constant is not None and not 0 < plain_number(force_constant, "force_constant") < math.inf:
        raise InputError("force_constant must be positive and finite")
    system = restrained_system(simulation.context, force, period)
    dynamics = thermostatted(simulation, kelvin, system)
    start = dynamics.start(simulation, start)
    values_at(system, dynamics, [start])
    with Workers(1), Progress("Steering", steps, show=progress) as bar:
        engine, start = _launched(dynamics, start, derive_seed(some_seed(seed), "steer"))
        context = engine.context
        (first,) = restrained_value(context)
        if abs(end - first) < 1e-7:
            raise InputError(f"the coordinate is already at {end:g}; start from the other state")
        if force_constant is None:
            force_constant = _stiffest(engine, first, period)
            if not isinstance(force, openmm.RMSDForce):  # which needs more to squeeze out the thermal motion
                force_constant = min(force_constant, BOLTZMANN * dynamics.temperature * (100 / (end - first)) ** 2)
        context.setParameter(STIFFNESS, plain_number(force_constant, "force_constant"))
        path, done = [start], 0
        for stop in np.linspace(0, steps, frames + 1)[1:].round().astype(int).tolist():
            while done < stop:
                stride = min(_MOVE_EVERY, stop - done)
                done += stride
                context.setParameter(CENTRE, first + (end - first) * done / steps)
                engine.step(stride)
                bar.advance(stride)
            engine.check_speeds()
            path.append(engine.frame())
        (last,) = restrained_value(context)
    lag = (last - end + period / 2) % period - period / 2 if period else last - end
    if abs(lag) > 0.25 * abs(end - first):
        message = f"the coordinate went from {first:.4g} to {last:.4g}, not {end:.4g}; raise force_constant or steps"
        warnings.warn(message, KBWarning, stacklevel=2)
    return path


def _stiffest(engine: Engine, value: float, period: float | None) -> float:
    """The force constant at which the restraint's own vibration is still well resolved by the time step."""
    offset, pull = period / 4 if period else 1.0, 1000.0
    engine.context.setParameter(CENTRE, value + offset)
    free = engine.forces()
    engine.context.setParameter(STIFFNESS, pull / offset)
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

    Args:
        simulation: An `openmm.app.Simulation`. It is copied, never stepped, and its reporters are not called.
        target: The configuration to reach: a Frame, a State or positions in nm.
        atoms: The indices of at least three atoms. By default all but hydrogens, water and particles without mass.
        start: The first configuration: a Frame, a State or positions in nm. By default the Simulation's.
        steps: The length of the run. Default 10,000.
        frames: The number of frames to keep after the start. Default 200.
        force_constant: In kJ/mol/nm². By default as stiff as the time step safely allows.
        temperature: In K; needed only if the Simulation has no thermostat. By default the thermostat's.
        seed: Starts all random numbers. By default it is drawn at random.
        progress: Whether to show a progress bar. Default True.

    Returns:
        The start and `frames` more frames.

    Raises:
        InputError: If an argument is unfit, or the integrator has a variable step or is not classical.
        SimulationError: If the dynamics blow up.

    Example:
        >>> path = kb.targeted_path(simulation, other_polymorph)  # doctest: +SKIP
    """
    dynamics = thermostatted(simulation, _temperature(simulation, temperature, "targeted_path"))
    if target is None:
        raise InputError("target must be a configuration")
    target = dynamics.start(simulation, target, "target")
    if atoms is None:
        left_out = {
            atom.index
            for atom in simulation.topology.atoms()
            if standard_residue(atom.residue.name) == "HOH"
            or (atom.element is not None and atom.element.atomic_number == 1)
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
    """A first path from a hot run at constant volume, as far as its first frame in the basin `until`.

    Args:
        simulation: An `openmm.app.Simulation`. It is copied, never stepped, and its reporters are not called.
        temperature: That of the run, in K. The System's own thermostat and barostat are left out.
        until: The basin of the melt.
        start: The first configuration: a Frame, a State or positions in nm. By default the Simulation's.
        steps: The steps after which to give up. Default 100,000.
        interval: Steps between checks of the basin. Default 50.
        frames: The most frames to keep. Default 500.
        seed: Starts all random numbers. By default it is drawn at random.
        progress: Whether to show a progress bar. Default True.

    Returns:
        Evenly spaced frames from the start, and the first one in the basin.

    Raises:
        InputError: If an argument is unfit, or the integrator has a variable step or is not classical.
        SimulationError: If the basin is never reached, or the dynamics blow up.

    Example:
        >>> path = kb.melting_path(simulation, 600, kb.Basin(nucleus_size, high=5))  # doctest: +SKIP
    """
    if not isinstance(until, Basin):
        raise InputError(f"until must be the Basin of the melt, not {until!r}")
    system = copy.deepcopy(original_system(context_of(simulation).getSystem()))
    for index in reversed(range(system.getNumForces())):
        if is_bath(system.getForce(index)):
            system.removeForce(index)
    time_step_of(simulation, "melting_path")
    dynamics = thermostatted(simulation, positive(temperature, KELVIN, "temperature"), system)
    start, path = dynamics.start(simulation, start), Thinned(count(frames, "frames", 3) - 1)
    number = math.ceil(count(steps, "steps") / count(interval, "interval"))
    if until.contains(start.positions, start.box):
        raise InputError("the start already lies in the basin `until`; start from the crystal")
    with Workers(1), Progress("Melting", number * interval, show=progress) as bar:
        engine, start = _launched(dynamics, start, derive_seed(some_seed(seed), "melt"))
        path.append(start)
        for frame in _frames(engine, number, interval, bar):
            if until.contains(frame.positions, frame.box):
                engine.check_speeds()
                bar.update(total=bar.done)
                return [*path.frames, frame]
            path.append(frame)
    raise SimulationError(f"{steps} steps at {dynamics.temperature:g} K never reached {until}; raise either of them")
