"""Frames that hold nothing new: copies, and combinations of other frames.

The statistics of the starlight take every frame's noise for independent. A frame that repeats
others lets them learn the sky as starlight, and much of its flux is lost.
"""

from dataclasses import replace

import numpy as np

from .._calibration.frames import Frames, pieces, telling_channel
from .._runtime.warn import warn
from .arrays import listed
from .frames import LazyFrames

_COMBINED_WITHIN = 0.05  # of the other frames' noise; an independent frame is at 1 or more
_LONGEST_RUN = 1000  # frames behind the mean that closes a NACO file
_SCREENED_PIXELS = 16
_SINGLE_PRECISION = 2e-7
_NEAR_MARKS = 1e-5  # the marks of two copies differ by rounding, and those of others by noise
_MOST_CANDIDATES = 4
_REACH = 48  # pixels from the star, where the speckles are brightest
_PIXELS = 50, 1500  # the least and the most that are compared

Place = tuple[LazyFrames, int]  # a cube, and one of its frames


def without_repeats(cubes: list[LazyFrames], cxy: tuple[float, float]) -> list[LazyFrames]:
    """The cube and its reference, if any, in the caller's order, with such frames ignored."""
    copies, cleared = _copies(cubes), []
    for cube in cubes:
        if own := [(frame, original) for (home, frame), original in copies if home is cube]:
            frames, (home, original) = [frame for frame, _ in own], own[0][1]
            warn(
                f"{cube.name} has frames that appear twice: its frame {frames[0]} is a copy of "
                f"frame {original} of {home.name}. Each counts once, with its first angle; remove "
                f"{listed(frames, 'frame')} from {cube.name} to silence this warning."
            )
            cube = _without(cube, frames)
        if combined := _combinations(cube, cxy):
            warn(
                f"{cube.name} holds the mean, sum or median of other frames in "
                f"{listed(combined, 'frame')}, which is given no weight. Remove it, and its angle."
            )
        cleared.append(_without(cube, combined))
    return cleared


def _without(cube: LazyFrames, frames: list[int]) -> LazyFrames:
    return replace(cube, usable=cube.usable & ~np.isin(cube.frame_order, frames))


def _copies(cubes: list[LazyFrames]) -> list[tuple[Place, Place]]:
    """Each frame that came before, and where.

    Only frames with the same mark are compared. Neither a factor nor an offset changes it, as
    libraries of reference frames are often normalised.
    """
    random, channel = np.random.default_rng(0), telling_channel(cubes[0].usable)
    y, x = random.integers(0, np.reshape(cubes[0].shape[2:], (2, 1)), (2, 256))
    places = [(cube, int(t)) for cube in cubes for t in np.flatnonzero(cube.usable.any(axis=0))]
    samples = np.array([cube.data[channel, frame, y, x] for cube, frame in places])
    marks = _standardised(samples) @ random.normal(size=256) / 16
    copies = []
    for index, place in enumerate(places):
        gaps = np.abs(marks[:index] - marks[index])
        near = sorted(np.flatnonzero(gaps <= _NEAR_MARKS), key=gaps.item)[:_MOST_CANDIDATES]
        if original := next((places[n] for n in near if _is_copy(place, places[n])), None):
            copies.append((place, original))
    return copies


def _standardised(rows: np.ndarray) -> np.ndarray:
    """Each row with a mean of 0 and a spread of 1; 0 where it is not finite."""
    with np.errstate(over="ignore"):  # A copy may have been rounded to single precision.
        rows = rows.astype(np.float32).astype(float)
    known = np.isfinite(rows)
    means = rows.sum(axis=1, where=known) / np.maximum(known.sum(axis=1), 1)
    rows = np.where(known, rows - means[:, None], 0)
    return rows / np.maximum(rows.std(axis=1, keepdims=True), 1e-300)


def _is_copy(first: Place, second: Place) -> bool:
    pairs = zip(*(cube.data[:, frame] for cube, frame in (first, second)))
    if first[0] is second[0]:
        return all(np.allclose(a, b, _SINGLE_PRECISION, 0, equal_nan=True) for a, b in pairs)
    rows = (_standardised(np.reshape(pair, (2, -1))) for pair in pairs)
    return all(np.std(one - other) < 5 * _SINGLE_PRECISION for one, other in rows)


def _combinations(cube: LazyFrames, cxy: tuple[float, float]) -> list[int]:
    """Frames made from all the others, or the mean of a run of frames just before them."""
    channel = telling_channel(cube.usable)
    frames = np.flatnonzero(cube.usable[channel])
    if len(frames) < 3:
        return []
    triples = _pixel_triples(cube, channel, frames, cxy)
    values = _differences(triples)
    if values.shape[1] < _PIXELS[0]:
        return []
    combined = _closing_means(triples)
    if not combined:
        # A sum is brighter than the frames, and so is its rounding error.
        sizes = np.maximum(np.abs(values).mean(axis=1), 1e-30)
        middles = values.mean(axis=0), _differences(np.median(triples, axis=0))
        calmest = {int(np.argmin(_misfits(values, middle) / sizes)) for middle in middles}
        combined = [t for t in calmest if _is_made_of(triples[t], np.delete(triples, t, axis=0))]
    return frames[combined].tolist()


def _pixel_triples(
    cube: Frames, channel: int, frames: np.ndarray, cxy: tuple[float, float]
) -> np.ndarray:
    """(frames, samples, 3): some pixels near the star, each between its two neighbours.

    A missing value takes that of the other frames. There may be no sample.
    """
    y, x = np.indices(cube.shape[2:])[..., 1:-1].reshape(2, -1)
    near = np.flatnonzero(np.maximum(abs(x - cxy[0]), abs(y - cxy[1])) < _REACH)
    count = np.clip(20 * _PIXELS[1] // cube.shape[1], 3 * _PIXELS[0], _PIXELS[1])
    picks = np.random.default_rng(0).permutation(near)[:count, None]
    at = np.s_[:, y[picks], x[picks] + [-1, 0, 1]]
    values = np.concatenate([cube.read(channel, run)[at] for run in pieces(cube, 4)])[frames]
    values = values[:, np.isfinite(values).all(axis=2).mean(axis=0) > 0.7]
    gaps = np.isnan(values)
    return np.where(gaps, np.nanmedian(values, axis=0), values) if gaps.any() else values


def _differences(triples: np.ndarray) -> np.ndarray:
    """Each pixel less its two neighbours' mean: the halo cancels, and speckles and noise remain."""
    return triples[..., 1].astype(float) - triples[..., 0] / 2 - triples[..., 2] / 2


def _closing_means(triples: np.ndarray) -> list[int]:
    few = _differences(triples[:, :_SCREENED_PIXELS])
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
    values, own = _differences(others), _differences(frame)
    noise = np.median(_misfits(values, values.mean(axis=0)))
    for middle in (values.mean(axis=0), _differences(np.median(others, axis=0))):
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
