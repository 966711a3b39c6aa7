"""The ``vip-rexpaco`` command. Nothing heavy is imported until the arguments are read."""

import pkgutil
import sys
import warnings
from collections.abc import Sequence
from functools import partial

from .._runtime.warn import recording
from .console import FAILED, INTERRUPTED, complain, describe
from .parser import build_parser
from .stopping import stoppable

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # A target's name must not crash an ASCII terminal.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with stoppable(), warnings.catch_warnings(), recording(partial(complain, "warning")):
            warnings.showwarning = lambda message, *_, **__: complain("warning", message)
            return pkgutil.resolve_name(f"{__name__}.{arguments.run}")(arguments)
    except KeyboardInterrupt:
        complain("error", "aborted")
        return INTERRUPTED
    except Exception as error:
        if arguments.traceback:
            raise
        complain("error", describe(error))
        return FAILED
