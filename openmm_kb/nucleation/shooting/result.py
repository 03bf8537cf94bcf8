"""A shooting run, read from its directory."""

import math
import warnings
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.estimate import Estimate, doubts_of
from openmm_kb.core.frames import Frame
from openmm_kb.core.text import FilePath
from openmm_kb.core.timeseries import mean_of_chains
from openmm_kb.core.units import Bools, Floats, Ints
from openmm_kb.nucleation.shooting import store
from openmm_kb.nucleation.shooting.advice import advice, mixing_advice
from openmm_kb.order.basins import Outcome
from openmm_kb.order.parameters import OrderParameters, evaluate, evaluate_rates
from openmm_kb.runs.directory import open_run
from openmm_kb.runs.progress import Progress
from openmm_kb.runs.rows import map_rows


def _fixed(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array


def _over_chains(series: NDArray[Any], chain: Ints) -> Estimate:
    return mean_of_chains([series[chain == index] for index in np.unique(chain)])


class ShootingRun:
    """Every shot of a run, chain by chain in the order taken. Coordinates stay on disk until they are asked for.

    `shoot` and `open_shots` return one. Its arrays have an entry for each shot.

    Attributes:
        out: The run directory.
        seed: The run's seed.
        forward: The forward leg's `Outcome`.
        backward: The backward leg's `Outcome`.
        accepted: Whether the two legs joined A and B.
        duration: The time of both legs, in ps.
        chain: The number of the shot's chain.
        paths: The numbers of the shots whose paths were saved.
    """

    def __init__(self, out: FilePath) -> None:
        self.out = Path(out).expanduser().absolute()
        self._files = open_run(self.out, store.KIND)
        self.seed = self._files.seed
        states = (store.read_chain(self._files, index) for index in range(self._files.inputs["chains"]))
        self._chains = [state or store.Chain([]) for state in states]
        self._counts = np.array([chain.shots for chain in self._chains])
        self._first = np.cumsum(self._counts) - self._counts
        self._shots = _fixed(np.concatenate([np.empty(0, store.SHOT), *self._tables("shots.npy")]))
        self.forward, self.backward, self.accepted = (self._shots[key] for key in ("forward", "backward", "accepted"))
        self.duration: Floats = _fixed(self._shots["forward_time"] + self._shots["backward_time"])
        self.chain: Ints = _fixed(np.repeat(np.arange(len(self._counts)), self._counts))
        self.paths: Ints = _fixed(np.flatnonzero(self._shots["path_frames"]))

    def __len__(self) -> int:
        return len(self._shots)

    def __str__(self) -> str:
        head = f"{len(self)} shots in {len(self._chains)} chains"
        acceptance, undecided = self.acceptance, self.undecided
        doubts = doubts_of({"the acceptance": acceptance, "the share of undecided legs": undecided})
        return "\n".join([f"{head}: acceptance {acceptance}, undecided legs {undecided}", *self.advice, *doubts])

    def __repr__(self) -> str:
        return f"<ShootingRun: {len(self)} shots in {len(self._chains)} chains, in {self.out}>"

    @property
    def decided(self) -> Bools:
        """Whether the forward leg ended in a basin."""
        return self.forward <= Outcome.B

    @property
    def conclusive(self) -> Bools:
        """Whether both legs ended in a basin."""
        return self.decided & (self.backward <= Outcome.B)

    @property
    def reached_b(self) -> Floats:
        """1 where the forward leg ended in B, 0 in A, and otherwise NaN, as `maximize_likelihood` takes it."""
        return np.where(self.decided, self.forward, np.nan)

    @property
    def reactive(self) -> Floats:
        """1 where the legs ended in different basins, 0 in the same one, and otherwise NaN."""
        return np.where(self.conclusive, self.accepted, np.nan)

    @property
    def current(self) -> Ints:
        """After each shot, the shot that made its chain's present path; −1 until the chain has one."""
        latest = np.maximum.accumulate(np.where(self.accepted, np.arange(len(self)), -1))
        return np.where(latest >= self._first[self.chain], latest, -1)

    @property
    def weights(self) -> Floats:
        """The weight of each shot's path among the transitions of plain dynamics. They sum to 1; a rejected shot has 0.

        It is the number of shots for which the chain held the path, over the path's number of possible shooting points.
        """
        current = self.current
        weights = np.bincount(current[current >= 0], minlength=len(self)).astype(float)
        weights[self.accepted] /= self._choices(np.flatnonzero(self.accepted))
        return weights / (weights.sum() or 1)

    def _choices(self, shots: Ints) -> Floats:
        """How many frames of these shots' paths could have been the shooting point, given the limit on each leg."""
        if not self._files.inputs["flexible"]:
            return np.full(len(shots), 2.0)
        frames = np.round(self.duration[shots] / self._files.inputs["frame time"])
        return np.minimum(frames - 1, self._files.inputs["length in frames"] - frames + 1)

    @property
    def acceptance(self) -> Estimate:
        """The fraction of shots accepted."""
        return self._mean(self.accepted)

    @property
    def undecided(self) -> Estimate:
        """The fraction of legs that reached no basin in time."""
        return self._mean(np.mean([self.forward == Outcome.UNDECIDED, self.backward == Outcome.UNDECIDED], axis=0))

    @property
    def transition_time(self) -> Estimate:
        """The mean time from the last frame in one basin to the first in the other, as plain dynamics would show it.

        It is the mean of `duration` by `weights`. Paths longer than the run's `length` are missing.
        """
        if not self._files.inputs["flexible"]:
            raise InputError("fixed-length paths all have one duration; shoot with flexible=True, or save the paths")
        held = self.current[self.current >= 0]
        if not len(held):
            return Estimate(math.nan, math.nan, "ps")
        times, weights = self.duration[held], 1 / self._choices(held)
        value = float(np.average(times, weights=weights))
        deviations = (times - value) * weights / weights.mean()
        return replace(_over_chains(deviations, self.chain[self.current >= 0]), value=value, unit="ps")

    @property
    def advice(self) -> list[str]:
        """What went badly, and the remedies."""
        return [*advice(self._chains).values(), *mixing_advice(self.cvs, self.chain)]

    @property
    def cvs(self) -> dict[str, Floats]:
        """The stored order parameters at each shooting point."""
        return {name: columns[0] for name, columns in self._order.items()}

    @property
    def rates(self) -> dict[str, Floats]:
        """Their rates of change at the start of the forward leg, per ps."""
        return {name: columns[1] for name, columns in self._order.items()}

    def frame(self, shot: int) -> Frame:
        """A shot's starting configuration, whether or not it was accepted.

        Args:
            shot: The shot's number.

        Returns:
            The positions and the box, in nm.
        """
        row = self._point(shot)
        return store.stored_frame(row["positions"], row["box"])

    def velocities(self, shot: int) -> Floats:
        """The forward leg's starting velocities, at the time of the positions.

        Args:
            shot: The shot's number.

        Returns:
            An array of shape (atoms, 3), in nm/ps.
        """
        return np.array(self._point(shot)["velocities"])

    def path(self, shot: int) -> Any:
        """A saved reactive path, from A to B.

        Args:
            shot: One of `paths`.

        Returns:
            An mdtraj Trajectory, whose time is zero at the shooting point.

        Raises:
            InputError: If the shot's path was not saved.
        """
        import mdtraj

        row, index = self._shots[shot], self.chain[shot]
        if not row["path_frames"]:
            raise InputError(f"shot {shot} has no saved path; `paths` lists those kept by shoot(save_paths=...)")
        frames = map_rows(self.out / store.chain_file(index, "paths.npy"), self._chains[index].path_frames)
        frames = np.array(frames[row["path_start"] :][: row["path_frames"]])
        lead = row["backward_time" if row["forward"] == Outcome.B else "forward_time"]
        time = np.arange(len(frames)) * self._files.inputs["frame time"] - lead
        path = mdtraj.Trajectory(frames["positions"], self._topology.copy(), time)
        if frames["box"].any():
            path.unitcell_vectors = frames["box"]
        return path

    def evaluate(
        self, order_parameters: OrderParameters, *, rates: bool = False, progress: bool = True
    ) -> dict[str, Floats]:
        """New order parameters at every stored point. No dynamics is run.

        Args:
            order_parameters: A mapping of names to functions `f(positions, box)`, or one function that returns a
                mapping.
            rates: Whether to give their rates of change per ps instead. Default False.
            progress: Whether to show a progress bar. Default True.

        Returns:
            For each name, a value for each shot.
        """
        columns: dict[str, Floats] = {}
        with Progress("Rates" if rates else "Order parameters", len(self), show=progress) as bar:
            for shot, row in enumerate(row for table in self._tables("points.npy") for row in table):
                frame = store.stored_frame(row["positions"], row["box"])
                if rates:
                    values = evaluate_rates(order_parameters, frame.positions, np.array(row["velocities"]), frame.box)
                else:
                    values = evaluate(order_parameters, frame.positions, frame.box)
                for name, value in values.items():
                    if name not in columns:
                        columns[name] = np.full(len(self), np.nan)
                    columns[name][shot] = value
                bar.advance()
        return columns

    def add(self, order_parameters: OrderParameters, *, progress: bool = True) -> None:
        """Evaluate new order parameters, and keep them in the run directory as part of `cvs` and `rates`.

        Args:
            order_parameters: A mapping of names to functions `f(positions, box)`, or one function that returns a
                mapping.
            progress: Whether to show a progress bar. Default True.

        Raises:
            InputError: If the run has no shots, or was shot with an order parameter of the same name.
        """
        if not len(self):
            raise InputError(f"{self.out} has no shots yet")
        first = self.frame(0)
        if taken := set(evaluate(order_parameters, first.positions, first.box)) & set(self._names):
            raise InputError(f"the run was shot with an order parameter named {min(taken)!r}; choose another name")
        values = self.evaluate(order_parameters, progress=progress)
        rates = self.evaluate(order_parameters, rates=True, progress=progress)
        number = 1 + max((int(Path(name).stem) for name in self._added()), default=0)
        columns = [(values[name], rates[name]) for name in values]
        self._files.write_arrays(f"added/{number:06d}.npz", names=list(values), counts=self._counts, columns=columns)
        vars(self).pop("_order", None)

    def _added(self) -> list[str]:
        return self._files.names(f"added/{'[0-9]' * 6}.npz")

    def _tables(self, name: str) -> list[NDArray[Any]]:
        return [map_rows(self.out / store.chain_file(i, name), n) for i, n in enumerate(self._counts.tolist()) if n]

    def _point(self, shot: int) -> Any:
        shot = range(len(self))[shot]
        index = self.chain[shot]
        table = map_rows(self.out / store.chain_file(index, "points.npy"), self._chains[index].shots)
        return table[shot - self._first[index]]

    def _mean(self, series: NDArray[Any]) -> Estimate:
        return _over_chains(series, self.chain) if len(series) else Estimate(math.nan, math.nan)

    @cached_property
    def _topology(self) -> Any:
        return store.read_topology(self._files, len(self.frame(0).positions))

    @cached_property
    def _names(self) -> list[str]:
        return self._files.read_arrays(store.START, ["names"])["names"].tolist() if len(self) else []

    @cached_property
    def _order(self) -> dict[str, Floats]:
        order: dict[str, Floats] = {}
        if self._names:
            order.update(zip(self._names, _fixed(np.concatenate(self._tables("order.npy"))).T, strict=True))
        stale: dict[str, bool] = {}
        for file in self._added():
            added = self._files.read_arrays(file)
            place = np.arange(len(self)) - self._first[self.chain]
            known = place < added["counts"][self.chain]
            rows = (place + (np.cumsum(added["counts"]) - added["counts"])[self.chain])[known]
            for name, columns in zip(added["names"].tolist(), added["columns"], strict=True):
                full = np.full((2, len(self)), np.nan)
                full[:, known] = columns[:, rows]
                order[name], stale[name] = _fixed(full), not known.all()
        if names := [name for name in stale if stale[name]]:
            message = f"{', '.join(names[:5])}: added before the latest shots, and NaN for those; call add() again"
            warnings.warn(message, KBWarning, stacklevel=2)
        return order


def open_shots(out: FilePath) -> ShootingRun:
    """Read the shots in a run directory, which may still be growing.

    Args:
        out: The folder that `shoot` wrote.

    Returns:
        The run, as far as it has come.

    Raises:
        InputError: If the folder holds no shooting run.

    Example:
        >>> print(kb.open_shots("shots").acceptance)  # doctest: +SKIP
    """
    return ShootingRun(out)
