"""The caller's cube, left where it is and converted one piece at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import data_and_mask


@dataclass(frozen=True)
class RawCube:
    """A view of the caller's cube, with the masks that the caller gave."""

    name: str
    data: np.ndarray  # (channels, frames, y, x), of any real type
    given_shape: tuple[int, ...]
    masks: tuple[np.ndarray, ...]  # each axis has the cube's length, or 1


@dataclass(frozen=True)
class LazyFrames:
    """`Frames` over the caller's array. Its fields keep the caller's order."""

    name: str
    data: np.ndarray
    ignored: dict[int, np.ndarray]  # by channel, if it has any: one bit a pixel, packed along x
    usable: np.ndarray  # (channels, frames): whether any pixel is left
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
        ignored = np.isinf(piece)
        ignored[~self.usable[source, indices]] = True
        if source in self.ignored:
            ignored |= unpacked(self.ignored[source][indices], self.shape[3])
        np.copyto(piece, np.nan, where=ignored)
        return piece


def unpacked(bits: np.ndarray, width: int) -> np.ndarray:
    """Booleans that were packed along x."""
    return np.unpackbits(bits, axis=-1, count=width).view(bool)


def raw_cube(cube: Any, mask: Any) -> RawCube:
    """The science cube with four axes, and its masks."""
    data, own_mask = data_and_mask("cube", cube)
    if data.ndim not in (3, 4) or data.size == 0:
        raise ValueError(
            f"cube must be (frames, y, x) or (channels, frames, y, x), got shape {data.shape}"
        )
    masks = [] if own_mask is None else [_four_axes(own_mask)]
    if mask is not None:
        masks.append(_checked_mask(mask, data.shape))
    return RawCube("cube", _four_axes(data), data.shape, tuple(masks))


def raw_reference(cube_ref: Any, cube: RawCube, mask: Any) -> RawCube:
    """The reference cube. It shares `mask` unless that is about particular science frames."""
    data, own_mask = data_and_mask("cube_ref", cube_ref)
    channels, _, height, width = cube.data.shape
    full = _four_axes(data)
    if full.ndim != 4 or full.size == 0 or full[:, 0].shape != (channels, height, width):
        leading = f"{channels}, frames" if len(cube.given_shape) == 4 else "frames"
        raise ValueError(
            f"cube_ref must have shape ({leading}, {height}, {width}), got {data.shape}"
        )
    masks = [] if own_mask is None else [_four_axes(own_mask)]
    if mask is not None and cube.masks[-1].shape[1] == 1:
        masks.append(cube.masks[-1])
    return RawCube("cube_ref", full, data.shape, tuple(masks))


def _four_axes(array: np.ndarray) -> np.ndarray:
    return array[(None,) * (4 - array.ndim)]


def _checked_mask(mask: Any, cube_shape: tuple[int, ...]) -> np.ndarray:
    values, _ = data_and_mask("mask", mask)
    values = values.reshape(mask_axes(values.shape, cube_shape))
    if values.dtype == bool:
        return values
    ignored = values == 1
    if np.count_nonzero(ignored) != np.count_nonzero(values):
        raise ValueError("mask must be boolean or 0 and 1, with True to ignore; got other values")
    return ignored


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
