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
from ...exceptions import InputWarning
from ..paths import PathLike, first_bytes, split_selector

_UNPACKERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZ": bz2.open,
    b"\x1f\x9d": uncompresspy.LZWFile,
}
_BLOCK = 2880  # bytes, of which FITS pads each part to a whole number
_UNPACK = "unpack the file, which is then mapped instead of read, and use --crop or --channels"
_SCIENCE_NAMES = ("PRIMARY", "SCI", "DATA")
_DAMAGE = (OSError, EOFError, TypeError, KeyError, AttributeError, zlib.error, fits.VerifyError)
# Extensions that have the shape of the data without being more of them.
_AUXILIARY = re.compile(
    r"ERR|VAR|DQ|MASK|WHT|WEIGHT|NOISE|STAT|STD|RMS|UNC|SIG|FLAG|QUAL|BPM|BAD|PSF|REF|AREA|WAVE"
    r"|FLAT|DARK|BKG|BACKGROUND|TRANS|ZEROFRAME|^CON$"
)


class Image(NamedTuple):
    """An image that has not been read yet. Its shape has no axis of length 1."""

    path: Path
    number: int
    name: str
    shape: tuple[int, ...]
    header: fits.Header  # with the primary cards that the extension does not repeat

    def __str__(self) -> str:
        return f"{self.path.name}[{self.number}]" if self.number else self.path.name

    @property
    def is_one_frame(self) -> bool:
        """Whether it is stored as (channels, 1, y, x)."""
        return len(self.shape) == 3 and self.header["NAXIS"] == 4 and self.header["NAXIS3"] == 1

    def read(self, cut: Callable[[np.ndarray], np.ndarray] = np.squeeze) -> np.ndarray:
        """Its values, as `image_values` gives them."""
        with open_fits(self.path) as hdus:
            return image_values(hdus[self.number], self.path, cut)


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
        if start[:2] in _UNPACKERS:
            # Reading a packed array holds its bytes and the array made from them.
            largest = _first_too_large(path, _UNPACKERS[start[:2]])
            require_room(path, largest, 2 * largest, _UNPACK)
        try:
            with (
                open(path, "rb") as stream,
                fits.open(stream, do_not_scale_image_data=True) as hdus,
            ):
                yield hdus
        except _DAMAGE as error:
            raise ValueError(f"{path} is truncated or is not valid FITS ({error})") from None


def require_room(
    what: object, size: int, needed: int, cure: str = "use --crop or --channels"
) -> None:
    """Refuse to read ``size`` bytes of data if the ``needed`` bytes of memory are not there."""
    if needed > (available := available_memory()):
        raise ValueError(
            f"{what} declares {in_words(size)} of data, and reading needs {in_words(needed)} of "
            f"memory, but only {in_words(available)} is available; {cure}"
        )


def _data_size(header: fits.Header) -> int:
    axes = [header[f"NAXIS{axis + 1}"] for axis in range(header["NAXIS"])]
    return abs(header["BITPIX"]) // 8 * (math.prod(axes) + header.get("PCOUNT", 0)) if axes else 0


def _first_too_large(path: Path, unpack: Callable[[Path], Any]) -> int:
    """The bytes of a packed file's first part that exceeds the memory; 0 if none does.

    astropy unpacks a part just to find the next one, which for such a file would take minutes.
    """
    available = available_memory()
    # The end of the file raises too. Damage is named when the file is opened.
    with suppress(ValueError, *_DAMAGE), unpack(path) as stream:
        if stream.read(6) == b"SIMPLE":
            stream.seek(0)
            while (size := _data_size(fits.Header.fromfile(stream))) <= available:
                stream.seek(-(-size // _BLOCK) * _BLOCK, 1)
            return size
    return 0


def read_data(hdu: Any, path: Path) -> Any:
    """An HDU's data, refused if they do not fit in memory or the file ends before they do."""
    stored = _data_size(hdu.header)
    if isinstance(hdu, fits.CompImageHDU) or first_bytes(path, 2) in _UNPACKERS:
        require_room(path, stored, 2 * stored, _UNPACK)
    try:
        return hdu.data
    except (OSError, MemoryError) as error:
        if isinstance(error, OSError) and error.errno != errno.ENOMEM:
            raise
        raise ValueError(
            f"{path} holds {in_words(stored)} of data, more than the memory that this process "
            "may map; raise its limit (ulimit -v), or split the file and name the parts"
        ) from None
    except (TypeError, ValueError, EOFError) as error:
        raise ValueError(
            f"{path} is truncated or damaged: the data of {hdu.name or 'an extension'} are not "
            f"what its header describes ({error})"
        ) from None


def read_image(path: PathLike) -> tuple[np.ndarray, fits.Header]:
    """The image of ``file`` or ``file[extension]``, without its axes of length 1, and its header.

    The array is mapped to memory unless the file is compressed or scaled. The header holds the
    primary cards too.
    """
    first, *others = science_images(path)
    warn_of_unread(first, others)
    return first.read(), first.header


def list_images(path: Path) -> list[Image]:
    """Every image of a file."""
    with open_fits(path) as hdus:
        return [_described(hdus, hdu, path) for hdu in hdus if is_image(hdu)]


def science_images(path: PathLike) -> list[Image]:
    """The images of ``file[extension]``; or that of ``file``, then any that may be its equals."""
    file, selector = split_selector(path)
    if selector:
        with open_fits(file) as hdus:
            hdu = select_hdu(hdus, selector, file)
            if not is_image(hdu):
                raise ValueError(f"{path} is a table or is empty; expected an image")
            namesakes = [hdu] if selector.isdecimal() else [h for h in hdus if h.name == hdu.name]
            return [_described(hdus, each, file) for each in namesakes if is_image(each)]
    images = list_images(file)
    if not images:
        raise ValueError(f"{file} holds no image; it may be a table, or truncated")
    named = [image for image in images if image.number == 0 or image.name in _SCIENCE_NAMES]
    if not named:
        return [images[0], *(image for image in images[1:] if not _AUXILIARY.search(image.name))]
    equals = [
        image
        for image in images
        if image is not named[0]
        and image.shape[-2:] == named[0].shape[-2:]
        and not _AUXILIARY.search(image.name)
    ]
    return [named[0], *equals]


def warn_of_unread(first: Image, others: list[Image]) -> None:
    """Say that a file holds more than the image that was taken."""
    if others:
        names = ", ".join(f"{image.number} {image.name}".strip() for image in others[:5])
        warn(
            f"{first.path} holds {len(others) + 1} images and the first was read, not the "
            f"extension(s) {names}{', ...' * (len(others) > 5)}; to choose, write "
            f"{first.path.name}[name or number of the extension]",
            InputWarning,
        )


def _described(hdus: fits.HDUList, hdu: Any, path: Path) -> Image:
    own = {card.keyword for card in hdu.header.cards} - {"COMMENT", "HISTORY", ""}
    inherited = [] if hdu is hdus[0] else hdus[0].header.cards
    cards = [*(card for card in inherited if card.keyword not in own), *hdu.header.cards]
    shape = tuple(length for length in hdu.shape if length != 1)
    return Image(path, hdus.index(hdu), hdu.name, shape, fits.Header(cards))


def select_hdu(hdus: fits.HDUList, selector: str, path: Path) -> Any:
    """The HDU of that name or number."""
    try:
        return hdus[int(selector) if selector.isdecimal() else selector]
    except (KeyError, IndexError):
        names = ", ".join(hdu.name or str(number) for number, hdu in enumerate(hdus))
        raise ValueError(f"{path} has no extension {selector!r}; it has {names}") from None


def is_image(hdu: Any) -> bool:
    """Whether an HDU is an image with at least one pixel."""
    return bool(getattr(hdu, "is_image", False) and hdu.shape and all(hdu.shape))


def is_table(hdu: Any) -> bool:
    """Whether an HDU is a binary or ASCII table."""
    return isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and not is_image(hdu)


def image_values(
    hdu: Any, path: Path, cut: Callable[[np.ndarray], np.ndarray] = np.squeeze
) -> np.ndarray:
    """Physical values of the part that ``cut`` keeps; NaN where an integer image has its BLANK."""
    scale, zero = _number(hdu, "BSCALE", 1, path), _number(hdu, "BZERO", 0, path)
    stored = cut(read_data(hdu, path))
    blank = _number(hdu, "BLANK", None, path) if stored.dtype.kind in "iu" else None
    if scale == 1 and zero == 0 and blank is None:
        return stored
    # astropy's own scaling ignores BLANK in unsigned images, and where it is 0.
    dtype = np.result_type(stored.dtype, np.float32)
    needed = math.prod(stored.shape) * dtype.itemsize
    require_room(path, stored.nbytes, needed)
    values = np.empty(stored.shape, dtype)
    for index in np.ndindex(stored.shape[:-2]):
        plane = stored[index]
        physical = plane.astype(float) * scale + zero
        values[index] = physical if blank is None else np.where(plane == blank, np.nan, physical)
    return values


def table_values(hdu: Any, path: Path) -> Table:
    """A table HDU, in memory, with its units."""
    read_data(hdu, path)
    return Table.read(hdu, unit_parse_strict="silent").copy()


def card_value(header: fits.Header, keyword: str) -> Any:
    """A card's value; None if it is absent or malformed."""
    try:
        return header.get(keyword)
    except fits.VerifyError:
        return None


def _number(hdu: Any, keyword: str, default: float | None, path: Path) -> Any:
    if keyword not in hdu.header:
        return default
    value = card_value(hdu.header, keyword)
    if not isinstance(value, int | float):
        raise ValueError(f"{path} has {keyword} = {value!r}; expected a number")
    return value
