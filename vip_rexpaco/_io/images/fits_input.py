"""Images and tables from FITS files as instruments and pipelines write them."""

import bz2
import errno
import gzip
import math
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import uncompresspy
from astropy.io import fits
from astropy.table import Table
from astropy.utils.exceptions import AstropyWarning

from ..._inputs.memory import available_memory, in_words
from ..._runtime.warn import warn
from ..paths import PathLike, first_bytes, split_selector
from ..tables.text import to_number

_UNPACKERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZ": bz2.open,
    b"\x1f\x9d": uncompresspy.LZWFile,
}
_BLOCK = 2880  # bytes, of which FITS pads each part to a whole number
_SELECT = "use --crop or --channels"
_UNPACK = f"unpack the file, which is then mapped instead of read, and {_SELECT}"
_SCALING = {"BSCALE": 1, "BZERO": 0, "BLANK": np.nan}
_SCIENCE_NAMES = ("PRIMARY", "SCI", "DATA")
_DAMAGE = (OSError, EOFError, TypeError, KeyError, AttributeError, zlib.error, fits.VerifyError)
# Extensions that have the shape of the data without being more of them.
_AUXILIARY = re.compile(
    r"ERR|VAR|DQ|MASK|WHT|WEIGHT|NOISE|STAT|STD|RMS|UNC|SIG|FLAG|QUAL|BPM|BAD|PSF|REF|AREA|WAVE"
    r"|FLAT|DARK|BKG|BACKGROUND|TRANS|ZEROFRAME|^CON$"
)
Cut = Callable[[np.ndarray], np.ndarray]  # from a stored array to the part that is wanted


class Image(NamedTuple):
    """An image that has not been read yet. Its shape has no axis of length 1."""

    path: Path
    extension: int
    name: str
    shape: tuple[int, ...]
    header: fits.Header  # with the primary cards that the extension does not repeat

    def __str__(self) -> str:
        return f"{self.path.name}[{self.extension}]" if self.extension else self.path.name

    @property
    def is_one_frame(self) -> bool:
        """Whether it is stored as (channels, 1, y, x)."""
        return len(self.shape) == 3 and self.header["NAXIS"] == 4 and self.header["NAXIS3"] == 1

    def number(self, keyword: str) -> float | None:
        """A card's finite number, even if it is written as text."""
        value = to_number(str(card_value(self.header, keyword)))
        return value if value is not None and math.isfinite(value) else None

    def word(self, *keywords: str) -> str:
        """The text of the first of these cards that has one."""
        values = (card_value(self.header, keyword) for keyword in keywords)
        return next((text.strip() for text in values if isinstance(text, str) and text.strip()), "")

    def read(self, cut: Cut = np.squeeze) -> np.ndarray:
        """Its values, which are mapped to memory unless the file is compressed or scaled."""
        with open_fits(self.path) as hdus:
            return image_values(hdus[self.extension], self.path, cut)


def card_value(header: fits.Header, keyword: str) -> Any:
    """A card's value; None if it is absent or malformed."""
    try:
        return header.get(keyword)
    except fits.VerifyError:
        return None


def is_fits(path: Path) -> bool:
    """Whether a file's content or name says that it is FITS rather than text."""
    start = first_bytes(path)
    return start.startswith((b"SIMPLE  =", *_UNPACKERS)) or path.suffix.lower() == ".fits"


@contextmanager
def open_fits(path: Path) -> Iterator[fits.HDUList]:
    """Open a file unscaled and mapped to memory; any damage becomes a ValueError."""
    start = first_bytes(path)
    if not start.startswith((b"SIMPLE", *_UNPACKERS)):
        raise ValueError(f"{path} is not a FITS file: it starts with {start!r}, not b'SIMPLE'")
    with warnings.catch_warnings():
        # Malformed cards do not harm the data, and truncation is checked when they are read.
        warnings.simplefilter("ignore", AstropyWarning)
        # astropy unpacks a part just to find the next one, which for a giant would take minutes.
        for size in _packed_sizes(path) if start[:2] in _UNPACKERS else ():
            require_room(path, size, 2 * size, _UNPACK)
        try:
            with open(path, "rb") as file, fits.open(file, do_not_scale_image_data=True) as hdus:
                yield hdus
        except _DAMAGE as error:
            raise ValueError(f"{path} is truncated or is not valid FITS ({error})") from None


def require_room(what: object, size: int, needed: int, cure: str = _SELECT) -> None:
    """Refuse to read ``size`` bytes of data if the ``needed`` bytes of memory are not there."""
    if needed > (available := available_memory()):
        raise ValueError(
            f"{what} declares {in_words(size)} of data, and reading needs {in_words(needed)} of "
            f"memory, but only {in_words(available)} is available; {cure}"
        )


def _data_size(header: fits.Header) -> int:
    axes = [header[f"NAXIS{axis + 1}"] for axis in range(header["NAXIS"])]
    return abs(header["BITPIX"]) // 8 * (math.prod(axes) + header.get("PCOUNT", 0)) if axes else 0


def _packed_sizes(path: Path) -> Iterator[int]:
    """The bytes of each part of a packed file, before that part is unpacked."""
    # The end of the file raises too. Damage is named when the file is opened.
    with suppress(ValueError, *_DAMAGE), _UNPACKERS[first_bytes(path, 2)](path) as stream:
        is_packed_fits = stream.read(6) == b"SIMPLE"
        stream.seek(0)
        while is_packed_fits:
            yield (size := _data_size(fits.Header.fromfile(stream)))
            stream.seek(-(-size // _BLOCK) * _BLOCK, 1)


def read_data(hdu: Any, path: Path) -> Any:
    """An HDU's data, refused if they do not fit in memory or the file ends before they do."""
    size = _data_size(hdu.header)
    if isinstance(hdu, fits.CompImageHDU):
        require_room(path, size, 2 * size, _UNPACK)
    try:
        return hdu.data
    except (OSError, MemoryError, TypeError, ValueError, EOFError) as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            raise ValueError(
                f"{path} holds {in_words(size)} of data, more than this process may map; raise "
                "its limit (ulimit -v), or split the file and name the parts"
            ) from None
        raise ValueError(f"{path} is truncated or damaged in {hdu.name!r} ({error})") from None


def list_images(path: Path, selector: str | None = None) -> list[Image]:
    """Every image of a file, or those of a name or number."""
    images = []
    with open_fits(path) as hdus:
        for hdu in filter(is_image, select_hdus(hdus, selector, path)):
            own = {card.keyword for card in hdu.header.cards} - {"COMMENT", "HISTORY", ""}
            inherited = [] if hdu is hdus[0] else hdus[0].header.cards
            cards = [*(card for card in inherited if card.keyword not in own), *hdu.header.cards]
            shape = tuple(length for length in hdu.shape if length != 1)
            images.append(Image(path, hdus.index(hdu), hdu.name, shape, fits.Header(cards)))
    return images


def science_images(path: PathLike) -> list[Image]:
    """The images of ``file[extension]``; or that of ``file``, then any that may be its equals."""
    file, selector = split_selector(path)
    images = list_images(file, selector)
    if not images:
        raise ValueError(f"{path} holds no image; it may be a table, or truncated")
    if selector:
        return images
    named = [image for image in images if image.extension == 0 or image.name in _SCIENCE_NAMES]
    first = (named or images)[0]
    others = [image for image in images if image is not first and not _AUXILIARY.search(image.name)]
    return [first, *(each for each in others if not named or each.shape[-2:] == first.shape[-2:])]


def science_image(path: PathLike) -> Image:
    """The image of ``file`` or ``file[extension]``, with a warning if it has equals."""
    return first_of(science_images(path))


def first_of(images: list[Image]) -> Image:
    """The first of a file's images, with a warning of any others."""
    first, *others = images
    if others:
        names = ", ".join(f"{image.extension} {image.name}".strip() for image in others[:5])
        warn(
            f"{first.path} holds {len(images)} images and the first was read, not the "
            f"extension(s) {names}{', ...' * (len(others) > 5)}; to choose, write "
            f"{first.path.name}[name or number of the extension]"
        )
    return first


def select_hdus(hdus: fits.HDUList, selector: str | None, path: Path) -> list[Any]:
    """The HDUs of that name or number, or all without one."""
    if not selector:
        return list(hdus)
    try:
        chosen = hdus[int(selector) if selector.isdecimal() else selector]
    except (KeyError, IndexError):
        names = ", ".join(hdu.name or str(number) for number, hdu in enumerate(hdus))
        raise ValueError(f"{path} has no extension {selector!r}; it has {names}") from None
    return [chosen] if selector.isdecimal() else [hdu for hdu in hdus if hdu.name == chosen.name]


def is_image(hdu: Any) -> bool:
    """Whether an HDU is an image with at least one pixel."""
    return bool(getattr(hdu, "is_image", False) and hdu.shape and all(hdu.shape))


def is_table(hdu: Any) -> bool:
    """Whether an HDU is a binary or ASCII table."""
    return isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and not is_image(hdu)


def image_values(hdu: Any, path: Path, cut: Cut = np.squeeze) -> np.ndarray:
    """Physical values of the part that ``cut`` keeps; NaN where an integer image has its BLANK."""
    stated = {key: card_value(hdu.header, key) for key in _SCALING if key in hdu.header}
    stored = cut(read_data(hdu, path))
    if stored.dtype.kind == "f":
        stated.pop("BLANK", None)
    if not all(isinstance(value, int | float) for value in stated.values()):
        raise ValueError(f"{path} has the cards {stated}; expected numbers")
    scale, zero, blank = (_SCALING | stated).values()
    if scale == 1 and zero == 0 and "BLANK" not in stated:
        return stored
    # astropy's own scaling ignores BLANK in unsigned images, and where it is 0.
    dtype = np.result_type(stored.dtype, np.float32)
    require_room(path, stored.nbytes, stored.size * dtype.itemsize)
    values = np.empty(stored.shape, dtype)
    for index in np.ndindex(stored.shape[:-2]):
        plane = stored[index]
        values[index] = np.where(plane == blank, np.nan, plane.astype(float) * scale + zero)
    return values


def table_values(hdu: Any, path: Path) -> Table:
    """A table HDU, in memory, with its units."""
    read_data(hdu, path)
    return Table.read(hdu, unit_parse_strict="silent").copy()
