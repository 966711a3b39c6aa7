"""How bright each frame's speckles are, and where, beside their mean."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._inputs.samples import smoothed
from .fitting import Estimate, fitted, ring_in

_LEAST_LEVEL = 0.25, 4.0  # of the mean, and in errors: a frame with less shows no speckles


class Flicker(NamedTuple):
    """One row a frame."""

    level: Estimate  # (frames,) logarithm of the speckles' brightness over their mean's
    shift: Estimate  # (frames, 2) x and y, from their mean's place
    halo: np.ndarray  # (frames,) all the light in the ring, over its mean


def flicker(pieces: Iterable[np.ndarray], mean: np.ndarray, star: complex, fwhm: float) -> Flicker:
    """Of a sequence that comes in ``pieces`` (n, y, x), whose ``mean`` may hold NaN."""
    known = np.isfinite(mean)
    mean = np.where(known, mean, smoothed(mean, fwhm))
    ring = ring_in(mean.shape, star, fwhm)
    places = ring.offsets + star
    y, x = np.rint([places.imag, places.real]).astype(int)
    clear = ndimage.minimum_filter(known, 3)[y, x]
    ring, y, x = ring.where(clear), y[clear], x[clear]

    def fine(images: np.ndarray) -> np.ndarray:
        narrow, wide = (ndimage.gaussian_filter(images, (0, s, s)) for s in (fwhm / 5, fwhm / 2))
        return narrow - wide

    pattern = fine(mean[None])[0]
    # No bright spot rules, and neither does a coronagraph's rim.
    weight = 1 / np.sqrt(ndimage.gaussian_filter(pattern**2, 1.5 * fwhm)[y, x] + 1e-30)
    along_y, along_x = np.gradient(pattern)
    shapes = weight * np.array([own[y, x] for own in (pattern, -along_x, -along_y)])
    fits, halo = [], []
    for piece in pieces:
        seen = np.isfinite(piece)
        piece = np.where(seen, piece, mean.astype(np.float32))
        value, error = fitted(shapes, weight * fine(piece)[:, y, x], ring)
        error[seen[:, y, x].sum(axis=1) < len(y) / 2] = np.inf
        fits.append((value, error))
        halo.append(piece[:, y, x] @ weight / (abs(mean[y, x] @ weight) + 1e-30))
    value, error = np.concatenate(fits, axis=1)
    lit = value[:, 0] > np.maximum(_LEAST_LEVEL[0], _LEAST_LEVEL[1] * error[:, 0])
    level = np.where(lit, value[:, 0], 1)[:, None]
    value, error = value * lit[:, None] / level, np.where(lit[:, None], error / level, np.inf)
    return Flicker(
        Estimate(np.log(level[:, 0]), error[:, 0]),
        Estimate(value[:, 1:], error[:, 1:]),
        np.concatenate(halo),
    )
