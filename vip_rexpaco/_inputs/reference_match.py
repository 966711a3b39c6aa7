"""How bright each reference frame is beside the target, and how well its speckles match."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
from scipy import ndimage

from .._calibration.frames import Frames, pieces
from .._calibration.window import band_passed, correlation, known_mean, smoothed
from .._operators.align import ChannelAligner

_LEAST_MATCH = 0.3  # correlation of the best reference frame's speckles with the target's
_ORDINARY_MISFIT = 0.05  # share of their power: a frame is no worse for differing so little
_LEAST_WEIGHT = 0.25  # of the best reference frame's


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
