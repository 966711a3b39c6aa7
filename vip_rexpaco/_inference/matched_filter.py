"""Matched-filter maps on the sky grid, calibrated by annulus."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._covariance.learning import Statistics
from .._likelihood.approximate_model import ApproximateModel
from .._likelihood.hessian import noise_gradients
from .._operators.annuli import Annuli, smooth
from .._tuning import TUNING

_CLIP = 3.0  # standard deviations
_CLIPPED_VARIANCE = 0.99501  # of a unit normal whose tails are moved to the clip


class Sensitivity(NamedTuple):
    """The model's variance of the matched filters: the precision of a source's flux."""

    by_prior: np.ndarray  # (priors, y, x)
    by_channel: np.ndarray  # (channels, y, x)
    seen: np.ndarray  # (y, x) False where the observation is blind


def sensitivity(
    model: ApproximateModel, statistics: Statistics, annuli: Annuli, spectra: np.ndarray, draws: int
) -> Sensitivity:
    """From noise drawn under the statistics, so self-subtraction and the coronagraph count."""
    spectra = spectra.astype(np.float32)
    power = np.zeros((len(spectra) + spectra.shape[1], *annuli.radius.shape), np.float32)
    for grid in noise_gradients(model.data, statistics, model.team, draws, seed=2):
        noise = model.adjoint(grid).images
        power[: len(spectra)] += np.tensordot(spectra, noise, 1) ** 2
        power[len(spectra) :] += noise**2

    def steady(image: np.ndarray) -> np.ndarray:
        """Smooth away the draws' scatter, but not the steep rise from the star."""
        least = 1e-12 * image.max() + 1e-30
        profile = annuli.ratio(image, np.ones_like(image), 0.7) + least
        return profile * smooth(image / profile, 0.5 * annuli.fwhm) / draws + least

    power = np.array(model.team.map(steady, list(power)))
    seen = (annuli.coverage > 0.1 * annuli.coverage.max()) & (annuli.radius > 0.7 * annuli.fwhm)
    seen &= power[0] > 1e-8 * power[0].max()
    return Sensitivity(power[: len(spectra)], power[len(spectra) :], seen)


def calibration(ratios: np.ndarray, annuli: Annuli, seen: np.ndarray) -> np.ndarray:
    """(y, x): robust spread by annulus of S/N maps (n, y, x) that hold mostly noise."""
    width, weight = TUNING.calibration_width * annuli.fwhm, seen.astype(np.float32)
    magnitude = annuli.ratio(np.abs(ratios).mean(axis=0) * weight, weight, width)
    variance = np.pi / 2 * magnitude**2
    for _ in range(4):
        clipped = np.minimum(ratios**2, _CLIP**2 * variance).mean(axis=0)
        variance = annuli.ratio(clipped * weight, weight, width) / _CLIPPED_VARIANCE
    return np.where(variance > 0, np.sqrt(variance), 1).astype(np.float32)


def calibration_samples(separation: np.ndarray, fwhm: float) -> np.ndarray:
    """Independent values behind `calibration`, at some separations."""
    ring_width = 2 * np.sqrt(np.pi) * TUNING.calibration_width * fwhm
    return 2 * np.pi * np.maximum(separation, fwhm) * ring_width / (np.pi * fwhm**2 / 4)


def peaks(snr: np.ndarray, threshold: float, fwhm: float, avoid: np.ndarray) -> np.ndarray:
    """(n, 2) pixels (x, y) of the peaks more than a FWHM from ``avoid``, strongest first."""
    if not snr.max() > threshold:
        return np.zeros((0, 2))
    from photutils.detection import find_peaks  # slow to import

    offsets = np.arange(-int(fwhm), int(fwhm) + 1)
    found = find_peaks(snr, threshold, footprint=np.hypot(offsets, offsets[:, None]) <= fwhm)
    found.sort("peak_value", reverse=True)
    places = np.column_stack([found["x_peak"], found["y_peak"]]).astype(float)
    return places[np.all(np.linalg.norm(places[:, None] - avoid, axis=2) > fwhm, axis=1)]


def value_at(image: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Linear interpolation at (n, 2) positions (x, y)."""
    return ndimage.map_coordinates(image, positions.T[::-1], order=1, mode="nearest").astype(float)
