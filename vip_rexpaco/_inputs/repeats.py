"""Frames that hold nothing new: copies, and combinations of other frames.

The statistics of the starlight take every frame's noise for independent. A frame that repeats
others lets them learn the sky as starlight, and much of its flux is lost.
"""

from dataclasses import replace

import numpy as np

from ..exceptions import InputWarning
from .frames import LazyFrames, RawCube
from .missing import Scan
from .samples import LEAST_PIXELS, differences, listed, pixel_triples, telling_channel
from .warn import warn

_COMBINED_WITHIN = 0.05  # of the other frames' noise; an independent frame is at 1 or more
_LONGEST_RUN = 1000  # frames behind the mean that closes a NACO file
_SCREENED_PIXELS = 16
_SINGLE_PRECISION = 2e-7


def without_repeats(
    cubes: list[RawCube], scans: list[Scan], cxy: tuple[float, float]
) -> list[Scan]:
    """The scans of the cube and of its reference, if any, with such frames given no weight."""
    seen: dict[bytes, tuple[RawCube, int]] = {}
    channel, cleared = telling_channel(scans[0].usable), []
    for cube, found in zip(cubes, scans):
        copies = _copies(cube, found, channel, seen)
        if copies:
            first, (home, original) = next(iter(copies.items()))
            warn(
                f"{cube.name} has frames that appear twice: its frame {first} is a copy of frame "
                f"{original} of {home.name}. Each counts once, with the angle of its first "
                f"appearance; remove {listed(list(copies), 'frame')} from {cube.name} to silence "
                "this warning.",
                InputWarning,
            )
            found = _without(found, list(copies), cube)
        combined = _combinations(cube, found, cxy)
        if combined:
            warn(
                f"{cube.name} holds the mean, sum or median of other frames in "
                f"{listed(combined, 'frame')}, which is given no weight. Remove it, with its "
                "angle if it has one, to silence this warning.",
                InputWarning,
            )
            found = _without(found, combined, cube)
        cleared.append(found)
    return cleared


def _without(found: Scan, frames: list[int], cube: RawCube) -> Scan:
    _, count, height, width = cube.data.shape
    empty = np.zeros((count, height, -(-width // 8)), np.uint8)
    ignored = tuple((empty if bits is None else bits).copy() for bits in found.ignored)
    for bits in ignored:
        bits[frames] = 255
    usable = found.usable.copy()
    usable[:, frames] = False
    return replace(found, ignored=ignored, usable=usable)


def _copies(
    cube: RawCube, found: Scan, channel: int, seen: dict[bytes, tuple[RawCube, int]]
) -> dict[int, tuple[RawCube, int]]:
    """Each frame that was `seen` before, and where. The others are added to `seen`."""
    height, width = cube.data.shape[2:]
    y, x = np.random.default_rng(0).integers(0, [[height], [width]], (2, 256))
    with np.errstate(over="ignore"):
        keys = np.nan_to_num(cube.data[channel][:, y, x].astype(np.float32))
    copies = {}
    for frame in map(int, np.flatnonzero(found.usable.any(axis=0))):
        home, original = seen.setdefault(keys[frame].tobytes(), (cube, frame))
        if (home is not cube or original != frame) and all(
            np.allclose(one, other, rtol=_SINGLE_PRECISION, atol=0, equal_nan=True)
            for one, other in zip(cube.data[:, frame], home.data[:, original])
        ):
            copies[frame] = (home, original)
    return copies


def _combinations(cube: RawCube, found: Scan, cxy: tuple[float, float]) -> list[int]:
    """Frames made from all the others, or the mean of a run of frames just before them."""
    channel = telling_channel(found.usable)
    frames = np.flatnonzero(found.usable[channel])
    if len(frames) < 3:
        return []
    channel_order, frame_order = map(np.arange, cube.data.shape[:2])
    as_given = LazyFrames(cube.data, found.ignored, found.typical, channel_order, frame_order)
    triples = pixel_triples(as_given, channel, frames, cxy, lag=1)
    values = differences(triples)
    if values.shape[1] < LEAST_PIXELS:
        return []
    combined = _closing_means(triples)
    if not combined:
        # A sum is brighter than the frames, and so is its rounding error.
        sizes = np.maximum(np.abs(values).mean(axis=1), 1e-30)
        middles = values.mean(axis=0), differences(np.median(triples, axis=0))
        calmest = {int(np.argmin(_misfits(values, middle) / sizes)) for middle in middles}
        combined = [t for t in calmest if _is_made_of(triples[t], np.delete(triples, t, axis=0))]
    return frames[combined].tolist()


def _closing_means(triples: np.ndarray) -> list[int]:
    few = differences(triples[:, :_SCREENED_PIXELS])
    sums = np.cumsum(np.vstack([np.zeros_like(few[0]), few]), axis=0)
    noise = np.median(np.abs(np.diff(few, axis=0)))
    means = []
    for frame in range(2, len(few)):
        starts = np.arange(max(0, frame - _LONGEST_RUN), frame - 1)
        runs = (sums[frame] - sums[starts]) / (frame - starts)[:, None]
        gaps = np.abs(runs - few[frame]).mean(axis=1)
        close = gaps.min() < 4 * _COMBINED_WITHIN * noise
        if close and _is_made_of(triples[frame], triples[starts[gaps.argmin()] : frame]):
            means.append(frame)
    return means


def _is_made_of(frame: np.ndarray, others: np.ndarray) -> bool:
    """Whether `frame` is a multiple of the mean or median of `others`, noise and all."""
    values, own = differences(others), differences(frame)
    noise = np.median(_misfits(values, values.mean(axis=0)))
    for middle in (values.mean(axis=0), differences(np.median(others, axis=0))):
        gain = own @ middle / max(middle @ middle, 1e-300)
        # The mean of many frames of pure noise is small, and near to any frame made as small.
        tolerance = _COMBINED_WITHIN * min(noise, np.median(np.abs(middle)))
        if np.median(np.abs(own - gain * middle)) < gain * tolerance:
            return True
    return False


def _misfits(frames: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """The typical distance of each frame from the multiple of `pattern` that is nearest to it."""
    gains = frames @ pattern / max(pattern @ pattern, 1e-300)
    return np.median(np.abs(frames - gains[:, None] * pattern), axis=1)
