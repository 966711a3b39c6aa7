"""Images and tables from FITS files as instruments and pipelines write them."""

import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.utils.exceptions import AstropyWarning

from .._paths import PathLike, first_bytes, split_selector
from ..exceptions import InputWarning

_COMPRESSED = (b"\x1f\x8b", b"BZh")
_SCIENCE_NAMES = ("PRIMARY", "SCI", "DATA")
_DAMAGE = (OSError, EOFError, TypeError, KeyError, AttributeError, zlib.error, fits.VerifyError)


def is_fits(path: Path) -> bool:
    """Whether a file's content or name says that it is FITS rather than text."""
    start = first_bytes(path)
    return start.startswith((b"SIMPLE  =", *_COMPRESSED)) or path.suffix.lower() == ".fits"


@contextmanager
def open_fits(path: Path) -> Iterator[fits.HDUList]:
    """Open a file unscaled and mapped to memory; any damage becomes a ValueError."""
    start = first_bytes(path)
    if not start.startswith((b"SIMPLE", *_COMPRESSED)):
        raise ValueError(f"{path} is not a FITS file: it starts with {start!r}, not b'SIMPLE'")
    with warnings.catch_warnings():
        # Malformed cards do not harm the data, and truncation is checked when they are read.
        warnings.simplefilter("ignore", AstropyWarning)
        try:
            with (
                open(path, "rb") as stream,
                fits.open(stream, do_not_scale_image_data=True) as hdus,
            ):
                yield hdus
        except _DAMAGE as error:
            raise ValueError(f"{path} is truncated or is not valid FITS ({error})") from None


def read_data(hdu: Any, path: Path) -> Any:
    """An HDU's data, refused if the file ends before they do."""
    try:
        return hdu.data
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
    file, selector = split_selector(path)
    with open_fits(file) as hdus:
        hdu = select_hdu(hdus, selector, file) if selector else _science_image(hdus, file)
        if not is_image(hdu):
            raise ValueError(f"{path} is a table or is empty; expected an image")
        cards = list(hdus[0].header.cards) if hdu is not hdus[0] else []
        header = fits.Header([*cards, *hdu.header.cards])
        return image_values(hdu, file), header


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


def image_values(hdu: Any, path: Path) -> np.ndarray:
    """Physical values, squeezed, with NaN where an integer image holds its BLANK."""
    scale, zero = _number(hdu, "BSCALE", 1, path), _number(hdu, "BZERO", 0, path)
    stored = np.squeeze(read_data(hdu, path))
    blank = _number(hdu, "BLANK", None, path) if stored.dtype.kind in "iu" else None
    if scale == 1 and zero == 0 and blank is None:
        return stored
    # astropy's own scaling ignores BLANK in unsigned images, and where it is 0.
    values = np.empty(stored.shape, np.result_type(stored.dtype, np.float32))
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


def _science_image(hdus: fits.HDUList, path: Path) -> Any:
    if is_image(hdus[0]):
        return hdus[0]
    images = [hdu for hdu in hdus if is_image(hdu)]
    if not images:
        raise ValueError(f"{path} holds no image; it may be a table, or truncated")
    for hdu in images:
        if hdu.name in _SCIENCE_NAMES:
            return hdu
    if len(images) > 1:
        warnings.warn(
            f"{path} holds {len(images)} images and the first was read; to choose, write "
            f"{path.name}[name or number of the extension]",
            InputWarning,
            stacklevel=2,
        )
    return images[0]
