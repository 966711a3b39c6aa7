"""Measurements by distance from the star, on the sky grid."""

import numpy as np
from scipy import ndimage

from .._tuning import TUNING
from .geometry import Geometry


class Annuli:
    """Rings one pixel wide. ``coverage`` (y, x) says how much of each pixel was observed."""

    def __init__(self, geometry: Geometry, coverage: np.ndarray) -> None:
        self.fwhm = geometry.fwhm
        self.radius = geometry.sky_radius().astype(np.float32)
        self.coverage = coverage
        self._ring = self.radius.astype(np.intp)
        self.seen = (coverage > TUNING.opaque * coverage.max()) & (self.radius > self.fwhm / 2**0.5)
        shares = self.total(coverage, 1) / (2 * np.pi * np.arange(1, self._ring.max() + 2))
        self.last_whole = int(np.flatnonzero(shares >= 2 / 3 * shares.max())[-1])

    def total(self, image: np.ndarray, width: float) -> np.ndarray:
        """Sum over each ring, smoothed over ``width`` pixels of separation."""
        sums = np.bincount(self._ring.ravel(), image.ravel())
        return ndimage.gaussian_filter1d(sums, width)

    def paint(self, profile: np.ndarray) -> np.ndarray:
        """The image of one value a ring."""
        return np.interp(self.radius, np.arange(len(profile)) + 0.5, profile).astype(np.float32)

    def typical(self, image: np.ndarray, width: float) -> np.ndarray:
        """Image of the value where a ring is well seen, for a quantity that grows with coverage."""
        seen = self.total(self.coverage, width) + 1e-12
        return self.paint(self.total(image, width) * self.total(self.coverage**2, width) / seen**2)

    def ratio(self, above: np.ndarray, below: np.ndarray, width: float) -> np.ndarray:
        """Image of the ratio of two sums over rings."""
        return self.paint(self.total(above, width) / (self.total(below, width) + 1e-30))

    def quantile(self, image: np.ndarray, share: float) -> np.ndarray:
        """Image of a quantile over the best-seen part of each ring."""
        rings = np.arange(self._ring.max() + 1)
        best = np.array(ndimage.maximum(self.coverage, self._ring, rings))
        labels = np.where(self.coverage >= best[self._ring] / 2, self._ring, -1)
        return self.paint(
            ndimage.labeled_comprehension(
                image, labels, rings, lambda own: np.sort(own)[int(share * len(own))], float, 0
            )
        )

    def blur(self, image: np.ndarray) -> np.ndarray:
        """At about the PSF's resolution."""
        return smooth(image, self.fwhm / 2.355)


def radial_profile(image: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Separations about half a pixel apart, and the image's mean at each."""
    ring = np.unique((2 * radius.ravel()).astype(int), return_inverse=True)[1]
    counts = np.bincount(ring)
    return np.bincount(ring, radius.ravel()) / counts, np.bincount(ring, image.ravel()) / counts


def smooth(images: np.ndarray, sigma: float) -> np.ndarray:
    """Gaussian blur of the last two axes."""
    return ndimage.gaussian_filter(images, sigma, mode="constant", truncate=3, axes=(-2, -1))
