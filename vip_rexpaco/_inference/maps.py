"""Matched-filter maps on the sky grid: their noise, and what a disk could absorb of a point."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats

from .._likelihood.likelihood import Likelihood
from .._operators.annuli import Annuli, smooth
from .._tuning import TUNING
from .state import State

_CLIP = 3.0  # standard deviations
_CLIPPED_VARIANCE = stats.chi2.cdf(_CLIP**2, 3) + _CLIP**2 * stats.chi2.sf(_CLIP**2, 1)


class Sensitivity(NamedTuple):
    """The Hessian's diagonal: the precision of a source's flux on each pixel."""

    by_prior: np.ndarray  # (priors, y, x)
    by_channel: np.ndarray  # (channels, y, x)
    seen: np.ndarray  # (y, x) False where the observation is blind


def sensitivity(likelihood: Likelihood, spectra: np.ndarray, draws: int) -> Sensitivity:
    """From noise drawn under the statistics, so self-subtraction and the coronagraph count."""
    model, annuli, spectra = likelihood.model, likelihood.annuli, spectra.astype(np.float32)
    power = np.zeros((len(spectra) + spectra.shape[1], *annuli.radius.shape), np.float32)
    for grid in likelihood.noise_gradients(draws, seed=2):
        noise = model.adjoint(grid).images
        power[: len(spectra)] += np.tensordot(spectra, noise, 1) ** 2
        power[len(spectra) :] += noise**2

    def steady(image: np.ndarray) -> np.ndarray:
        """Smooth away the draws' scatter, but not the steep rise from the star."""
        least = 1e-12 * image.max() + 1e-30
        profile = annuli.ratio(image, np.ones_like(image), 1) + least
        return profile * smooth(image / profile, annuli.fwhm / 2) / draws + least

    power = np.array(model.team.map(steady, list(power)))
    seen = annuli.seen & (power[0] > 1e-8 * power[0].max())
    return Sensitivity(power[: len(spectra)], power[len(spectra) :], seen)


class Absorption(NamedTuple):
    """Shares, from 0 to 1, of a pattern's chi-square once the extended image has taken its part."""

    signal: np.ndarray  # that is left in the residuals
    noise: np.ndarray  # the variance of the noise that is left
    disk: np.ndarray  # the variance that the disk's own structure leaves

    @property
    def scatter(self) -> np.ndarray:
        """The residual's standard deviation, over that without a disk."""
        return np.sqrt(self.noise + self.disk)

    @property
    def widening(self) -> np.ndarray:
        """The error on the pattern's amplitude, over that without a disk."""
        return self.scatter / self.signal


def absorption(state: State, width: float = 0.0, power: int = 0) -> Absorption:
    """(y, x) each, for a point on each pixel, blurred by a Gaussian of this ``width``.

    With a ``power`` of 2, it is for that point's shift. The Hessian and the prior are taken to be
    uniform around each pixel, so that every spatial frequency can be treated alone.
    """
    likelihood, ones = state.likelihood, np.ones_like(state.likelihood.noise)
    if state.regularization is None:
        return Absorption(ones, ones, 0 * ones)
    frequencies, gains = likelihood.preconditioner.frequency_response
    xx, xy, yy = state.prior.curvature(state.images.mean(axis=0)) * likelihood.noise**2
    ridge = state.prior.ridge[0] * likelihood.noise**2
    weights = gains * frequencies ** (1 + power) * np.exp(-((frequencies * width) ** 2))
    angles = np.linspace(0, np.pi, TUNING.directions, endpoint=False, dtype=np.float32)
    weights = (weights / weights.sum() / len(angles)).astype(np.float32)
    signal, noise = 0 * ones, 0 * ones
    for cos, sin in zip(np.cos(angles), np.sin(angles)):
        along = (xx * cos**2 + 2 * xy * cos * sin + yy * sin**2).clip(0)
        prior = along[..., None] * frequencies**2 + ridge[..., None] + 1e-9
        left = prior / (prior + gains)
        signal += left @ weights
        noise += left**2 @ weights
    # The model's own error strengthens the prior, but makes no disk smoother.
    return Absorption(signal, noise, state.prior.tempering * (signal - noise).clip(0))


def calibration(
    ratios: np.ndarray, annuli: Annuli, weight: np.ndarray, width: float = TUNING.annulus_width
) -> np.ndarray:
    """(y, x): robust spread by annulus of S/N maps (n, y, x) that hold mostly noise."""
    width, weight = width * annuli.fwhm, weight.astype(np.float32)
    variance = np.pi / 2 * annuli.ratio(np.abs(ratios).mean(axis=0) * weight, weight, width) ** 2
    for _ in range(3):
        clipped = np.minimum(ratios**2, _CLIP**2 * variance).mean(axis=0)
        variance = annuli.ratio(clipped * weight, weight, width) / _CLIPPED_VARIANCE
    return np.where(variance > 0, np.sqrt(variance), 1).astype(np.float32)


def calibration_samples(separation: np.ndarray, fwhm: float) -> np.ndarray:
    """Independent values behind `calibration`, at some separations."""
    ring_width = 2 * np.sqrt(np.pi) * TUNING.annulus_width * fwhm
    return 2 * np.pi * np.maximum(separation, fwhm) * ring_width / (np.pi * (fwhm / 2) ** 2)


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
