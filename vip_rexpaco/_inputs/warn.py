"""Warnings that point at the caller's line, however deep they arise."""

import inspect
import warnings

_OURS = __name__.partition(".")[0], "contextlib"


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the nearest calling line that is outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
