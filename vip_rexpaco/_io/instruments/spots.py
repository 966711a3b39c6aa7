"""Satellite spots: dim copies of the star, which give its position and its PSF."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import ndimage

from ..._runtime.warn import warn
from ..images import cards
from ..images.fits_input import Image
from ..images.stack import Stack
from ..tables.text import to_number
from .source import Source, listed

# Pixels. These instruments have a FWHM of 2 to 4.5, so the first bright ring is kept.
_RADIUS = 7
_BACKGROUND_RADIUS = 9
_Y, _X = np.indices((2 * _BACKGROUND_RADIUS + 1,) * 2) - _BACKGROUND_RADIUS


class Spotted(Source):
    """Spectral cubes, one a frame, whose cards SATSi_j give their spots.

    ``in_pairs`` says, for all frames or for each, whether the grid has only two spots.
    """

    def __init__(self, stack: Stack, spots: np.ndarray, in_pairs: Any = False) -> None:
        super().__init__(stack)
        self.spots = stack.as_read(spots)
        self.centres = _centres(self.spots, np.broadcast_to(in_pairs, len(self.images)))

    def median(self, keyword: str) -> float:
        """Of a card that gives the wavelengths."""
        return float(np.median(cards.required(self.images, keyword, "Give --wavelengths")))

    def star(self) -> Any:
        """Amid the spots. A frame that has none takes PSFCENTX, or else its neighbours' place."""
        centres, frames = self.centres.copy(), np.arange(len(self.images))
        lacking = frames[np.isnan(centres[0, :, 0])].tolist()
        for frame in lacking:
            centres[:, frame] = self.stack.as_read([*map(self.images[frame].number, cards.CENTRE)])
        known = np.isfinite(centres[0]).all(axis=-1)
        if not known.any():
            return None
        for channel, axis in np.ndindex(len(centres), 2):
            track = centres[channel, :, axis]
            track[:] = np.interp(frames, frames[known], track[known])
        if lacking:
            files = listed([self.images[frame] for frame in lacking])
            warn(
                f"cxy: there are too few satellite spots (SATSi_j) in {files}, so PSFCENTX or else "
                "the neighbouring frames place the star there. Measure them, or give --cxy-file"
            )
        return centres

    def mean_spot(self, spots: np.ndarray, ratios: Any) -> np.ndarray:
        """Each spot less the halo under it, and over its ratio to the star.

        ``ratios`` broadcasts to (channels, frames), and is None if they are not known.
        """
        if ratios is None:
            ratios, self.psf_is_star = 1, False
            warn(
                "psf: it is the mean satellite spot, whose ratio to the star is not known here, "
                "so fluxes are not contrasts. Give the star over a spot with --psf-factor"
            )
        else:
            self.note(f"psf: the mean satellite spot over {np.ravel(ratios)[0]:.3g}, at first")
        if (never_found := np.isnan(spots).all(axis=(1, 2, 3), keepdims=True)).any():
            # The other channels tell, as a spot's distance from the star follows the wavelength.
            scales = self.wavelengths().value[:, None, None, None]
            centres = self.centres[:, :, None]
            offsets = np.ma.masked_invalid((spots - centres) / scales).mean(axis=0).filled(np.nan)
            spots = np.where(never_found, centres + offsets * scales, spots)
        shares = np.broadcast_to(ratios, spots.shape[:2])
        total, weight = np.zeros((2, len(spots), *_X.shape))
        for frame, block in enumerate(self.stack.blocks()):
            for channel, spot in np.argwhere(np.isfinite(spots[:, frame, :, 0])):
                stamp = _stamp(block[channel, 0], spots[channel, frame, spot])
                total[channel] += np.nan_to_num(stamp)
                weight[channel] += np.isfinite(stamp) * shares[channel, frame]
        with np.errstate(invalid="ignore"):
            return np.where(np.hypot(_X, _Y) <= _RADIUS, total / weight, 0)


def spot_positions(images: Sequence[Image]) -> np.ndarray:
    """(channels, frames, 4, 2) from the cards SATSi_j; NaN for a spot that was not found."""
    positions = np.full((images[0].shape[0], len(images), 4, 2), np.nan)
    for channel, frame, spot in np.ndindex(positions.shape[:3]):
        words = images[frame].word(f"SATS{channel}_{spot}").split()
        pair = np.array([to_number(word) for word in words], float)
        if len(pair) == 2 and np.all(pair > 0):  # A failure is given as NaN, 0 or a negative.
            positions[channel, frame, spot] = pair
    return positions


def _centres(spots: np.ndarray, in_pairs: np.ndarray) -> np.ndarray:
    """(channels, frames, 2): the star amid its spots; NaN in a frame where they cannot place it.

    A slice with too few follows its frame's other slices, as the star drifts evenly along them.
    """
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


def _stamp(image: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Around a centre, less the plane through its rim; NaN beside a gap, or off the frame."""
    left, bottom = np.maximum(centre.astype(int) - 2 * _BACKGROUND_RADIUS, 0)
    near = image[bottom:, left:][: 4 * _BACKGROUND_RADIUS + 1, : 4 * _BACKGROUND_RADIUS + 1]
    missing, at = ~np.isfinite(near), [_Y + centre[1] - bottom, _X + centre[0] - left]
    known = ndimage.map_coordinates(missing.astype(float), at, order=1, cval=1) == 0
    rim = (np.hypot(_X, _Y) > _RADIUS) & (np.hypot(_X, _Y) <= _BACKGROUND_RADIUS)
    if missing.all() or known[rim].mean() <= 0.5:
        return np.full(_X.shape, np.nan)
    nearest = ndimage.distance_transform_cdt(missing, return_distances=False, return_indices=True)
    values = ndimage.map_coordinates(near[tuple(nearest)].astype(float), at, order=5, mode="mirror")
    terms = np.stack([np.ones(_X.shape), _X, _Y], axis=-1)
    plane = terms @ np.linalg.lstsq(terms[rim & known], values[rim & known], rcond=None)[0]
    return np.where(known, values - plane, np.nan)
