"""Smooth light that turns with the sky, and that a disk could be mistaken for.

The wind-driven halo grows with the wavelength, as speckles do. It is a sum of rings, each with a
round part and two lobes. A background is the same all over a channel.
"""

import numpy as np

from .._kernels.nuisances import add_patterns, project_patterns
from .._tuning import TUNING
from .annuli import radial_profile
from .geometry import Geometry

_SLOPE = -5 / 3  # of a halo that the wind blows out of Kolmogorov turbulence


class Nuisances:
    """Amplitudes of the halo's lobes, of its round part, and of each channel's background.

    ``psf_sums`` is (channels,). ``transmission`` is the frames' map by which the patches will
    multiply. Without ``still_light``, the statistics absorb all but the lobes.
    """

    def __init__(
        self,
        geometry: Geometry,
        psf_sums: np.ndarray,
        transmission: np.ndarray,
        lobes: bool,
        still_light: bool,
    ) -> None:
        self._geometry, channels = geometry, len(psf_sums)
        inner = TUNING.halo_span[0] * geometry.fwhm
        outer = max(TUNING.halo_span[1] * max(geometry.frame_shape), 2 * inner)
        self.nodes = np.geomspace(inner, outer, TUNING.halo_rings)[:, None]
        # Kolmogorov turbulence sets the spectrum, and roughly the slope.
        self.spectrum = (psf_sums / geometry.zooms**4).astype(np.float32)
        self._throughput = radial_profile(transmission, geometry.crop(geometry.sky_radius()))
        self.transmission = np.interp(geometry.sky_radius(), *self._throughput).astype(np.float32)
        self.has_still_light = still_light
        self.lobe_size = 2 * len(self.nodes) * (lobes or still_light)  # the cosines, then the sines
        self.halo_size = self.lobe_size + still_light * len(self.nodes)
        self.size = self.halo_size + still_light * channels

        y, x = np.indices(geometry.model_shape).reshape(2, -1) - geometry.model_star[::-1, None]
        radius, twice = geometry.model_step * np.hypot(x, y), 2 * np.arctan2(y, x)
        waves = np.array([np.cos(twice), np.sin(twice), np.ones_like(twice)])
        shapes = (waves[:, None] * self._rings(radius)).reshape(-1, x.size)
        self._shapes = shapes[: self.halo_size].astype(np.float32)
        self._flat = self._undimming(radius)

    @property
    def power_law(self) -> np.ndarray:
        """(rings,): the amplitudes with which the rings add up to the turbulence's own profile."""
        radius = np.geomspace(*self.nodes[[0, -1], 0])
        law = np.hypot(radius, self._geometry.fwhm) ** _SLOPE
        return np.linalg.lstsq((self._rings(radius) / law).T, np.ones_like(law), None)[0]

    def _rings(self, radius: np.ndarray) -> np.ndarray:
        ratio = np.hypot(radius, self._geometry.fwhm) / self.nodes
        width = TUNING.halo_overlap * np.log(self.nodes[1] / self.nodes[0])
        return np.exp(-0.5 * (np.log(ratio) / width) ** 2) * ratio**_SLOPE

    def _undimming(self, radius: np.ndarray) -> np.ndarray:
        """(radii, channels): the coronagraph does not dim a background."""
        throughput = np.interp(radius[:, None] * self._geometry.zooms, *self._throughput)
        return 1 / throughput.clip(0.02).astype(np.float32)

    def profiles(self, radius: np.ndarray) -> np.ndarray:
        """(rings + channels, radii, channels): of the halo's rings, then of each background."""
        rings = self._rings(radius)[..., None] * self.spectrum
        levels = self._undimming(radius) * np.eye(len(self.spectrum))[:, None]
        return np.concatenate([rings, levels])[: self.size - self.lobe_size or self.lobe_size // 2]

    def levels(self, amplitudes: np.ndarray) -> np.ndarray:
        """(channels,): of the background."""
        return amplitudes[self.halo_size :] if self.has_still_light else 0 * self.spectrum

    def apart(self, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The amplitudes without the background, and its levels (channels,).

        On the grid, which turns, a background would flicker at the coronagraph's edge. That does
        no harm in a solver's steps, but it would stay in the residuals.
        """
        halo, levels = np.split(amplitudes, [self.halo_size])
        return np.append(halo, 0 * levels), self.levels(amplitudes)

    def add(self, amplitudes: np.ndarray, grid: np.ndarray) -> None:
        """Add the patterns to ``grid`` (y, x, channels)."""
        if self.size:
            halo = amplitudes[: self.halo_size] @ self._shapes
            add_patterns(halo, self.spectrum, self._flat, self.levels(amplitudes), grid)

    def adjoint(self, grid: np.ndarray) -> np.ndarray:
        if not self.size:
            return np.zeros(0, np.float32)
        halo, background = project_patterns(grid, self.spectrum, self._flat)
        return np.concatenate([self._shapes @ halo, background.astype(np.float32)])[: self.size]
