"""A queue of tasks over any kind of workers, which survives the loss of one."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from typing import Any, Self, TypeAlias, TypeVar, Union

import cloudpickle
import openmm

from openmm_kb.core.errors import InputError, SimulationError
from openmm_kb.core.interrupts import raise_if_interrupted
from openmm_kb.core.platforms import choose_platform
from openmm_kb.core.units import count
from openmm_kb.runs.contexts import release_context
from openmm_kb.runs.executors import Backend, Borrowed, DaskCluster, Processes
from openmm_kb.runs.share import cores, devices

WorkersLike: TypeAlias = Union[int, str, Executor, "Workers", None]
T = TypeVar("T")

_ATTEMPTS = 3


@dataclass
class _Task:
    key: Any
    function: Callable[..., Any]
    args: tuple[Any, ...]
    attempts: int = 0

    def run(self) -> Any:
        try:
            return self.function(*self.args)
        except openmm.OpenMMException as error:
            raise_if_interrupted(error)
            raise

    def pack(self) -> bytes:
        try:
            return cloudpickle.dumps((self.function, self.args))
        except Exception as error:
            raise InputError(
                f"a task cannot be sent to the workers ({error}); its functions must not refer to a Context, "
                "a Simulation or an open file. With workers=1 nothing is sent"
            ) from error


def _backend(workers: Any, platform: str | openmm.Platform | None, tasks: int | None) -> Backend | None:
    alone = platform is not None and choose_platform(platform).getName() == "Reference"
    dask = sys.modules.get("distributed")
    if dask and isinstance(workers, dask.cfexecutor.ClientExecutor):
        workers = workers._client
    if (isinstance(workers, str) and ":" in workers) or (dask and isinstance(workers, dask.Client)):
        return DaskCluster(workers, alone)
    if isinstance(workers, Executor):
        return Borrowed(workers, alone)
    if isinstance(workers, str):
        raise InputError(f"workers must be a number, an Executor or an address like tcp://host:8786, not {workers!r}")
    size = (len(devices(choose_platform(platform))) or cores()) if workers is None else count(workers, "workers")
    size = size if tasks is None else min(size, tasks)
    return Processes(size) if size > 1 else None


class Workers:
    """Runs tasks in the order given, as many at a time as there are workers.

    `workers` is a number of processes (1 runs tasks in this one), an Executor, a Dask Client or scheduler address,
    or an open `Workers` to borrow. The default is one for each core, or for each GPU of `platform`. `tasks` is the
    most that could ever run at once: no more processes are started, and they share the spare cores as threads.
    """

    def __init__(
        self, workers: WorkersLike = None, *, platform: str | openmm.Platform | None = None, tasks: int | None = None
    ) -> None:
        self._owned = not isinstance(workers, Workers)
        self._backend: Backend | None = (
            workers._backend if isinstance(workers, Workers) else _backend(workers, platform, tasks)
        )
        self._waiting: deque[_Task] = deque()
        self._running: dict[Future[Any], _Task] = {}

    @property
    def size(self) -> int:
        return self._backend.size if self._backend else 1

    def submit(self, key: Any, function: Callable[..., Any], *args: Any) -> None:
        """Queue `function(*args)`. It may run more than once, so it must only compute and return."""
        self._waiting.append(_Task(key, function, args))

    def completed(self) -> Iterator[tuple[Any, Any]]:
        """Each task's key and result, once, as it finishes; tasks submitted meanwhile are included."""
        while self._waiting or self._running:
            if self._backend is None:
                task = self._waiting.popleft()
                yield task.key, task.run()
                continue
            self._fill(self._backend)
            future = next(iter(wait(self._running, return_when=FIRST_COMPLETED).done))
            task = self._running.pop(future)
            if future.cancelled():
                raise SimulationError(
                    "the scheduler or the Executor was shut down, or the connection to it was lost. "
                    "Finished work is safe; run again to resume"
                )
            if (error := future.exception()) is None:
                self._fill(self._backend)  # so that the worker does not wait while the caller stores its result
                yield task.key, future.result()
            elif self._backend.lost(error):
                self._retry(task, error)
            else:
                raise error

    def _fill(self, backend: Backend) -> None:
        while self._waiting and len(self._running) < self.size:
            task = self._waiting.popleft()
            self._running[backend.start(task.pack())] = task

    def _retry(self, task: _Task, error: BaseException) -> None:
        task.attempts += 1
        if task.attempts == _ATTEMPTS:
            raise SimulationError(
                f"{_ATTEMPTS} workers in turn died on task {task.key}, perhaps for lack of memory. "
                "Finished work is safe; try again with fewer workers"
            ) from error
        self._waiting.appendleft(task)

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """`function(item)` for each item, in order."""
        with Workers(self) as pool:
            for index, item in enumerate(items):
                pool.submit(index, function, item)
            results = dict(pool.completed())
        return [results[index] for index in range(len(results))]

    def cancel(self) -> None:
        """Forget every unfinished task."""
        self._waiting.clear()
        if self._backend:
            self._backend.abandon(self._running)
        self._running.clear()

    def close(self) -> None:
        self.cancel()
        if self._owned:
            release_context()
            if self._backend:
                self._backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
