"""Smooth light that a disk could be mistaken for.

The wind-driven halo's two lobes turn with the sky, but grow with the wavelength as speckles do. A
little of the starlight's mean has another colour than the speckles. And a background is the same
all over a channel.
"""

import numpy as np

from .._kernels.patterns import add_patterns, project_patterns
from .._tuning import TUNING
from .annuli import radial_profile
from .geometry import Geometry
from .polar import sample_radii


class Nuisances:
    """Amplitudes to the model grid and back: the halo's rings, then each channel's background.

    Each ring has a mean, and the cosine and the sine of two lobes. ``psf_sums`` is (channels,).
    ``transmission`` is the frames' map by which the patches will multiply.
    """

    def __init__(
        self, geometry: Geometry, psf_sums: np.ndarray, transmission: np.ndarray, present: bool
    ) -> None:
        radii, channels, fwhm = sample_radii(geometry), len(psf_sums), geometry.fwhm
        inner, outer = 2 * fwhm, max(radii[-1], 4 * fwhm)
        self.nodes = np.geomspace(inner, outer, TUNING.halo_rings)[:, None]
        ratio, width = np.hypot(radii, fwhm) / self.nodes, np.log(self.nodes[1] / inner)
        # Kolmogorov turbulence sets the spectrum, and roughly the slope.
        rings = np.exp(-0.5 * (np.log(ratio) / width) ** 2) * ratio ** (-5 / 3)
        spectrum = psf_sums / geometry.zooms**4
        self.spectra = np.array([np.ones(channels), spectrum / spectrum.mean()], np.float32)
        profile = radial_profile(transmission, geometry.crop(geometry.sky_radius()))
        # A background is not dimmed. Undoing all of that would be too steep for the grid to turn.
        dimming = np.interp(radii[:, None] * geometry.zooms, *profile)
        flat = 1 / np.hypot(dimming, 1 - dimming.clip(0, 1))
        self.halo_size = present * 3 * len(rings)
        self.size = self.halo_size + present * channels
        # (profiles, radii, channels), and for each amplitude: its order, its profile, cos or sin
        self.profiles = np.concatenate(
            [*(rings[..., None] * self.spectra[:, None, None]), flat * np.eye(channels)[:, None]], dtype=np.float32
        )
        halo = [
            (m, ring + m // 2 * len(rings), wave) for ring in range(len(rings)) for m, wave in ((0, 0), (2, 0), (2, 1))
        ]
        flats = [(0, 2 * len(rings) + channel, 0) for channel in range(channels)]
        self.kinds = np.array(halo + flats)[: self.size].T

        self._by_spectrum = np.equal.outer([0, 2], [m for m, _, _ in halo]).astype(np.float32)
        y, x = np.indices(geometry.model_shape).reshape(2, -1)
        offset = x - geometry.model_star[0] + 1j * (y - geometry.model_star[1])
        radius, azimuth = geometry.model_step * np.abs(offset), np.angle(offset)
        self._shapes = np.array(
            [
                np.interp(radius, radii, rings[ring % len(rings)]) * np.cos(m * azimuth - wave * np.pi / 2)
                for m, ring, wave in halo
            ],
            np.float32,
        )
        self._flat = np.column_stack([np.interp(radius, radii, own) for own in flat.T])
        self._flat = self._flat.astype(np.float32)

    def add(self, amplitudes: np.ndarray, grid: np.ndarray) -> None:
        """Add the patterns to ``grid`` (y, x, channels)."""
        if self.size:
            rings = (self._by_spectrum * amplitudes[: self.halo_size]) @ self._shapes
            add_patterns(rings, self.spectra, self._flat, amplitudes[self.halo_size :], grid)

    def adjoint(self, grid: np.ndarray) -> np.ndarray:
        if not self.size:
            return np.zeros(0, np.float32)
        rings, background = project_patterns(grid, self.spectra, self._flat)
        of_rings = np.sum(self._by_spectrum * (rings @ self._shapes.T), axis=0)
        return np.concatenate([of_rings, background], dtype=np.float32)
