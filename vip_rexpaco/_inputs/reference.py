"""Reference frames beside the target's: their centre, their brightness and their match."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
from scipy import fft, ndimage, optimize

from .._calibration.frames import Frames, pieces
from .._calibration.window import Window, band_passed, correlation, equalised, known_mean, smoothed
from .._operators.align import ChannelAligner
from .._runtime.warn import warn
from .register import registered

# Correlations. With other speckles, the coronagraph's rings alone place the star to about a pixel.
_SAME_SPECKLES = 0.75
_SAME_RINGS = 0.4
# Pixels. Pipelines leave a jitter of about 0.15 along each axis.
_COMMON_OFFSET = 0.35
_SINGLE_OFFSET = 0.75
_LEAST_MATCH = 0.3  # correlation of the best reference frame's speckles with the target's
_ORDINARY_MISFIT = 0.05  # share of their power: a frame is no worse for differing so little
_LEAST_WEIGHT = 0.25  # of the best reference frame's


def aligned_reference(reference: Frames, usable: np.ndarray, target: Window) -> Frames:
    """`reference`, moved if the speckles of its `usable` frames lie off those of `target`."""
    own, fwhm, frames = replace(target, cube=reference), target.fwhm, np.flatnonzero(usable)
    pattern = _transformed(known_mean(target.images), fwhm)
    offsets = np.full((reference.shape[1], 2), np.nan)
    for t in frames:
        offsets[t] = _offset(_transformed(own.read(slice(t, t + 1))[0], fwhm), pattern, fwhm)
    known = ~np.isnan(offsets[:, 0])
    if not known.any():
        return reference
    common, distances = np.median(offsets[known], axis=0), np.hypot(*offsets[known].T)
    if np.hypot(*common) < _COMMON_OFFSET and distances.max() < _SINGLE_OFFSET:
        return reference
    x, y = offsets[known][distances.argmax()]
    warn(
        f"cube_ref is not centred like cube: its speckles lie up to ({x:+.2f}, {y:+.2f}) pixels "
        f"away in (x, y), in the {known.sum()} of {len(frames)} frames that could be measured. It "
        f"was registered; put its star on {target.cxy} to silence this warning."
    )
    # One frame among many says nothing of where the others are.
    offsets[~known] = common if 2 * known.sum() >= len(frames) else 0
    return registered(reference, -offsets)


def _transformed(image: np.ndarray, fwhm: float) -> np.ndarray:
    """The transform of the structure at the PSF's scale, with a norm of 1."""
    fine = equalised(band_passed(image.astype(float), fwhm), fwhm)
    fine *= np.outer(*map(_taper, image.shape))
    spectrum = fft.fft2(fine - fine.mean())
    return spectrum / max(np.linalg.norm(spectrum), 1e-30)


def _taper(size: int) -> np.ndarray:
    """The frames' edges are common to both, and would pull the offset towards 0."""
    return np.minimum(np.minimum(np.arange(size), np.arange(size)[::-1]) / 6, 1)


def _offset(image: np.ndarray, pattern: np.ndarray, fwhm: float) -> np.ndarray:
    """The (x, y) by which one transform's speckles lie off the other's; NaN if they differ."""
    cross = image * pattern.conj()
    shape = np.array(cross.shape)
    peak = np.unravel_index(np.argmax(fft.ifft2(cross).real), cross.shape)
    along_y, along_x = (2j * np.pi * fft.fftfreq(size) for size in shape)

    def loss(yx: np.ndarray) -> float:
        return -(np.exp(along_y * yx[0]) @ cross @ np.exp(along_x * yx[1])).real

    start = (peak + shape // 2) % shape - shape // 2
    best = optimize.minimize(loss, start, tol=1e-4)
    # Chance correlations grow as the field holds fewer speckles.
    chance = 6 * np.linalg.norm(cross)
    least = _SAME_RINGS if np.hypot(*best.x) > fwhm / 2 else _SAME_SPECKLES
    return best.x[::-1] if -best.fun > max(least, chance) else np.full(2, np.nan)


def gains_and_weights(
    frames: Frames, means: np.ndarray, aligners: list[ChannelAligner], fwhm: float
) -> tuple[np.ndarray, np.ndarray]:
    """(frames,) factors that level them, and weights. ``means`` are the target's, aligned."""
    correlations, sizes = np.zeros((2, len(means), frames.shape[1]))
    live = np.flatnonzero(np.isfinite(means).any(axis=(1, 2)))
    for channel in live[:: max(len(live) // 3, 1)]:
        aligned = (aligners[channel].align(frames.read(channel, run)) for run in pieces(frames))
        rows = chain.from_iterable(aligned)
        for frame, (ours, theirs) in enumerate(_speckles(means[channel], rows, fwhm)):
            sizes[channel, frame] = np.linalg.norm(theirs)
            correlations[channel, frame] = correlation(ours, theirs)
    match = correlations.sum(axis=0) / np.maximum(np.count_nonzero(correlations, axis=0), 1)
    if sizes.any() and match.max() < _LEAST_MATCH:
        raise ValueError(
            f"cube_ref does not show the speckles of cube (correlation {match.max():.2f}, expected "
            f"above {_LEAST_MATCH}); check its centring, orientation and order of channels"
        )
    # A frame has one brightness and one weight, from the channels that hold it.
    sizes = known_mean(np.where(sizes > 0, sizes / (sizes.max(axis=1)[:, None] + 1e-30), np.nan))
    weights = match.clip(0) ** 2 / np.maximum(1 - match**2, _ORDINARY_MISFIT)
    # Like a ruined frame, an ill-matched one would count as a whole sample of the covariances.
    weights[weights < _LEAST_WEIGHT * weights.max()] = 0
    return np.nan_to_num(1 / sizes), weights


def match_star(mean: np.ndarray, rows: np.ndarray, fwhm: float, radius: np.ndarray) -> None:
    """Give each of a channel's ``rows`` the flux and background of the target's ``mean``, in place.

    The flux comes from the speckles, which a disk hardly shares. Both are measured against the
    rows' mean pattern, since a row's own noise would make it seem too bright.
    """
    ours, theirs = map(np.array, zip(*_speckles(mean, rows, fwhm)))
    pattern = np.sum(theirs / (np.linalg.norm(theirs, axis=1, keepdims=True) + 1e-30), axis=0)
    for row, wanted, own in zip(rows, ours @ pattern, theirs @ pattern):
        if min(wanted, own) <= 0:
            row[:] = np.nan
            continue
        row *= wanted / own
        known = np.isfinite(mean + row)
        row += np.median((mean - row)[known][radius[known] >= np.quantile(radius[known], 0.8)])


def _speckles(
    mean: np.ndarray, rows: Iterable[np.ndarray], fwhm: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Those of the target's ``mean`` and of each row, flattened, where both are known."""
    # Neither a bright disk nor the coronagraph's rim rules.
    strength = np.sqrt(smoothed(band_passed(mean, fwhm) ** 2, 2 * fwhm) + 1e-20)
    known = np.empty(0)
    for row in rows:
        if not np.array_equal(known, shared := np.isfinite(mean + row)):  # It seldom changes.
            known = shared
            weights = ndimage.minimum_filter(known, 2 * round(fwhm / 2) + 1) / strength
            ours = weights * band_passed(np.where(known, mean, np.nan), fwhm)
        yield ours.ravel(), (weights * band_passed(np.where(known, row, np.nan), fwhm)).ravel()
