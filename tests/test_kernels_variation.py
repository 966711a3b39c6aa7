"""The regularization's kernels, against their formulas and finite differences."""

from itertools import pairwise

import numpy as np
import pytest
from engine_support import (
    error,
    finite_differences,
    noise,
    random_regularization,
    slow_pointwise,
    slow_variation,
)

from vip_rexpaco._kernels.variation import add_pointwise, add_variation

shapes = pytest.mark.parametrize("shape", [(1, 6, 7), (3, 7, 5), (2, 1, 6), (2, 6, 1)])


def variation(images, prior, start, stop, gradient):
    return add_variation(images, prior.smooth, prior.epsilon, prior.metric, start, stop, gradient)


def pointwise(images, prior, start, stop, gradient):
    return add_pointwise(images, prior.sparse, prior.colour, prior.ridge, start, stop, gradient)


@shapes
def test_variation_has_its_formulas_cost_and_gradient(shape):
    images, prior, gradient = noise(shape), random_regularization(shape), np.ones(shape, np.float32)
    cost = variation(images, prior, 0, shape[1], gradient)
    assert cost == pytest.approx(slow_variation(images, prior), rel=1e-5)
    expected = finite_differences(lambda x: slow_variation(x, prior), images)
    assert error(gradient - 1, expected) < 1e-5


@shapes
def test_pointwise_terms_have_their_formulas_cost_and_gradient(shape):
    images, prior, gradient = noise(shape), random_regularization(shape), np.ones(shape, np.float32)
    cost = pointwise(images, prior, 0, shape[1], gradient)
    assert cost == pytest.approx(slow_pointwise(images, prior), rel=1e-5)
    expected = finite_differences(lambda x: slow_pointwise(x, prior), images)
    assert error(gradient - 1, expected) < 1e-5


@pytest.mark.parametrize("add", [variation, pointwise])
@pytest.mark.parametrize("edges", [(0, 3, 7), range(8), (0, 0, 2, 2, 6, 7, 7)])
def test_threads_write_their_own_rows_and_add_up_to_the_whole(add, edges):
    shape = (3, 7, 5)
    images, prior, whole = noise(shape), random_regularization(shape), np.zeros(shape, np.float32)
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
    assert variation(images, random_regularization(shape), 0, 5, gradient) == pytest.approx(
        0, abs=1e-12
    )
    assert not gradient.any()
