"""Text files as people and spreadsheets save them: encodings, comments, delimiters."""

import csv
import re
import sys
import unicodedata
from pathlib import Path
from typing import NamedTuple

from charset_normalizer import from_path

# Offered every code page, a short column of numbers with one "°" or "µ" is taken for Chinese.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
DELIMITERS = (";", "\t", "|", ",")
_QUOTED_CELL = re.compile(r'(?m)(?:^|(?<=[,;\t])) *"[^"]*(?:""[^"]*)*"(?=[,;\t]|$)')
_NO_CELLS = re.compile(r"""[\s,;|"']*|[\s|+:=-]*[=-]{3}[\s|+:=-]*|"?sep=."?\s*|```\w*""")
_CLOSING_UNIT = re.compile(
    r"(?i)(?<=\w)(?:[ _]in)?[ _/]+(mas|arcsecs?|deg|degrees|rad|radians|nm|[uµ]m|microns?|px|pix"
    r"|pixels?|au|lod|(?:l|lam|lambda|λ)[_/]?(?:over_)?d)$"
)


class Line(NamedTuple):
    """A line and its number, counted from 1."""

    number: int
    text: str


def decode(path: Path) -> str:
    """A file's text, with ``\\n`` line ends."""
    # Rows of numbers are mostly punctuation, which the default threshold rejects as no language.
    match = from_path(path, cp_isolation=_ENCODINGS, threshold=1.0).best()
    text = str(match).rstrip("\0")
    if match is None or "\0" in text:
        raise ValueError(f"{path} is a binary file; expected FITS or text, such as CSV")
    return re.sub(r"\r*\n|\r", "\n", text).translate(_INVISIBLE)


def is_ecsv(text: str) -> bool:
    """Whether a text is in astropy's self-describing format."""
    return text.lstrip().startswith("# %ECSV")


def filled_lines(text: str) -> list[Line]:
    """The lines that hold more than delimiters and rules, without Excel's ``sep=`` line."""
    lines, number = [], 1
    # A quoted cell that spans lines is joined, and the lines below keep their numbers.
    for line in _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\r"), text).split("\n"):
        if not _NO_CELLS.fullmatch(line):
            lines.append(Line(number, line.replace("\r", " ")))
        number += 1 + line.count("\r")
    return lines


def split_cells(line: str, delimiter: str | None) -> list[str]:
    """A line's trimmed cells, without the empty ones at its end. None splits on white space."""
    if delimiter is None:
        line = re.sub(r"\s", " ", line).strip()
    record = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True), [])
    cells = [cell.strip() for cell in record]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def column_key(name: str) -> str:
    """A column's name without case, unit or punctuation: ``Pixel scale [mas]`` is pixel_scale."""
    name = re.sub(r"[(\[].*[)\]]", "", unicodedata.normalize("NFKC", name)).casefold()
    return re.sub(r"[\W_]+", "_", name).strip("_")


def column_unit(name: str) -> str:
    """What a column's name holds in brackets, or the unit that ends it as in ``sep_mas``."""
    match = re.search(r"[(\[](.*)[)\]]", name) or _CLOSING_UNIT.search(name)
    return match[1].strip() if match else ""


def bare_key(name: str) -> str:
    """`column_key`, without a unit that ends the name either."""
    return column_key(_CLOSING_UNIT.sub("", name))


def to_number(cell: str) -> float | None:
    """The number that a cell spells, with a decimal point or comma; None if there is none."""
    cell = re.sub(r"(?<=\d)[\xa0\u2009\u202f](?=\d{3}\b)", "", cell)  # Grouped thousands.
    cell = unicodedata.normalize("NFKC", cell).strip().strip("'")
    cell = re.sub("[\u2212\u2010-\u2013]", "-", cell)
    if re.fullmatch(r"[-+]?\d{1,3}(,\d{3})+\.\d+|[-+]?\d{1,3}(\.\d{3})+,\d+", cell):
        cell = re.sub(r"[.,]", "", cell, count=len(re.findall(r"[.,]", cell)) - 1)
    match = re.fullmatch(
        r"(?i)([-+]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][-+]?\d+)?|nan|inf))\s*(%|°|deg)?", cell
    )
    if match is None:
        return None
    value = float(match[1].lower().replace(",", ".").replace("d", "e"))
    return value / 100 if match[2] == "%" else value


def printable(text: str) -> str:
    """For the console, which may lack Greek."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
