"""A grid of numbers from a text file or from a FITS image or table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from ..images import fits_input
from ..paths import PathLike, split_selector
from . import text
from .layout import Row, header_and_rows
from .text import column_key


@dataclass(frozen=True)
class Grid:
    """Numbers, (rows, columns), with each column's name and unit where the file gives them."""

    cells: np.ndarray
    units: tuple[str, ...]
    names: tuple[str, ...] = ()
    is_image: bool = False
    faults: tuple[str, ...] = ()  # for each column, why it cannot be used, if so
    empty: tuple[str, ...] = ()  # the names of the file's columns that hold no number
    crop_origin: tuple[float, ...] = (0, 0)  # of a result, in the whole cube

    @property
    def values(self) -> np.ndarray:
        """The numbers. A cell without one is refused only now, when its column is wanted."""
        if fault := next(filter(None, self.faults), None):
            raise ValueError(fault)
        return self.cells

    @property
    def shape(self) -> tuple[int, ...]:
        """(rows, columns), or that of an image."""
        return self.cells.shape

    def find(self, aliases: Sequence[str]) -> int | None:
        """The column that bears the earliest of these names."""
        spellings = [list(map(key, self.names)) for key in (column_key, text.bare_key)]
        found = (keys.index(alias) for alias in aliases for keys in spellings if alias in keys)
        return next(found, None)

    def columns(self, chosen: Sequence[int]) -> "Grid":
        """A grid of these columns alone."""
        labels = self.units, self.names, self.faults
        units, names, faults = (tuple(own[i] for i in chosen) if own else () for own in labels)
        return Grid(self.cells[:, chosen], units, names, faults=faults)


def read_grid(
    path: PathLike, aliases: Sequence[str] = (), *, one_column: bool = False, max_axes: int = 2
) -> Grid:
    """Read ``file``, ``file[extension]`` or ``file[column]``.

    Among a FITS file's HDUs, that which bears the earliest of the ``aliases``, or has such a
    column, is read. ``one_column`` says that a line such as ``1,5`` is more likely one number
    than two.
    """
    file, selector = split_selector(path)
    if fits_input.is_fits(file):
        grid, selector = _from_fits(file, selector, aliases)
    elif text.is_ecsv(content := text.decode(file)):
        grid = _from_table(read_ecsv(content, file), file)
    else:
        grid = _from_text(*header_and_rows(content, file, one_column), file)
    if len(grid.shape) > max_axes:
        raise ValueError(f"{file} has shape {grid.shape}; expected {max_axes} axes at most")
    if selector is None:
        return grid
    column = int(selector) if selector.isdecimal() else grid.find([column_key(selector)])
    if column is None or column >= grid.shape[1]:
        found = ", ".join(grid.names) or f"{grid.shape[1]} without names"
        raise ValueError(f"{file} has no extension or column {selector!r}; its columns: {found}")
    return grid.columns([column])


def read_ecsv(content: str, path: Path) -> Table:
    """The table that an ECSV text describes."""
    try:
        return Table.read(content.strip().split("\n"), format="ascii.ecsv")
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not valid ECSV: {error}") from None


def _from_text(header: list[str], rows: list[Row], path: Path) -> Grid:
    columns = list(zip_longest(*(row.numbers for row in rows)))
    cells = np.array(columns, float)
    # A "nan" among words makes no column of numbers.
    numeric = [n for n, own in enumerate(columns) if None not in own or np.isfinite(cells[n]).any()]
    names = tuple(header[index] for index in numeric) if header else ()
    faults = []
    for index, name in zip(numeric, names):
        gaps = (row for row, value in zip(rows, columns[index]) if value is None)
        faults.append(next((row.fault(path, f"a number under {name!r}") for row in gaps), ""))
    units = tuple(map(text.column_unit, names or [""] * len(numeric)))
    empty = tuple(name for name in header if name not in names)
    return Grid(cells[numeric].T, units, names, faults=tuple(faults), empty=empty)


def _from_fits(path: Path, selector: str | None, aliases: Sequence[str]) -> tuple[Grid, str | None]:
    """The grid, and the selector if it has yet to be applied to the columns."""
    with fits_input.open_fits(path) as hdus:
        extension = None
        if selector and (selector.isdecimal() or selector in hdus):
            extension, selector = selector, None
        chosen = fits_input.select_hdus(hdus, extension, path)
        filled = [hdu for hdu in chosen if fits_input.is_image(hdu) or fits_input.is_table(hdu)]
        if not filled:
            raise ValueError(f"{path} holds no image and no table; it may be truncated")
        wanted = [column_key(selector)] if selector else aliases
        named = (hdu for alias in wanted for hdu in filled if alias in _keys(hdu))
        hdu = next(named, filled[0])
        if fits_input.is_table(hdu):
            grid = _from_table(fits_input.table_values(hdu, path), path)
        else:
            values = np.array(fits_input.image_values(hdu, path), dtype=float, ndmin=1)
            cells = values[:, None] if values.ndim == 1 else values
            unit = str(fits_input.card_value(hdu.header, "BUNIT") or "")
            grid = Grid(cells, (unit,) * cells.shape[1], is_image=True)
        origin = (fits_input.card_value(hdus[0].header, f"CROP{axis}0") or 0 for axis in "XY")
        return replace(grid, crop_origin=tuple(origin)), selector


def _keys(hdu: Any) -> list[str]:
    columns = hdu.columns.names if fits_input.is_table(hdu) else []
    return [column_key(name) for name in (hdu.name, *columns)]


def _from_table(table: Table, path: Path) -> Grid:
    numeric = [column for column in table.itercols() if column.dtype.kind in "iuf"]
    if len(table) == 1 and not any(column_key(column.name) == "x" for column in numeric):
        # Pipelines often store whole vectors in the cells of a single row.
        longest = max((column.size for column in numeric), default=0)
        numeric = [column for column in numeric if column.size == longest]
    else:
        numeric = [column for column in numeric if column.size == len(table)]
    if not numeric:
        raise ValueError(f"{path} has no column of numbers; its columns: {table.colnames}")
    values = [np.ma.filled(column.data.astype(float), np.nan).ravel() for column in numeric]
    names = tuple(column.name for column in numeric)
    units = tuple(str(column.unit or text.column_unit(column.name)) for column in numeric)
    return Grid(np.column_stack(values), units, names)
