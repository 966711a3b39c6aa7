"""Judge from a file's headers whether its data fit in memory, before any is read."""

import bz2
import gzip
import math
import zlib
from pathlib import Path

from astropy.io import fits

from ..._inputs.memory import available_memory

_BLOCK = 2880  # bytes, of which FITS pads each part to a whole number
# Reading a packed array holds its bytes and the array made from them.
UNPACKING_COPIES = 2
UNPACK = "unpack the file, which is then mapped instead of read, and use --crop or --channels"


def in_words(size: float) -> str:
    """Bytes as GB or MB."""
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def data_size(header: fits.Header) -> int:
    """The bytes of data that a header declares."""
    axes = [header[f"NAXIS{axis + 1}"] for axis in range(header["NAXIS"])]
    return abs(header["BITPIX"]) // 8 * (math.prod(axes) + header.get("PCOUNT", 0)) if axes else 0


def require_room(what: object, size: int, needed: int, cure: str) -> None:
    """Refuse to read ``size`` bytes of data if the ``needed`` bytes of memory are not there."""
    available = available_memory()
    if needed > available:
        raise ValueError(
            f"{what} declares {in_words(size)} of data, and reading needs {in_words(needed)} of "
            f"memory, but only {in_words(available)} is available; {cure}"
        )


def require_room_to_unpack(path: Path, gzipped: bool) -> None:
    """Refuse a packed file with a part that is larger than the memory.

    astropy unpacks a part just to find the next one, which for such a file would take minutes.
    """
    available = available_memory()
    try:
        with gzip.open(path) if gzipped else bz2.open(path) as stream:
            while stream.peek(8)[:6] in (b"SIMPLE", b"XTENSI"):
                size = data_size(fits.Header.fromfile(stream))
                if size > available:
                    break
                stream.seek(-(-size // _BLOCK) * _BLOCK, 1)
            else:
                return
    except (OSError, EOFError, ValueError, KeyError, TypeError, zlib.error, fits.VerifyError):
        return  # Damage is named when the file is opened.
    require_room(path, size, UNPACKING_COPIES * size, UNPACK)
