"""The sky as linear splines in separation, times waves in azimuth."""

from itertools import pairwise

import numpy as np
from scipy import fft, sparse

from .geometry import Geometry


class Polar:
    """Coefficient (ring, order) multiplies a spline at ``radii[ring]`` and exp(i order azimuth).

    High orders differ little from their neighbours, so they come in ``bands`` of half an octave.
    """

    def __init__(self, geometry: Geometry) -> None:
        offsets, self._shape = geometry.sky_offsets().ravel(), geometry.sky_shape
        self.step = (
            max(geometry.fwhm, 3) / 2
        )  # as fine as the PSF's detail, and coarser than pixels
        outwards, ring = np.modf(np.abs(offsets) / self.step)
        self.radii = self.step * np.arange(ring.max() + 2)
        self._sectors = fft.next_fast_len(int(np.pi * max(self._shape) / self.step), real=True)
        around, sector = np.modf((np.angle(offsets) / (2 * np.pi) + 1) * self._sectors)
        cells = [
            (ring + i) * self._sectors + (sector + j) % self._sectors
            for i in (0, 1)
            for j in (0, 1)
        ]
        shares = [a * b for a in (1 - outwards, outwards) for b in (1 - around, around)]
        pixels = np.tile(np.arange(offsets.size, dtype=np.int32), len(cells))
        self._to_pixels = sparse.csr_array(
            (np.ravel(shares).astype(np.float32), (pixels, np.ravel(cells).astype(np.int32))),
            shape=(offsets.size, len(self.radii) * self._sectors),
        )
        self._to_cells = self._to_pixels.T.tocsr()
        highest = self._sectors // 2
        edges = np.geomspace(1, highest, round(2 * np.log2(highest)) + 1).round().astype(int)
        self.bands = [slice(*pair) for pair in pairwise(np.unique([0, 1, 2, 3, *edges]))]
        self.orders = np.array([(band.start + band.stop - 1) / 2 for band in self.bands])

    def ring_sums(self, image: np.ndarray) -> np.ndarray:
        """(rings,): of an image (y, x) under each spline, as if the grid held the whole ring."""
        sums, pixels = (
            (self._to_cells @ own.ravel()).reshape(len(self.radii), -1).sum(axis=1, dtype=float)
            for own in (image, np.ones_like(image))
        )
        area = 2 * np.pi * np.hypot(self.radii, self.step / 3) * self.step
        return area * (sums + 1e-9 * image.max()) / (pixels + 1e-9)

    def forward(self, coefficients: np.ndarray) -> np.ndarray:
        """From (n, rings, orders) to (n, y, x). The negative orders are the conjugates."""
        cells = fft.irfft(coefficients, self._sectors, norm="forward")
        return np.array([(self._to_pixels @ own.ravel()).reshape(self._shape) for own in cells])

    def adjoint(self, images: np.ndarray) -> np.ndarray:
        cells = np.array([self._to_cells @ image.ravel() for image in images])
        return fft.rfft(cells.reshape(len(images), len(self.radii), -1))

    def prior_products(self, of_values: np.ndarray, of_gradients: np.ndarray) -> np.ndarray:
        """(bands, rings, rings): for weights (y, x), which are taken as their means over rings."""
        values, gradients = self.ring_sums(of_values), self.ring_sums(of_gradients)
        slopes = np.diff(np.eye(len(self.radii)), axis=0) / self.step
        radial = (slopes.T * (gradients[1:] + gradients[:-1]) / 2) @ slopes
        around = values + gradients * self.orders[:, None] ** 2 / (self.radii**2 + 1)
        return radial + around[..., None] * np.eye(len(self.radii))
