"""Satellite spots: dim copies of the star, which give its position and its PSF."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import ndimage

from ..images import cards
from ..images.fits_input import Image
from ..images.stack import Stack
from ..tables.text import to_number
from .source import Source, listed

# Pixels. These instruments have a FWHM of 2 to 4.5, so the first bright ring is kept.
_RADIUS = 7
_BACKGROUND_RADIUS = 9
CENTRE_CARDS = ("PSFCENTX", "PSFCENTY")


def spot_positions(images: Sequence[Image]) -> np.ndarray:
    """(channels, frames, 4, 2) from the cards SATSi_j; NaN for a spot that was not found."""
    positions = np.full((images[0].shape[0], len(images), 4, 2), np.nan)
    for channel, frame, spot in np.ndindex(positions.shape[:3]):
        words = cards.word(images[frame].header, f"SATS{channel}_{spot}").split()
        pair = np.array([to_number(word) for word in words], float)
        if len(pair) == 2 and np.all(pair > 0):  # A failure is given as NaN, 0 or a negative.
            positions[channel, frame, spot] = pair
    return positions


def spot_centres(spots: np.ndarray, in_pairs: Any = False) -> np.ndarray:
    """(channels, frames, 2): the star amid its spots; NaN in a frame where they cannot place it.

    ``in_pairs`` says, for all frames or for each, whether the grid has only two spots. A slice with
    too few takes its place from its frame's other slices, as the star drifts evenly along them.
    """
    in_pairs = np.broadcast_to(in_pairs, spots.shape[1])
    centres = np.full((*spots.shape[:2], 2), np.nan)
    for channel, frame in np.ndindex(spots.shape[:2]):
        found = spots[channel, frame][np.isfinite(spots[channel, frame, :, 0])]
        if len(found) == 3:  # The farthest two face each other.
            pairs = combinations(found, 2)
            centres[channel, frame] = np.mean(max(pairs, key=lambda pair: math.dist(*pair)), axis=0)
        elif len(found) == 4 or (len(found) == 2 and in_pairs[frame]):
            centres[channel, frame] = found.mean(axis=0)
    known, slices = np.ma.masked_invalid(centres), np.indices(centres.shape)[0]
    steps = slices - np.ma.array(slices, mask=known.mask).mean(axis=0)
    measured = np.ma.array(steps, mask=known.mask)
    slope = (measured * known).sum(axis=(0, 1)) / (measured**2).sum(axis=(0, 1))
    expected = known.mean(axis=0) + steps * slope.filled(0)
    return np.where(known.mask, expected.filled(np.nan), centres)


def completed(centres: np.ndarray, source: Source) -> np.ndarray | None:
    """`spot_centres`, with PSFCENTX or else the neighbours' place in frames that have no spots."""
    images, centres = source.stack.images, centres.copy()
    lacking = np.flatnonzero(np.isnan(centres[0, :, 0])).tolist()
    for frame in lacking:
        stated = [cards.number(images[frame].header, keyword) for keyword in CENTRE_CARDS]
        centres[:, frame] = source.stack.as_read(stated)
    known = np.isfinite(centres[0]).all(axis=-1)
    if not known.any():
        return None
    frames = np.arange(len(images))
    for channel, axis in np.ndindex(len(centres), 2):
        centres[channel, :, axis] = np.interp(frames, frames[known], centres[channel, known, axis])
    if len(lacking) < len(images):
        source.note("cxy", "the middle of the satellite spots, for each frame and channel")
    if len(lacking):
        source.doubt(
            "cxy",
            f"there are too few satellite spots (SATSi_j) in {listed([images[i] for i in lacking])}"
            ", so the star's place there is PSFCENTX and PSFCENTY in every channel, or else that "
            "of the neighbouring frames. Measure the spots, or give --cxy-file",
        )
    return centres


def mean_spot(
    stack: Stack,
    spots: np.ndarray,
    centres: np.ndarray,
    wavelengths: Callable[[], np.ndarray],
    ratios: Any,
) -> np.ndarray:
    """(channels, y, x): the mean spot, each less the halo under it and over its ratio to the star.

    ``ratios`` broadcasts to (channels, frames). In a channel whose spots were never found, they are
    taken where the other channels put them: their distance from the star follows the wavelength.
    """
    if (never_found := np.isnan(spots).all(axis=(1, 2, 3), keepdims=True)).any():
        scales = wavelengths()[:, None, None, None]
        offsets = np.ma.masked_invalid((spots - centres[:, :, None]) / scales).mean(axis=0)
        spots = np.where(never_found, centres[:, :, None] + offsets.filled(np.nan) * scales, spots)
    ratios = np.broadcast_to(ratios, spots.shape[:2])
    y, x = np.indices((2 * _BACKGROUND_RADIUS + 1,) * 2) - _BACKGROUND_RADIUS
    radius = np.hypot(x, y)
    inside, ring = radius <= _RADIUS, (radius > _RADIUS) & (radius <= _BACKGROUND_RADIUS)
    total, weight = np.zeros((2, len(spots), *x.shape))
    for frame in range(spots.shape[1]):
        for channel, image in enumerate(stack.read_one(frame)[:, 0]):
            for spot in spots[channel, frame][np.isfinite(spots[channel, frame, :, 0])]:
                stamp = _stamp(image, spot, x, y)
                known = np.isfinite(stamp)
                if known[ring].mean() > 0.5:
                    total[channel] += np.where(known, stamp - _plane(stamp, ring & known, x, y), 0)
                    weight[channel] += known * ratios[channel, frame]
    with np.errstate(invalid="ignore"):
        return np.where(inside, total / weight, 0)


def _stamp(image: np.ndarray, centre: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The image at these offsets from a centre; NaN beside a missing pixel, or off the frame."""
    left, bottom = np.maximum(centre.astype(int) - 2 * _BACKGROUND_RADIUS, 0)
    near = image[bottom:, left:][: 4 * _BACKGROUND_RADIUS + 1, : 4 * _BACKGROUND_RADIUS + 1]
    missing = ~np.isfinite(near)
    if missing.all():
        return np.full(x.shape, np.nan)
    nearest = ndimage.distance_transform_cdt(missing, return_distances=False, return_indices=True)
    at = [y + centre[1] - bottom, x + centre[0] - left]
    values = ndimage.map_coordinates(near[tuple(nearest)].astype(float), at, order=5, mode="mirror")
    touched = ndimage.map_coordinates(missing.astype(float), at, order=1, cval=1) > 0
    return np.where(touched, np.nan, values)


def _plane(stamp: np.ndarray, used: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    terms = np.stack([np.ones(x.shape), x, y], axis=-1)
    return terms @ np.linalg.lstsq(terms[used], stamp[used], rcond=None)[0]
