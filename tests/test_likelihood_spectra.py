"""Spectra of point sources."""

import numpy as np
import pytest
from engine_support import decaying, error, noise

from vip_rexpaco._likelihood.point_sources import Measurement
from vip_rexpaco._likelihood.source_fit import smoothed_spectrum

CHANNELS = 20
PRECISION = np.linalg.inv(decaying(CHANNELS, 0.3))


def measurements(truth, count):
    """Fluxes with noise of the precision `PRECISION`."""
    return truth + noise((count, len(truth))) @ np.linalg.cholesky(np.linalg.inv(PRECISION)).T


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
    measurement = Measurement(
        *[None] * 4, evidence=PRECISION @ (7 * shape), precision=PRECISION, products=None
    )
    snr, flux = measurement.amplitude(np.array([shape, np.ones(CHANNELS), shape[::-1]]))
    assert flux[0] == pytest.approx(7)
    assert 7 * np.sqrt(shape @ PRECISION @ shape) == pytest.approx(snr[0])
    assert snr[0] > snr[1] > snr[2]
