"""Satellite spots: four dim copies of the star, which give its position and its PSF."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..images import cards
from ..images.fits_input import Image
from ..images.stack import Stack
from ..tables.text import to_number

# Pixels. These instruments have a FWHM of 2 to 4.5, so the first bright ring is kept.
_RADIUS = 7
_BACKGROUND_RADIUS = 9


def spot_positions(images: Sequence[Image]) -> np.ndarray | None:
    """(channels, frames, 4, 2) from the cards SATSi_j; None unless all are there."""
    positions = np.empty((images[0].shape[0], len(images), 4, 2))
    for channel, frame, spot in np.ndindex(positions.shape[:3]):
        words = cards.word(images[frame].header, f"SATS{channel}_{spot}").split()
        pair = [to_number(word) for word in words]
        if len(pair) != 2 or None in pair:
            return None
        positions[channel, frame, spot] = pair
    # A spot that was not found is given as NaN, 0 or a negative number.
    return positions if np.all(positions > 0) else None


def mean_spot(stack: Stack, positions: np.ndarray) -> np.ndarray:
    """(channels, y, x): the mean over spots and frames, each less the halo under it."""
    y, x = np.mgrid[
        -_BACKGROUND_RADIUS : _BACKGROUND_RADIUS + 1, -_BACKGROUND_RADIUS : _BACKGROUND_RADIUS + 1
    ]
    radius = np.hypot(x, y)
    inside, ring = radius <= _RADIUS, (radius > _RADIUS) & (radius <= _BACKGROUND_RADIUS)
    total, count = np.zeros((2, len(positions), *x.shape))
    for frame in range(positions.shape[1]):
        for channel, image in enumerate(stack.read_one(frame)[:, 0]):
            for spot in positions[channel, frame]:
                stamp = _stamp(image, spot, x, y)
                known = np.isfinite(stamp)
                if known[ring].mean() > 0.5:
                    total[channel] += np.where(known, stamp - _plane(stamp, ring & known, x, y), 0)
                    count[channel] += known
    with np.errstate(invalid="ignore"):
        return np.where(inside, total / count, 0)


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
