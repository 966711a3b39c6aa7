"""Masks from files, which may hold quality flags of which only some bits mean "bad"."""

from pathlib import Path

import numpy as np

from ..._inputs.frames import mask_axes
from ..._runtime.warn import warn
from ..images.fits_input import Image, science_image
from .source import Source

JWST_BAD = 1 | 512  # DO_NOT_USE and NON_SCIENCE
FLAG_NAMES = ("DQ", "QUAL", "FLAG", "PIXELDQ", "GROUPDQ")


def read_mask(path: Path, source: Source, bits: int | None) -> np.ndarray:
    """A boolean mask with the cube's number of axes and its frame shape."""
    shape, image = source.stack.shape, science_image(path)
    flags = image.read()
    if source.stack.each == "swapped" and flags.shape == (shape[1], shape[0], *shape[2:]):
        flags = flags.swapaxes(0, 1)
    if flags.shape[-2:] != shape[-2:]:
        raise ValueError(f"{path} has shape {flags.shape}; expected images of {shape[-2:]}")
    flags = flags.reshape(mask_axes(flags.shape, shape)[-len(shape) :])
    named = image.word("EXTNAME").upper().startswith(FLAG_NAMES)
    if bits is None and named and (bits := bad_bits(image)):
        source.note("mask: JWST's flags DO_NOT_USE and NON_SCIENCE; other bits do not mask")
    if bits is not None:
        return has_bits(flags, bits)
    mask = flags != 0
    values = np.unique(flags[mask & np.isfinite(flags)])
    if len(values) > 1 or (named and np.any(values != 1)):
        warn(
            f"mask: {path.name} looks like quality flags, and all that are not 0 were masked "
            f"({mask.mean():.0%} of the pixels). If only some bits mean bad, give --mask-bits"
        )
    return mask


def bad_bits(image: Image) -> int | None:
    """The bits that mean "bad" for an image's telescope; None if they are not known."""
    return JWST_BAD if image.word("TELESCOP").upper() == "JWST" else None


def has_bits(flags: np.ndarray, bits: int) -> np.ndarray:
    """True where flags have one of these bits, or no value."""
    known = np.isfinite(flags)
    return ~known | (np.where(known, flags, 0).astype(np.int64) & bits != 0)
