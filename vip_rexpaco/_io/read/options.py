"""The options of `read`, each checked before any file is opened."""

import glob
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u

from ..._inputs.sky import arcsec_per_pixel
from ..paths import PathLike, natural_order, split_selector

_CARD = r"[A-Za-z][\w-]*( [\w-]+)*"  # with spaces, it is one of ESO's


def _file(value: Any) -> Path:
    return Path(value).expanduser().absolute()


def _file_or_card(value: Any) -> Path | str:
    is_card = isinstance(value, str) and re.fullmatch(_CARD, value) and not os.path.isfile(value)
    return value if is_card else _file(value)


def _file_or_positions(value: Any) -> Path | np.ndarray:
    if isinstance(value, str | os.PathLike):
        return _file(value)
    return np.array(value, float).reshape(-1, 2)


def _within(value: Any, low: float = 0, high: float = math.inf) -> float:
    if not low < float(value) < high:
        raise ValueError
    return float(value)


def _count(value: Any) -> int:
    if isinstance(value, str):
        value = int(value, 0)
    if _within(value) % 1:
        raise ValueError
    return int(value)


def _degrees(value: Any) -> float:
    return _within(value.to_value(u.deg) if hasattr(value, "unit") else value, -math.inf)


def _pixel_scale(value: Any) -> float:
    # No high-contrast imager has arcsecond pixels: a large bare number is in another unit.
    is_bare = u.Quantity(value).unit == u.dimensionless_unscaled
    return _within(arcsec_per_pixel(value), high=1 if is_bare else math.inf)


def _star(value: Any) -> tuple[float, float] | tuple[str, str]:
    x, y = re.split(r"[,\s]+", value.strip()) if isinstance(value, str) else value
    if all(isinstance(each, str) and re.fullmatch(_CARD, each) for each in (x, y)):
        return x, y
    return _within(x, -math.inf), _within(y, -math.inf)


def _channels(value: Any) -> slice:
    start, stop = value.split(":") if isinstance(value, str) else value
    start, stop = int(start or 0), None if stop in (None, "") else int(stop)
    if start < 0 or (stop is not None and stop <= start):
        raise ValueError
    return slice(start, stop)


def _fluxes(value: Any) -> tuple[float, ...]:
    return tuple(map(_within, np.ravel(u.Quantity(value, u.Jy).value)))


def _option(convert: Callable[[Any], Any], expected: str) -> Any:
    return field(default=None, metadata={"convert": convert, "expected": expected})


_FILE = "a file name. An array goes to the function, or to dataclasses.replace on what read returns"
_POSITIVE, _COUNT = "a positive number", "a positive whole number"


@dataclass(frozen=True)
class Options:
    """What the user gave; None for what the files are to tell."""

    select: str | None = _option(str, "labels")
    angles: Path | str | None = _option(_file_or_card, _FILE)
    angle_offset: float | None = _option(_degrees, "a number of degrees")
    wavelengths: Path | None = _option(_file, _FILE)
    scale_list: Path | None = _option(_file, _FILE)
    psf: Path | None = _option(_file, _FILE)
    psf_factor: float | None = _option(_within, _POSITIVE)
    fwhm: float | None = _option(_within, _POSITIVE)
    transmission: Path | None = _option(_file, _FILE)
    mask: Path | None = _option(_file, _FILE)
    mask_bits: int | None = _option(_count, _COUNT)
    cube_ref: Path | None = _option(_file, _FILE)
    spectrum: Path | None = _option(_file, _FILE)
    sources: Path | np.ndarray | None = _option(_file_or_positions, "a file name, or (x, y) pairs")
    cxy: tuple[Any, Any] | None = _option(_star, "two numbers, or the names of two cards")
    cxy_file: Path | None = _option(_file, _FILE)
    pixel_scale: float | None = _option(_pixel_scale, "arcseconds, under 1, or such as 12.25mas")
    unit: str | None = _option(lambda unit: str(unit).replace(" / ", "/"), "a unit")
    star_flux: tuple[float, ...] | None = _option(_fluxes, "Jy: one, or one a channel")
    crop: int | None = _option(_count, _COUNT)
    bin: int | None = _option(_count, _COUNT)
    channels: slice | None = _option(_channels, "START:STOP, from 0, such as '2:37' or (2, 37)")

    @property
    def files(self) -> list[Path]:
        """The files that were given a role."""
        return [value for value in vars(self).values() if isinstance(value, Path)]

    def load(self, option: str, reader: Callable[..., Any], *extra: Any) -> Any:
        """What an option's file holds; or else the numbers that it gives, if any."""
        value = getattr(self, option)
        if not isinstance(value, Path):
            return None if isinstance(value, str) else value
        with naming(option):
            return reader(value, *extra)


@contextmanager
def naming(option: str) -> Iterator[None]:
    """Start the errors that arise here with the option's name."""
    try:
        yield
    except ValueError as error:
        named = str(error).startswith(f"{option} ")
        raise ValueError(str(error) if named else f"{option}: {error}") from None


def checked_options(given: dict[str, Any]) -> Options:
    """The options of `read`, or a ValueError that names the faulty one."""
    rules = {option.name: option.metadata for option in fields(Options)}
    values = {}
    for name, value in given.items():
        if name not in rules:
            raise ValueError(f"read has no option {name!r}; it has {', '.join(rules)}")
        if value is None:
            continue
        try:
            values[name] = rules[name]["convert"](value)
        except (TypeError, ValueError):
            shown = "an array" if isinstance(value, np.ndarray) and value.ndim else repr(value)
            raise ValueError(f"{name} is {shown}; expected {rules[name]['expected']}") from None
    if "mask_bits" in values and "mask" not in values:
        raise ValueError("mask_bits was given without mask; expected both")
    for first, second in (("wavelengths", "scale_list"), ("cxy", "cxy_file")):
        if first in values and second in values:
            raise ValueError(f"{first} and {second} were both given; expected one of them")
    return Options(**values)


def cube_paths(path: PathLike | Sequence[PathLike]) -> list[Path]:
    """The cube's folder or files, with each pattern's matches sorted by number."""
    given = [path] if isinstance(path, str | os.PathLike) else list(path)
    if not given or not all(isinstance(each, str | os.PathLike) for each in given):
        raise ValueError("path holds no file name; expected a folder, a file or a list of files")
    paths = [match for each in given for match in _matches(_file(each))]
    if len({os.path.realpath(each) for each in paths}) < len(paths):
        raise ValueError("cube names a file twice; expected each file once")
    return paths


def _matches(path: Path) -> list[Path]:
    file, selector = split_selector(path)
    if file.exists() or not re.search(r"[*?]", str(file)):
        return [path]
    pattern = glob.escape(str(file)).replace("[*]", "*").replace("[?]", "?")
    found = sorted(map(Path, glob.glob(pattern)), key=natural_order)
    if not found:
        raise ValueError(f"cube is {str(path)!r}; expected a pattern that matches a file")
    return [Path(f"{match}[{selector}]") if selector else match for match in found]
