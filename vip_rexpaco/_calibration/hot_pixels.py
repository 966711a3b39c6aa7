"""Pixels that stand out in one frame, and are sharper than any light that passed the optics."""

from functools import cache, partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from .._runtime.warn import warn
from .frames import EditedFrames, Frames, pieces, telling_channel

_OUTLIER = 7.0  # standard deviations
_LEAST_FWHM = 2.0  # pixels
_LEAST_FRAMES = 5  # for their median to show what is usual
_RUN = 16  # frames that are compared with each other
_WORTH_A_SEARCH = 1e-5  # share of the values: rarer ones only lower a frame's weight in a patch
_WORTH_A_WARNING = 1e-4
_MISS = np.array([1, -4, 6, -4, 1]) / 6  # a value, less the cubic through its four neighbours
_MAD = 1.48  # a Gaussian's standard deviation, over its median absolute value

Hits = tuple[np.ndarray, np.ndarray]  # (3, n) frame, y and x; (n,) by how much each is too high


def without_hot_pixels(cube: Frames, usable: np.ndarray, fwhm: np.ndarray) -> tuple[Frames, int]:
    """The cube, and how many of its values were repaired. ``usable`` is (channels, frames)."""
    search = cache(lambda channel: _hits(cube, channel, usable[channel], fwhm[channel]))
    if len(search(telling_channel(usable))[1]) <= _WORTH_A_SEARCH * np.prod(cube.shape[1:]):
        return cube, 0
    hits = tuple(map(search, range(len(usable))))
    count = sum(len(excess) for _, excess in hits)
    if count > _WORTH_A_WARNING * np.prod(cube.shape):
        warn(
            f"cube has {count} hot pixels, which were repaired from their neighbours. Give the "
            "pipeline's bad pixels as mask to silence this warning."
        )
    return EditedFrames(cube, partial(_repair, hits, cube.shape[1])), count


def _repair(
    hits: tuple[Hits, ...], count: int, piece: np.ndarray, channel: int, frames: slice
) -> None:
    (frame, y, x), excess = hits[channel]
    place = np.full(count, -1)
    place[frames] = np.arange(len(piece))
    read = place[frame] >= 0
    piece[place[frame[read]], y[read], x[read]] -= excess[read]


def _hits(cube: Frames, channel: int, usable: np.ndarray, fwhm: float) -> Hits:
    places, excesses = [np.zeros((3, 0), int)], [np.zeros(0, np.float32)]
    for piece in pieces(cube, _RUN):
        live = np.flatnonzero(usable[piece])
        if len(live) >= _LEAST_FRAMES and fwhm >= _LEAST_FWHM:
            (frame, y, x), excess = hot_pixels(cube.read(channel, piece)[live])
            places.append(np.array([piece.start + live[frame], y, x]))
            excesses.append(excess)
    return np.concatenate(places, axis=1), np.concatenate(excesses)


def hot_pixels(frames: np.ndarray) -> Hits:
    """Those of ``frames`` (n, y, x), which may hold NaN and are overwritten."""
    frames -= _median(frames)
    # Cubic interpolation along both axes. Beside a hole it is NaN, and nothing is found.
    along_y, along_x = (ndimage.correlate1d(frames, _MISS, axis, mode="mirror") for axis in (1, 2))
    excess = (along_y + along_x) / 2
    noise = np.nan_to_num(_MAD * _median(np.abs(excess)))
    size = np.abs(np.nan_to_num(excess, copy=False))
    noise = np.maximum(noise, ndimage.uniform_filter(noise, len(_MISS)))
    noise = ndimage.maximum_filter(noise, 3)
    if not noise.any():
        return np.zeros((3, 0), int), np.zeros(0, np.float32)
    size /= np.where(noise > 0, noise, np.inf)
    # A bad frame is noisier throughout.
    size /= np.maximum(_MAD * np.median(size[:, ::3, ::3], axis=(1, 2), keepdims=True), 1)
    found = np.nonzero(size > _OUTLIER)
    # Light that passed the optics, even a spider's streak, shows as much in a pixel nearby.
    padded = np.pad(frames, ((0, 0), (2, 2), (2, 2)), "reflect")
    around = sliding_window_view(padded, (len(_MISS),) * 2, (1, 2))[found]
    around[:, 2, 2] = np.nan
    spread = np.fmax.reduce(around, axis=(1, 2)) - np.fmin.reduce(around, axis=(1, 2))
    hot = np.abs(excess[found]) > spread
    return np.array(found)[:, hot], excess[found][hot]


def _median(frames: np.ndarray) -> np.ndarray:
    """Along the first axis, of the values that are not NaN: far quicker than NumPy's."""
    middle = np.maximum(np.isfinite(frames).sum(axis=0) - 1, 0) // 2
    return np.take_along_axis(np.sort(frames, axis=0), middle[None], 0)[0]
