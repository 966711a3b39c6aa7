"""The spectrum of the disk."""

from dataclasses import replace

import numpy as np
import pytest
from engine_support import error, gaussian, inner, likelihood_of, noise, observe, speckles

from vip_rexpaco._inference.colouring import free_spectrum
from vip_rexpaco._inference.learning import probed
from vip_rexpaco._inference.state import Plan, first_state, problem_of
from vip_rexpaco._likelihood.approximate_model import Signal
from vip_rexpaco._operators.colours import common_tint, linear_splines, spectrum_shapes

CHANNELS = 20
ZOOMS = np.geomspace(1, 1.6, CHANNELS)


@pytest.mark.parametrize("count", [2, 3, 7, CHANNELS])
def test_splines_interpolate_a_line(count):
    weights = linear_splines(ZOOMS, count)
    knots = ZOOMS if count == CHANNELS else np.linspace(1, 1.6, count)
    assert weights.min() >= 0
    np.testing.assert_allclose(weights @ (2 - 3 * knots), 2 - 3 * ZOOMS)


@pytest.mark.parametrize("count", [1, 3, 9])
def test_splines_share_out_channels_of_one_wavelength(count):
    weights = linear_splines(np.ones(6), count)
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert np.linalg.matrix_rank(weights) == min(count, 6)


def test_the_spectrums_shapes_span_all_that_keep_its_mean():
    shapes = spectrum_shapes(ZOOMS)
    np.testing.assert_allclose(shapes.sum(axis=0), 0, atol=1e-12)
    assert np.linalg.matrix_rank(shapes) == CHANNELS - 1


@pytest.fixture(scope="module")
def blob():
    term = likelihood_of(observe(speckles((4, 10, 25, 25))))
    disk = gaussian(term.geometry.sky_shape, term.geometry.sky_star + (6, 2), 4)[None]
    problem, state = problem_of(term.model, Plan()), first_state(term.model)
    state = replace(state, images=disk.astype("f4"), spectrum=np.array([0.8, 1.3, 0.9, 1]))
    state = probed(problem, replace(state, statistics=term.statistics))
    return term.model, state, free_spectrum(problem, state)


def test_a_step_of_the_spectrum_adds_the_light_of_the_spectrum_that_it_leads_to(blob):
    model, state, free = blob
    steps = noise(free.found.shape) * np.repeat([0.2, 2], [3, 15]).astype(np.float32)
    before, after = (model.grid(Signal(own.disk())) for own in (state, free.moved(state, steps)))
    assert error(free.light(steps), after - before) < 0.1
    grid = noise(before.shape)
    assert free.adjoint(grid) @ steps == pytest.approx(inner(grid, free.light(steps)), rel=1e-3)


def test_the_spectrum_stays_positive_with_a_mean_of_one(blob):
    _, state, free = blob
    found = free.moved(state, 30 * noise(free.found.shape)).spectrum
    assert found.min() > 0 and found.mean() == pytest.approx(1)


def test_the_common_tint_ignores_pixels_that_are_not_measured():
    tint, precision = np.array([0.95, 1, 1.05]), np.ones((5, 5))
    images = tint[:, None, None] * noise((5, 5)) ** 2
    images[0, 2, 2], precision[2, 2] = 100, 0
    np.testing.assert_allclose(common_tint(images, precision), tint)
