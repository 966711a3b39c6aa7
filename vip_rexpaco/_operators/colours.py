"""The sky's colours: a few images across the band, times one spectrum for the whole field."""

import numpy as np
from scipy import linalg

from .._tuning import TUNING
from .geometry import Geometry


def linear_splines(zooms: np.ndarray, count: int) -> np.ndarray:
    """(channels, count): linear interpolation between images spread evenly over the band."""
    if count >= len(zooms):
        return np.eye(len(zooms))
    if count == 1:
        return np.ones((len(zooms), 1))
    knots = np.linspace(0, 1, count)
    return np.column_stack([np.interp(band_places(zooms), knots, row) for row in np.eye(count)])


def band_places(zooms: np.ndarray) -> np.ndarray:
    """From 0 to 1 over the band; by rank if all channels have one wavelength."""
    span = np.ptp(zooms)
    return (zooms - zooms.min()) / span if span > 0 else np.linspace(0, 1, len(zooms))


def spectrum_shapes(zooms: np.ndarray) -> np.ndarray:
    """(channels, channels - 1): a slope, then a spectrum's usual bends and lines, with no mean."""
    apart, count = band_places(zooms)[:, None] - band_places(zooms), len(zooms)
    of_slopes, of_lines = TUNING.spectrum_spread
    prior = of_slopes**2 * np.exp(-2 * apart**2) + of_lines**2 * np.eye(count)
    balanced = linalg.null_space(linear_splines(zooms, 2).T)
    slope = TUNING.slope_spread * (band_places(zooms) - band_places(zooms).mean())
    return np.column_stack([slope, balanced @ np.linalg.cholesky(balanced.T @ prior @ balanced)])


def colour_zones(offsets: np.ndarray, geometry: Geometry) -> np.ndarray:
    """(5, y, x): the broad patterns by which a spectrum may vary, at ``offsets`` x + iy."""
    radius = np.hypot(np.abs(offsets), geometry.fwhm)
    waves = [part((offsets / radius) ** order) for order in (1, 2) for part in (np.real, np.imag)]
    outwards = np.log(4 * radius / min(geometry.frame_shape))
    return TUNING.local_bends * np.array([*waves, outwards], np.float32)


def common_tint(images: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Each image's best multiple of their mean, given the pixels' ``precision``; kept near 1."""
    grey = images.mean(axis=0)
    weighed = grey * precision
    return np.clip(np.tensordot(images, weighed, 2) / (np.vdot(grey, weighed) + 1e-30), 0.6, 1.6)
