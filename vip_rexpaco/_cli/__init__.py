"""The ``vip-rexpaco`` command. Nothing heavy is imported until the arguments are read."""

import sys
from collections.abc import Sequence

from .console import FAILED, INTERRUPTED, complain
from .messages import describe, warnings_to
from .parser import build_parser

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    options = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # A target's name must not crash an ASCII terminal.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from .commands import COMMANDS

        with warnings_to(lambda message: complain("warning", message)):
            return COMMANDS[options.command](options)
    except KeyboardInterrupt:
        complain("error", "aborted")
        return INTERRUPTED
    except Exception as error:
        if options.traceback:
            raise
        complain("error", describe(error))
        return FAILED
