"""Warnings that point at the caller's line, however deep they arise, and a record of them."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from ..exceptions import InputWarning

_OURS = __name__.partition(".")[0], "contextlib"


class _Record(NamedTuple):
    lines: list[str]
    listener: Callable[[str], object] | None
    silenced: tuple[type[Warning], ...]


# Each thread has its own, unlike the filters that `warnings.catch_warnings` changes.
_records: ContextVar[tuple[_Record, ...]] = ContextVar("records", default=())


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Warn from the nearest calling line that is outside the package."""
    line = f"{category.__name__}: {message}"
    for record in reversed(_records.get()):
        is_new = line not in record.lines
        if is_new:
            record.lines.append(line)
        if issubclass(category, record.silenced):
            return
        if record.listener is not None:
            if is_new:
                record.listener(message)
            return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def recording(
    listener: Callable[[str], object] | None = None, silenced: tuple[type[Warning], ...] = ()
) -> Iterator[None]:
    """Keep this thread's warnings for `recorded`, even those that the caller's filters hide.

    A warning of a ``silenced`` category goes no further. Any other goes to ``listener``, once, or
    without one to the enclosing recording and in the end to Python's `warnings`.
    """
    token = _records.set((*_records.get(), _Record([], listener, silenced)))
    try:
        yield
    finally:
        _records.reset(token)


def recorded() -> tuple[str, ...] | None:
    """The innermost `recording` so far, as ``"InputWarning: ..."``; None outside one."""
    records = _records.get()
    return tuple(records[-1].lines) if records else None
