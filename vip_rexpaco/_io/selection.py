"""Cropping about the star, registering frames, and binning them."""

import math

import numpy as np

from .._inputs.register import shifted
from .size import require_room


def crop_window(
    shape: tuple[int, ...], cxy: tuple[float, float], size: int | None
) -> tuple[slice, slice]:
    """The (y, x) slices of a square with the star on its pixel ``size // 2``, cut at the edges."""
    height, width = shape[-2:]
    if size is None:
        return slice(0, height), slice(0, width)
    if not (0 <= cxy[0] <= width - 1 and 0 <= cxy[1] <= height - 1):
        raise ValueError(f"cxy is {cxy}; expected (x, y) inside frames of {width} by {height}")
    left, bottom = (math.floor(star + 0.5) - size // 2 for star in cxy)
    rows = slice(max(bottom, 0), min(bottom + size, height))
    return rows, slice(max(left, 0), min(left + size, width))


def first_position(cxy: object) -> tuple[float, float]:
    """The star in the first channel of the first frame, where results keep it."""
    x, y = np.reshape(np.asarray(cxy, float), (-1, 2))[0]
    return float(x), float(y)


def registered(
    cube: np.ndarray, cxy: object, target: tuple[float, float], mask: np.ndarray | None = None
) -> np.ndarray:
    """A copy with the star moved from ``cxy`` to ``target``, and NaN where it was masked."""
    shifts = np.broadcast_to(np.subtract(target, np.asarray(cxy)), (*cube.shape[:-2], 2))
    require_room("the cube to register", cube.nbytes, 4 * cube.size, "use --crop or --channels")
    moved = np.array(cube, np.float32)
    moved[np.isinf(moved) | (False if mask is None else mask)] = np.nan
    for index in np.ndindex(cube.shape[:-2]):
        moved[index] = shifted(moved[index], shifts[index])
    return moved


def unwrap_angles(angles: np.ndarray) -> np.ndarray:
    """Degrees without jumps of 360, whatever their order: the circle is cut at its widest gap."""
    around = np.sort(angles % 360)
    gaps = np.diff(around, prepend=around[-1] - 360)
    unwrapped = angles % 360
    unwrapped[unwrapped < around[np.argmax(gaps)]] += 360
    return unwrapped + 360 * np.round((angles[0] - unwrapped[0]) / 360)


def angle_groups(unwrapped: np.ndarray, size: int) -> list[np.ndarray]:
    """Indices of frames that are neighbours in angle, ``size`` at a time; the last may be fewer."""
    falling = unwrapped[-1] < unwrapped[0]
    return groups_of(np.argsort(-unwrapped if falling else unwrapped, kind="stable"), size)


def groups_of(indices: np.ndarray, size: int) -> list[np.ndarray]:
    """Consecutive indices, ``size`` at a time."""
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def bin_frames(
    cube: np.ndarray, groups: list[np.ndarray], mask: np.ndarray | None = None
) -> np.ndarray:
    """Mean of each group of frames along axis -3.

    Blank frames, and pixels that are masked or not finite, are left out; NaN is where none remain.
    """
    shape = (*cube.shape[:-3], len(groups), *cube.shape[-2:])
    require_room("the cube to bin", cube.nbytes, 4 * math.prod(shape), "use --crop or --channels")
    binned = np.full(shape, np.nan, np.float32)
    for channel in np.ndindex(cube.shape[:-3]):
        for number, group in enumerate(groups):
            frames = cube[channel][group].astype(float)
            valid = np.isfinite(frames)
            lowest = frames.min(axis=(1, 2), where=valid, initial=np.inf, keepdims=True)
            valid &= (valid & (frames > lowest)).any(axis=(1, 2), keepdims=True)
            if mask is not None:
                valid &= ~np.broadcast_to(mask, cube.shape)[channel][group]
            counts = valid.sum(axis=0)
            total = frames.sum(axis=0, where=valid)
            np.divide(total, counts, out=binned[channel][number], where=counts > 0)
    return binned
