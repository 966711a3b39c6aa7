"""The one way in which commands stop, at Ctrl-C or at the SIGTERM of a scheduler.

A signal aborts at once, except inside `winding_up` and `uninterrupted`.
"""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

from .console import PROGRAM

_phase = ContextVar("phase", default="working")
_received: list[int] = []


@contextmanager
def stoppable() -> Iterator[None]:
    """Handle the signals for the length of a command. Only the main thread may."""
    in_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    earlier = {number: signal.signal(number, _handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        _received.clear()


def stop_requested(*_: object) -> bool:
    """Whether a signal has come. It serves as a method's ``callback``."""
    return bool(_received)


@contextmanager
def _during(phase: str) -> Iterator[None]:
    token = _phase.set(phase)
    try:
        yield
    finally:
        _phase.reset(token)


winding_up = partial(_during, "winding up")  # for work that asks `stop_requested`, and then saves
uninterrupted = partial(_during, "saving")  # for saving, which no signal cuts short


def _handle(number: int, _: object) -> None:
    # Only a person insists. A job can get SIGTERM twice, for itself and for its process group.
    insists, phase = number == signal.SIGINT and stop_requested(), _phase.get()
    _received.append(number)
    if phase == "working" or (phase == "winding up" and insists):
        raise KeyboardInterrupt
    news = "saving first" if phase == "saving" else "stopping to save; Ctrl-C again aborts"
    # print() is not re-entrant, and the signal may have landed inside one.
    os.write(2, f"\n{PROGRAM}: {news}\n".encode())
