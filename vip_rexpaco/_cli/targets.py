"""The table of a batch: one target a row, one setting a column."""

import difflib
import re
import unicodedata
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy import units as u
from astropy.table import Table

from .._io.images.fits_input import is_fits, is_table, open_fits, select_hdus, table_values
from .._io.paths import PathLike, split_selector, stem
from .._io.tables import text
from .._io.tables.grid import read_ecsv
from .._io.tables.quantities import parse_unit
from .._runtime.warn import warn
from .settings import SETTINGS

_COLUMNS = ("name", "command", *SETTINGS)
_ALIASES = {"target": "name", "angle_list": "angles", "wavelength": "wavelengths"}
_ALIASES |= {column.replace("_", ""): column for column in _COLUMNS}
_BLANKS = ("", "-", "--", "nan", "none", "null", "na", "n/a", "#n/a")
# The units that the settings are in. A column in another one is converted, or else refused.
_CONVERTED = {"angle_offset": u.deg, "star_flux": u.Jy}
_UNITS = _CONVERTED | dict.fromkeys(("fwhm", "crop", "patch_size", "cxy", "source"), u.pix)
_NO_UNIT = re.compile(r"(?i)files?|paths?|fits|text|frames?|channels?|yes/no")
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
    _check_columns(names, label)
    targets: dict[str, Target] = {}
    for row, texts in rows.items():
        place = f"{label}, {row}"
        cells = {_key(name): _in_our_unit(cell, name, place) for name, cell in _known(names, texts)}
        # The cube's folder is in the default name: every target's cube may be called cube.fits.
        cube = Path(cells.get("cube", "").replace("\\", "/"))
        name = cells.pop("name", "") or f"{cube.parent.name}_{stem(cube)}".strip("_") or row
        name = re.sub(r'[\0-\x1f\s/\\:*?"<>|[\]]+', "_", unicodedata.normalize("NFC", name))
        name = name.lstrip(".") or "_"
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
    key = text.column_key(name)
    return _ALIASES.get(key, key)


def _known(names: list[str], cells: list[str]) -> list[tuple[str, str]]:
    """The name and the cell of each of our columns that a row fills."""
    filled = ((name, cell) for name, cell in zip(names, cells) if cell.lower() not in _BLANKS)
    return [(name, cell) for name, cell in filled if _key(name) in _COLUMNS]


def _check_columns(names: list[str], label: str) -> None:
    keys = [_key(name) for name in names]
    if "cube" not in keys:
        raise ValueError(f"{label} has no column 'cube'; its columns: {', '.join(names)}")
    for name, key in zip(names, keys):
        if key in _COLUMNS and keys.count(key) > 1:
            raise ValueError(f"{label} has {keys.count(key)} columns for {key}; expected one")
        if key and key not in _COLUMNS:
            close = difflib.get_close_matches(key, _COLUMNS, n=1, cutoff=0.75)
            hint = f"; did you mean {close[0]}?" if close else ""
            warn(f"{label}: column {name!r} is ignored{hint}")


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


def _from_file(path: PathLike) -> tuple[list[str], _Rows]:
    file, selector = split_selector(path)
    if is_fits(file):
        with open_fits(file) as hdus:
            for hdu in filter(is_table, select_hdus(hdus, selector, file)):
                return _from_table(table_values(hdu, file))
        raise ValueError(f"{path} holds no table; expected a table of targets")
    content = text.decode(file)
    header, delimiter, names = _find_header(content, file)
    labels, is_ecsv = names, text.is_ecsv(content)
    rows: _Rows = {}
    for number, line in (line for line in text.filled_lines(content) if line.number > header):
        place, cells = f"{file}, line {number}", text.split_cells(line, delimiter)
        if not rows and (with_units := _with_units(labels, line, delimiter)):
            labels = with_units
        elif line.lstrip().startswith("#"):
            # "#51 Eri,..." may be a target, or a row that was switched off; "# Vega" is off.
            has_a_cube = len(cells) <= len(names) and "cube" in map(_key, names[1 : len(cells)])
            if has_a_cube and re.match(r"\s*#(\s*\d|[^\s#])", line):
                warn(
                    f"{place} starts with #, so {cells[0]!r} is taken for a comment and not run. "
                    "If it is a target, put its name in double quotes"
                )
        elif cells and cells != names and not is_ecsv:
            if line.count('"') % 2 and re.search(r'(^|[\s,;|])"[^"]*$', line):
                raise ValueError(f"{place} has a quote left open")
            # Without a delimiter, a missing cell would shift the others.
            if len(cells) > len(names) or (delimiter is None and len(cells) < len(names)):
                raise ValueError(
                    f"{place} has {len(cells)} cells; expected {len(names)}. Put quotes round a "
                    f"cell that holds {delimiter or ' '!r}, and - in an empty one"
                )
            rows[f"line {number}"] = cells
    return _from_table(read_ecsv(content, file)) if is_ecsv else (labels, rows)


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


def _with_units(names: list[str], line: str, delimiter: str | None) -> list[str] | None:
    """Names such as ``fwhm [px]`` if a line, commented or not, is a row of units; else None."""
    cells = (cell.strip("()[] ") for cell in text.split_cells(line.lstrip("# "), delimiter))
    units = ["" if cell.lower() in _BLANKS else cell for cell in cells]
    # Without a delimiter, a column that has no unit would shift the others.
    if len(units) > len(names) or (delimiter is None and len(units) < len(names)):
        return None
    stated = {_key(name): unit for name, unit in _known(names, units)}
    telling = [unit for unit in stated.values() if not _NO_UNIT.fullmatch(unit)]
    if not all(map(_is_unit, telling)) or (any(units) and stated.keys() <= {"cube"}):
        return None
    # A target may be called m or K, but then it has a cube, which may be a folder called frames.
    if "cube" in stated and (stated["cube"] in telling or re.search(r"\d", "".join(telling))):
        return None
    pairs = zip_longest(names, units, fillvalue="")
    return [name if text.column_unit(name) or not own else f"{name} [{own}]" for name, own in pairs]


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
