"""A grid of numbers from a text file or from a FITS image or table."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from .._paths import PathLike, split_selector
from . import fits_input, text
from .text import Line, column_key, to_number


@dataclass(frozen=True)
class Grid:
    """Numbers, (rows, columns), with each column's name and unit where the file gives them."""

    values: np.ndarray
    names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    is_image: bool = False

    def find(self, aliases: Sequence[str]) -> int | None:
        """The column that bears the earliest of these names."""
        keys = [column_key(name) for name in self.names]
        return next((keys.index(alias) for alias in aliases if alias in keys), None)

    def unit(self, column: int) -> str:
        """A column's unit, or the image's; empty if unknown."""
        return self.units[0 if self.is_image else column] if self.units else ""

    def columns(self, chosen: Sequence[int]) -> "Grid":
        """A grid of these columns alone."""
        names = tuple(self.names[i] for i in chosen) if self.names else ()
        return Grid(self.values[:, chosen], names, tuple(self.unit(i) for i in chosen))


class _Row(NamedTuple):
    line: Line
    cells: list[str]

    @property
    def layout(self) -> tuple[bool, ...]:
        return tuple(to_number(cell) is not None for cell in self.cells)


def read_grid(
    path: PathLike, aliases: Sequence[str] = (), *, one_column: bool = False, max_axes: int = 2
) -> Grid:
    """Read ``file``, ``file[extension]`` or ``file[column]``.

    Among a FITS file's HDUs, one that bears one of the ``aliases``, or has such a column, comes
    first. ``one_column`` says that a line such as ``1,5`` is more likely one number than two.
    """
    file, selector = split_selector(path)
    if fits_input.is_fits(file):
        grid, selector = _from_fits(file, selector, aliases)
    elif text.is_ecsv(content := text.decode(file)):
        grid = _from_table(read_ecsv(content, file), file)
    else:
        grid = _from_text(content, file, one_column)
    if grid.values.ndim > max_axes:
        raise ValueError(f"{file} has shape {grid.values.shape}; expected {max_axes} axes at most")
    if selector is None:
        return grid
    column = int(selector) if selector.isdecimal() else grid.find([column_key(selector)])
    if column is None or column >= grid.values.shape[1]:
        found = ", ".join(grid.names) or f"{grid.values.shape[1]} without names"
        raise ValueError(f"{file} has no extension or column {selector!r}; its columns: {found}")
    return grid.columns([column])


def read_ecsv(content: str, path: Path) -> Table:
    """The table that an ECSV text describes."""
    try:
        return Table.read(content.strip().split("\n"), format="ascii.ecsv")
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not valid ECSV: {error}") from None


def _from_fits(path: Path, selector: str | None, aliases: Sequence[str]) -> tuple[Grid, str | None]:
    """The grid, and the selector if it has yet to be applied to the columns."""
    with fits_input.open_fits(path) as hdus:
        if selector and (selector.isdecimal() or selector in hdus):
            filled, selector = [fits_input.select_hdu(hdus, selector, path)], None
        else:
            filled = list(hdus)
        filled = [hdu for hdu in filled if fits_input.is_image(hdu) or fits_input.is_table(hdu)]
        if not filled:
            raise ValueError(f"{path} holds no image and no table; it may be truncated")
        wanted = {column_key(selector)} if selector else set(aliases)
        named = [hdu for hdu in filled if column_key(hdu.name) in wanted] + [
            hdu
            for hdu in filter(fits_input.is_table, filled)
            if wanted & set(map(column_key, hdu.columns.names))
        ]
        hdu = (named or filled)[0]
        if fits_input.is_table(hdu):
            return _from_table(fits_input.table_values(hdu, path), path), selector
        values = np.array(fits_input.image_values(hdu, path), dtype=float, ndmin=1)
        unit = str(fits_input.card_value(hdu.header, "BUNIT") or "")
    return Grid(values[:, None] if values.ndim == 1 else values, (), (unit,), True), selector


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
    return Grid(np.column_stack(values), names, units)


def _from_text(content: str, path: Path, one_column: bool) -> Grid:
    if re.fullmatch(r"\s*\[[^][]*\]\s*", content):  # A printed list, perhaps wrapped.
        content = " ".join(content.strip()[1:-1].split())
    everything = text.filled_lines(content)
    lines = [Line(number, _without_comment(line)) for number, line in everything]
    lines = [line for line in lines if line.text.strip()]
    delimiter = _find_delimiter(lines, path, one_column)
    rows = [_Row(line, text.split_cells(line.text, delimiter)) for line in lines]
    rows = _data_rows(rows, path)
    _check_decimal_marks(rows, path)
    numeric = [column for column, is_number in enumerate(rows[0].layout) if is_number]
    values = np.array([[to_number(row.cells[column]) for column in numeric] for row in rows])
    above = [line.text for line in everything if line.number < rows[0].line.number]
    header = _header(above, delimiter, len(rows[0].cells))
    names = tuple(header[column] for column in numeric) if header else ()
    return Grid(values, names, tuple(map(text.column_unit, names)))


def _without_comment(line: str) -> str:
    # A spreadsheet's #N/A or #DIV/0! is a missing value, which must not vanish as a comment.
    return re.sub(r'^\s*("?#(?!N/A|[A-Z/0]+[!?])|%|!|//).*|#(?!N/A|[A-Z/0]+[!?]).*', "", line)


def _find_delimiter(lines: list[Line], path: Path, one_column: bool) -> str | None:
    """The delimiter that leaves the most lines readable; None is white space."""

    def score(delimiter: str | None) -> tuple[int, int]:
        layouts = [_Row(line, text.split_cells(line.text, delimiter)).layout for line in lines]
        return sum(any(x) and all(x) for x in layouts), sum(map(any, layouts))

    spaced_commas = any(re.search(r"\d, ", line.text) for line in lines[-1:])
    order = [";", "|", ",", "\t", None] if spaced_commas else [";", "|", "\t", None, ","]
    present = [d for d in order if d is None or any(d in line.text for line in lines[-3:])]
    best = max(present, key=score)
    if best is None and "," in present and score(",") == score(None):
        return None if _commas_are_decimal(lines, path, one_column) else ","
    return best


def _commas_are_decimal(lines: list[Line], path: Path, one_column: bool) -> bool:
    """Decide for a file, of lines such as ``12,5``, that can be read both ways."""
    numbers = [line for line in lines if to_number(line.text.strip('" ')) is not None]
    if not numbers or any('"' in line.text for line in numbers):
        return True
    if not one_column or all(line.text.rstrip().endswith(",") for line in numbers[:-1] or numbers):
        return False
    if any("," not in line.text for line in numbers):
        return True
    above = [line for line in lines if line.number < numbers[0].number]
    if above and re.fullmatch(r"[^,]*,[^, ][^,]*", above[-1].text):
        return False
    before_commas = [line.text.split(",")[0].strip() for line in numbers]
    counts = [[str(n + start) for n in range(len(numbers))] for start in (0, 1)]
    if not above and (len(numbers) == 1 or (len(numbers) > 2 and before_commas in counts)):
        raise ValueError(
            f"{path}, line {numbers[0].number}: {numbers[0].text.strip()!r} may be one number or "
            "two; use a decimal point, or separate columns with semicolons"
        )
    return True


def _data_rows(rows: list[_Row], path: Path) -> list[_Row]:
    """The rows below any title and header. All must have their numbers in the same columns."""
    layouts = Counter(row.layout for row in reversed(rows) if any(row.layout))
    if not layouts:
        where = f", line {rows[-1].line.number}: {rows[-1].line.text[:60]!r}" if rows else ""
        raise ValueError(f"{path}{where} holds no numbers")
    layout = max(layouts, key=lambda found: (layouts[found], all(found)))
    first = next(i for i, row in enumerate(rows) if _looks_like_data(row, layout))
    numeric = [column for column, is_number in enumerate(layout) if is_number]
    for row in rows[first:]:
        if row.cells and column_key(row.cells[0]) in ("total", "sum", "mean", "average"):
            raise ValueError(f"{path}, line {row.line.number} is a summary, not data; remove it")
        if [column for column, is_number in enumerate(row.layout) if is_number] != numeric:
            raise ValueError(
                f"{path}, line {row.line.number}: found {row.line.text.strip()[:60]!r}; expected "
                f"{len(numeric)} number(s), as on the other lines. Start comments with #"
            )
    return rows[first:]


def _looks_like_data(row: _Row, layout: tuple[bool, ...]) -> bool:
    """Whether a row is data, perhaps mistyped or incomplete, rather than a title or header."""
    if row.layout == layout or (row.cells and all(row.layout)):
        return True
    if len(row.cells) != len(layout) or row.cells == ["", "0"]:  # The latter is pandas's header.
        return False
    nearly_number = r"(?i)[-+]?[\d.,]+\w?[\d.,]*|#?n/?a|none|null|#[A-Z/0]+[!?]"
    cells = [cell for cell, is_number in zip(row.cells, layout) if is_number]
    return any(re.fullmatch(nearly_number, cell) for cell in cells)


def _check_decimal_marks(rows: list[_Row], path: Path) -> None:
    """Refuse commas that may group thousands."""
    cells = [(row, c) for row in rows for c in row.cells if to_number(c) is not None]
    commas = [(row, cell) for row, cell in cells if "," in cell and "." not in cell]
    if not commas:
        return
    others = [cell for _, cell in cells if "," not in cell]
    grouped = all(re.fullmatch(r"[1-9],\d{3}", cell) for _, cell in commas)
    if any("." in cell for cell in others) or (grouped and any(len(c) == 3 for c in others)):
        row, cell = commas[0]
        raise ValueError(
            f"{path}, line {row.line.number}: the comma in {cell!r} is ambiguous beside the other "
            "numbers; write all with a decimal point, and no thousands separator"
        )


def _header(above: list[str], delimiter: str | None, width: int) -> list[str]:
    """Column names from the nearest of two lines, commented or not, that has one for each."""
    for line in reversed(above[-2:]):
        line = line.lstrip("#%!/ ")
        if delimiter and len(names := text.split_cells(line, delimiter)) > width:
            return names[:width]  # The last columns are empty.
        if width == 1:
            return [line.strip('",; \t')]
        for candidate in (delimiter, None, ","):
            joined = line if candidate else re.sub(r"\s+(?=[(\[])", "", line)
            names = text.split_cells(joined, candidate)
            if len(names) == width and any(map(column_key, names)):
                return names
    return []
