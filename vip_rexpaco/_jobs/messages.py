"""Errors and warnings as single lines, for a terminal or a batch's report."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ..exceptions import RexpacoWarning

_lock = threading.Lock()
_listeners: dict[int, list[Callable[[str], Any]]] = {}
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
    seen = set()

    def once(message: str) -> None:
        if message not in seen:
            seen.add(message)
            listener(message)

    thread = threading.get_ident()
    with _lock:
        if not _listeners:
            _redirection.enter_context(warnings.catch_warnings())
            warnings.simplefilter("always", RexpacoWarning)
            warnings.showwarning = _router(warnings.showwarning)
        _listeners.setdefault(thread, []).append(once)
    try:
        yield
    finally:
        with _lock:
            _listeners[thread].pop()
            if not _listeners[thread]:
                del _listeners[thread]
            if not _listeners:
                _redirection.close()


def _router(usual: Callable[..., None]) -> Callable[..., None]:
    def show(message: Any, *where: Any, **keywords: Any) -> None:
        listeners = _listeners.get(threading.get_ident())
        if listeners:
            listeners[-1](" ".join(str(message).split()))
        else:
            usual(message, *where, **keywords)

    return show
