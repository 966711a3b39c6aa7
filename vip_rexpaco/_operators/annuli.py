"""Measurements by distance from the star, on the sky grid."""

import numpy as np
from scipy import interpolate, ndimage

from .._tuning import TUNING
from .geometry import Geometry

SIGMA_PER_FWHM = 1 / 2.355


class Annuli:
    """Rings one pixel wide. ``coverage`` (y, x) says how much of each pixel was observed."""

    def __init__(self, geometry: Geometry, coverage: np.ndarray) -> None:
        self.fwhm = geometry.fwhm
        self.radius = geometry.sky_radius().astype(np.float32)
        self.coverage = coverage
        self._ring = self.radius.astype(np.intp)
        self.rings = int(self._ring.max()) + 1
        points = (np.arange(self.rings)[:, None] + 0.5) * np.exp(2j * np.pi * np.arange(90) / 90)
        self._circles = geometry.sky_star[1] + points.imag, geometry.sky_star[0] + points.real
        self._seen = self._on_circles(coverage) > 0.3 * coverage.max()
        shares = self._seen.mean(axis=1)
        self._measured = np.flatnonzero(shares >= min(0.15, shares.max()))
        self.outermost = int(self._measured[-1])
        self.last_whole = int(np.flatnonzero(shares >= 0.9 * shares.max())[-1])

    def _on_circles(self, image: np.ndarray) -> np.ndarray:
        """(rings, directions): the image in polar coordinates."""
        return ndimage.map_coordinates(image, self._circles, order=1)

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

    def spokes(self, image: np.ndarray, rings: np.ndarray) -> np.ndarray:
        """(rings, directions): the image along the directions in which those are best seen."""
        seen = self._seen[rings].sum(axis=0)
        return self._on_circles(image)[rings][:, seen == seen.max()]

    def quantile(self, image: np.ndarray, share: float) -> np.ndarray:
        """(rings,): the level that all but ``share`` of each ring's well-seen part exceeds."""
        values = np.sort(np.where(self._seen, self._on_circles(image), np.inf), axis=1)
        # A mean over neighbouring ranks does not jump when two values change places.
        ranks = np.outer(self._seen.sum(axis=1), share + np.linspace(-0.05, 0.05, 9)).astype(int)
        return np.nan_to_num(np.take_along_axis(values, ranks, 1).mean(axis=1), posinf=0)

    def ring_level(self, image: np.ndarray) -> np.ndarray:
        """Image of the level that most of each ring exceeds; it goes on over those not seen."""
        levels = self.quantile(image, TUNING.ring_quantile)[self._measured]
        return self.paint(np.interp(np.arange(self.rings), self._measured, levels))

    def blur(self, image: np.ndarray) -> np.ndarray:
        """At about the PSF's resolution."""
        return smooth(image, self.fwhm * SIGMA_PER_FWHM)


class RingFilter:
    """Takes the axisymmetric part out of images (n, y, x). It is its own adjoint."""

    def __init__(self, geometry: Geometry) -> None:
        radius = geometry.sky_radius().ravel().astype(float)
        rings = interpolate.BSpline.design_matrix(radius, np.arange(-3, radius.max() + 5), 3)
        self._inverse = np.linalg.pinv((rings.T @ rings).toarray(), hermitian=True)
        self._rings = rings.astype(np.float32)
        self._sums = self._rings.T  # costs more to make than to apply

    def __call__(self, images: np.ndarray) -> np.ndarray:
        profiles = self._inverse @ (self._sums @ images.reshape(len(images), -1).T)
        return images - (self._rings @ profiles.astype(np.float32)).T.reshape(images.shape)


def radial_profile(image: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Separations about half a pixel apart, and the image's mean at each."""
    ring = np.unique((2 * radius.ravel()).astype(int), return_inverse=True)[1]
    counts = np.bincount(ring)
    return np.bincount(ring, radius.ravel()) / counts, np.bincount(ring, image.ravel()) / counts


def smooth(images: np.ndarray, sigma: float) -> np.ndarray:
    """Gaussian blur of the last two axes."""
    return ndimage.gaussian_filter(images, sigma, mode="constant", truncate=3, axes=(-2, -1))
