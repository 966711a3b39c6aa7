"""Pixels that stand out in one frame, and are sharper than any light that passed the optics."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from .._inputs.observation import Frames, pieces
from .._inputs.samples import telling_channel

_OUTLIER = 7.0  # standard deviations
_LEAST_FWHM = 2.0  # pixels
_LEAST_FRAMES = 5  # for their median to show what is usual
_RUN = 16  # frames that are compared with each other
_WORTH_A_SEARCH = 1e-5  # share of the values: rarer ones only lower a frame's weight in a patch
_MAD = 1.48  # a Gaussian's standard deviation, over its median absolute value

Hits = tuple[np.ndarray, np.ndarray]  # (3, n) frame, y and x; (n,) by how much each is too high


@dataclass(frozen=True)
class RepairedFrames:
    """`Frames` whose hot pixels take the values that their neighbours suggest."""

    source: Frames
    hits: tuple[Hits, ...]  # one a channel

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """(channels, frames, y, x)."""
        return self.source.shape

    def read(self, channel: int, frames: slice) -> np.ndarray:
        """As `source` gives them, but repaired."""
        piece, ((frame, y, x), excess) = self.source.read(channel, frames), self.hits[channel]
        place = np.full(self.shape[1], -1)
        place[frames] = np.arange(len(piece))
        read = place[frame] >= 0
        piece[place[frame[read]], y[read], x[read]] -= excess[read]
        return piece


def without_hot_pixels(cube: Frames, usable: np.ndarray, fwhm: np.ndarray) -> tuple[Frames, int]:
    """The cube, and how many of its values were repaired. ``usable`` is (channels, frames)."""
    search = cache(lambda channel: _hits(cube, channel, usable[channel], fwhm[channel]))
    if len(search(telling_channel(usable))[1]) <= _WORTH_A_SEARCH * np.prod(cube.shape[1:]):
        return cube, 0
    hits = tuple(map(search, range(len(usable))))
    return RepairedFrames(cube, hits), sum(len(excess) for _, excess in hits)


def _hits(cube: Frames, channel: int, usable: np.ndarray, fwhm: float) -> Hits:
    places, excesses = [np.zeros((3, 0), int)], [np.zeros(0, np.float32)]
    for piece in pieces(cube, _RUN):
        live = np.flatnonzero(usable[piece])
        if len(live) >= _LEAST_FRAMES and fwhm >= _LEAST_FWHM and min(cube.shape[2:]) > 4:
            (frame, y, x), excess = hot_pixels(cube.read(channel, piece)[live])
            places.append(np.array([piece.start + live[frame], y, x]))
            excesses.append(excess)
    return np.concatenate(places, axis=1), np.concatenate(excesses)


def hot_pixels(frames: np.ndarray) -> Hits:
    """Those of ``frames`` (n, y, x), which may hold NaN and are overwritten."""
    frames -= _median(frames)
    frames = np.pad(frames, ((0, 0), (2, 2), (2, 2)), "reflect")
    centre, near, far = frames[:, 2:-2, 2:-2], _neighbours(frames, 1), _neighbours(frames, 2)
    # Cubic interpolation along both axes. Beside a hole it is NaN, and nothing is found.
    excess = centre - (4 * near - far) / 3
    noise = np.nan_to_num(_MAD * _median(np.abs(excess)))
    size = np.abs(np.nan_to_num(excess, copy=False))
    noise = np.maximum(noise, ndimage.uniform_filter(noise, 5))
    noise = ndimage.maximum_filter(noise, 3)
    if not noise.any():
        return np.zeros((3, 0), int), np.zeros(0, np.float32)
    size /= np.where(noise > 0, noise, np.inf)
    # A bad frame is noisier throughout.
    size /= np.maximum(_MAD * np.median(size[:, ::3, ::3], axis=(1, 2), keepdims=True), 1)
    found = np.nonzero(size > _OUTLIER)
    frame, y, x = found
    # Light that passed the optics, even a spider's streak, shows as much in a pixel nearby.
    rows, columns = np.delete(np.indices((5, 5)).reshape(2, -1), 12, axis=1)
    around = frames[frame[:, None], y[:, None] + rows, x[:, None] + columns]
    hot = np.abs(excess[found]) > np.fmax.reduce(around, axis=1) - np.fmin.reduce(around, axis=1)
    return np.array(found)[:, hot], excess[found][hot]


def _neighbours(padded: np.ndarray, step: int) -> np.ndarray:
    """The mean of the four pixels that are ``step`` away, in frames with a margin of 2."""
    height, width = padded.shape[1] - 4, padded.shape[2] - 4
    corners = (2 - step, 2), (2 + step, 2), (2, 2 - step), (2, 2 + step)
    total = np.zeros((len(padded), height, width), padded.dtype)
    for y, x in corners:
        total += padded[:, y : y + height, x : x + width]
    return total / 4


def _median(frames: np.ndarray) -> np.ndarray:
    """Along the first axis, of the values that are not NaN: far quicker than NumPy's."""
    middle = np.maximum(np.isfinite(frames).sum(axis=0) - 1, 0) // 2
    return np.take_along_axis(np.sort(frames, axis=0), middle[None], 0)[0]
