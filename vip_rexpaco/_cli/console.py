"""Messages, exit codes and Ctrl-C."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

PROGRAM = "vip-rexpaco"
DONE, FAILED, USAGE, INTERRUPTED = 0, 1, 2, 130


def complain(level: str, message: str) -> None:
    """Write one line to the standard error, clear of any progress bar."""
    from tqdm import tqdm

    tqdm.write(f"{PROGRAM}: {level}: {message}", file=sys.stderr)


@contextmanager
def graceful_interrupt() -> Iterator[Callable[..., bool]]:
    """Give a function that returns True after a first Ctrl-C. A second one aborts."""
    pressed = False

    def handle(*_: Any) -> None:
        nonlocal pressed
        if pressed:
            raise KeyboardInterrupt
        pressed = True
        # print() is not re-entrant, and the signal may have landed inside one.
        os.write(2, f"\n{PROGRAM}: stopping to save the estimate; Ctrl-C again aborts\n".encode())

    if threading.current_thread() is not threading.main_thread():
        yield lambda *_: False
        return
    previous = signal.signal(signal.SIGINT, handle)
    try:
        yield lambda *_: pressed
    finally:
        signal.signal(signal.SIGINT, previous)
