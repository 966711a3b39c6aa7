"""Which way the speckles grow, which tells wavelengths from scale factors."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import ndimage

from .._calibration.frames import Frames
from .arrays import positive_vector, require_count
from .frames import LazyFrames, RawCube, raw_cube

_FRAMES_AVERAGED = 16
_LARGEST_RADIUS = 80  # pixels
_AZIMUTHS = np.linspace(0, 2 * np.pi, 256, endpoint=False)


def grows_with(cube: Any, values: Any, cxy: tuple[float, float] | None = None) -> bool | None:
    """Whether the speckles' pattern grows in proportion to `values`.

    Parameters
    ----------
    cube : array, (channels, frames, y, x)
    values : array, (channels,)
        Positive numbers.
    cxy : tuple of float, optional
        The star's (x, y); pixel ``n // 2`` by default.

    Returns
    -------
    bool or None
        True for wavelengths, False for scale factors, None if the data cannot tell.
    """
    raw = raw_cube(cube, None)
    values = positive_vector("values", values)
    require_count("values", values.size, "value", raw.given_shape, axis=-4)
    channels, frames, height, width = raw.data.shape
    lazy = LazyFrames(raw.data, (None,) * channels, 1.0, np.arange(channels), np.arange(frames))
    return frames_grow_with(lazy, values, cxy or (width // 2, height // 2))


def frames_grow_with(cube: Frames, values: np.ndarray, cxy: tuple[float, float]) -> bool | None:
    """`grows_with` for a cube that is read in pieces."""
    if values.max() < 1.005 * values.min():
        return None
    # The very ends of a band are often dark, and on a wide band the patterns drift apart.
    order = np.argsort(values, kind="stable")
    skipped = len(order) // 8
    low = _first_pattern(cube, np.roll(order, -skipped))
    high = _first_pattern(cube, np.roll(order[::-1], -skipped))
    if low is None or high is None or values[high[0]] < 1.005 * values[low[0]]:
        return None
    stretch = np.sqrt(values[high[0]] / values[low[0]])
    height, width = cube.shape[2:]
    to_edge = min(cxy[0], cxy[1], width - 1 - cxy[0], height - 1 - cxy[1])
    radii = np.arange(3.0, min(to_edge / stretch, _LARGEST_RADIUS))
    if radii.size < 4:
        return None
    growing, fixed, shrinking = (
        _correlation(_rings(low[1], cxy, radii / k), _rings(high[1], cxy, radii * k), radii)
        for k in (stretch, 1.0, 1 / stretch)
    )
    # Chance correlations fall with the number of speckles in the field.
    margin = max(0.1, 6 / radii[-1])
    best = max(growing, shrinking)
    if best < max(0.3, margin, fixed) or abs(growing - shrinking) < margin:
        return None
    return growing > shrinking


def refuse_swapped_axes(raw: RawCube, scales: np.ndarray, cxy: tuple[float, float]) -> None:
    """With as many frames as channels, only the speckles' growth tells which axis is which."""
    count = len(scales)
    if raw.data.shape[1] == count and grows_with(raw.data.swapaxes(0, 1), 1 / scales, cxy):
        raise ValueError(
            f"cube's first two axes are swapped: its shape {raw.given_shape} is read as (channels, "
            "frames, y, x), but the speckles grow with the wavelength along the second axis and "
            "not along the first. Pass np.swapaxes(cube, 0, 1)"
        )


def _first_pattern(cube: Frames, channels: Iterable[int]) -> tuple[int, np.ndarray] | None:
    """The first channel that is not dead, and the fine structure of its temporal mean."""
    step = -(-cube.shape[1] // _FRAMES_AVERAGED)
    for channel in channels:
        frames = cube.read(channel, slice(None, None, step)).astype(np.float64)
        known = np.isfinite(frames) & (frames != 0)
        seen = known.any(axis=0)
        mean = frames.sum(axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
        if seen.any() and np.ptp(mean[seen]) > 0:
            weight = np.maximum(ndimage.gaussian_filter(seen.astype(float), 3.0), 1e-6)
            return channel, np.where(
                seen, mean - ndimage.gaussian_filter(mean, 3.0) / weight, np.nan
            )
    return None


def _rings(image: np.ndarray, cxy: tuple[float, float], radii: np.ndarray) -> np.ndarray:
    """Circles around the star, each with a mean of 0 and a norm of 1; 0 where unknown."""
    x = cxy[0] + radii[:, None] * np.cos(_AZIMUTHS)
    y = cxy[1] + radii[:, None] * np.sin(_AZIMUTHS)
    rings = ndimage.map_coordinates(image, [y, x], order=1, cval=np.nan)
    known = np.isfinite(rings)
    count = np.maximum(known.sum(axis=1, keepdims=True), 1)
    rings = np.where(known, rings - rings.sum(axis=1, where=known, keepdims=True) / count, 0)
    norms = np.linalg.norm(rings, axis=1, keepdims=True)
    return np.divide(rings, norms, out=np.zeros_like(rings), where=norms > 0)


def _correlation(first: np.ndarray, second: np.ndarray, radii: np.ndarray) -> float:
    return float(np.average((first * second).sum(axis=1), weights=radii))
