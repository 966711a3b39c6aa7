"""The spectrum of the disk."""

from dataclasses import replace

import numpy as np
import pytest
from engine_support import decaying, gaussian, likelihood_of, noise, observe, speckles

from vip_rexpaco._inference.colouring import with_colours
from vip_rexpaco._inference.learning import probed
from vip_rexpaco._inference.state import Plan, first_state, problem_of
from vip_rexpaco._operators.colours import common_tint, linear_splines, refit_spectrum

CHANNELS = 20
ZOOMS = np.geomspace(1, 1.6, CHANNELS)
PRECISION = np.linalg.inv(decaying(CHANNELS, 0.3))


@pytest.mark.parametrize("count", [2, 3, 7, CHANNELS])
def test_tents_interpolate_a_line(count):
    weights = linear_splines(ZOOMS, count)
    knots = ZOOMS if count == CHANNELS else np.linspace(1, 1.6, count)
    assert weights.min() >= 0
    np.testing.assert_allclose(weights @ (2 - 3 * knots), 2 - 3 * ZOOMS)


@pytest.mark.parametrize("count", [1, 3, 9])
def test_tents_share_out_channels_of_one_wavelength(count):
    weights = linear_splines(np.ones(6), count)
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert np.linalg.matrix_rank(weights) == min(count, 6)


@pytest.mark.parametrize(("weight", "follows"), [(1e7, True), (0, False)])
def test_the_spectrum_follows_strong_data_and_is_flat_without_any(weight, follows):
    truth, start = np.linspace(0.5, 1.5, CHANNELS), np.linspace(1.2, 0.8, CHANNELS)
    hessian = weight * PRECISION
    found = refit_spectrum(start, hessian, hessian @ (start - truth), ZOOMS)
    np.testing.assert_allclose(found, truth if follows else 1, atol=1e-3)


def test_the_spectrum_stays_positive():
    hessian, wanted = 1e7 * PRECISION, np.linspace(-3, 2, CHANNELS)
    found = refit_spectrum(np.ones(CHANNELS), hessian, hessian @ (1 - wanted), ZOOMS)
    assert found.min() > 0


def test_a_refitted_disk_has_a_spectrum_with_a_mean_of_one():
    term = likelihood_of(observe(speckles((3, 10, 25, 25))))
    disk = gaussian(term.geometry.sky_shape, term.geometry.sky_star + (6, 2), 4)[None]
    problem, state = problem_of(term.model, Plan()), first_state(term.model)
    state = probed(
        problem, replace(state, images=0.01 * disk.astype("f4"), statistics=term.statistics)
    )
    found = with_colours(problem, state).spectrum
    assert found.min() > 0 and np.ptp(found) > 0
    assert found.mean() == pytest.approx(1)


def test_the_common_tint_ignores_pixels_that_are_not_measured():
    tint, precision = np.array([0.95, 1, 1.05]), np.ones((5, 5))
    images = tint[:, None, None] * noise((5, 5)) ** 2
    images[0, 2, 2], precision[2, 2] = 100, 0
    np.testing.assert_allclose(common_tint(images, precision), tint)
