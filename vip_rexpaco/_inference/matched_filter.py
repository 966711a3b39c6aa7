"""Matched-filter maps on the sky grid, calibrated by annulus."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, stats

from .._covariance.learning import Statistics
from .._likelihood.approximate_model import ApproximateModel
from .._likelihood.hessian import noise_gradients
from .._operators.annuli import Annuli, smooth
from .._tuning import TUNING

_CLIP = 3.0  # standard deviations
_CLIPPED_VARIANCE = stats.chi2.cdf(_CLIP**2, 3) + _CLIP**2 * stats.chi2.sf(_CLIP**2, 1)


class Sensitivity(NamedTuple):
    """The model's variance of the matched filters: the precision of a source's flux."""

    by_prior: np.ndarray  # (priors, y, x)
    by_channel: np.ndarray  # (channels, y, x)
    seen: np.ndarray  # (y, x) False where the observation is blind
    frequencies: np.ndarray  # in radians a pixel
    gains: np.ndarray  # the Hessian at each of those, over its diagonal


def sensitivity(
    model: ApproximateModel, statistics: Statistics, annuli: Annuli, spectra: np.ndarray, draws: int
) -> Sensitivity:
    """From noise drawn under the statistics, so self-subtraction and the coronagraph count."""
    spectra = spectra.astype(np.float32)
    power = np.zeros((len(spectra) + spectra.shape[1], *annuli.radius.shape), np.float32)
    first: list[np.ndarray] = []
    for grid in noise_gradients(model.data, statistics, model.team, draws, seed=2):
        noise = model.adjoint(grid).images
        first += [np.tensordot(spectra[0], noise, 1)] if len(first) < 3 else []
        power[: len(spectra)] += np.tensordot(spectra, noise, 1) ** 2
        power[len(spectra) :] += noise**2

    def steady(image: np.ndarray) -> np.ndarray:
        """Smooth away the draws' scatter, but not the steep rise from the star."""
        least = 1e-12 * image.max() + 1e-30
        profile = annuli.ratio(image, np.ones_like(image), 0.7) + least
        return (
            profile * smooth(image / profile, TUNING.calibration_width * annuli.fwhm) / draws
            + least
        )

    power = np.array(model.team.map(steady, list(power)))
    seen = (annuli.coverage > 0.1 * annuli.coverage.max()) & (annuli.radius > 0.7 * annuli.fwhm)
    seen &= power[0] > 1e-8 * power[0].max()
    response = _frequency_response(np.array(first) * seen / np.sqrt(power[0]), annuli.fwhm)
    return Sensitivity(power[: len(spectra)], power[len(spectra) :], seen, *response)


def _frequency_response(noise: np.ndarray, fwhm: float) -> tuple[np.ndarray, np.ndarray]:
    """The power of ``noise`` (n, y, x) in rings of frequency, over its mean."""
    along_y, along_x = (2 * np.pi * fft.fftfreq(size) for size in noise.shape[1:])
    radius = np.hypot(along_y[:, None], along_x)
    power = np.sum(np.abs(fft.fft2(noise)) ** 2, axis=0)
    rings = np.unique((2 * fwhm * radius).astype(int), return_inverse=True)[1].ravel()
    counts = np.bincount(rings)
    frequencies, gains = (np.bincount(rings, own.ravel()) / counts for own in (radius, power))
    return frequencies.astype(np.float32), (gains / (power.mean() + 1e-30)).astype(np.float32)


def calibration(ratios: np.ndarray, annuli: Annuli, seen: np.ndarray) -> np.ndarray:
    """(y, x): robust spread by annulus of S/N maps (n, y, x) that hold mostly noise."""
    width, weight = TUNING.calibration_width * annuli.fwhm, seen.astype(np.float32)
    magnitude = annuli.ratio(np.abs(ratios).mean(axis=0) * weight, weight, width)
    variance = np.pi / 2 * magnitude**2
    for _ in range(4):
        clipped = np.minimum(ratios**2, _CLIP**2 * variance).mean(axis=0)
        variance = annuli.ratio(clipped * weight, weight, width) / _CLIPPED_VARIANCE
    return np.where(variance > 0, np.sqrt(variance), 1).astype(np.float32)


def broad_calibration(ratios: np.ndarray, annuli: Annuli, seen: np.ndarray) -> np.ndarray:
    """(y, x): `calibration`, at least 1, and so smooth that dividing by it moves no peak."""
    spread = calibration(ratios, annuli, seen).clip(1)
    return annuli.ratio(spread, np.ones_like(spread), 2 * TUNING.calibration_width * annuli.fwhm)


def calibration_samples(separation: np.ndarray, fwhm: float) -> np.ndarray:
    """Independent values behind `calibration`, at some separations."""
    ring_width = 2 * np.sqrt(np.pi) * TUNING.calibration_width * fwhm
    return 2 * np.pi * np.maximum(separation, fwhm) * ring_width / (np.pi * fwhm**2 / 4)


def threshold(separation: np.ndarray, fwhm: float, false_alarm: float) -> np.ndarray:
    """The S/N that noise passes with this probability (Mawet et al. 2014).

    Near the star, `calibration` rests on few samples, so the tail is Student's.
    """
    rings = np.arange(np.max(separation, initial=0) + 2)
    return np.interp(separation, rings, stats.t.isf(false_alarm, calibration_samples(rings, fwhm)))


def prominence(light: np.ndarray, fwhm: float, least: float = 1.0) -> np.ndarray:
    """(y, x): how far a peak stands above all that lies a FWHM away, or a dip below it.

    It is 0 on a ridge, at a ridge's end, and on a peak under ``least`` times the light around it.
    """
    heights = []
    for signed in (light, -light):
        around = surrounding(signed, fwhm)
        heights.append((signed - around) * (signed - around > least * np.abs(around)))
    return heights[0] - heights[1]


def surrounding(image: np.ndarray, fwhm: float) -> np.ndarray:
    """(y, x): the highest value a FWHM away."""
    offsets = np.arange(-round(fwhm), round(fwhm) + 1)
    circle = np.abs(np.hypot(offsets, offsets[:, None]) - round(fwhm)) < 0.5
    return ndimage.maximum_filter(image, footprint=circle)


def ridge(image: np.ndarray, fwhm: float) -> np.ndarray:
    """(y, x): the highest mean of two opposite points a FWHM away."""
    reach = int(np.ceil(fwhm))
    padded, (height, width) = np.pad(image, reach, "edge"), image.shape
    highest = np.zeros_like(image)
    for angle in np.linspace(0, np.pi, TUNING.directions, endpoint=False):
        dx, dy = round(fwhm * np.cos(angle)), round(fwhm * np.sin(angle))
        ends = (padded[reach + s * dy :, reach + s * dx :][:height, :width] for s in (1, -1))
        highest = np.maximum(highest, sum(ends) / 2)
    return highest


def peaks(snr: np.ndarray, least: float, fwhm: float, avoid: np.ndarray) -> np.ndarray:
    """(n, 2) pixels (x, y) of the peaks more than a FWHM from ``avoid``, strongest first."""
    if not snr.max() > least:
        return np.zeros((0, 2))
    from photutils.detection import find_peaks  # slow to import

    offsets = np.arange(-int(fwhm), int(fwhm) + 1)
    found = find_peaks(snr, least, footprint=np.hypot(offsets, offsets[:, None]) <= fwhm)
    found.sort("peak_value", reverse=True)
    places = np.column_stack([found["x_peak"], found["y_peak"]]).astype(float)
    return places[np.all(np.linalg.norm(places[:, None] - avoid, axis=2) > fwhm, axis=1)]


def peaks_and_dips(
    snr: np.ndarray, least: float, fwhm: float, avoid: np.ndarray, excess: np.ndarray | float = 1.0
) -> np.ndarray:
    """As `peaks`, of either sign, but not the lobes of a stronger one or of those to ``avoid``.

    A bright source raises the ``excess`` of its own annulus, so strengths are compared without it.
    """
    found = peaks(np.abs(snr), least, fwhm, avoid)
    raw, reach = snr * excess, 2 * round(2 * fwhm) + 1
    values = value_at(raw, found)
    highest, lowest = (value_at(ndimage.maximum_filter(own, reach), found) for own in (raw, -raw))
    is_lobe = np.where(values > 0, lowest, highest) > np.abs(values)
    near = np.linalg.norm(found[:, None] - avoid, axis=2) < 3 * fwhm
    return found[~(is_lobe | (values < 0) & near.any(axis=1))]


def without_faint_dips(snr: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A faint dip is no planet, and does no harm where it is."""
    values = value_at(snr, places)
    return places[(values > 0) | (values < -TUNING.rough_detection)]


def value_at(image: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Linear interpolation at (n, 2) positions (x, y)."""
    return ndimage.map_coordinates(image, positions.T[::-1], order=1, mode="nearest").astype(float)
