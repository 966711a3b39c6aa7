"""Spectra of the disk and of point sources."""

import numpy as np
import pytest
from core_support import decaying, error, noise

from vip_rexpaco._core.colours import common_tint, refit_spectrum, tents
from vip_rexpaco._core.point_sources import Measurement, smoothed_spectrum

CHANNELS = 20
ZOOMS = np.geomspace(1, 1.6, CHANNELS)
PRECISION = np.linalg.inv(decaying(CHANNELS, 0.3))


def measurements(truth, count):
    """Fluxes with noise of the precision `PRECISION`."""
    return truth + noise((count, len(truth))) @ np.linalg.cholesky(np.linalg.inv(PRECISION)).T


@pytest.mark.parametrize("count", [2, 3, 7, CHANNELS])
def test_tents_interpolate_a_line(count):
    weights = tents(ZOOMS, count)
    knots = ZOOMS if count == CHANNELS else np.linspace(1, 1.6, count)
    assert weights.min() >= 0
    np.testing.assert_allclose(weights @ (2 - 3 * knots), 2 - 3 * ZOOMS)


@pytest.mark.parametrize("count", [1, 3, 9])
def test_tents_share_out_channels_of_one_wavelength(count):
    weights = tents(np.ones(6), count)
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert np.linalg.matrix_rank(weights) == min(count, 6)


@pytest.mark.parametrize(("weight", "follows"), [(1e7, True), (0, False)])
def test_the_spectrum_follows_strong_data_and_is_flat_without_any(weight, follows):
    truth, start = np.linspace(0.5, 1.5, CHANNELS), np.linspace(1.2, 0.8, CHANNELS)
    hessian = weight * PRECISION
    found = refit_spectrum(start, hessian, hessian @ (start - truth), ZOOMS)
    np.testing.assert_allclose(found, truth if follows else 1, atol=1e-3)


def test_the_spectrum_stays_positive_with_a_mean_of_one():
    hessian, wanted = 1e7 * PRECISION, np.linspace(-3, 2, CHANNELS)
    found = refit_spectrum(np.ones(CHANNELS), hessian, hessian @ (1 - wanted), ZOOMS)
    assert found.min() > 0
    assert found.mean() == pytest.approx(1)


def test_the_common_tint_ignores_pixels_that_are_not_measured():
    tint, precision = np.array([0.95, 1, 1.05]), np.ones((5, 5))
    images = tint[:, None, None] * noise((5, 5)) ** 2
    images[0, 2, 2], precision[2, 2] = 100, 0
    np.testing.assert_allclose(common_tint(images, precision), tint)


def test_a_flat_spectrum_is_not_biased_by_smoothing():
    spectrum, covariance = smoothed_spectrum(PRECISION, PRECISION @ np.full(CHANNELS, 3.0))
    np.testing.assert_allclose(spectrum, 3, rtol=1e-6)
    assert np.linalg.eigvalsh(covariance).min() > 0
    assert np.linalg.eigvalsh(np.linalg.inv(PRECISION) - covariance).min() > -1e-9


def test_a_bright_jagged_spectrum_is_left_alone():
    truth = 300 + 100.0 * noise(CHANNELS)
    spectrum, covariance = smoothed_spectrum(PRECISION, PRECISION @ truth)
    np.testing.assert_allclose(spectrum, truth, atol=0.2)
    assert error(covariance, np.linalg.inv(PRECISION)) < 0.01


def test_smoothing_brings_a_faint_spectrum_closer_with_honest_errors():
    truth = np.linspace(2, 5, CHANNELS)
    raw = measurements(truth, 100)
    spectra, covariances = zip(*(smoothed_spectrum(PRECISION, PRECISION @ flux) for flux in raw))
    assert np.linalg.norm(spectra - truth) < 0.7 * np.linalg.norm(raw - truth)
    assert 0.7 < np.std((spectra - truth) / np.sqrt(np.einsum("nll->nl", covariances))) < 1.2


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_smoothing_does_not_depend_on_the_unit(unit):
    evidence = PRECISION @ measurements(np.linspace(2, 5, CHANNELS), 1)[0]
    spectrum, covariance = smoothed_spectrum(PRECISION, evidence)
    scaled = smoothed_spectrum(PRECISION / unit**2, evidence / unit)
    assert error(scaled[0], unit * spectrum) < 1e-6
    assert error(scaled[1], unit**2 * covariance) < 1e-6


def test_one_channel_is_not_smoothed():
    spectrum, covariance = smoothed_spectrum(np.array([[4.0]]), np.array([10.0]))
    assert (spectrum.item(), covariance.item()) == pytest.approx((2.5, 0.25))


def test_a_channel_without_data_is_interpolated_with_a_larger_error():
    spectrum, covariance = smoothed_spectrum(np.diag([1e4, 0, 1e4]), 1e4 * np.array([1, 0, 3.0]))
    np.testing.assert_allclose(spectrum, [1, 2, 3], atol=1e-3)
    assert covariance[1, 1] > 100 * covariance[0, 0]


def test_the_right_prior_gives_the_true_flux_and_the_highest_signal_to_noise():
    shape = np.linspace(0.2, 1.8, CHANNELS)
    measurement = Measurement(*[None] * 4, evidence=PRECISION @ (7 * shape), precision=PRECISION)
    snr, flux = measurement.amplitude(np.array([shape, np.ones(CHANNELS), shape[::-1]]))
    assert flux[0] == pytest.approx(7)
    assert 7 * np.sqrt(shape @ PRECISION @ shape) == pytest.approx(snr[0])
    assert snr[0] > snr[1] > snr[2]
