"""The options of `read`, each declared once, with its check and its help.

A value is either a Python object, or the text of a flag or of a batch's cell. NumPy and astropy are
imported late, so that ``--help`` answers at once.
"""

import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

from .paths import locate
from .tables.text import to_number

_CARD = r"[A-Za-z][\w-]*( [\w-]+)*"  # with spaces, it is one of ESO's


class Setting(NamedTuple):
    """How a value is read and shown. ``convert`` raises an error unless it is as ``expected``."""

    convert: Callable[[Any], Any]
    expected: str
    metavar: str = ""
    help: str = ""

    def checked(self, name: str, value: Any) -> Any:
        """The converted value, or a ValueError that names the setting."""
        try:
            return self.convert(value)
        except (TypeError, ValueError):
            shown = "an array" if getattr(value, "ndim", 0) else repr(value)
            raise ValueError(f"{name} is {shown}; expected {self.expected}") from None


def is_card(value: Any, folder: Path = Path()) -> bool:
    """Whether a value names a header card, rather than a file in this folder."""
    like_one = isinstance(value, str) and re.fullmatch(_CARD, value)
    return bool(like_one) and not os.path.isfile(folder / value)


def _file_or_card(value: Any) -> Path | str:
    return value if is_card(value) else locate(value)


def _file_or_positions(value: Any) -> Any:
    import numpy as np

    is_file = isinstance(value, str | os.PathLike)
    return locate(value) if is_file else np.array(value, float).reshape(-1, 2)


def _number(value: Any, unit: str = "") -> float:
    if hasattr(value, "unit"):
        value = value.to_value(unit)
    number = to_number(value) if isinstance(value, str) else float(value)
    if number is None or not math.isfinite(number):
        raise ValueError
    return number


def positive(value: Any, unit: str = "") -> float:
    """A finite number above 0. A quantity is converted to ``unit``."""
    if (number := _number(value, unit)) <= 0:
        raise ValueError
    return number


def _count(value: Any) -> int:
    if isinstance(value, str):  # A spreadsheet may write 3,00; but 3,000 may be a thousand.
        value = int(re.sub(r"[.,]0{0,2}$", "", value), 16 if "x" in value.lower() else 10)
    if positive(value) % 1:
        raise ValueError
    return int(value)


def pairs(text: str) -> list[tuple[float, float]]:
    """Numbers two by two. If spaces stand between them, a comma is a decimal mark."""
    text = re.sub(r"[][()]", " ", text).strip()
    has_spaces = re.search(r"\d,? +[-+.\d]", text)
    cells = re.split(r",?[\s;]+" if has_spaces else r"[,;\s]+", text)
    numbers = [_number(cell) for cell in cells if cell]
    return list(zip(numbers[::2], numbers[1::2], strict=True))


def _star(value: Any) -> tuple[Any, Any]:
    words = re.split(r"[,;\s]+", value.strip()) if isinstance(value, str) else value
    if all(re.fullmatch(_CARD, str(word)) and to_number(str(word)) is None for word in words):
        x, y = words
    else:
        ((x, y),) = pairs(value) if isinstance(value, str) else [map(_number, value)]
    return x, y


def _channels(value: Any) -> tuple[int, int | None]:
    start, stop = value.split(":") if isinstance(value, str) else value
    start = int(start or 0)
    stop = None if stop in (None, "") else int(stop)
    if start < 0 or (stop is not None and stop <= start):
        raise ValueError
    return start, stop


def _pixel_scale(value: Any) -> float:
    from .._inputs.sky import arcsec_per_pixel
    from .tables.quantities import parse_unit

    if isinstance(value, str):
        text = re.sub(r"(?i)\s*(/|per)\s*(px|pix|pixel)$", "", value)
        number = re.sub(r'(?i)[a-z°"]+$', "", text)
        spelling = text.removeprefix(number)
        value = _number(number) * parse_unit(spelling)
        if spelling and not value.unit.bases:
            raise ValueError
    scale = positive(arcsec_per_pixel(value))
    # No high-contrast imager has arcsecond pixels: a large bare number is in another unit.
    if scale >= 1 and getattr(value, "unit", "") == "":
        raise ValueError
    return float(f"{scale:.15g}")  # without the rounding error of a conversion


def _fluxes(value: Any) -> tuple[float, ...]:
    import numpy as np

    # "1,5" would be one flux or two, so commas do not separate.
    each = re.split(r",?[;\s]+", value) if isinstance(value, str) else value
    return tuple(positive(flux, "Jy") for flux in (each if np.iterable(each) else [each]))


FILE = locate, "a file name. An array goes to the function, or to dataclasses.replace on a Reading"
POSITIVE = positive, "a positive number"
COUNT = _count, "a positive whole number"
_DEGREES = (lambda value: _number(value, "deg")), "a number of degrees"
_UNIT = (lambda unit: str(unit).replace(" / ", "/")), "a unit"
_POSITIONS = _file_or_positions, "a file name, or (x, y) pairs"
_STAR = _star, "two numbers, or the names of two cards"
_SCALE = _pixel_scale, "arcseconds, under 1, or a number and its unit, such as 12.25mas"
_FLUXES = _fluxes, "Jy: one positive number, or one a channel with spaces between"
_RANGE = _channels, "START:STOP, from 0, such as '2:37' or (2, 37)"


def _option(kind: tuple[Callable[[Any], Any], str], metavar: str, help: str) -> Any:
    return field(default=None, metadata={"setting": Setting(*kind, metavar, help)})


@dataclass(frozen=True)
class ReadOptions:
    """What the user gave; None for what the files are to tell."""

    select: str | None = _option(
        (str, "labels"), "LABELS", "one of a folder's sequences, such as F444W or 'HD 1160,K1'"
    )
    angles: Path | str | None = _option(
        (_file_or_card, FILE[1]), "FILE|CARD", "derotation angles in degrees: FITS, text or a card"
    )
    angle_offset: float | None = _option(_DEGREES, "DEGREES", "added to every angle")
    wavelengths: Path | None = _option(FILE, "FILE", "one a channel in any unit, FITS or text")
    scale_list: Path | None = _option(FILE, "FILE", "VIP's scale factors, in place of wavelengths")
    psf: Path | None = _option(FILE, "FILE", "off-axis PSF, FITS")
    psf_factor: float | None = _option(POSITIVE, "FACTOR", "scales the PSF to the star in the cube")
    fwhm: float | None = _option(POSITIVE, "PIXELS", "of a model PSF, if there is no other")
    transmission: Path | None = _option(FILE, "FILE", "of the coronagraph: a map or a radial table")
    mask: Path | None = _option(FILE, "FILE", "FITS image, not 0 where a pixel is to be ignored")
    mask_bits: int | None = _option(COUNT, "SUM", "of the mask's bits that mean bad, such as 513")
    cube_ref: Path | None = _option(FILE, "FILE", "FITS cube of a reference star")
    spectrum: Path | None = _option(FILE, "FILE", "prior spectra, FITS or text (default: flat)")
    sources: Any = _option(_POSITIONS, "FILE", "x and y of sources, FITS or text")
    cxy: Any = _option(_STAR, "X Y", "the star's pixel from 0, or two cards (default: n // 2)")
    cxy_file: Path | None = _option(FILE, "FILE", "the star's x and y in each frame, FITS or text")
    pixel_scale: float | None = _option(_SCALE, "ARCSEC", "such as 0.01225 or 12.25mas; adds a WCS")
    unit: str | None = _option(_UNIT, "UNIT", "of the cube, such as adu (default: its BUNIT)")
    star_flux: Any = _option(_FLUXES, "JY", "one, or one a channel; adds mJy/arcsec2")
    crop: int | None = _option(COUNT, "PIXELS", "keep a square of this side about the star")
    bin: int | None = _option(COUNT, "FRAMES", "average this many neighbouring frames")
    channels: Any = _option(_RANGE, "START:STOP", "keep these, counted from 0; STOP is left out")

    @classmethod
    def of(cls, given: dict[str, Any]) -> "ReadOptions":
        """The checked options, or a ValueError that names the faulty one."""
        values = {}
        for name, value in given.items():
            if name not in READ_SETTINGS:
                raise ValueError(f"read has no option {name!r}; it has {', '.join(READ_SETTINGS)}")
            if value is not None:
                values[name] = READ_SETTINGS[name].checked(name, value)
        if "mask_bits" in values and "mask" not in values:
            raise ValueError("mask_bits was given without mask; expected both")
        for first, second in (("wavelengths", "scale_list"), ("cxy", "cxy_file")):
            if first in values and second in values:
                raise ValueError(f"{first} and {second} were both given; expected one of them")
        return cls(**values)

    def load(self, option: str, reader: Callable[..., Any], *extra: Any) -> Any:
        """What an option's file holds; or else the numbers that it gives, if any."""
        value = getattr(self, option)
        if not isinstance(value, Path):
            return None if isinstance(value, str) else value
        with naming(option):
            return reader(value, *extra)


READ_SETTINGS: dict[str, Setting] = {f.name: f.metadata["setting"] for f in fields(ReadOptions)}


@contextmanager
def naming(option: str) -> Iterator[None]:
    """Start the errors that arise here with the option's name."""
    try:
        yield
    except ValueError as error:
        named = str(error).startswith(f"{option} ")
        raise ValueError(str(error) if named else f"{option}: {error}") from None
