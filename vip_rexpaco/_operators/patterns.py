"""Smooth patterns that turn with the sky: a radial profile times a low harmonic of the azimuth.

Two kinds are nuisances that a disk could be mistaken for. The wind-driven halo turns with the sky,
but grows with the wavelength as speckles do. A background is the same all over a channel. The third
kind are the shapes of the sky itself that rotation changes least, and that solvers find last.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from .._kernels.patterns import add_patterns, project_patterns
from .._tuning import TUNING
from .annuli import radial_profile
from .geometry import Geometry

RADIAL_STEP = 0.25  # pixels between the samples of a profile
ORDERS = np.array([0, 1, 1, 2, 2])  # of the harmonics: 1, then cosines and sines in turn


def harmonics(angles: np.ndarray) -> np.ndarray:
    """(5, ...) at ``angles`` in radians."""
    waves = [wave(order * angles) for order in (1, 2) for wave in (np.cos, np.sin)]
    return np.array([np.ones_like(angles), *waves], np.float32)


def sample_radii(geometry: Geometry) -> np.ndarray:
    return RADIAL_STEP * np.arange(geometry.sky_radius().max() / RADIAL_STEP + 2)


@dataclass(frozen=True)
class Patterns:
    """Pattern n is ``profiles[profile[n]]`` times harmonic ``harmonic[n]``, on the model grid."""

    profiles: np.ndarray  # (profiles, radii, channels)
    profile: np.ndarray
    harmonic: np.ndarray  # every cosine is followed by its sine


def joined(*parts: Patterns) -> Patterns:
    starts = np.cumsum([0, *(len(part.profiles) for part in parts)])
    return Patterns(
        np.concatenate([part.profiles for part in parts]),
        np.concatenate([part.profile + start for part, start in zip(parts, starts)]),
        np.concatenate([part.harmonic for part in parts]),
    )


def patterns_of(profiles: np.ndarray, kinds: list[int]) -> Patterns:
    """Each of the ``profiles`` times each of the harmonics ``kinds``."""
    profile = np.repeat(np.arange(len(profiles)), len(kinds))
    return Patterns(profiles.astype(np.float32), profile, np.tile(kinds, len(profiles)))


class Nuisances:
    """The halo's amplitudes, then each channel's background, to the model grid and back.

    ``psf_sums`` is (channels,). ``transmission`` is the frames' map by which the patches will
    multiply. Unless ``visible``, the statistics absorb both, and there are none.
    """

    def __init__(
        self, geometry: Geometry, psf_sums: np.ndarray, transmission: np.ndarray, visible: bool
    ) -> None:
        radii, channels, fwhm = sample_radii(geometry), len(psf_sums), geometry.fwhm
        inner, outer = TUNING.halo_span[0] * fwhm, TUNING.halo_span[1] * max(geometry.frame_shape)
        self.nodes = np.geomspace(inner, max(outer, 2 * inner), TUNING.halo_rings)[:, None]
        ratio, width = np.hypot(radii, fwhm) / self.nodes, 0.8 * np.log(self.nodes[1] / inner)
        # Kolmogorov turbulence sets the spectrum, and roughly the slope.
        rings = np.exp(-0.5 * (np.log(ratio) / width) ** 2) * ratio ** (-5 / 3)
        self.spectrum = (psf_sums / geometry.zooms**4).astype(np.float32)
        profile = radial_profile(transmission, geometry.crop(geometry.sky_radius()))
        self.transmission = np.interp(geometry.sky_radius(), *profile).astype(np.float32)
        flat = 1 / np.interp(radii[:, None] * geometry.zooms, *profile).clip(0.02)
        halo = patterns_of(rings[..., None] * self.spectrum, [0, 3, 4])
        self.halo_size, self.size = (
            visible * len(halo.profile),
            visible * (3 * len(rings) + channels),
        )
        self.patterns = joined(halo, patterns_of(flat * np.eye(channels)[:, None], [0]))

        y, x = np.indices(geometry.model_shape).reshape(2, -1)
        offset = geometry.model_step * (
            x - geometry.model_star[0] + 1j * (y - geometry.model_star[1])
        )
        rings, flat = (
            np.array([np.interp(np.abs(offset), radii, one) for one in own], np.float32)
            for own in (rings, flat.T)
        )
        self._shapes = rings[halo.profile] * harmonics(np.angle(offset))[halo.harmonic]
        self._flat = np.ascontiguousarray(flat.T)

    def apart(self, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The amplitudes without the background, and its levels (channels,).

        On the grid, which turns, a background would flicker at the coronagraph's edge. That does
        no harm in a solver's steps, but it would stay in the residuals.
        """
        halo, levels = np.split(amplitudes, [self.halo_size])
        return np.append(halo, 0 * levels), levels if self.size else 0 * self.spectrum

    def add(self, amplitudes: np.ndarray, grid: np.ndarray) -> None:
        """Add the patterns to ``grid`` (y, x, channels)."""
        if self.size:
            halo = amplitudes[: self.halo_size] @ self._shapes
            add_patterns(halo, self.spectrum, self._flat, amplitudes[self.halo_size :], grid)

    def adjoint(self, grid: np.ndarray) -> np.ndarray:
        if not self.size:
            return np.zeros(0, np.float32)
        halo, background = project_patterns(grid, self.spectrum, self._flat)
        return np.concatenate([self._shapes @ halo, background.astype(np.float32)])


class SmoothSky:
    """Cubic splines in the logarithm of the separation, times every harmonic, on the sky grid."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.radii = geometry, sample_radii(geometry)
        place = np.log(np.hypot(1, self.radii / (3 * geometry.fwhm))) / TUNING.coarse_step
        distance = np.abs(place - np.arange(-1, int(place[-1]) + 3)[:, None])
        self.splines = ((2 - distance).clip(0) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 6
        self.size = len(ORDERS) * len(self.splines)
        y, x = np.indices(geometry.sky_shape).reshape(2, -1)
        offset = x - geometry.sky_star[0] + 1j * (y - geometry.sky_star[1])
        outwards, inner = np.modf(np.abs(offset) / RADIAL_STEP)
        self.sample = inner.astype(np.int32)
        # Each pixel has two entries for each harmonic: it lies between two samples.
        values = harmonics(np.angle(offset)) * np.array([[1 - outwards], [outwards]], np.float32)
        entries = np.arange(2 * len(ORDERS), dtype=np.int32)
        rows = (len(ORDERS) * self.sample[:, None] + entries).ravel()
        starts = len(entries) * np.arange(x.size + 1, dtype=np.int32)
        shape = len(ORDERS) * len(self.radii), x.size
        self._rings = sparse.csc_array((values.reshape(-1, x.size).T.ravel(), rows, starts), shape)

    def forward(self, coefficients: np.ndarray) -> np.ndarray:
        by_ring = self.splines.T @ coefficients.reshape(-1, len(ORDERS))
        return (self._rings.T @ by_ring.astype(np.float32).ravel()).reshape(self.geometry.sky_shape)

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        return (self.splines @ (self._rings @ image.ravel()).reshape(-1, len(ORDERS))).ravel()

    def products(self, of_values: np.ndarray, of_gradients: np.ndarray) -> np.ndarray:
        """Between all shapes, given weights (y, x) that are taken as their means over rings."""
        values, gradients = (
            np.bincount(self.sample, w.ravel(), len(self.radii)) for w in (of_values, of_gradients)
        )
        slopes, out = np.gradient(self.splines, RADIAL_STEP, axis=1), np.zeros((self.size,) * 2)
        for kind, order in enumerate(ORDERS):
            around = values + gradients * order**2 / (self.radii**2 + 1)
            block = (self.splines * around) @ self.splines.T + (slopes * gradients) @ slopes.T
            out[kind :: len(ORDERS), kind :: len(ORDERS)] = block / (2 if order else 1)
        return out

    def patterns(self, psf: np.ndarray, dimming: np.ndarray | float) -> Patterns:
        """The shapes on the model grid, blurred by Hankel transforms with the PSFs made round."""
        dimming = np.broadcast_to(dimming, self.geometry.sky_shape)
        dimmed = self.splines * np.interp(
            self.radii, *radial_profile(dimming, self.sample * RADIAL_STEP)
        )
        frequencies, step = np.linspace(0, np.pi, len(self.radii), endpoint=False, retstep=True)
        frequencies += step / 2
        distances = np.hypot(*(np.indices(psf.shape[1:]) - psf.shape[-1] // 2)).ravel()
        transfer = psf.reshape(len(psf), -1) @ special.j0(np.outer(distances, frequencies))
        phases = np.outer(self.radii + 1e-3, frequencies)
        bessels = [special.j0(phases), special.j1(phases)]
        bessels.append(2 * bessels[1] / phases - bessels[0])
        profiles = np.zeros((*self.splines.shape, len(psf), len(bessels)), np.float32)
        for order, bessel in enumerate(bessels):
            transform = (dimmed * self.radii * RADIAL_STEP) @ bessel * frequencies * step
            for channel, zoom in enumerate(self.geometry.zooms):
                for spline, blurred in enumerate(transform * transfer[channel] @ bessel.T):
                    profiles[spline, :, channel, order] = np.interp(
                        self.radii * zoom, self.radii, blurred
                    )
        profiles[np.abs(profiles) < 1e-4 * np.abs(profiles).max(axis=1, keepdims=True)] = 0
        profile = (len(bessels) * np.arange(len(self.splines))[:, None] + ORDERS).ravel()
        return Patterns(
            np.concatenate(profiles.transpose(0, 3, 1, 2)),
            profile,
            np.tile(np.arange(len(ORDERS)), len(self.splines)),
        )
