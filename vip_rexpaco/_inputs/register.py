"""The star's position in each frame, and frames moved so that it stays in one place."""

from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from .._calibration.frames import EditedFrames, Frames
from .arrays import describe, floats, require_pixels

_REACH = 6  # pixels on each side of the interpolating kernel
_WINDOW_SHAPE = 5.0  # Kaiser's beta: errors stay under 0.3 % up to 0.7 of the Nyquist frequency
_WHOLE_WITHIN = 1e-3  # pixels: a shift this near a whole number only copies


def star_positions(cxy: Any, cube_shape: tuple[int, ...]) -> np.ndarray:
    """The star's (x, y) in every image, as (channels, frames, 2) in the caller's order."""
    channels, frames, height, width = (1, *cube_shape)[-4:]
    if cxy is None:
        cxy = (width // 2, height // 2)
    require_pixels("cxy", cxy)
    values = floats("cxy", cxy)
    if values.size == 2:
        values = values.ravel()
    fits = 1 <= values.ndim <= 3 and values.shape[-1] == 2
    fits = fits and all(n in (1, m) for n, m in zip(values.shape[-2::-1], (frames, channels)))
    if not fits or not np.isfinite(values).all():
        cure = ""
        if values.shape == (2, frames) != (2, 2):
            cure = "; pass its transpose"
        elif values.shape == (channels, 2) and not fits:
            cure = "; for one position a channel, pass cxy[:, None]"
        raise ValueError(
            f"cxy must be the star's (x, y), two finite numbers; got {describe(cxy)}. One pair a "
            f"frame has shape ({frames}, 2) or ({channels}, {frames}, 2){cure}"
        )
    outside = ((values < 0) | (values > (width - 1, height - 1))).any(axis=-1)
    if outside.any():
        x, y = values[outside][0]
        raise ValueError(
            f"cxy must lie in the frame, with x from 0 to {width - 1} and y from 0 to "
            f"{height - 1}; got ({x:g}, {y:g})"
        )
    return np.broadcast_to(values, (channels, frames, 2))


def registered(frames: Frames, shifts: np.ndarray) -> Frames:
    """`frames` moved by (x, y) `shifts`, which broadcast to (channels, frames, 2)."""
    if np.abs(shifts).max() <= _WHOLE_WITHIN:
        return frames
    return EditedFrames(frames, partial(_shift, np.broadcast_to(shifts, (*frames.shape[:2], 2))))


def _shift(shifts: np.ndarray, piece: np.ndarray, channel: int, frames: slice) -> None:
    for image, shift in zip(piece, shifts[channel, frames]):
        image[...] = shifted(image, shift)


def shifted(image: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """A float image moved by `shift`, which is (x, y).

    A windowed sinc keeps the PSF's width and the noise's level, which a linear or cubic kernel
    would lower by an amount that differs from frame to frame. A pixel is NaN if one of the (at
    most four) pixels around its origin is NaN or off the frame.
    """
    steps = np.asarray(shift, float)[::-1]
    whole = np.floor(steps + _WHOLE_WITHIN).astype(int)
    fractions = steps - whole
    axes = [axis for axis in (0, 1) if fractions[axis] > _WHOLE_WITHIN]
    missing = np.isnan(image)
    if axes and not missing.all():
        image = _filled(image, missing)
        for axis in axes:
            image = _interpolated(image, fractions[axis], axis)
            missing = ndimage.maximum_filter1d(missing, 2, axis, mode="constant", cval=True)
        image[missing] = np.nan
    return ndimage.shift(image, whole, order=0, cval=np.nan) if whole.any() else image


def _interpolated(image: np.ndarray, fraction: float, axis: int) -> np.ndarray:
    distances = np.arange(-_REACH, _REACH) + fraction
    kernel = np.sinc(distances) * np.i0(_WINDOW_SHAPE * np.sqrt(1 - (distances / _REACH) ** 2))
    # An odd reflection continues the halo's slope past the edge, so that nothing rings there.
    margins = (0, 0), (_REACH, _REACH)
    lines = np.pad(np.moveaxis(image, axis, 1), margins, "reflect", reflect_type="odd")
    lines = ndimage.correlate1d(lines, kernel / kernel.sum(), axis=1)[:, _REACH:-_REACH]
    return np.moveaxis(lines, 1, axis)


def _filled(image: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Stand-ins for the missing pixels, of which the kernel's tails take a little."""
    if not missing.any():
        return image
    nearest = ndimage.distance_transform_cdt(missing, return_distances=False, return_indices=True)
    filled = image[tuple(nearest)]
    # A lone pixel or a thin line does better: the longest polynomial that its neighbours allow.
    y, x = np.nonzero(missing & ~ndimage.binary_erosion(missing, border_value=1))
    padded = np.pad(image, 3, constant_values=np.nan)
    for weights in ([1 / 2], [2 / 3, -1 / 6], [3 / 4, -3 / 10, 1 / 20]):
        away = np.arange(1, len(weights) + 1)[:, None]
        vertical = padded[y + 3 - away, x + 3] + padded[y + 3 + away, x + 3]
        horizontal = padded[y + 3, x + 3 - away] + padded[y + 3, x + 3 + away]
        guesses = np.array(weights) @ np.array([vertical, horizontal])
        some = np.isfinite(guesses).any(axis=0)
        filled[y[some], x[some]] = np.nanmean(guesses[:, some], axis=0)
    return filled
