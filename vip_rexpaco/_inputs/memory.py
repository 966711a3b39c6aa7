"""Refuse a job that will not fit in memory, before it starts."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import psutil

from .._runtime.control_groups import MEMBERSHIP, ROOT, group_folders

# For control groups v2 and v1: limit, usage, and the statistics that count file cache.
_V2 = ("memory.max", "memory.current", ("inactive_file", "active_file"))
_V1 = (
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_inactive_file", "total_active_file"),
)


def available_memory() -> int:
    """Bytes that this process can still take, under the machine's limits and its own."""
    limits = [psutil.virtual_memory().available, *cgroup_headroom(), *_address_space_headroom()]
    return max(0, min(limits))


class SharedMemory:
    """The memory of tasks that run side by side in this process.

    Each would find it all free at its start. So in a `task`, `require_memory` books what it needs,
    and waits for other tasks to end if they have booked too much.
    """

    def __init__(self) -> None:
        self._total = available_memory()
        self._booked: dict[int, int] = {}  # by thread
        self._released = threading.Condition()

    @contextmanager
    def task(self) -> Iterator[None]:
        """This thread's task, whose booking ends with it."""
        token = _shared.set(self)
        try:
            yield
        finally:
            _shared.reset(token)
            self._release()

    def book(self, needed: int) -> None:
        """Return once `needed` bytes fit beside the other tasks, or when there is no other."""

        def has_room() -> bool:
            left = self._total - sum(self._booked.values())
            return not self._booked or needed <= min(left, available_memory())

        with self._released:
            self._release()  # two tasks that both held a booking would wait for ever
            self._released.wait_for(has_room)
            self._booked[threading.get_ident()] = needed

    def book_at_least(self, needed: int) -> None:
        """As `book`, but keep a larger booking."""
        if needed > self._booked.get(threading.get_ident(), 0):
            self.book(needed)

    def _release(self) -> None:
        with self._released:
            self._booked.pop(threading.get_ident(), None)
            self._released.notify_all()


_shared: ContextVar[SharedMemory | None] = ContextVar("shared", default=None)


def wait_for_room(needed: int) -> None:
    """In one of several tasks, return once the others leave `needed` bytes, or have ended."""
    if (shared := _shared.get()) is not None:
        shared.book_at_least(needed)


def require_memory(needed: int, cube_shape: tuple[int, ...]) -> None:
    """Raise a ValueError that says what to crop or bin, if `needed` bytes are not there."""
    if (shared := _shared.get()) is not None:
        shared.book(needed)
    available = available_memory()
    if needed <= available:
        return
    share = 0.8 * available / needed
    side = int((share * cube_shape[-2] * cube_shape[-1]) ** 0.5)
    frames = int(share * cube_shape[-3])
    cures = [
        "crop the frames" + (f" to about {side} by {side} pixels" if side >= 16 else ""),
        "bin them in time" + (f" to about {frames} frames" if frames >= 4 else ""),
    ]
    if len(cube_shape) == 4 and cube_shape[0] > 1:
        cures.append("keep fewer channels")
    raise ValueError(
        f"cube of shape {cube_shape} needs about {_in_words(needed)} of memory, but only "
        f"{_in_words(available)} is available; {', or '.join(cures)}"
    )


def _in_words(size: int) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def cgroup_headroom(membership: Path = MEMBERSHIP, root: Path = ROOT) -> Iterator[int]:
    """Bytes left in each control group above this process: containers and batch jobs use them."""
    for version, folder in group_folders("memory", membership, root):
        left = _left_in_group(folder, *(_V2 if version == 2 else _V1))
        if left is not None:
            yield left


def _left_in_group(folder: Path, limit: str, usage: str, cache: tuple[str, ...]) -> int | None:
    try:
        left = int((folder / limit).read_text()) - int((folder / usage).read_text())
    except (OSError, ValueError):  # no such group, or "max"
        return None
    try:
        statistics = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
    except (OSError, ValueError):
        return left
    # The kernel gives file cache back when memory runs short.
    return left + sum(int(statistics.get(name, 0)) for name in cache)


def _address_space_headroom() -> Iterator[int]:
    if hasattr(psutil, "RLIMIT_AS"):  # Linux and FreeBSD
        process = psutil.Process()
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            yield limit - process.memory_info().vms
