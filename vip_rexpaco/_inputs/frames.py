"""The caller's cube, left where it is and converted one piece at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import masked_array


@dataclass(frozen=True)
class LazyFrames:
    """`Frames` over the caller's array. Its fields keep the caller's order."""

    name: str
    data: np.ndarray  # (channels, frames, y, x), of any real type
    kept: np.ndarray  # one bit for each of its pixels, packed along x
    usable: np.ndarray  # (channels, frames)
    unit: float
    channel_order: np.ndarray
    frame_order: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.data.shape

    def read(self, channel: int, frames: slice) -> np.ndarray:
        source, indices = self.channel_order[channel], self.frame_order[frames]
        piece = np.empty((len(indices), *self.shape[2:]), np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            for frame, index in zip(piece, indices):
                np.divide(self.data[source, index], self.unit, out=frame, dtype=np.float64)
        ignored = np.isinf(piece) | ~unpacked(self.kept[source, indices], self.shape[3])
        ignored[~self.usable[source, indices]] = True
        np.copyto(piece, np.nan, where=ignored)
        return piece


def unpacked(bits: np.ndarray, width: int) -> np.ndarray:
    """Booleans that were packed along x."""
    return np.unpackbits(bits, axis=-1, count=width).view(bool)


def checked_cube(cube: Any) -> np.ma.MaskedArray:
    """With three axes or four, as it was given."""
    array = masked_array("cube", cube)
    if array.ndim not in (3, 4) or array.size == 0:
        raise ValueError(
            f"cube must be (frames, y, x) or (channels, frames, y, x), got shape {array.shape}"
        )
    return array


def checked_reference(cube_ref: Any, cube_shape: tuple[int, ...]) -> np.ma.MaskedArray:
    """With four axes."""
    array = masked_array("cube_ref", cube_ref)
    channels, _, height, width = (1, *cube_shape)[-4:]
    full = array[(None,) * (4 - array.ndim)] if array.ndim else array
    if full.ndim != 4 or full.size == 0 or full[:, 0].shape != (channels, height, width):
        leading = f"{channels}, frames" if len(cube_shape) == 4 else "frames"
        raise ValueError(
            f"cube_ref must have shape ({leading}, {height}, {width}), got {array.shape}"
        )
    return full


def checked_mask(mask: Any, cube_shape: tuple[int, ...]) -> np.ndarray:
    """Booleans with four axes, each of the cube's length or 1."""
    if mask is None:
        return np.zeros((1, 1, 1, 1), bool)
    values = masked_array("mask", mask).data
    if np.count_nonzero(values == 1) != np.count_nonzero(values):
        raise ValueError("mask must be boolean or 0 and 1, with True to ignore; got other values")
    return values.astype(bool, copy=False).reshape(mask_axes(values.shape, cube_shape))


def mask_axes(shape: tuple[int, ...], cube_shape: tuple[int, ...]) -> tuple[int, ...]:
    """The four axes that a mask of this shape stands for."""
    full = (1,) * (4 - len(cube_shape)) + cube_shape
    channels, frames, image = full[0], full[1], full[2:]
    if shape in (image, (1, *image)):
        return (1, 1, *image)
    if len(shape) == 4 and all(length in (1, wanted) for length, wanted in zip(shape, full)):
        return shape
    if len(shape) == 1 or shape[1:] == image:
        pixels = shape[1:] or (1, 1)
        if shape[0] == channels == frames > 1:
            raise ValueError(
                f"mask of shape {shape} is ambiguous, as cube has {channels} channels and as many "
                f"frames; reshape it to {(channels, 1, *pixels)} for one a channel, or to "
                f"{(1, frames, *pixels)} for one a frame"
            )
        if shape[0] == frames:
            return (1, frames, *pixels)
        if shape[0] == channels > 1:
            return (channels, 1, *pixels)
    valid = [image, (frames, *image)]
    if len(cube_shape) == 4:
        valid += [(channels, *image), full]
    raise ValueError(f"mask must have shape {' or '.join(map(str, valid))}, got {shape}")
