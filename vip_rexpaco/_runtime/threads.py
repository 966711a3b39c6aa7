"""A team of threads that share work in a fixed way, so that results repeat exactly."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import joblib
import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)
from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Value = TypeVar("Value")


def usable_cores() -> int:
    """The cores that the process is allowed, capped by OMP_NUM_THREADS."""
    cores = joblib.cpu_count()
    cap = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()  # it may be a list
    return min(cores, int(cap)) if cap.isdecimal() and int(cap) > 0 else cores


class Team:
    """Runs functions on ``size`` threads, of which the caller's is one."""

    def __init__(self, size: int = 1, pool: ThreadPoolExecutor | None = None) -> None:
        self.size = size
        self._pool = pool

    def __reduce__(self) -> tuple[type["Team"], tuple[int]]:
        return Team, (self.size,)  # threads do not travel

    def each(self, function: Callable[[int], Value]) -> list[Value]:
        """``function(member)`` for every member at once."""
        if self._pool is None:
            return [function(member) for member in range(self.size)]
        others = [self._pool.submit(function, member) for member in range(1, self.size)]
        return [function(0), *(future.result() for future in others)]

    def map(
        self, function: Callable[[Item], Value], items: Sequence[Item] | np.ndarray
    ) -> list[Value]:
        """``function`` of every item, in order."""
        values: list[Any] = [None] * len(items)
        waiting = iter(range(len(items)))

        def work(_: int) -> None:
            for index in waiting:
                values[index] = function(items[index])

        self.each(work)
        return values

    def spans(self, function: Callable[[int, int], Value], length: int) -> list[Value]:
        """``function(start, stop)`` on equal shares of ``range(length)``."""
        edges = [length * member // self.size for member in range(self.size + 1)]
        return self.each(lambda member: function(edges[member], edges[member + 1]))

    def accumulate(
        self, add: Callable[[int, np.ndarray], object], shape: tuple[int, ...]
    ) -> np.ndarray:
        """Sum of what ``add(member, image)`` adds to each member's own float32 image."""

        def work(member: int) -> np.ndarray:
            image = np.zeros(shape, np.float32)
            add(member, image)
            return image

        total, *others = self.each(work)

        def gather(start: int, stop: int) -> None:
            for image in others:
                total.reshape(-1)[start:stop] += image.reshape(-1)[start:stop]

        self.spans(gather, total.size)
        return total


class _SerialBlas:
    """BLAS's thread count is global: the first team in sets it, and the last out restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limits = threadpool_limits(1, user_api="blas")
                _hand_over_blas()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limits.restore_original_limits()
                _hand_over_blas()


def _hand_over_blas() -> None:
    """From 3.8, threadpoolctl ignores other threads until the one that set a limit ends a block."""
    with threadpool_limits():
        pass


_SERIAL_BLAS = _SerialBlas()


@contextmanager
def team_of(size: int) -> Iterator[Team]:
    """A team, with BLAS single-threaded while it lives."""
    with _SERIAL_BLAS, ThreadPoolExecutor(max(size - 1, 1)) as pool:
        yield Team(size, pool)
