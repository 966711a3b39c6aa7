"""The penalties' kernels, against their formulas and finite differences."""

from itertools import pairwise

import numpy as np
import pytest
from core_support import error, noise

from vip_rexpaco._core.penalties import Penalty
from vip_rexpaco._core.threads import team_of
from vip_rexpaco._kernels.variation import add_pointwise, add_variation

shapes = pytest.mark.parametrize("shape", [(1, 6, 7), (3, 7, 5), (2, 1, 6), (2, 6, 1)])


def random_penalty(shape):
    smooth, knee, sparse, colour, xx, yy = 0.2 + np.abs(noise((6, *shape[1:]), 5))
    xy = np.tanh(noise(shape[1:], 6)) * np.sqrt(xx * yy)
    return Penalty(smooth, knee, np.array([xx, xy, yy]), sparse, colour)


def slow_variation(images, penalty):
    dx, dy = np.zeros((2, *images.shape))
    dx[:, :, :-1], dy[:, :-1] = np.diff(images, axis=2), np.diff(images, axis=1)
    xx, xy, yy = penalty.metric
    power = np.mean(xx * dx**2 + 2 * xy * dx * dy + yy * dy**2, axis=0)
    return np.sum(penalty.smooth * (np.sqrt(power + penalty.knee**2) - penalty.knee))


def slow_pointwise(images, origin, penalty):
    mean = np.mean(images - origin, axis=0)
    return np.sum(penalty.sparse * mean + penalty.colour * images.var(axis=0) / 2)


def finite_differences(cost, images, step=1e-5):
    nudges = step * np.eye(images.size).reshape(-1, *images.shape)
    slopes = [(cost(images + nudge) - cost(images - nudge)) / (2 * step) for nudge in nudges]
    return np.reshape(slopes, images.shape)


def variation(images, penalty, start, stop, gradient):
    return add_variation(
        images, penalty.smooth, penalty.knee, penalty.metric, start, stop, gradient
    )


def pointwise(images, penalty, start, stop, gradient):
    return add_pointwise(images, images / 2, penalty.sparse, penalty.colour, start, stop, gradient)


@shapes
def test_variation_has_its_formulas_cost_and_gradient(shape):
    images, penalty, gradient = noise(shape), random_penalty(shape), np.ones(shape, np.float32)
    cost = variation(images, penalty, 0, shape[1], gradient)
    assert cost == pytest.approx(slow_variation(images, penalty), rel=1e-5)
    expected = finite_differences(lambda x: slow_variation(x, penalty), images)
    assert error(gradient - 1, expected) < 1e-5


@shapes
def test_pointwise_terms_have_their_formulas_cost_and_gradient(shape):
    images, penalty, gradient = noise(shape), random_penalty(shape), np.ones(shape, np.float32)
    cost = pointwise(images, penalty, 0, shape[1], gradient)
    assert cost == pytest.approx(slow_pointwise(images, images / 2, penalty), rel=1e-5)
    expected = finite_differences(lambda x: slow_pointwise(x, images / 2, penalty), images)
    assert error(gradient - 1, expected) < 1e-5


@pytest.mark.parametrize("add", [variation, pointwise])
@pytest.mark.parametrize("edges", [(0, 3, 7), range(8), (0, 0, 2, 2, 6, 7, 7)])
def test_threads_write_their_own_rows_and_add_up_to_the_whole(add, edges):
    shape = (3, 7, 5)
    images, penalty, whole = noise(shape), random_penalty(shape), np.zeros(shape, np.float32)
    cost = add(images, penalty, 0, 7, whole)
    costs = []
    for start, stop in pairwise(edges):
        own, expected = np.zeros_like(whole), np.zeros_like(whole)
        expected[:, start:stop] = whole[:, start:stop]
        costs.append(add(images, penalty, start, stop, own))
        np.testing.assert_array_equal(own, expected)
    assert sum(costs) == pytest.approx(cost)


def test_a_flat_image_has_no_variation():
    shape = (2, 5, 5)
    images, gradient = np.full(shape, 1e4, np.float32), np.zeros(shape, np.float32)
    assert variation(images, random_penalty(shape), 0, 5, gradient) == pytest.approx(0, abs=1e-12)
    assert not gradient.any()


def test_a_small_change_of_a_bright_image_keeps_its_cost():
    origin = np.full((1, 30, 30), 1e4, np.float32)
    images, ones = origin.copy(), np.ones((30, 30), np.float32)
    images[0, 4, 4] += 2.0**-9
    assert add_pointwise(images, origin, ones, ones, 0, 30, np.zeros_like(images)) == 2.0**-9


@pytest.mark.parametrize("threads", [1, 3, 9])
def test_a_scaled_penalty_adds_both_kernels_on_any_team(threads):
    shape = (3, 7, 5)
    images, origin, penalty = noise(shape), noise(shape, 1), random_penalty(shape)

    def cost(x):
        sparse = np.sum(penalty.sparse * np.mean(x - origin, axis=0))
        return 2 * slow_variation(x, penalty) + slow_pointwise(x, origin, penalty) + 3 * sparse

    gradient = np.zeros_like(images)
    with team_of(threads) as team:
        found = penalty.scaled(2.0, 4.0).add(images, origin, gradient, team)
    assert found == pytest.approx(cost(images), rel=1e-5)
    assert error(gradient, finite_differences(cost, images)) < 1e-5
