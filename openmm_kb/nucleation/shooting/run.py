"""Aimless shooting: the driver that checks the input, shares out the chains and stores their shots."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from openmm_kb.core.errors import InputError, KBWarning, SimulationError
from openmm_kb.core.estimate import first_doubt
from openmm_kb.core.frames import Frame
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Scalar, count
from openmm_kb.nucleation.shooting import store
from openmm_kb.nucleation.shooting.advice import advice, rates
from openmm_kb.nucleation.shooting.aimless import Shooter
from openmm_kb.nucleation.shooting.legs import LONGEST_LEG
from openmm_kb.nucleation.shooting.result import ShootingRun
from openmm_kb.order.basins import Basin, BasinPair, Outcome, plain_number
from openmm_kb.order.parameters import OrderParameters, evaluate
from openmm_kb.runs.directory import RunDirectory
from openmm_kb.runs.files import Folder
from openmm_kb.runs.progress import Progress
from openmm_kb.runs.workers import Workers, WorkersLike
from openmm_kb.sampling.dynamics import Dynamics

_CHAINS = 4
_FIXED_SEPARATION = 0.02  # of the length: Δt is 1 % of it
_FIRST_FIT = 100  # shots
_FIT_GROWTH = 1.25


def shoot(
    simulation: Any,
    a: Basin,
    b: Basin,
    *,
    out: FilePath,
    shots: int,
    start: Any = None,
    order_parameters: OrderParameters | None = None,
    chains: int | None = None,
    flexible: bool = True,
    length: Scalar | None = None,
    separation: Scalar | None = None,
    interval: int = 10,
    temperature: Scalar | None = None,
    save_paths: int = 0,
    target_error: float | None = None,
    patience: int = 50,
    seed: int | None = None,
    workers: WorkersLike = None,
    platform: str | None = None,
    progress: bool = True,
) -> ShootingRun:
    """Sample transition paths between two basins by aimless shooting, until `out` holds `shots` shots.

    A shot draws velocities at one of two points of the present path, and runs forwards and backwards in time. It is
    accepted if its two legs end in different basins. The same call resumes or extends the run.

    Args:
        simulation: An `openmm.app.Simulation`. It is copied, never stepped, and its reporters are not called.
        a: Basin A.
        b: Basin B.
        out: A new or empty folder, or that of the run to resume.
        shots: The total number of shots that the run should hold.
        start: One or several configurations between the basins, as `find_start` gives. By default the stored run's,
            or else the Simulation's.
        order_parameters: A mapping of names to functions `f(positions, box)`, or one function that returns a mapping.
            They are stored, with their rates of change, at every shooting point. By default none.
        chains: The number of independent chains, which is also the most workers that can be busy. By default 4, or
            one for each start.
        flexible: Whether each leg stops at its first frame in a basin. Otherwise paths have the fixed `length`, and
            their ends are judged. Default True.
        length: The time of a whole path in ps; with `flexible` a limit, half for each leg. By default 50,000 steps
            for each leg.
        separation: The time in ps between a path's two shooting points. Shorter raises the acceptance, and longer
            explores faster. By default 2 % of a fixed length, or 10 % of a chain's first flexible path.
        interval: Steps between frames, at which the basins are checked. Default 10.
        temperature: In K; needed only if the Simulation has no thermostat. By default the thermostat's.
        save_paths: Keep every n-th accepted path of each chain. The default, 0, keeps none.
        target_error: Stop once two successive fits of the reaction coordinate choose the same terms, and the later
            has this `relative_error`, from chains long enough to trust it. It fits at 100 shots, and then at every
            25 % more. By default all are shot.
        patience: Shots from a start before giving up on its first reactive path; an eighth as many if no leg reaches
            a basin. Default 50.
        seed: Starts all random numbers. By default it is drawn at random, and a resumed run keeps its own.
        workers: A number of processes, an Executor, a Dask Client or a scheduler's address. By default one process
            for each core, or for each GPU.
        platform: The name of an OpenMM platform. By default the Simulation's, with its precision.
        progress: Whether to show a progress bar. Default True.

    Returns:
        The run, with each shot's outcomes and order parameters.

    Raises:
        InputError: If an argument is unfit, the integrator cannot be reversed in time, or `out` holds another run.
        SimulationError: If a start gives no reactive path within `patience` shots.

    References:
        G. T. Beckham, A computational investigation of nucleation processes in organic crystals (thesis),
        section 3.2. Flexible length: Mullen, Shea and Peters, J. Chem. Theory Comput. 11, 2421 (2015).

    Example:
        >>> run = kb.shoot(simulation, a, b, out="shots", shots=1000, order_parameters=cvs)  # doctest: +SKIP
        >>> kb.maximize_likelihood(run.cvs, run.reached_b, chains=run.chain)  # doctest: +SKIP
    """
    basins = BasinPair(a, b)
    dynamics = Dynamics.of(simulation, temperature=temperature, platform=platform)
    shots, interval, patience = count(shots, "shots"), count(interval, "interval"), count(patience, "patience")
    save_paths = count(int(save_paths) if isinstance(save_paths, bool) else save_paths, "save_paths", 0)
    half, gap = _lengths(dynamics, flexible, length, separation, interval)
    if out is None:
        raise InputError("out must name a folder for the shots")
    starts = _starts(simulation, dynamics, basins, start, Folder(Path(out).expanduser()))
    chains = max(_CHAINS, len(starts)) if chains is None else count(chains, "chains")
    if chains < len(starts):
        raise InputError(f"there are {len(starts)} starts for {chains} chains; give fewer starts, or more chains")
    probes = [{} if order_parameters is None else evaluate(order_parameters, s.positions, s.box) for s in starts]
    names = list(probes[0])
    if target_error is not None and not (names and plain_number(target_error, "target_error") > 0):
        raise InputError("target_error must be positive, and needs order_parameters to fit")
    inputs = {
        **dynamics.inputs(simulation),
        **basins.inputs(),
        "order parameters": names,
        "chains": chains,
        "flexible": bool(flexible),
        "frame time": interval * dynamics.timestep,
        "length in frames": 2 * half + (0 if flexible else gap),
        "separation in frames": gap,
    }
    with (
        Workers(workers, platform=dynamics.platform, tasks=chains) as pool,
        RunDirectory(out, store.KIND, inputs, seed) as run,
    ):
        _keep_starts(run, simulation, starts, basins, probes)
        shooter = Shooter(dynamics, basins, order_parameters, names, flexible, interval, half, save_paths, run.seed)
        states = [store.read_chain(run, index) for index in range(chains)]
        begun = [state or store.Chain([starts[i % len(starts)]], gap) for i, state in enumerate(states)]
        with Progress("Shooting", shots, show=progress, done=sum(chain.shots for chain in begun)) as bar:
            _Campaign(shooter, run, pool, bar, begun, shots).finish(len(starts), patience, target_error)
    return ShootingRun(out)


def _lengths(
    dynamics: Dynamics, flexible: bool, length: Scalar | None, separation: Scalar | None, interval: int
) -> tuple[int, int]:
    """The shorter leg and the separation, in intervals."""
    if length is None and not flexible:
        raise InputError("fixed-length shooting needs `length`, the time of a whole path")
    total = 2 * math.ceil(LONGEST_LEG / interval) if length is None else dynamics.intervals(length, "length", interval)
    if separation is not None:
        gap = dynamics.intervals(separation, "separation", interval)
    else:
        gap = 0 if flexible else max(1, round(_FIXED_SEPARATION * total))
    half = total // 2 if flexible else (total - gap) // 2
    if half <= max(gap, 1):
        raise InputError("length is too short: each leg must be longer than the separation and than one interval")
    return half, gap


def _starts(simulation: Any, dynamics: Dynamics, basins: BasinPair, start: Any, folder: Folder) -> list[Frame]:
    if start is None and folder.exists(store.START):
        start = store.unpack_frames(folder.read_arrays(store.START))
    starts = [dynamics.start(simulation, None)] if start is None else dynamics.frames(start, "start")
    for number, frame in enumerate(starts):
        if (place := basins.locate(frame)) is not Outcome.UNDECIDED:
            which = "the start" if len(starts) == 1 else f"start {number}"
            raise InputError(f"{which} lies in basin {place.name}; give one between the basins, as find_start does")
    return starts


def _keep_starts(
    run: RunDirectory, simulation: Any, starts: list[Frame], basins: BasinPair, probes: list[dict[str, float]]
) -> None:
    """Store the starts, or on resuming compare them. Functions are known only by their values there."""
    names = list(probes[0])
    given = {
        **store.pack_frames(starts),
        "basins": [basins.values(frame) for frame in starts],
        "order": [[probe.get(name, math.nan) for name in names] for probe in probes],
    }
    if not run.exists(store.START):
        store.write_topology(run, simulation.topology)
        run.write_arrays(store.START, names=np.array(names, dtype=str), **given)
        return
    stored = run.read_arrays(store.START)
    problems = {
        "positions": "another start; leave `start` out to resume it",
        "boxes": "another box; leave `start` out to resume it",
        "basins": "basins whose order parameters have other values at the start; give the same ones to resume it",
        "order": "order parameters that have other values at the start; give the same ones to resume it",
    }
    for key, problem in problems.items():
        same_shape = np.shape(given[key]) == stored[key].shape
        if not (same_shape and np.allclose(given[key], stored[key], rtol=1e-5, atol=1e-6, equal_nan=True)):
            raise InputError(f"{run.path} holds a run with {problem}, or use another folder")


class _Campaign:
    """Brings the chains to their shares of the shots. It decides only at set counts, so workers change nothing."""

    def __init__(
        self, shooter: Shooter, run: RunDirectory, pool: Workers, bar: Progress, chains: list[store.Chain], shots: int
    ) -> None:
        self.shooter, self.run, self.pool, self.bar, self.chains, self.shots = shooter, run, pool, bar, chains, shots
        self.said: set[str] = set()

    def finish(self, starts: int, patience: int, target_error: float | None) -> None:
        for tries in (math.ceil(patience / 8), patience):
            if self._barren(starts):
                self._reach(min(self.shots, math.ceil(tries / (len(self.chains) // starts)) * len(self.chains)))
                self._check_starts(starts, tries, final=tries == patience)
        if target_error is None or not self._converge(target_error):
            self._reach(self.shots)
            if target_error is not None:
                self._warn(f"The fit had not settled at a relative error of {target_error:g}: raise `shots`.")
        if barren := [str(index) for index, chain in enumerate(self.chains) if chain.shots and not chain.accepted]:
            self._warn(f"Chain {', '.join(barren)} found no reactive path: raise `shots`, or use find_start.")
        for key, line in advice(self.chains).items():
            if key != "acceptance":  # which costs only time
                self._warn(line)

    @staticmethod
    def _warn(line: str) -> None:
        warnings.warn(line, KBWarning, stacklevel=4)

    def _shares(self, shots: int) -> list[int]:
        each, spare = divmod(shots, len(self.chains))
        return [each + (index < spare) for index in range(len(self.chains))]

    def _reach(self, shots: int) -> None:
        shares = self._shares(shots)
        busy: set[int] = set()

        def submit() -> None:
            """The chains furthest behind go first, or a slow one would end the run alone."""
            left = {i: shares[i] - chain.shots for i, chain in enumerate(self.chains) if i not in busy}
            for index in sorted(left, key=lambda i: -left[i]):
                if left[index] > 0 and len(busy) <= self.pool.size:  # one more waits for the first free worker
                    busy.add(index)
                    self.pool.submit(index, self.shooter.advance, index, self.chains[index], shares[index])

        submit()
        for index, batch in self.pool.completed():
            store.write_batch(self.run, index, batch)
            self.chains[index] = batch.chain
            busy.remove(index)
            submit()
            self.bar.advance(len(batch.shots), note=rates(self.chains))
            for key, line in advice(self.chains).items():
                if key not in self.said:
                    self.said.add(key)
                    self.bar.say(line)

    def _barren(self, starts: int) -> list[int]:
        return [start for start in range(starts) if not any(chain.accepted for chain in self.chains[start::starts])]

    def _check_starts(self, starts: int, tries: int, final: bool) -> None:
        for start in self._barren(starts):
            legs = np.sum([chain.legs for chain in self.chains[start::starts]], axis=0)
            if legs.sum() < 2 * tries or (not final and legs[Outcome.A] + legs[Outcome.B]):
                continue
            remedy = {
                Outcome.A: "Choose a start nearer to B, as find_start does",
                Outcome.B: "Choose a start nearer to A, as find_start does",
                Outcome.UNDECIDED: "Raise `length`, or widen the basins",
                Outcome.BLOWN_UP: "Minimise the start, or shorten the time step",
            }[Outcome(legs.argmax())]
            raise SimulationError(
                f"{'the start' if starts == 1 else f'start {start}'} never reacted in {legs.sum() // 2} shots: "
                f"{legs[0]} legs ended in A, {legs[1]} in B, {legs[2]} were undecided and {legs[3]} blew up. "
                f"{remedy}, and use a new folder; or raise `patience` to go on"
            )

    def _checkpoints(self) -> Iterator[int]:
        shots = _FIRST_FIT
        while shots < self.shots:
            yield shots
            shots = math.ceil(shots * _FIT_GROWTH)
        yield self.shots

    def _converge(self, target: float) -> bool:
        """Shoot until two successive fits have the same terms, and the later is within the target."""
        previous = 0
        for shots in self._checkpoints():
            self._reach(shots)
            if previous and (shots == self.shots or self.bar.done <= shots):
                names, error = self._fit(shots)
                if error <= target and self._fit(previous)[0] == names:
                    self.bar.update(total=self.bar.done)
                    self.bar.say(f"The fit on {', '.join(sorted(names))} has a relative error of {error:.2g}: done.")
                    return True
            previous = shots
        return False

    def _fit(self, shots: int) -> tuple[set[str], float]:
        from openmm_kb.nucleation.likelihood.maximize import maximize_likelihood

        run = ShootingRun(self.run.path)
        rows = np.concatenate([np.flatnonzero(run.chain == i)[:n] for i, n in enumerate(self._shares(shots))])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KBWarning)
            stored = run.cvs
            cvs = {name: stored[name][rows] for name in self.shooter.names}
            try:
                fit = maximize_likelihood(cvs, run.reached_b[rows], chains=run.chain[rows], bootstrap=0)
            except InputError:  # too few outcomes so far
                return set(), math.inf
        if first_doubt(*fit.coefficients.values()):  # an error that may be too small is no reason to stop
            return set(fit.names), math.inf
        return set(fit.names), fit.relative_error
