"""A worker's share of its machine's cores and devices."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import loky
import openmm

from openmm_kb.core.platforms import thread_limit

_current = threading.local()


def cores() -> int:
    """The cores that this process may use: OPENMM_CPU_THREADS if it is set, or else all that it is allowed."""
    return thread_limit() or loky.cpu_count()


def devices(platform: openmm.Platform) -> list[dict[str, str]]:
    """For each of a platform's devices, the properties that select it; empty for CPU and Reference."""
    found = [dict(device) for device in platform.getDevices()]
    gpus = [device for device in found if "portable computing" not in device.get("OpenCLPlatformName", "").lower()]
    return [{key: value for key, value in each.items() if key.endswith("Index")} for each in gpus or found if each]


@dataclass(frozen=True)
class Share:
    """Worker number `rank` of the `among` that run on one machine."""

    rank: int = 0
    among: int = 1

    @property
    def threads(self) -> int:
        each, spare = divmod(cores(), self.among)
        return max(1, each + (self.rank % self.among < spare))

    def properties(self, platform: openmm.Platform) -> dict[str, str]:
        """The platform properties that hold a Context to this share."""
        if platform.getName() == "CPU":
            return {"Threads": str(self.threads)}
        found = devices(platform)
        return found[self.rank % len(found)] if found else {}


def current_share() -> Share:
    """The share of the worker that calls; outside a task, the whole machine."""
    return getattr(_current, "share", None) or Share()


def on_worker() -> bool:
    """Whether the caller is a worker's task, and not the user's own thread."""
    return getattr(_current, "share", None) is not None


@contextmanager
def sharing(share: Share) -> Iterator[None]:
    """Hold this thread's Contexts and numba kernels to `share`."""
    before, _current.share = getattr(_current, "share", None), share
    numba = sys.modules.get("numba") if share.among > 1 else None
    if numba:
        threads = numba.get_num_threads()
        numba.set_num_threads(min(threads, share.threads))
    try:
        yield
    finally:
        _current.share = before
        if numba:
            numba.set_num_threads(threads)
