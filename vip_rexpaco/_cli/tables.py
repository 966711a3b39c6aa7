"""The output of the commands that write a table and its picture."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._io.paths import atomic_write, check_writable

_FORMATS = {".ecsv": "ascii.ecsv", ".csv": "ascii.csv", ".fits": "fits"}


def check_outputs(output: Path, png: bool, overwrite: bool) -> None:
    """Refuse, before any long work, a table or a picture that could not be written."""
    if output.suffix not in _FORMATS:
        raise ValueError(f"output is {output}; expected a name ending in .ecsv, .csv or .fits")
    for path in (output, output.with_suffix(".png")) if png else (output,):
        check_writable(path, overwrite)


def write_outputs(
    table: Any, make_figure: Callable[[], Any], output: Path, png: bool, overwrite: bool
) -> None:
    """Write a table in the format that its name calls for, and then its picture."""
    from .run import draw

    content = _as_bytes(table, _FORMATS[output.suffix])
    with atomic_write(output, overwrite) as stream:
        stream.write(content)
    if png:
        draw(make_figure, output.with_suffix(".png"), overwrite)


def print_table(table: Any, number_format: str) -> None:
    """Print every row and column."""
    table = table.copy()
    for column in table.itercols():
        if column.dtype.kind == "f":
            column.format = number_format
    table.pprint_all()


def _as_bytes(table: Any, form: str) -> bytes:
    from astropy.io import fits

    if form == "fits":
        binary = io.BytesIO()
        fits.table_to_hdu(table).writeto(binary, checksum=True)
        return binary.getvalue()
    text = io.StringIO()
    table.write(text, format=form)
    return text.getvalue().encode()
