"""Shapes of the sky that rotation does not mix: a ring times a harmonic of the azimuth."""

import numpy as np
from scipy import sparse, special

from .._tuning import TUNING
from .annuli import radial_profile
from .geometry import Geometry
from .imaging import Imaging


def sample_radii(geometry: Geometry) -> np.ndarray:
    """Separations at which a radial profile is tabulated."""
    return TUNING.radial_step * np.arange(geometry.sky_radius().max() / TUNING.radial_step + 2)


class PolarBasis:
    """Linear splines in the separation, times the cosine and the sine of each azimuthal order.

    Coefficients are (orders, rings, 2). Rings grow wider far from the star, so they stay few.
    """

    def __init__(self, imaging: Imaging) -> None:
        geometry, self.orders = imaging.geometry, np.arange(TUNING.azimuthal_orders)
        step, knee = np.multiply(TUNING.ring_spacing, geometry.fwhm)
        y, x = np.indices(geometry.sky_shape).reshape(2, -1)
        offset = x - geometry.sky_star[0] + 1j * (y - geometry.sky_star[1])
        self._shape, self.azimuth = geometry.sky_shape, np.angle(offset).reshape(geometry.sky_shape)
        self.radii = sample_radii(geometry)
        self.sample = np.round(np.abs(offset) / TUNING.radial_step).astype(int)
        place = knee / step * np.arcsinh(self.radii / knee)
        self.splines = (1 - np.abs(place - np.arange(int(place[-1]) + 2)[:, None])).clip(0)
        self.profiles = self._blurred(imaging)

        sectors = 3 * len(self.orders)
        outwards, ring = np.modf(np.interp(np.abs(offset), self.radii, place))
        around, sector = np.modf((np.angle(offset) / (2 * np.pi) + 1) * sectors)
        columns = [(ring + i) * sectors + (sector + j) % sectors for i in (0, 1) for j in (0, 1)]
        shares = [a * b for a in (1 - outwards, outwards) for b in (1 - around, around)]
        where = np.tile(np.arange(x.size), len(shares)), np.concatenate(columns)
        self._to_pixels = sparse.csr_array(
            (np.concatenate(shares).astype(np.float32), tuple(i.astype(np.int32) for i in where)),
            shape=(x.size, len(self.splines) * sectors),
        )
        self._from_pixels = self._to_pixels.T.tocsr()
        phases = 2 * np.pi * np.outer(self.orders, np.arange(sectors)) / sectors
        self._waves = np.stack([np.cos(phases), np.sin(phases)], 1).reshape(-1, sectors)
        self._waves = self._waves.astype(np.float32)

    def forward(self, coefficients: np.ndarray) -> np.ndarray:
        """The (y, x) image."""
        by_ring = coefficients.swapaxes(0, 1).reshape(len(self.splines), -1).astype(np.float32)
        return (self._to_pixels @ (by_ring @ self._waves).ravel()).reshape(self._shape)

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        polar = (self._from_pixels @ image.ravel()).reshape(len(self.splines), -1)
        return (polar @ self._waves.T).reshape(len(polar), -1, 2).swapaxes(0, 1)

    def products(self, of_values: np.ndarray, of_gradients: np.ndarray | None = None) -> np.ndarray:
        """(orders, rings, rings) under weights that are taken as their means over circles.

        They are (y, x) on the values, and (3, y, x) on the gradient's xx, xy and yy terms. Like all
        blocks here, they are those of exp(i m azimuth), which a cosine or a sine has half of.
        """
        values = self._by_radius(of_values)
        out = np.tile((self.splines * values) @ self.splines.T, (len(self.orders), 1, 1))
        if of_gradients is None:
            return out
        xx, xy, yy = of_gradients
        outwards = (xx - yy) / 2 * np.cos(2 * self.azimuth) + xy * np.sin(2 * self.azimuth)
        radial, around = (self._by_radius((xx + yy) / 2 + sign * outwards) for sign in (1, -1))
        slopes = np.diff(self.splines, axis=1, append=self.splines[:, -1:]) / TUNING.radial_step
        turning = (self.splines * around / (self.radii**2 + 1)) @ self.splines.T
        return out + (slopes * radial) @ slopes.T + self.orders[:, None, None] ** 2 * turning

    def _by_radius(self, image: np.ndarray) -> np.ndarray:
        return np.bincount(self.sample, image.ravel(), len(self.radii))

    def _blurred(self, imaging: Imaging) -> np.ndarray:
        """(rings, radii, channels): on the model grid, by Hankel transforms with round PSFs."""
        psf, radius = imaging.psf, self.radii[self.sample]
        dimming = np.broadcast_to(imaging.dimming, self._shape)
        dimmed = self.splines * np.interp(self.radii, *radial_profile(dimming, radius))
        frequencies, step = np.linspace(0, np.pi, len(self.radii), endpoint=False, retstep=True)
        frequencies += step / 2
        offsets = np.hypot(*(np.indices(psf.shape[1:]) - psf.shape[-1] // 2)).ravel()
        distances, which = np.unique(offsets, return_inverse=True)
        by_distance = np.array([np.bincount(which, own.ravel()) for own in psf])
        transfer = by_distance @ special.j0(np.outer(distances, frequencies))
        bessel = special.j0(np.outer(self.radii, frequencies))
        transform = (dimmed * self.radii * TUNING.radial_step) @ bessel * frequencies * step
        profiles = np.empty((*self.splines.shape, len(psf)), np.float32)
        for channel, zoom in enumerate(imaging.geometry.zooms):
            for ring, blurred in enumerate(transform * transfer[channel] @ bessel.T):
                profiles[ring, :, channel] = np.interp(self.radii * zoom, self.radii, blurred)
        return profiles
