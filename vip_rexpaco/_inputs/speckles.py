"""Which way the speckles grow, which tells wavelengths from scale factors."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from .._calibration.frames import Frames
from .._calibration.window import known_mean, smoothed
from .frames import RawCube
from .observation import ArrayFrames

_FRAMES_AVERAGED = 16
_LARGEST_RADIUS = 80  # pixels
_AZIMUTHS = np.linspace(0, 2 * np.pi, 256, endpoint=False)


def grows_with(cube: Frames, values: np.ndarray, cxy: tuple[float, float]) -> bool | None:
    """True if ``values`` go as wavelengths, False if as scale factors; None if nothing tells."""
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

    def correlation(zoom: float) -> float:
        products = _rings(low[1], cxy, radii / zoom) * _rings(high[1], cxy, radii * zoom)
        return float(np.average(products.sum(axis=1), weights=radii))

    growing, fixed, shrinking = map(correlation, (stretch, 1.0, 1 / stretch))
    # Chance correlations fall with the number of speckles in the field.
    margin = max(0.1, 6 / radii[-1])
    best = max(growing, shrinking)
    if best < max(0.3, margin, fixed) or abs(growing - shrinking) < margin:
        return None
    return growing > shrinking


def refuse_swapped_axes(raw: RawCube, scales: np.ndarray, cxy: tuple[float, float]) -> None:
    """With as many frames as channels, only the speckles' growth tells which axis is which."""
    swapped = ArrayFrames(raw.data.swapaxes(0, 1))
    if swapped.shape == raw.data.shape and grows_with(swapped, 1 / scales, cxy):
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
        mean = known_mean(np.where(frames == 0, np.nan, frames))
        if np.fmax.reduce(mean, axis=None) > np.fmin.reduce(mean, axis=None):
            return channel, mean - smoothed(mean, 3.0)
    return None


def _rings(image: np.ndarray, cxy: tuple[float, float], radii: np.ndarray) -> np.ndarray:
    """Circles around the star, each with a mean of 0 and a norm of 1; 0 where unknown."""
    x = cxy[0] + radii[:, None] * np.cos(_AZIMUTHS)
    y = cxy[1] + radii[:, None] * np.sin(_AZIMUTHS)
    rings = ndimage.map_coordinates(image, [y, x], order=1, cval=np.nan)
    rings = np.nan_to_num(rings - known_mean(rings.T)[:, None])
    return rings / np.maximum(np.linalg.norm(rings, axis=1, keepdims=True), 1e-300)
