"""How many cores this process, or one task in it, may use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import joblib

_share: ContextVar[int | None] = ContextVar("share", default=None)


def usable_cores() -> int:
    """The cores that the process is allowed, capped by OMP_NUM_THREADS and this task's share."""
    cores = joblib.cpu_count()
    cap = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()  # it may be a list
    if cap.isdecimal() and int(cap) > 0:
        cores = min(cores, int(cap))
    return min(cores, _share.get() or cores)


@contextmanager
def share_of_cores(cores: int) -> Iterator[None]:
    """Lower `usable_cores` in this thread, which runs one of several tasks."""
    token = _share.set(cores)
    try:
        yield
    finally:
        _share.reset(token)
