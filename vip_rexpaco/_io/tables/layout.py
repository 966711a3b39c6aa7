"""The header and rows of a text file, whatever its delimiter, decimal mark and title.

`csv` splits the cells. The layout is found here, as `astropy.io.ascii` reads no decimal comma, and
its guessing returns other numbers, without an error, for many files with a title or semicolons.
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, zip_longest
from pathlib import Path
from typing import NamedTuple

from . import text
from .text import Line, column_key, to_number

_MISSING = r"(?i)#?n/?a|none|null|#[A-Z/0]+[!?]"
_UNIT = r"(?i)[(\[]\D*[)\]]|°|%|deg(rees?)?|rad(ians?)?|arcsec|mas"
_UNIT += r"|pix(els?)?|px|[nuµμ]?m|microns?|[sdh]"
# A spreadsheet's #N/A or #DIV/0! is a missing value, which must not vanish as a comment.
_COMMENT = re.compile(r'^\s*("?#(?!N/A|[A-Z/0]+[!?])|%|!|//).*|#(?!N/A|[A-Z/0]+[!?]).*')
_MOST_TITLE_LINES = 30


class Row(NamedTuple):
    """A line, split into cells."""

    line: Line
    cells: list[str]

    @property
    def numbers(self) -> list[float | None]:
        return list(map(to_number, self.cells))

    @property
    def layout(self) -> tuple[bool, ...]:
        return tuple(number is not None for number in self.numbers)

    def fault(self, path: Path, expected: str) -> str:
        found = f"line {self.line.number}: found {self.line.text.strip()[:60]!r}"
        return f"{path}, {found}; expected {expected}. Start comments with #"


def header_and_rows(content: str, path: Path, one_column: bool) -> tuple[list[str], list[Row]]:
    """``one_column`` says that a line such as ``1,5`` is more likely one number than two."""
    if re.fullmatch(r"\s*\[[^][]*\]\s*", content):  # A printed list, perhaps wrapped.
        content = " ".join(content.strip()[1:-1].split())
    everything = _with_units_in_names(text.filled_lines(content))
    lines = [Line(number, _COMMENT.sub("", line)) for number, line in everything]
    lines = [line for line in lines if line.text.strip()]
    if table := _table_with_gaps(everything, lines):
        header, rows = table
    else:
        delimiter = _find_delimiter(lines, path, one_column)
        rows = _data_rows(_split(lines, delimiter), delimiter, path)
        above = [line.text for line in everything if line.number < rows[0].line.number]
        header = _header(above, delimiter, len(rows[0].cells))
    for row in rows:
        if row.cells and column_key(row.cells[0]) in ("total", "sum", "mean", "average"):
            raise ValueError(f"{path}, line {row.line.number} is a summary, not data; remove it")
    _check_decimal_marks(rows, path)
    return header, rows


def _split(lines: list[Line], delimiter: str | None) -> list[Row]:
    return [Row(line, text.split_cells(line.text, delimiter)) for line in lines]


def _with_units_in_names(lines: list[Line]) -> list[Line]:
    """Turn a header and a row of units below it into one line, such as ``angle [deg]``."""
    for index, (header, below) in enumerate(pairwise(lines[:_MOST_TITLE_LINES])):
        delimiter = next((mark for mark in text.DELIMITERS if mark in header.text), None)
        names, units = (text.split_cells(x.text.lstrip("# "), delimiter) for x in (header, below))
        stated = [unit for unit in units if unit.strip("-")]
        # Without a delimiter, a column that has no unit would shift the others.
        fits = len(units) == len(names) or (delimiter is not None and len(units) < len(names))
        named = len(names) > 1 and not any(Row(header, names).layout)
        if named and fits and units and all(re.fullmatch(_UNIT, unit) for unit in stated):
            pairs = zip_longest(names, (unit.strip("()[]-") for unit in units), fillvalue="")
            cells = [f'"{name}[{unit}]"' if unit else f'"{name}"' for name, unit in pairs]
            merged = Line(below.number, (delimiter or " ").join(cells))
            return [*lines[:index], merged, *lines[index + 2 :]]
    return lines


def _table_with_gaps(
    everything: list[Line], lines: list[Line]
) -> tuple[list[str], list[Row]] | None:
    """A header, and rows of which some lack a number. Such a gap harms only its own column."""
    for delimiter in _present((*text.DELIMITERS, None), lines):
        rows = _split(lines, delimiter)
        for line in everything[:_MOST_TITLE_LINES]:
            header = Row(line, _names(line.text.lstrip("#%!/ "), delimiter))
            below = [row for row in rows if row.line.number > line.number]
            if _heads(header, below, delimiter):
                has_gaps = len({_numeric_columns(row.layout) for row in below}) > 1
                return (header.cells, below) if has_gaps else None
    return None


def _present(delimiters: Sequence[str | None], lines: list[Line]) -> list[str | None]:
    return [d for d in delimiters if d is None or any(d in line.text for line in lines[-3:])]


def _numeric_columns(layout: tuple[bool, ...]) -> tuple[int, ...]:
    return tuple(column for column, is_number in enumerate(layout) if is_number)


def _heads(header: Row, rows: list[Row], delimiter: str | None) -> bool:
    """Whether a line names the columns of these rows, leaving no doubt which cell is in which."""
    width = len(header.cells)
    if width < 2 or len(rows) < 2 or any(header.layout) or not any(rows[0].layout):
        return False
    if not all(header.cells[1:]) or any(re.fullmatch(_MISSING, name) for name in header.cells):
        return False
    if any(len(row.cells) > width for row in rows):
        return False
    short = [row for row in rows if len(row.cells) < width]
    if delimiter is None or not short:
        return not short
    # Under "angle, degrees", the line 12,5 is one number.
    points = any(re.search(r"\d\.\d", row.line.text) for row in rows)
    closed = all(row.line.text.count(delimiter) >= width - 1 for row in short)
    return closed or (points and delimiter != "\t" and 2 * len(short) < len(rows))


def _find_delimiter(lines: list[Line], path: Path, one_column: bool) -> str | None:
    """The delimiter that leaves the most lines readable; None is white space."""

    def score(delimiter: str | None) -> tuple[int, int]:
        layouts = [row.layout for row in _split(lines, delimiter)]
        return sum(any(x) and all(x) for x in layouts), sum(map(any, layouts))

    spaced_commas = any(re.search(r"\d, ", line.text) for line in lines[-1:])
    order = [";", "|", ",", "\t", None] if spaced_commas else [";", "|", "\t", None, ","]
    best = max(present := _present(order, lines), key=score)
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


def _data_rows(rows: list[Row], delimiter: str | None, path: Path) -> list[Row]:
    """The rows below any title and header. All must have their numbers in the same columns."""
    layouts = Counter(row.layout for row in reversed(rows) if any(row.layout))
    if not layouts:
        where = f", line {rows[-1].line.number}: {rows[-1].line.text[:60]!r}" if rows else ""
        raise ValueError(f"{path}{where} holds no numbers")
    layout = max(layouts, key=lambda found: (layouts[found], all(found)))
    first = next(i for i, row in enumerate(rows) if _looks_like_data(row, layout, delimiter))
    for row in rows[first:]:
        if _numeric_columns(row.layout) != _numeric_columns(layout):
            raise ValueError(row.fault(path, f"{sum(layout)} number(s), as on the other lines"))
    return rows[first:]


def _looks_like_data(row: Row, layout: tuple[bool, ...], delimiter: str | None) -> bool:
    """Whether a row is data, perhaps mistyped or incomplete, rather than a title or header."""
    if row.layout == layout or (row.cells and all(row.layout)):
        return True
    # Only its notes may differ. But split on white space, the title "51 Eri" has one number too.
    if (delimiter or sum(layout) > 1) and _numeric_columns(row.layout) == _numeric_columns(layout):
        return True
    if len(row.cells) != len(layout) or row.cells == ["", "0"]:  # The latter is pandas's header.
        return False
    nearly_number = rf"{_MISSING}|[-+]?[\d.,]+\w?[\d.,]*"
    cells = [cell for cell, is_number in zip(row.cells, layout) if is_number]
    return any(re.fullmatch(nearly_number, cell) for cell in cells)


def _check_decimal_marks(rows: list[Row], path: Path) -> None:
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


def _names(line: str, delimiter: str | None) -> list[str]:
    """A header's cells. A unit in brackets stays with its name."""
    return text.split_cells(line if delimiter else re.sub(r"\s+(?=[(\[])", "", line), delimiter)


def _header(above: list[str], delimiter: str | None, width: int) -> list[str]:
    """Column names from the nearest of two lines, commented or not, that has one for each."""
    for line in reversed(above[-2:]):
        line = line.lstrip("#%!/ ")
        if delimiter and len(names := text.split_cells(line, delimiter)) > width:
            return names  # The last columns are empty.
        if width == 1:
            return [line.strip('",; \t')]
        for candidate in (delimiter, None, ","):
            names = _names(line, candidate)
            if len(names) == width and any(map(column_key, names)):
                return names
    return []
