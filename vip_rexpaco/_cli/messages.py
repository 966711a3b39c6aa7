"""Errors and warnings as single lines, for a terminal or a batch's report."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ..exceptions import RexpacoWarning

_lock = threading.Lock()
# For each thread, its listeners from the outermost, with what each has heard.
_listeners: dict[int, list[tuple[Callable[[str], Any], list[str]]]] = {}
_redirection = ExitStack()


def describe(error: BaseException) -> str:
    """An error in one line. Its type is named unless it is about the user's input or files."""
    message = " ".join(str(error).split())
    if isinstance(error, ValueError | OSError) and message:
        return message
    return f"{type(error).__name__}: {message}".rstrip(": ")


@contextmanager
def warnings_to(listener: Callable[[str], Any]) -> Iterator[None]:
    """Hand this thread's warnings to ``listener``, each once.

    `warnings.catch_warnings` alone acts on the whole process, and would mix up the warnings of
    targets that run in neighbouring threads.
    """
    thread = threading.get_ident()
    with _lock:
        if not _listeners:
            _redirection.enter_context(warnings.catch_warnings())
            warnings.simplefilter("always", RexpacoWarning)
            warnings.showwarning = _router(warnings.showwarning)
        _listeners.setdefault(thread, []).append((listener, []))
    try:
        yield
    finally:
        with _lock:
            _listeners[thread].pop()
            if not _listeners[thread]:
                del _listeners[thread]
            if not _listeners:
                _redirection.close()


def warnings_so_far() -> list[str]:
    """What this thread's present listener has been handed."""
    listeners = _listeners.get(threading.get_ident())
    return list(listeners[-1][1]) if listeners else []


def _router(usual: Callable[..., None]) -> Callable[..., None]:
    def show(message: Any, *where: Any, **keywords: Any) -> None:
        listeners = _listeners.get(threading.get_ident())
        if listeners:
            (listener, heard), line = listeners[-1], " ".join(str(message).split())
            if line not in heard:
                heard.append(line)
                listener(line)
        else:
            usual(message, *where, **keywords)

    return show
