"""What the commands print, and their exit codes."""

import sys
from typing import Any

from tqdm import tqdm

PROGRAM = "vip-rexpaco"
DONE, FAILED, USAGE, INTERRUPTED = 0, 1, 2, 130


def one_line(message: object) -> str:
    """A message without its line breaks."""
    return " ".join(str(message).split())


def complain(level: str, message: object) -> None:
    """Write one line to the standard error, clear of any progress bar."""
    tqdm.write(f"{PROGRAM}: {level}: {one_line(message)}", file=sys.stderr)


def describe(error: BaseException) -> str:
    """An error in one line. Its type is named unless it is about the user's input or files."""
    message = one_line(error)
    if isinstance(error, ValueError | OSError) and message:
        return message
    return f"{type(error).__name__}: {message}".rstrip(": ")


def print_table(table: Any, number_format: str) -> None:
    """Print every row and column."""
    table = table.copy()
    for column in table.itercols():
        if column.dtype.kind == "f":
            column.format = number_format
    table.pprint_all()
