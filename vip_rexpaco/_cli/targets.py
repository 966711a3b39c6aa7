"""The table of a batch: one target a row, one setting a column."""

import csv
import difflib
import io
import re
import unicodedata
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy import units as u
from astropy.table import Table

from .._io.images import fits_input
from .._io.paths import PathLike, split_selector, stem
from .._io.tables import text
from .._io.tables.grid import read_ecsv
from .._io.tables.quantities import parse_unit
from .._io.tables.text import column_key
from .._runtime.warn import warn
from .settings import SETTINGS

_COLUMNS = ("name", "command", *SETTINGS)
_ALIASES = {"target": "name", "angle_list": "angles", "wavelength": "wavelengths"}
_BLANKS = ("", "-", "--", "nan", "none", "null", "na", "n/a", "#n/a")
# The units that the settings are in. A column in another one is converted, or else refused.
_CONVERTED = {"angle_offset": u.deg, "star_flux": u.Jy}
_UNITS = _CONVERTED | dict.fromkeys(("fwhm", "crop", "patch_size", "cxy", "source"), u.pix)
_NO_UNIT = r"(?i)files?|paths?|fits|text|frames?|channels?|yes/no"
_Rows = dict[str, list[str]]  # the cells of each row, by its place such as "line 3"


class Target(NamedTuple):
    """A row: a name fit for a file, where the row is, and its cells that are not blank."""

    name: str
    place: str
    cells: dict[str, str]


def read_targets(table: PathLike | Table) -> list[Target]:
    """Read a table, or a CSV, ECSV or FITS file that holds one."""
    label = "table" if isinstance(table, Table) else str(table)
    names, rows = _from_table(table) if isinstance(table, Table) else _from_file(table)
    keys = _check_columns(names, label)
    targets: dict[str, Target] = {}
    for row, texts in rows.items():
        place = f"{label}, {row}"
        cells = {
            key: _in_our_unit(cell, name, place)
            for key, name, cell in zip(keys, names, texts)
            if key in _COLUMNS and cell.lower() not in _BLANKS
        }
        name = _file_name(cells.pop("name", "") or _default_name(cells) or row)
        if name.casefold() in targets:
            raise ValueError(
                f"{place}: the name {name!r} is taken by {targets[name.casefold()].place}; give "
                "each target its own in a column called name"
            )
        targets[name.casefold()] = Target(name, place, cells)
    if not targets:
        raise ValueError(f"{label} has no targets; expected one a row")
    return list(targets.values())


def _key(name: str) -> str:
    key = column_key(name)
    squeezed = {column.replace("_", ""): column for column in _COLUMNS}
    return _ALIASES.get(key) or squeezed.get(key, key)


def _check_columns(names: list[str], label: str) -> list[str]:
    keys = [_key(name) for name in names]
    for key in _COLUMNS:
        if keys.count(key) > 1:
            raise ValueError(f"{label} has {keys.count(key)} columns for {key}; expected one")
    if "cube" not in keys:
        raise ValueError(f"{label} has no column 'cube'; its columns: {', '.join(names)}")
    for name, key in zip(names, keys):
        if key and key not in _COLUMNS:
            close = difflib.get_close_matches(key, _COLUMNS, n=1, cutoff=0.75)
            hint = f"; did you mean {close[0]}?" if close else ""
            warn(f"{label}: column {name!r} is ignored{hint}")
    return keys


def _in_our_unit(cell: str, column_name: str, place: str) -> str:
    """A cell as the command line would have it, given the unit in its column's name."""
    key, spelling = _key(column_name), text.column_unit(column_name)
    if key == "pixel_scale":
        return f"{cell} {spelling}".strip() if text.to_number(cell) is not None else cell
    unit = parse_unit(spelling)
    if key == "angles" and unit.is_equivalent(u.deg) and unit != u.deg:
        raise ValueError(
            f"{place}: the unit {spelling} of the column angles cannot reach the file that it "
            "names; remove it, and state it in that file"
        )
    if key not in _UNITS or unit in (_UNITS[key], u.dimensionless_unscaled):
        return cell
    if key not in _CONVERTED or not unit.is_equivalent(_UNITS[key]):
        raise ValueError(f"{place}: {key} is in {spelling}; expected {_UNITS[key]}")
    try:
        numbers = np.atleast_1d(SETTINGS[key].convert(cell))
    except ValueError:
        return cell  # Its own target fails on it, and the others go on.
    return " ".join(f"{number:.12g}" for number in unit.to(_UNITS[key], numbers))


def _default_name(cells: dict[str, str]) -> str:
    """The cube's name, after its folder's: every target's cube may be called cube.fits."""
    cube = Path(cells.get("cube", "").replace("\\", "/"))
    return f"{cube.parent.name}_{stem(cube)}".strip("_")


def _file_name(name: str) -> str:
    name = re.sub(r'[\0-\x1f\s/\\:*?"<>|[\]]+', "_", unicodedata.normalize("NFC", name))
    return name.lstrip(".") or "_"


def _from_file(path: PathLike) -> tuple[list[str], _Rows]:
    file, selector = split_selector(path)
    if fits_input.is_fits(file):
        with fits_input.open_fits(file) as hdus:
            candidates = [fits_input.select_hdu(hdus, selector, file)] if selector else hdus
            hdu = next(filter(fits_input.is_table, candidates), None)
            if hdu is None:
                raise ValueError(f"{path} holds no table; expected a table of targets")
            return _from_table(fits_input.table_values(hdu, file))
    content = text.decode(file)
    header, delimiter, names = _find_header(content, file)
    below = [line for line in text.filled_lines(content) if line.number > header]
    for line in below:
        _doubt_comment(line, delimiter, names, file)
    if text.is_ecsv(content):
        return _from_table(read_ecsv(content, file))
    data = {line.number: line.text for line in below if not line.text.lstrip().startswith("#")}
    labels = names
    for line in below:  # A row of units comes first, and may be a comment.
        if with_units := _with_units(names, line.text, delimiter):
            labels, data[line.number] = with_units, ""
        if line.number in data:
            break
    return labels, _rows(data, delimiter, names, file)


def _from_table(table: Table) -> tuple[list[str], _Rows]:
    def cell(value: object) -> str:
        if np.ma.is_masked(value):
            return ""
        parts = np.ravel(np.asarray(value)).tolist()
        words = [p.decode(errors="replace") if isinstance(p, bytes) else str(p) for p in parts]
        return "" if all(word.lower() in _BLANKS for word in words) else " ".join(words).strip()

    table = Table(table)
    names = [
        f"{c.name} [{c.unit}]".replace(" / ", "/") if c.unit else c.name for c in table.itercols()
    ]
    return names, {f"row {number}": list(map(cell, row)) for number, row in enumerate(table, 1)}


def _rows(data: dict[int, str], delimiter: str | None, names: list[str], path: Path) -> _Rows:
    """From the lines of a text table, by their numbers."""
    lines = [data.get(number, "") for number in range(1, max(data, default=0) + 1)]
    if delimiter is None:
        lines = [re.sub(r"\s", " ", line).strip() for line in lines]
    stream = io.StringIO("\n".join(lines))
    reader = csv.reader(stream, delimiter=delimiter or " ", skipinitialspace=True)
    rows = {}
    for record in reader:
        cells = text.trimmed(record)
        place = f"line {reader.line_num}"
        if not cells or cells == names:
            continue
        # Without a delimiter, a missing cell would shift the others.
        if len(cells) > len(names) or (delimiter is None and len(cells) < len(names)):
            raise ValueError(
                f"{path}, {place} has {len(cells)} cells; expected {len(names)}. Put quotes round "
                f"a cell that holds {delimiter or ' '!r}, and - in an empty one"
            )
        if any("\n" in cell and _key(name) in _COLUMNS for name, cell in zip(names, cells)):
            raise ValueError(f"{path}, {place}: a cell spans several lines; is a quote left open?")
        rows[place] = cells
    return rows


def _doubt_comment(line: text.Line, delimiter: str | None, names: list[str], path: Path) -> None:
    """``#51 Eri,...`` may be a target's name, or a row that was switched off; ``# Vega`` is off."""
    if not re.match(r"\s*#(\s*\d|[^\s#])", line.text) or _with_units(names, line.text, delimiter):
        return
    cells = text.split_cells(line.text, delimiter)
    if len(cells) <= len(names) and "cube" in map(_key, names[1 : len(cells)]):
        warn(
            f"{path}, line {line.number} starts with #, so {cells[0]!r} is taken for a comment and "
            "not run. If it is a target, put its name in double quotes"
        )


def _with_units(names: list[str], line: str, delimiter: str | None) -> list[str] | None:
    """Names such as ``fwhm [px]`` if a line, commented or not, is a row of units; else None."""
    cells = text.split_cells(line.lstrip("# "), delimiter)
    bare = [cell.strip("()[] ") for cell in cells]
    units = ["" if cell.lower() in _BLANKS else cell for cell in bare]
    # Without a delimiter, a column that has no unit would shift the others.
    if len(units) > len(names) or (delimiter is None and len(units) < len(names)):
        return None
    pairs = list(zip_longest(names, units, fillvalue=""))
    stated = {_key(name): unit for name, unit in pairs if unit and _key(name) in _COLUMNS}
    # A target may be called m or K, but then it has a cube.
    if "cube" in stated and not re.fullmatch(_NO_UNIT, stated["cube"]):
        return None
    if not any(units):  # Only dashes, which say that no column has a unit.
        return names
    # A folder may be called frames or fits, so such a word alone makes no row of units.
    telling = [unit for unit in stated.values() if not re.fullmatch(_NO_UNIT, unit)]
    if not all(map(_is_unit, telling)) or not (telling or stated.keys() - {"cube"}):
        return None
    return [
        f"{name} [{unit}]" if unit and not text.column_unit(name) else name for name, unit in pairs
    ]


def _is_unit(cell: str) -> bool:
    spelling = re.sub(r"(?i)\s*(/|per)\s*(px|pix|pixel)$", "", cell)
    return text.to_number(cell) is None and parse_unit(spelling) != u.dimensionless_unscaled


def _find_header(content: str, path: Path) -> tuple[int, str | None, list[str]]:
    """The first line that names a cube column, commented only if no other does."""
    lines = sorted(text.filled_lines(content), key=lambda line: line.text.lstrip()[0] == "#")
    for required in ({"cube", "angles"}, {"cube"}):
        for line in lines:
            for delimiter in (*text.DELIMITERS, None):
                names = text.split_cells(line.text.lstrip("# "), delimiter)
                if required <= set(map(_key, names)):
                    return line.number, delimiter, names
    raise ValueError(f"{path} has no header line; expected one that names cube and angles")
