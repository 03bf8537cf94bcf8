"""The places where a task can run: in a process of our own, in the user's Executor, or on a Dask cluster."""

import multiprocessing
import os
import sys
import threading
import time
import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import nullcontext
from typing import Any

import cloudpickle
import loky

from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.runs.share import Share, cores, sharing

# Reference has one random number generator for the whole process, so its tasks take turns.
_reference = threading.RLock()
_ranks: dict[int, int] = {}


def _run(task: bytes, share: Share, alone: bool = False) -> Any:
    function, args = cloudpickle.loads(task)
    with _reference if alone else nullcontext(), sharing(share):
        return function(*args)


def _run_in_executor(task: bytes, size: int, alone: bool) -> Any:
    process = multiprocessing.current_process().name.rpartition("-")[2]
    thread = _ranks.setdefault(threading.get_ident(), len(_ranks))
    return _run(task, Share(thread + (int(process) if process.isdecimal() else 0), size), alone)


def _run_on_dask(task: bytes, places: dict[str, tuple[int, int]], alone: bool) -> Any:
    from distributed import get_worker

    worker = get_worker()
    first, among = places.get(worker.address) or (0, max((n for _, n in places.values()), default=1))
    thread = _ranks.setdefault(threading.get_ident(), len(_ranks)) % worker.state.nthreads
    return _run(task, Share(first + thread, among), alone)


def _follow(parent: int) -> None:
    """End this process when its parent ends, however that happens."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


class Backend(ABC):
    """Somewhere to run `size` tasks at a time."""

    size: int

    @abstractmethod
    def start(self, task: bytes) -> Future[Any]: ...

    @abstractmethod
    def close(self) -> None: ...

    def abandon(self, futures: Collection[Future[Any]]) -> None:
        for future in futures:
            future.cancel()

    def lost(self, error: BaseException) -> bool:
        """Whether a task failed because its worker died, and not through a fault of its own."""
        return isinstance(error, BrokenExecutor)


class Processes(Backend):
    """Fresh processes, each with an executor of its own so that one's death leaves the others' tasks running."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._executors: dict[int, Any] = {}
        self._latest: dict[int, Future[Any]] = {}

    def start(self, task: bytes) -> Future[Any]:
        rank = next(r for r in range(self.size) if r not in self._latest or self._latest[r].done())
        if rank not in self._executors:
            self._spawn(rank)
        try:
            future = self._executors[rank].submit(_run, task, Share(rank, self.size))
        except BrokenExecutor:
            self._executors[rank].shutdown(kill_workers=True)
            self._spawn(rank)
            future = self._executors[rank].submit(_run, task, Share(rank, self.size))
        self._latest[rank] = future
        return future

    def abandon(self, futures: Collection[Future[Any]]) -> None:
        for rank, future in list(self._latest.items()):
            if future in futures and not future.done():
                del self._latest[rank]
                self._executors.pop(rank).shutdown(kill_workers=True)

    def _spawn(self, rank: int) -> None:
        names = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
        env = dict.fromkeys(names, str(Share(rank, self.size).threads))
        env["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e15"  # a large Context is not a leak
        self._executors[rank] = loky.ProcessPoolExecutor(1, initializer=_follow, initargs=(os.getpid(),), env=env)

    def close(self) -> None:
        for executor in self._executors.values():
            executor.shutdown(kill_workers=True)


class Borrowed(Backend):
    """The user's Executor, which is left running. Once it is broken, processes of our own take over."""

    def __init__(self, executor: Executor, alone: bool) -> None:
        self.size = getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None) or cores()
        self._executor, self._alone = executor, alone
        self._spare = Processes(self.size)

    def start(self, task: bytes) -> Future[Any]:
        try:
            return self._executor.submit(_run_in_executor, task, self.size, self._alone)
        except BrokenExecutor:
            return self._spare.start(task)

    def abandon(self, futures: Collection[Future[Any]]) -> None:
        self._spare.abandon(futures)
        super().abandon(futures)

    def close(self) -> None:
        self._spare.close()


class DaskCluster(Backend):
    """A Dask cluster, from a Client or its scheduler's address. Workers may come and go."""

    def __init__(self, client: Any, alone: bool) -> None:
        self._owned, self._alone = isinstance(client, str), alone
        self._client = _connect(client) if self._owned else client
        self._executor = self._client.get_executor(pure=False)
        self._survey()
        if not self._places:
            warnings.warn("the Dask scheduler has no workers yet; the run waits for one", KBWarning, stacklevel=2)

    def _survey(self) -> None:
        from distributed.comm import get_address_host

        first, threads = {}, Counter[str]()
        for address, number in sorted(self._client.nthreads().items()):
            first[address] = threads[get_address_host(address)]
            threads[get_address_host(address)] += number
        self._places = {address: (rank, threads[get_address_host(address)]) for address, rank in first.items()}
        self.size, self._surveyed = max(1, threads.total()), time.monotonic()

    def start(self, task: bytes) -> Future[Any]:
        if time.monotonic() > self._surveyed + 5:
            self._survey()
        return self._executor.submit(_run_on_dask, task, self._places, self._alone)

    def lost(self, error: BaseException) -> bool:
        return isinstance(error, sys.modules["distributed"].KilledWorker)

    def close(self) -> None:
        self._executor.shutdown(wait=False)
        if self._owned:
            self._client.close()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler address needs Dask: pip install 'dask[distributed]'") from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}); check that it is running") from error
