"""The regularization's kernels, against their formulas and finite differences."""

from itertools import pairwise

import numpy as np
import pytest
from engine_support import error, finite_differences, noise

from vip_rexpaco._inference.regularization import Regularization
from vip_rexpaco._kernels.variation import add_pointwise, add_variation
from vip_rexpaco._runtime.threads import team_of

shapes = pytest.mark.parametrize("shape", [(1, 6, 7), (3, 7, 5), (2, 1, 6), (2, 6, 1)])


def random_prior(shape):
    smooth, epsilon, sparse, colour, xx, yy = 0.2 + np.abs(noise((6, *shape[1:]), 5))
    xy = np.tanh(noise(shape[1:], 6)) * np.sqrt(xx * yy)
    return Regularization(smooth, epsilon, np.array([xx, xy, yy]), sparse, colour)


def slow_variation(images, prior):
    dx, dy = np.zeros((2, *images.shape))
    dx[:, :, :-1], dy[:, :-1] = np.diff(images, axis=2), np.diff(images, axis=1)
    xx, xy, yy = prior.metric
    power = np.mean(xx * dx**2 + 2 * xy * dx * dy + yy * dy**2, axis=0)
    return np.sum(prior.smooth * (np.sqrt(power + prior.epsilon**2) - prior.epsilon))


def slow_pointwise(images, prior):
    mean = np.mean(images, axis=0)
    return np.sum(prior.sparse * mean + prior.colour * images.var(axis=0) / 2)


def variation(images, prior, start, stop, gradient):
    return add_variation(images, prior.smooth, prior.epsilon, prior.metric, start, stop, gradient)


def pointwise(images, prior, start, stop, gradient):
    return add_pointwise(images, prior.sparse, prior.colour, start, stop, gradient)


@shapes
def test_variation_has_its_formulas_cost_and_gradient(shape):
    images, prior, gradient = noise(shape), random_prior(shape), np.ones(shape, np.float32)
    cost = variation(images, prior, 0, shape[1], gradient)
    assert cost == pytest.approx(slow_variation(images, prior), rel=1e-5)
    expected = finite_differences(lambda x: slow_variation(x, prior), images)
    assert error(gradient - 1, expected) < 1e-5


@shapes
def test_pointwise_terms_have_their_formulas_cost_and_gradient(shape):
    images, prior, gradient = noise(shape), random_prior(shape), np.ones(shape, np.float32)
    cost = pointwise(images, prior, 0, shape[1], gradient)
    assert cost == pytest.approx(slow_pointwise(images, prior), rel=1e-5)
    expected = finite_differences(lambda x: slow_pointwise(x, prior), images)
    assert error(gradient - 1, expected) < 1e-5


@pytest.mark.parametrize("add", [variation, pointwise])
@pytest.mark.parametrize("edges", [(0, 3, 7), range(8), (0, 0, 2, 2, 6, 7, 7)])
def test_threads_write_their_own_rows_and_add_up_to_the_whole(add, edges):
    shape = (3, 7, 5)
    images, prior, whole = noise(shape), random_prior(shape), np.zeros(shape, np.float32)
    cost = add(images, prior, 0, 7, whole)
    costs = []
    for start, stop in pairwise(edges):
        own, expected = np.zeros_like(whole), np.zeros_like(whole)
        expected[:, start:stop] = whole[:, start:stop]
        costs.append(add(images, prior, start, stop, own))
        np.testing.assert_array_equal(own, expected)
    assert sum(costs) == pytest.approx(cost)


def test_a_flat_image_has_no_variation():
    shape = (2, 5, 5)
    images, gradient = np.full(shape, 1e4, np.float32), np.zeros(shape, np.float32)
    assert variation(images, random_prior(shape), 0, 5, gradient) == pytest.approx(0, abs=1e-12)
    assert not gradient.any()


@pytest.mark.parametrize("threads", [1, 3, 9])
def test_a_scaled_prior_adds_both_kernels_on_any_team(threads):
    shape = (3, 7, 5)
    images, prior = noise(shape), random_prior(shape)

    def cost(x):
        sparse = np.sum(prior.sparse * np.mean(x, axis=0))
        return 2 * slow_variation(x, prior) + slow_pointwise(x, prior) + 3 * sparse

    gradient = np.zeros_like(images)
    with team_of(threads) as team:
        found = prior.scaled(2.0, 4.0).add_gradient(images, gradient, team)
    assert found == pytest.approx(cost(images), rel=1e-5)
    assert error(gradient, finite_differences(cost, images)) < 1e-5
