"""Warnings that point at the caller's line, however deep they arise, and a record of them."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_OURS = __name__.partition(".")[0], "contextlib"
# Each thread has its own, unlike the filters that `warnings.catch_warnings` changes.
_record: ContextVar[tuple[str, ...] | None] = ContextVar("warnings", default=None)
_unheard: ContextVar[tuple[type[Warning], ...]] = ContextVar("unheard", default=())


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the nearest calling line that is outside the package."""
    record, line = _record.get(), f"{category.__name__}: {message}"
    if record is not None and line not in record:
        _record.set((*record, line))
    if issubclass(category, _unheard.get()):
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def recording() -> Iterator[None]:
    """Keep this thread's warnings, even those that the caller's filters hide."""
    token = _record.set(())
    try:
        yield
    finally:
        _record.reset(token)


@contextmanager
def unheard(*categories: type[Warning]) -> Iterator[None]:
    """Only record this thread's warnings of these categories."""
    token = _unheard.set(categories)
    try:
        yield
    finally:
        _unheard.reset(token)


def recorded() -> tuple[str, ...] | None:
    """The warnings of the innermost `recording` so far, each once; None outside one."""
    return _record.get()
