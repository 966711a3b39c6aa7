"""Measurements by distance from the star, on the sky grid."""

import numpy as np
from scipy import ndimage

from .geometry import Geometry


class Annuli:
    """Rings one pixel wide. ``coverage`` (y, x) says how much of each pixel was observed."""

    def __init__(self, geometry: Geometry, coverage: np.ndarray) -> None:
        self.fwhm = geometry.fwhm
        self.radius = geometry.sky_radius().astype(np.float32)
        self.coverage = coverage
        self._ring = self.radius.astype(np.intp)
        self._star = geometry.sky_star

    def total(self, image: np.ndarray, width: float) -> np.ndarray:
        """Sum over each ring, smoothed over ``width`` pixels of separation."""
        sums = np.bincount(self._ring.ravel(), image.ravel())
        return ndimage.gaussian_filter1d(sums, width)

    def paint(self, profile: np.ndarray) -> np.ndarray:
        """The image of one value a ring."""
        return np.interp(self.radius, np.arange(len(profile)) + 0.5, profile).astype(np.float32)

    def typical(
        self, image: np.ndarray, width: float, apart: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Image of the value where a ring is well seen, for a quantity that grows with coverage.

        Pixels are left out as far as ``apart`` is 1.
        """
        kept = 1.001 - apart
        seen = self.total(kept * self.coverage, width) + 1e-12
        best = self.total(kept * self.coverage**2, width) / seen
        return self.paint(self.total(kept * image, width) / seen * best)

    def ratio(self, above: np.ndarray, below: np.ndarray, width: float) -> np.ndarray:
        """Image of the ratio of two sums over rings."""
        return self.paint(self.total(above, width) / (self.total(below, width) + 1e-30))

    def floor(self, image: np.ndarray, share: float) -> np.ndarray:
        """Image of the level that all but ``share`` of each ring exceeds."""
        radii = np.arange(self._ring.max() + 1)[:, None] + 0.5
        points = radii * np.exp(2j * np.pi * np.arange(90) / 90)
        where = [self._star[1] + points.imag, self._star[0] + points.real]
        return self.paint(
            np.quantile(ndimage.map_coordinates(image, where, order=1), share, axis=1)
        )


def smooth(images: np.ndarray, sigma: float) -> np.ndarray:
    """Gaussian blur of the last two axes."""
    return ndimage.gaussian_filter(images, sigma, mode="constant", truncate=3, axes=(-2, -1))
