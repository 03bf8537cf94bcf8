"""Tasks sized by time, so that a fast device does not wait on messages and files, and a crash undoes little."""

import math
import time
from collections.abc import Callable, Iterable
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

TASK_SECONDS = 2.0
_GROWTH = 4


def for_a_while(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of as many of the items as fit into a task's time, and of the first in any case."""
    deadline, results = time.monotonic() + TASK_SECONDS, []
    for item in items:
        results.append(function(item))
        if time.monotonic() > deadline:
            break
    return results


class Pace:
    """How many independent items to offer the next task, which takes them `for_a_while`."""

    def __init__(self, workers: int) -> None:
        self._workers, self._size = workers, 1

    def size(self, waiting: int) -> int:
        """Never more than one worker's share of those `waiting`, so that all finish together."""
        return min(self._size, math.ceil(waiting / self._workers))

    def record(self, offered: int, done: int) -> None:
        if done < offered:
            self._size = done
        else:
            self._size = max(self._size, _GROWTH * done)
